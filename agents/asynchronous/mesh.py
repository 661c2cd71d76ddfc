"""An agent's connections to all its neighbours: flooding notices, and dropping silent links."""

from collections.abc import Callable

from paretomesh.agents.asynchronous.link_state import LinkState, Notice, Profile, Stance
from paretomesh.agents.asynchronous.neighbour import Greeting, Neighbour, Step
from paretomesh.agents.priorities import are_priorities
from paretomesh.agents.runtime import protocol
from paretomesh.agents.runtime.machine import Hosting
from paretomesh.agents.runtime.protocol import CONTROL, STATE
from paretomesh.agents.runtime.rounds import is_sound
from paretomesh.agents.spec import AgentSpec
from paretomesh.common.codec import FLOAT, pack
from paretomesh.common.logs import Logger
from paretomesh.transport.link import Link
from paretomesh.transport.wire import Frame, Rejected


class Mesh:
    """It listens to the neighbours' links. Nothing is sent before the next `send_due`."""

    def __init__(
        self,
        spec: AgentSpec,
        known: LinkState,
        hosting: Hosting,
        log: Logger,
        hurry: Callable[[], None],
    ) -> None:
        self.known, self._spec, self._log = known, spec, log
        self._timeout_s = timeout_s = hosting.timeout_s
        self.keeps_links = False  # whatever their silence
        self.messages = self.bytes = 0  # of the steps sent
        self.neighbours: dict[int, Neighbour] = {}
        # Only each agent's newest notices wait for a neighbour, however long its outage.
        self._unsent: dict[int, dict[object, Notice]] = {other: {} for other in spec.neighbours}
        for other in spec.neighbours:
            link = Link(spec.index, [other], self, hosting.post, hosting.max_body_bytes, timeout_s)
            link.hurry, seed = hurry, hosting.incarnation * len(spec.team) + other
            self.neighbours[other] = Neighbour(other, link, seed, self._on_connect)

    @property
    def stance(self) -> Stance:
        return self.known.stances[self._spec.index]

    @property
    def absent(self) -> list[str]:
        present = self.known.view.profiles
        return [name for agent, name in enumerate(self._spec.team) if agent not in present]

    @property
    def may_grow(self) -> bool:
        """Whether the part may soon gain members, as over a link that only this end lists."""
        view = self.known.view
        return not view.is_complete or any(
            self.neighbours[other].up_s < self._timeout_s and other not in view.profiles
            for other in view.profiles[self._spec.index].links
        )

    @property
    def is_delivered(self) -> bool:
        """Whether every live neighbour has acknowledged all that it was sent."""
        live = (each for each in self.neighbours.values() if self._is_up(each))
        return not any(each.link.is_waiting_for(each.agent) for each in live)

    @property
    def is_late(self) -> bool:
        """Whether a step is awaited over a lossy link, whose frequent ticks can time a wait."""
        return any(n.has_sent and not n.inbox and n.link.is_lossy for n in self.neighbours.values())

    def publish(self, **changes: object) -> None:
        """In this agent's `Stance`."""
        self._flood(self.known.publish(self.stance, **changes))

    def receive(self, frame: Frame) -> None:
        if neighbour := self.neighbours.get(frame[0]):
            neighbour.link.receive(frame)
            neighbour.heard(frame[2])

    def on_datagram(self, peer: int, body: bytes) -> None:
        self.neighbours[peer].on_greeting(protocol.read(body, Greeting))

    def on_message(self, peer: int, channel: int, round: int, body: bytes) -> None:
        if channel == STATE:
            step = protocol.read(body, Step)
            if len(step.numbers) % FLOAT.itemsize or step.age < 0 or not is_sound(step.numbers):
                raise Rejected("it holds non-finite or misshapen arrays")
            self.neighbours[peer].on_step(step)
            return
        notices = protocol.read(body, list[Notice])
        if not all(map(self._fits, notices)):
            raise Rejected("it is malformed")
        for notice in notices:
            if news := self.known.learn(notice):
                self._flood(news, peer if news is notice else None)

    def _fits(self, notice: Notice) -> bool:
        shape = (len(self._spec.objectives),)
        is_row = isinstance(notice, Profile) or are_priorities(notice.stated, shape)
        return is_row and 0 <= notice.agent < len(self._spec.team)

    def _on_connect(self, agent: int) -> None:
        self._review_links()
        self._unsent[agent] = {(type(each), each.agent): each for each in self.known.notices}

    def tick(self, elapsed_s: float) -> list[float]:
        """Returns the seconds until each connection's next tick."""
        delays_s = [each.tick(elapsed_s) for each in self.neighbours.values()]
        self._review_links()
        return delays_s

    def _is_up(self, neighbour: Neighbour) -> bool:
        return neighbour.silent_s < self._timeout_s and neighbour.link.stuck is None

    def _review_links(self) -> None:
        profile = self.known.profiles[self._spec.index]
        links = [agent for agent, each in self.neighbours.items() if self._is_up(each)]
        if links == profile.links or self.keeps_links:
            return
        for agent in {*links} ^ {*profile.links}:
            self.neighbours[agent].up_s = 0.0
            news = "is back" if agent in links else f"has been silent for {self._timeout_s:g} s"
            if self.neighbours[agent].link.stuck is not None:
                news = "is heard, but a message never reaches it. Check any limit on their size"
            self._log.warning(f"Its neighbour {self._spec.team[agent]!r} {news}.")
        self._flood(self.known.publish(profile, links=links))

    def _flood(self, notice: Notice, source: int | None = None) -> None:
        for agent, unsent in self._unsent.items():
            if agent != source:
                unsent[type(notice), notice.agent] = notice

    def send_due(self, is_active: bool) -> None:
        """An agent that is not active only answers the steps that a neighbour begins."""
        for agent, neighbour in self.neighbours.items():
            if not (neighbour.link.epoch and self._is_up(neighbour)):
                continue
            if unsent := self._unsent[agent]:
                neighbour.link.send((agent,), CONTROL, 0, pack([*unsent.values()]))
                unsent.clear()
            if neighbour.outbox and (is_active or neighbour.inbox):
                neighbour.link.send((agent,), STATE, 0, pack(neighbour.outbox))
                self.messages += 1
                self.bytes += len(neighbour.outbox.numbers)
                neighbour.outbox, neighbour.has_sent = None, True
