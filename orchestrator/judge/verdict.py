"""The verdict on each running setting after a survey. It depends on no clock."""

import numpy as np

from paretomesh.orchestrator.judge.convergence import converged
from paretomesh.orchestrator.judge.feasibility import find_conflict
from paretomesh.orchestrator.judge.questions import Asking, recall
from paretomesh.orchestrator.judge.reasons import shortfalls
from paretomesh.orchestrator.judge.runaway import overstepping, unbounded
from paretomesh.orchestrator.survey import Survey, Verdict
from paretomesh.scenarios.team import TeamPlan
from paretomesh.transport.codec import Array, Arrays

_FIRST_DOUBT_ROUND = 8
_STANDSTILL_ROUNDS = 2_000
_NAMES_SHOWN = 8
_NOT_STATIONARY = (
    "The point is not stationary to that tolerance, so it may not be the optimum. The usual causes "
    "are a tolerance finer than rounding allows; a step too small to get anywhere; a minimum that "
    "is never reached, as in a logistic regression on separable data without l2; a kink inside a "
    "Python function, which a formula or CVXPY would handle exactly; and a sum that is not convex."
)


def judge(
    survey: Survey, memory: Arrays, plan: TeamPlan, last: bool
) -> Asking[list[Verdict | None]]:
    """None for a setting that is to go on. `memory` is the judge's own, since the last change."""
    tolerance, settings = plan.algorithm.tolerance, range(len(survey.x))
    if conflict := (yield from _infeasibility(survey, memory, last)):
        return [conflict for _ in settings]
    verdicts = overstepping(survey, last)
    verdicts |= yield from unbounded(survey, memory, plan.variables, last)
    if tolerance is not None:
        for setting in np.flatnonzero((yield from converged(survey, memory, tolerance, last))):
            verdicts[int(setting)] = Verdict("converged")
    if tolerance is not None and plan.algorithm.method == "admm":  # its limit is a generous one
        for setting in np.flatnonzero(_standing_still(survey, memory, tolerance)):
            verdicts.setdefault(int(setting), _given_up(survey, tolerance))
    if last:
        for position, why in enumerate(shortfalls(survey, plan.algorithm)):
            verdicts.setdefault(position, _at_the_limit(survey, tolerance, why))
    return [verdicts.get(setting) for setting in settings]


def _infeasibility(survey: Survey, memory: Arrays, last: bool) -> Asking[Verdict | None]:
    """Constraints are private, so they are asked for only when a violation will not go away."""
    worst = survey.violations.max(axis=1)
    due = recall(memory, "next_doubt", np.full(len(worst), survey.round + _FIRST_DOUBT_ROUND))
    if np.isinf(due).any() or not (last or survey.round >= due.max()):
        return None
    before = recall(memory, "violation_before", np.full(len(worst), np.inf))
    stuck = (worst > 0) & ((worst >= before / 2) | last)
    due[:], before[:] = 2 * survey.round, worst
    if not stuck.any():
        return None
    finding = yield from find_conflict(survey.x[stuck.argmax()])
    due[:] = np.inf if finding.is_settled else due
    if not finding.conflicting:
        return None
    names = [repr(survey.names[agent]) for agent in finding.conflicting]
    whose = ", ".join(names[:_NAMES_SHOWN]) + (" and others" if names[_NAMES_SHOWN:] else "")
    return Verdict(
        "infeasible",
        f"No point meets all the constraints: those that bind agent{'s' * (len(names) > 1)} "
        f"{whose}, shared ones and bounds included, contradict each other. Relax one of them.",
    )


def _standing_still(survey: Survey, memory: Arrays, tolerance: float) -> Array:
    """1 where the team has long been together, with an objective that no longer changes a bit."""
    values = (survey.priorities * survey.objectives).sum(axis=1)
    first, held = recall(memory, "first_value", values), recall(memory, "held_value", values)
    since = recall(memory, "held_since", np.full(len(values), survey.round))
    sizes = np.maximum(np.abs(survey.x).max(axis=1), 1.0)
    still = np.abs(values - held) <= 1e-15 * (np.abs(values) + np.minimum(np.abs(first), 1e-15))
    still &= (survey.disagreement <= np.sqrt(tolerance) * sizes) & (survey.priority_spread < 1e-6)
    held[~still], since[~still] = values[~still], survey.round
    waited: Array = (survey.round >= 3 * since + _STANDSTILL_ROUNDS).astype(np.float64)
    return waited


def _given_up(survey: Survey, tolerance: float) -> Verdict:
    return Verdict(
        "round-limit",
        f"The team stopped making progress short of the tolerance of {tolerance:g}, and gave up "
        f"after {survey.round:,} rounds. {_NOT_STATIONARY}",
    )


def _at_the_limit(survey: Survey, tolerance: float | None, why: str) -> Verdict:
    if tolerance is None:
        return Verdict("completed", why)
    missed = f"The tolerance of {tolerance:g} was not met in {survey.round:,} rounds."
    return Verdict("round-limit", f"{missed} {why or _NOT_STATIONARY}")
