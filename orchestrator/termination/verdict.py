"""The verdict on each running setting after a snapshot. It depends on no clock.

The first of these that applies to a setting ends it:

    infeasible    the constraints contradict each other                       feasibility.py
    diverged      an agent oscillates ever wider, or there is no minimum      divergence.py
    failed        an agent's gradient does not fit its function               LocalProblem.defect
    converged     the priorities agree, and the optimality test passes        optimality.py
    round-limit   more rounds would not help                                  stalls.py
    round-limit or completed    the rounds have run out                       reasons.py

A run's log.jsonl has the figures of each optimality test, and each restart.
"""

import numpy as np

from paretomesh.agents.methods import METHODS
from paretomesh.agents.runtime import protocol
from paretomesh.agents.spec import Algorithm
from paretomesh.common.codec import Arrays
from paretomesh.common.logs import Logger
from paretomesh.common.wording import shown
from paretomesh.orchestrator.state.snapshot import BUDGETS, Snapshot, Verdict
from paretomesh.orchestrator.termination.divergence import overstepping, unbounded
from paretomesh.orchestrator.termination.feasibility import TAKING_PART, find_conflict
from paretomesh.orchestrator.termination.optimality import Assessment, assess
from paretomesh.orchestrator.termination.questions import Asking, recall
from paretomesh.orchestrator.termination.reasons import shortfalls
from paretomesh.orchestrator.termination.stalls import NOT_STATIONARY, diagnose, restart_point
from paretomesh.orchestrator.termination.trend import Trend, follow_trend
from paretomesh.scenarios.team import TeamPlan

# The sizes of these limits are heuristics.
_FIRST_FEASIBILITY_ROUND = 8  # early rounds violate constraints as a matter of course
_STRAINED = 1e6  # see `_strain` in agents/methods/edges.py
_GRACE_ROUNDS = 50  # so that a setting which passes at once is still watched for a while
_MAX_MOVEMENT_TO_DIAGNOSE = 0.1  # further apart, certificates at the team's x say little
_FIRST_MINMAX_REVIEW = 256  # min-max is slow at first anyway, and its levels are costly to audit
_MAX_RESTARTS = 5  # a method can be drawn back to the same saddle for ever
_NAMES_SHOWN = 8


def decide(
    snapshot: Snapshot, memory: Arrays, plan: TeamPlan, last: bool, log: Logger
) -> Asking[list[Verdict | None]]:
    """None for a setting that is to go on. `last` says that the rounds have run out.

    `memory` carries notes from one snapshot to the next. It is part of a checkpoint, and is cleared
    when the problem changes.
    """
    algorithm, settings = plan.algorithm, range(len(snapshot.x))
    if conflict := (yield from _infeasibility(snapshot, memory, last)):
        return [conflict for _ in settings]
    verdicts = overstepping(snapshot, last)
    names = plan.variables + snapshot.shares
    verdicts |= yield from unbounded(snapshot, memory, names, bool(plan.maximizing), last)
    if algorithm.tolerance is not None:
        test = _ToleranceTest(snapshot, memory, algorithm, last, log)
        verdicts |= yield from test.run([k for k in settings if k not in verdicts])
    if last:
        defect = "" if algorithm.tolerance else (yield from _defect(snapshot, [0]))
        for setting, why in enumerate(shortfalls(snapshot, algorithm)):
            at_limit = _at_the_limit(snapshot, algorithm.tolerance, defect or why)
            verdicts.setdefault(setting, at_limit)
    return [verdicts.get(setting) for setting in settings]


class _ToleranceTest:
    """Finds the settings that meet the tolerance, and those that never will."""

    def __init__(
        self, snapshot: Snapshot, memory: Arrays, algorithm: Algorithm, last: bool, log: Logger
    ) -> None:
        assert algorithm.tolerance is not None
        self._snapshot, self._memory, self._last, self._log = snapshot, memory, last, log
        self._tolerance, self._is_exact = algorithm.tolerance, METHODS[algorithm.method].is_exact
        self._trend = follow_trend(snapshot, memory)
        self._is_review = last or (self._is_exact and self._trend.is_complete)

    def run(self, running: list[int]) -> Asking[dict[int, Verdict]]:
        snapshot, trend, tolerance = self._snapshot, self._trend, self._tolerance
        settings = range(len(snapshot.x))
        agreed = (snapshot.priority_spread <= tolerance) & np.isin(settings, running)
        ready = agreed & np.isfinite(snapshot.violations + snapshot.objectives).all(axis=1)
        # Certificates are costly, so they are asked for only of a team at rest, or a slow one.
        at_rest = ready & (trend.movement <= tolerance)
        reviewed = ready & self._is_review & (trend.is_slow | at_rest | self._last)
        reviewed &= trend.movement <= _MAX_MOVEMENT_TO_DIAGNOSE
        if snapshot.targets is not None and trend.rounds < _FIRST_MINMAX_REVIEW and not self._last:
            reviewed &= at_rest
        # tolerance × max(1, |x|) says little of a variable whose scale is far below 1. So a setting
        # that fails the strict test must keep passing the plain one until the run is twice as long,
        # plus _GRACE_ROUNDS. `since` is the first round of its current unbroken series of passes.
        since = recall(self._memory, "promise_kept_since", np.full(len(settings), np.inf))
        began = snapshot.round - trend.rounds
        waited = (snapshot.round >= 2 * since - began + _GRACE_ROUNDS) | self._last
        examined = np.flatnonzero(at_rest | reviewed)
        # Min-max's faint weighted sum can make a tiny hollow of a saddle. A restart leaves that.
        restarts = recall(self._memory, "restarts", np.zeros(len(settings)))
        is_wary = (restarts == 0) & (snapshot.targets is not None and not self._last)
        found = yield from assess(snapshot, examined, tolerance, trend, waited | reviewed, is_wary)
        passed = [k for k, each in found.items() if at_rest[k] and each.meets(tolerance)]
        since[:] = np.where(np.isin(settings, passed), np.minimum(since, snapshot.round), np.inf)
        converged = [k for k in passed if found[k].is_strict or waited[k]]
        if converged or self._is_review:
            defect = yield from _defect(snapshot, converged or [0])
            if defect:
                return dict.fromkeys(running, Verdict("failed", defect))
        if found:
            _log_test(self._log, snapshot, trend, found, converged)
        verdicts = dict.fromkeys(converged, Verdict("converged"))
        for k in np.flatnonzero(agreed & ~np.isin(settings, passed)).tolist():
            if verdict := (yield from self._restart_or_give_up(k, found.get(k), at_rest[k])):
                verdicts[k] = verdict
        return verdicts

    def _restart_or_give_up(
        self, setting: int, found: Assessment | None, is_at_rest: bool
    ) -> Asking[Verdict | None]:
        snapshot, trend, tolerance = self._snapshot, self._trend, self._tolerance
        if found and self._is_exact and not self._last:
            x = restart_point(trend, setting, found, snapshot.x[setting], tolerance)
            restarts = recall(self._memory, "restarts", np.zeros(len(snapshot.x)))
            if x is not None and restarts[setting] < _MAX_RESTARTS:
                restarts[setting] += 1
                why = "beside a saddle" if found.is_stationary else "where it stood"
                self._log.debug(f"Restarted a stalled setting {why}.", round=snapshot.round)
                yield protocol.Restart(setting, x)
                return None
        stall = diagnose(trend, setting, found, tolerance) if self._is_review else None
        if not (stall and (stall.is_final or self._last) and (self._is_exact or is_at_rest)):
            return None
        outlook = "more would not help" if stall.is_final else "the team had stopped improving"
        missed = f"The tolerance of {tolerance:g} was not met in {snapshot.round:,} rounds"
        return Verdict("round-limit", f"{missed}, and {outlook}. {stall.why}")


def _log_test(
    log: Logger, snapshot: Snapshot, trend: Trend, found: dict[int, Assessment], ended: list[int]
) -> None:
    """The figures of one setting: the worst that converged, or else the one that came nearest."""
    errors = {setting: found[setting].error for setting in ended or found}
    setting = (max if ended else min)(errors, key=errors.__getitem__)
    each = found[setting]
    relative = {
        "priority_spread": snapshot.priority_spread[setting],
        "movement": trend.movement[setting],
        "error": each.error,
        "consensus_and_feasibility": each.offset,
        "uncertainty": each.uncertainty,
    }
    log.debug(
        f"The optimality test {'passed' if ended else 'did not end the run'}.",
        round=snapshot.round,
        converged=len(ended),
        relative={name: float(v) if np.isfinite(v) else None for name, v in relative.items()},
        is_strict=each.is_strict,
        obstacle=each.obstacle,
    )


def _defect(snapshot: Snapshot, settings: list[int]) -> Asking[str]:
    replies = yield protocol.Question("defects", {"settings": np.array(settings, dtype=np.float64)})
    for name, reply in zip(snapshot.names, replies, strict=True):
        for _, defect in reply.notes.values():
            return f"Agent {name!r}: {defect}"
    return ""


def _infeasibility(snapshot: Snapshot, memory: Arrays, last: bool) -> Asking[Verdict | None]:
    """Constraints are private, so they are asked for only if a violation persists.

    That is looked for each time that the run has doubled in length, until the answer is known. If
    the data changes too often for that, the growth of ADMM's penalty gives the sign.
    """
    worst = snapshot.violations.max(axis=1)
    is_strained = any(np.max(each.get("strain", 0)) > _STRAINED for each in snapshot.diagnostics)
    is_strained &= "next_doubt" not in memory
    first = snapshot.round + (0 if is_strained else _FIRST_FEASIBILITY_ROUND)
    due = recall(memory, "next_doubt", np.full(len(worst), first))
    began = recall(memory, "doubt_began", np.full(len(worst), snapshot.round))
    if np.isinf(due).any() or not (last or snapshot.round >= due.max()):
        return None
    before = recall(memory, "violation_before", np.full(len(worst), np.inf))
    stuck = (worst > 0) & ((worst >= before / 2) | last | is_strained)
    due[:], before[:] = max(2 * snapshot.round - began[0], first + 1), worst
    if not stuck.any():
        return None
    setting = int(stuck.argmax())
    finding = yield from find_conflict(snapshot.x[setting], setting, snapshot.weights[setting])
    due[:] = np.inf if finding.is_settled else due
    if not finding.conflicting:
        return None
    is_marked = finding.pressure > TAKING_PART * finding.pressure.max()
    replies = yield protocol.Question("couplings", {"point": 1.0 * is_marked})
    of_shares = is_marked[len(is_marked) - len(snapshot.shares) :]
    marked = (name for name, m in zip(snapshot.shares, of_shares, strict=True) if m and name)
    ties = list(dict.fromkeys(marked))
    agents = [agent for agent in finding.conflicting if snapshot.names[agent] != BUDGETS]
    for agent in agents:
        texts = (text for _, text in replies[agent].notes.values())
        ties += [f"{snapshot.names[agent]}'s constraint {shown(text)}" for text in texts]
    names = [repr(snapshot.names[agent]) for agent in agents]
    return Verdict(
        "infeasible",
        f"No point meets all the constraints: those that bind agent{'s' * (len(names) > 1)} "
        f"{_some(names)}, shared ones and bounds included, contradict each other"
        f"{f' through {_some(ties)}' if ties else ''}. Relax one of them.",
    )


def _some(names: list[str]) -> str:
    return ", ".join(names[:_NAMES_SHOWN]) + (" and others" if names[_NAMES_SHOWN:] else "")


def _at_the_limit(snapshot: Snapshot, tolerance: float | None, why: str) -> Verdict:
    if tolerance is None:
        return Verdict("completed", why)
    missed = f"The tolerance of {tolerance:g} was not met in {snapshot.round:,} rounds."
    return Verdict("round-limit", f"{missed} {why or NOT_STATIONARY}")
