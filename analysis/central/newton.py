"""Newton's method on a softened problem, for many settings at once."""

import numpy as np

from paretomesh.agents.matrices import EPSILON, diagonal, dot
from paretomesh.analysis.central.softened import Softened, Softening
from paretomesh.analysis.space import Mask
from paretomesh.transport.codec import Array

_MOST_STEPS = 80
_MOST_TRIALS = 50
_FLAT_ENOUGH = 0.25  # of the slope at the start of a step
_TO_BOUND = 0.995
_NO_CURVATURE = 4 * EPSILON


def newton_step(hessian: Array, gradient: Array, magnitude: Array) -> tuple[Array, Mask]:
    """The step, and whether the Hessian curves upwards wherever there is a pull. Units do not
    matter, and a pull that is mere rounding is left out, so that flat directions stay put."""
    hessian = np.nan_to_num(hessian, posinf=0.0, neginf=0.0)
    scale = np.sqrt(np.abs(diagonal(hessian)))
    scale[scale == 0] = 1.0
    pull, noise = gradient / scale, 8 * EPSILON * magnitude / scale
    if hessian.ndim == 2:
        pull[np.abs(pull) <= noise] = 0.0
        return -pull / scale, np.asarray(((hessian > 0) | (hessian == 0) & (pull == 0)).all(axis=1))
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian / scale[:, None] / scale[:, :, None]))
    pull, noise = (pull[:, None] @ vectors)[:, 0], (noise[:, None] @ np.abs(vectors))[:, 0]
    pull[np.abs(pull) <= noise] = 0.0
    along = -pull / np.maximum(np.abs(values), _NO_CURVATURE)
    upwards = (values > np.where(pull == 0, -1e-6, _NO_CURVATURE)).all(axis=1)
    return (vectors @ along[:, :, None])[:, :, 0] / scale, np.asarray(upwards)


def minimize(model: Softened, x: Array, soft: Softening, accuracy: Array) -> tuple[Array, Mask]:
    """The last points, and which of them are minima to within `accuracy` (S, m)."""
    x, found, rows = x.copy(), np.zeros(len(x), dtype=bool), np.arange(len(x))
    for _ in range(_MOST_STEPS):
        here, part = x[rows], soft.take(rows)
        gradient = model.gradient(here, part)
        step, upwards = newton_step(
            model.hessian(here, part), gradient, model.magnitude(here, part)
        )
        room = room_for(model, here, step)
        # Next to a barrier every step is short, whether or not the minimum is near.
        near = (np.abs(step) <= accuracy[rows]).all(axis=1)
        near &= np.minimum(room, room_for(model, here, -step)) > 10
        found[rows[near]] = upwards[near]
        x[rows[near]] += step[near]
        going = ~near & np.isfinite(step).all(axis=1)
        rows, here, step = rows[going], here[going], step[going]
        if len(rows):
            slope = dot(gradient[going], step)
            x[rows] += _step_size(model, here, part.take(going), step, slope, room[going]) * step
            rows = rows[(x[rows] != here).any(axis=1)]
        if not len(rows):
            break
    return x, found


def room_for(model: Softened, x: Array, step: Array) -> Array:
    """How many times the step fits inside the bounds."""
    towards = np.hstack([-step, step])
    room: Array = np.where(towards > 0, model.slacks(x) / towards, np.inf).min(axis=1)
    return _TO_BOUND * room


def _step_size(
    model: Softened, x: Array, soft: Softening, step: Array, slope: Array, room: Array
) -> Array:
    """Bisects on the slope. Values would not do: one large objective's rounding hides the rest."""
    size, low, high = np.minimum(1.0, room), np.zeros(len(x)), np.full(len(x), np.inf)
    rows = np.arange(len(x))
    for _ in range(_MOST_TRIALS):
        trial = x[rows] + size[rows, None] * step[rows]
        now = dot(model.gradient(trial, soft.take(rows)), step[rows])
        falling = now < 0
        low[rows[falling]], high[rows[~falling]] = size[rows[falling]], size[rows[~falling]]
        done = (np.abs(now) <= -_FLAT_ENOUGH * slope[rows]) | (low[rows] >= room[rows])
        if not len(rows := rows[~done]):
            break
        inside = np.where(low > 0, (low + high) / 2, high / 4)
        size[rows] = np.where(np.isinf(high), np.minimum(2 * low, room), inside)[rows]
    size[rows] = low[rows]
    return size[:, None]
