"""Why a setting has stopped improving, and whether to start it afresh or give it up."""

from typing import NamedTuple

import numpy as np

from paretomesh.common.codec import Array
from paretomesh.orchestrator.state.progress import Batch, Progress
from paretomesh.orchestrator.state.snapshot import Verdict
from paretomesh.orchestrator.termination.optimality import Assessment
from paretomesh.orchestrator.termination.trend import Trend

# The fewest rounds after which each kind of stall ends a run. They are heuristics: the weaker the
# evidence, the longer the wait. In a linear program ADMM's duals can build up for thousands of
# rounds while x stands still, so a stall with no known cause gets the most.
_WAIT_IF_UNCHECKABLE = 128
_WAIT_IF_FLAT_OR_NOISY = 256
_WAIT_IF_STILL = 2048
_WAIT_IF_OSCILLATING = 8192
# Heuristics. Giving up sooner would lose the ends of fronts, and later would only cost time.
_LOPSIDED = 2e-6  # the smallest priority over the largest
_MAX_SLOWDOWN = 4  # times the rounds that a usual setting took
_MAX_SLOWDOWN_IF_LOCAL = 2.5
_WAIT_IF_LOPSIDED = 200
NOT_STATIONARY = (
    "The point is not stationary to that tolerance, so it may not be the optimum. The usual causes "
    "are a step too small to get anywhere; a start on a very steep slope; a kink under another "
    "method than 'admm'; and a sum that is not convex."
)


def restart_point(
    trend: Trend, setting: int, found: Assessment, x: Array, tolerance: float
) -> Array | None:
    """Where to start the method afresh, if that could end a stall."""
    if found.is_stationary:  # no gradient leads away from a maximum or a saddle
        # The way down may follow a curved constraint, where no straight ray finds a lower point.
        return found.aside if found.lower_point is None else found.lower_point
    if not trend.is_complete or trend.rounds < _WAIT_IF_UNCHECKABLE or found.obstacle:
        return None
    # After a start on a steep slope, ADMM's penalty can be so stiff that a whole window gains far
    # less than one ray does. Or its duals can be so large that their rounding hides the KKT error.
    # The factors are heuristics, and 1e-14 is some 50 roundings.
    is_too_stiff = trend.change[setting] < 1e-2 * found.decrease
    is_rounded_off = found.uncertainty > max(tolerance / 4, found.error / 100, 1e-14)
    is_rounded_off &= not found.noisiest and trend.rounds < 2 * _WAIT_IF_FLAT_OR_NOISY
    return x if is_too_stiff or is_rounded_off else None


class Stall(NamedTuple):
    why: str
    is_final: bool  # it has lasted long enough to end the run


def diagnose(
    trend: Trend, setting: int, found: Assessment | None, tolerance: float
) -> Stall | None:
    """For a setting whose priorities agree. None if it is still making progress.

    x counts as drifting, and not just oscillating, if it travelled ten times the movement.
    """
    # All the factors are heuristics. Looser ones end a slow run too soon, and stricter ones let a
    # stalled run go on to the round limit. None of them can make a setting `converged`.
    movement, travel, rounds = trend.movement[setting], trend.travel[setting], trend.rounds
    is_slow, resolution = trend.is_slow[setting], trend.resolution[setting]
    is_settled, is_drifting = trend.change[setting] <= resolution, travel > 10 * movement
    is_noisy = found and found.uncertainty > tolerance / 4 and not found.decrease
    if found and is_noisy and np.isfinite(found.error):
        is_at_floor = tolerance < found.uncertainty and found.error <= 3 * found.uncertainty
        jitters = is_slow and travel <= 10 * max(movement, found.uncertainty)
        if is_at_floor or (jitters and found.error <= 100 * found.uncertainty):
            return Stall(_noise_limit(found), is_final=True)
    if found and found.obstacle and is_slow and (movement <= tolerance or not is_drifting):
        return Stall(found.obstacle, rounds >= _WAIT_IF_UNCHECKABLE)
    if found and is_settled and found.decrease <= resolution and found.width > tolerance:
        is_singular = np.isinf(found.error) and movement <= tolerance
        if (is_singular and travel > 100 * tolerance) or (is_slow and is_drifting):
            return Stall(_flat(found.width), rounds >= _WAIT_IF_FLAT_OR_NOISY)
        if is_singular and is_slow:
            return Stall(_flat(found.width), rounds >= 2 * _WAIT_IF_FLAT_OR_NOISY)
    if trend.reduction[setting] < 1.5 and rounds >= _WAIT_IF_FLAT_OR_NOISY:
        why = f"{NOT_STATIONARY} {_noise(found)}" if found and is_noisy else NOT_STATIONARY
        if is_settled and movement <= np.sqrt(tolerance):
            return Stall(why, rounds >= _WAIT_IF_STILL)
        if not is_drifting:
            return Stall(why, bool(is_noisy) or rounds >= _WAIT_IF_OSCILLATING)
    return None


def give_up_slow(progress: Progress, batch: Batch, is_local: bool) -> list[Verdict | None]:
    """A verdict for each running setting that is far slower than the rest, and can be spared.

    A front's search tries extreme priorities to find its ends. If answers may be only local optima
    (`is_local`), it also tries many starts. And it makes up for a lost min-max point with another.
    """
    points = [*progress.points, *(setting.point for setting in batch.settings if setting.point)]
    converged, is_minmax = [p for p in points if p.status == "converged"], batch.targets is not None
    usual = [point.rounds for point in converged if (point.targets is not None) == is_minmax]
    slowdown = _MAX_SLOWDOWN_IF_LOCAL if is_local else _MAX_SLOWDOWN
    if len(usual) >= 3:  # the fewest settings whose median ignores an outlier
        limit = max(_WAIT_IF_LOPSIDED, slowdown * float(np.median(usual)))
    else:  # min-max takes longer than any weighted sum, but not without end
        slowest = max((point.rounds for point in converged), default=np.inf)
        limit = max(_WAIT_IF_STILL, _MAX_SLOWDOWN * slowest) if is_minmax else np.inf
    if batch.round <= limit:
        return [None] * len(batch.running)
    late = f"was given up after {batch.round:,} rounds, far more than the others needed."
    other = Verdict("round-limit", f"The setting {late}") if is_local or is_minmax else None
    verdict = Verdict("round-limit", f"These priorities are too lopsided: the setting {late}")
    lopsided = batch.priorities.min(axis=1) < _LOPSIDED * batch.priorities.max(axis=1)
    return [verdict if each and not is_minmax else other for each in lopsided]


def _noise(found: Assessment) -> str:
    if found.noisiest is None:
        return "Rounding hides the rest: the tolerance is too fine, or the problem ill-conditioned."
    name, level = found.noisiest
    if level > 0:
        return (
            f"The objective of agent {name!r} is noisy or rounded, by about {level:.1g}, as in "
            "single precision or a simulation."
        )
    return f"The slope of agent {name!r} is only known to so many digits."


def _noise_limit(found: Assessment) -> str:
    return (
        f"{_noise(found)} That lets x be found to about {found.error:.1g} × max(1, |x|), and no "
        f"closer. Set a tolerance of {10 ** np.ceil(np.log10(2 * found.error)):g} to accept that."
    )


def _flat(width: float) -> str:
    if np.isinf(width):
        return (
            "The objective's value is settled, but x is not: it can move far with no visible rise. "
            "The minimum may never be reached, as in a logistic regression on separable data. "
            "Add bounds or a small quadratic term."
        )
    return (
        "The optimum is flat: the objective's value is settled, but x is determined only to about "
        f"{width:.1g} × max(1, |x|). A small quadratic term would single out one point."
    )
