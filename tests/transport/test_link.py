import heapq
import itertools
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from paretomesh.transport.faults import FaultInjector, Faults
from paretomesh.transport.link import FIRST_CHANNEL, Link
from paretomesh.transport.wire import Rejected


class Pair:
    """Two links, 0 and 1, on a virtual clock."""

    def __init__(self, faults=None, seed=0, body_bytes=1000, bits_per_s=math.inf):
        self.now, self.events, self.order = 0.0, [], itertools.count()
        self.received, self.frames, self.deaf = [], [], False
        self.bits_per_s, self.line_free = bits_per_s, 0.0  # one queue for both directions
        injector = FaultInjector(faults or Faults(), str(seed), self.carry, self.later)
        self.links = [Link(me, [1 - me], self, injector.post, body_bytes, 30) for me in (0, 1)]
        for link in self.links:
            link.reset(1)
            self.later(0, self.tick, link, 0)

    def later(self, delay, action, *arguments):
        heapq.heappush(self.events, (self.now + delay, next(self.order), action, arguments))

    def tick(self, link, elapsed):
        delay = link.tick(elapsed)
        self.later(delay, self.tick, link, delay)

    def carry(self, frame):
        self.frames.append(frame)
        if not self.deaf:
            busy_s = 8 * (len(frame[7]) + 100) / self.bits_per_s
            self.line_free = max(self.line_free, self.now) + busy_s
            self.later(self.line_free - self.now + 0.001, self.links[frame[1]].receive, frame)

    def run(self, seconds, until=lambda: False):
        end = self.now + seconds
        while self.now < end and not until():
            self.now, _, action, arguments = heapq.heappop(self.events)
            action(*arguments)

    def on_message(self, peer, channel, round, body):
        if body == b"bad":
            raise Rejected("bad")
        self.received.append((peer, round, body))

    def on_datagram(self, peer, body):
        self.received.append((peer, None, body))


chance = st.floats(0, 0.5)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    messages=st.lists(st.tuples(st.sampled_from([0, 1]), st.integers(0, 3000)), max_size=100),
    faults=st.builds(Faults, chance, chance, chance, st.floats(0, 50)),
    body_bytes=st.sampled_from([42, 1000, 10_000]),
    seed=st.integers(),
)
def test_every_message_arrives_once_whole_and_in_order(messages, faults, body_bytes, seed):
    pair = Pair(faults, seed, body_bytes)
    sent = [
        (sender, round, (bytes(range(251)) * 13)[round : round + size])
        for round, (sender, size) in enumerate(messages)
    ]
    for sender, round, body in sent:
        pair.links[sender].send([1 - sender], FIRST_CHANNEL, round, body)
    pair.run(600, until=lambda: len(pair.received) >= len(sent))
    pair.run(0.5)
    assert sorted(pair.received, key=lambda m: m[0]) == sorted(sent, key=lambda m: m[0])
    assert all(len(frame[7]) <= body_bytes for frame in pair.frames)


def test_a_rejected_message_leaves_its_place_to_the_true_one():
    pair = Pair()
    with pytest.raises(Rejected):
        pair.links[1].receive((0, 1, 1, 1, 0, FIRST_CHANNEL, 0, b"bad"))
    pair.links[0].send([1], FIRST_CHANNEL, 0, b"good")
    pair.run(1)
    assert pair.received == [(0, 0, b"good")]


def test_frames_of_another_epoch_are_ignored():
    pair = Pair()
    pair.links[0].send([1], FIRST_CHANNEL, 0, b"old")
    for link in pair.links:
        link.reset(2)
    pair.links[0].send([1], FIRST_CHANNEL, 0, b"new")
    pair.run(1)
    assert pair.received == [(0, 0, b"new")]


def test_a_deaf_peer_is_not_flooded_and_its_silence_is_counted():
    pair = Pair(body_bytes=100)
    pair.deaf = True
    pair.links[0].send([1], FIRST_CHANNEL, 0, bytes(100_000))
    pair.run(20)
    assert sum(frame[0] == 0 and len(frame[7]) == 100 for frame in pair.frames) < 64 + 3 * 20
    assert pair.links[0].silence_s(1) == pytest.approx(20, abs=0.3)
    pair.deaf = False
    pair.run(5)
    assert pair.received == [(0, 0, bytes(100_000))]
    assert pair.links[0].silence_s(1) < 1.5


def take_turns(pair, sizes):
    """Each end sends each size, once the last has arrived. Returns bytes sent per byte needed."""
    for round, size in enumerate(sizes):
        for me in (0, 1):
            pair.links[me].send([1 - me], FIRST_CHANNEL, round, bytes(size))
        pair.run(600, until=lambda: len(pair.received) == 2 * round + 2)  # noqa: B023
    assert len(pair.received) == 2 * len(sizes)
    assert all(link.stuck is None for link in pair.links)
    return sum(len(frame[7]) for frame in pair.frames) / (2 * sum(sizes))


@pytest.mark.parametrize("bits_per_s", [64e3, 1e6])
@pytest.mark.parametrize("body_bytes", [1000, 1 << 20])
def test_a_slow_line_that_loses_nothing_carries_no_copy(bits_per_s, body_bytes):
    pair = Pair(body_bytes=body_bytes, bits_per_s=bits_per_s)
    assert take_turns(pair, [10, 40_000, 10, 10, 100_000] * 4) == 1


@pytest.mark.parametrize("bits_per_s", [64e3, 1e6])
@pytest.mark.parametrize("body_bytes", [1000, 1 << 20])
@pytest.mark.parametrize("seed", range(3))
def test_a_slow_line_that_loses_frames_is_not_filled_with_copies(bits_per_s, body_bytes, seed):
    pair = Pair(Faults(loss=0.2), seed, body_bytes, bits_per_s)
    sizes = [10, 40_000, 10, 10, 100_000] * 4
    assert take_turns(pair, sizes) < 1.25
    clean = Pair(body_bytes=body_bytes, bits_per_s=bits_per_s)
    take_turns(clean, sizes)
    assert pair.now < 2 * clean.now  # on the virtual clock


@pytest.mark.parametrize("size", [10, 100_000])
def test_a_fast_line_that_loses_frames_recovers_in_milliseconds(size):
    pair = Pair(Faults(loss=0.3), body_bytes=1 << 20)
    take_turns(pair, [size] * 20)
    began = pair.now
    pair.received.clear()
    take_turns(pair, [size] * 200)
    assert (pair.now - began) / 200 < 0.015  # on the virtual clock


@pytest.mark.parametrize("bits_per_s", [64e3, 1e6])
def test_an_eager_link_does_not_fill_a_slow_line_either(bits_per_s):
    pairs = [Pair(Faults(loss=0.2), 0, 1000, bits_per_s) for _ in range(2)]
    for link in pairs[0].links:
        link.is_eager = True
    for pair in pairs:
        take_turns(pair, [10, 40_000, 300, 300, 300, 300] * 4)
    assert pairs[0].now < 1.25 * pairs[1].now  # on the virtual clock


@pytest.mark.parametrize("is_lost", [False, True])
def test_a_frame_is_stuck_only_if_later_ones_overtake_it(is_lost):
    pair = Pair()
    receive = pair.links[1].receive

    def one_way(frame):
        if not is_lost:
            pair.later(100, receive, frame)  # a long queue, as behind others' traffic
        elif frame[7] != b"held":
            receive(frame)

    pair.links[1].receive = one_way
    pair.links[0].send([1], FIRST_CHANNEL, 0, b"held")
    pair.run(90)
    assert pair.links[0].stuck == (1 if is_lost else None)


def test_the_injector_keeps_to_its_rates_and_its_seed():
    def arrivals(seed):
        prompt, late = [], []
        injector = FaultInjector(
            Faults(0.3, 0.1, 0.2), seed, prompt.append, lambda _, __, frame: late.append(frame)
        )
        for frame in range(20_000):
            injector.post(frame)
        return prompt, late

    prompt, late = arrivals("a")
    assert len(prompt + late) / 20_000 == pytest.approx(1.1 * 0.7, abs=0.02)
    assert len(late) / len(prompt + late) == pytest.approx(0.2, abs=0.02)
    assert arrivals("a") == (prompt, late) != arrivals("b")
