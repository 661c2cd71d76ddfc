"""DISROPT's subgradient method, an MPI rank per agent."""

import sys
import time

import numpy as np
from disropt.agents import Agent  # type: ignore[import-not-found]
from disropt.algorithms import SubgradientMethod  # type: ignore[import-not-found]
from disropt.functions import QuadraticForm, Variable  # type: ignore[import-not-found]
from disropt.problems import Problem as LocalProblem  # type: ignore[import-not-found]
from mpi4py import MPI  # type: ignore[import-not-found]

from benchmarks.problem import Outcome, Problem


def main(problem: Problem, outcome_path: str) -> None:
    world, m = MPI.COMM_WORLD, problem.variables
    rank = world.Get_rank()
    weights = problem.mixing(problem.agreed_priorities)[rank].tolist()
    agent = Agent(problem.neighbours(rank), problem.neighbours(rank), in_weights=weights)
    half, linear = problem.quadratic[rank] / 2, problem.linear[rank][:, None]
    agent.set_problem(LocalProblem(QuadraticForm(Variable(m), half, linear)))
    method = SubgradientMethod(agent, np.full((m, 1), problem.start[rank]))
    while_others_load = world.Ibarrier()
    while not while_others_load.Test():
        time.sleep(0.05)  # a plain barrier would spin, and slow the others' imports
    world.Barrier()
    began = time.perf_counter()
    method.run(problem.rounds, problem.step)
    ends = world.gather((time.perf_counter() - began, method.get_result()[:, 0]))
    if rank == 0:
        Outcome(max(s for s, _ in ends), np.array([x for _, x in ends])).save(outcome_path)


if __name__ == "__main__":
    main(Problem.load(sys.argv[1]), sys.argv[2])
