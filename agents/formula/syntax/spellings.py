"""Respells what people paste from LaTeX, MATLAB, Excel, Mathematica and numpy in the plain grammar.

This is the one step before parsing. Each rule edits the text, in the order of `normalized`, and
leaves the names of the scope alone. A spelling with two readings is refused, or keeps the reading
that it has always had and leaves a doubt, which `check` and `run` show as a warning.
"""

import unicodedata
from collections.abc import Iterator
from itertools import pairwise

from paretomesh.agents.formula.syntax import latex
from paretomesh.agents.formula.syntax.calls import REDUCING, takes_one_number
from paretomesh.agents.formula.syntax.draft import Draft, Edit, Span
from paretomesh.agents.formula.syntax.lexer import LETTER, NAME, RAISED
from paretomesh.agents.formula.syntax.names import Scope, function_named, is_reserved
from paretomesh.common.compat import re

# A whole name. A number may stand right before it, as in 2x.
_WORD_START = rf"(?<!{LETTER}|[0-9.])[0-9.]*+"
_WORD = rf"{_WORD_START}(?P<word>{NAME})"
_POWER = rf"(?:\^\s*+(?:\{{[^{{}}]*+\}}|\([^()]*+\)|-?[0-9.]++|[^\W\d_])|[{RAISED}]++)"
_MAX_NAME = 200  # characters that are searched on each side for the ends of a name
_RAISED_LETTERS = "ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻᵀ"

_SENSE = re.compile(
    r"\s*+(?P<word>(?i:(?:cp\.|arg\s*+)?(?P<sense>min|max)(?:imi[sz]e)?))"
    r"(?P<over>_(?:\w++|\{[\w\s,]++(?:∈\s*+[Rℝ](?:\^(?:\w|\{\w++\}))?\s*+)?\}))?"
    rf"(?!{LETTER}|[0-9])\s*+:?\s*+"
)
# The x below "min", which a copy from a paper puts after it.
_LOWERED = re.compile(r"([^\W\d])\s++(?:[(‖|\d½]|\1\b)")
_LABEL = re.compile(
    r"\s*+(?:(return)\s|lambda\s[\w\s,]++:|@\([\w\s,]*+\)"
    rf"|(?:({NAME})(?:[(\[][\w\s,{{}}]*+[)\]])?\s*+)?:?=(?![=<>]))"
)
_SUBJECT_TO = r"(?i:s\.\s?t\.|(?:subject|such)\s++t(?:o|hat)\b)"
_S_DOT_T = re.compile(r"s\.t\.(?:T\b|[a-z]++\()")
_CONSTRAINT_HEAD = re.compile(rf"\s*+(?:=(?![=<>])|{_SUBJECT_TO}:?)")
_END = r"((?:[^][(),;]++|\((?:[^()]++|\([^()]*+\))*+\)|\[[^][,]*+\])++)"  # of an interval
_DIMENSION = r"(?:\^\w++|\^\{\w++\}|[²³ⁿ])?"
_INTERVAL = re.compile(
    rf"∈\s*+(?:[][(]{_END}[,;]{_END}[][)]|[Rℝ]{_DIMENSION}(?P<positive>_\+|_\{{\+\}}|₊)?)"
    rf"{_DIMENSION}\s*+(?=[,;]|\Z)"
)
_NORM = re.compile(
    r"(?:‖([^‖]++)‖|\|\|([^|]++)\|\|)(\^\d|\^\{\d\}|[²³])?(?:_\{\s*+([\w∞.]++)\s*+\}|_([\w∞])|([₁₂∞]))"
)
_NO_OPERAND = r"[-+−*/^·)\]},;<>=≤≥]|\Z"
_PART = re.compile(
    rf"[\^_]\{{\s*+[-+−]\s*+\}}|\^\([-+−]\)|[₊₋]|_[-+−]|\^\s*+[-+−](?=\s*+(?:{_NO_OPERAND}))"
    r"|(?P<unclear>\^\+\s)"
)
_LATE_SUBSCRIPT = re.compile(rf"(?:{_WORD})?(?P<power>{_POWER})(?P<sub>_\w++|_\{{\w++\}}|[₀-₉]++)")
_INDEXED = re.compile(rf"{_WORD}\(\s*+(?P<index>\d++)\s*+\)")
# E^2 is left out: that E is more likely a parameter that was not declared.
_CONSTANT = re.compile(
    rf"{_WORD_START}(?P<word>pi\(\)|P[iI](?:\(\)|(?!{LETTER}|[0-9]))|E(?=\s*+(?:\^|\*\*)\s*+[^\d.]))"
)
_APPLIED = re.compile(rf"{_WORD_START}(?=[A-Za-z]{{2}})(?P<word>{NAME})(?P<power>{_POWER})?\s*+")
_BASE = re.compile(r"(?i:log)(?:_\{?(\w++)\}?|([₀-₉]++))")
_OPERAND = re.compile(
    rf"(?:(?P<factor>[0-9.]++)?(?:{NAME}(?:\[[^][]*+\])?|\|[^|]++\|)|[0-9.]++){_POWER}?"
)
_AFTER_OPERAND = re.compile(
    rf"\s*+(?:(?P<times>[*·×⋅])(?!\*)|[-+−)\]}},;<>=≤≥]|\Z|(?P<name>{NAME}))"
)
_LIST_MARK = re.compile(r"[][(){}]|(?<=[\w.)\]}])\s++(?=[\w(\[√]|\.\d|[-+−][^\s+-])")
_ARGUMENT = re.compile(r"(?:(?<!\w)\d*+(?P<word>\w++)[(\[](?:abs\()?|‖|\|\||\A|;)\s*+(?=[(\[])")
_COMPARISON = re.compile(r"[<>≤≥∈]|(?<![^\W\d])=")  # but not the = of axis=1
# Products that may be something else, as text copied from a paper has them.
_DOUBTFUL_PRODUCTS = {
    r"(?<=[\d)\]}|²³])\s++(\(\d++(?:\.\d++)?\))\s*+\Z|\b[^\W\d]\s\s++(\(\d++\))\s*+\Z": (
        "a factor. If it is the equation's number, remove it"
    ),
    r"[^\W\d]\d*+[])]?\s*+[<>≤≥]=?\s*+([-−]?[\d.]++\s++[^\W\d][^,;<>≤≥]*+[<>≤≥])": (
        "a product in the middle of a chain. Between two constraints, put a comma"
    ),
}
_DOTTED = re.compile(r"(?:(?<![^\W\d])[^\W\d]++\d*+|[)\]\s])\.[*/^]")
# What no rule can respell, with the remedy.
_REFUSALS = {
    r"\A[^']*+(?<=[\w)\].])(')": "write .T for a transpose, and @ for a matrix product.",
    r"(!=|~=|<>|≠)": "a constraint cannot say that two things differ. Use <=, >= or ==.",
    rf"\s({_SUBJECT_TO})": "put what follows under constraints, with one formula for each.",
}
# Each pattern with its replacement.
_PLAIN = {
    r"[\u2061\u2062]|\.\.\.(?=[ \t]*+[\r\n])": " ",  # invisible signs, and MATLAB's continuation
    r"(?<=[\d.])\*\^(?=-?\d)": "e",  # Mathematica's 1.5*^-3
    r"(?<!\S)# .*|(?<=;)[ \t]*+%.*": " ",  # comments
    r"&&|∧": ";",
    "∥": "‖",
    r""",\s*+['"]fro['"]""": "",
    r"""float\(['"]inf['"]\)|(?:np|numpy|math)\.inf\b""": "∞",
}


def normalized(text: str, scope: Scope, role: str) -> Draft:
    """`role` is "constraint", "array", "minimize", "maximize", or "objective" for either."""
    draft = Draft(text)
    for pattern, plain in _PLAIN.items():
        draft.edit((match.span(), [plain]) for match in re.finditer(pattern, draft.text))
    latex.respell(draft, scope)
    _strip_frame(draft, scope, role)
    draft.is_matlab = "." in text and bool(_DOTTED.search(text))
    for rule in (_words, _lines) if role == "constraint" else ():
        draft.edit(rule(draft, scope))
    for pattern, reading in _DOUBTFUL_PRODUCTS.items():
        if found := re.search(pattern, draft.text):
            draft.doubt(found.span(found.lastindex or 0), reading)
    _doubt_powers(draft, is_excel=text.lstrip().startswith("="))
    for pattern, remedy in _REFUSALS.items():
        for found in re.finditer(pattern, draft.text):
            if not _is_qualified(draft.text, found.start(1), scope):
                raise draft.refuse(found.start(1), remedy)
    # Each rule runs only on a text with one of its marks, so that a long plain one is not slowed.
    for rule, marks in (
        (_intervals, "∈"),
        (_norms, "|‖"),
        (_raised, _RAISED_LETTERS),
        (_parts, "^_₊₋"),
        (_subscripts, "_₀₁₂₃₄₅₆₇₈₉"),
        (_indices, "("),
        (_constants, "PEp%"),
        (_applied, "aeinorsAEINORS"),
        (_tuples, ",;"),
        (_lists, "["),
    ):
        if any(mark in draft.text for mark in marks):
            draft.edit(rule(draft, scope))
    return draft


def wrong_sense(word: str, role: str) -> str:
    """Why a leading `min` or `max` does not fit, if it does not."""
    if role not in ("minimize", "maximize") or role.startswith(word):
        return ""
    key = "maximize" if word == "max" else "objective"
    return f'this says {word}imize, but its key says {role}. Give it as {key} = "…".'


def _strip_frame(draft: Draft, scope: Scope, role: str) -> None:
    """Removes `f(x) =`, `min`, `s.t.` and their like, and the punctuation at the end."""
    text, start = draft.text, 0
    if role == "constraint":
        head = _CONSTRAINT_HEAD.match(text)
        start = head.end() if head and not _is_qualified(text, head.end() - 4, scope) else 0
    for _ in range(3 * (role != "constraint")):  # as many as in "min f = @(x)"
        if (head := _SENSE.match(text, start)) and role != "array" and _is_sense(head, scope):
            if problem := wrong_sense(head["sense"].lower(), role):
                raise draft.refuse(head.start("sense"), problem)
            if not head["over"] and (over := _LOWERED.match(text, head.end())):
                reading = "a factor. If it only says what to minimize over, remove it"
                draft.doubt(over.span(1), reading)
        elif not (head := _LABEL.match(text, start)) or scope.knows(head[1] or head[2] or "="):
            break
        start = head.end()
    end = len(text.rstrip().rstrip(";,").rstrip())
    end -= text.endswith(".", 0, end) and not text[end - 2 : end - 1].isdigit()
    spans = (0, start), (end, len(text.rstrip()))
    draft.edit((span, []) for span in spans if span[0] < span[1])


def _is_qualified(text: str, start: int, scope: Scope) -> bool:
    """Whether the `s.t.` there is the variable t of an agent s, as in s.t.sum()."""
    return bool(_S_DOT_T.match(text, start) and scope.find("s.t"))


def _words(draft: Draft, scope: Scope) -> Iterator[Edit]:
    """x in [0, 1] and y >= 0"""
    for match in re.finditer(r"(?<=\s)(?:in(?=\s*+[\[(])|and(?=\s))", draft.text):
        if not scope.knows(match[0]):
            yield match.span(), ["∈" if match[0] == "in" else ";"]


def _lines(draft: Draft, scope: Scope) -> Iterator[Edit]:
    """Constraints on lines of their own. A line that starts or ends with a sign is continued."""
    for above, below in pairwise(re.finditer(r"\S(?:[^\r\n]*\S)?", draft.text)):
        is_whole = _COMPARISON.search(above[0]) and re.match(r"[\w.)\]}|‖∞]", above[0][-1])
        if is_whole and _COMPARISON.search(below[0]):
            if re.match(r"[\w(\[|‖√]", below[0]):
                yield (above.end(), below.start()), [";"]
            elif below[0][0] in "-−":
                reading = "part of the line above. Between two constraints, put a comma"
                draft.doubt(below.span(), reading)


def _is_sense(head: "re.Match[str]", scope: Scope) -> bool:
    """Before a bracket it is a call. The parser checks one that has a single scalar."""
    rest = head.string[head.end() :]
    if scope.knows(head["word"]) or scope.knows(head["word"] + (head["over"] or "")):
        return False
    if head["over"]:  # not an undeclared max_speed
        over = re.findall(r"\w+", head["over"][1:].partition("∈")[0])
        is_sum = "{" not in head["over"] and re.match(r"[-+]\s", rest)
        return not is_sum and all(scope.find(name) or scope.find(f"{name}1") for name in over)
    is_call = head[0].strip() == head["sense"] and rest.startswith(("(", "[", "{"))
    return not is_call or (head[0][-1] == " " and bool(re.match(r"\([^(),]*+\)(\.T|\s*+@)", rest)))


def _doubt_powers(draft: Draft, is_excel: bool) -> None:
    if found := re.search(r"[)\]]\^\+[\w(]", draft.text):
        draft.doubt(found.span(), "a power. For the positive part, write pos(u)")
    if (is_excel or draft.is_matlab) and (found := re.search(r"\^[\w.]++\^", draft.text)):
        draft.doubt(found.span(), "in a^(b^c), while Excel and MATLAB take (a^b)^c. Add brackets")
    for found in re.finditer(r"(?:\A|[-+(,;*/])\s*+(-[\w.]*+)(?=[(^])", draft.text * is_excel):
        last = draft.group(found.end()).end or found.end()
        if draft.text.startswith("^", last):
            draft.doubt(
                (found.start(1), min(last + 2, len(draft.text))),
                "minus a power, while Excel takes the sign first. Write -(x^2) or (-x)^2",
            )


def _has_array(text: str, scope: Scope) -> bool:
    found = (scope.find(match["word"]) for match in re.finditer(rf"{_WORD}(?!\[)", text))
    return scope.has_arrays and any(part and part.shape for part in found)


def _intervals(draft: Draft, scope: Scope) -> Iterator[Edit]:
    """x ∈ [0, 1]"""
    text, start = draft.text, 0
    while (sign := text.find("∈", start)) >= 0:
        if not (match := _INTERVAL.match(text, sign)):
            raise draft.refuse(sign, "∈ needs an interval, such as [0, 1]. Variables are real.")
        last = max(text.rfind(each, start, sign) for each in "<>=≤≥")  # of an earlier chain
        if last >= 0 and (comma := re.search("[,;]", text[last:sign])):
            start = last + comma.end()
        subject = start, sign
        parts: list[str | Span] = [subject, ">= 0" if match["positive"] else "<= ∞"]
        if match[1]:
            parts = [subject, ">=", match.span(1), ";", subject, "<=", match.span(2)]
        yield (start, match.end()), parts
        start = match.end() + 1


def _norms(draft: Draft, scope: Scope) -> Iterator[Edit]:
    """‖u‖₁ and ‖u‖²₂"""
    for match in _NORM.finditer(draft.text):
        order = unicodedata.normalize("NFKC", match[4] or match[5] or match[6])
        inside, power = match.span(1 if match[1] else 2), match.span(3) if match[3] else ""
        yield match.span(), [" norm(", inside, f", ord={order}" * (order != "F"), ")", power]


def _name_at(draft: Draft, position: int) -> str:
    start = max(0, position - _MAX_NAME)
    names = re.finditer(NAME, draft.text[start : position + _MAX_NAME])
    return next((name[0] for name in names if name.start() <= position - start < name.end()), "")


def _raised(draft: Draft, scope: Scope) -> Iterator[Edit]:
    """eˣ and e⁻²ˣ"""
    for match in re.finditer(rf"[{RAISED}{_RAISED_LETTERS}]++", draft.text):
        if not match[0].strip(RAISED) or (name := _name_at(draft, match.start())) in scope:
            continue
        if name.startswith(match[0]) or not scope.find(name):
            plain = unicodedata.normalize("NFKC", match[0])
            yield match.span(), ["^T " if plain == "T" else f"^({plain})"]


def _parts(draft: Draft, scope: Scope) -> Iterator[Edit]:
    """u^+ and u₊, which the parser knows as u⁺."""
    for match in _PART.finditer(draft.text):
        if _name_at(draft, match.start()) in scope:
            continue
        if match["unclear"]:
            problem = "^+ may be the positive part or a power. Write pos(u)*a or u^a."
            raise draft.refuse(match.start(), problem)
        if not re.search("[+₊]", match[0]):
            problem = "the negative part has two meanings. Write max(-u, 0) or min(u, 0)."
            raise draft.refuse(match.start(), problem)
        yield match.span(), ["⁺ "]


def _subscripts(draft: Draft, scope: Scope) -> Iterator[Edit]:
    """x^2_1, whose 2_1 is no number."""
    for match in _LATE_SUBSCRIPT.finditer(draft.text):
        word, power, subscript = match["word"], match["power"], match["sub"]
        if power[-1].isalpha():  # the subscript may be the exponent's, as in e^x_1
            if scope.knows(power[-1] + subscript) or not (word and scope.find(word + subscript)):
                continue
        elif re.match(r"_0\d\d", subscript):  # 1_000
            continue
        elif not word:
            raise draft.refuse(match.start("sub"), "only a name or ‖…‖ can take a subscript.")
        yield (match.start("power"), match.end()), [match.span("sub"), match.span("power"), " "]


def _indices(draft: Draft, scope: Scope) -> Iterator[Edit]:
    """MATLAB's x(2), where there is an x2."""
    for match in _INDEXED.finditer(draft.text):
        word, found = match["word"], scope.find(match["word"])
        if found and not found.shape and not is_reserved(word):
            problem = f"this may be an index or a product. Write {word[:40]}*2 for a product,"
            raise draft.refuse(match.end("word"), f"{problem} and each scalar by its own name.")
        is_numbered = scope.find(word + match["index"]) or scope.find(f"{word}1")
        if not found and not function_named(word) and is_numbered:
            yield (match.start("word"), match.end()), [word + match["index"] + " "]


def _constants(draft: Draft, scope: Scope) -> Iterator[Edit]:
    """Pi, PI(), E^x and 5%."""
    for match in _CONSTANT.finditer(draft.text):
        if not scope.knows(match["word"].removesuffix("()")):
            yield match.span("word"), [" np.e" if match["word"] == "E" else " np.pi "]
    for match in re.finditer(r"(?<![\w.])([\d.]++)%(?=\s*+(?:[-+*/),;<>=]|\Z))", draft.text):
        yield match.span(), ["(", match.span(1), "/100)"]


def _applied(draft: Draft, scope: Scope) -> Iterator[Edit]:
    """ln x, sin²(x) and log₂(x)."""
    text = draft.text
    for match in _APPLIED.finditer(text):
        word, start = match["word"], match.end()
        base = _BASE.fullmatch(word)
        if not (base or takes_one_number(function_named(word))) or scope.knows(word):
            continue
        end = draft.group(start).end if text.startswith(("(", "[", "{"), start) else 0
        if end and not (base or match["power"]):
            continue
        if match["power"] and re.search("[-−⁻]", match["power"]):
            problem = "this may be the inverse or the reciprocal. Write asin(x) or 1/sin(x)."
            raise draft.refuse(match.start("power"), problem)
        if not end and not (end := _operand_end(draft, start, scope)):
            continue
        subscript = unicodedata.normalize("NFKC", f", {base[1] or base[2]}") if base else ""
        power = match.span("power") if match["power"] else ""
        yield (match.start("word"), start), [f" ({'log' if base else word}("]
        yield (end, end), [subscript, ")", power, ")"]


def _operand_end(draft: Draft, start: int, scope: Scope) -> int:
    """Of an argument without brackets, or 0 if it is unclear, as in ln x/2 or sin x y."""
    operand = _OPERAND.match(draft.text, start)
    if not operand or not (after := _AFTER_OPERAND.match(draft.text, operand.end())):
        return 0
    if after["name"] and (scope.knows(after["name"]) or not function_named(after["name"])):
        return 0
    is_unclear = after["times"] and (operand[0][0].isdigit() or operand[0] in ("pi", "π"))
    return 0 if is_unclear else operand.end()


def _tuples(draft: Draft, scope: Scope) -> Iterator[Edit]:
    """norm((x, y)), (x, y) >= 0 and Mathematica's {x, y}. Elsewhere (x - 1,5) is no list."""
    text = draft.text
    braces = (match.end() - 1 for match in re.finditer(r"(?:\A|[^\w\s])\s*+\{", text))
    for start in {*braces, *(k for k in _arguments(draft) if text[k] == "(")}:
        end, separators = draft.group(start)
        if separators and not any(re.fullmatch(r"\d,\d", text[k - 1 : k + 2]) for k in separators):
            yield from (((start, start + 1), ["["]), ((end - 1, end), ["]"]))


def _arguments(draft: Draft) -> Iterator[int]:
    """The brackets that hold all of a reduction's argument, or a constraint's first side."""
    for match in _ARGUMENT.finditer(draft.text):
        function, end = function_named(match["word"] or "norm"), draft.group(match.end()).end
        enders = ")]" if function in ("max", "min") else ")],‖|"
        if not match[0].strip("; "):
            enders = "<>=≤≥" * draft.text.startswith("(", match.end())
        after = draft.text[end : end + _MAX_NAME].lstrip()[:1]
        if function in (*REDUCING, "dot", "array") and end and after and after in enders:
            yield match.end()


def _lists(draft: Draft, scope: Scope) -> Iterator[Edit]:
    """MATLAB's [x y] and [1 2; 3 4]."""
    text, whole = draft.text, set(_arguments(draft))
    spaced = _spaced_lists(draft)
    certain = {
        start
        for start, gaps in spaced.items()
        if any(text[k] == ";" for k in draft.group(start).separators)
        or any(re.match(r"[1-9.]|0(?!\d)", text[end : end + 2]) for _, end in gaps)
    }
    draft.is_matlab |= bool(certain)
    for start, gaps in spaced.items():
        end, separators = draft.group(start)
        if start in certain or (not separators and (start in whole or draft.is_matlab)):
            if _has_array(text[start:end], scope):
                problem = "write a list that holds arrays as in numpy, with commas: [a, b]."
                raise draft.refuse(start, problem)
            yield from _with_commas(text, (start, end), gaps, separators)
        elif "\\" not in draft.written:
            reading = "arithmetic, while in MATLAB its spaces part a list. Write commas, or use ( )"
            draft.doubt((start, end), reading)


def _spaced_lists(draft: Draft) -> dict[int, list[Span]]:
    """Each [ that MATLAB reads as more items than its commas show, with the spaces between them."""
    text, unclosed, found = draft.text, list[tuple[int, list[Span]]](), dict[int, list[Span]]()
    for mark in _LIST_MARK.finditer(text):
        if mark[0] in ("(", "[", "{"):
            unclosed.append((mark.start(), []))
        elif unclosed and mark[0].isspace():
            unclosed[-1][1].append(mark.span())
        elif unclosed:
            start, gaps = unclosed.pop()
            is_list = text[start] == "[" and not re.match(r"[\w)\]}]", text[start - 1 : start])
            if is_list and (gaps or any(text[k] == ";" for k in draft.group(start).separators)):
                found[start] = gaps
    return found


def _with_commas(text: str, span: Span, gaps: list[Span], separators: list[int]) -> Iterator[Edit]:
    rows = [k for k in separators if text[k] == ";"]
    yield from ((gap, [", "]) for gap in gaps)
    if rows and (gaps or len(rows) < len(separators)):  # a column is a vector
        yield from (((k, k + 1), ["], ["]) for k in rows)
        yield from (((span[0], span[0] + 1), ["[["]), ((span[1] - 1, span[1]), ["]]"]))
