"""The state of an agent's edges, and step (a) of admm.py. Both ends of an edge get the same bits.

The arrays are flat over the agent's channels (channels.py), with the setting as first axis:

    own             this agent's values, as it last sent them
    centres, duals  z and λ
    primal, dual    r and s, smoothed over recent rounds
    learnedN        the penalty matrices of group N, as they are being learned
    penaltyN        those in use, which change only now and then so that factorizations last
    theirs          the neighbours' values, as last heard
    first           P's first diagonal, which comes from the ends' curvature
    safe…           P's diagonal and λ when they were last known to be sound: see `_relieve`
    strain          the largest `_strain` since the problem last changed
    stage           _GUESSING in the first round, _CENTRING in the second, and then 0

tracking.py adds what it needs to follow changing data.
"""

from typing import Any, TypeAlias

import numpy as np

from paretomesh.agents.methods import penalties, tracking
from paretomesh.agents.methods.channels import Group
from paretomesh.common.codec import Array, Arrays

Mask: TypeAlias = np.typing.NDArray[np.bool]
FLAT_KEYS = (
    "own",
    "theirs",
    "centres",
    "duals",
    "primal",
    "dual",
    "safe",
    "safe_duals",
    "stage",
    "first",
    "strain",
    *tracking.KEYS,
)
# γ, a heuristic. ADMM converges for 0 < γ < 2. Above 1 it is usually faster, and near 2 it swings.
_RELAXATION = 1.5
_GUESSING, _CENTRING = 2.0, 1.0
# Heuristics for `_strain`. The ends are stuck apart if s is this small beside r. Undoing a growth
# of P by the second takes about as many rounds as a cold start.
_STUCK, MAX_STRAIN = 0.1, 1e9


def first_state(groups: list[Group], guesses: Array) -> Arrays:
    """The first message is not the agent's values, but its `guesses` at the penalty's diagonal."""
    state: Arrays = dict.fromkeys(FLAT_KEYS, np.zeros(guesses.shape))
    for number, group in enumerate(groups):
        matrices = np.zeros((*group.of(guesses).shape, group.size))
        state[f"penalty{number}"] = state[f"learned{number}"] = matrices
    return state | {"own": guesses, "stage": np.full(guesses.shape, _GUESSING)}


def is_starting(state: Arrays) -> bool:
    return bool(state["stage"].any())


def begin(groups: list[Group], state: Arrays, theirs: Array, values: Array) -> Array:
    """Prepares `state` where it is in its first two rounds. Returns the neighbours' values.

    Until they are known, they are taken to be the agent's own `values`.
    """
    is_guessing = state["stage"] == _GUESSING
    first = penalties.agreed(state["own"], theirs)
    for number, group in enumerate(groups):
        matrices = group.of(first)[..., None] * np.eye(group.size)
        for key in (f"penalty{number}", f"learned{number}"):
            state[key] = np.where(group.of(is_guessing)[..., None], matrices, state[key])
    for key in ("first", "safe"):
        state[key] = np.where(is_guessing, first, state[key])
    state["own"], theirs = np.where(is_guessing, values, [state["own"], theirs])
    midpoints = (state["own"] + theirs) / 2
    state["centres"] = np.where(state["stage"] > 0, midpoints, state["centres"])
    state["stage"] = np.where(is_guessing, _CENTRING, 0.0)
    return np.asarray(theirs)


def advance(groups: list[Group], state: Arrays, theirs: Array, ages: Any, agents: int) -> None:
    """Step (a), and a step of learning. Replaces arrays in `state`.

    `ages` counts the steps since the problem last changed: one number, or one for each entry.
    """
    is_alike = isinstance(ages, int)
    if has_changed := ages == 0 if is_alike else not ages.all():
        _relieve(groups, state, ages == 0)
    rate, is_due = penalties.learning_rate(ages, agents), penalties.is_due(ages)
    own, state["theirs"] = state["own"], theirs
    midpoints = (own + theirs) / 2
    primal, dual = (own - theirs) / 2, midpoints - state["centres"]
    state["centres"] = state["centres"] + _RELAXATION * dual
    state["duals"] = state["duals"] + _RELAXATION * _penalized(groups, state, primal)
    state["primal"] = state["primal"] + rate * (primal - state["primal"])
    state["dual"] = state["dual"] + rate * (dual - state["dual"])
    vectors = np.array([state["primal"], state["dual"], primal, dual, midpoints, state["duals"]])
    for number, group in enumerate(groups):
        rates = rate if is_alike else group.of(rate)[:, 0]
        learned, r = penalties.rebalanced(state[f"learned{number}"], group.of(vectors), rates)
        state["primal"][:, group.span] = r.reshape(len(own), -1)
        state[f"learned{number}"], key = learned, f"penalty{number}"
        if is_due if is_alike else is_due.any():
            state[key] = np.where(is_alike or group.of(is_due)[..., None], learned, state[key])
    if is_due if is_alike else is_due.any():
        state["strain"] = np.maximum(state["strain"], np.where(is_due, _strain(groups, state), 0.0))
    state["unchanged"] = state["unchanged"] + 1
    if has_changed:
        tracking.follow(groups, state, ages == 0)


def diagonal(groups: list[Group], state: Arrays) -> Array:
    """Of the learned penalty, as a flat vector."""
    parts = [state[f"learned{number}"].diagonal(axis1=2, axis2=3) for number in range(len(groups))]
    return np.concatenate(
        [state["own"][:, :0], *(each.reshape(len(each), -1) for each in parts)], 1
    )


def _strain(groups: list[Group], state: Arrays) -> Array:
    """How much P has grown on each channel whose ends are stuck apart; 0 on any other.

    If the data cannot be met, r stays while s vanishes, and P and λ grow exponentially.
    """
    growth = diagonal(groups, state) / np.maximum(state["safe"], 1e-300)
    for group in groups:
        parts = growth, state["primal"], state["dual"]
        grown, r, s = (np.abs(group.of(each)).max(axis=2) for each in parts)
        growth[:, group.span] = np.where(s < _STUCK * r, grown, 0.0).repeat(group.size, axis=1)
    return growth


def _relieve(groups: list[Group], state: Arrays, is_changed: Any) -> None:
    """New data may be feasible again, so an overstrained channel goes back to its safe state."""
    now = _strain(groups, state)
    is_over = is_changed & (np.maximum(now, state["strain"]) > MAX_STRAIN)
    is_sound = is_changed & (now == 0) & ~is_over
    state["safe"] = np.where(is_sound, diagonal(groups, state), state["safe"])
    state["safe_duals"] = np.where(is_sound, state["duals"], state["safe_duals"])
    state["strain"] = np.where(is_changed, np.where(is_over, 0.0, now), state["strain"])
    if not is_over.any():
        return
    for key, value in (("duals", state["safe_duals"]), ("primal", 0.0), ("dual", 0.0)):
        state[key] = np.where(is_over, value, state[key])
    for number, group in enumerate(groups):
        safe = group.of(state["safe"])[..., None] * np.eye(group.size)
        for key in (f"penalty{number}", f"learned{number}"):
            state[key] = np.where(group.of(is_over)[..., None], safe, state[key])


def slopes(groups: list[Group], state: Arrays) -> Array:
    """The gradient of the edges' terms in step (b), at the agent's present values."""
    return state["duals"] + _penalized(groups, state, state["own"] - state["centres"])


def matrices(groups: list[Group], state: Arrays) -> list[Array]:
    return [state[f"penalty{number}"] for number in range(len(groups))]


def _penalized(groups: list[Group], state: Arrays, vectors: Array) -> Array:
    products = np.empty(vectors.shape)
    for group, matrix in zip(groups, matrices(groups, state), strict=True):
        products[:, group.span] = penalties.times(matrix, group.of(vectors)).reshape(
            len(matrix), -1
        )
    return products
