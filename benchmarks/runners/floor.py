"""The floor: ZeroMQ moves a round's bytes over the graph, with a barrier, and nothing else is done.

Each agent has a socket to receive on, and one to send on per neighbour, all on one event loop.
"""

import asyncio
import sys
import time
from collections.abc import Callable

import numpy as np
import zmq

from benchmarks.problem import Outcome, Problem

_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)


class Node:
    def __init__(self, context: "zmq.Context[zmq.Socket[bytes]]", name: object) -> None:
        self._context = context
        self._inbox = context.socket(zmq.PULL)
        self._inbox.bind(f"inproc://{name}")

    def link(self, name: object) -> "zmq.Socket[bytes]":
        outbox = self._context.socket(zmq.PUSH)
        outbox.connect(f"inproc://{name}")
        return outbox

    def listen(self, take: Callable[[bytes], None]) -> None:
        inbox = self._inbox

        def drain() -> None:
            while inbox.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
                take(inbox.recv())

        asyncio.get_running_loop().add_reader(inbox.FD, drain)
        drain()


def join(node: Node, neighbours: list[int], message: bytes, counts: list[int], me: int) -> None:
    """An empty message is the barrier's release."""
    outboxes, barrier = [node.link(other) for other in neighbours], node.link("barrier")
    expected = len(outboxes) + 1

    def take(received: bytes) -> None:
        if not received:
            for outbox in outboxes:
                outbox.send(message)
        counts[me] += 1
        if not counts[me] % expected:
            barrier.send(b"")

    node.listen(take)


async def run(problem: Problem) -> Outcome:
    """In place of decision vectors, the outcome holds the messages that each agent received."""
    n, counts = problem.agents, [0] * problem.agents
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    barrier, nodes = Node(context, "barrier"), [Node(context, agent) for agent in range(n)]
    for agent, node in enumerate(nodes):
        join(node, problem.neighbours(agent), bytes(8 * (n + problem.variables)), counts, agent)
    outboxes, finished, arrivals = [barrier.link(agent) for agent in range(n)], asyncio.Event(), 0

    def release() -> None:
        for outbox in outboxes:
            outbox.send(b"")

    def arrive(_: bytes) -> None:
        nonlocal arrivals
        arrivals += 1
        if arrivals == n * problem.rounds:
            finished.set()
        elif not arrivals % n:
            release()

    barrier.listen(arrive)
    began = time.perf_counter()
    release()
    await finished.wait()
    return Outcome(time.perf_counter() - began, np.array(counts, dtype=float))


if __name__ == "__main__":
    asyncio.run(run(Problem.load(sys.argv[1]))).save(sys.argv[2])
