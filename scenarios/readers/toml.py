"""TOML files, with a remedy for each common mistake."""

from pathlib import Path
from typing import Any

from paretomesh.common.compat import re, tomllib
from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits, values
from paretomesh.scenarios.readers.files import read_bytes
from paretomesh.scenarios.readers.text import accept_guess, decode

_REMEDIES = (
    (r"[“”‘’„]", "Replace the curly quotes with straight ones."),
    (r"\xa0", "Replace the no-break space with a plain one."),
    (r'"[^"]*\\', "Write paths with /. Put LaTeX, or a path with \\, in single quotes."),
    (r'^[^"]*"[^"]*$', 'Close the quotes. Text of several lines goes in triple quotes (""").'),
    (r"=\s*[-+]?\d+,\d|\d,0\d", "Write numbers with a decimal point and no commas: 0.5, 10000."),
    (r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))", "Write a digit on both sides of the point: 0.5, 2.0."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[^\s\"'\[{]*[^\W\d_eE]", "Put text and formulas in double quotes."),
    (r"^\s*[\w\"]+\s*:|\{.*:", "This is TOML: write key = value."),
)
_QUICK_CHARACTERS = 1 << 20  # a shorter file is parsed within a second or so
_COMMENT = re.compile(r"(?m)^[ \t]*#.*")
_NAME_KEY = re.compile(r"name[\"']?[ \t]*=(?<!\wname=)(?<!\wname =)")
_EDGES_KEY = re.compile(r"edges[ \t]*=[ \t]*\[")
_PAIR = re.compile(r"\[\s*+([^\[\],\n]++),\s*+([^\[\],\n]*[^\[\],\s])[\s,]*\]")
_LIST_END = re.compile(r"\][\s,]*\]")


def read_toml(path: str | Path, notes: list[str]) -> dict[str, Any]:
    data = read_bytes(path, limits.MAX_TEXT_BYTES)
    with values.at(path):
        text, guessed = decode(data)
        _require_size(text)
        try:
            document = _parse(text)
        except InputError:
            if guessed:
                accept_guess(text, path, notes)
            raise
        if guessed and not repr(document).isascii():  # in comments the code page does not matter
            accept_guess(_COMMENT.sub("", text), path, notes)
    return document


def _require_size(text: str) -> None:
    """Refuses a team far past the limits from its text, since parsing it would take long."""
    if len(text) < _QUICK_CHARACTERS:
        return
    text = _COMMENT.sub("", text) if "#" in text else text
    # An agent has one `name`, and perhaps a variable or a parameter that is called so.
    if len(_NAME_KEY.findall(text)) > 4 * limits.MAX_AGENTS:
        raise limits.exceeded(limits.MAX_AGENTS, "agents", "Let one agent stand for several.")
    for key in _EDGES_KEY.finditer(text):
        if not re.search(
            r"(?m)^\s*\[network\][^\[]*\Z|network\s*(\.\s*|=\s*\{[^}]*)\Z",
            text[max(0, key.start() - 1000) : key.start()],
        ):
            continue
        end, edges = _LIST_END.search(text, key.end()), set()
        for pair in _PAIR.finditer(text, key.end(), end.end() if end else len(text)):
            one, other = pair.groups()
            if one != other:
                edges.add(f"{one}\n{other}" if one < other else f"{other}\n{one}")
            if len(edges) > limits.MAX_EDGES:
                raise limits.exceeded(limits.MAX_EDGES, "edges", "Use a sparser network.")


def _parse(text: str) -> dict[str, Any]:
    too_deep = InputError("lists or tables are nested too deeply to be read.")
    # tomllib's memory grows with the square of the number of parts in a dotted key. The limit of 64
    # is arbitrary, and far more than any scenario needs.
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
        remedies = (remedy for pattern, remedy in _REMEDIES if re.search(pattern, line))
        remedy = next(remedies, "Correct that line.")
        if re.match("Cannot (overwrite|declare)", str(error)):
            remedy = "Give each key once, and start each agent with [[agents]]."
        line = "".join(character if character.isprintable() else " " for character in line)
        raise InputError(f"not valid TOML: {str(error)[:200]}. {remedy}\n    {line}") from None
