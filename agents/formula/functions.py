"""The values of the functions in a tree, and two derivatives of each differentiable one."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from paretomesh.common.codec import Array


class Function(NamedTuple):
    value: Callable[[Array], Array]
    slope: Callable[[Array, Array], Array]  # from the argument and the value
    curvature: Callable[[Array, Array], Array]


_NAMED = {
    "exp": Function(np.exp, lambda u, v: v, lambda u, v: v),
    "log": Function(np.log, lambda u, v: 1 / np.where(u < 0, np.nan, u), lambda u, v: -1 / (u * u)),
    "sin": Function(np.sin, lambda u, v: np.cos(u), lambda u, v: -v),
    "cos": Function(np.cos, lambda u, v: -np.sin(u), lambda u, v: -v),
    "tan": Function(np.tan, lambda u, v: 1 + v * v, lambda u, v: 2 * v * (1 + v * v)),
    "sinh": Function(np.sinh, lambda u, v: np.cosh(u), lambda u, v: v),
    "cosh": Function(np.cosh, lambda u, v: np.sinh(u), lambda u, v: v),
    "tanh": Function(np.tanh, lambda u, v: 1 - v * v, lambda u, v: -2 * v * (1 - v * v)),
    "atan": Function(
        np.arctan, lambda u, v: 1 / (1 + u * u), lambda u, v: -2 * u / (1 + u * u) ** 2
    ),
    "asin": Function(
        np.arcsin, lambda u, v: (1 - u * u) ** -0.5, lambda u, v: u * (1 - u * u) ** -1.5
    ),
    "asinh": Function(
        np.arcsinh, lambda u, v: (1 + u * u) ** -0.5, lambda u, v: -u * (1 + u * u) ** -1.5
    ),
    "acosh": Function(np.arccosh, lambda u, v: 1 / np.sinh(v), lambda u, v: -u / np.sinh(v) ** 3),
    "atanh": Function(
        np.arctanh, lambda u, v: np.cosh(v) ** 2, lambda u, v: 2 * u * np.cosh(v) ** 4
    ),
    # log(1 + exp(u)), written so that it cannot overflow.
    "softplus": Function(
        lambda u: np.logaddexp(0.0, u),
        lambda u, v: np.exp(-np.logaddexp(0.0, -u)),
        lambda u, v: np.exp(-v - np.logaddexp(0.0, -u)),
    ),
    "entr": Function(
        lambda u: -u * np.log(np.where(u == 0, 1.0, u)),
        lambda u, v: -1 - np.log(u),
        lambda u, v: -1 / u,
    ),
    "positive-entr": Function(
        lambda u: -u * np.log(np.where(u <= 0, 1.0, u)),
        lambda u, v: np.where(u < 0, 0.0, -1 - np.log(np.abs(u))),
        lambda u, v: np.where(u < 0, 0.0, -1 / u),
    ),
    # u² up to 1, and 2|u| − 1 beyond.
    "huber": Function(
        lambda u: (slope := np.minimum(np.maximum(u, -1.0), 1.0)) * (u + u - slope),
        lambda u, v: 2 * np.minimum(np.maximum(u, -1.0), 1.0),
        lambda u, v: np.where(v <= 1, 2.0, 0.0),
    ),
}
# The ends of the domain of each that has one. Its slope is infinite there.
DOMAINS = {
    **dict.fromkeys(("log", "sqrt", "entr"), (0.0, np.inf)),
    **dict.fromkeys(("asin", "atanh"), (-1.0, 1.0)),
    "acosh": (1.0, np.inf),
}
ELEMENTWISE: dict[str, Callable[..., Array]] = {
    **{name: function.value for name, function in _NAMED.items()},
    "sqrt": np.sqrt,
    "abs": np.abs,
    "max": lambda *parts: reduce(np.maximum, parts),
    "min": lambda *parts: reduce(np.minimum, parts),
}


def _logsumexp(u: Array, axis: int) -> Array:
    top = u.max(axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    value: Array = np.log(np.exp(u - top).sum(axis)) + top.squeeze(axis)
    return value


REDUCTIONS: dict[str, Callable[[Array, int], Array]] = {
    "max": np.maximum.reduce,
    "norm": lambda u, axis: np.sqrt(np.add.reduce(u * u, axis)),
    "logsumexp": _logsumexp,
}
# Nearer to a cusp than this, far within any tolerance, the slope grows no more: it becomes a kink.
_CUSP = 1e-12
_SQUARE = Function(np.square, lambda u, v: u + u, lambda u, v: np.full_like(u, 2.0))


def lookup(name: str, exponent: float) -> Function:
    """`name` is a formula's function, or a power of u, of |u| or of max(u, 0)."""
    if name in _NAMED:
        return _NAMED[name]
    if exponent == 2 and name != "positive-power":
        return _SQUARE
    p = exponent

    def curvature(u: Array, v: Array) -> Array:
        # A power between 1 and 2 has infinite curvature at 0, where Newton's step would then be 0.
        return np.where((u == 0) & (p > 1), 0.0, p * (p - 1) * u ** (p - 2))

    if name == "abs-power":
        return Function(
            lambda u: np.abs(u) ** p,
            lambda u, v: p * np.sign(u) * np.abs(u) ** (p - 1),
            lambda u, v: curvature(np.abs(u), v),
        )
    if name == "cusp":  # of a kink, whose smoothed value may be a little below 0
        return Function(
            lambda u: np.maximum(u, 0.0) ** p,
            lambda u, v: p * np.maximum(u, _CUSP) ** (p - 1),
            lambda u, v: np.where(u > _CUSP, curvature(np.maximum(u, _CUSP), v), 0.0),
        )
    if name == "positive-power":
        return Function(
            lambda u: np.maximum(u, 0.0) ** p,
            lambda u, v: p * np.maximum(u, 0.0) ** (p - 1),
            lambda u, v: curvature(np.maximum(u, 0.0), v),
        )
    return Function(lambda u: u**p, lambda u, v: p * u ** (p - 1), curvature)
