"""A formula rewritten for differentiation: affine parts gathered, and kinks made explicit.

Like a node of the tree, a term is a flat array of `size` entries.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from paretomesh.agents.formula import entries
from paretomesh.agents.formula.parameters import Derived
from paretomesh.agents.formula.polynomial import expand, is_linear, quadratic
from paretomesh.agents.formula.syntax import folding
from paretomesh.agents.formula.tree import (
    Call,
    Constant,
    Expression,
    Known,
    Map,
    Mapped,
    Number,
    Power,
    Product,
    Reduce,
    Sum,
    Table,
    numbers,
    parameters_in,
)
from paretomesh.common.codec import Array

_MAX_FACTORED_VARIABLES = 200  # heuristic: factoring costs m³, and gives a norm with m² entries


@dataclass(frozen=True, slots=True)
class Linear:
    """An affine node. A program multiplies it out, and again when its parameters change."""

    node: Expression

    @property
    def size(self) -> int:
        return self.node.size


class _Sized:
    arguments: tuple["Term", ...]
    size: int

    def __post_init__(self) -> None:
        self.size = self.size or self.arguments[0].size


@dataclass
class Total(_Sized):
    weights: tuple[float, ...]
    arguments: tuple["Term", ...]
    size: int = 0


@dataclass
class Combination:
    """A linear map of the arguments, which are laid end to end."""

    map: Map
    arguments: tuple["Term", ...]

    @property
    def size(self) -> int:
        return self.map.size


@dataclass
class Times(_Sized):
    arguments: tuple["Term", ...]  # two
    size: int = 0


@dataclass
class Apply(_Sized):
    """A differentiable function of one argument: elementwise, or logsumexp of equal runs."""

    function: str
    arguments: tuple["Term", ...]
    exponent: float = 0.0
    size: int = 0


@dataclass
class Kink(_Sized):
    """One of kinks.KINKS: abs, max, norm, or the indicator of `<= 0` or `== 0`.

    Each argument is cut into `size` equal runs, and entry k is the kink of every k-th run.
    """

    function: str
    arguments: tuple["Term", ...]
    size: int = 0


Term: TypeAlias = Linear | Total | Combination | Times | Apply | Kink


def rewrite(node: Expression) -> Term:
    if is_linear(node):
        return Linear(node)

    def part(each: Expression) -> Term:
        return rewrite(entries.spread(each, node.size))

    match node:
        case Sum(terms):
            return total([(1.0, part(term)) for term in terms])
        case Product((Constant() as weights, *rest)):
            return _scaled(weights, _product([part(factor) for factor in rest]))
        case Product(factors):
            weight = math.prod(f.value for f in factors if isinstance(f, Number))
            rest_ = [part(factor) for factor in factors if not isinstance(factor, Number)]
            return total([(weight, _product(rest_))])
        case Power(base, Number(exponent)):
            return _power(base, exponent)
        case Power(base, exponent):
            return Apply("exp", (_product([part(exponent), Apply("log", (part(base),))]),))
        case Call("sqrt", (argument,)):
            return _power(argument, 0.5)
        case Call("log", (argument,)):
            return _logarithm(rewrite(argument))
        case Call("entr", (Call("max", (argument, Number(0.0))),)):
            # By the chain rule, its slope below 0 would be infinity times 0.
            return Apply("positive-entr", (part(argument),))
        case Call("min", arguments):
            negated = tuple(total([(-1.0, part(argument))]) for argument in arguments)
            return total([(-1.0, Kink("max", negated))])
        case Call(function, arguments):
            kind = Kink if function in ("abs", "max") else Apply
            return kind(function, tuple(map(part, arguments)))
        case Reduce(function, operand):
            kind = Apply if function == "logsumexp" else Kink
            return kind(function, (rewrite(operand),), size=node.size)
    assert isinstance(node, Mapped)
    return combination(node.map, tuple(map(rewrite, node.operands)))


def summands(term: Term) -> list[tuple[float, Term]]:
    if isinstance(term, Total):
        return list(zip(term.weights, term.arguments, strict=True))
    return [(1.0, term)]


def total(parts: list[tuple[float, Term]]) -> Term:
    """A flat weighted sum of terms of one size, with at most one affine part."""
    affine: list[Expression] = []
    rest: list[tuple[float, Term]] = []
    for outer, part in parts:
        for inner, term in summands(part):
            weight = outer * inner
            if isinstance(term, Linear):
                affine.append(term.node if weight == 1 else Product((Number(weight), term.node)))
            elif weight != 0:
                rest.append((weight, term))
    if affine:
        rest.append((1.0, Linear(Sum(tuple(affine)) if len(affine) > 1 else affine[0])))
    if not rest:
        return _number(0.0, parts[0][1].size if parts else 1)
    if len(rest) == 1 and rest[0][0] == 1:
        return rest[0][1]
    return Total(tuple(weight for weight, _ in rest), tuple(term for _, term in rest))


def combination(matrix: Map, arguments: tuple[Term, ...]) -> Term:
    """A map of a sum is taken term by term, so that its smooth and kinked parts stay apart."""
    match arguments:
        case (Total() as inner,):
            return total([(w, combination(matrix, (term,))) for w, term in summands(inner)])
    nodes = tuple(each.node for each in arguments if isinstance(each, Linear))
    if len(nodes) == len(arguments) and is_linear(node := Mapped(matrix, nodes)):
        return Linear(node)
    return Combination(matrix, arguments)


def has_kink(term: Term) -> bool:
    if isinstance(term, Linear):
        return False
    return isinstance(term, Kink) or any(map(has_kink, term.arguments))


def constant_of(term: Term) -> float | None:
    """The number in every entry of a term that no variable or parameter affects."""
    if not isinstance(term, Linear) or term.node.degree or parameters_in(term.node):
        return None
    values = expand([term.node]).offset
    return float(values[0]) if (values == values[0]).all() else None


def _number(value: float, size: int) -> Linear:
    return Linear(entries.spread(Number(value), size))


def _scaled(weights: Known, term: Term) -> Term:
    places = np.arange(term.size)
    return combination(Table(term.size, places, places, weights), (term,))


def _product(factors: list[Term]) -> Term:
    if len(factors) == 1:
        return factors[0]
    half = len(factors) // 2
    return Times((_product(factors[:half]), _product(factors[half:])))


def _logarithm(term: Term) -> Term:
    match summands(term):
        case [(1.0, Apply("exp", arguments)), (1.0, one)] if constant_of(one) == 1:
            return Apply("softplus", arguments)
    return Apply("log", (term,))


def _power(base: Expression, exponent: float) -> Term:
    if exponent == 0:
        return _number(1.0, base.size)
    term = rewrite(base)
    if exponent == 1:
        return term
    if exponent == 0.5 and (sides := _squares(term) or _factored(base)):
        is_one = sum(side.size for side in sides) == base.size
        return Kink("abs" if is_one else "norm", sides, base.size)
    # A power above 1 makes these kinks differentiable, so they need no multipliers.
    match term:
        case Kink("abs" | "norm") if 0 < exponent < 1:
            return Apply("cusp", (term,), exponent)
        case Kink("abs", arguments) if exponent > 1:
            return Apply("abs-power", arguments, exponent)
        case Kink("norm", sides) if exponent > 1:
            squares = total([(1.0, _sum_of_squares(side, term.size)) for side in sides])
            return squares if exponent == 2 else Apply("power", (squares,), exponent / 2)
        case Kink("max", (first, second)) if exponent > 1:
            for zero, other in ((first, second), (second, first)):
                if constant_of(zero) == 0:
                    return Apply("positive-power", (other,), exponent)
    return Apply("power", (term,), exponent)


def _sum_of_squares(side: Term, size: int) -> Term:
    squares, places = Apply("power", (side,), 2.0), np.arange(side.size)
    if side.size == size:
        return squares
    return Combination(Table(size, places // (side.size // size), places), (squares,))


def _squares(term: Term) -> tuple[Term, ...]:
    """The arguments of a norm whose square is `term`, if it is written that way."""
    sides: list[Term] = []
    for weight, part in summands(term):
        match part:
            case Apply("power" | "abs-power", (side,), 2.0):
                found: tuple[Term, ...] = (side,)
            case Linear(Number() | Constant() as known) if (numbers(known) >= 0).all():
                found = (Linear(folding.call("sqrt", [known])),)
            case Linear() if (value := constant_of(part)) is not None and value >= 0:
                found = (_number(math.sqrt(value), part.size),)
            case Combination(Table() as table, (inner,)) if (numbers(table.values) >= 0).all():
                is_even = np.ptp(np.bincount(table.rows, minlength=table.size)) == 0
                found = tuple(
                    _weighted_runs(table, s, inner.size) for s in _squares(inner) if is_even
                )
            case _:
                return ()
        if weight < 0 or not found:
            return ()
        sides += [total([(math.sqrt(weight), side)]) for side in found]
    return tuple(sides)


def _weighted_runs(table: Table, side: Term, runs: int) -> Term:
    """For each entry of `table`, the run of `side` in its column, times its root."""
    width, places = side.size // runs, np.arange(table.entries * (side.size // runs))
    roots = folding.computed(np.sqrt, table.values)
    roots = roots if isinstance(roots, Number) else entries.take_known(roots, places // width)
    columns = table.columns.repeat(width) * width + places % width
    return combination(Table(len(places), places, columns, roots), (side,))


def _factored(node: Expression) -> tuple[Term, ...]:
    """An affine term whose squares add up to `node`, if that is a nonnegative quadratic."""
    polynomial, sources = quadratic(node), parameters_in(node)
    if polynomial is None or not 0 < len(used := polynomial.variables) <= _MAX_FACTORED_VARIABLES:
        return ()

    def factor() -> Array:
        polynomial = expand([node])
        matrix, vector = polynomial.as_arrays(used)
        matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
        form = np.block([[matrix, vector[:, None]], [vector, 2 * polynomial.offset]]) / 2
        if not np.isfinite(form).all():
            raise folding.FoldingError("a quadratic under a root has no finite value.")
        scale = np.sqrt(np.where(form.diagonal() > 0, form.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(form / scale / scale[:, None])
        rounding = 1e-15 * len(form) * values[-1]  # a few epsilons a row, as in a test of rank
        if values[0] < -rounding:
            raise folding.FoldingError("a quadratic under a root can be negative.")
        rows = (vectors * np.sqrt(np.abs(values) * (values > rounding))).T * scale
        # Other parameters may give it a higher rank, so then the rows of zeros are kept.
        return np.ravel(rows if sources else rows[values > rounding])

    try:
        rows = Derived(factor, sources)
    except folding.FoldingError:
        return ()
    if not len(places := np.arange(len(rows()))):
        return ()
    width = len(used) + 1
    table = Table(len(places) // width, places // width, places % width, Constant(rows))
    return (Linear(Mapped(table, (entries.variables(used), Number(1.0)))),)
