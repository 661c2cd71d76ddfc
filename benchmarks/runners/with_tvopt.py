"""tvopt's distributed gradient method, on its simulated network."""

import sys
import time

from tvopt import costs, distributed_solvers, networks  # type: ignore[import-not-found]

from benchmarks.problem import Outcome, Problem


def run(problem: Problem) -> Outcome:
    pairs = zip(problem.quadratic, problem.linear, strict=True)
    posed = {
        "f": costs.SeparableCost([costs.Quadratic(*pair) for pair in pairs]),
        "network": networks.Network(problem.adjacency, problem.mixing(problem.agreed_priorities)),
    }
    began = time.perf_counter()
    x = distributed_solvers.dpgm(posed, problem.step, problem.start, problem.rounds)
    return Outcome(time.perf_counter() - began, x[:, 0].T)


if __name__ == "__main__":
    run(Problem.load(sys.argv[1])).save(sys.argv[2])
