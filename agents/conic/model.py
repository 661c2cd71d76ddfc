"""What a user's CVXPY function returns: checked, and turned into cone programs."""

import numbers
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from paretomesh.agents.conic.cones import Cones
from paretomesh.agents.conic.program import ConeProgram
from paretomesh.agents.conic.relations import as_cvxpy
from paretomesh.agents.constraints import Constraints
from paretomesh.agents.objectives.user_code import blame, name_of
from paretomesh.transport.codec import Array
from paretomesh.transport.errors import InputError

_IN_CVXPY = threading.RLock()  # CVXPY has global state, and agents may share a process
_RULES = "See https://www.cvxpy.org/tutorial/dcp/ for them."


@contextmanager
def using_cvxpy() -> Iterator[None]:
    with _IN_CVXPY, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="cvxpy|paretomesh")  # hints on its own speed
        yield


class Model:
    """Runs `function` once. Raises InputError unless it gives a convex problem."""

    def __init__(self, function: Callable[[Any], Any], region: Constraints) -> None:
        self.description = f"CVXPY function '{name_of(function)}'"
        with using_cvxpy():
            self.variable = x = cp.Variable(len(region.lower), name="x")
            try:
                returned = function(x)
            except (Exception, SystemExit) as error:
                raise blame(f"The {self.description}", error) from error
            self.objective, self.own = self._unpacked(returned)
            self._require_convex()
            self.has_own_variables = any(each is not x for each in self.objective.variables())
            constraints = self.own + as_cvxpy(region, x)
            self.whole = self._compiled(self.objective, constraints)
            # A part of the domain that is not DCP, such as |u| >= 0, holds anyway.
            constraints += [each for each in self.objective.domain if each.is_dcp()]
            self.constrained = bool(constraints)
            self.feasible_set = self._compiled(0, constraints)

    def objective_alone(self) -> ConeProgram:
        """Without constraints, unless it needs them to fix its own variables."""
        with using_cvxpy():
            return self._compiled(self.objective, self.own if self.has_own_variables else [])

    def value(self, x: Array) -> float:
        """The least over the function's own variables, if it has any."""
        with using_cvxpy():
            if not self.has_own_variables:
                self.variable.value = x
                return float(self.objective.value)
            problem = cp.Problem(cp.Minimize(self.objective), [*self.own, self.variable == x])
            try:
                return float(problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10))
            except cp.SolverError:
                return np.nan

    def _unpacked(self, returned: Any) -> tuple[Any, list[Any]]:
        objective, constraints = returned, []
        if isinstance(returned, cp.Problem):
            objective, constraints = returned.objective, returned.constraints
        elif isinstance(returned, tuple | list) and len(returned) == 2:
            objective, constraints = returned
        if isinstance(objective, cp.Minimize | cp.Maximize):
            objective = objective.expr if isinstance(objective, cp.Minimize) else -objective.expr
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

    def _require_convex(self) -> None:
        if not self.objective.is_convex():
            raise self._refusal(
                f"returned {self.objective!s:.120}, which is not convex by CVXPY's rules (DCP). "
                f"{_RULES} A plain Python objective need not follow them."
            )
        for each in self.own:
            if not each.is_dcp():
                raise self._refusal(
                    f"has the constraint {each!s:.120}, which is not convex by CVXPY's rules "
                    f"(DCP). {_RULES}"
                )
        problem = cp.Problem(cp.Minimize(self.objective), self.own)
        if problem.is_mixed_integer():
            raise self._refusal("has an integer variable, so it is not convex. Remove that.")
        if not any(each is self.variable for each in problem.variables()) and problem.variables():
            raise self._refusal("makes its own variable in place of its argument. Use that one.")

    def _compiled(self, objective: Any, constraints: list[Any]) -> ConeProgram:
        x = self.variable
        problem = cp.Problem(cp.Minimize(objective + np.zeros(x.size) @ x), constraints)
        try:
            data = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)[0]
        except Exception as error:  # such as a parameter with no value, or nan in the data
            raise self._refusal(f"cannot be compiled: {error}") from error
        q, b, dims = data["c"], data["b"], data["dims"]
        p = data.get("P", sparse.csc_array((len(q), len(q))))
        cones = Cones(dims.zero, dims.nonneg, tuple(dims.soc), tuple(dims.psd), dims.exp)
        if sum(rows.size for _, rows in cones.stacks()) != len(b):
            raise self._refusal("has a power cone. Write it with cvxpy.power or cvxpy.geo_mean.")
        # An infinite bound is a row that always holds.
        a = sparse.diags_array(1.0 * (b != np.inf)) @ data["A"] if len(b) else data["A"]
        b = np.where(b == np.inf, 1.0, b)
        if not all(np.isfinite(each).all() for each in (p.data, q, a.data, b)):
            raise self._refusal("holds a number that is not finite. Correct its data.")
        first = data["param_prob"].var_id_to_col[x.id]
        order = np.roll(np.arange(len(q)), -first)
        p, a = sparse.csc_array(p)[order][:, order], sparse.csc_array(a)[:, order]
        return ConeProgram(p, q[order], a, b, cones, x.size)

    def _refusal(self, problem: str) -> InputError:
        return InputError(f"its {self.description} {problem}")
