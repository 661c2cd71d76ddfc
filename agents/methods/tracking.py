"""How ADMM's edges keep up with data that changes every few steps, as in a closed loop.

A few steps from the last answer would lag behind the moving optimum, and couplings would be broken.
So each change moves the edges' state on. That only chooses a start and a penalty, and leaves the
answer alone. With v for (z, λ) now, and u for them at the last change:

    v ← S v + α (v − S u)

S, a shift
    In a receding horizon, what was planned for step k + 1 is now for step k. An edge knows nothing
    of time, so S is whichever shift of a channel's entries by a few places, or none, best explains
    z. P is shifted along with z and λ.

α, a gain from 0 to 1
    The rest of the move is repeated as far as it was itself a repeat: α is its inner product with
    the one before, over the larger of their squares. So a lone change, or noise, predicts little.

A floor under P
    While a coupling is slack, one end follows the other for free, and P falls without limit. New
    data may make the coupling bind, and P would take hundreds of steps to return. So each change
    lifts the lowest entries of P's diagonal.

The state is flat, as in edges.py, and both ends of an edge get the same bits:

    anchor_…, earlier_…   u, and the u before it
    unchanged             the steps since the last change
"""

from typing import Any

import numpy as np

from paretomesh.agents.matrices import dot
from paretomesh.agents.methods.channels import Group
from paretomesh.agents.variables import Indices
from paretomesh.common.codec import Array, Arrays

_PREDICTED = ("centres", "duals")
_PREFIXES = ("", "anchor_", "earlier_")
KEYS = (*(prefix + key for prefix in _PREFIXES[1:] for key in _PREDICTED), "unchanged")

# All heuristics.
_MIN_PERIOD = 4  # closer changes count as one, since agents' readings do not arrive together
_MAX_SHIFT = 6  # the entries in a step of a plan: at most a pose in space
_MIN_STEPS = 5  # in a plan; a shorter one could fit a shift by chance
# Shares of the first P. A tie in a power grid, which is never slack, stays above the first.
_SLACK, _FLOOR = 1e-3, 0.03


def follow(groups: list[Group], state: Arrays, is_changed: Any) -> None:
    """For the edges whose problem has just changed. Replaces arrays in `state`."""
    is_changed = is_changed & (state["unchanged"] >= _MIN_PERIOD)
    if not is_changed.any():
        return
    old = np.array([[state[prefix + key] for key in _PREDICTED] for prefix in _PREFIXES])
    new = np.empty(old.shape)
    for number, group in enumerate(groups):
        history, is_due = group.of(old), group.of(is_changed)
        sources = _sources(history[0, 0], history[1, 0])
        penalty = _lifted(_shifted(state[f"learned{number}"], sources), group.of(state["first"]))
        shifted = np.take_along_axis(history, sources[None, None], -1)
        (moves, before), own = history[:2] - shifted[1:], penalty.diagonal(axis1=2, axis2=3)
        pairs = (moves, before), (moves, moves), (before, before)
        alike, *squares = (dot(a[0] * b[0], own) + dot(a[1] * b[1], 1 / own) for a, b in pairs)
        gains = np.nan_to_num(alike / np.maximum(*squares)).clip(0, 1)
        found = np.array([shifted[0] + gains[..., None] * moves, *history[:2]])
        new[..., group.span] = found.reshape(*old.shape[:3], -1)
        is_shifted = is_due & (sources[..., :1] > 0)
        for key, is_used in ((f"learned{number}", is_due), (f"penalty{number}", is_shifted)):
            state[key] = np.where(is_used[..., None], penalty, state[key])
    for prefix, values in zip(_PREFIXES, np.where(is_changed, new, old), strict=True):
        state.update({prefix + key: each for key, each in zip(_PREDICTED, values, strict=True)})
    state["unchanged"] = np.where(is_changed, 0.0, state["unchanged"])


def _sources(now: Array, before: Array) -> Indices:
    """For each entry of each channel, the one that S takes it from. The last step stays."""
    size = now.shape[-1]
    most = min(_MAX_SHIFT, size // _MIN_STEPS)
    misses = [now[..., : size - most] - before[..., k : size - most + k] for k in range(most + 1)]
    places = np.arange(size)
    sources = places + np.argmin([dot(each, each) for each in misses], axis=0)[..., None]
    return np.where(sources < size, sources, places)


def _shifted(penalty: Array, sources: Indices) -> Array:
    """Ties between the last step and the others are cut, which keeps P positive definite."""
    rows = np.take_along_axis(penalty, sources[..., None], 2)
    stays = sources == np.arange(sources.shape[-1])
    is_kept = stays[..., None] == stays[..., None, :]
    return np.asarray(np.take_along_axis(rows, sources[..., None, :], 3) * is_kept)


def _lifted(penalty: Array, first: Array) -> Array:
    is_slack = penalty.diagonal(axis1=2, axis2=3) < _SLACK * first
    return np.asarray(penalty + (_FLOOR * first * is_slack)[..., None] * np.eye(first.shape[-1]))
