"""An objective that is a user's Python function, with or without a gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from paretomesh.agents.objectives.base import Objective
from paretomesh.agents.objectives.differences import Differences, Slice, shortest_steps
from paretomesh.agents.objectives.user_code import blame, name_of
from paretomesh.transport.codec import Array
from paretomesh.transport.errors import ParetomeshError


class BlackBox:
    separable = False
    quadratic = False

    def __init__(
        self,
        function: Callable[[Array], Any],
        gradient: Callable[[Array], Any] | None,
        lower: Array,
        upper: Array,
    ) -> None:
        self._function = function
        self._gradient = gradient
        self._bounds = lower, upper
        self._differences = Differences(self._value_at, lower, upper)

    def value(self, x: Array) -> Array:
        # A mean of points within the bounds can round to just outside them.
        inside = np.clip(x, *self._bounds)
        return np.array([self._value_at(point) for point in inside])

    def given_gradient(self, x: Array) -> Array:
        return np.array([self._gradient_at(point) for point in x])

    def gradient(self, x: Array) -> Array:
        if self._gradient is None:
            return np.array([_slopes(self._differences.slices(point)[1]) for point in x])
        gradients = self.given_gradient(x)
        for point, gradient in zip(x, gradients, strict=True):
            for index, kink in self.kinks(point).items():
                gradient[index] = kink.slope
        return gradients

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        gradients, hessians = zip(*map(self._derivatives_at, x), strict=True)
        return np.array(gradients), np.array(hessians)

    def _derivatives_at(self, point: Array) -> tuple[Array, Array]:
        if self._gradient is None:
            value, slices = self._differences.slices(point)
            gradient, hessian = _slopes(slices), self._differences.hessian(point, value, slices)
            kinks = {index: each for index, each in enumerate(slices) if each.sides}
        else:
            gradient, kinks = self._gradient_at(point), self.kinks(point)
            hessian = self._differences.jacobian(self._gradient_at, point, gradient)
        for index, kink in kinks.items():
            hessian[index] = hessian[:, index] = 0.0
            gradient[index], hessian[index, index] = kink.slope, kink.bend
        return gradient, hessian + self._differences.twists(point, kinks)[0] if kinks else hessian

    def kinks(self, point: Array) -> dict[int, Slice]:
        """The variables along which the slope jumps at `point`."""
        suspects = list(range(len(point)))
        if self._gradient is not None:
            # Unequal moves, so that they do not run along a kink such as that of |x − y|.
            moves = shortest_steps(point) * (1 + np.sqrt(np.arange(len(point)) / len(point)))
            ends = self.given_gradient(np.clip([point - moves, point + moves], *self._bounds))
            jumps = np.abs(ends[1] - ends[0]) > 1e-4 * np.abs(ends).max(axis=0)
            if not (suspects := np.flatnonzero(jumps).tolist()):
                return {}
        slices = self._differences.slices(point, suspects)[1]
        return {index: each for index, each in zip(suspects, slices, strict=True) if each.sides}

    def are_separate(self, point: Array, kinks: dict[int, Slice]) -> bool:
        """Only then do the slopes along each variable add up to a subgradient."""
        return not self._differences.twists(point, kinks)[1].any()

    def magnitude(self, x: Array) -> Array:
        if self._gradient is not None:
            return np.abs(self.given_gradient(x))
        rows = []
        for point in x:
            value, slices = self._differences.slices(point)
            rows.append([abs(value / s.step) + abs(s.slope) if s.step else 0.0 for s in slices])
        return np.array(rows)

    def _value_at(self, point: Array) -> float:
        return float(_call(self._function, point, 1, "one real number")[0])

    def _gradient_at(self, point: Array) -> Array:
        assert self._gradient is not None
        return _call(self._gradient, point, len(point), f"one number per variable ({len(point)})")


def _slopes(slices: list[Slice]) -> Array:
    return np.array([each.slope for each in slices])


def _call(function: Callable[[Array], Any], point: Array, size: int, wanted: str) -> Array:
    if not np.isfinite(point).all():
        return np.full(size, np.nan)
    try:
        result = function(point.copy())
    except OverflowError:  # math.exp's way of saying inf, which a trial step may well reach
        return np.full(size, np.inf)
    except (Exception, SystemExit) as error:
        blamed = blame(f"The function '{name_of(function)}'", error)
        if isinstance(error, TypeError) and not (
            error.__traceback__ and error.__traceback__.tb_next
        ):
            remedy = (
                "It is given one argument, the whole decision vector: use x[0], x[1] and so on."
            )
            blamed = ParetomeshError(f"{blamed}. {remedy}")
        raise blamed from error
    try:
        array = np.array(result)
        if array.dtype.kind == "O":  # such as a Fraction; astype would take None for nan
            array = np.array([float(each) for each in array.ravel()])
        if array.size == size and array.dtype.kind in "fiu":
            return array.astype(np.float64).reshape(size)
    except (TypeError, ValueError):
        pass
    raise ParetomeshError(
        f"The function '{name_of(function)}' must return {wanted}, but returned {result!r:.80}."
    )


def python_objective(
    function: Callable[[Array], Any],
    gradient: Callable[[Array], Any] | None,
    lower: Array,
    upper: Array,
) -> Objective:
    box = BlackBox(function, gradient, lower, upper)
    return Objective(
        box,
        quick_gradient=None if gradient is None else box.given_gradient,
        may_block=True,
        looks_convex=lambda: False,
        description=f"function '{name_of(function)}'",
    )
