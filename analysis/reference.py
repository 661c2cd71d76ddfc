"""The optimum that one solver finds with every objective in hand, to check a team against.

Where the weighted problem is not convex, it is a local optimum.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from paretomesh.agents.spec import AgentSpec
from paretomesh.analysis.central.path import follow_path
from paretomesh.analysis.central.problem import CentralProblem
from paretomesh.transport.codec import Array

Solution: TypeAlias = tuple[Array, float]  # x, and the weighted objective there

_MOST_COUPLED_VARIABLES = 2_000
_BATCH_NUMBERS = 2_000_000


def solve_reference(
    specs: Sequence[AgentSpec], priorities: Array, starts: Array
) -> list[Solution | None]:
    """For each row of `priorities` (S, n), the minimizer of Σ w_i f_i, or None if none can be
    trusted. An agent with priority 0 has left, and its constraints with it."""
    solutions: list[Solution | None] = [None] * len(priorities)
    starts = np.where(np.isfinite(starts), starts, 0.0)
    teams, team_of = np.unique(priorities > 0, axis=0, return_inverse=True)
    for number, present in enumerate(teams):
        if not present.any():
            continue
        problem = CentralProblem([specs[agent] for agent in np.flatnonzero(present).tolist()])
        if (problem.region.lower > problem.region.upper).any():
            continue
        rows = np.flatnonzero(team_of.ravel() == number)
        at_once = max(1, _BATCH_NUMBERS // (problem.size * (problem.size + problem.columns)))
        for batch in np.split(rows, range(at_once, len(rows), at_once)):
            with np.errstate(all="ignore"):
                found = _solve(problem, priorities[batch][:, present], starts[batch])
            for row, solution in zip(batch, found, strict=True):
                if solution and np.isfinite(solution[0]).all() and np.isfinite(solution[1]):
                    solutions[row] = solution
    return solutions


def _solve(problem: CentralProblem, priorities: Array, starts: Array) -> list[Solution | None]:
    settings = zip(priorities, starts, strict=True)
    if problem.models:
        from paretomesh.agents.conic.model import using_cvxpy
        from paretomesh.analysis.central.conic import solve_conic

        with using_cvxpy():
            return [solve_conic(problem, *setting) for setting in settings]
    if problem.size > _MOST_COUPLED_VARIABLES and not problem.separable:
        from paretomesh.analysis.central.large import solve_large

        optima = np.array([solve_large(problem, *setting) for setting in settings])
    else:
        optima = follow_path(problem, priorities, starts)
    return list(zip(optima, problem.value(optima, priorities).tolist(), strict=True))
