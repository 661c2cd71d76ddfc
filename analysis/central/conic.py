"""Teams in which some objective is a CVXPY model.

Kinks and constraints are restated in CVXPY. The smooth objectives, which may be anything, enter
as their quadratic model, and the solve is repeated until the point rests (proximal Newton).
"""

import warnings
from typing import Any

import numpy as np

from paretomesh.agents.formula.terms import Apply, Kink, Linear, Term, Times, Total
from paretomesh.agents.matrices import dense
from paretomesh.analysis.central.problem import CentralProblem
from paretomesh.transport.codec import Array
from paretomesh.transport.errors import missing_extra

try:
    import cvxpy
except ImportError as error:
    raise missing_extra("A CVXPY objective", "cvxpy") from error

cp: Any = cvxpy  # its functions have no annotations

_MOST_SOLVES = 40
_AT_REST = 1e-6
_TOLERANCES = (1e-12, 1e-9, 1e-7)  # the tightest that the solver can meet is used


def solve_conic(
    problem: CentralProblem, priorities: Array, start: Array
) -> tuple[Array, float] | None:
    x, weights = cp.Variable(problem.size), priorities[None]
    exact, constraints = _model(problem, priorities, x)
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


def _model(problem: CentralProblem, priorities: Array, x: Any) -> tuple[Any, list[Any]]:
    """All but the smooth objectives, and every constraint."""
    total, constraints = cp.Constant(0.0), []
    for agent, build in problem.models.items():
        built = build(x)
        expression, own = built if isinstance(built, tuple | list) else (built, [])
        total += priorities[agent] * cp.sum(expression)
        constraints += list(own)
    for agent, term in problem.kinked.items():
        total += priorities[agent] * _restated(term, x)
    for relation in problem.region.indicators:
        side = _restated(relation.arguments[0], x)
        constraints.append(side == 0 if relation.function == "==" else side <= 0)
    for sign, bound in ((-1, problem.region.lower), (1, problem.region.upper)):
        if len(finite := np.flatnonzero(np.isfinite(bound))):
            constraints.append(sign * x[finite] <= sign * bound[finite])
    return total, constraints


def _restated(term: Term, x: Any) -> Any:
    if isinstance(term, Linear):
        row = np.zeros(x.size)
        for monomial, coefficient in term.polynomial.items():
            row[list(monomial)] = coefficient
        constant = term.polynomial.get((), 0.0)
        return row @ x + constant if row.any() else cp.Constant(constant)
    parts = [_restated(argument, x) for argument in term.arguments]
    match term:
        case Total(weights):
            return np.array(weights) @ cp.hstack(parts)
        case Times():
            return parts[0] * parts[1]
        case Kink("max"):
            return cp.maximum(*parts)
        case Kink("norm"):
            return cp.norm(cp.hstack(parts))
        case Kink("abs"):
            return cp.abs(parts[0])
        case Apply("power" | "abs-power" | "positive-power" as kind, _, exponent):
            inside = {"abs-power": cp.abs, "positive-power": cp.pos}.get(kind, lambda u: u)
            return cp.power(inside(parts[0]), exponent)
        case Apply("exp" | "log" | "softplus" as name):
            return {"exp": cp.exp, "log": cp.log, "softplus": cp.logistic}[name](parts[0])
        case Apply("cosh"):
            return (cp.exp(parts[0]) + cp.exp(-parts[0])) / 2
    raise ValueError(f"CVXPY has no {term.function}")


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
