"""The whole team's problem in one standard form: minimize f(z), with c(z) in a product of cones.

z is the team's x, then an epigraph variable for each kink, then the variables that CVXPY adds, and
under min-max one more, t. f and c are smooth, unless `may_hide_kinks` is set.
Each row of c is 0, is >= 0, or belongs to one of `cones`. The Lagrangian is f − y·c.

With F_k for an agent's objective or a criterion, f is Σ w_k F_k, and a cap is a row b_k − F_k >= 0.
Under min-max, f is t + ρ Σ w_k F_k, and each k has a level: a row t − w_k (F_k − target_k) >= 0.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from paretomesh.agents.formula.entries import constant, variables
from paretomesh.agents.formula.polynomial import expand
from paretomesh.agents.formula.program import Program
from paretomesh.agents.formula.properties.domain import domain_of, extended
from paretomesh.agents.formula.terms import (
    Apply,
    Combination,
    Linear,
    Term,
    Times,
    Total,
    rewrite,
    total,
)
from paretomesh.agents.formula.tree import Expression, Sum, Table
from paretomesh.agents.methods.scalarized import AUGMENTATION
from paretomesh.agents.objectives.arguments import cvxpy_function
from paretomesh.agents.objectives.base import Embedded
from paretomesh.agents.objectives.spec import CvxpyFunction, InMemory, is_python
from paretomesh.agents.problem import build_objective
from paretomesh.agents.solver.constraints import Constraints
from paretomesh.agents.spec import AgentSpec
from paretomesh.analysis.central.cones import Cone
from paretomesh.analysis.central.epigraph import Epigraph
from paretomesh.analysis.central.matrices import Matrix, assembled, from_entries
from paretomesh.analysis.central.models import cone_program
from paretomesh.analysis.central.sums import Parts, WeightedSum, hessian_of, placed
from paretomesh.analysis.central.team import (
    Objective,
    joined_statements,
    objective_places,
    renumbered_term,
)
from paretomesh.common.codec import Array

# Budgets of gradients and Hessians over all attempts at one setting. They are heuristic: they bound
# the time spent on a problem with no optimum, and too small a budget loses the reference.
_MAX_DERIVATIVES = 5_000
_MAX_PYTHON_DERIVATIVES = 300  # each may call the functions hundreds of times


class GaveUpError(Exception):
    """Further attempts at a setting would be wasted."""


class Evaluation(NamedTuple):
    """The gradient of f at z, with the rows c(z) and their Jacobian."""

    z: Array
    gradient: Array
    term_sizes: Array  # the sum of the absolute values of the gradient's terms
    rows: Array
    jacobian: Matrix

    @property
    def defined(self) -> bool:
        return bool(np.isfinite(self.term_sizes.sum() + self.rows.sum() + self.jacobian.sum()))


class _Limit(NamedTuple):
    """The row `scale` × (`bound` − F_k), to which a level adds t."""

    objective: int
    sum: WeightedSum  # F_k
    bound: float
    scale: float = 1.0

    def slack(self, z: Array) -> float:
        return self.scale * (self.bound - self.sum.value(z))


class CentralProblem:
    """What the settings have in common. Under min-max, `aimed` gives the rows of one setting."""

    def __init__(self, specs: Sequence[AgentSpec], size: int, is_minmax: bool) -> None:
        objectives, self.region = joined_statements(specs, size)
        self.size = self.width = size  # of x, and of z
        self.parts = parts = Parts()
        self.has_python = any(is_python(each.spec.objective) for each in objectives)
        self._epigraph = epigraph = Epigraph(self.size)
        equalities, inequalities = self._constraints(self._read_objectives(objectives))
        self.may_hide_kinks = self.has_python or not epigraph.is_smooth
        self.width = epigraph.width
        for k, spec, _ in objectives:
            if function := cvxpy_function(spec):
                places = objective_places(spec)
                parts.programs.append((k, program := cone_program(function, places, self.width)))
                self.width += len(program.q) - len(places)
        self.width += is_minmax

        def limit(k: int, bound: float) -> _Limit:
            return _Limit(k, WeightedSum(parts, {k: 1.0}, size, self.width), bound)

        self._caps = [
            limit(cap.objective, float(-cap.limit if cap.sense == ">=" else cap.limit))
            for cap in specs[0].budgets
            if cap.objective is not None and cap.objective in parts.objectives
        ]
        self._levels = [limit(k, 0.0) for k in parts.objectives] if is_minmax else []
        self._stack_rows(equalities, inequalities + epigraph.inequalities, epigraph.norms)

    @property
    def limits(self) -> list[_Limit]:
        return self._caps + self._levels

    def aimed(self, priorities: Array, targets: Array) -> "CentralProblem":
        team = copy.copy(self)
        team._levels = [
            each._replace(bound=targets[each.objective], scale=priorities[each.objective])
            for each in self._levels
        ]
        return team

    def _read_objectives(self, objectives: list[Objective]) -> list[Expression]:
        """Fills `parts`, but for CVXPY. Returns the parsed formulas, for their domains."""
        terms, lift = self.parts.terms, self._epigraph.lift
        for k, spec, node in objectives:
            if node:
                terms.append((k, lift(rewrite(extended(node)))))
            elif is_python(spec.objective) or not isinstance(
                spec.objective, CvxpyFunction | InMemory
            ):
                at = objective_places(spec)
                bounds = Constraints(self.region.lower[at], self.region.upper[at], [])
                objective = build_objective(spec, bounds, np.arange(len(at)))
                smooth = objective.smooth
                self.parts.functions.append((k, Embedded(smooth, at) if spec.ownership else smooth))
                if objective.kinked:
                    terms.append((k, lift(renumbered_term(objective.kinked, at))))
        return [each.formula for each in objectives if each.formula]

    def _constraints(self, objectives: list[Expression]) -> tuple[list[Term], list[Term]]:
        """Terms that must be 0, and terms that must be >= 0, domain boundaries included."""
        lower, upper, lift = self.region.lower, self.region.upper, self._epigraph.lift
        equalities: list[Term] = []
        inequalities: list[Term] = []
        is_fixed = lower == upper
        for terms, bound, sign, chosen in (
            (equalities, lower, 1.0, is_fixed),
            (inequalities, lower, 1.0, np.isfinite(lower) & ~is_fixed),
            (inequalities, upper, -1.0, np.isfinite(upper) & ~is_fixed),
        ):
            if len(at := np.flatnonzero(chosen)):
                terms.append(total([(sign, Linear(Sum((variables(at), constant(-bound[at])))))]))
        for relation in self.region.relations:
            term = lift(rewrite(extended(relation.expression)), float(relation.sense == "<="))
            (equalities if relation.sense == "==" else inequalities).append(total([(-1.0, term)]))
        formulas = [*objectives, *(each.expression for each in self.region.relations)]
        poles = []
        for boundary in domain_of(formulas, lower, upper):
            term = rewrite(extended(boundary.expression))
            if boundary.kind == "pole":
                poles.append(term)
            else:
                inequalities.append(lift(term, -1.0))
        self._poles = Program(poles, self.size) if poles else None
        return equalities, inequalities

    def _stack_rows(
        self, equalities: list[Term], inequalities: list[Term], norms: list[list[Term]]
    ) -> None:
        terms = equalities + inequalities
        self.cones: list[Cone] = []
        count = sum(term.size for term in terms)
        for sides in norms:
            runs = [np.arange(count, count := count + side.size) for side in sides]
            rows = np.hstack([run.reshape(sides[0].size, -1) for run in runs])
            self.cones += [Cone("second-order", each) for each in rows]
            terms += sides
        is_affine = np.repeat([isinstance(t, Linear) for t in terms], [t.size for t in terms])
        self._nonlinear_rows = np.flatnonzero(is_affine == 0)
        self._curved = tuple(term for term in terms if not isinstance(term, Linear))
        self._nonlinear = Program(self._curved, self.width) if self._curved else None
        parts, offsets = [], []
        if terms:
            nodes = [t.node if isinstance(t, Linear) else constant(np.zeros(t.size)) for t in terms]
            affine = expand(nodes)
            rows, columns, values = affine.linear
            matrix = from_entries(values, rows, columns, (count, self.width))
            parts, offsets = (
                [(matrix, np.arange(count), np.arange(self.width))],
                affine.offset.tolist(),
            )
        equality_rows = list(range(sum(term.size for term in equalities)))
        for _, program in self.parts.programs:
            places = len(offsets) + np.arange(len(program.b))
            parts.append((-program.a, places, program.columns))
            offsets += program.b.tolist()
            equality_rows += places[: program.equalities].tolist()
            self.cones += [cone._replace(rows=places[cone.rows]) for cone in program.cones]
        self._limit_rows = len(offsets) + np.arange(len(self.limits))
        offsets += [0.0] * len(self.limits)
        if levels := self._limit_rows[len(self._caps) :].tolist():
            parts.append((np.ones(len(levels)), levels, np.full(len(levels), self.width - 1)))
        self._matrix = assembled(parts, (len(offsets), self.width))
        self._offsets = np.array(offsets)
        self.equalities = np.isin(np.arange(len(offsets)), equality_rows)
        self.inequalities = ~self.equalities
        for cone in self.cones:
            self.inequalities[cone.rows] = False

    @cached_property
    def is_conic(self) -> bool:
        """Whether f is quadratic and c is affine."""
        parts, limited = self.parts, {limit.objective for limit in self.limits}
        return (
            not self._nonlinear
            and all(function.quadratic and k not in limited for k, function in parts.functions)
            and all(_degree(term) <= 2 - (k in limited) for k, term in parts.terms)
            and not any(program.p.nnz for k, program in parts.programs if k in limited)
        )

    @cached_property
    def _kinks(self) -> Program | None:
        return Program(self._epigraph.kinks, self.size) if self._epigraph.kinks else None

    def lifted(self, x: Array) -> Array:
        """The z of x, except that CVXPY's variables are left at 0."""
        x = self.region.clip(x)
        levels = self._kinks.values(x[None])[0] if self._kinks else np.empty(0)
        z = np.concatenate([x, np.nan_to_num(levels), np.zeros(self.width)])[: self.width]
        if self._levels:
            z[-1] = np.nan_to_num(max(-level.slack(z) for level in self._levels))
        return z

    def lengths(self, z: Array, unit: float = 1.0) -> Array:
        """Each variable's size, but at least `unit`, or the width of its bounds if that is less."""
        widths = np.append(self.region.upper - self.region.lower, np.zeros(self.width - self.size))
        return np.maximum(np.abs(z), np.where(widths > 0, np.minimum(widths, unit), unit))

    def divisors(self, z: Array) -> Array:
        return self._poles.values(z[None, : self.size])[0] if self._poles else np.empty(0)

    def is_reachable(self, here: Evaluation, there: Evaluation) -> bool:
        """Whether `there` is defined, and on the same side of every pole as `here`."""
        same = (self.divisors(here.z) > 0) == (self.divisors(there.z) > 0)
        return there.defined and bool(same.all())

    def clip(self, z: Array) -> Array:
        return np.append(self.region.clip(z[: self.size]), z[self.size :])

    def rows(self, z: Array) -> Array:
        rows: Array = self._matrix @ z + self._offsets
        if self._nonlinear:
            rows[self._nonlinear_rows] = self._nonlinear.values(z[None])[0]
        rows[self._limit_rows] += [limit.slack(z) for limit in self.limits]
        return rows

    def jacobian(self, z: Array) -> Matrix:
        parts, every = [], np.arange(self.width)
        if self._nonlinear:
            count = len(self._nonlinear_rows)
            gradients = self._nonlinear.gradient(np.tile(z, (count, 1)), np.eye(count))
            parts.append((gradients, self._nonlinear_rows, every))
        if self.limits:
            gradients = np.array([-each.scale * each.sum.gradient(z)[0] for each in self.limits])
            parts.append((gradients, self._limit_rows, every))
        return self._matrix + assembled(parts, self._matrix.shape) if parts else self._matrix

    def limited_sums(self, y: Array) -> list[tuple[float, WeightedSum]]:
        """Those in −y·c, each after its factor."""
        pairs = zip(y[self._limit_rows].tolist(), self.limits, strict=True)
        return [(multiplier * each.scale, each.sum) for multiplier, each in pairs if multiplier]

    def nonlinear_terms(self, y: Array) -> list[Term]:
        """The nonlinear terms of −y·c, for the Hessian of the Lagrangian."""
        weights = -y[self._nonlinear_rows]
        if not len(used := np.flatnonzero(weights)):
            return []
        return [Combination(Table(1, 0 * used, used, constant(weights[used])), self._curved)]


class WeightedProblem:
    """The objective of one setting. Where it is not defined, results are not finite."""

    def __init__(self, team: CentralProblem, priorities: Array, targets: Array | None) -> None:
        self.team = team if targets is None else team.aimed(priorities, targets)
        self._is_minmax = targets is not None
        self._derivatives_left = _MAX_PYTHON_DERIVATIVES if team.has_python else _MAX_DERIVATIVES
        weights = priorities * (AUGMENTATION if self._is_minmax else 1.0)
        self._sum = WeightedSum(team.parts, dict(enumerate(weights)), team.size, team.width)

    @property
    def separable(self) -> bool:
        nonlinear = self.team._nonlinear
        return self._sum.separable and (nonlinear is None or nonlinear.separable)

    def value(self, z: Array) -> float:
        return self._sum.value(z) + (float(z[-1]) if self._is_minmax else 0.0)

    def weighted_objective(self, z: Array) -> float:
        """As a result gives it: under min-max, without the term in ρ."""
        return float(z[-1]) if self._is_minmax else self.value(z)

    def _spend(self) -> None:
        if not self._derivatives_left:
            raise GaveUpError
        self._derivatives_left -= 1

    def evaluate(self, z: Array) -> Evaluation:
        self._spend()
        gradient, term_sizes = self._sum.gradient(z)
        if self._is_minmax:
            gradient[-1] = term_sizes[-1] = 1.0
        return Evaluation(z, gradient, term_sizes, self.team.rows(z), self.team.jacobian(z))

    def magnitude(self, here: Evaluation, y: Array) -> Array:
        """The scale of the gradient's rounding error. Finite differences add to `term_sizes`."""
        magnitude = here.term_sizes + self._sum.function_magnitude(here.z)
        for factor, each in self.team.limited_sums(y):
            magnitude += abs(factor) * (each.gradient(here.z)[1] + each.function_magnitude(here.z))
        return np.where(np.isfinite(magnitude), magnitude, here.term_sizes)

    def hessian(self, z: Array, y: Array) -> Matrix:
        """The Hessian of the Lagrangian, with 0 for an entry that is not finite."""
        self._spend()
        parts = self._sum.hessians(z)
        if nonlinear := self.team.nonlinear_terms(y):
            parts.append(placed(hessian_of(Program(nonlinear, len(z)), z)))
        for factor, each in self.team.limited_sums(y):
            parts += each.hessians(z, factor)
        return assembled(parts, (len(z), len(z)))

    def line_search(
        self, here: Evaluation, step: Array, y: Array, hessian: Matrix
    ) -> tuple[Evaluation, float]:
        """Backtracks along a Newton step. Returns the new point, and the share of the step taken.

        A share is accepted if it stays in the domain, and the Lagrangian's directional derivative
        rises by at most 1.5 times what the model predicts. The test uses derivatives because the
        rounding error in one large objective's value would hide the changes in the others.

        The numbers are heuristic. The share 0.99 serves a step that ends on a domain boundary.
        """
        before = (here.gradient - here.jacobian.T @ y) @ step
        allowed = 1.5 * max(abs(step @ (hessian @ step)), -(here.gradient @ step))
        # A step within a few √ε of z is not tested. The noise, 1e-13, is some 450 roundings.
        is_short = (np.abs(step) <= 1e-7 * np.abs(here.z)).all()
        for share in (1.0, 0.99, 0.5, *0.25 ** np.arange(1, 20)):
            there = self.evaluate(self.team.clip(here.z + share * step))
            rise = (there.gradient - there.jacobian.T @ y) @ step - before
            noise = 1e-13 * (here.term_sizes + abs(here.jacobian).T @ np.abs(y)) @ np.abs(step)
            if self.team.is_reachable(here, there) and (is_short or rise <= allowed + noise):
                return there, share
        return here, 0.0


def _degree(term: Term) -> float:
    match term:
        case Linear():
            return 1
        case Total(_, arguments) | Combination(_, arguments):
            return max(map(_degree, arguments))
        case Times(arguments):
            return sum(map(_degree, arguments))
        case Apply("power" | "abs-power", (base,), 2.0):
            return 2 * _degree(base)
    return np.inf
