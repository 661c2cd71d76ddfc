"""The functions that a formula may call, and what each makes of arrays."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from paretomesh.agents.formula.syntax import folding, shaped
from paretomesh.agents.formula.syntax.folding import FoldingError
from paretomesh.agents.formula.syntax.shaped import Shaped
from paretomesh.agents.formula.tree import Known, Number, numbers
from paretomesh.agents.variables import Shape

_MAX_DIFFERENCES = 16  # each one nests the tree deeper
INFINITY = Shaped(Number(math.inf))  # allowed only as the order of a norm


class Signature(NamedTuple):
    least: int  # of the arguments
    most: int | None
    options: tuple[str, ...] = ()  # may be given by name, or in this order after `most` arguments


_AXES = ("axis", "keepdims")
_SCALAR = ("exp", "sqrt", "abs", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan")
# These are functions even beside a variable of the same name. Such a variable hides any other.
RESERVED = {
    **dict.fromkeys((*_SCALAR, "square", "log10", "log2"), Signature(1, 1)),
    "log": Signature(1, 1, ("base",)),
    **dict.fromkeys(("max", "min"), Signature(1, None, _AXES)),
    **dict.fromkeys(("maximum", "minimum"), Signature(2, None)),
    "norm": Signature(1, None, ("ord", *_AXES)),
    "hypot": Signature(1, None),
    "pow": Signature(2, 2),
}
_INVERSES = ("asin", "acos", "asinh", "acosh", "atanh")
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
SIGNATURES = RESERVED | {
    **dict.fromkeys(("sum", "mean", "sumsq", "logsumexp", "entropy"), Signature(1, 1, _AXES)),
    **dict.fromkeys(("pos", "softplus", "entr", "sigmoid", "log1p", "expm1"), Signature(1, 1)),
    **dict.fromkeys((*_INVERSES, *_RECIPROCALS, "array", "norm1", "norm_inf"), Signature(1, 1)),
    **dict.fromkeys(("dot", "logaddexp", "multiply", "quad_form"), Signature(2, 2)),
    "clip": Signature(3, 3),
    "diff": Signature(1, 1, ("n", "axis")),
    "cumsum": Signature(1, 1, ("axis",)),
    "huber": Signature(1, 1, ("M",)),
}
REDUCING = [name for name, signature in SIGNATURES.items() if "keepdims" in signature.options]


def takes_one_number(function: str | None) -> bool:
    return function == "log" or SIGNATURES.get(function or "") == Signature(1, 1)


def call(function: str, arguments: Sequence[Shaped], options: dict[str, Shaped]) -> Shaped:
    u = arguments[0]
    if function == "norm" and u.shape and len(arguments) == 2 and "ord" not in options:
        arguments, options = [u], options | {"ord": arguments[1]}
    axes = None
    if "axis" in options:
        axes = tuple(shaped.whole_numbers(options["axis"], "an axis").ravel().tolist())
        if len(axes) > 1 and (function in ("cumsum", "diff") or "ord" in options):
            raise FoldingError(f"{function} takes one axis here, not {len(axes)}.")
    keepdims = "keepdims" in options and bool(shaped.whole_number(options["keepdims"], "keepdims"))
    reduced = partial(shaped.reduced, axes=axes, keepdims=keepdims)
    match function:
        case "max" | "min" | "norm" if len(arguments) > 1:
            if options or (function == "norm" and any(each.shape for each in arguments)):
                other = "hypot" if function == "norm" else f"{function}imum"
                raise FoldingError(
                    f"{function} takes one array, with options such as axis=1. To combine several "
                    f"entry by entry, write {other}(a, b)."
                )
            return _each("hypot" if function == "norm" else function, *arguments)
        case "maximum" | "minimum":
            return _each(function[:3], *arguments)
        case "sum" | "max" | "logsumexp":
            return reduced(function, u)
        case "min":
            return negated(reduced("max", negated(u)))
        case "sumsq" | "entropy":
            return reduced("sum", _each("square" if function == "sumsq" else "entr", u))
        case "mean":
            node, shape = reduced("sum", u)
            return Shaped(folding.multiply([node], [Number(u.node.size / node.size)]), shape)
        case "norm":
            return _norm(u, options.get("ord"), axes, keepdims)
        case "norm1":
            return reduced("sum", _each("abs", u))
        case "norm_inf":
            return reduced("max", _each("abs", u))
        case "logaddexp":
            shape = shaped.common_shape(u.shape, arguments[1].shape)
            shaped.checked(shape)
            pair = [each.at(np.broadcast_to(each.places, shape)) for each in arguments]
            return shaped.reduced("logsumexp", shaped.listed(pair), (0,))
        case "log" if "base" in options:
            return _logarithm(u, options["base"])
        case "sec" | "csc" | "cot":
            return shaped.power(_each(_RECIPROCALS[function], u), Shaped(Number(-1.0)))
        case "clip":
            return _each("min", _each("max", *arguments[:2]), arguments[2])
        case "quad_form":
            return shaped.matmul(shaped.matmul(u, arguments[1]), u)
        case "array":
            return u
        case "pow":
            return shaped.power(*arguments)
        case "dot" if all(0 < len(each.shape) < 3 for each in arguments):
            return shaped.matmul(*arguments)
        case "dot" if all(each.shape for each in arguments):
            raise FoldingError("dot takes vectors and matrices. Use @ for stacks of matrices.")
        case "dot" | "multiply":
            return multiplied(arguments)
        case "cumsum":
            return shaped.running_sum(u, axes[0] if axes else None)
        case "diff":
            times = shaped.whole_number(options["n"], "the order") if "n" in options else 1
            if not 0 <= times <= _MAX_DIFFERENCES:
                raise FoldingError(f"the order of diff must be from 0 to {_MAX_DIFFERENCES}.")
            for _ in range(times):
                u = shaped.difference(u, axes[0] if axes else -1)
            return u
        case "huber" if "M" in options:
            return _huber(u, options["M"])
    return _each(function, *arguments)


def negated(part: Shaped) -> Shaped:
    return Shaped(folding.negate(part.node), part.shape)


def multiplied(factors: Sequence[Shaped], divisors: Sequence[Shaped] = ()) -> Shaped:
    if (count := len(factors)) == 1 and not divisors:
        return factors[0]
    parts = [*factors, *divisors]
    return shaped.elementwise(lambda v: folding.multiply(v[:count], v[count:]), parts)


def _each(function: str, *arguments: Shaped) -> Shaped:
    return shaped.elementwise(partial(folding.call, function), arguments)


def _norm(u: Shaped, order: Shaped | None, axes: Shape | None, keepdims: bool) -> Shaped:
    """As numpy.linalg.norm: with an order but no axis, a matrix has an operator norm."""
    p = 0.0
    if order and not order.shape and isinstance(order.node, Known):
        p = shaped.fixed(order.node)[0]
    is_matrix = order is not None and axes is None and len(u.shape) > 1
    if order is None or (p == 2 and not is_matrix):
        return shaped.reduced("norm", u, axes, keepdims)
    if p not in (1, math.inf) or (is_matrix and len(u.shape) > 2):
        raise FoldingError(
            "the order of a norm must be 1, 2 or inf, and that of a matrix 1 or inf. Write norm(A) "
            "for the Euclidean norm of all entries, or sum(abs(v)^p)^(1/p) for another."
        )
    sizes = _each("abs", u)
    if is_matrix:
        sums = shaped.reduced("sum", sizes, (0 if p == 1 else 1,), keepdims=True)
        return shaped.reduced("max", sums, None, keepdims)
    return shaped.reduced("sum" if p == 1 else "max", sizes, axes, keepdims)


def _logarithm(u: Shaped, base: Shaped) -> Shaped:
    if not isinstance(base.node, Known):
        raise FoldingError(
            "the base cannot depend on a variable. Write log(x, 10) with the base last, or "
            "log(a)/log(b)."
        )
    return multiplied([_each("log", u)], [_each("log", base)])


def _huber(u: Shaped, width: Shaped) -> Shaped:
    if not isinstance(width.node, Known) or (numbers(width.node) <= 0).any():
        raise FoldingError("the second argument of huber must be positive, with no variable in it.")
    return multiplied([width, width, _each("huber", multiplied([u], [width]))])
