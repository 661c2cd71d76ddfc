"""The orchestrator's side of a checkpoint, and the schedule that follows from it.

The round of each scheduled snapshot is a function of this state alone, never of the clock. That
is why a run that is rolled back stops at the same round, with the same bits.
"""

import math
from collections.abc import Container
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from paretomesh.agents.holding import Mentions
from paretomesh.agents.methods import METHODS
from paretomesh.common.codec import Array, Arrays
from paretomesh.orchestrator.state.record import (
    TRACE_COLUMNS,
    TRACED_AGENTS,
    TRACED_SETTINGS,
    PointRecord,
)
from paretomesh.orchestrator.state.snapshot import Snapshot, Verdict
from paretomesh.scenarios.team import Change, TeamPlan

# All heuristics.
_MAX_SAMPLES = 200  # in one setting's trace; beyond that, the most crowded is dropped
_MIN_SAMPLES = 32  # a trace that is told to stop growing may still reach this many
_LARGE_TEAM = 200  # a larger team is sampled less often, since a snapshot costs several rounds
# In rounds. Shorter gaps spend more time on snapshots; longer ones notice convergence later.
_MIN_SNAPSHOT_GAP = 4
_MAX_SNAPSHOT_GAP = 2000
_LIVE_SNAPSHOT_GAP, _MAX_LIVE_SNAPSHOT_GAP = 16, 64  # after new data, and while it keeps coming
# In a search, some setting comes to rest at nearly every snapshot, and testing it costs about as
# much as ten rounds. So its tests are this far apart, or this many to a doubling of the rounds.
_SEARCH_TEST_GAP, _SEARCH_TESTS = 8, 10
# A larger batch shares each round's overhead among more settings, but needs more memory.
_BATCH_SETTINGS = 2000
_BATCH_MESSAGE_NUMBERS = 1 << 17  # 1 MiB in one agent's message
_BATCH_SNAPSHOT_NUMBERS = 1 << 22  # 32 MiB in the messages of all agents


class Settings(NamedTuple):
    """Those that a front's search asks for. With `targets`, they are solved by min-max."""

    priorities: Array  # (S, k), stated by all agents alike
    targets: Array | None = None  # (S, k), in the sign of what is minimized
    starts: Array | None = None  # (S, m); a row of nan leaves the agents their own


class Journal(Struct):
    """Live changes and lost agents. Stored apart from checkpoints, so no rollback undoes them."""

    changes: list[Change] = []
    lost: list[int] = []
    numbers: list[int] = []  # of `changes`, counted from 1, since old ones are dropped


class Setting(Struct):
    """One weight vector of a batch: its trace so far, and its point once it has finished."""

    smallest_priority: float
    start_mean: Array
    trace: list[list[float]] = []
    priority_trace: list[Array] = []
    point: PointRecord | None = None
    start: Array | None = None


class Batch(Struct):
    """Settings that the team runs together. A `position` is an index into `running`."""

    settings: list[Setting]
    running: list[int]  # those of `settings` without a point yet
    present: list[int]  # the agents that have not left
    priorities: Array  # (running, objectives): the mean of the stated rows
    start_norm: float
    team_size: int
    points_before: int  # the number of points from earlier batches
    round: int = 0
    changed_at: int = 0  # the round of the last change, from which the schedule counts
    changes_made: int = 0  # of the scenario's; in release 0.1, with the journal's among them
    journal_made: int | None = None  # the number of the last of the journal's; None in release 0.1
    last_snapshot: int = 0
    next_snapshot: int = field(default=0, name="next_survey")
    next_sample: int = 1  # the round from which the traces are due another sample
    memory: Arrays = {}  # what the termination tests keep between snapshots, by position
    mentions: dict[int, Mentions] = {}  # of each agent that began it, if its method says
    criteria: int = 0  # how many there are
    targets: Array | None = None  # (running, all objectives), under min-max
    max_samples: int = _MAX_SAMPLES
    next_test: int = 0  # a snapshot before this round only serves the traces

    @property
    def ranked(self) -> list[int]:
        """The objectives that the priorities are over."""
        return [*range(self.criteria)] or self.present

    def schedule(self, plan: TeamPlan) -> None:
        """Set the next snapshot's round, just after a snapshot or a change."""
        since = self.round - self.changed_at
        if self.round >= self.next_sample or not since:
            density = 10 if self.team_size <= _LARGE_TEAM else 3
            self.next_sample = self.changed_at + _next_sample(since, density)
        gap = _MAX_SNAPSHOT_GAP
        if plan.algorithm.tolerance is not None:
            # A gap of 4% of the rounds so far keeps the rounds run after convergence to that share.
            gap = min(max(_MIN_SNAPSHOT_GAP, since // 25), gap)
        due, every = self.round + gap, plan.algorithm.barrier_every
        # Tests may restart a setting that is not convex. `run` must do so in the same round as the
        # sweep did, or a point's recipe could lead to another local optimum.
        is_convex_search = plan.front and plan.front.fills and plan.front.convex
        if plan.algorithm.barrier and (is_convex_search or self.targets is not None):
            if self.round >= self.next_test or not since:
                self.next_test = self.round + max(gap, _SEARCH_TEST_GAP, since // _SEARCH_TESTS)
            due = self.next_test
        self.next_snapshot = -(-min(self.next_sample, due) // every) * every  # up to a barrier

    def schedule_after_new_data(self, plan: TeamPlan) -> None:
        """Data may change every few rounds, so that puts off a snapshot, but not for ever."""
        due = min(self.round + _LIVE_SNAPSHOT_GAP, self.last_snapshot + _MAX_LIVE_SNAPSHOT_GAP)
        self.next_sample, every = max(self.round + 1, due), plan.algorithm.barrier_every
        self.next_snapshot = -(-self.next_sample // every) * every

    def stop_growing(self) -> None:
        """From now on, a new sample takes the place of an old one."""
        self.max_samples = max(_MIN_SAMPLES, *(len(setting.trace) for setting in self.settings))

    def add_samples(self, snapshot: Snapshot, only: Container[int] | None = None) -> None:
        columns = (
            np.full(len(self.running), float(snapshot.round)),
            *snapshot.scalarized,
            snapshot.disagreement,
            snapshot.priority_spread,
        )
        rows, corners = np.column_stack(columns).tolist(), self._traced_priorities(snapshot)
        for position, number in enumerate(self.running):
            setting = self.settings[number]
            sampled = setting.trace and setting.trace[-1][0] == snapshot.round
            if sampled or (only is not None and position not in only):
                continue
            if len(setting.trace) >= self.max_samples:
                rounds = np.array([row[0] for row in setting.trace])
                crowded = int((rounds[2:] - rounds[:-2]).argmin()) + 1
                del setting.trace[crowded], setting.priority_trace[crowded : crowded + 1]
            setting.trace.append(rows[position])
            if number < TRACED_SETTINGS:
                setting.priority_trace.append(corners[position].copy())

    def point(self, snapshot: Snapshot, position: int, verdict: Verdict) -> PointRecord:
        """The outcome of the running setting at `position`, with a place for every agent."""
        setting = self.settings[self.running[position]]

        def padded(values: Array, absent: float = math.nan) -> Array:
            filled = np.full((self.team_size, *values.shape[1:]), absent)
            filled[self.present] = values
            return filled

        def by_objective(values: Array, absent: float = math.nan) -> Array:
            return values if self.criteria else padded(values, absent)

        # The snapshot may have further columns for the budgets' shares, and a row for their sums.
        count, (is_held, is_decided) = len(self.present), snapshot.holdings
        size = len(is_decided)

        def held(values: Array) -> Array:
            return padded(np.where(is_held, values[:count, position, :size], math.nan))

        bounds = [
            each["gradient_bound"][position]
            for each in snapshot.diagnostics
            if "gradient_bound" in each
        ]
        return PointRecord(
            status=verdict.status,
            message=verdict.message,
            rounds=snapshot.round,
            priorities=by_objective(snapshot.priorities[position], 0.0),
            x=snapshot.answer(position),
            objectives=by_objective(snapshot.values[position]),
            weighted_objective=float(snapshot.scalarized[0, position]),
            disagreement=float(snapshot.disagreement[position]),
            violation=float(snapshot.violations[position].max()),
            agent_x=held(snapshot.agent_x),
            agent_x_average=held(snapshot.agent_x_average),
            agent_priorities=padded(by_objective(snapshot.agent_priorities[:, position].T, 0.0).T),
            smallest_priority=setting.smallest_priority,
            start_norm=self.start_norm,
            start_mean=setting.start_mean,
            gradient_bound=float(max(bounds, default=math.nan)),
            trace=np.reshape(setting.trace, (-1, len(TRACE_COLUMNS))),
            priority_trace=np.reshape(setting.priority_trace, (-1, *self._traced_shape)),
            totals={name: np.array(values[position]) for name, values in snapshot.totals.items()},
            prices={name: np.array(values[position]) for name, values in snapshot.prices.items()},
            targets=None if self.targets is None else self.targets[position],
            start=setting.start,
        )

    @property
    def _traced_shape(self) -> tuple[int, int]:
        rows = min(TRACED_AGENTS, self.team_size)
        return rows, min(TRACED_AGENTS, self.criteria) or rows

    def _traced_priorities(self, snapshot: Snapshot) -> Array:
        """The top left corner of each setting's priority matrix W; nan for agents that left."""
        rows = [agent for agent in self.present[:TRACED_AGENTS] if agent < TRACED_AGENTS]
        columns = [each for each in self.ranked[:TRACED_AGENTS] if each < TRACED_AGENTS]
        shown = snapshot.agent_priorities[: len(rows), :TRACED_SETTINGS, : len(columns)]
        corners = np.full((shown.shape[1], *self._traced_shape), math.nan)
        corners[:, np.array(rows, np.intp)[:, None], columns] = shown.swapaxes(0, 1)
        return corners


class Progress(Struct):
    points: list[PointRecord] = []  # of finished batches
    batch: Batch | None = None
    changes: list[Change] = []
    rounds: int = 0
    seconds: float = 0.0
    messages: int = 0
    batches: int = 0
    bytes: int = 0
    unlisted_changes: int = 0


def batch_size(plan: TeamPlan) -> int:
    """The most settings in one batch. A larger sweep is split into several."""
    n = len(plan.agents)
    numbers = n + METHODS[plan.algorithm.method].message_width(len(plan.variables))
    fitting = min(_BATCH_MESSAGE_NUMBERS // numbers, _BATCH_SNAPSHOT_NUMBERS // (n * numbers))
    return max(1, min(_BATCH_SETTINGS, fitting))


def _next_sample(rounds: int, density: int) -> int:
    """The next round on a log scale with `density` samples per decade.

    For ten these are 1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 25, …
    """
    exponent = int(density * math.log10(rounds)) if rounds else 0
    while round(10 ** (exponent / density)) <= rounds:
        exponent += 1
    return round(10 ** (exponent / density))
