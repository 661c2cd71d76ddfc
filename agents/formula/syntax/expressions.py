"""Reads an expression by recursive descent.

    sum      = product {("+" | "-") product}
    product  = signed {("*" | "/" | "@") signed | power}     the last form is 2x or 2(x - 1)
    signed   = {"+" | "-"} power
    power    = postfix [superscript | "^" signed]
    postfix  = atom {"[" index {"," index} "]" | ".T" | ".sum()" | "⁺"}
    index    = sum | [sum] ":" [sum] [":" [sum]] | "..." | "None"
    atom     = number | name | function "(" argument {"," argument} ")" | "(" sum ")"
               | "[" sum {"," sum} "]" | "|" sum "|" | "√" atom
    argument = [name "="] sum

Where people disagree on what a spelling means (1/2x, e^2x, 10,000), it is refused.
"""

import unicodedata
from collections.abc import Sequence

from paretomesh.agents.formula.syntax import calls, folding, names, shaped
from paretomesh.agents.formula.syntax.calls import multiplied
from paretomesh.agents.formula.syntax.cursor import COMMA_IN_NUMBER, Cursor
from paretomesh.agents.formula.syntax.lexer import FRACTIONS, NAME, SUPERSCRIPTS, Token
from paretomesh.agents.formula.syntax.names import Scope
from paretomesh.agents.formula.syntax.shaped import Shaped
from paretomesh.agents.formula.syntax.spellings import wrong_sense
from paretomesh.agents.formula.tree import Known, Number
from paretomesh.agents.variables import Shape
from paretomesh.common.compat import re
from paretomesh.common.errors import InputError

_BETWEEN_ARRAYS = "put a sign between two arrays: * entry by entry, or @ for a matrix product."
QUALIFIED = re.compile(rf"{NAME}\.{NAME}")
_KEYWORD = re.compile(r"\w+\s*=(?![=<>])")
_SCIENTIFIC = re.compile(r"([^eE]+)([eE]\d*)(.*)")
_TUPLE = re.compile(r"\(\s*-?\d+\s*,")
INFINITE = re.compile(r"∞|(?:np\.|numpy\.|math\.)?(?i:inf(?:inity)?)")
_TRANSPOSE = re.compile(r"\{?\s*T\b")
METHOD = re.compile(r"\.(sum|mean|max|min|dot|cumsum|clip)\(")
_MATLAB_PRODUCT = (
    "between arrays, * is a matrix product in MATLAB but entry by entry here. Write @ or .* "
    "to say which."
)
_TRUTHS = {"True": 1.0, "true": 1.0, "False": 0.0, "false": 0.0}


class ExpressionParser(Cursor):
    def __init__(self, text: str, scope: Scope | Sequence[str], role: str) -> None:
        super().__init__(text, scope if isinstance(scope, Scope) else Scope(scope), role)
        self.role, self.first = role, self.next
        self.run_together: list[Shaped] = []  # all but the last variable of a name such as xy
        self.was_run_together = False  # whether the latest power was of such a name
        # The latest [a], which only groups unless it is an item of a list, and the latest |a|.
        self.bracketed: Shaped | None = None
        self.barred: tuple[Shaped, Shaped] | None = None

    def sum(self) -> Shaped:
        terms = [self.product()]
        shape = terms[0].shape
        while (sign := self.next).kind in ("+", "-"):
            terms.append(self.product())  # which takes the sign
            shape = self.joined(sign, shape, terms[-1])
        return terms[0] if len(terms) == 1 else shaped.elementwise(folding.add, terms)

    def joined(self, sign: Token, shape: Shape, part: Shaped) -> Shape:
        if part.shape and part.shape != shape:
            shape = self.at(sign, shaped.common_shape, shape, part.shape)
            self.at(sign, shaped.checked, shape)
        return shape

    def product(self) -> Shaped:
        factors, divided = [self.signed()], False
        divisors: list[Shaped] = []
        shape = factors[0].shape
        while True:
            if (sign := self.next).kind in ("*", "/"):
                divided = self.take().kind == "/"
                (divisors if divided else factors).append(part := self.signed())
                if divided and self.was_run_together:
                    raise self.ambiguous_division(self.last)
                is_bare = sign.text == "*" and not self.text.endswith(".", 0, sign.start)
                if self.draft.is_matlab and is_bare and shape and part.shape:
                    raise self.refuse(sign, _MATLAB_PRODUCT)
            elif sign.kind == "@":
                self.take()
                part = self.at(sign, shaped.matmul, multiplied(factors, divisors), self.signed())
                factors, divisors, divided, shape = [part], [], False, ()
            elif self.factor_follows():
                if divided:
                    raise self.ambiguous_division(self.next)
                if "\n" in self.next.gap or "\r" in self.next.gap:
                    raise self.refuse(self.next, "a sign such as + or * is missing between lines.")
                factors.append(part := self.power())
                if shape and part.shape:
                    raise self.refuse(sign, _BETWEEN_ARRAYS)
            else:
                return multiplied(factors, divisors)
            shape = self.joined(sign, shape, part)

    def factor_follows(self) -> bool:
        kind = self.next.kind
        return kind in ("name", "(", "√") or (kind == "|" and not self.in_bars)

    def signed(self) -> Shaped:
        negative = False
        while self.next.kind in ("+", "-"):
            negative ^= self.take().kind == "-"
        part = self.power()
        return calls.negated(part) if negative else part

    def power(self) -> Shaped:
        self.descend()
        first = self.next
        self.count(first, part := self.atom())
        leading, self.run_together = self.run_together, []
        if leading and sum(bool(each.shape) for each in (*leading, part)) > 1:
            raise self.refuse(first, _BETWEEN_ARRAYS)
        part = self.postfix(part)
        if (sign := self.next).kind == "raised":
            part = shaped.power(part, self.superscript())
        elif sign.kind == "^":
            self.take()
            if _TRANSPOSE.match(self.text, self.next.start) and not self.scope.find("T"):
                raise self.refuse(sign, "write .T for a transpose, and @ for a matrix product.")
            exponent = self.signed()
            bare = self.last.kind in ("number", "name") and not self.next.gap
            if isinstance(part.node, Known) and bare and self.factor_follows():
                raise self.refuse(
                    self.next, "it is unclear where the exponent ends. Write e^(2*x) or e^2*x."
                )
            self.joined(sign, part.shape, exponent)
            part = shaped.power(part, exponent)
        self.depth -= 1
        self.was_run_together = bool(leading)
        return multiplied([*leading, part]) if leading else part

    def superscript(self) -> Shaped:
        token = self.take()
        digits = "".join(SUPERSCRIPTS[character] for character in token.text)
        if not re.fullmatch(r"[-+]?\d+", digits):
            raise self.refuse(token, "this superscript is not a whole number. Write it with ^.")
        return Shaped(folding.number(float(digits)))

    def postfix(self, part: Shaped) -> Shaped:
        while True:
            if self.next.kind == "." and self.text.startswith(".T", self.next.start):
                dot = self.take()
                if self.take().text != "T":
                    raise self.refuse(dot, "only .T may follow an array.")
                part = self.at(dot, part.at, part.places.T)
            elif self.next.kind == "." and METHOD.match(self.text, self.next.start):
                self.take()
                part = self.called(self.take(), self.last.text, part)
            elif self.next.text == "⁺":
                part = self.at(self.take(), calls.call, "pos", [part], {})
            elif self.next.text == "[" and part.shape:
                opener = self.take()
                part = self.at(opener, shaped.indexed, part, self.items(opener, self.subscript))
            elif self.next.text == "[" and self.last.kind == ")" and not self.next.gap:
                # Among scalars this is a product. Among arrays, sum(x)[0] would quietly be 0.
                if self.scope.has_arrays:
                    raise self.refuse(self.next, "a scalar has no index. For a product, write *.")
                return part
            else:
                return part

    def subscript(self) -> shaped.Subscript:
        first = self.next
        if first.kind == "..." or first.text in ("None", "np.newaxis"):
            return Ellipsis if self.take().kind == "..." else None
        ends: list[Shaped | None] = []
        while not ends or (len(ends) < 3 and self.next.kind == ":" and self.take()):
            is_open = self.next.kind == ":" or (bool(ends) and self.next.kind in (",", ")"))
            ends.append(None if is_open else self.item())
        if len(ends) == 1 and ends[0]:
            return self.at(first, shaped.whole_numbers, ends[0], "an index")
        return slice(
            *(end and self.at(first, shaped.whole_number, end, "an index") for end in ends)
        )

    def atom(self) -> Shaped:
        match self.next.kind:
            case "number":
                return Shaped(self.number(self.take()))
            case "name":
                return self.name(self.take())
            case "(" if self.next.text == "[":
                return self.list_or_group(self.take())
            case "(":
                return self.items(self.take(), self.sum, several=False)[0]
            case "|":
                return self.bars(self.take())
            case "√":
                return self.root(self.take())
        raise self.unexpected("a number, a variable or a bracket")

    def item(self) -> Shaped:
        """Of a list or an index. There, as in numpy, [a] is a list of one."""
        starts, part = self.next.text == "[", self.sum()
        if starts and part is self.bracketed:
            self.bracketed = part = Shaped(part.node, part.shape or (1,))
        return part

    def list_or_group(self, opener: Token) -> Shaped:
        is_nested, items = self.next.text == "[", self.items(opener, self.item)
        if len(items) == 1 and not (is_nested and items[0] is self.bracketed):
            self.bracketed = Shaped(*items[0])
        elif len(items) == 1 and items[0].node.size == 1:  # [[a]] only groups twice
            self.bracketed = Shaped(items[0].node)
        else:
            self.bracketed = self.at(opener, shaped.listed, items)
        return self.bracketed

    def bars(self, opener: Token) -> Shaped:
        """|u| is taken entry by entry, and ‖u‖ or ||u|| is the Euclidean norm."""
        is_doubled = self.next.kind == "|" and not self.next.gap
        part = self.items(opener, self.sum, several=False)[0]
        if is_doubled and self.barred and part is self.barred[0] and part.shape:
            return calls.call("norm", [self.barred[1]], {})
        self.barred = calls.call("norm" if opener.text == "‖" else "abs", [part], {}), part
        return self.barred[0]

    def root(self, sign: Token) -> Shaped:
        bracketed = self.next.kind == "("
        if bracketed or self.next.kind in ("number", "name"):
            self.descend()
            part = self.atom()
            self.depth -= 1
            more = self.run_together or self.factor_follows() or self.next.kind in ("^", "raised")
            if bracketed or not more:
                return calls.call("sqrt", [part], {})
        raise self.refuse(sign, "it is unclear where the root ends. Write sqrt(…).")

    def number(self, token: Token) -> Number:
        if token.text in FRACTIONS:
            return Number(unicodedata.numeric(token.text))
        # With a variable e, 2e-3 may be 2*e - 3. Nobody means 1*e - 3 by 1e-3.
        parts = _SCIENTIFIC.fullmatch(token.text)
        if parts and parts[1] != "1" and parts[2] in self.scope:
            raise self.refuse(
                token,
                f"this is ambiguous, since {parts[2]} is a variable. Write {parts[1]}*{parts[2]} "
                f"for the product, or {parts[1]}*1{parts[2]}{parts[3]} for the number.",
            )
        return folding.number(float(token.text.replace("−", "-")))

    def single(self, name: str) -> Shaped | None:
        """A variable or a parameter, either of which hides a constant of the same name."""
        if found := self.scope.find(name):
            return found
        constant = names.constant_named(name)
        return None if constant is None else Shaped(Number(constant))

    def name(self, token: Token) -> Shaped:
        if self.next.kind == "." and (whole := QUALIFIED.match(self.text, token.start)):
            is_transpose = whole[0].endswith(".T") and self.scope.find(token.text)
            if whole[0] in self.scope or (not is_transpose and self.scope.find(whole[0])):
                self.take()
                self.take()
                token = token._replace(text=whole[0])
        is_called = self.next.kind == "("
        if not is_called and (part := self.single(token.text)):
            return part
        function = names.function_named(token.text)
        is_reserved = names.is_reserved(token.text)
        if function and is_reserved and is_called:
            return self.called(token, function)
        part = self.single(token.text)
        is_adjacent = is_called and not self.next.gap
        if is_adjacent and self.next.text == "[" and not (part.shape if part else function):
            raise self.refuse(
                self.next,
                f"{token.text[:40]} is not an array, so it has no index in brackets. Give it a "
                "shape, or write each scalar by its name, as in x1, or put * before the bracket.",
            )
        if part and part.shape and is_adjacent and self.next.text != "[":
            raise self.refuse(
                self.next, "write [ ] for an index, which counts from 0, or * before the bracket."
            )
        if part:
            return part
        letters = [self.single(letter) for letter in names.letters(token.text)]
        if letters and all(letters) and not is_adjacent and not is_reserved:
            *self.run_together, part = filter(None, letters)
            return part
        if function and is_called:
            return self.called(token, function)
        if function:
            raise self.refuse(token, f"a function needs brackets after it: {token.text}(…).")
        problem = names.unknown_function if is_adjacent else self.scope.unknown
        raise self.refuse(token, problem(token.text))

    def called(self, token: Token, function: str, receiver: Shaped | None = None) -> Shaped:
        """`receiver` is the u of u.sum()."""
        least, most, allowed = calls.SIGNATURES[function]
        opener, arguments, between_digits = self.take(), [receiver] if receiver else [], None
        options: dict[str, Shaped] = {}
        is_numpys = receiver is not None or "." in token.text

        def argument() -> None:
            nonlocal between_digits
            between_digits = self.comma_in_number or between_digits
            key, limit = "", most
            if function in calls.REDUCING and arguments:
                # Scalars are items, as in SUM(x, y). But np.max(v, 0) has an axis.
                is_single = is_numpys and (bool(arguments[0].shape) or function == "norm")
                limit = 1 if is_single else most if arguments[0].shape else None
            if receiver and self.next.kind == ")" and self.last is opener:
                return
            if _KEYWORD.match(self.text, self.next.start):
                if (key := self.take().text) not in allowed or key in options:
                    takes = f"Its options are {', '.join(allowed)}." if allowed else "It has none."
                    raise self.refuse(self.last, f"{token.text} cannot take this option. {takes}")
                self.take()
            elif limit is not None and 0 <= len(arguments) + len(options) - limit < len(allowed):
                key = allowed[len(arguments) + len(options) - limit]
            word = "" if self.next.text in self.scope else self.next.text
            if INFINITE.fullmatch(word) and function == "norm" and key in ("", "ord") and arguments:
                options["ord"], _ = calls.INFINITY, self.take()
            elif key and (word == "None" or word in _TRUTHS):
                self.take()
                options.update({key: Shaped(Number(_TRUTHS[word]))} if word in _TRUTHS else {})
            elif key == "axis" and _TUPLE.match(self.text, self.next.start):
                options[key] = self.at(token, shaped.listed, self.items(self.take(), self.sum))
                self.comma_in_number = None
            elif key:
                options[key] = self.sum()
            else:
                arguments.append(self.sum())

        count = len(self.items(opener, argument))
        # In max(0,1-x) the comma must separate arguments. In max(x,0,5) it may be a decimal one.
        is_pair = function in ("max", "min") or options.get("base") == Shaped(Number(10))
        if between_digits and count > max(least, 2 * is_pair):
            raise self.refuse(between_digits, COMMA_IN_NUMBER)
        if most == 1 < len(arguments) and function in calls.REDUCING:
            arguments = [self.at(token, shaped.listed, arguments)]
        if "base" in options and opener.text == "[":  # Mathematica's Log[b, x]
            arguments, options = [options["base"]], {"base": arguments[0]}
        self.check_other_reading(token, function, arguments, options)
        if not least <= len(arguments) <= (most or len(arguments)):
            wanted = f"{least}{'' if most else ' or more'} argument{'s' * (least > 1)}"
            raise self.refuse(opener, f"{token.text} takes {wanted}, not {len(arguments)}.")
        return self.at(token, calls.call, function, arguments, options)

    def check_other_reading(
        self, token: Token, function: str, arguments: list[Shaped], options: dict[str, Shaped]
    ) -> None:
        ends_in_order = len(arguments) > 1 and arguments[-1].node in (Number(1), Number(2))
        if function in ("max", "min") and token is self.first and len(arguments) == 1:
            if not arguments[0].shape and (problem := wrong_sense(function, self.role)):
                raise self.refuse(token, problem)
        elif function == "log" and not options:
            is_excel = self.draft.written.lstrip().startswith("=") and token.text.lower() == "log"
            if token.text == "LOG" or is_excel:
                self.doubt(token, "the natural logarithm. Write ln, or log10 for Excel's LOG")
        elif function == "norm" and not arguments[0].shape and ends_in_order:
            self.doubt(
                token,
                "the root of the sum of the arguments' squares, so the last is not the norm's "
                "order. Write hypot for that, or else abs(u) or norm([a, b], 1)",
            )

    def ambiguous_division(self, token: Token) -> InputError:
        return self.refuse(
            token, "it is unclear whether this multiplies or divides. Write (1/2)*x or 1/(2*x)."
        )
