"""An agent's side of a run with no barrier, as a state machine with no socket and no clock.

Nobody waits for the team. Each edge keeps a lockstep of its own (neighbour.py, steps.py), and the
agent solves whenever one of its edges has moved or its data has changed.

Parts
    A neighbour that has been silent for the timeout is dropped from the agent's notice, and is put
    back when it is heard again. The notices (mesh.py, link_state.py) tell each agent its connected
    part and that part's priorities. Edges that carry the same entries as before keep their state,
    and the others begin anew. A restarted agent is only a neighbour with a new connection.

Rest
    An agent whose numbers have stopped moving (rest.py) says so in a notice, with the stamp of the
    problem that it means. When all members have, the part is settled. An agent then begins no step,
    but still answers one that a neighbour begins, so a change anywhere wakes the others.

The orchestrator
    It speaks the protocol of runtime/protocol.py, but nothing that it says holds the agent up.
    RELEASE(k) asks for DONE after k more rounds, even from an agent at rest. Glance tells it the
    stamp, so that it can check that all answers between two Glances were about one problem. The
    agent reports each change after it has made it.

Notices and steps share one ordered link, and notices go first. So an agent never feels the effect
of a change before it has heard of the change.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from paretomesh.agents.asynchronous.link_state import (
    WAITING,
    LinkState,
    Profile,
    Stance,
)
from paretomesh.agents.asynchronous.mesh import Mesh
from paretomesh.agents.asynchronous.neighbour import Step
from paretomesh.agents.asynchronous.optimizer import PartOptimizer, Stepped
from paretomesh.agents.runtime import protocol
from paretomesh.agents.runtime.machine import Hosting, Machine, Outcome
from paretomesh.agents.runtime.protocol import CONTROL, DONE, RELEASE
from paretomesh.agents.runtime.session import Ending
from paretomesh.agents.spec import MINMAX
from paretomesh.agents.statement import team_places
from paretomesh.common import wording
from paretomesh.common.codec import Array, Arrays
from paretomesh.common.logs import Logger
from paretomesh.transport.link import MAX_ELAPSED_S
from paretomesh.transport.wire import ORCHESTRATOR, Frame, Rejected

# All heuristics.
_SOLVES_AFTER_CHANGE = 2  # even if no edge moves, so that the agent's own plan follows its data
_ORCHESTRATOR_SILENCE_S = 3.0  # three heartbeats; after it the agent reports its own status
_VERDICT_WAIT_S = 10.0  # it also does so if an orchestrator gives no verdict for this long
_LINGER_S = 2.0  # between coming to rest and exiting, so that the last notices get through
_GATHER_S = 0.01  # for a lost step, since a solve for each edge by itself mostly wastes time
_SAVE_EVERY_S = 2.0  # for live changes from the agent's own program

_Job = Callable[[], protocol.Reply | bool | None]


class AsynchronousMachine(Machine):
    optimizer: PartOptimizer

    def __init__(self, optimizer: PartOptimizer, log: Logger, hosting: Hosting) -> None:
        super().__init__(optimizer, log, hosting, ())
        self._hosting, self.receive = hosting, self._receive
        self.session.outlasts = ("interrupted", "failed") if hosting.stands_alone else ()
        self.session.is_needed = False
        self._mesh: Mesh | None = None  # once the problem is loaded
        self._pending_priorities: Array | None = None
        self._scheduled = list(optimizer.spec.changes)
        self._finish: Callable[[Outcome], None] = lambda _: None  # of the job in hand
        self._solves_due = 1
        self._may_regroup = True  # on an incomplete view; once a tick, to spare needless routing
        self._status: str | None = None  # of the part, by its members' own word
        self._is_waiting = False
        self._at_rest_s = self._unsaved_s = self._unsolved_s = 0.0
        self._goal: tuple[int, int] | None = None  # the round for DONE, and RELEASE's number
        self._stamps = self._glanced = 0  # how often the stamp has changed: now, and at a Glance

    @property
    def is_self_driven(self) -> bool:
        return True

    @property
    def may_leave(self) -> bool:
        return not (self._status and self._mesh) or self._mesh.is_delivered

    @property
    def status(self) -> str | None:
        view, watched = self.optimizer.view, self.optimizer.watched
        if self._has_changes or not (view and self._is_current):
            return None
        is_verdict_due = (
            self.session.silent_s < _ORCHESTRATOR_SILENCE_S
            and self._at_rest_s < _VERDICT_WAIT_S
            and watched in ([], [*view.profiles])
        )
        return self._rest_status or (None if is_verdict_due else self._status)

    @property
    def _has_changes(self) -> bool:
        return self._pending_priorities is not None or bool(self.pending_parameters)

    @property
    def _is_current(self) -> bool:
        solved = self.optimizer.view
        return bool(self._mesh and solved and solved.stamp == self._mesh.known.view.stamp)

    @property
    def _is_active(self) -> bool:
        return bool(self._goal or not (self._rest_status or self._status or self._is_waiting))

    def change(self, priorities: Array | None, parameters: Arrays) -> None:
        self.pending_parameters = self.pending_parameters | parameters
        self._pending_priorities = self._pending_priorities if priorities is None else priorities
        self.wake()

    def _receive(self, frame: Frame) -> None:
        if frame[0] == ORCHESTRATOR:
            self.link.receive(frame)
        elif self._mesh:
            self._mesh.receive(frame)
        self.wake()

    def on_datagram(self, peer: int, body: bytes) -> None:
        epoch = self.link.epoch
        self.session.on_datagram(protocol.read_datagram(body), self.round)
        if self.link.epoch != epoch:
            self._commands.clear()
            self._goal = None
            if self.failure:
                self._send_answer(protocol.Failed(self.failure))

    def on_message(self, peer: int, channel: int, round: int, body: bytes) -> None:
        if channel == RELEASE:
            self._goal, self._rest_status = (self.round + round, round), None
        elif channel == CONTROL:
            self.optimizer.check(command := protocol.read_command(body))
            self._commands.append(command)
        else:
            raise Rejected("it is malformed")

    def _send_answer(self, answer: protocol.Answer) -> None:
        if self.link.epoch and self.session.silent_s < self._timeout_s:
            super()._send_answer(answer)

    def tick(self, elapsed_s: float) -> float:
        delays_s = [self.link.tick(elapsed_s), self.session.tick(elapsed_s, self.round)]
        if mesh := self._mesh:
            delays_s += mesh.tick(elapsed_s)
            self._at_rest_s += min(elapsed_s, MAX_ELAPSED_S)
            self._unsaved_s += elapsed_s
            self._unsolved_s += elapsed_s
            self._may_regroup = True
            self._end_if_done(mesh)
            if self.observer and (self._status or self._rest_status):
                self.observer(False)
        self.wake()
        return min(delays_s)

    @property
    def _ends_by_itself(self) -> bool:
        return self._hosting.stands_alone and not self._hosting.follows

    def _end_if_done(self, mesh: Mesh) -> None:
        if not (self._ends_by_itself and self._status) or self.session.silent_s < self._timeout_s:
            return
        if self._at_rest_s >= (self._hosting.wait_s if mesh.absent else _LINGER_S):
            message = f"The run has ended with no orchestrator: {self._status}{_without(mesh)}."
            self.session.ending = self.session.ending or Ending(self._status, message)

    def next_job(self) -> _Job | None:
        if self.failure:
            if self._hosting.stands_alone and self.session.silent_s >= _ORCHESTRATOR_SILENCE_S:
                self.session.ending = Ending("failed")
            return None
        if not (mesh := self._mesh):
            self._finish = self._loaded
            return self._load
        self._speak(mesh)
        self._job_epoch = self.link.epoch
        is_due = self._scheduled and self._scheduled[0].round <= self.round
        if self.optimizer.state and (self._has_changes or is_due):
            return self._own_changes_job(mesh)
        if self._commands and self._is_current:
            return self._command_job(mesh, self._commands.popleft())
        return self._step_job(mesh) or self._save_job()

    def finish_job(self, outcome: Outcome) -> None:
        if isinstance(outcome, BaseException):
            self._fail(outcome)
            return
        self._finish(outcome)
        if self._mesh:
            self._speak(self._mesh)

    def _speak(self, mesh: Mesh) -> None:
        """Says whether the agent is at rest, sees whether its part is, and sends what is due."""
        stamp, said = mesh.known.view.stamp, mesh.stance.rest
        own = self.optimizer.rest.status if self._is_current and not self._scheduled else None
        rest = (stamp, WAITING if mesh.may_grow else own) if own else None
        if rest != said and (rest or (said and said[0] == stamp)):
            mesh.publish(rest=rest)
        status = mesh.known.status if self._is_current else None
        self._is_waiting, status = status == WAITING, None if status == WAITING else status
        # An agent that has blown up takes no more steps, so the others could never finish theirs.
        if self._goal and (self.round >= self._goal[0] or status == "diverged"):
            self.link.send((ORCHESTRATOR,), DONE, self._goal[1], b"")
            self._goal = None
        mesh.send_due(self._is_active)
        if status != self._status:
            self._status, self._at_rest_s = status, 0.0
            # When a run ends by itself, the first to exit must not unsettle the others.
            mesh.keeps_links = bool(self._ends_by_itself and status and not mesh.absent)
            if status and self._hosting.stands_alone:
                self._log.info(f"At rest ({status}){_without(mesh)}.", round=self.round)
            if self.observer:
                self.observer(False)

    def _load(self) -> None:
        self.optimizer.catch_up(-1)
        self.optimizer.load(self.optimizer.spec.algorithm.scalarization == MINMAX)

    def _loaded(self, _: object) -> None:
        spec, own = self.optimizer.spec, self.optimizer.spec.ownership
        owned = team_places(spec)[own.team_wide_end : own.own_end].tolist() if own else []
        header = spec.index, self._hosting.incarnation, 0
        links, mentions = [*spec.neighbours], self.optimizer.own.mentions
        stored = self.optimizer.revisions.priorities
        known = LinkState(
            Profile(*header, links, mentions, (owned[0], owned[-1] + 1) if owned else (0, 0)),
            Stance(*header, spec.priorities[0] if stored is None else stored, 0),
        )
        self._mesh = Mesh(spec, known, self._hosting, self._log, self.link.hurry)
        siblings = [self.link, *(each.link for each in self._mesh.neighbours.values())]
        for link in siblings:
            link.siblings, link.is_eager = siblings, True
        self.link.hurry()

    def _step_job(self, mesh: Mesh) -> _Job | None:
        optimizer, neighbours, view = self.optimizer, mesh.neighbours, mesh.known.view
        if optimizer.view and not self._is_current and not view.is_complete:
            view = view if self._may_regroup else optimizer.view
            self._may_regroup = False
        is_changed = not optimizer.view or view.stamp != optimizer.view.stamp
        if optimizer.state and optimizer.state.blown_up and not is_changed:
            return None
        if self._unsolved_s < _GATHER_S and not (is_changed or self._solves_due) and mesh.is_late:
            return None
        arrivals = {a: (s.age, s.numbers) for a, n in neighbours.items() if (s := n.take())}
        reset = {a for a, each in neighbours.items() if each.must_reset and each.layout}
        is_alone = optimizer.admm and not optimizer.admm.layouts and self._is_active
        if not (arrivals or reset or is_changed or is_alone or self._solves_due):
            return None
        self._solves_due, self._unsolved_s = max(self._solves_due - 1, 0), 0.0
        generations = {agent: each.generation for agent, each in neighbours.items()}
        stepped: list[Stepped] = []
        self._finish = lambda _: self._stepped(mesh, stepped[0], generations, is_changed)
        return lambda: stepped.append(optimizer.step(view, arrivals, reset))

    def _stepped(
        self, mesh: Mesh, stepped: Stepped, generations: dict[int, int], is_changed: bool
    ) -> None:
        assert self.optimizer.state
        self.round = self.optimizer.state.round
        for agent, layout in stepped.layouts.items():
            neighbour = mesh.neighbours[agent]
            neighbour.begin_generation(neighbour.generation + 1)
            neighbour.layout, generations[agent] = layout, neighbour.generation
        for agent, (age, numbers) in stepped.messages.items():
            neighbour = mesh.neighbours[agent]
            if neighbour.generation == generations[agent]:  # else it was reset during the job
                neighbour.outbox = Step(neighbour.generation, neighbour.layout, age, numbers)
                neighbour.must_reset = False
        if is_changed:
            self._stamps += 1
            if self._rest_status:
                self._rest_status = None
                self._send_answer(protocol.Revised([]))
        if self.observer:
            self.observer(True)

    def _own_changes_job(self, mesh: Mesh) -> _Job:
        """All that are due: the scheduled ones, and those from the agent's program."""
        priorities, parameters, names = None, self.pending_parameters, list[str]()
        while self._scheduled and self._scheduled[0].round <= self.round:
            change = self._scheduled.pop(0)
            priorities = priorities if change.priorities is None else change.priorities
            names += change.parameters
        priorities = priorities if self._pending_priorities is None else self._pending_priorities

        def finish(reply: Outcome) -> None:
            assert isinstance(reply, protocol.Reply)
            self._forget_pending(parameters)
            if self._pending_priorities is priorities:
                self._pending_priorities = None
            self._announce(mesh, priorities)
            for _, refusal in reply.notes.values():
                self._log.warning(refusal, round=self.round)
            if priorities is not None:
                self._send_answer(protocol.Prefer(self.optimizer.spec.index, priorities))
            if changed := [*dict.fromkeys([*names, *parameters])]:
                self._send_answer(protocol.Revised(changed))

        self._finish = finish
        return partial(self.optimizer.change, priorities, parameters, must_store=False)

    def _announce(self, mesh: Mesh, priorities: Array | None) -> None:
        stated = mesh.stance.stated if priorities is None else priorities
        mesh.publish(stated=stated, revision=mesh.stance.revision + 1)
        self._solves_due = _SOLVES_AFTER_CHANGE
        if self.observer:
            self.observer(True)  # the plan may no longer be feasible

    def _save_job(self) -> _Job | None:
        if self.optimizer.revisions.is_saved or self._unsaved_s < _SAVE_EVERY_S:
            return None
        self._unsaved_s, self._finish = 0.0, lambda _: None
        return self.optimizer.revisions.save

    def _command_job(self, mesh: Mesh, command: protocol.Command) -> _Job:
        self._finish = partial(self._reply, mesh, command)
        match command:
            case protocol.Prefer(_, priorities):
                return partial(self.optimizer.change, priorities, {}, must_store=True)
            case protocol.Revise(parameters):
                return partial(self.optimizer.change, None, parameters, must_store=True)
            case protocol.Glance():
                reply = self._glance(mesh)
                return lambda: reply
            case protocol.Rest(status) if self._stamps == self._glanced:
                self._rest_status, self._goal = status, None
            case protocol.Rest():
                self._send_answer(protocol.Revised([]))
            case protocol.Restart():
                self._solves_due = 1
        return partial(self.optimizer.handle, command)

    def _glance(self, mesh: Mesh) -> protocol.Reply:
        view, self._glanced = mesh.known.view, self._stamps
        counts = self.round, self._stamps, len(self._scheduled), mesh.messages, mesh.bytes
        figures = {
            "stated": mesh.stance.stated,
            "part": np.array([*view.profiles], np.float64),
            "counts": np.array(counts, np.float64),
        }
        return protocol.Reply(view.stamp if view.is_complete else 0, diagnostics=figures)

    def _reply(self, mesh: Mesh, command: protocol.Command, reply: Outcome) -> None:
        if isinstance(command, protocol.Prefer | protocol.Revise):
            self._announce(
                mesh, command.priorities if isinstance(command, protocol.Prefer) else None
            )
        if self._job_epoch == self.link.epoch and isinstance(reply, protocol.Reply):
            self._send_answer(reply)
        if self.observer:
            self.observer(False)


def _without(mesh: Mesh) -> str:
    return f", without {wording.listed(mesh.absent)}" if mesh.absent else ""
