"""The floor: ZeroMQ moves a round's bytes over the graph, with a barrier, and nothing else is done.

Each agent has a socket to receive on, and one to send on per neighbour. An agent reaches
the barrier when it has the release and a message from every neighbour.
"""

import asyncio
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
import zmq

from benchmarks.problem import Outcome, Problem

_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)


class Node:
    def __init__(self, context: "zmq.Context[zmq.Socket[bytes]]", place: str, name: object) -> None:
        self._context, self._place = context, place
        self._inbox = context.socket(zmq.PULL)
        self._inbox.bind(f"{place}{name}")

    def link(self, name: object) -> "zmq.Socket[bytes]":
        outbox = self._context.socket(zmq.PUSH)
        outbox.connect(f"{self._place}{name}")
        return outbox

    def listen(self, take: Callable[[bytes], None]) -> None:
        inbox = self._inbox

        def drain() -> None:
            while inbox.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
                take(inbox.recv())

        asyncio.get_running_loop().add_reader(inbox.FD, drain)
        drain()


def join(node: Node, problem: Problem, me: int) -> None:
    """An empty message is the barrier's release."""
    outboxes, barrier = [node.link(other) for other in problem.neighbours(me)], node.link("barrier")
    message, name = bytes(8 * (problem.agents + problem.variables)), b"%d" % me
    expected, count = len(outboxes) + 1, 0

    def take(received: bytes) -> None:
        nonlocal count
        if not received:
            for outbox in outboxes:
                outbox.send(message)
        count += 1
        if not count % expected:
            barrier.send(name)

    node.listen(take)


async def lead(problem: Problem, barrier: Node) -> Outcome:
    """In place of decision vectors, the outcome holds each agent's arrivals at the barrier."""
    n, finished, arrivals = problem.agents, asyncio.Event(), 0
    outboxes, counts, times = [barrier.link(agent) for agent in range(n)], [0] * n, []

    def release() -> None:
        for outbox in outboxes:
            outbox.send(b"")

    def arrive(agent: bytes) -> None:
        nonlocal arrivals
        arrivals += 1
        counts[int(agent)] += 1
        if arrivals % n:
            return
        done = arrivals // n - 1  # the first round only waits for everyone to start
        if done in (0, problem.rounds):
            times.append(time.perf_counter())
        if done == problem.rounds:
            finished.set()
        else:
            release()

    barrier.listen(arrive)
    release()
    await finished.wait()
    return Outcome(times[1] - times[0], np.array(counts, dtype=float) - 1)


async def in_one_process(problem: Problem) -> Outcome:
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    barrier = Node(context, "inproc://", "barrier")
    for agent in range(problem.agents):
        join(Node(context, "inproc://", agent), problem, agent)
    return await lead(problem, barrier)


def with_a_process_each(problem: Problem) -> Outcome:
    async def serve(place: str, agent: int) -> None:
        join(Node(zmq.Context(), place, agent), problem, agent)
        await asyncio.Event().wait()

    with tempfile.TemporaryDirectory() as folder:
        place, forking = f"ipc://{folder}/", multiprocessing.get_context("fork")
        for agent in range(problem.agents):
            forking.Process(
                target=lambda me: asyncio.run(serve(place, me)), args=(agent,), daemon=True
            ).start()
        return asyncio.run(lead(problem, Node(zmq.Context(), place, "barrier")))


if __name__ == "__main__":
    posed = Problem.load(sys.argv[1])
    apart = sys.argv[3:] == ["processes"]
    (with_a_process_each(posed) if apart else asyncio.run(in_one_process(posed))).save(sys.argv[2])
