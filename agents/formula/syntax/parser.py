"""Reads formulas and constraints. Nothing is ever evaluated as code.

    chain    = side {("<=" | ">=" | "==") side}               a constraint
    side     = sum {"," sum}

expressions.py reads a sum. Other spellings are first brought into this grammar by spellings.py.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from paretomesh.agents.formula.syntax import folding, shaped
from paretomesh.agents.formula.syntax.cursor import COMMA_IN_NUMBER
from paretomesh.agents.formula.syntax.expressions import (
    INFINITE,
    METHOD,
    QUALIFIED,
    ExpressionParser,
)
from paretomesh.agents.formula.syntax.lexer import Token, fault, tokens
from paretomesh.agents.formula.syntax.names import Scope
from paretomesh.agents.formula.syntax.shaped import Shaped
from paretomesh.agents.formula.tree import Expression, Known, Number, Relation
from paretomesh.common.compat import re
from paretomesh.common.errors import InputError

_COMPARISONS = ("<=", ">=", "==")
_INFINITE_SIDE = re.compile(rf"([-+−]?)\s*({INFINITE.pattern})\s*(?:[<>=≤≥,;]|\Z)")
_AFTER_ARRAY = re.compile(rf"\.T\b|{METHOD.pattern}")
_SHARED_OR_NOT = (
    "it is unclear whether both limits hold on each side of this comma. Write 0 <= [x, y] <= 1 "
    "if they do, or else two constraints."
)

T = TypeVar("T")


def parse_formula(
    text: str,
    scope: Scope | Sequence[str],
    doubts: list[str] | None = None,
    sense: str = "objective",
) -> Expression:
    """Raises InputError, pointing at the place, unless `text` is a scalar formula in `scope`.

    `doubts` gains a phrase for each spelling that has another reading. A leading `min` or `max`
    must agree with `sense`, if that is "minimize" or "maximize".
    """
    parser = _Parser(text, scope, sense)
    node, shape = parser.read(parser.formula, doubts)
    if node.size > 1:
        raise fault(
            text,
            0,
            f"an objective must be one number, but this has the shape {list(shape)}. Reduce it, as "
            "with sum(…) or sumsq(…).",
        )
    return node


def parse_array(text: str, scope: Scope | Sequence[str], doubts: list[str] | None = None) -> Shaped:
    parser = _Parser(text, scope, "array")
    return parser.read(parser.formula, doubts)


def parse_constraint(
    text: str, scope: Scope | Sequence[str], doubts: list[str] | None = None
) -> list[Relation]:
    """One relation per comparison, so `0 <= x <= 5` and `x, y >= 0` give two. `<` is `<=`."""
    parser = _Parser(text, scope, "constraint")
    return parser.read(parser.constraint, doubts)


def qualified_names(text: str) -> list[tuple[str, str]]:
    """Each OWNER.NAME that may be in a formula. `p.T` is one, but not `np.exp` or `p.sum()`."""
    found = list(tokens(text)) if QUALIFIED.search(text) else []
    return [
        (owner.text, name.text)
        for owner, dot, name in zip(found, found[1:], found[2:], strict=False)
        if (owner.kind, dot.kind, name.kind) == ("name", ".", "name")
        and not dot.gap + name.gap
        and not METHOD.match(text, dot.start)
        and not INFINITE.fullmatch(f"{owner.text}.{name.text}")
        and (not text.startswith("s.t.", owner.start) or _AFTER_ARRAY.match(text, owner.start + 3))
        and not text.endswith("s.", 0, owner.start)
    ]


def _subtract(sides: Sequence[Expression]) -> Expression:
    return folding.add([sides[0], folding.negate(sides[1])])


class _Parser(ExpressionParser):
    def read(self, rule: Callable[[], T], doubts: list[str] | None) -> T:
        if self.next.kind == "end":
            raise InputError("the formula is empty. Write one such as '(x - 1)^2'.")
        try:
            found = rule()
        except folding.FoldingError as error:
            raise self.refuse(self.last, str(error)) from None
        if self.next.kind != "end":
            raise self.unexpected()
        if doubts is not None:
            doubts += self.draft.doubts.values()
        return found

    def formula(self) -> Shaped:
        part = self.sum()
        if (sign := self.next).kind in _COMPARISONS:
            raise self.refuse(
                sign,
                f"an objective cannot hold '{sign.text}'. Give only the expression to minimize, "
                "and put conditions under constraints.",
            )
        return part

    def constraint(self) -> list[Relation]:
        """A comma joins what shares a side, as in `x, y >= 0`, or else starts a new chain."""
        left, relations, first = self.side(), list[Relation](), None
        if self.next.kind not in _COMPARISONS:
            if self.next.kind != "end":
                raise self.unexpected()
            raise self.refuse(self.next, "a constraint needs <=, >= or ==, as in 'x + y <= 4'.")
        while self.next.kind in _COMPARISONS:
            sign = self.take()
            if sign.kind != (first := first or sign).kind:
                raise self.refuse(sign, "a chain must point one way. Write two constraints.")
            right = rest = self.side()
            if len(right) > 1 and self.next.kind in _COMPARISONS:
                is_known = any(isinstance(part.node, Known) for _, part in right[:2])
                if not is_known and right[1][0].text != ";":
                    raise self.refuse(right[1][0], _SHARED_OR_NOT)
                right, rest, first = right[:1], right[1:], None
            if len(left) > 1 and len(right) > 1:
                raise self.refuse(sign, "put each side in brackets, as in [x, y] <= [1, 2].")
            for comma, part in (*left[1:], *right[1:]):
                if isinstance(part.node, Known):
                    raise self.refuse(comma, "only what has a variable can be listed with commas.")
            for (_, a), (_, b) in itertools.product(left, right):
                relations += self.compared(sign, a, b)
            left = rest
        return relations

    def side(self) -> list[tuple[Token, Shaped]]:
        """Its items, each with the token before it."""
        found = [(self.last, self.bound())]
        while self.next.kind == ",":
            comma = self.take_comma()
            if self.comma_in_number:
                raise self.refuse(comma, COMMA_IN_NUMBER)
            found.append((comma, self.bound()))
        return found

    def bound(self) -> Shaped:
        match = _INFINITE_SIDE.match(self.text, self.next.start)
        if not match or self.scope.knows(match[2]):
            return self.sum()
        while self.next.start < match.end(2):
            self.take()
        return Shaped(Number(math.inf if match[1] in ("", "+") else -math.inf))

    def compared(self, sign: Token, left: Shaped, right: Shaped) -> list[Relation]:
        if isinstance(left.node, Known) and isinstance(right.node, Known):
            raise self.refuse(sign, "this compares two numbers. One side needs a variable.")
        self.at(sign, shaped.common_shape, left.shape, right.shape)
        if sign.kind == ">=":
            left, right = right, left
        for side, no_limit in ((left.node, -math.inf), (right.node, math.inf)):
            if isinstance(side, Number) and math.isinf(side.value):
                if side.value != no_limit or sign.kind == "==":
                    raise self.refuse(sign, "no number meets this. Check the sign of the infinity.")
                return []
        difference = self.at(sign, shaped.elementwise, _subtract, [left, right])
        return [Relation(difference.node, "==" if sign.kind == "==" else "<=", self.draft.written)]
