"""The test behind `converged`: an error bound for the reported point, whatever produced it.

The team minimizes Σ wᵢ fᵢ over the intersection of its agents' feasible sets Xᵢ. By the
Karush-Kuhn-Tucker (KKT) conditions, x is optimal for a convex problem if

    x ∈ Xᵢ,    gᵢ ∈ ∂fᵢ(x) + Nᵢ(x)  for each agent,    r = Σ wᵢ gᵢ = 0,

where Nᵢ is the normal cone of Xᵢ. For any other problem, no nearby point may be lower as well.
Source: Nocedal and Wright, "Numerical Optimization", chapter 12.

Each agent sends a `Certificate`: its gᵢ, the distance from x to a point where the first two
conditions hold exactly, and a Hessian Hᵢ. In Hᵢ an active constraint or kink is a stiff spring,
so no agent reveals a constraint and all kinds of problem look alike here. With H = Σ wᵢ Hᵢ, the
error of any agent's x is estimated, variable by variable, as

    its distance from the team's x                                     (consensus)
    + the largest distance in the certificates                         (feasibility)
    + |H⁻¹ r|, the Newton step                                         (stationarity)
    + that step's uncertainty from rounding and noise in the gᵢ.

Along a direction in which H is singular there is no Newton step, and the gᵢ must cancel instead.
Complementary slackness gives a second estimate, and the larger of the two counts.

The estimate holds only if the certificates are true and H changes little within a tolerance. So
before a setting passes, the certificates are asked for again one tolerance further on, and are
audited against the objectives' values (audit.py). The audit also finds the way down from a saddle.
A check that fails leaves the error unknown, with a sentence that says why.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from paretomesh.agents.matrices import EPSILON, Entries, dot
from paretomesh.common.codec import Array
from paretomesh.orchestrator.state.snapshot import Snapshot
from paretomesh.orchestrator.termination.audit import Audit, Rays, audit
from paretomesh.orchestrator.termination.certificates import (
    Certificates,
    NewtonStep,
    ask_certificates,
    newton_step,
)
from paretomesh.orchestrator.termination.questions import MAX_NUMBERS, Asking, Mask, Rows
from paretomesh.orchestrator.termination.scales import scales_at
from paretomesh.orchestrator.termination.trend import Trend

# The share of the tolerance that the strict test allows. The rest is a margin for the estimate.
_STRICT_SHARE = 0.2
# With a constant objective, r is only what is left of the multipliers, and so is the energy. The
# springs of equalities must then be stiffer than 1 / tolerance for the Newton step to be short.
_STIFFER_IF_CONSTANT = 1e10
# An equality's spring has the energy of at most this many variables. A stiffer one would hide the
# curvature of a large problem in its rounding, and a softer one only lengthens the Newton step.
_MAX_SPRING_VARIABLES = 50
_MIN_RAY_SCALE = 1e-8  # of max(1, |x|). From there the audit's distances still reach a fifth of it


@dataclass
class Assessment:
    """Of one setting. Distances are the worst variable's, relative to max(1, |x|)."""

    error: float  # inf if there is no estimate
    offset: float  # the part of `error` that is consensus and feasibility
    uncertainty: float  # the part of `error` that is rounding and noise, which no round removes
    noisiest: tuple[str, float] | None  # the agent behind most of that, and its values' noise
    is_strict: bool  # the error is also small beside each variable's own scale
    obstacle: str = ""  # why `error` cannot be trusted, as a sentence
    # The rest is known only after an audit.
    decrease: float = 0.0  # how much lower the objective is at `lower_point`
    lower_point: Array | None = None
    aside: Array | None = None  # a point in the direction that curves downwards, if one does
    is_stationary: bool = False  # the KKT conditions hold, at a minimum or not
    width: float = 0.0  # how far x can move before the objective visibly rises

    def meets(self, tolerance: float) -> bool:
        return self.error <= tolerance and not self.obstacle


def assess(
    snapshot: Snapshot,
    settings: Rows,
    tolerance: float,
    trend: Trend,
    must_audit: Mask,
    is_wary: Mask,
) -> Asking[dict[int, Assessment]]:
    """Audits the settings that pass the strict test or may be on a saddle, and `must_audit`.

    Where it `is_wary`, a point that only a small multiplier holds may be on a saddle too.
    """
    found: dict[int, Assessment] = {}
    chunk = max(1, MAX_NUMBERS // (len(snapshot.names) * snapshot.x.shape[1] ** 2))
    for first in range(0, len(settings), chunk):
        some = settings[first : first + chunk]
        test = _Test(snapshot, some, tolerance, trend)
        assessments = yield from test.run(must_audit[some], is_wary[some])
        found |= zip(some.tolist(), assessments, strict=True)
    return found


class _Estimate(NamedTuple):
    newton: NewtonStep
    errors: Array  # (S, m)
    offset: Array  # (S,)
    uncertainty: Array  # (S,)
    assumes_flat: Mask  # a curvature within its own error of zero was taken for zero


class _Test:
    """The test of some settings of one snapshot."""

    def __init__(self, snapshot: Snapshot, settings: Rows, tolerance: float, trend: Trend) -> None:
        self._snapshot, self._settings, self._trend = snapshot, settings, trend
        self._tolerance = tolerance
        self._x = snapshot.x[settings]
        self._scales = scales_at(self._x, trend.peak[settings], tolerance)
        self._stiffening: Array | float = 1.0

    def run(self, must_audit: Mask, is_wary: Mask) -> Asking[list[Assessment]]:
        certificates = yield from self._first_certificates()
        estimate = self._estimate(certificates)
        doubted = estimate.newton.is_indefinite & certificates.is_constrained & ~is_wary
        doubted &= self._scales.relative(estimate.errors) <= self._tolerance
        if doubted.any() and not isinstance(certificates.curvature, Entries):
            # Downward curvature across an active constraint does no harm, but can outweigh the
            # spring of a small multiplier. So these settings are tried with stiffer springs.
            usual, self._scales = self._scales, self._scales.stiffened(doubted, self._tolerance)
            self._stiffening = (usual.spring / self._scales.spring).max(axis=1, keepdims=True)
            certificates = yield from self._first_certificates()
            estimate = self._estimate(certificates)
        scales = self._scales
        error = np.fmax(scales.relative(estimate.errors), self._slackness_error(certificates))
        natural = scales.natural(self._x, certificates)
        is_strict = (estimate.errors / natural).max(axis=1) <= _STRICT_SHARE * self._tolerance
        results = [
            Assessment(
                error[row],
                estimate.offset[row],
                estimate.uncertainty[row],
                self._noisiest(certificates, row),
                bool(is_strict[row]),
                certificates.doubts.get(row, ""),
            )
            for row in range(len(error))
        ]
        is_stationary, newton = error <= self._tolerance, estimate.newton
        audited = must_audit | (is_stationary & (is_strict | newton.is_indefinite))
        if not audited.any():
            return results
        if certificates.is_constrained and 2 * audited.sum() < len(audited):
            # Projecting a ray costs far more than asking for these few certificates again.
            few = _Test(self._snapshot, self._settings[audited], self._tolerance, self._trend)
            again = iter((yield from few.run(must_audit[audited], is_wary[audited])))
            return [
                next(again) if flag else each for flag, each in zip(audited, results, strict=True)
            ]
        is_beside_barrier = yield from self._is_beside_barrier(
            certificates, newton.step, is_stationary
        )
        seen = yield from self._audit(certificates, estimate, natural, is_stationary)
        for row in np.flatnonzero(audited).tolist():
            result = results[row]
            result.is_stationary, result.width = bool(is_stationary[row]), seen.width[row]
            if seen.decrease[row] > 0:
                result.decrease, result.lower_point = seen.decrease[row], seen.lowest[row]
            result.aside = seen.aside[row] if newton.is_indefinite[row] else None
            if is_beside_barrier[row] or (estimate.assumes_flat[row] and seen.is_curved[row]):
                result.error, result.is_stationary = np.inf, False
            if not result.obstacle:
                result.obstacle = self._obstacle(seen, row, result, newton.is_indefinite[row])
        return results

    def _ask(self, points: Array) -> Asking[Certificates]:
        spring = self._scales.spring
        return ask_certificates(self._snapshot, self._settings, points, spring, self._energy)

    def _first_certificates(self) -> Asking[Certificates]:
        """An equality holds whatever its multiplier, so its spring is sized by the team's terms.

        Only a first set of certificates tells how large those are.
        """
        self._energy = np.zeros(len(self._x))
        certificates = yield from self._ask(self._x)
        if not certificates.is_constrained:
            return certificates
        is_constant = self._trend.is_constant[self._settings]
        # The factor n makes up for the weight of the agent that holds the equality.
        factor = len(self._snapshot.names) * np.where(is_constant, _STIFFER_IF_CONSTANT, 1.0)
        factor = factor * min(1.0, _MAX_SPRING_VARIABLES / self._x.shape[1])
        energy = np.nan_to_num(factor * certificates.energy(self._scales.spring), posinf=0.0)
        self._energy = np.where(energy > 0, energy, 1.0)
        return (yield from self._ask(self._x))

    def _estimate(self, certificates: Certificates) -> _Estimate:
        scales, tolerance = self._scales, self._tolerance
        offset = np.abs(self._snapshot.agent_x[:, self._settings] - self._x).max(axis=0)
        offset = offset + (certificates.gaps[:, :, None] * scales.spring).max(axis=0)

        def solve(negligible: float) -> tuple[NewtonStep, Array]:
            newton = newton_step(
                certificates, scales.typical, tolerance, negligible, self._stiffening
            )
            errors = offset + np.abs(newton.step) + newton.uncertainty
            return newton, np.where(newton.is_level[:, None], errors, np.inf)

        newton, errors = solve(0.0)
        parts = scales.relative(offset), scales.relative(newton.uncertainty)
        fails = scales.relative(errors) > tolerance
        if not fails.any():
            return _Estimate(newton, errors, *parts, np.zeros(len(errors), dtype=bool))
        # A Hessian from finite differences is never exactly singular, even where the optimum is not
        # unique. So its smallest eigenvalues may be taken for zero, if the audit agrees.
        flat_newton, flat_errors = solve(certificates.curvature_error)
        as_flat = fails & (scales.relative(flat_errors) <= tolerance)
        newton = NewtonStep._make(map(partial(_where, as_flat), flat_newton, newton))
        return _Estimate(newton, _where(as_flat, flat_errors, errors), *parts, as_flat)

    def _slackness_error(self, certificates: Certificates) -> Array:
        """The move that changes the objective by Σ multiplier × constraint value.

        Where constraints meet at a narrow angle, a point can be close to each of them and yet far
        from where they meet. Their multipliers are then large, and so is this sum.
        """
        rounding = 4 * EPSILON * dot(certificates.magnitudes, np.abs(self._x)).sum(axis=0)
        excess = np.abs(certificates.slackness.sum(axis=0))
        excess -= self._trend.resolution[self._settings] + rounding
        slope = dot(np.abs(certificates.objective_slopes), self._scales.unit).sum(axis=0)
        # `slope` sums over all variables and so can understate the move. A margin makes up for it.
        return np.asarray(np.where(slope > 0, excess / (_STRICT_SHARE * slope), 0.0))

    def _noisiest(self, certificates: Certificates, row: int) -> tuple[str, float] | None:
        shares = np.nan_to_num(certificates.errors[:, row] @ self._scales.typical[row])
        agent = int(shares.argmax())
        weight = self._snapshot.weights[self._settings[row], agent]
        noise = float(certificates.noises[agent, row] / weight)
        return (self._snapshot.names[agent], noise) if shares[agent] > 0 else None

    def _is_beside_barrier(self, here: Certificates, step: Array, rows: Mask) -> Asking[Mask]:
        """Beside a barrier such as -log(x), the Newton step is short however far the optimum is.

        One tolerance further on, the objective then still falls, and the curvature has collapsed.
        """
        scales, own = self._scales, here.diagonal
        step, reach = _where(rows, step, 0 * self._x), self._tolerance * scales.unit
        move = np.nan_to_num(step / scales.relative(np.abs(step))[:, None]) * reach
        # Close to a barrier, a variable's part of the step is lost in the rounding of the others.
        # So one whose slope could change wholly within a tolerance goes that far, downhill.
        is_sharp = rows[:, None] & (own * reach > here.magnitudes.sum(axis=0))
        move = np.where(is_sharp, -np.sign(here.residual) * reach, move)
        if not move.any():
            return np.zeros(len(step), dtype=bool)
        there = yield from self._ask(self._x + move)
        before, after = (each.curving(step) for each in (here, there))
        # Heuristics: −log's curvature falls to 0.75 at 15% further from 0, and to 0.5 at 41%.
        along_step = (dot(there.residual, step) < 0) & (before > 0) & (after < 0.75 * before)
        # The others' steps can swamp one variable's barrier, so each is also tested alone.
        softened = (own > 0) & (there.diagonal < 0.5 * own)
        if not softened.any():
            return along_step
        goes_on = newton_step(there, scales.typical, self._tolerance, 0.0).step * move > 0
        return np.asarray(along_step | (softened & goes_on).any(axis=1))

    def _audit(
        self, certificates: Certificates, estimate: _Estimate, natural: Array, is_stationary: Mask
    ) -> Asking[Audit]:
        """Along the softest direction, the way that x is going, and a random direction."""
        x, scales, newton = self._x, self._scales, estimate.newton
        sizes = np.where(scales.is_zero, scales.explored, natural)
        sizes = np.maximum(sizes, _MIN_RAY_SCALE * scales.unit)
        # Seeded by the round: a resumed run draws the same, and an unlucky draw is not repeated.
        draws = np.random.default_rng(self._snapshot.round).uniform(-0.5, 0.5, x.shape[1])
        random = sizes * (draws + np.copysign(0.5, draws))
        has_step = is_stationary & newton.step.any(axis=1)
        onward = _where(has_step, newton.step, self._trend.displacement[self._settings])
        onward = _where(np.asarray(onward.any(axis=1)), onward, np.abs(random))
        rays = Rays(x, sizes, np.stack([newton.softest, onward, random], axis=1), self._settings)
        weights = self._snapshot.weights[self._settings].T
        gaps = np.nan_to_num(certificates.gaps[:, :, None] * scales.spring, posinf=0.0)
        errors = _where(is_stationary, estimate.errors, 0 * x)
        return audit(rays, certificates, weights, errors, gaps)

    def _obstacle(self, seen: Audit, row: int, result: Assessment, is_indefinite: bool) -> str:
        if (agent := seen.refuted_agent[row]) >= 0:
            return (
                f"The slope that agent {self._snapshot.names[agent]!r} states does not fit its "
                "objective's values near the point. Check its gradient, if it gives one, and look "
                "for a jump or a downward kink."
            )
        if result.is_stationary and result.lower_point is not None:
            return (
                "The slopes cancel, but the weighted sum is not convex and is lower nearby: the "
                "point is a maximum or a saddle. Start from elsewhere."
            )
        if result.is_stationary and is_indefinite:
            return (
                "The slopes cancel, but the weighted sum is not convex and curves downwards, so "
                "the point may be a saddle. Start from elsewhere to compare."
            )
        return ""


def _where(rows: Mask, chosen: NDArray[Any], otherwise: NDArray[Any]) -> NDArray[Any]:
    return np.where(rows.reshape(-1, *(1,) * (chosen.ndim - 1)), chosen, otherwise)
