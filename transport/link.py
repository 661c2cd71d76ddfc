"""The reliable link: ordered messages over frames that may be lost, repeated or reordered.

This is selective-repeat ARQ with a sliding window. It borrows three ideas from TCP: cumulative
acknowledgements, selective acknowledgements (RFC 2018) and echoed timestamps (RFC 7323). Only
copies have congestion control, because the run's barriers already limit new frames.

It is a state machine with no socket and no clock. Frames come in through `receive`, time through
`tick`, and frames go out through `post`.

Sequence numbers
    A message is split into fragments that fit a frame. Frames to one peer are numbered 1, 2, …
    within an epoch, and at most a window of them is unacknowledged; the rest wait in a queue. The
    receiver keeps frames that follow a gap in a reorder buffer. Datagrams have no number, are sent
    once, and are accepted in any epoch.

Acknowledgements
    Each numbered frame carries `ack`: the last number received without a gap. In a healthy run
    traffic flows both ways, so that is enough. A separate ACK frame is sent at once for a fragment,
    a large frame, a duplicate, a retransmission or a frame out of order; after a whole tick in
    which no outgoing frame carried the number; and as a heartbeat on an idle link. Its body is the
    selective acknowledgement: bit i says that frame ack + 1 + i is in the reorder buffer.

Timeouts
    A timeout does not tell a lost frame from a slow line, and copies would make a slow line slower.
    So when the oldest unacknowledged frame has waited for the retransmission timeout (rto), the
    link sends a probe, as in TCP's RACK-TLP (RFC 8985): a few bytes that name the last number sent.
    It queues behind the frames, so those that its answer does not acknowledge are lost, and are
    sent again at once. A line that keeps order and loses nothing never carries a copy.

    Probes and retransmissions carry a timestamp, which their ACK echoes. That gives a round-trip
    sample r:

        rtt ← rtt + (min(r, _MAX_RTT_S) − rtt) / 4
        rto = max(floor, 1.5 rtt), which backs off exponentially while nothing is answered

    The floor is long while no loss is seen. It is short in lossy mode, which lasts for some seconds
    after a gap or a needed retransmission is seen here, or is reported by a peer. In lossy mode a
    timeout also skips the probe and sends copies, up to an allowance of unanswered bytes: what the
    line has been seen to carry in `_COPIES_S`. An eager link sends the first copy at the next
    tick, within the same allowance. That spends airtime so that most losses cost no timeout.

    The link never gives up. It reports how long each peer has been silent (`silence_s`), and a
    live peer that does not accept a frame (`stuck`). Its owner decides what follows.

Invariants, for each peer within an epoch
    1. The listener gets each message once, whole, and in the order of sending.
    2. A frame is kept until `ack` covers it. A selective acknowledgement only saves retransmitting.
    3. A message that the listener rejects is not acknowledged. Its number stays free, so a corrupt
       frame cannot displace the real one.
    4. `unacked` and the reorder buffer each hold at most `_WINDOW_FRAMES` frames.
"""

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol

from paretomesh.transport.wire import FRAME_OVERHEAD_BYTES, Frame, Rejected

MAX_MESSAGE_BYTES = 1 << 30  # a limit on the memory that one peer's fragments can take
# The tick period when nothing is urgent; a heuristic. A delayed ACK leaves within two ticks, which
# should be less than _LOSSLESS_RTO_S. Shorter ticks cost CPU time in a large team.
IDLE_TICK_S = 0.2
# The most time that one tick adds to a timeout, so that a pause of this process is not taken for a
# peer's silence. A heuristic: well above a normal tick, and well below the default timeout of 30 s.
MAX_ELAPSED_S = 1.0

# A frame's `kind`: bits 0-3 are its channel, bits 4-7 are flags, and the rest is the timestamp of a
# retransmission, or 0. A probe is an ACK with a timestamp, whose `number` is the last one sent.
# An ACK that answers either echoes the timestamp in its `round` field. Its `number` is the probe's,
# or the size of the retransmitted frame.
_CHANNEL = 0x0F
_DATAGRAM = 0
_ACK = 1
FIRST_CHANNEL = 2
_MORE = 0x10  # a fragment that is not the last
_LOSSY = 0x20  # on an ACK: its sender has recently seen loss
_PROBED = 0x40  # on an ACK: it answers a probe
_TIMESTAMP_SHIFT = 8
_TIMESTAMP_PERIOD_MS = 60_000  # timestamps wrap around, so that they fit 16 bits

_WINDOW_FRAMES = 64  # one selective acknowledgement of 8 bytes covers the window
# The next eight are heuristics.
_WINDOW_BYTES = 8 << 20  # shrinks the window for large frames; more would only fill queues
_PROMPT_ACK_BYTES = 32 << 10  # from this size on, an ACK frame costs little beside a duplicate
_LOSSLESS_RTO_S = 0.6  # three idle ticks; the first loss stalls the team for this long
_MIN_RTO_S = 0.004  # each loss in lossy mode costs this; less sends duplicates to busy peers
_LOSS_MEMORY_S = 5.0  # how long lossy mode, with its frequent ticks, outlasts the last loss
_MAX_RTT_S = 0.2  # a probe costs little, so a long queue need not delay the next for longer
_COPIES_S = 0.4  # how long copies sent on a guess may occupy the line
_MIN_ALLOWANCE_BYTES = 3000  # about _COPIES_S at 64 kbit/s; it holds until the line is measured
# Needed for `stuck`, besides the timeout, which the user may have set very short. Even if half of
# all frames are lost each way, this many attempts in a row fail with probability 0.75⁴⁰ ≈ 1e-5.
_STUCK_RETRANSMISSIONS = 40


class Listener(Protocol):
    def on_message(self, peer: int, channel: int, round: int, body: bytes) -> None:
        """Take the next message, or raise Rejected to have it count as never sent."""

    def on_datagram(self, peer: int, body: bytes) -> None:
        """Take an unreliable message, of any epoch, or raise Rejected."""


class _Peer:
    """The state of the link to one peer, in both directions."""

    __slots__ = (
        "ack_due", "ack_sent", "allowance_bytes", "copied_at_ms", "copied_bytes", "fragment_bytes",
        "fragments", "head", "heard", "idle_s", "index", "live_retries", "missed", "queued",
        "received", "reorder_buffer", "retries", "sack", "sent", "sent_at_tick", "silent_s",
        "stuck_s", "unacked", "waited_s",
    )  # fmt: skip

    def __init__(self, index: int) -> None:
        self.index = index
        self.sent = 0  # the last sequence number given out
        self.unacked: deque[Frame] = deque()
        self.queued: deque[Frame] = deque()  # beyond the window
        self.sack = (0, 0)  # the peer's last selective acknowledgement: `ack`, and the bitmap
        self.copied_at_ms = -1  # the time of the last retransmission
        self.copied_bytes = 0  # sent on a guess, and perhaps still on the line
        self.allowance_bytes: float = _MIN_ALLOWANCE_BYTES  # the limit on `copied_bytes`
        self.received = 0  # the last sequence number received without a gap
        self.ack_sent = 0  # the last `received` that the peer was sent
        self.reorder_buffer: dict[int, Frame] = {}
        self.fragments: list[bytes] = []  # of the message being reassembled
        self.fragment_bytes = 0
        self.heard = False  # since the last tick
        # Timers advance by comparing one tick with the last, so `send` and `receive` need no clock.
        self.head = 0  # the oldest unacknowledged number at the last tick, or 0
        self.ack_due = self.sent_at_tick = 0  # `received` and `sent` at the last tick
        self.waited_s, self.retries = 0.0, 0  # the head's retransmission timer and backoff count
        self.live_retries, self.stuck_s = 0, 0.0  # spent on the head while the peer was alive
        self.missed = 0  # the last number that a probe has overtaken, so it is not merely queued
        self.idle_s = self.silent_s = 0.0  # since we last sent, and since we last heard


class Link:
    """One member's links to all its peers, within one epoch at a time."""

    def __init__(
        self,
        me: int,
        peers: Iterable[int],
        listener: Listener,
        post: Callable[[Frame], None],
        max_body_bytes: int,
        timeout_s: float,
    ) -> None:
        self.epoch = 0
        self.hurry: Callable[[], None] = lambda: None  # asks the driver for an early tick
        #: All of this member's links, if it has several. Loss on one is expected on the others,
        #: since each would otherwise stall once to learn of it.
        self.siblings: Sequence[Link] = (self,)
        #: The links of peers on this event loop, if messages may bypass the transport.
        self.local_links: Mapping[int, Link] = {}
        self.is_eager = False
        self._me = me
        self._peers = {index: _Peer(index) for index in peers}
        self._listener = listener
        self._on_message = listener.on_message
        self._post = post
        self._max_body = max_body_bytes
        # The floor of 4 is a heuristic, so that even the largest frames overlap in flight.
        self._window = max(4, min(_WINDOW_FRAMES, _WINDOW_BYTES // max_body_bytes))
        # At least 20 heartbeats per timeout, so that a few lost ones do not make a peer look dead.
        self._heartbeat_s = min(1.0, timeout_s / 20)
        self._timeout_s = timeout_s
        #: A peer that is alive, but has not acknowledged the oldest frame for the whole timeout.
        self.stuck: int | None = None
        self._now = 0.0
        self._saw_loss_until = -1.0  # loss seen here, which our ACKs report
        self._lossy_until = -1.0  # loss seen here or reported by a peer
        self._round_trip_s = 0.0
        self._tick_s = IDLE_TICK_S  # the period that was last asked for

    def reset(self, epoch: int, peers: list[int] | None = None) -> None:
        """Start an epoch: discard all that is in flight, and ignore frames of other epochs.

        With `peers`, only those are kept, and their silence timers keep running.
        """
        self.epoch, self.stuck = epoch, None
        before = self._peers
        self._peers = {index: _Peer(index) for index in (before if peers is None else peers)}
        for index in before.keys() & (peers or ()):
            self._peers[index].silent_s = before[index].silent_s
        if self._now < self._saw_loss_until:
            self._report_loss()

    @property
    def is_lossy(self) -> bool:
        return self._now < self._lossy_until

    def silence_s(self, peer: int) -> float:
        return self._peers[peer].silent_s

    def is_waiting_for(self, peer: int) -> bool:
        """Whether anything sent to it is still unacknowledged."""
        return bool(self._peers[peer].unacked)

    def send_datagram(self, peer: int, body: bytes) -> None:
        self._post((self._me, peer, self.epoch, 0, 0, _DATAGRAM, 0, body))

    def send(self, peers: Iterable[int], channel: int, round: int, body: bytes) -> None:
        me, epoch, known, post, window = self._me, self.epoch, self._peers, self._post, self._window
        whole = len(body) <= self._max_body
        fragments: list[bytes] = []
        for index in peers:
            peer = known[index]
            if whole and len(peer.unacked) < window:
                peer.sent = number = peer.sent + 1
                peer.ack_sent = received = peer.received
                frame = (me, index, epoch, number, received, channel, round, body)
                peer.unacked.append(frame)
                post(frame)
            else:
                fragments = fragments or self._split(body)
                self._queue(peer, channel, round, fragments)

    def deliver_locally(self, peers: Iterable[int], channel: int, round: int, body: bytes) -> None:
        """Like `send`, by a direct call to peers in `local_links`.

        The call is synchronous, so their listeners must not send anything in answer.
        """
        me, epoch, local_links = self._me, self.epoch, self.local_links
        for index in peers:
            link = local_links[index]
            if link.epoch == epoch:
                link._on_message(me, channel, round, body)

    def receive(self, frame: Frame) -> None:
        """Process one frame. Raises Rejected if it is invalid or the listener refuses it."""
        sender, _, epoch, number, ack, kind, round, body = frame
        if kind == _DATAGRAM:
            self._listener.on_datagram(sender, body)
            return
        peer = self._peers.get(sender)
        if epoch != self.epoch or peer is None or not epoch:
            return
        if ack > peer.sent:
            raise Rejected("it acknowledges a message that was never sent")
        if (  # the fast path: the next frame in order, holding a whole, small message
            number == peer.received + 1
            and FIRST_CHANNEL <= kind <= _CHANNEL
            and len(body) < _PROMPT_ACK_BYTES
            and not (peer.fragments or peer.reorder_buffer)
        ):
            peer.received = number  # first, so that an answer sent at once acknowledges it
            try:
                self._on_message(sender, kind, round, body)
            except Rejected:
                peer.received = number - 1
                raise
        elif kind & _CHANNEL == _ACK:
            self._receive_ack(peer, frame)
        else:
            self._receive_slow_path(peer, frame)
        peer.heard = True
        unacked = peer.unacked
        while unacked and unacked[0][3] <= ack:
            unacked.popleft()
        if peer.queued:
            self._fill_window(peer)

    def tick(self, elapsed_s: float) -> float:
        """Retransmit, acknowledge and send heartbeats. Returns the seconds to the next tick."""
        self._now += elapsed_s
        elapsed_s = min(elapsed_s, MAX_ELAPSED_S)
        # 1.5 is a heuristic margin for jitter, since the round trip's variance is not tracked.
        rto_s = max(_MIN_RTO_S if self.is_lossy else _LOSSLESS_RTO_S, 1.5 * self._round_trip_s)
        if self.epoch:
            for peer in self._peers.values():
                self._tick_peer(peer, elapsed_s, rto_s)
        self._tick_s = min(rto_s / 2, IDLE_TICK_S, self._heartbeat_s)
        return self._tick_s

    def _split(self, body: bytes) -> list[bytes]:
        size = self._max_body
        return [body[start : start + size] for start in range(0, len(body) or 1, size)]

    def _queue(self, peer: _Peer, channel: int, round: int, fragments: list[bytes]) -> None:
        for count, fragment in enumerate(fragments, 1):
            peer.sent += 1
            kind = channel | _MORE if count < len(fragments) else channel
            peer.queued.append(
                (self._me, peer.index, self.epoch, peer.sent, 0, kind, round, fragment)
            )
        self._fill_window(peer)

    def _fill_window(self, peer: _Peer) -> None:
        while peer.queued and len(peer.unacked) < self._window:
            peer.unacked.append(peer.queued.popleft())
            self._transmit(peer, peer.unacked[-1], 0)

    def _transmit(self, peer: _Peer, frame: Frame, timestamp: int) -> None:
        me, index, epoch, number, _, kind, round, body = frame
        peer.ack_sent = peer.received
        self._post(
            (
                me,
                index,
                epoch,
                number,
                peer.ack_sent,
                kind | timestamp << _TIMESTAMP_SHIFT,
                round,
                body,
            )
        )

    def _receive_slow_path(self, peer: _Peer, frame: Frame) -> None:
        """A fragment, a large frame, a retransmission, a duplicate or a frame out of order."""
        number, kind = frame[3], frame[5]
        if (
            kind < 0
            or kind & _CHANNEL < FIRST_CHANNEL
            or kind >> _TIMESTAMP_SHIFT > _TIMESTAMP_PERIOD_MS
        ):
            raise Rejected("it is malformed")
        if number > peer.received + _WINDOW_FRAMES:
            raise Rejected("it is far out of sequence")
        timestamp = kind >> _TIMESTAMP_SHIFT
        if number > peer.received:
            if number > peer.received + 1 or timestamp:
                self._note_loss()
            peer.reorder_buffer[number] = frame
            while next_frame := peer.reorder_buffer.pop(peer.received + 1, None):
                self._deliver(peer, next_frame)
        self._acknowledge(peer, timestamp, number=_size(frame) if timestamp else 0)

    def _deliver(self, peer: _Peer, frame: Frame) -> None:
        kind, round, body = frame[5:]
        if peer.fragment_bytes + len(body) > MAX_MESSAGE_BYTES:
            raise Rejected("it is oversize")
        peer.received += 1
        if kind & _MORE:
            peer.fragments.append(body)
            peer.fragment_bytes += len(body)
            return
        try:
            self._on_message(peer.index, kind & _CHANNEL, round, b"".join((*peer.fragments, body)))
        except Rejected:
            peer.received -= 1
            raise
        peer.fragments, peer.fragment_bytes = [], 0

    def _acknowledge(self, peer: _Peer, echo: int = 0, flags: int = 0, number: int = 0) -> None:
        peer.ack_sent = peer.received
        sack = sum(1 << (number - peer.received - 1) for number in peer.reorder_buffer)
        body = sack.to_bytes(_WINDOW_FRAMES // 8, "little") if sack else b""
        kind = _ACK | _LOSSY if self._now < self._saw_loss_until else _ACK
        self._post(
            (self._me, peer.index, self.epoch, number, peer.ack_sent, kind | flags, echo, body)
        )

    def _receive_ack(self, peer: _Peer, frame: Frame) -> None:
        number, ack, kind, echo, body = frame[3:]
        timestamp = kind >> _TIMESTAMP_SHIFT
        if len(body) > _WINDOW_FRAMES // 8 or not 0 <= timestamp <= _TIMESTAMP_PERIOD_MS:
            raise Rejected("it is malformed")
        if not peer.unacked or ack >= peer.unacked[0][3] - 1:  # else a newer ACK has overtaken it
            peer.sack = (ack, int.from_bytes(body, "little"))
        if kind & _LOSSY:
            self._enter_lossy_mode()
        if timestamp:
            if number > peer.received:
                self._note_loss()
            self._acknowledge(peer, timestamp, _PROBED, number)
        elif echo:
            self._receive_echo(peer, echo, bool(kind & _PROBED), number)

    def _receive_echo(self, peer: _Peer, echo: int, is_of_probe: bool, number: int) -> None:
        age_ms = (self._timestamp() - echo) % _TIMESTAMP_PERIOD_MS
        # A heuristic gain. It is high because only timeouts give samples.
        self._round_trip_s += (min(age_ms / 1000, _MAX_RTT_S) - self._round_trip_s) / 4
        peer.retries = 0
        # What was sent before the latest copies says nothing of them.
        since_copies_ms = int(self._now * 1000) - age_ms - peer.copied_at_ms
        if since_copies_ms >= 0:
            peer.copied_bytes = 0
        if not is_of_probe:
            took_s = age_ms / 1000 + self._tick_s  # at most, since the clock moves only at ticks
            # A quick answer only bounds the line's rate from below: a larger frame may be as quick.
            known = peer.allowance_bytes if took_s < _COPIES_S else _MIN_ALLOWANCE_BYTES
            peer.allowance_bytes = max(known, number * _COPIES_S / took_s)
        elif since_copies_ms > 0 and (lost := self._lacking(peer, number)):
            peer.copied_bytes, peer.missed = sum(map(_size, lost)), lost[-1][3]
            self._retransmit(peer, lost)

    def _note_loss(self) -> None:
        for link in self.siblings:
            is_news = link._now >= link._saw_loss_until
            link._saw_loss_until = link._now + _LOSS_MEMORY_S
            link._enter_lossy_mode()
            if is_news and link is not self:
                link._report_loss()

    def _report_loss(self) -> None:
        for peer in self._peers.values() if self.epoch else ():
            self._acknowledge(peer)

    def _enter_lossy_mode(self) -> None:
        was_lossless = not self.is_lossy
        self._lossy_until = self._now + _LOSS_MEMORY_S
        if was_lossless:
            self.hurry()

    def _timestamp(self) -> int:
        return int(self._now * 1000) % _TIMESTAMP_PERIOD_MS + 1

    def _tick_peer(self, peer: _Peer, elapsed_s: float, rto_s: float) -> None:
        peer.silent_s = 0.0 if peer.heard else peer.silent_s + elapsed_s
        peer.heard = False
        head = peer.unacked[0][3] if peer.unacked else 0
        if head != peer.head:
            peer.head, peer.waited_s, peer.retries = head, 0.0, 0
            peer.live_retries, peer.stuck_s = 0, 0.0
            self.stuck = None if self.stuck == peer.index else self.stuck
            if head and self.is_eager and self.is_lossy:
                self._on_timeout(peer)
        elif head:
            is_alive = peer.silent_s < 2 * self._heartbeat_s
            # While the peer's own frames arrive, its acknowledgement may be queued behind them.
            is_sending = peer.received > peer.ack_due
            peer.stuck_s = 0.0 if is_sending else peer.stuck_s + elapsed_s * is_alive
            peer.waited_s += elapsed_s
            # Heuristic: random loss is retried at full speed, and only a longer outage backs off.
            # A probe must survive both ways, so a frame that needs one gets more attempts.
            prompt = 4 if _size(peer.unacked[0]) <= peer.allowance_bytes else 24
            backoff = 1.5 ** min(max(peer.retries - prompt, 0), 16)
            if peer.waited_s >= min(rto_s * backoff, max(rto_s, _LOSSLESS_RTO_S)):
                self._on_timeout(peer)
                peer.live_retries += is_alive
                is_hopeless = peer.missed >= head and peer.live_retries >= _STUCK_RETRANSMISSIONS
                if is_hopeless and peer.stuck_s >= self._timeout_s:
                    self.stuck = peer.index
        peer.idle_s = peer.idle_s + elapsed_s if peer.sent == peer.sent_at_tick else 0.0
        peer.sent_at_tick = peer.sent
        if peer.ack_sent < peer.ack_due or peer.idle_s >= self._heartbeat_s:
            self._acknowledge(peer)
            peer.idle_s = 0.0
        peer.ack_due = peer.received

    def _on_timeout(self, peer: _Peer) -> None:
        """A silent peer is sent only the oldest frame, so that copies do not pile up on the way."""
        last = peer.unacked[-1][3]
        copies: list[Frame] = []
        needs_proof = peer.stuck_s >= self._timeout_s / 2 and peer.missed < peer.head
        if self.is_lossy and not needs_proof:
            for frame in self._lacking(peer, last if peer.silent_s < peer.waited_s else peer.head):
                if peer.copied_bytes + _size(frame) > peer.allowance_bytes:
                    break
                peer.copied_bytes += _size(frame)
                copies.append(frame)
        if copies:
            self._retransmit(peer, copies)
        else:
            self._acknowledge(peer, flags=self._timestamp() << _TIMESTAMP_SHIFT, number=last)
        peer.waited_s = 0.0
        peer.retries += 1

    def _lacking(self, peer: _Peer, last: int) -> list[Frame]:
        """The frames up to number `last` that the peer has not acknowledged in either way."""
        acknowledged, sack = peer.sack
        return [
            frame
            for frame in peer.unacked
            if acknowledged < frame[3] <= last
            and (frame is peer.unacked[0] or not sack >> (frame[3] - acknowledged - 1) & 1)
        ]

    def _retransmit(self, peer: _Peer, frames: list[Frame]) -> None:
        for frame in frames:
            self._transmit(peer, frame, self._timestamp())
        peer.copied_at_ms, peer.waited_s = int(self._now * 1000), 0.0


def _size(frame: Frame) -> int:
    return len(frame[7]) + FRAME_OVERHEAD_BYTES
