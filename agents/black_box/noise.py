"""Estimates the noise in a function's results, from rounding, single precision or randomness.

As in Moré and Wild's ECnoise ("Estimating Computational Noise", 2011), high differences of evenly
spaced values cancel the smooth part and leave the noise. A function with rounded results is
constant at small spacings, so a range of spacings is tried. At a wide spacing the differences may
also show a kink or a fine ripple. Those fade as the spacing is refined and noise does not, so each
estimate is confirmed by refining.
"""

from collections.abc import Callable
from itertools import count

import numpy as np

from paretomesh.agents.matrices import EPSILON
from paretomesh.common.codec import Array

# They give 12 fourth differences, enough to discard the four largest.
_POINTS = 16
_STEPS: Array = np.arange(_POINTS, dtype=np.float64)
# Spacings, relative to the variables' sizes. The finest is 4096 roundings of x. Much beyond the
# usual widest, differences show the function's shape, so the search goes on only while the values
# are still mostly constant.
_FINEST, _USUAL_WIDEST, _WIDEST = 2.0**-40, 2.0**-8, 2.0**24
# About _POINTS, so that each spacing is the whole span of the one before.
_WIDENING = 16.0
# A lone kink or jump disturbs up to four fourth differences, so the fifth largest is used. For
# independent noise of deviation σ they have deviation √70 σ, since 1 + 16 + 36 + 16 + 1 = 70. The
# fifth largest of 12 is a little above the median, at roughly 0.8 of that.
_FIFTH_LARGEST = 0.8 * np.sqrt(70)


def noise_of(
    function: Callable[[Array], Array | float], x: Array, lower: Array, upper: Array
) -> Array:
    """A standard deviation for each of the function's results near `x`; 0 for mere rounding."""
    # Irrational ratios, so that the line does not follow a level set of something like x − y.
    direction = np.maximum(np.abs(x), 1.0) / (1 + np.arange(len(x)) * np.pi % 1)
    direction = np.where(upper - x >= x - lower, direction, -direction)
    first = np.atleast_1d(function(x))
    noise = np.zeros(len(first))

    def at(distances: Array) -> Array:
        points = np.minimum(np.maximum(x + distances[:, None] * direction, lower), upper)
        return np.array(list(map(function, points))).reshape(len(points), -1)

    if not np.isfinite(at(np.array([_POINTS * _FINEST]))).all():  # on the domain boundary
        direction = -direction
    for spacing in (_FINEST * _WIDENING**rung for rung in count()):
        last = at(_STEPS[-1:] * spacing)
        if spacing > _WIDEST or not np.isfinite(last).all():
            break
        if (last == first).all():
            continue
        table = np.concatenate([first[None], at(_STEPS[1:-1] * spacing), last])
        fourths = np.abs(np.diff(table, 4, axis=0))
        level = np.sort(fourths, axis=0)[-5] / _FIFTH_LARGEST
        # A level counts only if it is well above both rounding and the level found so far. The
        # factors, like the quarter of equal values that marks rounded results, are heuristics.
        excess = np.nan_to_num(level / (4 * noise + 2 * EPSILON * np.abs(table).max(axis=0)))
        if excess[column := int(excess.argmax())] > 1:
            shown = _confirmed(at, column, spacing, table[:, column])
            if shown > 4 * noise[column]:
                noise = np.where(excess > 1, level * min(shown / level[column], 1.0), noise)
        is_quantized = (np.diff(table, axis=0) == 0).all(axis=1).sum() > _POINTS / 4
        if spacing > _USUAL_WIDEST and not is_quantized:
            break
    return noise


def _confirmed(at: Callable[[Array], Array], column: int, spacing: float, values: Array) -> float:
    """The noise that remains on bisecting towards the roughest place in each half of `values`.

    It is 0 if the differences fall to a sixteenth in either half, as they do for a kink or a
    ripple. A lone jump does not fade, but lies in only one half.
    """
    left = []
    for offset in (0, _POINTS // 2):
        start, width, near = offset * spacing, spacing, values[offset : offset + _POINTS // 2]
        least = np.abs(np.diff(near, 4)).max() / 16
        while (fourths := np.abs(np.diff(near, 4))).max() > least and width > EPSILON * (1 + start):
            best = int(fourths.argmax())
            start, width = start + best * width, width / 2
            near = np.repeat(near[best : best + 5], 2)[:-1]
            near[1::2] = at(start + _STEPS[1:8:2] * width)[:, column]
        if not fourths.max() > least:
            return 0.0
        left.append(float(fourths.max()) / _FIFTH_LARGEST)
    return float(min(left))
