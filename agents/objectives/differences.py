"""Derivatives of a black box at one point, by differences that never step outside the bounds.

A kink, as in abs, is rounded off over the shortest step, about 1e-9 of the variable's size.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paretomesh.agents.matrices import EPSILON
from paretomesh.transport.codec import Array

_FIRST_STEP = 2.0**-10
_RESIZE = 16.0
_MAX_SHRINKS = 5
_MAX_GROWTHS = 3
_SINGLE_PRECISION = 1e-5  # errors in a value, relative to it, that may be only its rounding
# Weights that give the first four derivatives from the values at four offsets, less that at 0.
_CENTRED = (
    (-2, -1, 1, 2),
    np.array([[1, -8, 8, -1], [-1, 16, 16, -1], [-6, 12, -12, 6], [12, -48, -48, 12]]) / 12,
)
_ONE_SIDED = (
    (1, 2, 3, 4),
    np.array([[48, -36, 16, -3], [-104, 114, -56, 11], [108, -144, 84, -18], [-48, 72, -48, 12]])
    / 12,
)


class Slice(NamedTuple):
    """A function along one coordinate."""

    slope: float
    bend: float
    step: float  # signed, so that it stays within the bounds
    rise: float  # the change of value over one step
    sides: tuple[float, float] | None = None  # the slopes before and after a kink within the step


class _Stencil(NamedTuple):
    slice: Slice
    rises: dict[int, float]  # by offset
    roughness: float  # 0 if the step is short enough for the function's shape
    faint: bool  # whether the step is too short to show that shape


def shortest_steps(x: Array) -> Array:
    return _first_steps(x) / _RESIZE**_MAX_SHRINKS


def _first_steps(x: Array) -> Array:
    steps: Array = _FIRST_STEP * 2.0 ** np.ceil(np.log2(np.maximum(1.0, np.abs(x))))
    return steps


class Differences:
    def __init__(self, function: Callable[[Array], float], lower: Array, upper: Array) -> None:
        self._function = function
        self._lower = lower
        self._upper = upper

    def slices(self, x: Array, indices: list[int] | None = None) -> tuple[float, list[Slice]]:
        indices = list(range(len(x))) if indices is None else indices
        value = self._function(x)
        if not np.isfinite(value):
            return value, [Slice(np.nan, np.nan, 1.0, np.nan)] * len(indices)
        steps = _first_steps(x).tolist()
        return value, [self._slice(x, value, index, steps[index]) for index in indices]

    def hessian(self, x: Array, value: float, slices: list[Slice]) -> Array:
        """Without the twists between a kinked variable and any other."""
        hessian = np.diag([each.bend for each in slices])
        if not np.isfinite(value):
            return hessian
        smooth = [(i, each) for i, each in enumerate(slices) if each.step and not each.sides]
        for (i, a), (j, b) in itertools.combinations(smooth, 2):
            twist = self._moved(x, {i: a.step, j: b.step}) - value - a.rise - b.rise
            if abs(twist) > 8 * EPSILON * abs(value):
                hessian[i, j] = hessian[j, i] = twist / (a.step * b.step)
        return hessian

    def twists(self, x: Array, kinks: dict[int, Slice]) -> Array:
        """How much each two kinked variables share one kink: 0 for |x| + |y|, but not |x − y|.

        Gives the Hessian's entries, and the largest sizes that they have on any side.
        """
        found = np.zeros((2, len(x), len(x)))
        for (i, a), (j, b) in itertools.combinations(kinks.items(), 2):
            grid = [
                [self._moved(x, {i: p * a.step, j: q * b.step}) for q in (-1, 0, 1)]
                for p in (-1, 0, 1)
            ]
            quarters = np.diff(np.diff(grid, axis=0), axis=1) / (a.step * b.step)
            if np.abs(quarters).max() > 1e-3 * min(a.bend, b.bend):
                found[:, i, j] = found[:, j, i] = quarters.mean(), np.abs(quarters).max()
        return found

    def _moved(self, x: Array, moves: dict[int, float]) -> float:
        point = x.copy()
        for index, move in moves.items():
            point[index] = min(max(x[index] + move, self._lower[index]), self._upper[index])
        return self._function(point)

    def _slice(self, x: Array, value: float, index: int, step: float) -> Slice:
        """Fourth-order differences, with a step that neither rounding nor roughness spoils."""
        room = max(x[index] - self._lower[index], self._upper[index] - x[index]) / 4
        if not room > 0:
            return Slice(0.0, 0.0, 0.0, 0.0)
        best = self._stencil(x, value, index, step := min(step, room))
        if best.roughness:
            return self._refined(x, value, index, best)
        for _ in range(_MAX_GROWTHS):
            if not best.faint or (step := step * _RESIZE) > room:
                break
            if (wider := self._stencil(x, value, index, step)).roughness:
                break
            best = wider
        return best.slice

    def _refined(self, x: Array, value: float, index: int, first: _Stencil) -> Slice:
        coarse = fine = first
        for _ in range(_MAX_SHRINKS):
            coarse, fine = fine, self._stencil(x, value, index, abs(fine.slice.step) / _RESIZE)
            # A shorter step cures a sharp shape. It does nothing for noise, or finds only a stair.
            on_stair = not any(fine.rises.values()) and all(first.rises.values())
            is_noise = on_stair or fine.roughness > coarse.roughness / 3
            if is_noise and coarse.roughness < _SINGLE_PRECISION * abs(value):
                return first.slice
            if not fine.roughness:
                return fine.slice
        return _rounded_kink(fine, coarse)

    def _stencil(self, x: Array, value: float, index: int, step: float) -> _Stencil:
        below, above = x[index] - self._lower[index], self._upper[index] - x[index]
        offsets, weights = _CENTRED if min(below, above) >= 2 * step else _ONE_SIDED
        if offsets[0] > 0 and below > above:
            step = -step
        rises = [self._moved(x, {index: offset * step}) - value for offset in offsets]
        first, second, third, fourth = (weights @ rises).tolist()
        rounding = 64 * EPSILON * (abs(value) + max(map(abs, rises)))
        higher = abs(third) + abs(fourth)
        smooth = higher <= 1e-2 * abs(second) + 1e-5 * abs(first) + 2 * rounding
        bend = second / step**2 if abs(second) > rounding else 0.0
        return _Stencil(
            Slice(first / step, bend, step, rises[offsets.index(1)]),
            dict(zip(offsets, rises, strict=True)),
            roughness=0.0 if smooth else higher,
            faint=abs(second) + abs(first) * _FIRST_STEP < 1e-9 * abs(value),
        )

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


def _rounded_kink(fine: _Stencil, coarse: _Stencil) -> Slice:
    """The plain central difference, which runs evenly from one side's slope to the other's."""
    if -1 not in fine.rises:
        return fine.slice
    rises, step = fine.rises, fine.slice.step
    slope = (rises[1] - rises[-1]) / (2 * step)
    before, after = (rises[-1] - rises[-2]) / step, (rises[2] - rises[1]) / step
    # A kink looks the same at the longer step, and a shape such as x⁴ does not.
    jump_there = (coarse.rises[1] + coarse.rises.get(-1, 0.0)) / abs(coarse.slice.step)
    jump = after - before
    if jump > max(jump_there / 4, 0.0) and rises[1] + rises[-1] > 1e-4 * jump * step:
        return Slice(slope, jump / (2 * step), step, rises[1], (before, after))
    return Slice(slope, 0.0, step, rises[1])
