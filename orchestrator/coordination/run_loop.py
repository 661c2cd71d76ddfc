"""The course of a run, as a script: a generator that yields the steps in `steps.py`.

`machine.py` performs each step and resumes the script with the result, so this reads as sequential
code but does no I/O of its own. A new epoch discards the script and starts another from a
checkpoint. So all that affects a result must be kept in `Progress` or the journal.
`agents/runtime/protocol.py` explains the protocol.
"""

import copy
from collections.abc import Callable, Sequence

import numpy as np
from msgspec.structs import replace

from paretomesh.agents.holding import Mentions
from paretomesh.agents.runtime import protocol
from paretomesh.common.logs import Logger
from paretomesh.common.wording import described_point
from paretomesh.orchestrator.coordination.changes import Changes
from paretomesh.orchestrator.coordination.checkpointer import Checkpointer
from paretomesh.orchestrator.coordination.holdings import Holdings
from paretomesh.orchestrator.coordination.reporting import ask_verdicts, stack, take_snapshot
from paretomesh.orchestrator.coordination.steps import Ask, Idle, Run, Script
from paretomesh.orchestrator.state.progress import Batch, Progress, Setting, Settings, batch_size
from paretomesh.orchestrator.state.record import PointRecord, RunRecord, overall
from paretomesh.orchestrator.state.snapshot import Snapshot, Verdict
from paretomesh.orchestrator.termination.stalls import give_up_slow
from paretomesh.scenarios.team import Change, TeamPlan

# Chooses a front's next settings from the points found so far. None ends the search.
Planner = Callable[[Sequence[PointRecord]], Settings | None]


class RunLoop:
    def __init__(
        self,
        plan: TeamPlan,
        checkpointer: Checkpointer,
        changes: Changes,
        clock: Callable[[], float],
        planner: Planner | None = None,
        follow: bool = False,
    ) -> None:
        self.plan = plan
        self.changes = changes
        self.checkpointer = checkpointer
        self.progress = Progress()
        self.alarmed = False  # an agent has reported a blow-up since the last snapshot
        self.stopping: Verdict | None = None  # set once a stop has been requested
        self.keep_rest_verdict = False  # whether that stop keeps the verdict of a team at rest
        self.latest: tuple[Batch, Snapshot] | None = None
        self.settled: list[Verdict] | None = None  # the verdicts, while the team is at rest
        self._clock = clock
        self._planner = planner
        self.follows = follow
        self._timed_until: float | None = None
        self._stopped_at_rest: Verdict | None = None
        self._holdings: Holdings | None = None

    @property
    def _log(self) -> Logger:
        return self.changes.log

    @property
    def is_urgent(self) -> bool:
        """Whether something needs a barrier now, ahead of the schedule."""
        return self.alarmed or self.stopping is not None or self.changes.has_requests

    def script(self, members: list[int]) -> Script[Verdict]:
        plan = self.plan
        self.alarmed = False
        self.settled = self._timed_until = self._stopped_at_rest = None
        replies = yield Ask(
            members, protocol.Prepare(plan.algorithm, len(plan.agents), len(plan.variables))
        )
        mentions = {
            a: r.mentions or Mentions([], []) for a, r in zip(members, replies, strict=True)
        }
        self.changes.has_live_data |= any(reply.number for reply in replies)
        self._holdings = None
        self.progress = progress = yield from self._restore(mentions)
        while batch := progress.batch or (yield from self._begin(mentions)):
            while batch.running:
                yield from self.changes.apply_due(progress, batch)
                if self.stopping:
                    yield from self.checkpointer.save(progress, self._log)
                    yield from self._snapshot(batch)
                    return self.stopping
                if self.checkpointer.is_due:
                    yield from self.checkpointer.save(progress, self._log)
                yield from self._advance(batch)
                yield from self._review(batch)
            progress.points += [setting.point for setting in batch.settings if setting.point]
            progress.batch = self.latest = None
        return overall(progress.points)

    def record(self, verdict: Verdict) -> RunRecord:
        """The run so far. An unfinished setting is given as it was at the last snapshot."""
        progress, points = self.progress, list(self.progress.points)
        if self.latest and self.latest[0].points_before == len(points):
            batch, snapshot = self.latest
            unfinished = self._stopped_at_rest or verdict
            for number, setting in enumerate(batch.settings):
                point = setting.point
                points.append(
                    point or batch.point(snapshot, batch.running.index(number), unfinished)
                )
        return RunRecord(
            plan=self.plan,
            status=verdict.status,
            message=verdict.message,
            rounds=progress.rounds,
            seconds=progress.seconds,
            messages=progress.messages,
            batches=progress.batches,
            points=points,
            changes=list(progress.changes),
            warnings=[],
            bytes=progress.bytes,
            has_live_data=self.changes.has_live_data,
            unlisted_changes=progress.unlisted_changes,
        )

    def _restore(self, mentions: dict[int, Mentions]) -> Script[Progress]:
        return self.checkpointer.restore(self.plan, mentions)

    def _begin(self, mentions: dict[int, Mentions]) -> Script[Batch | None]:
        plan, progress = self.plan, self.progress
        command = self._next_batch()
        if command is None:
            return None
        count, n, members = command.end - command.first, len(plan.agents), sorted(mentions)
        self._holdings = holdings = Holdings(plan, mentions, members, command.targets is not None)
        chosen = np.full((count, holdings.width), np.nan)
        if command.starts is not None:
            chosen[:, : len(plan.variables)] = command.starts
        shape = count, len(plan.criteria or members)
        replies = yield Ask(
            members,
            [
                replace(
                    command,
                    present=members,
                    holding=holdings.of_agent[agent],
                    starts=None if command.starts is None else chosen[:, held],
                )
                for agent, held in zip(members, holdings.held, strict=True)
            ],
            [{"stated": shape, "start": held.shape} for held in holdings.held],
        )
        stated = stack(replies, "stated")
        starts = holdings.spread([reply.arrays["start"] for reply in replies], holdings.held, 0.0)
        priorities, smallest = stated.mean(axis=0), stated.min(axis=(0, 2)).tolist()
        progress.batches += 1
        progress.batch = batch = Batch(
            settings=[
                Setting(
                    least,
                    holdings.mean(starts[:, None], row[None])[0, : len(plan.variables)],
                    start=None if np.isnan(start).all() else start[: len(plan.variables)],
                )
                for least, row, start in zip(smallest, priorities, chosen, strict=True)
            ],
            running=list(range(count)),
            present=members,
            priorities=priorities,
            start_norm=float(np.linalg.norm(starts, axis=1).max()),
            team_size=n,
            points_before=len(progress.points),
            mentions=mentions,
            criteria=len(plan.criteria),
            targets=command.targets,
            journal_made=0,
        )
        for agent in sorted({*range(n)} - {*members}):
            self.changes.record_change(progress, batch, Change(0, agent, None))
        initial, _ = yield from take_snapshot(holdings, batch)
        batch.add_samples(initial)
        batch.schedule(plan)
        self._log.debug("Began a batch.", settings=count, round=0)
        return batch

    def _next_batch(self) -> protocol.Begin | None:
        plan, size, first = self.plan, batch_size(self.plan), len(self.progress.points)
        if not self._planner:
            end = min(first + size, plan.settings)
            targets = None if plan.targets is None else np.tile(plan.targets, (end - first, 1))
            return protocol.Begin(first, end, targets=targets) if end > first else None
        if (settings := self._planner(self.progress.points)) is None:
            return None
        rows, targets, starts = (None if each is None else each[:size] for each in settings)
        end = first + min(size, len(settings.priorities))
        return protocol.Begin(first, end, rows, targets=targets, starts=starts)

    def _holdings_of(self, batch: Batch) -> Holdings:
        if not self._holdings or self._holdings.present != batch.present:
            self._holdings = Holdings.of(self.plan, batch)
        return self._holdings

    def _round_limit(self, batch: Batch) -> int:
        return self.plan.algorithm.rounds + (batch.changed_at if self.follows else 0)

    def _advance(self, batch: Batch) -> Script[None]:
        """Run rounds until a snapshot, a change or a checkpoint is due, or something is urgent."""
        progress, limit = self.progress, self._round_limit(batch)
        change = self.changes.next_round(batch)
        until = min(batch.next_snapshot, limit, limit if change is None else change)
        began = self._clock() if self._timed_until is None else self._timed_until
        done = yield Run(batch.present, batch.round, until, self.plan.algorithm.barrier_every)
        if done is None:  # interrupted within a block: bring all agents to the same round
            halted = yield Ask(batch.present, protocol.Halt())
            done = max(reply.number for reply in halted)
            yield Run(batch.present, done, done, 1)
        self._timed_until = self._clock()
        present = set(batch.present)
        messages_per_round = sum(2 for a, b in self.plan.edges if a in present and b in present)
        progress.seconds += self._timed_until - began
        progress.rounds += done - batch.round
        progress.messages += (done - batch.round) * messages_per_round
        progress.bytes += (
            (done - batch.round) * len(batch.running) * self._holdings_of(batch).bytes_per_round
        )
        batch.round = done

    def _snapshot(self, batch: Batch) -> Script[tuple[Snapshot, dict[int, Verdict]]]:
        self.alarmed, batch.last_snapshot = False, batch.round
        snapshot, blown_up = yield from take_snapshot(self._holdings_of(batch), batch)
        # A shallow copy is enough: `running` and `present` are replaced, never edited in place.
        self.latest = copy.copy(batch), snapshot
        return snapshot, blown_up

    def _review(self, batch: Batch) -> Script[None]:
        """Take a snapshot if one is due, and retire the settings that have finished."""
        at_limit = batch.round >= self._round_limit(batch)
        scheduled = at_limit or batch.round >= batch.next_snapshot
        if not (scheduled or self.alarmed):
            return
        snapshot, finished = yield from self._snapshot(batch)
        if scheduled:
            verdicts = yield from self._decide(batch, snapshot, at_limit)
            finished = {p: v for p, v in enumerate(verdicts) if v} | finished
        if finished and self.follows and all(v.status != "diverged" for v in finished.values()):
            finished = yield from self._rest(batch, snapshot, finished)
        if finished:
            yield from self._retire(batch, snapshot, finished)

    def _decide(
        self, batch: Batch, snapshot: Snapshot, at_limit: bool
    ) -> Script[list[Verdict | None]]:
        verdicts: list[Verdict | None] = [None] * len(batch.running)
        if at_limit or batch.round >= batch.next_test:
            holdings = self._holdings_of(batch)
            verdicts = yield from ask_verdicts(holdings, batch, snapshot, at_limit, self._log)
        if self.plan.front:
            slow = give_up_slow(self.progress, batch, not self.plan.front.convex)
            verdicts = [verdict or late for verdict, late in zip(verdicts, slow, strict=True)]
        if batch.round >= batch.next_sample:
            batch.add_samples(snapshot)
            worst = float(snapshot.disagreement.max())
            self._log.debug("Progress.", round=batch.round, disagreement=worst)
        batch.schedule(self.plan)
        if self.changes.is_pending(batch) and (self.follows or not at_limit):
            # The problem is about to change, so only a blow-up is final.
            verdicts = [v if v and v.status == "diverged" else None for v in verdicts]
        return verdicts

    def _rest(
        self, batch: Batch, snapshot: Snapshot, finished: dict[int, Verdict]
    ) -> Script[dict[int, Verdict]]:
        """With `follow`, wait for a change or a stop. Returns the settings to retire."""
        batch.add_samples(snapshot)
        yield Ask(batch.present, protocol.Rest(next(iter(finished.values())).status))
        self.settled = list(finished.values())
        verdict, where = self.settled[0], described_point(self.plan.variables, snapshot.answer(0))
        self._log.info(
            f"At rest ({verdict.status}) at {where}; following changes.", round=batch.round
        )
        while not self.is_urgent:
            yield Idle()
        self.settled = self._timed_until = None
        if self.stopping and not self.changes.has_requests:
            self._stopped_at_rest = verdict
            message = f"The run was stopped while the team was at rest ({verdict.status})."
            self.stopping = self.stopping._replace(message=message)
        return finished if self.keep_rest_verdict and not self.changes.has_requests else {}

    def _retire(
        self, batch: Batch, snapshot: Snapshot, finished: dict[int, Verdict]
    ) -> Script[None]:
        """Record the finished settings' points, and drop those settings from every array."""
        batch.add_samples(snapshot, finished)
        for position, verdict in finished.items():
            batch.settings[batch.running[position]].point = batch.point(snapshot, position, verdict)
        kept = [position for position in range(len(batch.running)) if position not in finished]
        batch.running = [batch.running[position] for position in kept]
        batch.priorities = batch.priorities[kept]
        batch.targets = None if batch.targets is None else batch.targets[kept]
        batch.memory = {name: values[kept] for name, values in batch.memory.items()}
        if kept:
            yield Ask(batch.present, protocol.Keep(kept))
