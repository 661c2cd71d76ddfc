"""Teams in which some objective is a CVXPY model.

Kinks and constraints are restated in CVXPY. The smooth objectives, which may be anything, enter
as their quadratic model, and the solve is repeated until the point rests (proximal Newton).
"""

import warnings
from typing import Any

import cvxpy
import numpy as np

from paretomesh.agents.conic.model import Model
from paretomesh.agents.conic.relations import as_cvxpy, term_as_cvxpy
from paretomesh.agents.matrices import dense
from paretomesh.analysis.central.problem import CentralProblem
from paretomesh.transport.codec import Array

cp: Any = cvxpy  # its functions have no annotations

_MOST_SOLVES = 40
_AT_REST = 1e-6
_TOLERANCES = (1e-12, 1e-9, 1e-7)  # the tightest that the solver can meet is used


def solve_conic(
    problem: CentralProblem, priorities: Array, start: Array
) -> tuple[Array, float] | None:
    x, weights = cp.Variable(problem.size), priorities[None]
    exact, constraints = _exact_part(problem, priorities, x)
    quadratic = all(function.quadratic for function in problem.smooth.values())

    def value(point: Array) -> float:
        return float(problem.smooth_value(point[None], weights)[0])

    point = problem.region.clip(start)
    for _ in range(_MOST_SOLVES):
        gradient = problem.smooth_gradient(point[None], weights)[0]
        hessian = dense(problem.smooth_hessian(point[None], weights))[0]
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            return None
        values, vectors = np.linalg.eigh(hessian)
        root = np.sqrt(np.abs(values) / 2)[:, None] * vectors.T
        model = exact + gradient @ (x - point) + cp.sum_squares(root @ (x - point))
        if not _solved(cp.Problem(cp.Minimize(model), constraints)):
            return None
        target = problem.region.clip(np.asarray(x.value, dtype=np.float64))
        step = target - point
        at_rest = (np.abs(step) <= _AT_REST * np.maximum(np.abs(target), 1.0)).all()
        if at_rest or (quadratic and values[0] >= 0):
            return target, value(target) + float(exact.value)
        # Shorten the step until the quadratic model is a fair account of it.
        size, bend, before = 1.0, 2 * float(np.sum((root @ step) ** 2)), value(point)
        allowed = gradient @ step + 0.9 * bend
        while size > 1e-9 and not (
            value(point + size * step) <= before + size * allowed + 1e-13 * abs(before)
        ):
            size /= 2
        point = point + size * step
    return None


def _exact_part(problem: CentralProblem, priorities: Array, x: Any) -> tuple[Any, list[Any]]:
    """All but the smooth objectives, and every constraint."""
    total, constraints = cp.Constant(0.0), as_cvxpy(problem.region, x)
    for agent, function in problem.models.items():
        model = Model(function, problem.region)
        total += priorities[agent] * model.objective
        constraints += [*model.own, model.variable == x]
    for agent, term in problem.kinked.items():
        total += priorities[agent] * term_as_cvxpy(term, x)
    return total, constraints


def _solved(program: Any) -> bool:
    if not program.is_dcp():
        return False
    for tolerance in _TOLERANCES:
        limits = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the status says the same
                program.solve(solver=cp.CLARABEL, **limits)
        except cp.SolverError:
            continue
        if program.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            return bool(program.status == cp.OPTIMAL)
    return False
