"""Where a formula is defined: the arguments of its logarithms, roots and divisions."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from paretomesh.agents.formula.entries import take
from paretomesh.agents.formula.functions import DOMAINS
from paretomesh.agents.formula.program import Program
from paretomesh.agents.formula.properties.intervals import value_range
from paretomesh.agents.formula.syntax.folding import add, negate
from paretomesh.agents.formula.terms import Kink, rewrite
from paretomesh.agents.formula.tree import (
    Call,
    Expression,
    Known,
    Number,
    Power,
    Product,
    parameters_in,
    parts_of,
    with_parts,
)
from paretomesh.common.codec import Array

_MAX_ROOTS = 100  # that `with_cusps` tries in one formula, since each costs a pass over it


class Boundary(NamedTuple):
    """The formula is defined where `expression` is positive. At zero, by `kind`:

    closed  its value and slope are finite, as for u^1.5, so an optimum may lie there.
    open    its slope is infinite, as for log(u) or sqrt(u).
    pole    it divides by zero. It is defined again beyond, but no step may jump across.
    """

    expression: Expression
    kind: Literal["closed", "open", "pole"]


def domain_of(nodes: Iterable[Expression], lower: Array, upper: Array) -> list[Boundary]:
    """The boundaries that can be reached within the bounds, inner ones before those around them."""
    boundaries, unbounded = [], np.broadcast_to(np.inf, lower.shape)
    for expression, kind in dict.fromkeys(each for node in nodes for each in _boundaries(node)):
        low, high = value_range(expression, lower, upper)
        is_near = (low <= 0) & ((high > 0) | (kind != "pole"))
        if (is_near & (low == 0)).any():
            # An expression that is never negative, such as x², can touch 0 but has no outside.
            is_near &= (low < 0) | (value_range(expression, -unbounded, unbounded).low < 0)
        if is_near.any():
            boundaries.append(Boundary(take(expression, np.flatnonzero(is_near)), kind))
    return boundaries


def on_starting_side(
    node: Expression, lower: Array, upper: Array, start: Array, points: Array
) -> NDArray[np.bool]:
    """Whether each point is on the same side of every pole as an agent that starts at `start`.

    A divisor that is 0 or undefined at the start counts as positive, since the agent makes it so.
    """
    start = np.clip(start, lower, upper)
    divisors = divisors_at(domain_of([node], lower, upper), np.vstack([start, points]))
    signs = np.where(np.isfinite(divisors[0]) & (divisors[0] < 0), -1.0, 1.0)
    return np.asarray((signs * divisors[1:] > 0).all(axis=1))


def divisors_at(boundaries: Iterable[Boundary], points: Array) -> Array:
    """The value of each pole's divisor, (points, poles)."""
    poles = [rewrite(each.expression) for each in boundaries if each.kind == "pole"]
    return Program(poles, points.shape[1]).values(points) if poles else np.empty((len(points), 0))


def extended(node: Expression) -> Expression:
    """With max(u, 0)^p for each u^p that has a closed boundary, so a solver may cross it."""
    if node.degree <= 2:
        return node
    match node:
        case Power(base, Number(p)) if p > 1 and p % 1 and not isinstance(rewrite(base), Kink):
            return Power(Call("max", (extended(base), Number(0.0))), Number(p))
    return with_parts(node, tuple(map(extended, parts_of(node))))


def with_cusps(node: Expression, lower: Array, upper: Array, start: Array) -> Expression:
    """With |u|^p for each root u^p that the bounds end at 0, if `node` grows with it.

    That changes no value. But a minimum is likely where u = 0, which an open boundary would keep a
    solver from, and a cusp is a kink that it can rest on.
    """
    roots = list(dict.fromkeys(_roots(node)))
    points = np.clip(start + np.array([[-0.37], [0.01], [0.61]]), lower, upper)  # any would do
    for root in roots if len(roots) <= _MAX_ROOTS else ():
        base, exponent = (*parts_of(root), Number(0.5))[:2]
        is_fixed = not (parameters_in(base) or isinstance(rewrite(base), Kink))
        if is_fixed and value_range(base, lower, upper).low.min() == 0:
            raised = _replaced(node, root, add([root, Number(1e-6)]))
            after, before = np.hsplit(
                Program([rewrite(raised), rewrite(node)], len(start)).values(points), 2
            )
            if (after > before).any() and not (after < before).any():
                node = _replaced(node, root, Power(Call("abs", (base,)), exponent))
    return node


def _roots(node: Expression) -> Iterator[Expression]:
    """Outer ones first."""
    match node:
        case Power(_, Number(p)) if 0 < p < 1 and node.degree and not _is_norm(node):
            yield node
        case Call("sqrt") if node.degree and not _is_norm(node):
            yield node
    for part in parts_of(node) if node.degree > 2 else ():
        yield from _roots(part)


def _replaced(node: Expression, old: Expression, new: Expression) -> Expression:
    if node.degree <= 2 or node == old:
        return new if node == old else node
    return with_parts(node, tuple(_replaced(part, old, new) for part in parts_of(node)))


def _is_norm(node: Expression) -> bool:
    """Whether it is the root of a sum of squares, which has no boundary."""
    is_root = node.function == "sqrt" if isinstance(node, Call) else Number(0.5) in parts_of(node)
    return is_root and isinstance(rewrite(node), Kink)


def _boundaries(node: Expression) -> Iterator[Boundary]:
    for part in parts_of(node) if node.degree > 2 else ():
        yield from _boundaries(part)
    match node:
        case Power(base, Number(p)) if p % 1 == 0:
            yield from _poles(base) if p < 0 else ()
        case Power(base, Number(p)) if p > 1:
            yield Boundary(base, "closed")
        case Power(base) | Call("log" | "sqrt" | "entr", (base,)):
            if not _is_norm(node) and not isinstance(base, Known):
                yield Boundary(base, "open")
        case Call(function, (u,)) if function in DOMAINS:
            low, high = DOMAINS[function]
            yield Boundary(add([u, Number(-low)]), "open")
            if high < np.inf:
                yield Boundary(add([negate(u), Number(high)]), "open")


def _poles(divisor: Expression) -> Iterator[Boundary]:
    match divisor:
        case Product(factors):
            for factor in factors:
                yield from _poles(factor)
        case Power(base, Number(p)):
            yield from _poles(base) if p > 0 else ()
        case _ if isinstance(divisor, Known):
            pass
        case _:
            yield Boundary(divisor, "pole")
