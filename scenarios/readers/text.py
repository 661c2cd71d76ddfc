"""The one way in which users' files become text, whatever program saved them."""

import codecs
import re
from collections.abc import Collection
from pathlib import Path

from paretomesh.common import wording
from paretomesh.common.errors import InputError
from paretomesh.scenarios.names import loose

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    "utf-8",  # UTF-8 with a few invalid bytes
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874)),
    *("cp932", "gb18030", "cp949", "cp950", "cp850", "cp866", "mac-roman", "iso8859-2", "koi8-r"),
)
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)")
# What text in another code page looks like when it is read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"[\ufffd¤¦¨¬¯¸ƒ†‡‰‚ÐÞðþÝýŸ]|[^\x00-\x7f\xa0]{3}|[a-zß-öø-ÿ][À-ÖØ-ÞŠŽŒ]|[ÂÃ][^\x00-\x7fÀ-ÿ]"
    r"|[^\W\d][¡-©¹¼-¿][^\W\d]|[£¥][^\W\d]|[a-z]{2}[³¹]|³[a-zà-ö]{2}|(?<!\w)[À-ÖØ-öø-ÿ]{2}(?!\w)"
)


def decode(data: bytes, expected: Collection[str] = ()) -> tuple[str, bool]:
    """The text, with \\n for every line end, and whether Windows-1252 was only a guess.

    A file in a code page does not say which. It is read as the one that spells the most of the
    `expected` names, and failing that as Windows-1252.
    """
    encoding, guessed = _marked_encoding(data), False
    try:
        # With UTF-8's mark in it, Python would store ASCII text at two bytes a character.
        text = data.removeprefix(codecs.BOM_UTF8).decode(encoding or "utf-8")
    except (UnicodeError, LookupError):
        if encoding:
            raise InputError(
                f"the file is marked as {encoding} but is not valid as that. Save it as UTF-8."
            ) from None
        page = _page_that_spells(expected, data)
        text, guessed = data.decode(page or "cp1252", errors="replace"), page is None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("this is not a text file. Save it as plain text in UTF-8.")
    for line_end in ("\r\r\n", "\r\n", "\r") if "\r" in text else ():
        text = text.replace(line_end, "\n")
    return text, guessed


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a byte order mark has a zero byte in each ASCII character, always on the same
    # side. The shares are heuristic, and allow for text that is mostly not ASCII.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = _DECLARED.match(head)
    return declared[1].decode() if declared else None


def _page_that_spells(expected: Collection[str], data: bytes) -> str | None:
    """The code page under which most `expected` names appear. Only a sample is tried, for speed."""
    wanted = [loose(name) for name in expected if not name.isascii()][:50]
    best, most = None, 0
    for page in _CODE_PAGES if wanted else ():
        sample = loose(data[: 1 << 18].decode(page, errors="replace"))
        if (found := sum(name in sample for name in wanted)) > most:
            best, most = page, found
    return best


def accept_guess(text: str, path: str | Path, notes: list[str]) -> None:
    """Raises if text read as Windows-1252 looks garbled; otherwise adds a warning to `notes`."""
    garbled = _NOT_WESTERN.search(text)
    place = garbled or re.search(r"[^\x00-\x7f]", text)
    if place is None:
        return
    line = text.count("\n", 0, place.start()) + 1
    reading = wording.shown(text.split("\n", line)[line - 1].strip())
    if garbled:
        raise InputError(
            f"the file's encoding is not UTF-8, and it does not say which code page it uses: as "
            f"Windows-1252, line {line} would read {reading}. Save it as UTF-8."
        )
    notes.append(
        f"{path} is not UTF-8, so it was read as Windows-1252: line {line} reads {reading}. "
        "If that is wrong, save it as UTF-8."
    )
