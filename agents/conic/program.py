"""A cone program, solved to rounding error.

    minimize ½ zᵀPz + qᵀz   subject to   Az + s = b,  s in K

An interior-point solver (Clarabel) finds z to about six digits, which is too few for the methods.
Newton's method on the conditions of optimality, with multipliers y and any τ > 0, does the rest:

    Pz + q + Aᵀy = 0        Az + s = b        s = projection on K of (s − τ y)

From the solution of the round before, Newton's method alone is usually enough.
"""

from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from paretomesh.agents.conic.cones import Cones, Indices, project
from paretomesh.transport.codec import Array

_Entries = tuple[Indices, Indices, Array]  # rows, columns and values of a sparse matrix

_MAX_NEWTON_STEPS = 12
_SOLVED = 1e-12  # residuals, relative to their terms
_DAMPING = 1e-11  # makes the steps unique where helper variables or multipliers are not
_TINY = 1e-100


class Extra(NamedTuple):
    """The term pull·(x − centre) + ½ (x − centre)ᵀ metric (x − centre), for one setting."""

    centre: Array
    pull: Array
    metric: Array  # a matrix or its diagonal

    def gradient(self, x: Array) -> Array:
        move = x - self.centre
        return self.pull + (self.metric @ move if self.metric.ndim == 2 else self.metric * move)

    def entries(self) -> _Entries:
        if self.metric.ndim == 2:
            rows, columns = np.nonzero(self.metric)
            return rows, columns, self.metric[rows, columns]
        return _diagonal(0, 0, self.metric)


class Solution(NamedTuple):
    unknowns: Array  # z, s and y
    error: Array  # of each coordinate of x; inf unless Newton's method converged


class ConeProgram:
    """The first `size` entries of z are the team's variables x. The rest are helper variables."""

    def __init__(self, p: Any, q: Array, a: Any, b: Array, cones: Cones, size: int) -> None:
        self.size, self.cones = size, cones
        self.unknowns = len(q) + 2 * len(b)
        self._stacks = list(cones.stacks())
        self._given, self._rotation = (a, b), cones.rotation(len(b))
        a, b = sparse.csr_array(self._rotation @ a), self._rotation @ b
        largest = abs(a).max(axis=1).toarray().ravel() if len(b) else b
        for _, rows in self._stacks:
            largest[rows] = largest[rows].max(axis=1, keepdims=True)
        scale = 1 / np.where(largest > 0, largest, 1.0)
        # CVXPY writes a square as the cone u² <= ab, whose rows a and b share no variable.
        first = cones.rotated_rows()
        self._products = first[abs(a[first]).multiply(abs(a[first + 1])).sum(axis=1) == 0]
        self._units = scale[self._products]
        self._p, self._q = sparse.csr_array(p), q
        self._a, self._b = sparse.csr_array(a.multiply(scale[:, None])), b * scale
        self.scale = float(max(np.abs(q).max(), abs(self._p).max())) or 1.0  # of the objective
        self._at = sparse.csr_array(self._a.T)
        self._unsigned = abs(self._p), abs(self._a), abs(self._at)
        n, k = len(q), len(b)
        self._s, self._y = slice(n, n + k), slice(n + k, n + 2 * k)
        self._constant_entries = _joined(
            _placed(0, 0, self._p),
            _placed(0, n + k, self._at),
            _placed(n, 0, self._a),
            _diagonal(n, n, np.ones(k)),
        )

    def pinned(self, x: Array) -> "ConeProgram":
        """The same, with the team's variables held at `x`."""
        a = sparse.vstack([sparse.eye_array(self.size, len(self._q)), self._given[0]])
        cones = self.cones._replace(zero=self.cones.zero + self.size)
        b = np.concatenate([x, self._given[1]])
        return ConeProgram(self._p, self._q, a, b, cones, self.size)

    def multipliers(self, unknowns: Array) -> Array:
        return unknowns[self._y]

    def solve(self, extra: Extra, guess: Array | None = None) -> Solution | None:
        """None if no z is feasible. The unknowns are nan if the solver fails."""
        if guess is not None and np.isfinite((found := self._newton(extra, guess)).error).all():
            return found
        best = None
        # Solving for the move keeps a far centre from swamping the tolerances, unless the move
        # is itself long.
        for origin in (extra.centre, np.zeros(self.size)):
            if (rough := self._interior_point(extra, origin)) is not None:
                if np.isfinite((found := self._newton(extra, rough)).error).all():
                    return found
                best = best if best and np.isfinite(best.unknowns).all() else found
        return best

    def force(self, unknowns: Array) -> tuple[Array, Array]:
        """On z: the objective's subgradient plus the reactions, and the size of their terms."""
        z, y, (p, _, at) = unknowns[: len(self._q)], unknowns[self._y], self._unsigned
        terms = p @ np.abs(z) + np.abs(self._q) + at @ np.abs(y)
        return self._p @ z + self._q + self._at @ y, terms

    def compliance(self, extra: Extra, unknowns: Array) -> Array:
        """How far x gives way to a pull: the inverse of the Hessian, and 0 across a kink."""
        jacobian = self._linearized(extra, unknowns)[2]
        return _solve(jacobian, np.eye(self.size))[: self.size]

    def _interior_point(self, extra: Extra, start: Array) -> Array | None:
        n, cones = len(self._q), self.cones
        rows, columns, values = extra.entries()
        p = self._p + sparse.csr_array((values, (rows, columns)), shape=(n, n))
        origin = np.concatenate([start, np.zeros(n - self.size)])
        q, b = self._q + self._p @ origin, self._b - self._a @ origin
        q[: self.size] += extra.gradient(start)
        scale = max(np.abs(q).max(), np.median(np.abs(p.data)) if p.nnz else 0.0, _TINY)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        settings.chordal_decomposition_enable = False
        settings.direct_solve_method = "qdldl"  # single-threaded, so the same bits every time
        listed = [
            clarabel.ZeroConeT(cones.zero),
            clarabel.NonnegativeConeT(cones.nonnegative),
            *map(clarabel.SecondOrderConeT, cones.second_order),
            *map(clarabel.PSDTriangleConeT, cones.semidefinite),
            *(clarabel.ExponentialConeT() for _ in range(cones.exponential)),
        ]
        upper, rotation = sparse.csc_matrix(sparse.triu(p / scale)), self._rotation
        a, b = sparse.csc_matrix(rotation @ self._a), rotation @ b
        found = clarabel.DefaultSolver(upper, q / scale, a, b, listed, settings).solve()
        if str(found.status) == "PrimalInfeasible":
            return None
        if str(found.status).endswith("Infeasible"):  # what it returns then is not a point
            return np.full(self.unknowns, np.nan)
        return np.concatenate([origin + found.x, rotation @ found.s, scale * (rotation @ found.z)])

    def _newton(self, extra: Extra, start: Array) -> Solution:
        best, least, unknowns = start, np.inf, start
        for _ in range(_MAX_NEWTON_STEPS):
            residual, misfit, jacobian = self._linearized(extra, unknowns)
            if not misfit < 1e6 * least:
                break
            step = _solve(jacobian, -residual)[: self.unknowns]
            if misfit <= _SOLVED and np.isfinite(step).all():
                return Solution(unknowns + step, np.abs(step[: self.size]))
            if misfit < least:
                best, least = unknowns, misfit
            unknowns = unknowns + step
        return Solution(best, np.full(self.size, np.inf))

    def _sizes(self, extra: Extra, x: Array, forces: Array) -> tuple[float, float, Array]:
        """A typical length, a typical force, and the force to judge each row of z against."""
        metric = np.abs(extra.metric)
        softest = (metric.diagonal() if metric.ndim == 2 else metric).min()
        length = max(np.abs(x).max(), np.abs(extra.centre).max(), _TINY)
        force = max(forces.max(), np.abs(extra.pull).max(), 1e-3 * softest * length, _TINY)
        # Where all is 0, as at a kink at the origin, a length is the move that the forces make.
        length = max(length, min(1.0, force / softest) if softest else 1.0)
        # A stiff metric makes a force out of the rounding in x.
        rows = np.full(len(forces), force)
        rows[: self.size] += 1e-3 * length * metric.reshape(self.size, -1).sum(axis=1)
        return length, force, rows

    def _boosts(self, s: Array) -> Array:
        """Factors that make a and b alike in each cone u² <= ab, which keeps its shape.

        Otherwise b = 1 would drown in the rounding of a large square a.
        """
        rows, boosts = self._products, np.ones(len(s))
        ratio = (np.abs(s[rows + 1]) + self._units) / (np.abs(s[rows]) + self._units)
        boosts[rows], boosts[rows + 1] = ratio**0.5, ratio**-0.5
        return boosts

    def _linearized(self, extra: Extra, unknowns: Array) -> tuple[Array, float, _Entries]:
        """The residuals of the three conditions, their relative size, and their Jacobian."""
        n, k, size = len(self._q), len(self._b), self.size
        z, s, y = unknowns[:n], unknowns[self._s], unknowns[self._y]
        boosts = self._boosts(s)
        stationarity, terms = self.force(unknowns)
        length, force, forces = self._sizes(extra, z[:size], terms)
        tau = length / force
        stationarity[:size] += extra.gradient(z[:size])
        feasibility = self._a @ z + s - self._b
        projected, slope, low_rank = self._project(boosts * s - tau * y / boosts, tau, boosts)
        complementarity = boosts * s - projected
        lengths = length + self._unsigned[1] @ np.abs(z) + np.abs(self._b)
        cone_lengths = length + boosts * np.abs(s)
        for _, rows in self._stacks:
            cone_lengths[rows] = cone_lengths[rows].max(axis=1, keepdims=True)
        misfits = [stationarity / forces, feasibility / lengths, complementarity / cone_lengths]
        jacobian = _joined(
            self._constant_entries,
            extra.entries(),
            _diagonal(size, size, _DAMPING * force * length / (length + np.abs(z[size:])) ** 2),
            _diagonal(n + k, n, (1 - slope) * boosts),
            _diagonal(n + k, n + k, tau * (slope + _DAMPING) / boosts),
            *low_rank,
        )
        residual = np.concatenate([stationarity, feasibility, complementarity])
        return residual, float(np.abs(np.concatenate(misfits)).max()), jacobian

    def _project(self, v: Array, tau: float, boosts: Array) -> tuple[Array, Array, list[_Entries]]:
        """Each axis of the derivative gets an unknown of its own: the step's part along it."""
        point, slope = np.empty(len(v)), np.empty(len(v))
        entries, count = [], self.unknowns
        for kind, rows in self._stacks:
            point[rows], slope[rows], axes, weights = project(kind, v[rows])
            if weights.size:
                cone, axis, place = np.nonzero(axes)
                row, own = rows[cone, place], count + cone * weights.shape[1] + axis
                values = axes[cone, axis, place]
                entries += [
                    (self._y.start + row, own, -weights[cone, axis] * values),
                    (own, self._s.start + row, values * boosts[row]),
                    (own, self._y.start + row, -tau * values / boosts[row]),
                    _diagonal(count, count, np.full(weights.size, -1.0)),
                ]
                count += weights.size
        return point, slope, entries


def _solve(matrix: _Entries, right: Array) -> Array:
    """`right` is padded with zeros. Gives nan for a singular matrix."""
    rows, columns, values = matrix
    size = int(rows.max()) + 1
    padded = np.zeros((size, *right.shape[1:]))
    padded[: len(right)] = right
    try:
        factors = splu(sparse.csc_array((values, (rows, columns)), shape=(size, size)))
    except RuntimeError:
        return padded + np.nan
    solution: Array = factors.solve(padded)
    return solution


def _diagonal(row: int, column: int, values: Array) -> _Entries:
    places = np.arange(len(values))
    return row + places, column + places, values


def _placed(row: int, column: int, matrix: Any) -> _Entries:
    listed = matrix.tocoo()
    return row + listed.row, column + listed.col, listed.data


def _joined(*parts: _Entries) -> _Entries:
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values
