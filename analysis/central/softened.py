"""The central problem with its corners rounded off, so that Newton's method applies.

A kink is rounded over a small width, a constraint becomes a penalty of that width, and a bound a
logarithmic barrier. A weak spring pulls towards the start: among equally good decisions it picks
a near one, and it keeps flat directions from drifting. All of these vanish with the widths.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from paretomesh.agents.formula.kinks import length
from paretomesh.agents.formula.program import Program
from paretomesh.agents.formula.slopes import ExactSlopes, Site
from paretomesh.agents.matrices import add, scaled
from paretomesh.analysis.central.problem import CentralProblem
from paretomesh.analysis.space import Indices, Mask
from paretomesh.transport.codec import Array


class Softening(NamedTuple):
    """A row for each setting. `widths` and `forces` have a column for each of the problem's
    `columns`, then for each lower and each upper bound."""

    priorities: Array
    widths: Array
    forces: Array  # how hard a constraint pushes back at one width
    anchor: Array
    spring: Array

    def take(self, rows: Indices | Mask) -> "Softening":
        return Softening(*(array[rows] for array in self))


class Softened:
    def __init__(self, problem: CentralProblem) -> None:
        self.problem = problem
        self.lower, self.upper = problem.region.lower, problem.region.upper
        # Bounds a few roundings apart leave no inside for a barrier.
        self.free = self.upper - self.lower > 1e-12 * np.abs(np.nan_to_num(self.lower))

    def slacks(self, x: Array) -> Array:
        """(S, 2m): the distances to the lower bounds, then to the upper ones."""
        return np.where(np.tile(self.free, 2), np.hstack([x - self.lower, self.upper - x]), np.inf)

    def gradient(self, x: Array, soft: Softening) -> Array:
        total = self.problem.smooth_gradient(x, soft.priorities) + soft.spring * (x - soft.anchor)
        for weight, program in self._programs(soft.priorities):
            total += weight[:, None] * program.derivatives(x, _Rounded(soft)).gradient
        up, down = np.hsplit(self._barrier(x, soft), 2)
        return np.where(self.free, total - up + down, 0.0)

    def magnitude(self, x: Array, soft: Softening) -> Array:
        total = self.problem.smooth_magnitude(x, soft.priorities)
        for weight, program in self._programs(soft.priorities):
            total += weight[:, None] * program.magnitude(x, _Rounded(soft))
        return np.where(self.free, total + sum(np.hsplit(self._barrier(x, soft), 2)), 0.0)

    def hessian(self, x: Array, soft: Softening) -> Array:
        total = self.problem.smooth_hessian(x, soft.priorities)
        for weight, program in self._programs(soft.priorities):
            turn = program.derivatives(x, _Rounded(soft), np.ones(x.shape)).hessian
            assert turn is not None
            total = add(total, scaled(turn, weight))
        stiffness = sum(np.hsplit(self._barrier(x, soft) / self.slacks(x), 2))
        total = add(total, soft.spring + stiffness)
        return np.where(self.free if total.ndim == 2 else np.outer(self.free, self.free), total, 0)

    def reactions(self, x: Array, soft: Softening) -> tuple[Array, Array]:
        """How hard each constraint and bound pushes, and (S,) the worst violation, in widths."""
        rounded = _Rounded(soft)
        if self.problem.relations:
            self.problem.relations.derivatives(x, rounded)
        pushes = np.hstack([rounded.pushes[:, : self.problem.columns], self._barrier(x, soft)])
        return pushes, rounded.violation

    def spans(self, x: Array, moves: Array, share: float = 0.0) -> Array:
        """How far each column moves when the variables move by `moves`, plus a share of itself."""
        probe = _Spans(np.zeros((len(x), self.problem.columns)), share)
        for program in (*self.problem.kinks.values(), self.problem.relations):
            if program:
                program.derivatives(x, probe, moves)
        return np.hstack([probe.spans, moves, moves])

    def _programs(self, priorities: Array) -> Iterator[tuple[Array, Program]]:
        for agent, program in self.problem.kinks.items():
            yield priorities[:, agent], program
        if self.problem.relations:
            yield np.ones(len(priorities)), self.problem.relations

    def _barrier(self, x: Array, soft: Softening) -> Array:
        slacks = self.slacks(x)
        weights = (soft.forces * soft.widths)[:, self.problem.columns :]
        return np.where(slacks > 0, weights / slacks, np.nan)


class _Rounded:
    """Slopes for a Program. Arrays are (settings, kinks, arguments, columns)."""

    def __init__(self, soft: Softening) -> None:
        self._soft = soft
        self.pushes = np.zeros(soft.forces.shape)
        self.violation = np.zeros(len(soft.forces))

    def at(self, site: Site, u: Array, tangent: Array | None) -> tuple[Array, Array, Array | None]:
        width = self._soft.widths[:, site.columns].reshape(u.shape)[:, :, :1]
        if site.is_constraint:
            return self._penalty(site, u / width, width, tangent)
        value, slope, bend = (_soft_max if site.function == "max" else _soft_norm)(u, width)
        if tangent is None:
            return value[:, :, 0], slope, None
        if site.function == "max":
            mean = (bend * tangent).sum(axis=2, keepdims=True) / bend.sum(axis=2, keepdims=True)
            return value[:, :, 0], slope, bend * (tangent - mean)
        if site.function == "abs":  # the general form below would cancel to nothing
            return value[:, :, 0], slope, bend * (width / value) ** 2 * tangent
        along = slope * (slope * tangent).sum(axis=2, keepdims=True)
        return value[:, :, 0], slope, bend * (tangent - along)

    def _penalty(
        self, site: Site, excess: Array, width: Array, tangent: Array | None
    ) -> tuple[Array, Array, Array | None]:
        force = self._soft.forces[:, site.columns].reshape(excess.shape)
        if site.function == "==":
            push, bend, excess = force * excess, force / width, np.abs(excess)
        else:
            root = np.hypot(excess, 2.0)
            push = force * np.where(excess > 0, (excess + root) / 2, 2 / (root - excess))
            bend = push / root / width
        self.pushes[:, site.columns] = np.abs(push).reshape(len(push), -1)
        self.violation = np.maximum(self.violation, excess.max(axis=(1, 2, 3)))
        return np.zeros(push.shape[:3]), push, None if tangent is None else bend * tangent


def _soft_norm(u: Array, width: Array) -> tuple[Array, Array, Array]:
    value = np.hypot(length(u), width)
    return value, u / value, 1 / value


def _soft_max(u: Array, width: Array) -> tuple[Array, Array, Array]:
    """The level at which the slopes (width / (level − u))² sum to 1. Unlike log-sum-exp, it keeps
    some curvature far from the kink, which tells Newton's method where the kink is."""
    top = u.max(axis=2, keepdims=True)
    below, level = (top - u) / width, np.ones(top.shape)
    for _ in range(12):  # Newton's method on 1 / √(sum of slopes) = 1, which is nearly linear
        inverse = 1 / (level + below)
        total = (inverse**2).sum(axis=2, keepdims=True)
        level += total * (np.sqrt(total) - 1) / (inverse**3).sum(axis=2, keepdims=True)
    slope = inverse**2 / total
    value = top + width * (level + inverse.sum(axis=2, keepdims=True) - 2)
    return value, slope, 2 * slope * inverse / width


class _Spans:
    def __init__(self, spans: Array, share: float) -> None:
        self.spans, self._share = spans, share

    def at(self, site: Site, u: Array, tangent: Array | None) -> tuple[Array, Array, Array | None]:
        assert tangent is not None
        span = np.abs(tangent).sum(axis=3, keepdims=True).max(axis=2, keepdims=True)
        span = span + self._share * np.abs(u).min(axis=2, keepdims=True)
        self.spans[:, site.columns] = np.broadcast_to(span, u.shape).reshape(len(u), -1)
        if site.is_constraint:
            return np.zeros(u.shape[:3]), np.zeros(u.shape), np.zeros(tangent.shape)
        value, _, turned = ExactSlopes().at(site, u, tangent)
        # At a kink the true slope may be 0, which would hide it from a constraint around it.
        span = span + 1e-300
        if site.function == "max":
            return value, _soft_max(u, span)[1], turned
        return value, np.copysign(np.abs(u) + span, u) / (length(u) + span), turned
