"""How ADMM's edges keep up with data that changes every few steps, as in a closed loop.

A few steps from the last answer would lag behind the moving optimum, and couplings would be broken.
Two things prevent that. They only choose a start and a penalty, so they leave the answer alone.

Prediction
    At a change, z and λ repeat the move that they made since the last one, as far as that was
    itself a repeat: by the two moves' inner product, over the larger of their squares. So a lone
    change, or noise, predicts little.

A floor under the penalty
    While a coupling is slack, one end follows the other for free, and P falls without limit. New
    data may make the coupling bind, and P would take hundreds of steps to return. So each change
    lifts the lowest entries of P's diagonal.

The state is flat, as in edges.py, and both ends of an edge get the same bits:

    anchor_…, moved_…   z and λ at the last change, and their move since the change before
    unchanged           the steps since the last change
"""

from typing import Any

import numpy as np

from paretomesh.agents.methods.channels import Group
from paretomesh.common.codec import Array, Arrays

_PREDICTED = ("centres", "duals")
KEYS = (*(prefix + key for prefix in ("anchor_", "moved_") for key in _PREDICTED), "unchanged")

# All heuristics.
_MIN_PERIOD = 4  # closer changes count as one, since agents' readings do not arrive together
# Shares of the first P. A tie in a power grid, which is never slack, stays above the first.
_SLACK, _FLOOR = 1e-3, 0.03


def follow(groups: list[Group], state: Arrays, diagonal: Array, is_changed: Any) -> None:
    """For the edges whose problem has just changed. `diagonal` is that of P."""
    is_changed = is_changed & (state["unchanged"] >= _MIN_PERIOD)
    now, anchors, before = (
        np.array([state[prefix + key] for key in _PREDICTED])
        for prefix in ("", "anchor_", "moved_")
    )
    moves, gains = now - anchors, np.empty(diagonal.shape)
    products = np.array([moves * before, moves * moves, before * before])
    products = products[:, 0] * diagonal + products[:, 1] / diagonal
    floor = _FLOOR * state["first"] * (is_changed & (diagonal < _SLACK * state["first"]))
    for number, group in enumerate(groups):
        alike, *squares = np.add.reduce(group.of(products), axis=-1)
        gains[:, group.span] = (alike / np.maximum(*squares)).repeat(group.size, axis=1)
        key = f"learned{number}"
        state[key] = state[key] + group.of(floor)[..., None] * np.eye(group.size)
    predicted = now + np.where(gains > 0, gains, 0.0) * moves  # a gain is nan with no move
    new = {"unchanged": np.zeros(1)}
    for prefix, values in (("", predicted), ("anchor_", now), ("moved_", moves)):
        new |= {prefix + key: value for key, value in zip(_PREDICTED, values, strict=True)}
    state.update({key: np.where(is_changed, value, state[key]) for key, value in new.items()})
