"""The local problem of an objective written in CVXPY.

Compiling. The user's function runs once, on a CVXPY variable x. Its result, its constraints and the
agent's own bounds and formula constraints are checked for convexity and compiled to

    minimize ½ zᵀPz + qᵀz   subject to   Az + s = b,  s in K

Here z is x followed by auxiliary variables, and K is a product of cones. Minimizing over the
auxiliary variables gives F(x): the objective, or +inf outside the feasible set. A second program
with a zero objective serves for projections. Steps need no further compiling.

With criteria, each term has a P and a q of its own, and a setting takes their weighted sum. Under a
cap or min-max, that a term stays within its share is one more constraint.

A step. The proximal term, with centre c, linear term l and metric M, changes only P and q:

    x⁺ = argmin F(x) + l·(x − c) + ½ (x − c)ᵀM(x − c)

Newton's method solves the KKT conditions from the previous round's solution, and Clarabel supplies
a new start if that fails. With the multipliers y, the entries of Pz + q + Aᵀy that belong to x are
a subgradient of F at x⁺: one of the objective, plus a normal of the feasible set.

Making a certificate at x. At a kink or on a constraint F has many subgradients, and the termination
test needs the one that cancels the other agents'. The last step's subgradient g is the guess. A
proximal step from x with l = −g stays at x exactly if g is a subgradient there. Wherever it ends,
at x′, it gives a true subgradient g′ at x′. The certificate reports g′, with the distance from x to
x′ as its `gap`. Its curvature comes from the derivative of x′ with respect to l, which is −(Hessian
+ M)⁻¹ along the active kinks and constraints and 0 across them.

Checking it. The solver's status is not trusted. The KKT residual at x′ is computed again, in units
where each row is measured against its own terms. If it is too large, `gap` is inf. Otherwise one
more Newton step estimates the errors of x′ and g′, which go into `gap` and `error`. So a wrong
guess or a wrong solve gives a large gap or no certificate, and not a false one.

No solver is kept between calls. The warm start travels in the multipliers, so a result depends only
on the arguments, and a run that resumes from a checkpoint gives the same bits.

The modules, each of which uses only those above it:

    cones.py         the projection on K, and its derivative
    scaling.py       the balanced units in which residuals are measured
    assembly.py      sparse matrices as lists of entries
    kkt.py           the KKT conditions and their derivatives
    program.py       solves a cone program with a proximal term
    certificate.py   the certificate and the curvature at one point
    relations.py     bounds and formula constraints, as CVXPY constraints
    model.py         checks and compiles the user's function
    problem.py       the `LocalProblem`

In this folder a threshold is a heuristic unless its comment derives it or gives a source.
"""

import copy
from collections.abc import Set
from typing import NamedTuple

import numpy as np

from paretomesh.agents.conic.certificate import Hint, certificate_at, hessian_and_normals
from paretomesh.agents.conic.kkt import ProximalTerm
from paretomesh.agents.conic.model import Model
from paretomesh.agents.conic.program import ConeProgram
from paretomesh.agents.formula.parameters import Parameter
from paretomesh.agents.matrices import EPSILON, dot
from paretomesh.agents.solver.constraints import Constraints
from paretomesh.agents.solver.local_problem import Certificate, Part, Proximal
from paretomesh.agents.variables import Indices
from paretomesh.common.codec import Array
from paretomesh.common.errors import InputError

# The curvature is a dense matrix, which at this size takes 32 MB for each setting.
MAX_VARIABLES = 2_000
# The error expected of a projection: a few thousand roundings. Smaller entries count as 0.
_ROUNDING = 1e-12
# A point this close to the domain, relative to its size, takes the value on the boundary. With
# less, a converged answer could have no value; with more, a point truly outside would get one.
_NEAR_DOMAIN = 1e-7
# How far inside the domain to start, in the order tried. The argument of a logarithm or a root is
# usually in units where 1 is an ordinary value. The smaller margins are for narrow domains.
_MARGINS = (1.0, 0.1, 1e-2, 1e-4, 1e-8)
# Caps the metric's entries, relative to the smallest, when measuring curvature. That is found as a
# difference from the metric, so beside a far larger metric it would be lost in rounding.
_METRIC_SPREAD = 1e4


class _LastStep(NamedTuple):
    """Views into the multipliers: the last step's result, which is the next one's warm start.

    Checkpoints store the multipliers, so the order and the widths must not change.
    """

    point: Array
    subgradient: Array  # of the objective at `point`, plus a normal of the feasible set
    magnitude: Array  # of the terms in `subgradient`, before they cancel
    error: Array  # of `point`
    metric: Array  # its diagonal; 0 before the first step
    is_full: Array  # one column: 1 after a step on the objective, 0 after a projection
    unknowns: Array  # z, s and y


class ConicProblem:
    """A `LocalProblem`. The whole objective is its "kinked" part, so nids needs no gradient."""

    may_block = True
    convex = True
    is_sparse = False

    def __init__(self, model: Model, region: Constraints) -> None:
        self._model, self.region = model, region
        self._size = len(region.lower)
        self.constrained = model.constrained
        self._weights: Array | None = None
        # Only the paper's method has `keeps_to_domain` off. It tries the unscaled solve first, so
        # that its bits do not depend on the heuristics of scaling.py wherever that solve succeeds.
        self._plain_first = not region.keeps_to_domain
        unknowns = max(model.full.unknowns, model.feasible_set.unknowns)
        self.multipliers = 5 * self._size + 1 + unknowns

    def _unpack(self, multipliers: Array) -> _LastStep:
        return _LastStep(*np.split(multipliers, np.cumsum([self._size] * 5 + [1]), axis=-1))

    def _weighted(self, program: ConeProgram, setting: int) -> ConeProgram:
        weights = self._weights
        return program if weights is None else program.weighted(weights[setting % len(weights)])

    def _program(self, is_full: bool, setting: int) -> ConeProgram:
        return self._weighted(self._model.full, setting) if is_full else self._model.feasible_set

    def weigh(self, weights: Array) -> None:
        self._weights = weights

    def refresh(self, changed: Set[Parameter]) -> bool:
        return False

    def select(self, rows: Indices) -> "ConicProblem":
        some = copy.copy(self)
        if self._weights is not None:
            some.weigh(self._weights[rows % len(self._weights)])
        return some

    def part_values(self, x: Array) -> Array:
        parts = self._model.parts
        return np.array([[self._value_at(part, point) for part in parts] for point in x])

    def require(self, part: Part) -> None:
        if self._size > MAX_VARIABLES:
            raise InputError(
                f"{self._size:,} variables are too many for a CVXPY objective, which takes at most "
                f"{MAX_VARIABLES:,}. Write it as a formula, or as a Python function."
            )
        if part == "none" and self._model.has_own_variables:
            raise InputError(
                f"its {self._model.description} makes variables of its own, so it has no gradient "
                "for this method to follow. Choose method 'admm'."
            )

    def minimize(self, proximal: Proximal, multipliers: Array) -> tuple[Array, Array]:
        is_full = proximal.part != "none"
        found = np.zeros(multipliers.shape)
        for setting, prox in enumerate(map(ProximalTerm, *proximal[:3])):
            program = self._program(is_full, setting)
            old, new = self._unpack(multipliers[setting]), self._unpack(found[setting])
            new.point[:], new.error[:] = np.nan, np.inf
            if not all(np.isfinite(each).all() for each in prox):
                continue
            usable = old.metric.any() and old.is_full[0] == is_full
            guess = old.unknowns[: program.unknowns] if usable else None
            solution = program.solve(prox, guess, self._plain_first)
            if solution is None or not np.isfinite(solution.unknowns).all():
                # Stay put: the termination test can then detect an empty feasible set, and a later
                # round can try again.
                new.point[:] = self.region.clip(prox.centre)
                continue
            new.point[:] = self.region.clip(solution.unknowns[: self._size])
            new.error[:], new.metric[:] = solution.error, prox.diagonal
            subgradient, magnitude = program.subgradient(solution.unknowns)
            new.subgradient[:] = subgradient[: self._size]
            new.magnitude[:] = magnitude[: self._size]
            new.is_full[:], new.unknowns[: program.unknowns] = is_full, solution.unknowns
        return self._unpack(found).point.copy(), found

    def gradient(self, x: Array) -> Array:
        """A subgradient, from the multipliers of equalities that fix the variables at `x`."""
        slopes = np.full(x.shape, np.nan)
        for setting in np.flatnonzero(np.isfinite(x).all(axis=1)):
            pinned = self._weighted(self._model.pinned, int(setting))
            slopes[setting] = pinned.solve_at(x[setting], self._plain_first)[1]
        return slopes

    def smooth_gradient(self, x: Array) -> Array:
        return np.zeros(x.shape)

    def with_subgradients(self, x: Array, multipliers: Array) -> Array:
        completed = multipliers.copy()
        last = self._unpack(completed)
        fresh = ~last.metric.any(axis=1) & ~last.error.any(axis=1)
        last.point[fresh] = x[fresh]
        projected = last.is_full[:, 0] == 0
        last.subgradient[projected] += self.select(np.flatnonzero(projected)).gradient(x[projected])
        return completed

    def _nearest(self, point: Array) -> Array | None:
        """The nearest feasible point: None if there is none, and nan if it is not known."""
        if (
            not self.constrained
            or not np.isfinite(point).all()
            or self._model.plainly_allows(point)
        ):
            return point
        nearest = _projected(self._model.feasible_set, point)
        return None if nearest is None else self.region.clip(nearest)

    def value(self, x: Array) -> Array:
        values = self.part_values(x)
        return values[:, 0] if self._weights is None else dot(values, self._weights)

    def _value_at(self, part: Model, point: Array) -> float:
        if not np.isfinite(point).all():
            return np.nan
        if np.isfinite(value := part.value(point)):
            return value
        # The team's answer meets the constraints, and the domain, only to within its tolerance.
        nearest = self._nearest(point)
        if nearest is not None and np.abs(nearest - point).max() < _NEAR_DOMAIN * _size_of(point):
            value = part.value(np.where(np.abs(nearest) < _ROUNDING, 0.0, nearest))
            # If rounding has left the projection outside, go a few roundings further in.
            if np.isnan(value) and (nearest != point).any():
                inward = (nearest - point) / np.abs(nearest - point).max()
                value = part.value(nearest + 8 * EPSILON * np.abs(nearest).max() * inward)
        return value if np.isfinite(value) else np.nan

    def violation(self, x: Array) -> Array:
        distances = np.full(len(x), np.inf)
        for setting, point in enumerate(x):
            if (nearest := self._nearest(point)) is not None and np.isfinite(nearest).all():
                moves = np.abs(nearest - point)
                # A move within 16 ε, a heuristic margin, is the projection's rounding.
                distances[setting] = (moves * (moves > 16 * EPSILON * np.abs(point))).max()
        return distances

    def cuts(self, point: Array) -> tuple[Array, Array]:
        normals, excesses = self.region.cuts(point)
        if (nearest := self._nearest(point)) is None:
            if self._nearest(np.zeros(self._size)) is not None:  # feasible: the solver was wrong
                return normals, excesses
            # An empty set is reported as two contradictory cuts: x₁ <= point₁ − size and x₁ >=
            # point₁ + size.
            axis = np.eye(1, self._size)
            return np.vstack([axis, -axis]), np.full(2, _size_of(point))
        distance = np.linalg.norm(point - nearest)
        # A shorter distance would leave the normal with fewer than three digits.
        if not distance > 1e3 * _ROUNDING * _size_of(point):
            return normals, excesses
        return np.vstack([normals, (point - nearest) / distance]), np.append(excesses, distance)

    def enter(self, x: Array) -> Array:
        starts, settings = np.unique(self.region.clip(x), axis=0, return_inverse=True)
        return np.array([self._entered(start) for start in starts])[settings.ravel()]

    def _entered(self, start: Array) -> Array:
        """`start` if the objective is usable there, or else a nearby point inside the domain."""
        model = self._model
        if model.is_inside(start):
            return start
        # The paper's method starts where it is told to, if it can.
        if self._plain_first and np.isfinite(model.pinned.solve_at(start)[0]):
            return start
        for margin in _MARGINS:
            inner = _projected(model.inner_set(margin), start)
            if inner is not None and np.isfinite(inner).all():
                return self.region.clip(inner)
        return start

    def undefined(self, x: Array) -> str | None:
        if np.isfinite(self.gradient(x[None])).all() or self._model.has_own_variables:
            return None
        return f"its {self._model.description} has no finite gradient"

    def curvature(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        steps = map(self._unpack, multipliers)
        hessians = np.array(list(map(self._hessian, range(len(x)), x, steps)))
        return hessians, np.zeros(hessians.shape)

    def _hessian(self, setting: int, x: Array, last: _LastStep) -> Array:
        """The Hessian at the last step's result, or at `x` before any step; 0 if it is unknown."""
        if last.metric.all() and np.isfinite(last.error).all():
            program = self._program(bool(last.is_full[0]), setting)
            least_metric = np.fmax(last.metric.min(), last.magnitude / np.abs(last.point))
            prox = ProximalTerm(
                last.point,
                -last.subgradient,
                np.minimum(last.metric, _METRIC_SPREAD * least_metric),
            )
            return hessian_and_normals(program, prox, last.unknowns[: program.unknowns])[0]
        if not last.metric.any() and np.isfinite(x).all():
            # Before the first step, make one that stays at x: its linear term cancels the
            # subgradient. Its metric is a guess at the curvature, as slope over length.
            program = self._weighted(self._model.objective_alone, setting)
            slope = np.nan_to_num(last.subgradient)
            lengths = np.where(x != 0, np.abs(x), 1.0)
            slopes = np.where(slope != 0, np.abs(slope), program.change_over(lengths) / lengths)
            prox = ProximalTerm(x, -slope, np.where(slopes > 0, slopes, 1.0) / lengths)
            if (found := program.solve(prox)) is not None and found.is_optimal:
                return hessian_and_normals(program, prox, found.unknowns)[0]
        return np.zeros((self._size, self._size))

    def certify(self, x: Array, multipliers: Array, lengths: Array, energy: Array) -> Certificate:
        subgradient, magnitude, error = np.zeros((3, *x.shape))
        curvature = np.zeros((len(x), self._size, self._size))
        gap, slackness, doubts = np.full(len(x), np.inf), np.zeros(len(x)), {}
        usable = np.where(np.isfinite(multipliers), multipliers, 0.0)
        for row, last in enumerate(map(self._unpack, usable)):
            program = self._program(True, row)
            guess = last.unknowns[: program.unknowns] if last.is_full[0] else None
            hint = Hint(last.subgradient, last.magnitude, last.metric, guess)
            found = certificate_at(program, x[row], hint, lengths[row], energy[row])
            if found is None:
                doubts[row] = f"its {self._model.description} cannot be solved accurately there"
            else:
                subgradient[row], magnitude[row], curvature[row] = found[:3]
                gap[row], error[row], slackness[row] = found[3:]
        return Certificate(
            subgradient, magnitude, curvature, gap, error, np.zeros(len(x)), doubts, slackness
        )

    def defect(self, x: Array) -> str | None:
        return None


def _projected(program: ConeProgram, point: Array) -> Array | None:
    """The Euclidean projection: None if the set is empty, and nan if the solve fails."""
    prox = ProximalTerm(point, np.zeros(len(point)), np.ones(len(point)))
    if (solution := program.solve(prox)) is None:
        return None
    return solution.unknowns[: len(point)] + (0.0 if solution.is_optimal else np.nan)


def _size_of(point: Array) -> float:
    return max(1.0, float(np.abs(point).max()))
