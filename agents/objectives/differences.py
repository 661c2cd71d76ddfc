"""Derivatives of a black box at one point, by differences that never step outside the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paretomesh.agents.matrices import EPSILON
from paretomesh.transport.codec import Array

_FIRST_STEP = 2.0**-10
_RESIZE = 16.0
_MAX_SHRINKS = 7
_MAX_GROWTHS = 3
# Weights that give the first three derivatives from the values at four offsets, less that at 0.
_CENTRED = (-2, -1, 1, 2), np.array([[1, -8, 8, -1], [-1, 16, 16, -1], [-6, 12, -12, 6]]) / 12
_ONE_SIDED = (
    (1, 2, 3, 4),
    np.array([[48, -36, 16, -3], [-104, 114, -56, 11], [108, -144, 84, -18]]) / 12,
)


class Slice(NamedTuple):
    """A function along one coordinate."""

    slope: float
    bend: float
    step: float  # signed, so that it stays within the bounds
    rise: float  # the change of value over one step


class Differences:
    def __init__(self, function: Callable[[Array], float], lower: Array, upper: Array) -> None:
        self._function = function
        self._lower = lower
        self._upper = upper

    def slices(self, x: Array) -> tuple[float, list[Slice]]:
        value = self._function(x)
        if not np.isfinite(value):
            return value, [Slice(np.nan, np.nan, 1.0, np.nan)] * len(x)
        return value, [self._slice(x, value, index) for index in range(len(x))]

    def hessian(self, x: Array, value: float, slices: list[Slice]) -> Array:
        hessian = np.diag([each.bend for each in slices])
        if not np.isfinite(value):
            return hessian
        for i, a in enumerate(slices):
            for j, b in enumerate(slices[:i]):
                if a.step and b.step:
                    corner = x.copy()
                    corner[[i, j]] += a.step, b.step
                    twist = self._function(corner) - value - a.rise - b.rise
                    if abs(twist) > 8 * EPSILON * abs(value):
                        hessian[i, j] = hessian[j, i] = twist / (a.step * b.step)
        return hessian

    def _slice(self, x: Array, value: float, index: int) -> Slice:
        """Fourth-order differences, with a step that neither rounding nor roughness spoils."""
        below, above = x[index] - self._lower[index], self._upper[index] - x[index]
        if not (room := max(below, above) / 4) > 0:
            return Slice(0.0, 0.0, 0.0, 0.0)
        step = min(_FIRST_STEP * 2.0 ** np.ceil(np.log2(max(1.0, abs(x[index])))), room)
        best, rough, faint = self._stencil(x, value, index, step)
        for _ in range(_MAX_SHRINKS):
            if not rough:
                break
            faint, step = False, step / _RESIZE
            best, rough, _ = self._stencil(x, value, index, step)
        for _ in range(_MAX_GROWTHS):
            if not faint or (step := step * _RESIZE) > room:
                break
            wider, rough, faint = self._stencil(x, value, index, step)
            if rough:
                break
            best = wider
        return best

    def _stencil(self, x: Array, value: float, index: int, step: float) -> tuple[Slice, bool, bool]:
        """Also whether the step is too long for the function's shape, or too short to show it."""
        below, above = x[index] - self._lower[index], self._upper[index] - x[index]
        offsets, weights = _CENTRED if min(below, above) >= 2 * step else _ONE_SIDED
        if offsets[0] > 0 and below > above:
            step = -step
        point, rises = x.copy(), []
        for offset in offsets:
            moved = x[index] + offset * step
            point[index] = min(max(moved, self._lower[index]), self._upper[index])
            rises.append(self._function(point) - value)
        first, second, third = (weights @ rises).tolist()
        rounding = 64 * EPSILON * (abs(value) + max(map(abs, rises)))
        rough = not abs(third) <= 1e-2 * abs(second) + 1e-5 * abs(first) + rounding
        faint = abs(second) + abs(first) * _FIRST_STEP < 1e-9 * abs(value)
        bend = second / step**2 if abs(second) > rounding else 0.0
        return Slice(first / step, bend, step, rises[offsets.index(1)]), rough, faint

    def jacobian(self, gradient: Callable[[Array], Array], x: Array, at_x: Array) -> Array:
        """The Hessian from a given gradient."""
        columns = np.zeros((len(x), len(x)))
        for index in range(len(x)):
            below, above = x[index] - self._lower[index], self._upper[index] - x[index]
            step = min(1e-6 * max(abs(x[index]), 1e-2), max(below, above) / 2)
            point = x.copy()
            point[index] += step if above >= 2 * step else -step
            if point[index] != x[index]:
                columns[index] = (gradient(point) - at_x) / (point[index] - x[index])
        return (columns + columns.T) / 2
