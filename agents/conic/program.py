"""A cone program, solved to rounding error.

An interior-point solver (Clarabel) finds z to about six digits, which is too few for the methods. A
semismooth Newton method on the KKT conditions does the rest. kkt.py states the program and those.

From the previous round's solution, Newton's method alone is usually enough. Both solvers work in
plain units or in balanced ones. Only the KKT residual in balanced units decides whether a point is
a solution; Clarabel's status never does.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from paretomesh.agents.conic.assembly import scaled_matrix, solved
from paretomesh.agents.conic.cones import Cones
from paretomesh.agents.conic.kkt import (
    KKT_TOLERANCE,
    PLAIN_KKT_TOLERANCE,
    Cost,
    KktSystem,
    ProximalTerm,
)
from paretomesh.agents.conic.scaling import COARSE, TINY, ConeMap
from paretomesh.agents.variables import Indices
from paretomesh.common.codec import Array

# Newton's method converges in a few steps or not at all, so these limits only bound the work spent
# before the next attempt. Balanced units change with each step, and get twice as many steps.
_MAX_NEWTON_STEPS = 12
_MAX_STALLED_STEPS = 5  # Newton steps that do not halve the residual
_MAX_RESCALINGS = 5  # interior-point solves, each in units taken from the one before
# The curvature added to auxiliary variables for Clarabel, relative to the scaled objective. It
# keeps unused ones bounded, and Newton's method removes its bias.
_REGULARIZATION = 1e-10
# The longest last Newton step in x, relative to its lengths. A longer one shows that the residual
# is small only because the problem is flat. Under quadratic convergence it leaves about 1e-12.
_MAX_LAST_STEP = 1e-6
_MAX_KEPT_WEIGHTS = 256  # weighted copies of a program: enough for most batches


class Solution(NamedTuple):
    unknowns: Array  # z, s and y
    error: Array  # of each coordinate of x; inf unless the KKT conditions hold

    @property
    def is_optimal(self) -> bool:
        return bool(np.isfinite(self.error).all())


class ConeProgram(KktSystem):
    """The objective is the first of `costs`, or their sum in the copy that `weighted` makes."""

    def __init__(self, costs: list[Cost], a: Any, b: Array, cones: Cones, size: int) -> None:
        super().__init__(costs, a, b, cones, size)
        self._weighted: dict[bytes, ConeProgram] = {}
        self._unused: Indices = np.arange(0)

    def weighted(self, weights: Array | None) -> "ConeProgram":
        if weights is None:
            return self
        if (key := weights.tobytes()) not in self._weighted:
            if len(self._weighted) >= _MAX_KEPT_WEIGHTS:
                self._weighted.clear()
            scaled = [[w * it for it in cost] for w, cost in zip(weights, self._costs, strict=True)]
            self._weighted[key] = program = copy.copy(self)
            program._use(Cost(*(sum(it[1:], it[0]) for it in zip(*scaled, strict=True))))
        return self._weighted[key]

    def pinned(self, given: int) -> "ConeProgram":
        """This program with leading equality rows that fix x, for `solve_at`.

        Past the first `given`, entries of x that it does not mention are fixed at 0. A share may be
        so much larger than the variables that it would spoil their scaling.
        """
        a = sparse.vstack([sparse.eye_array(self.size, len(self._q)), self._given[0]])
        cones = self.cones._replace(zero=self.cones.zero + self.size)
        b = np.concatenate([np.zeros(self.size), self._given[1]])
        program = ConeProgram(self._costs, a, b, cones, self.size)
        sizes = sum(abs(p).sum(axis=0) + np.abs(q) for p, q, _ in self._costs)
        sizes = (sizes + self._unsigned[1].sum(axis=0))[: self.size]
        program._unused = given + np.flatnonzero(sizes[given:] == 0)
        return program

    def solve_at(self, x: Array, plain_first: bool = False) -> tuple[float, Array]:
        """Of a pinned program: the value at `x` and a subgradient, or nan."""
        fixed, zeros, x = copy.copy(self), np.zeros(self.size), x.copy()
        x[self._unused] = 0.0
        fixed._b = np.concatenate([x, self._b[self.size :]])
        found = fixed.solve(ProximalTerm(x, zeros, zeros), None, plain_first)
        if found is None or not found.is_optimal:
            return np.nan, zeros + np.nan
        z, y = found.unknowns[self._z], found.unknowns[self._y]
        value = self._constant + z @ (self._q + self._p @ z / 2)
        return float(value), -y[: self.size]

    def solve(
        self, prox: ProximalTerm, guess: Array | None = None, plain_first: bool = False
    ) -> Solution | None:
        """Tries warm starts and then Clarabel, in both kinds of units, until one gives a solution.

        If none does, returns None if Clarabel found the program infeasible, and otherwise the point
        with the least KKT residual (or nan), with an infinite error.
        """
        best, least, infeasible = np.full(self.unknowns, np.nan), np.inf, False
        attempts = [self._balanced_attempts(prox, guess), self._plain_attempts(prox, guess)]
        for found in (each for some in attempts[:: -1 if plain_first else 1] for each in some):
            if found is None:
                infeasible = True
            elif found.is_optimal:
                return found
            elif (residual := self._kkt_residual(prox, found.unknowns)) < least:
                best, least = found.unknowns, residual
        return None if infeasible else Solution(best, np.full(self.size, np.inf))

    def _plain_attempts(self, prox: ProximalTerm, guess: Array | None) -> Iterator[Solution | None]:
        """Candidates from plain units, each checked in balanced ones. None means infeasible."""

        def polished(rough: Array) -> Solution:
            found = self._newton(prox, rough, balanced=False)
            if not found.is_optimal or self._kkt_residual(prox, found.unknowns) <= KKT_TOLERANCE:
                return found
            checked = self._newton(prox, found.unknowns)
            return found if checked.is_optimal and self._agree(found, checked) else checked

        if guess is not None:
            yield polished(guess)
        k = len(self._b)
        cone_map, columns = ConeMap(np.ones(k), np.zeros(k)), np.ones(len(self._q))
        # Solving for the move keeps a far centre from swamping the tolerances, unless the move
        # is itself long.
        for origin in (prox.centre, np.zeros(self.size)):
            rough = self._interior_point(prox, origin, cone_map, columns)
            yield None if rough is None else polished(rough)

    def _agree(self, one: Solution, other: Solution) -> bool:
        """Whether x and the multipliers of the equalities agree. Callers read nothing else."""
        for part in (slice(self.size), slice(self._y.start, self._y.start + self.cones.zero)):
            a, b = one.unknowns[part], other.unknowns[part]
            if not np.allclose(
                a, b, KKT_TOLERANCE, PLAIN_KKT_TOLERANCE * np.abs(b).max(initial=0.0)
            ):
                return False
        return True

    def _balanced_attempts(
        self, prox: ProximalTerm, guess: Array | None
    ) -> Iterator[Solution | None]:
        """Candidates from balanced units. None means infeasible.

        The units depend on the solution. Even an inaccurate answer shows its sizes, so each attempt
        takes its units from the one before.
        """
        z = np.concatenate([prox.centre, np.zeros(len(self._q) - self.size)])
        s = self._b - self._a @ z
        if guess is None and not (self._q.any() or self._p.nnz):  # a projection is often short
            guess = np.concatenate([z, s, np.zeros(len(s))])
        if guess is not None:
            yield self._newton(prox, guess)
        lengths = self._lengths(prox, prox.centre, np.zeros(self.size), share=1.0)
        for attempt in range(_MAX_RESCALINGS):
            x = z[: self.size]
            cone_map, columns, *_ = self._scaler.balanced(z, s, lengths, COARSE if attempt else 1.0)
            # Enlarge each auxiliary variable's unit until its largest scaled entry is at least 1.
            largest = np.zeros(len(z))
            entries = scaled_matrix(self._unsigned[1], cone_map.gains, columns)
            np.maximum.at(largest, entries.indices, entries.data)
            divisors = np.where(largest > 0, np.minimum(largest, 1.0), 1.0)
            columns[self.size :] /= divisors[self.size :]
            if (rough := self._interior_point(prox, x, cone_map, columns, _REGULARIZATION)) is None:
                yield None
            if rough is None or not np.isfinite(rough).all():
                return
            yield self._newton(prox, self._cleaned(prox, rough))
            z, s = rough[self._z], rough[self._s]
            lengths = self._lengths(prox, z[: self.size], self.subgradient(rough)[1][: self.size])

    def _interior_point(
        self,
        prox: ProximalTerm,
        start: Array,
        cone_map: ConeMap,
        columns: Array,
        regularization: float = 0.0,
    ) -> Array | None:
        """Clarabel's z, s and y: None if it finds no feasible point, nan if no minimum.

        It solves for the move from `start`, with z in units of `columns` and the rows under
        `cone_map`. `regularization` is a curvature for the auxiliary variables.
        """
        n, k = len(self._q), len(self._b)
        rows, places, values = prox.entries()
        p = self._p + sparse.csr_array((values, (rows, places)), shape=(n, n))
        origin = np.concatenate([start, np.zeros(n - self.size)])
        q, b = self._q + self._p @ origin, cone_map.primal(self._b - self._a @ origin)
        q[: self.size] += prox.gradient(start)
        a: Any = self._a
        if cone_map.shear.any():
            a = a + sparse.diags_array(cone_map.shear[:-1], offsets=1, shape=(k, k)) @ a
        p, q = scaled_matrix(p, columns, columns), q * columns
        a = scaled_matrix(a, cone_map.gains, columns)
        scale = max(np.abs(q).max(), np.median(np.abs(p.data)) if p.nnz else 0.0, TINY)
        if regularization:
            p = p + sparse.diags_array(regularization * scale * (np.arange(n) >= self.size))
        upper, rotation = sparse.csc_matrix(sparse.triu(p / scale)), self._rotation
        a, b = sparse.csc_matrix(rotation @ a), rotation @ b
        found = _run_clarabel(upper, q / scale, a, b, self.cones)
        if str(found.status) == "PrimalInfeasible":
            return None
        if str(found.status).endswith("Infeasible"):  # what it returns then is not a point
            return np.full(self.unknowns, np.nan)
        s, y = cone_map.from_primal(rotation @ found.s), cone_map.from_dual(rotation @ found.z)
        return np.concatenate([origin + columns * found.x, s, scale * y])

    def _cleaned(self, prox: ProximalTerm, rough: Array) -> Array:
        """Zeroes the small multipliers that an interior-point solver leaves on inactive cones."""
        cone_map, tau, *_ = self._balanced(prox, rough, is_rough=True)
        y = cone_map.sheared_dual(rough[self._y]) / cone_map.gains
        v = cone_map.primal(rough[self._s]) - tau * y
        inside = self._scaler.largest_in_cone(np.abs(self._project(v, tau, cone_map)[0] - v)) == 0
        return np.concatenate([rough[: self._y.start], np.where(inside, 0.0, rough[self._y])])

    def _newton(self, prox: ProximalTerm, start: Array, balanced: bool = True) -> Solution:
        """Full steps, with no line search. On failure, the best iterate with an infinite error."""
        best, least, unknowns, last_halved = start, np.inf, start, 0
        for count in range(_MAX_NEWTON_STEPS * (1 + balanced)):
            scaling = (self._balanced if balanced else self._plain)(prox, unknowns)
            residual, jacobian = self._linearized(prox, unknowns, scaling)
            # The residual may rise while the active set changes, but a millionfold is divergence.
            if not (relative := np.abs(residual / scaling.terms).max()) < 1e6 * least:
                break
            step = solved(jacobian, -residual, scaling.weights)[: self.unknowns]
            if (
                relative <= (KKT_TOLERANCE if balanced else PLAIN_KKT_TOLERANCE)
                and np.isfinite(step).all()
            ):
                error = np.abs(step[: self.size])
                lengths = self._lengths(prox, unknowns[: self.size], np.abs(prox.linear))
                if not balanced or (error <= _MAX_LAST_STEP * lengths).all():
                    return Solution(unknowns + step, error)
            if relative < least:
                last_halved = count if relative < least / 2 else last_halved
                best, least = unknowns, relative
            if balanced and count - last_halved >= _MAX_STALLED_STEPS:
                break
            unknowns = unknowns + step
        return Solution(best, np.full(self.size, np.inf))


def _run_clarabel(p: Any, q: Array, a: Any, b: Array, cones: Cones) -> Any:
    """`p` is the upper triangle of P."""
    options = clarabel.DefaultSettings()
    options.verbose = False
    # Tighter than its default of 1e-8, since the error in z can be the square root of the gap.
    options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = 1e-11
    options.chordal_decomposition_enable = False
    options.direct_solve_method = "qdldl"  # single-threaded, so the same bits every time
    listed = [
        clarabel.ZeroConeT(cones.zero),
        clarabel.NonnegativeConeT(cones.nonnegative),
        *map(clarabel.SecondOrderConeT, cones.second_order),
        *map(clarabel.PSDTriangleConeT, cones.semidefinite),
        *(clarabel.ExponentialConeT() for _ in range(cones.exponential)),
        *(
            clarabel.PowerConeT(each[0]) if len(each) == 2 else clarabel.GenPowerConeT(each, 1)
            for each in cones.power
        ),
    ]
    return clarabel.DefaultSolver(p, q, a, b, listed, options).solve()
