"""What a user's CVXPY function returns: checked, and turned into cone programs."""

import copy
import numbers
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from scipy import sparse

from paretomesh.agents.conic.cones import Cones
from paretomesh.agents.conic.kkt import Cost
from paretomesh.agents.conic.program import ConeProgram
from paretomesh.agents.conic.relations import as_cvxpy, convex_term
from paretomesh.agents.formula.tree import Expression
from paretomesh.agents.objectives.arguments import Function
from paretomesh.agents.objectives.user_code import blame
from paretomesh.agents.solver.constraints import Constraints
from paretomesh.agents.statement import Limit
from paretomesh.common.codec import Array
from paretomesh.common.errors import InputError

_IN_CVXPY = threading.RLock()  # CVXPY has global state, and agents may share a process
_RULES = "See https://www.cvxpy.org/tutorial/dcp/ for them."


@contextmanager
def using_cvxpy() -> Iterator[None]:
    """Serializes the use of CVXPY, and silences its advice on compilation speed."""
    with _IN_CVXPY, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="cvxpy|paretomesh")
        yield


class _Term(NamedTuple):
    """What is minimized, whatever the agent's sense, and the constraints that came with it."""

    objective: Any
    own: list[Any]


class _Checked:
    """Runs `function` once. Raises InputError unless it gives a convex problem."""

    def __init__(self, function: Function, x: Any) -> None:
        self.description = f"CVXPY function '{function.name}'"
        self._function, self._maximize, self.variable = function, function.sign < 0, x
        try:
            returned = function(x)
        except (Exception, SystemExit) as error:
            raise blame(f"The {self.description}", error) from error
        objective, self.own = self._unpacked(returned)
        self._require_convex(objective)
        objective = _without_indicators(-objective if self._maximize else objective, self.own)
        self.term = _Term(objective, self.own)

    def _unpacked(self, returned: Any) -> tuple[Any, list[Any]]:
        objective, constraints = returned, []
        if isinstance(returned, cp.Problem):
            objective, constraints = returned.objective, returned.constraints
        elif isinstance(returned, tuple | list) and len(returned) == 2:
            objective, constraints = returned
        if self._maximize and isinstance(objective, cp.Minimize):
            raise self._refusal(
                "returned cvxpy.Minimize, but is given under maximize. Return what to maximize, or "
                "give the function as objective."
            )
        self._maximize |= isinstance(objective, cp.Maximize)
        if isinstance(objective, cp.Minimize | cp.Maximize):
            objective = objective.expr
        elif isinstance(objective, numbers.Real):
            objective = cp.Constant(float(objective))
        if not isinstance(objective, cp.Expression):
            raise self._refusal(
                "must return a CVXPY expression, or (expression, constraints), but returned "
                f"{returned!r:.80}."
            )
        if objective.size != 1 or objective.is_complex():
            raise self._refusal(
                f"must return one real value, but its expression has shape {objective.shape}"
                f"{' and is complex' * objective.is_complex()}. Add it up with cvxpy.sum."
            )
        constraints = list(constraints) if isinstance(constraints, tuple | list) else [constraints]
        for each in constraints:
            if not isinstance(each, cp.Constraint):
                raise self._refusal(
                    f"returned {each!r:.80} as a constraint. Give a list such as [x >= 0]."
                )
        return cp.sum(objective), constraints

    def _require_convex(self, objective: Any) -> None:
        if not (objective.is_concave() if self._maximize else objective.is_convex()):
            raise self._refusal(
                f"returned {self._shown(objective, 'an expression')}, which is not "
                f"{'concave' if self._maximize else 'convex'} by CVXPY's rules (DCP)"
                f"{_culprit(objective)}. {_RULES} A plain Python objective need not follow them."
            )
        for place, each in enumerate(self.own):
            if not each.is_dcp():
                raise self._refusal(
                    f"has the constraint {self._shown(each, f'at index {place}')}, which is not "
                    f"convex by CVXPY's rules (DCP){_culprit(each)}. {_RULES}"
                )
        problem = cp.Problem(cp.Minimize(objective), self.own)
        for part in _parts([objective, *self.own]):
            kinds = getattr(part, "attributes", {}) if isinstance(part, cp.Variable) else {}
            if isinstance(part, cp.FiniteSet) or kinds.get("integer") or kinds.get("boolean"):
                raise self._refusal(
                    f"has an integer or boolean variable ({part!s:.60}), so it is not convex. "
                    "Use a continuous one with bounds, if that relaxation will do."
                )
        if not any(each is self.variable for each in problem.variables()) and problem.variables():
            raise self._refusal("makes its own variable in place of its argument. Use that one.")

    def _shown(self, tree: Any, otherwise: str) -> str:
        """CVXPY prints constants, and a message must not carry a parameter's value to the team."""
        return otherwise if self._function.takes_parameters else f"{tree!s:.120}"

    def _refusal(self, problem: str) -> InputError:
        return InputError(f"its {self.description} {problem}")


class Model:
    """An agent's terms as cone programs. A term is a function, or a formula with its name.

    `full` is the program of the objective with all constraints. `feasible_set` has the same
    constraints and the objective's domain, with a zero objective. `own` lists the constraints that
    the functions returned, and `objectives` what is minimized for each term.
    """

    def __init__(
        self,
        terms: Sequence[Function | tuple[str, Expression]],
        region: Constraints,
        limits: Sequence[Limit] = (),
    ) -> None:
        functions = [term for term in terms if isinstance(term, Function)]
        names, self._given = (f"'{each.name}'" for each in functions), functions[0].size
        self.description, self._region = f"CVXPY function {' or '.join(names)}", region
        with using_cvxpy():
            self.variable = x = cp.Variable(len(region.lower), name="x")
            self._terms = [
                _Checked(term, x).term
                if isinstance(term, Function)
                else _Term(convex_term(*term, region, x), [])
                for term in terms
            ]
            self._use(self._terms)
            self._limits = [self.objectives[k] <= sign * x[column] for k, column, sign in limits]
            constraints = self.own + self._limits + as_cvxpy(region, x)
            self.full = self._compiled(self.objectives, constraints)
            constraints += self._domain
            self.constrained = bool(constraints)
            self.feasible_set = self._compiled([0], constraints)

    def _use(self, terms: list[_Term]) -> None:
        self.objectives = objectives = [term.objective for term in terms]
        self.own = [constraint for term in terms for constraint in term.own]
        variables = (variable for each in objectives for variable in each.variables())
        self.has_own_variables = any(each is not self.variable for each in variables)
        self._domain = _domain_of(objectives)
        # Older CVXPY, the only one for Python 3.10, evaluates this atom to just six digits.
        self._has_support_function = any(SuppFuncAtom in each.atoms() for each in objectives)

    @cached_property
    def parts(self) -> list["Model"]:
        """A model for the `value` of each term."""
        parts = [copy.copy(self) for _ in self._terms]
        with using_cvxpy():
            for part, term in zip(parts, self._terms, strict=True):
                vars(part).pop("objective_alone", None)
                vars(part).pop("pinned", None)
                part._use([term])
        return parts if len(parts) > 1 else [self]

    @cached_property
    def objective_alone(self) -> ConeProgram:
        """The objective with no constraints, unless they are needed to fix its own variables."""
        with using_cvxpy():
            own = self.own if self.has_own_variables else []
            return self._compiled(self.objectives, own)

    @cached_property
    def pinned(self) -> ConeProgram:
        return self.objective_alone.pinned(self._given)

    def value(self, x: Array) -> float:
        """Of one term: its least value over its own variables. nan outside the domain."""
        if not (self.has_own_variables or self._has_support_function):
            with using_cvxpy(), suppress(Exception):  # some atoms fail on a domain boundary
                self.variable.value = x
                # CVXPY does not check the domain: it evaluates inv_pos(-1) as -1.
                inside = all(_margin(each) >= 0 for each in self._domain)
                return float(np.asarray(self.objectives[0].value).item()) if inside else np.nan
        return self.pinned.solve_at(x)[0]

    @cached_property
    def _boundaries(self) -> list[Any]:
        """The constraints that define the domains of all atoms, in objective and constraints."""
        with using_cvxpy():
            constraints = self.own + as_cvxpy(self._region, self.variable)
            return self._domain + _domain_of(side for each in constraints for side in each.args)

    def is_inside(self, x: Array) -> bool:
        """Whether `x` is strictly inside the domain. False if that depends on other variables."""
        return self._least_margin(self._boundaries, x) > 0

    def plainly_allows(self, x: Array) -> bool:
        """True if inequalities alone show `x` to be feasible, which spares a projection."""
        return (
            all(isinstance(each, cp.constraints.Inequality) for each in self.own)
            and self._region.violation(x[None])[0] == 0
            and self._least_margin(self._boundaries + self.own + self._limits, x) >= 0
        )

    def _least_margin(self, constraints: list[Any], x: Array) -> float:
        with using_cvxpy(), suppress(Exception):  # a variable of its own has no value
            self.variable.value = x
            return float(np.min([_margin(each) for each in constraints], initial=np.inf))
        return np.nan

    def inner_set(self, margin: float) -> ConeProgram:
        """The points within the bounds where each atom's argument is `margin` inside its domain."""
        bounds = Constraints(self._region.lower, self._region.upper, [])
        with using_cvxpy():
            constraints = [_tightened(each, margin) for each in self._boundaries]
            constraints += self.own if self.has_own_variables else []
            return self._compiled([0], constraints + as_cvxpy(bounds, self.variable))

    def _compiled(self, objectives: list[Any], constraints: list[Any]) -> ConeProgram:
        """With a cost for each objective, over the same auxiliary variables and rows.

        CVXPY keeps the rows of a term whose factor is 0, so the costs are compiled one by one.
        """
        sums = objectives
        if len(objectives) > 1:
            sums = [sum(map(cp.multiply, row, objectives)) for row in np.eye(len(objectives))]
        costs, matrices, vectors, cones = zip(
            *(self._cone_data(each, constraints) for each in sums), strict=True
        )
        assert all(a.shape == matrices[0].shape and not (a != matrices[0]).nnz for a in matrices)
        return ConeProgram(list(costs), matrices[0], vectors[0], cones[0], self.variable.size)

    def _cone_data(self, objective: Any, constraints: list[Any]) -> tuple[Cost, Any, Array, Cones]:
        """The cost, A, b and K, in the form that CVXPY prepares for Clarabel."""
        x = self.variable
        # The zero term keeps x in the program even if nothing else mentions it.
        problem = cp.Problem(cp.Minimize(objective + np.zeros(x.size) @ x), constraints)
        try:
            data, _, inverses = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)
        except Exception as error:  # such as a parameter with no value, or nan in the data
            raise self._refusal(f"cannot be compiled{_uncompiled(problem)}: {error}") from error
        q, b, dims = data["c"], data["b"], data["dims"]
        p = data.get("P", sparse.csc_array((len(q), len(q))))
        # An older CVXPY writes every power cone with three rows, and has no `pnd`.
        power = [(each, 1 - each) for each in dims.p3d] + list(getattr(dims, "pnd", []))
        exponents = tuple(_adding_to_one(each) for each in power)
        cones = Cones(dims.zero, dims.nonneg, tuple(dims.soc), tuple(dims.psd), dims.exp, exponents)
        # A row with an infinite bound always holds, so it becomes 0 <= 1.
        a = sparse.diags_array(1.0 * (b != np.inf)) @ data["A"] if len(b) else data["A"]
        b = np.where(b == np.inf, 1.0, b)
        if not all(np.isfinite(each).all() for each in (p.data, q, a.data, b)):
            raise self._refusal("holds a number that is not finite. Correct its data.")
        first = data["param_prob"].var_id_to_col[x.id]
        order = np.roll(np.arange(len(q)), -first)  # puts x first
        p, a = sparse.csc_array(p)[order][:, order], sparse.csc_array(a)[:, order]
        return Cost(p, q[order], float(inverses[-1]["offset"])), a, b, cones

    def _refusal(self, problem: str) -> InputError:
        return InputError(f"its {self.description} {problem}")


def _parts(trees: Iterable[Any]) -> Iterator[Any]:
    """Each expression and constraint in the trees, after its arguments."""
    for tree in trees:
        yield from _parts(getattr(tree, "args", ()))
        yield tree


def _culprit(tree: Any) -> str:
    """A phrase that names the innermost atom that breaks the DCP rules, if there is one."""
    broken = (part for part in _parts([tree]) if isinstance(part, Atom) and not part.is_dcp())
    return "".join(f", because of the atom {type(part).__name__}" for part in islice(broken, 1))


def _uncompiled(problem: Any) -> str:
    """Names the innermost atom that cannot be compiled on its own."""
    for part in _parts([problem.objective.expr, *problem.constraints]):
        if isinstance(part, Atom) and not part.is_affine():
            sense = cp.Minimize if part.is_convex() else cp.Maximize
            try:
                cp.Problem(sense(cp.sum(part))).get_problem_data(cp.CLARABEL, ignore_dpp=True)
            except Exception:
                return f", because of the atom {type(part).__name__}"
    return ""


def _without_indicators(expression: Any, constraints: list[Any]) -> Any:
    """Replaces each indicator by 0, and appends its constraints to `constraints`."""
    if isinstance(expression, indicator):
        constraints += expression.args
        return cp.Constant(0.0)
    if not isinstance(expression, Atom):
        return expression
    arguments = [_without_indicators(each, constraints) for each in expression.args]
    same = all(new is old for new, old in zip(arguments, expression.args, strict=True))
    return expression if same else expression.copy(arguments)


def _domain_of(expressions: Iterable[Any]) -> list[Any]:
    """The domains' constraints, less those that are not DCP: like |u| >= 0, they always hold."""
    return [each for expression in expressions for each in expression.domain if each.is_dcp()]


def _margin(boundary: Any) -> float:
    """How far the variables' values are inside one constraint of a domain."""
    value = boundary.expr.value
    if isinstance(boundary, cp.constraints.Inequality):
        return -float(np.max(value))
    if isinstance(boundary, cp.PSD):
        return float(np.linalg.eigvalsh(value + np.swapaxes(value, -1, -2).conj()).min()) / 2
    return np.inf  # such as symmetry, which has no inside


def _tightened(boundary: Any, margin: float) -> Any:
    if isinstance(boundary, cp.constraints.Inequality):
        return boundary.expr <= -margin
    if isinstance(boundary, cp.PSD):
        return boundary.expr >> margin * np.eye(boundary.expr.shape[-1])
    return boundary


def _adding_to_one(exponents: Iterable[float]) -> tuple[float, ...]:
    """Recomputes the last exponent, since Clarabel panics unless they add up to 1."""
    first = tuple(map(float, exponents))[:-1]
    return (*first, 1 - sum(first))
