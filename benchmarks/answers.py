"""Checking that a contestant did the work it was timed on, and found the same answer."""

from typing import Literal

import numpy as np

from benchmarks.problem import Array, Problem

# "paper": rules (3) to (5). "fixed": rule (4) with the agreed priorities from the start.
# "mixed": the same, with the gradient taken after mixing.
Rule = Literal["paper", "fixed", "mixed"]
_ROUNDING = 1e-9
_BIAS = 0.03  # a constant step leaves each rule a little way from the optimum


class WrongAnswer(Exception):
    pass


def check(name: str, problem: Problem, found: Array, expected: Array) -> None:
    """`found` and `expected` are the agents' last vectors, the latter from `in_matrix_form`."""
    gap = np.abs(found - expected).max() / np.abs(expected).max()
    if not gap <= _ROUNDING:
        raise WrongAnswer(f"{name} differs from its rule in matrix form by {gap:.1e}.")
    if problem.step * problem.rounds >= 2:  # a shortened run of the paper's has not arrived
        best = optimum(problem)
        gap = np.abs(problem.agreed_priorities @ found - best).max() / np.abs(best).max()
        if not gap <= _BIAS:
            raise WrongAnswer(f"{name} ends {gap:.1%} from the optimum.")


def in_matrix_form(problem: Problem, rule: Rule) -> Array:
    x = np.repeat(problem.start[:, None], problem.variables, axis=1)
    degrees = problem.adjacency.sum(axis=1)
    agreeing = np.eye(problem.agents) - (np.diag(degrees) - problem.adjacency) / (degrees.max() + 1)
    priorities, mixing = problem.stated_priorities, problem.mixing(problem.agreed_priorities)
    for _ in range(problem.rounds):
        if rule == "paper":
            mixing, priorities = problem.mixing(priorities), agreeing @ priorities
        mixed = mixing @ x
        x = mixed - problem.step * _gradients(problem, mixed if rule == "mixed" else x)
    return x


def optimum(problem: Problem) -> Array:
    weights = problem.agreed_priorities
    quadratic, linear = np.tensordot(weights, problem.quadratic, 1), weights @ problem.linear
    return np.asarray(
        -linear / quadratic if quadratic.ndim == 1 else np.linalg.solve(quadratic, -linear)
    )


def _gradients(problem: Problem, x: Array) -> Array:
    if problem.quadratic.ndim == 2:
        return problem.quadratic * x + problem.linear
    return np.asarray((problem.quadratic @ x[:, :, None])[:, :, 0] + problem.linear)
