"""Checking the agents' certificates against their objectives' values, along rays from x.

For each point y of a ray, agent i evaluates its objective at p, the projection of y on its feasible
set. With p₀ the projection of x, and g the gradient in its certificate, the linearization error is

    e(y) = f(p) − f(p₀) − g·(p − p₀).

By the subgradient inequality, e ≥ 0 for a true certificate of a convex problem. For a smooth
problem that is not convex, e can be negative, but only to second order. So an e that is negative
and grows in proportion to the distance refutes the certificate.

Σ wᵢ (eᵢ + gᵢ·(y − x)) is the change in the team's objective. If it falls before it rises, x is no
minimum. Each ray is read outwards only as far as the first change that exceeds rounding and noise,
so another valley further on does not count.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from paretomesh.agents.matrices import EPSILON, dot
from paretomesh.common.codec import Array
from paretomesh.orchestrator.termination.certificates import Certificates
from paretomesh.orchestrator.termination.questions import MAX_NUMBERS, Asking, Mask, Rows, ask

# Distances along a ray, in the variables' scales. They start at √EPSILON, below which a smooth
# minimum's values are all alike. From one to the next, a linear change grows 16-fold and a
# quadratic one 256-fold, which are easy to tell apart.
_RATIO = 16.0
_DISTANCES = 1e-8 * _RATIO ** np.arange(14)
_MAX_REACH = 0.2  # of max(1, |x|): users' code need not be sound far from the iterates
_ASIDE = 5  # which of the distances leaves a saddle: 1%, so that its basin is left too
_AIMING_DISTANCE = 1e-4  # well above a solver's error, and short enough for a constraint to be flat
# How far a projection may move a point, relative to its distance along the ray. The first lets a
# ray follow a curved constraint for a tenth of its radius. The second keeps the error of an
# inexact projection from refuting a true certificate.
_MAX_DETOUR = 0.05
_MAX_DETOUR_TO_REFUTE = _MAX_DETOUR**2
_PROJECTION_ERROR = 1e-11  # relative to |x|: a conic solver's answer can be about this far off
_SLOPE_TOLERANCE = 1e-7  # a relative error in a gradient that values could not confirm anyway


class Audit(NamedTuple):
    """What the rays showed, for each setting."""

    refuted_agent: Rows  # or -1
    decrease: Array  # the most that the objective falls on a ray before it rises; else 0
    lowest: Array  # (S, m): the point where it does
    aside: Array  # (S, m): a little along the first direction, the way that is less obstructed
    width: Array  # the distance, over max(1, |x|), by which it has risen on all rays; else inf
    is_curved: Mask  # along the first direction, as the Hessian says or at least quadratically


class Rays(NamedTuple):
    x: Array  # (S, m)
    scales: Array  # (S, m)
    directions: Array  # (S, D, m): each is followed both ways
    settings: Rows  # their positions in the snapshot


class _Samples(NamedTuple):
    """Each is (n, S, rays, distances), weighted by priority, and nan beyond _MAX_REACH."""

    errors: Array  # e(y)
    predicted: Array  # g·(y − x)
    value_noise: Array  # how far rounding and noise in the values can move e
    slope_noise: Array  # the same for the stated error of g
    harmless: Array  # the same for an error in g too small to move the optimum by a tolerance
    detours: Array  # not weighted: |p − y| over the distance


def audit(
    rays: Rays, certificates: Certificates, weights: Array, x_errors: Array, gaps: Array
) -> Asking[Audit]:
    """`weights` is (n, S). The certificates put the optimum within `x_errors` (S, m) of x, and
    each holds at a point within `gaps` (n, S, m) of x.
    """
    origins, values = yield from _ask_values(rays, np.arange(len(rays.x)), rays.x)
    directions = yield from _along_constraints(rays, origins)
    rays = rays._replace(directions=directions)
    reach = (np.abs(directions) / np.maximum(np.abs(rays.x), 1.0)[:, None]).max(axis=2)
    reach = reach[:, :, None] * _DISTANCES
    seen = yield from _sample(rays, reach <= _MAX_REACH, certificates, weights, origins, values)
    allowed = seen.value_noise + seen.slope_noise
    if certificates.is_constrained:  # a projection's error moves e by that times the multiplier
        gaps = gaps + np.abs(origins - rays.x) + _PROJECTION_ERROR * np.abs(rays.x)
    allowed = allowed + 2 * dot(certificates.magnitudes, gaps)[..., None, None]
    direct_errors = np.where(seen.detours <= _MAX_DETOUR_TO_REFUTE, seen.errors, np.nan)
    first, growth = _first_clear(direct_errors, allowed + seen.harmless)
    is_refuted = ((first < 0) & (growth > _RATIO / 2) & (growth < 2 * _RATIO)).any(axis=2)

    is_feasible = seen.detours.max(axis=0) <= _MAX_DETOUR
    change = np.where(is_feasible, (seen.errors + seen.predicted).sum(axis=0), np.nan)
    # The certificates themselves admit a decrease as far as the optimum.
    allowed = allowed.sum(axis=0) + 2 * dot(np.abs(certificates.residual), x_errors)[:, None, None]
    first, growth = _first_clear(change, allowed)
    is_falling = (first < 0) & ~(growth < _RATIO / 4)  # a real decrease grows, and noise does not
    has_risen = np.logical_or.accumulate(~(change <= allowed), axis=2)
    depths = np.where(is_falling[:, :, None] & ~has_risen, -change, 0.0).reshape(len(change), -1)
    ray, distance = np.unravel_index(depths.argmax(axis=1), reach.shape[1:])
    way = np.nan_to_num(seen.detours[:, :, :2, _ASIDE], nan=np.inf).max(axis=0).argmin(axis=1)
    return Audit(
        refuted_agent=np.where(is_refuted.any(axis=0), is_refuted.argmax(axis=0), -1),
        decrease=depths.max(axis=1),
        lowest=rays.x + directions[np.arange(len(ray)), ray] * _DISTANCES[distance, None],
        aside=rays.x + directions[np.arange(len(way)), way] * _DISTANCES[_ASIDE],
        width=np.where(has_risen & (reach <= _MAX_REACH), reach, np.inf).min(axis=2).max(axis=1),
        is_curved=_is_curved(directions[:, 0], certificates, change, seen),
    )


def _sample(
    rays: Rays,
    wanted: Mask,
    certificates: Certificates,
    weights: Array,
    origins: Array,
    origin_values: Array,
) -> Asking[_Samples]:
    """The points are asked for in parts, and only these few numbers are kept of each."""
    x, magnitudes = rays.x, certificates.magnitudes
    terms = np.abs(origin_values * weights) + dot(magnitudes, np.abs(x))
    # The factors are margins, on roundings that add up and on errors that are standard deviations.
    noise = 16 * EPSILON * terms + 8 * certificates.noises
    slope_errors = 4 * certificates.errors + 64 * EPSILON * magnitudes
    harmless = np.abs(certificates.diagonals) * _DISTANCES[0] * np.maximum(np.abs(x), 1.0)
    # A ray is a chord of the constraint that it was aimed along. If the feasible set is not convex,
    # the chord goes on inside it, where e falls in proportion. 100 allows for a tight curve.
    harmless += certificates.is_hollow[:, None, None] * 100 * _AIMING_DISTANCE * magnitudes
    points = np.argwhere(wanted)
    samples = np.full((len(_Samples._fields), len(weights), *wanted.shape), np.nan)
    for rows in _in_parts(len(points), origins[:, 0].size):
        setting, ray, distance = points[rows].T
        steps = rays.directions[setting, ray] * _DISTANCES[distance, None]
        nearest, values = yield from _ask_values(rays, setting, x[setting] + steps)
        moves, gradients = nearest - origins[:, setting], certificates.gradients[:, setting]
        changes = (values - origin_values[:, setting]) * weights[:, setting]
        linear = dot(gradients, moves)
        samples[:, :, setting, ray, distance] = [
            changes - linear,
            dot(gradients, steps),
            noise[:, setting] + 16 * EPSILON * np.abs(changes),
            dot(slope_errors[:, setting], np.abs(moves)) + _SLOPE_TOLERANCE * np.abs(linear),
            dot(harmless[:, setting], np.abs(moves)),
            (np.abs(moves - steps) / rays.scales[setting]).max(axis=2) / _DISTANCES[distance],
        ]
    return _Samples(*samples)


def _is_curved(direction: Array, certificates: Certificates, change: Array, seen: _Samples) -> Mask:
    """By central second differences on the first two rays, in which errors of slope cancel."""
    stated = certificates.curving(direction)[:, None] * _DISTANCES**2
    noise = 2 * seen.value_noise.sum(axis=0)[:, 0]
    ratio, growth = _first_clear(change[:, :2].sum(axis=1) / stated, noise / np.abs(stated))
    return np.asarray((np.abs(np.log2(ratio)) < 1) | (np.abs(np.log2(growth)) < 1))


def _first_clear(changes: Array, allowed: Array) -> tuple[Array, Array]:
    """The first change on each ray that exceeds `allowed`, or 0; and the next divided by it."""
    is_clear = np.abs(changes) > allowed
    place = is_clear.argmax(axis=-1)[..., None]
    padded = np.concatenate([changes, np.full(place.shape, np.nan)], axis=-1)
    first, following = (np.take_along_axis(padded, place + k, -1)[..., 0] for k in (0, 1))
    return np.where(is_clear.any(axis=-1), first, 0.0), following / first


def _along_constraints(rays: Rays, origins: Array) -> Asking[Array]:
    """Both ways of each direction, one scale long, projected by the agent that deflects it most.

    A ray that leaves the feasible set at once would show nothing.
    """
    count, ways, size = rays.directions.shape
    setting = np.arange(count).repeat(2 * ways)
    scales = rays.scales[setting]
    both = np.stack([rays.directions, -rays.directions], axis=2).reshape(-1, size)
    directions = np.nan_to_num(both / (np.abs(both) / scales).max(axis=1, keepdims=True))
    for rows in _in_parts(len(directions), origins[:, 0].size):
        aims = rays.x[setting[rows]] + _AIMING_DISTANCE * directions[rows]
        nearest, _ = yield from _ask_values(rays, setting[rows], aims)
        projected = (nearest - origins[:, setting[rows]]) / _AIMING_DISTANCE
        deflections = np.linalg.norm((projected - directions[rows]) / scales[rows], axis=2)
        chosen = projected[np.nan_to_num(deflections).argmax(axis=0), np.arange(len(rows))]
        length = (np.abs(chosen) / scales[rows]).max(axis=1, keepdims=True)
        # Heuristic: under a tenth of a direction is too little to aim by, so it stays as it was.
        directions[rows] = np.where(length > 0.1, chosen / length, directions[rows])
    return np.asarray(directions).reshape(count, 2 * ways, size)


def _in_parts(rows: int, numbers_per_row: int) -> Iterator[Rows]:
    most = max(1, MAX_NUMBERS // (4 * numbers_per_row))  # about four such arrays live at once
    return (np.arange(first, min(first + most, rows)) for first in range(0, rows, most))


def _ask_values(rays: Rays, rows: Rows, points: Array) -> Asking[tuple[Array, Array]]:
    """Each agent's projections of `points`, and its objective there."""
    settings = rays.settings[rows].astype(np.float64)
    answers = yield from ask("values", points=points, lengths=rays.scales[rows], settings=settings)
    nearest = np.array([answer.get("points", points) for answer in answers])
    return nearest, np.array([answer["values"] for answer in answers])
