"""Building an agent's local problem from its spec."""

import importlib.util
from dataclasses import replace

import numpy as np

from paretomesh.agents.black_box.objective import python_objective
from paretomesh.agents.black_box.problem import BlackBoxProblem
from paretomesh.agents.formula.entries import constant
from paretomesh.agents.formula.properties.convexity import convexity_warning, curves_downwards
from paretomesh.agents.formula.properties.domain import (
    Boundary,
    divisors_at,
    domain_of,
    extended,
    with_cusps,
)
from paretomesh.agents.formula.syntax.folding import multiply
from paretomesh.agents.formula.terms import total
from paretomesh.agents.formula.tree import Expression, Number
from paretomesh.agents.methods import METHODS
from paretomesh.agents.objectives.arguments import cvxpy_function, python_functions
from paretomesh.agents.objectives.base import Embedded, Objective
from paretomesh.agents.objectives.data import data_objective
from paretomesh.agents.objectives.formula import formula_objective
from paretomesh.agents.objectives.quadratic import QuadraticForm
from paretomesh.agents.objectives.spec import LeastSquares, Logistic, Quadratic, is_cvxpy, is_python
from paretomesh.agents.solver.composite import CompositeProblem
from paretomesh.agents.solver.constraints import Constraints
from paretomesh.agents.solver.local_problem import LocalProblem
from paretomesh.agents.solver.polyhedral import is_polyhedral
from paretomesh.agents.spec import LEVEL, AgentSpec
from paretomesh.agents.statement import Limit, Statement, names_of, narrowed, parse_spec
from paretomesh.agents.variables import Indices
from paretomesh.common.errors import missing_extra

# Heuristic: up to this many variables, a quadratic with no constraints is solved as a dense one.
_MAX_DENSE_QUADRATIC = 100


def statement_of(spec: AgentSpec, is_minmax: bool = False) -> Statement:
    """Over the variables that the agent's method works on."""
    stated = parse_spec(spec, is_minmax)
    return narrowed(spec, stated) if METHODS[spec.algorithm.method].narrows else stated


def build_problem(spec: AgentSpec, stated: Statement | None = None) -> LocalProblem:
    """Over the columns of `stated`, by default all. Runs the user's Python file, if any."""
    stated = stated or parse_spec(spec)
    if METHODS[spec.algorithm.method].narrows and not any(map(is_cvxpy, spec.terms)):
        stated = _with_cusps(stated)
    region = _region_with_domain(spec, stated)
    nodes = [stated.objective] if stated.parts is None else stated.parts or [Number(0.0)]
    owners = list(spec.own_objectives.values())
    terms = [node or owners[number] for number, node in enumerate(nodes)]
    if any(map(is_cvxpy, spec.terms)):
        return _conic_problem(spec, terms, region, stated.limits)
    parts = [
        build_objective(term, region, stated.columns)
        if isinstance(term, AgentSpec)
        else _of_formula(term, region)
        for term in terms
    ]
    objective = parts[0] if stated.parts is None else parts
    if any(map(is_python, spec.terms)):
        return BlackBoxProblem(objective, region, names_of(spec, stated), stated.limits)
    return _solver_for(spec, parts, region)(objective, region)


def _with_cusps(stated: Statement) -> Statement:
    def changed(node: Expression) -> Expression:
        return with_cusps(node, stated.lower, stated.upper, stated.start)

    return stated._replace(
        objective=stated.objective and changed(stated.objective),
        parts=stated.parts and [part and changed(part) for part in stated.parts],
        relations=[
            each if each.sense == "==" else replace(each, expression=changed(each.expression))
            for each in stated.relations
        ],
    )


def _of_formula(node: Expression, region: Constraints) -> Objective:
    may_cross = region.keeps_to_domain and region.boundaries
    return formula_objective(extended(node) if may_cross else node, region.lower, region.upper)


def _solver_for(
    spec: AgentSpec, parts: list[Objective], region: Constraints
) -> type[CompositeProblem]:
    has_rows = region.relations or any(part.kinked for part in parts)
    if (
        METHODS[spec.algorithm.method].narrows
        and (has_rows or len(region.lower) > _MAX_DENSE_QUADRATIC)
        and all(is_polyhedral(part, region) for part in parts)
    ):
        from paretomesh.agents.solver.quadratic import QuadraticProblem  # which imports SciPy

        return QuadraticProblem
    return CompositeProblem


def _region_with_domain(spec: AgentSpec, stated: Statement) -> Constraints:
    bounds = stated.lower, stated.upper
    boundaries = [_facing_start(each, stated) for each in domain_of(stated.formulas, *bounds)]
    relations, is_exact = stated.relations, METHODS[spec.algorithm.method].is_exact
    if is_exact and boundaries:
        relations = [replace(each, expression=extended(each.expression)) for each in relations]
    return Constraints(*bounds, relations, boundaries, keeps_to_domain=is_exact)


def _facing_start(boundary: Boundary, stated: Statement) -> Boundary:
    """Agents keep to where a boundary's expression is positive, so a negative divisor is negated.

    That is not done if the formulas are not convex on that side. They then fall without end towards
    the pole, as 1/(x − 5) does from 0, and the problem that is meant lies beyond it.
    """
    bounds = stated.lower, stated.upper
    start = np.clip(stated.start, *bounds)
    is_negative = divisors_at([boundary], start[None])[0] < 0
    if (
        not is_negative.any()
        # Constraints that the start breaks may lead to the other side.
        or Constraints(*bounds, stated.relations).violation(start[None])[0] > 0
        or any(convexity_warning(formula, *bounds, start) for formula in stated.formulas)
    ):
        return boundary
    signs = constant(np.where(is_negative, -1.0, 1.0))
    return boundary._replace(expression=multiply([signs, boundary.expression]))


def _conic_problem(
    spec: AgentSpec,
    terms: list[Expression | AgentSpec],
    region: Constraints,
    limits: tuple[Limit, ...],
) -> LocalProblem:
    if importlib.util.find_spec("cvxpy") is None:
        raise missing_extra("A CVXPY objective", "cvxpy")
    from paretomesh.agents.conic.model import Model
    from paretomesh.agents.conic.problem import ConicProblem

    names = [*(spec.objectives[k] for k in spec.own_objectives), LEVEL]
    parts = [
        cvxpy_function(term) if isinstance(term, AgentSpec) else (name, term)
        for name, term in zip(names, terms, strict=False)
    ]
    return ConicProblem(Model([part for part in parts if part], region, limits), region)


def build_objective(spec: AgentSpec, region: Constraints, columns: Indices) -> Objective:
    """What is minimized, for every kind but a formula or CVXPY, over these of its variables."""
    sign, size = -1.0 if spec.maximize else 1.0, len(columns)
    match spec.objective:
        case Quadratic(matrix, vector, number):
            used = columns[columns < len(vector)]
            matrix = matrix[used] if matrix.ndim == 1 else matrix[np.ix_(used, used)]
            matrix, vector = (
                np.pad(each, (0, size - len(used))) for each in (matrix, vector[used])
            )
            form = QuadraticForm(sign * matrix, sign * vector, sign * number)
            return Objective(form, looks_convex=lambda: not curves_downwards(form.matrix))
        case LeastSquares() | Logistic() as data:
            fit, seen = data_objective(data), np.arange(data.features.shape[1])
            if size == len(seen) and not spec.maximize:
                return fit
            return replace(
                fit,
                smooth=Embedded(fit.smooth, seen, sign),
                kinked=fit.kinked and total([(sign, fit.kinked)]),
                looks_convex=lambda: not spec.maximize,
            )
    return python_objective(*python_functions(spec), region.lower, region.upper)
