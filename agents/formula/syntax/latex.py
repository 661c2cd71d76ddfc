"""LaTeX's commands, respelt in the plain grammar."""

import unicodedata
from collections.abc import Iterator

from paretomesh.agents.formula.syntax.draft import Draft, Edit, Span
from paretomesh.agents.formula.syntax.names import Scope, function_named
from paretomesh.common.compat import re

_MEANINGS = {
    "": "left right middle big Big bigg Bigg bigl bigr Bigl Bigr biggl biggr Biggl Biggr limits",
    " ": ", ; : ! displaystyle textstyle nonumber ( ) [ ]",
    "\n": "quad qquad \\",  # these part formulas, so what they part is never a product
    "*": "cdot times ast",
    "/": "div",
    "<=": "le leq leqq leqslant lt",
    ">=": "ge geq geqq geqslant gt",
    "≠": "ne neq",
    "|": "vert lvert rvert",
    "‖": "| Vert lVert rVert",
    "{": "{",
    "}": "}",
    "_": "_",
    "%": "%",
    "∈": "in",
    "∞": "infty",
    "T": "top intercal",
    "arg": "arg",
    ";": "land wedge",
    ":=": "coloneqq triangleq",
}
_SIGNS = {command: sign for sign, commands in _MEANINGS.items() for command in commands.split()}
_FONT = r"(?:math(?:rm|bf|it|sf|bb|cal)|text(?:rm|bf|it)?|operatorname\*?|boldsymbol|bm|vec|mbox)"
_COMMAND = re.compile(
    rf"\\{_FONT}(?:\s*+\{{\s*+\\?(?P<styled>[\w .]*+)\}}|(?![A-Za-z])\s*+)"
    r"|\\(?:begin|end)\{(?:equation|align|aligned|gather|split)\*?\}|\\(?:label|tag)\{[^{}]*+\}"
    r"|\\(?P<command>[A-Za-z]++|\S)|\\ (?![ \t]*+[\r\n])|[$&~]"
)
# Between double quotes, TOML and Python read the \f of \frac as a control character.
_ESCAPED = re.compile(
    r"(?:\a(?=lpha|st|rc)|\x08(?=eta|ig|m|old)|\f(?=rac)|\v(?=ert|ec|ar)"
    r"|\t(?=(?:imes|frac|ext(?:rm|bf|it)?|heta|op|anh?|au)(?![A-Za-z]))"
    r"|\r(?=(?:ight|[vV]ert|ho)(?![A-Za-z])))(?=([A-Za-z]++))"
)
_ARGUMENT = re.compile(r"\s*+(?:(\{)|(\\[A-Za-z]++|\w))")
_SUBSCRIPT = re.compile(r"_(?:\{\w++\}|\w++)")
_MIXED_NUMBER = re.compile(r"(?<![\w^.])\d++\s*+\\[dt]?frac(?:\{\d++\}\{\d++\}|\d\d)")
_BELOW = re.compile(r"\\underset(\{(?:[^{}]|\{[^{}]*+\})*+\})\{((?:[^{}]|\{[^{}]*+\})++)\}")
_APPLIED = re.compile(r"\\(?:ln|log|exp|(?:arc)?(?:sin|cos|tan)h?)(?:[_^](?:\w|\{\w++\}))?\s*+\Z")
_FACTOR = re.compile(r"(?:\s|\\[,;:!])*+(?:[\w(^]|\\(?:left|[dtc]?frac|sqrt)|\\([A-Za-z]++))")


def respell(draft: Draft, scope: Scope) -> None:
    draft.edit(
        (match.span(), ["\\" + "abtnvfr"[ord(match[0]) - 7]])
        for match in _ESCAPED.finditer(draft.text)
        if not scope.knows(match[1])
    )
    if "\\" in draft.text or draft.text.lstrip().startswith("$"):
        draft.edit((m.span(), [m.span(2), "_", m.span(1)]) for m in _BELOW.finditer(draft.text))
        draft.edit(_fractions_and_roots(draft))
        draft.edit(_commands(draft, scope))


def _argument(draft: Draft, command: int, start: int) -> Span:
    """A group in braces, or else one character or command, as in \\frac12."""
    if match := _ARGUMENT.match(draft.text, start):
        if match[2]:
            return match.span(2)
        if end := draft.group(match.start(1)).end:
            return match.start(1), end
    raise draft.refuse(command, r"an argument is missing or not closed, as in \frac{a}{b}.")


def _fractions_and_roots(draft: Draft) -> Iterator[Edit]:
    if mixed := _MIXED_NUMBER.search(draft.text):
        raise draft.refuse(mixed.start(), "this may be a sum or a product. Put + or * in it.")
    pattern = r"\\(?:([dtc]?frac)|sqrt)(?![A-Za-z])(?:\s*+\[([^][]++)\])?"
    for match in re.finditer(pattern, draft.text):
        first, last = _argument(draft, match.start(), match.end())
        end = last
        if match[1]:
            second, end = _argument(draft, match.start(), last)
            yield (match.start(), first), [" (("]
            yield (last, second), [")/("]
            yield (end, end), ["))"]
        else:
            yield (match.start(), first), [" ((" if match[2] else " (sqrt("]
            yield (last, last), [")^(1/(", match.span(2), ")))"] if match[2] else ["))"]
        # These brackets are ours, so they do not show that sin π/2 x means sin(π/2) x.
        is_argument = _APPLIED.search(draft.text, max(0, match.start() - 40), match.start())
        if is_argument and (more := _FACTOR.match(draft.text, end)) and _greek(more[1] or "pi"):
            raise draft.refuse(end, "it is unclear where the function's argument ends. Add ( ).")


def _commands(draft: Draft, scope: Scope) -> Iterator[Edit]:
    for match in _COMMAND.finditer(draft.text):
        word = match["command"] or (match["styled"] or "").strip()
        if match["command"] in _SIGNS:
            yield match.span(), [_SIGNS[word]]
            continue
        if word in ("sum", "prod", "int") and match["command"]:
            problem = f"\\{word} over an index is not read. Write out the terms, or use an array"
            raise draft.refuse(match.start(), f"{problem}, as in sum(x^2).")
        if letter := _greek(word):
            subscript = _SUBSCRIPT.match(draft.text, match.end())
            word = letter if scope.knows(letter + (subscript[0] if subscript else "")) else word
        elif match["command"] and not (scope.knows(word) or function_named(word)):
            raise draft.refuse(match.start(), f"the LaTeX command {match[0][:40]} is not known.")
        before, after = (draft.text[k : k + 1] for k in (match.start() - 1, match.end()))
        yield match.span(), [" " * before.isalnum() + word + " " * after.isalpha()]


def _greek(word: str) -> str:
    name = word.removeprefix("var").replace("ambda", "amda")  # as Unicode spells it
    try:
        return unicodedata.lookup(f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name}")
    except KeyError:
        return ""
