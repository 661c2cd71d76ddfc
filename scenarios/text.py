"""The one way in which users' files become text, whatever program saved them."""

import codecs
import os
import re
import stat
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from paretomesh.scenarios import limits, values
from paretomesh.scenarios.names import loose
from paretomesh.transport.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    "utf-8",  # with a stray byte
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874)),
    *("cp932", "gb18030", "cp949", "cp950", "cp850", "cp866", "mac-roman", "iso8859-2", "koi8-r"),
)
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)")
# What text in another code page looks like when it is read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"[\ufffd¤¦¨¬¯¸ƒ†‡‰‚ÐÞðþÝýŸ]|[^\x00-\x7f\xa0]{3}|[a-zß-öø-ÿ][À-ÖØ-ÞŠŽŒ]|[ÂÃ][^\x00-\x7fÀ-ÿ]"
    r"|[^\W\d][¡-©¹¼-¿][^\W\d]|[£¥][^\W\d]|[a-z]{2}[³¹]|³[a-zà-ö]{2}|(?<!\w)[À-ÖØ-öø-ÿ]{2}(?!\w)"
)
_TOML_REMEDIES = (
    (r"[“”‘’„]", "Replace the curly quotes with straight ones."),
    (r"\xa0", "Replace the no-break space with a plain one."),
    (r'"[^"]*\\', "Write paths with /, or put them in single quotes."),
    (r'^[^"]*"[^"]*$', 'Close the quotes. Text of several lines goes in triple quotes (""").'),
    (r"=\s*[-+]?\d+,\d|\d,0\d", "Write numbers with a decimal point and no commas: 0.5, 10000."),
    (r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))", "Write a digit on both sides of the point: 0.5, 2.0."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[^\s\"'\[{]*[^\W\d_eE]", "Put text and formulas in double quotes."),
    (r"^\s*[\w\"]+\s*:|\{.*:", "This is TOML: write key = value."),
)


def read_text(
    path: str | Path, notes: list[str] | None = None, expected: Collection[str] = ()
) -> str:
    """The file's text, with \\n for every line end.

    A file in a code page does not say which. It is read as the one that spells the most of the
    `expected` names; failing that as Windows-1252, with a line in `notes`, if it looks like it.
    """
    data = read_bytes(path, limits.MAX_TEXT_BYTES)
    with values.at(path):
        text, guessed = decode(data, expected)
        if guessed:
            _accept_guess(text, path, notes)
    return text


def read_toml(path: str | Path, notes: list[str] | None = None) -> dict[str, Any]:
    data = read_bytes(path, limits.MAX_TEXT_BYTES)
    with values.at(path):
        text, guessed = decode(data)
        try:
            document = _parse_toml(text)
        except InputError:
            if guessed:
                _accept_guess(text, path, notes)
            raise
        if guessed and not repr(document).isascii():  # in comments the code page does not matter
            _accept_guess(re.sub(r"(?m)^[ \t]*#.*", "", text), path, notes)
    return document


def read_bytes(path: str | Path, limit_bytes: int) -> bytes:
    with values.at(path):
        try:
            mode = Path(path).stat().st_mode
            if not stat.S_ISREG(mode):  # a pipe or a device could keep us waiting for ever
                kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device"
                raise InputError(f"this is {kind}. Name a file.")
            with Path(path).open("rb") as file:
                size = os.fstat(file.fileno()).st_size
                if size > limit_bytes:
                    raise InputError(
                        f"the file is too large: it has {size:,} bytes, and the limit is "
                        f"{limit_bytes >> 20} MiB."
                    )
                return file.read(size)
        except FileNotFoundError:
            raise InputError(missing_file(Path(path))) from None
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}.") from None


def missing_file(path: Path) -> str:
    try:
        beside = [entry.name for entry in path.parent.iterdir()]
    except OSError:
        beside = []
    return f"no such file.{values.suggestion(path.name, beside) or ' Check the path.'}"


def decode(data: bytes, expected: Collection[str] = ()) -> tuple[str, bool]:
    """The text, and whether Windows-1252 was only a guess."""
    encoding, guessed = _marked_encoding(data), False
    try:
        text = data.decode(encoding or "utf-8")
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
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the zero byte that each ASCII character has.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = _DECLARED.match(head)
    return declared[1].decode() if declared else None


def _page_that_spells(expected: Collection[str], data: bytes) -> str | None:
    wanted = [loose(name) for name in expected if not name.isascii()][:50]
    best, most = None, 0
    for page in _CODE_PAGES if wanted else ():
        sample = loose(data[: 1 << 18].decode(page, errors="replace"))
        if (found := sum(name in sample for name in wanted)) > most:
            best, most = page, found
    return best


def _accept_guess(text: str, path: str | Path, notes: list[str] | None) -> None:
    doubt = _NOT_WESTERN.search(text)
    place = doubt or re.search(r"[^\x00-\x7f]", text)
    if place is None:
        return
    line = text.count("\n", 0, place.start()) + 1
    reading = values.shown(text.split("\n", line)[line - 1].strip())
    if doubt:
        raise InputError(
            f"the file's encoding is not UTF-8, and it does not say which code page it uses: as "
            f"Windows-1252, line {line} would read {reading}. Save it as UTF-8."
        )
    if notes is not None:
        notes.append(
            f"{path} is not UTF-8, so it was read as Windows-1252: line {line} reads {reading}. "
            "If that is wrong, save it as UTF-8."
        )


def _parse_toml(text: str) -> dict[str, Any]:
    too_deep = InputError("lists or tables are nested too deeply to be read.")
    # tomllib's memory grows with the square of the number of parts in a dotted key.
    if re.search(r"(?m)(?:^|[{,])[ \t\[]*+(?:[\w\"'-]++[ \t]*+\.[ \t]*+){64}", text):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        line = line.strip()[:160]
        remedies = (remedy for pattern, remedy in _TOML_REMEDIES if re.search(pattern, line))
        remedy = next(remedies, "Correct that line.")
        if re.match("Cannot (overwrite|declare)", str(error)):
            remedy = "Give each key once, and start each agent with [[agents]]."
        line = "".join(character if character.isprintable() else " " for character in line)
        raise InputError(f"not valid TOML: {str(error)[:200]}. {remedy}\n    {line}") from None
