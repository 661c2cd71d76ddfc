"""An agent's answers to the termination tests. None of them changes its state.

Each is computed from the agent's own problem, at the points that the orchestrator names. The method
supplies only estimates of the multipliers, so a fault in the method or the local solver cannot make
an answer false.
"""

import numpy as np

from paretomesh.agents.formula.entries import variables_in
from paretomesh.agents.formula.program import Program
from paretomesh.agents.formula.terms import rewrite
from paretomesh.agents.matrices import EPSILON, Entries, dot
from paretomesh.agents.objectives.spec import Formula, LeastSquares, Logistic, Quadratic
from paretomesh.agents.runtime import protocol
from paretomesh.agents.solver.composite import CompositeProblem
from paretomesh.agents.solver.local_problem import Certificate, LocalProblem, Proximal
from paretomesh.agents.spec import AgentSpec
from paretomesh.agents.statement import Statement, contributed_to
from paretomesh.agents.variables import Indices
from paretomesh.common.codec import Array, Arrays
from paretomesh.common.errors import ParetomeshError

# The assumed error of a Hessian, relative to its diagonal. Both are heuristics: some hundreds of
# rounding errors for exact derivatives, and a rough figure for finite differences or a conic
# solver. If too small, noise passes for curvature. If too large, weak curvature is taken for none.
_EXACT_CURVATURE_ERROR = 1e-13
_ESTIMATED_CURVATURE_ERROR = 1e-6


class Evidence:
    def __init__(self, spec: AgentSpec, stated: Statement, problem: LocalProblem) -> None:
        self._spec, self._stated, self._problem = spec, stated, problem
        terms = [rewrite(node) for node in stated.contributions]
        self._contributions = Program(terms, len(stated.columns)) if terms else None
        self._tolerance = spec.algorithm.tolerance or 0.0
        kinds = Formula | Quadratic | LeastSquares | Logistic
        is_exact = all(isinstance(each.objective, kinds) for each in spec.own_objectives.values())
        self._curvature_error = _EXACT_CURVATURE_ERROR if is_exact else _ESTIMATED_CURVATURE_ERROR

    def answer(self, asked: protocol.Question, own_x: Array, multipliers: Array) -> protocol.Reply:
        match asked.question:
            case "cuts":
                return self.cuts(asked.arrays)
            case "couplings":
                return self.couplings(asked.arrays)
            case "values":
                return self.values(asked.arrays)
            case "violations":
                return self.violations(asked.arrays, own_x)
            case "defects":
                return self.defects(asked.arrays, own_x)
        answer = self.normal if asked.question == "normal" else self.certificates
        return answer(asked.arrays, own_x, multipliers)

    def evaluate(self, x: Array, x_average: Array, own_x: Array) -> protocol.Reply:
        """The objective and the constraint violation at the team's `x`.

        If the optimum is on the boundary of this agent's domain, `x` may lie just outside it. The
        agent's own iterate is then used instead, if it is within the tolerance of `x`.
        """
        value, violation = self._problem.value(x), self._problem.violation(x)
        if (outside := ~np.isfinite(value + violation)).any():
            distance = np.abs(x - own_x)
            outside &= (distance <= self._tolerance * np.maximum(np.abs(x), 1.0)).all(axis=1)
        if outside.any():
            value, violation, own = value.copy(), violation.copy(), own_x[outside]
            value[outside] = self._problem.select(np.flatnonzero(outside)).value(own)
            violation[outside] = self._problem.violation(own) + distance[outside].max(axis=1)
        arrays = {"value": value, "value_average": self._problem.value(x_average)}
        parts = (
            {"contributions": self._contributions.values(x).copy()} if self._contributions else {}
        )
        if self._stated.parts is not None or self._stated.limits:
            terms = self._problem.part_values(np.where(outside[:, None], own_x, x))
            for part, column, sign in self._stated.limits:
                parts["contributions"][:, column] = sign * terms[:, part]
        if self._stated.parts is not None:
            parts["terms"] = terms
            parts["terms_average"] = self._problem.part_values(x_average)
        return protocol.Reply(arrays=arrays | {"violation": violation}, diagnostics=parts)

    def normal(self, asked: Arrays, own_x: Array, multipliers: Array) -> protocol.Reply:
        """A half-space around the feasible set: the sum of constraints times multipliers."""
        problem, rows, point = self._problem, asked["settings"].astype(np.intp), asked["point"]
        normal, excess = np.zeros(len(point)), np.zeros(1)
        if isinstance(problem, CompositeProblem):
            (normal,), excess = problem.normal(own_x[rows], multipliers[rows])
        excess = excess + normal @ (point - own_x[rows[0]])
        return protocol.Reply(diagnostics={"normals": normal[None], "excesses": excess})

    def couplings(self, asked: Arrays) -> protocol.Reply:
        """Names the constraints that tie others' variables to those marked in `point`."""
        owned, columns = self._spec.ownership, self._stated.columns
        is_other = (columns >= (owned.own_end if owned else np.inf)) & (
            columns < len(self._spec.variables)
        )
        is_marked = is_other & (asked["point"] > 0)
        texts = [
            r.text for r in self._stated.relations if is_marked[variables_in(r.expression)].any()
        ]
        return protocol.Reply(notes=dict(enumerate((0, text) for text in dict.fromkeys(texts))))

    def cuts(self, asked: Arrays) -> protocol.Reply:
        """Half-spaces that contain this agent's feasible set, for the test of infeasibility."""
        normals, excesses = self._problem.cuts(asked["point"])
        return protocol.Reply(diagnostics={"normals": normals, "excesses": excesses})

    def violations(self, asked: Arrays, own_x: Array) -> protocol.Reply:
        """At `points`. One that a pole separates from the setting's iterate is infeasible."""
        points, origin = asked["points"], own_x[int(asked["settings"][0])]
        is_cut_off = self._problem.region.is_beyond_pole(origin, points)
        violations = np.where(is_cut_off, np.inf, self._problem.violation(points))
        return protocol.Reply(diagnostics={"violations": violations})

    def values(self, asked: Arrays) -> protocol.Reply:
        """The objective at `points`.

        With `lengths`, they are first projected onto the feasible set, in the norm that divides
        each variable by its length.
        """
        points, diagnostics = asked["points"], {}
        if "lengths" in asked and self._problem.constrained:
            diagnostics["points"] = points = self._nearest(points, asked["lengths"])
        values = np.full(len(points), np.nan)
        if len(usable := np.flatnonzero(np.isfinite(points).all(axis=1))):
            values[usable] = self._values_where_known(points, usable)
        return protocol.Reply(diagnostics=diagnostics | {"values": values})

    def _within_shares(self, points: Array) -> Array:
        """With each share of a cap or level raised to its term. Any feasible point serves a ray,
        and the nearest one costs more than all the rounds if the term is not convex.
        """
        if not self._contributions or self._stated.limits or self._problem.convex:
            return points
        budgets = contributed_to(self._spec, self._stated.is_minmax).values()
        ways = [(each.objective is not None) * (1 - 2 * (each.sense == ">=")) for each in budgets]
        signs = np.repeat(ways, [each.limit.size for each in budgets])
        points = self._problem.region.clip(points).copy()
        terms, shares = self._contributions.values(points), points[:, -len(signs) :]
        excess = signs * (terms - shares) + 8 * EPSILON * np.abs(terms)
        shares += signs * np.nan_to_num(excess, posinf=0.0).clip(0)
        return points

    def _nearest(self, points: Array, lengths: Array) -> Array:
        points = self._within_shares(points)
        onto = Proximal(points, np.zeros(points.shape), lengths**-2.0, "none", 0.0)
        try:
            unknown = np.zeros((len(points), self._problem.multipliers))
            return self._problem.minimize(onto, unknown)[0]
        except ParetomeshError:
            return np.full(points.shape, np.nan)

    def _values_where_known(self, points: Array, rows: Indices) -> Array:
        """The objective, or nan where it raises: user code may fail far from the iterates."""
        try:
            return self._problem.select(rows).value(points[rows])
        except ParetomeshError:
            if len(rows) == 1:
                return np.full(1, np.nan)
            return np.concatenate([self._values_where_known(points, row) for row in rows[:, None]])

    def defects(self, asked: Arrays, own_x: Array) -> protocol.Reply:
        """Looks for a mistake in the user's code, such as a wrong gradient.

        It stops at the first, since one mistake spoils every setting.
        """
        for row, setting in enumerate(asked["settings"].astype(np.intp)):
            if defect := self._problem.select(np.array([row])).defect(own_x[setting]):
                return protocol.Reply(notes={row: (0, defect)})
        return protocol.Reply()

    def certificates(self, asked: Arrays, own_x: Array, multipliers: Array) -> protocol.Reply:
        """This agent's terms of the KKT conditions at `points`: see `Certificate`.

        The reply's number is 1 if the agent has constraints.
        """
        settings, x, lengths = asked["settings"].astype(np.intp), asked["points"], asked["lengths"]
        multipliers, own_x, energy = multipliers[settings], own_x[settings], asked["energy"]
        claim = self._problem.certify(x, multipliers, lengths, energy)
        if (outside := _is_undefined(claim)).any():  # as in `evaluate`
            stand_in = np.where(outside[:, None], own_x, x)
            claim = self._problem.certify(stand_in, multipliers, lengths, energy)
            claim = claim._replace(gap=claim.gap + (np.abs(stand_in - x) / lengths).max(axis=1))
        diagnostics = claim._asdict() | {"curvature_error": np.full(len(x), self._curvature_error)}
        may_be_hollow = bool(self._stated.limits) and not self._problem.convex
        is_hollow = may_be_hollow or not self._problem.region.convex.all()
        diagnostics["is_hollow"] = np.full(len(x), float(is_hollow))
        # The objective's own gradient, without constraint normals, sets the scale of its values.
        is_mixed = self._problem.constrained and energy.any()  # `energy` is 0 in the first pass
        diagnostics["slope"] = self._problem.gradient(own_x) if is_mixed else claim.gradient
        if claim.slackness is None:  # estimated from own_x, where its active constraints are 0
            diagnostics["slackness"] = dot(claim.gradient, x - own_x)
        del diagnostics["doubts"]
        if isinstance(sparse := claim.curvature, Entries):
            diagnostics |= {"curvature": sparse.values, "pattern": np.array(sparse[:2], np.float64)}
        doubts = {row: (0, why) for row, why in claim.doubts.items()}
        return protocol.Reply(int(self._problem.constrained), diagnostics=diagnostics, notes=doubts)


def _is_undefined(claim: Certificate) -> np.typing.NDArray[np.bool]:
    return np.asarray(~np.isfinite(claim.gradient).all(axis=1) | np.isinf(claim.gap))
