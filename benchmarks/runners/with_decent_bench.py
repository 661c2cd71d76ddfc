"""decent-bench's distributed gradient descent, on its simulated network."""

import sys
import time

import networkx as nx
import numpy as np
from decent_array import interoperability as arrays  # type: ignore[import-not-found]
from decent_bench import agents, algorithms, costs, networks  # type: ignore[import-not-found]

from benchmarks.problem import Outcome, Problem


def run(problem: Problem) -> Outcome:
    arrays.set_backend("numpy")
    team = [
        # One snapshot at the end, so that it is not timed on keeping a history.
        agents.Agent(
            costs.QuadraticCost(arrays.from_numpy(quadratic), arrays.from_numpy(linear)),
            state_snapshot_period=problem.rounds,
        )
        for quadratic, linear in zip(problem.quadratic, problem.linear, strict=True)
    ]
    network = networks.P2PNetwork(nx.from_numpy_array(problem.adjacency), team)
    network.W = arrays.from_numpy(problem.mixing(problem.agreed_priorities))
    starts = {
        agent: arrays.from_numpy(np.full(problem.variables, start))
        for agent, start in zip(team, problem.start, strict=True)
    }
    method = algorithms.p2p.DGD(step_size=problem.step, x0=starts)
    began = time.perf_counter()
    method.run(network, problem.rounds)
    seconds = time.perf_counter() - began
    return Outcome(seconds, np.array([arrays.to_numpy(agent.x) for agent in team]))


if __name__ == "__main__":
    run(Problem.load(sys.argv[1])).save(sys.argv[2])
