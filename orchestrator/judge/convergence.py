"""The promise behind `converged`: agreed priorities, agreed agents, and a stationary point.

Stationarity is never read from small moves. Each agent states the force on the team's answer (its
subgradient plus its constraints' reactions) and its curvature there, and one Newton step on their
weighted sum says how far the optimum still is, in the variables' own units.

The promise is an error within tolerance × max(1, |x|) in each variable. That would say little of a
variable whose natural size is far below 1, so a setting stops at once only if it meets a stricter
test, relative to that size. One that meets only the promise runs as long again first.
"""

import numpy as np

from paretomesh.agents.matrices import EPSILON, add, diagonal, scaled, spectrum
from paretomesh.orchestrator.judge.questions import Asking, figure, recall
from paretomesh.orchestrator.survey import Probe, Survey
from paretomesh.transport.codec import Array, Arrays

_STRICTER = 0.2
_LEAST_SIZE = 1e-4  # of an answer that is 0 throughout, relative to the largest x met
_GRACE_ROUNDS = 50
_FLAT = 1e-13  # an eigenvalue of a matrix with a unit diagonal
_BENT_DOWN = -1e-4
_MOST_NUMBERS = 1 << 22  # in the answers to one question


def converged(survey: Survey, memory: Arrays, tolerance: float, last: bool) -> Asking[Array]:
    """For each setting, 1 if it has converged and else 0."""
    x = survey.x
    peak = recall(memory, "peak", np.zeros(len(x)))
    peak[:] = np.maximum(peak, np.abs(survey.agent_x).max(axis=(0, 2)))
    promised = np.maximum(np.abs(x), 1.0)
    errors = np.abs(survey.agent_x - x).max(axis=0)
    moves = np.abs(survey.agent_x - figure(survey, "previous")).max(axis=0)
    near = (survey.priority_spread <= tolerance) & np.isfinite(survey.violations).all(axis=1)
    near &= (np.maximum(errors, moves) <= tolerance * promised).all(axis=1)
    size = np.maximum(np.abs(x).max(axis=1), _LEAST_SIZE * np.where(peak > 0, np.fmin(peak, 1), 1))
    natural = np.maximum(np.abs(x), np.minimum(size, 1.0)[:, None])
    loose, strict = np.zeros((2, len(x)), dtype=bool)
    candidates = np.flatnonzero(near)
    chunk = max(1, _MOST_NUMBERS // (len(survey.names) * x.shape[1] ** 2))
    for first in range(0, len(candidates), chunk):
        some = candidates[first : first + chunk]
        remaining, lengths = yield from _remaining(survey, some, natural[some], tolerance)
        loose[some] = (errors[some] + remaining <= tolerance * promised[some]).all(axis=1)
        strict[some] = (errors[some] + remaining <= _STRICTER * tolerance * lengths).all(axis=1)
    since = recall(memory, "promise_kept_since", np.full(len(x), np.inf))
    since[:] = np.where(loose, np.minimum(since, survey.round), np.inf)
    began = recall(memory, "first_round", np.full(len(x), survey.round))
    waited = survey.round >= 2 * since - began + _GRACE_ROUNDS
    return (strict | (loose & (waited | last))).astype(np.float64)


def _remaining(
    survey: Survey, settings: Array, lengths: Array, tolerance: float
) -> Asking[tuple[Array, Array]]:
    """How far each variable is from the optimum, and its natural size."""
    # A kink or constraint that holds is as stiff as its multiplier over this length.
    holding = lengths * min(max(100 * tolerance, 1e-2), 1.0)
    x, weights = survey.x[settings], survey.priorities[settings]
    asked = {"settings": settings.astype(np.float64), "lengths": holding, "points": x}
    answers = yield Probe("balance", asked)
    forces = np.array([scaled(a["force"], w) for a, w in zip(answers, weights.T, strict=True)])
    magnitude, curvature = np.zeros(x.shape), np.zeros(x.shape)
    for answer, weight in zip(answers, weights.T, strict=True):
        magnitude += scaled(answer["magnitude"], weight)
        curvature = add(curvature, scaled(answer["curvature"], weight))
    gap = np.max([answer["gap"] for answer in answers], axis=0)
    remaining = _newton_step(forces, magnitude, curvature, lengths, tolerance)
    # A stiff variable is a small one: it has as much effect as the others over a shorter way.
    bends = np.abs(diagonal(curvature))
    energy = (bends * x * x + magnitude * np.abs(x)).sum(axis=1, keepdims=True)
    shortest = np.maximum(np.abs(x), _LEAST_SIZE * lengths)
    natural = np.fmin(lengths, np.maximum(np.sqrt(energy / bends), shortest))
    is_zero = (np.abs(x) < lengths).all(axis=1, keepdims=True)
    return remaining + gap[:, None] * holding, np.where(is_zero, lengths, natural)


def _newton_step(
    forces: Array, magnitude: Array, curvature: Array, lengths: Array, tolerance: float
) -> Array:
    """Its size in each variable; inf along a slope that no curvature stops, or at a saddle."""
    if curvature.ndim == 2:
        scale = np.where(curvature != 0, np.sqrt(np.abs(curvature)), 1 / lengths)
        bends, axes = np.sign(curvature), None
    else:
        scale, bends, axes = spectrum(curvature * lengths[:, :, None] * lengths[:, None, :])
        scale = scale / lengths
    forces, magnitude = forces / scale, magnitude / scale
    if axes is not None:
        forces = (forces[:, :, None] @ axes)[:, :, 0]
        magnitude = (magnitude[:, None] @ np.abs(axes))[:, 0]
    net = forces.sum(axis=0)
    net = np.sign(net) * np.maximum(np.abs(net) - 8 * EPSILON * magnitude, 0.0)
    flat = bends <= _FLAT * lengths.shape[1]
    # Where nothing curves, the agents' pulls must cancel to within the tolerance.
    level = np.abs(net) <= tolerance * (np.abs(forces).sum(axis=0) + 1e-2 * magnitude)
    sound = (~flat | level) & (bends > _BENT_DOWN) & np.isfinite(magnitude)
    step = np.where(flat, 0.0, net / bends)
    step = step if axes is None else (axes @ step[:, :, None])[:, :, 0]
    finite = np.isfinite(curvature).reshape(len(net), -1).all(axis=1)
    return np.where((sound.all(axis=1) & finite)[:, None], np.abs(step) / scale, np.inf)
