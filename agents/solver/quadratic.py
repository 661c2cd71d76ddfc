"""The local problem of a convex quadratic with linear constraints, and kinks as in abs or pos.

Everything is sparse, so it has no limit on the number of variables. The multipliers are those of
the rows in polyhedral.py.
"""

from collections.abc import Sequence, Set
from dataclasses import replace
from functools import reduce
from operator import mul

import numpy as np
from scipy import sparse

from paretomesh.agents.formula.kinks import Interval
from paretomesh.agents.formula.parameters import Parameter
from paretomesh.agents.formula.polynomial import expand
from paretomesh.agents.formula.tree import parameters_in
from paretomesh.agents.matrices import Entries
from paretomesh.agents.objectives.base import Objective
from paretomesh.agents.solver.active_set import ActiveSet, as_matrix
from paretomesh.agents.solver.composite import CompositeProblem
from paretomesh.agents.solver.constraints import Constraints
from paretomesh.agents.solver.local_problem import Certificate, Part, Proximal
from paretomesh.agents.solver.polyhedral import Polyhedral, Rows, bounded, polyhedral
from paretomesh.common.codec import Array

_MAX_DENSE_SIZE = 64  # heuristic: up to here, a certificate's curvature is quicker as a dense array
_MAX_QUICK_ENTRIES = 50_000  # heuristic: a larger factorization may hold up the event loop


class QuadraticProblem(CompositeProblem):
    is_sparse = True

    def __init__(self, objective: Objective | Sequence[Objective], region: Constraints) -> None:
        if isinstance(objective, Objective):  # which each change of a parameter would build anew
            objective = replace(objective, quick_gradient=None)
        super().__init__(objective, region)
        self._form = form = polyhedral(self.parts, region)
        self._kink_rows = len(form.parts)
        self.multipliers = len(form.rows.offset)
        entries = sum(matrix.nnz for matrix in (*form.hessians, form.rows.matrix))
        self.may_block = entries > _MAX_QUICK_ENTRIES
        self._a, self._squares = as_matrix(form.rows.matrix), form.rows.matrix**2
        self._whole = ActiveSet(form)
        self._projection: ActiveSet | None = None

    def refresh(self, changed: Set[Parameter]) -> bool:
        if not self.region.refresh(changed):
            return False
        region, offset = self.region, self._form.rows.offset
        for first, nodes in self._form.sources:
            if not changed.isdisjoint(parameters_in(*nodes)):
                shifts = reduce(np.subtract, (expand([node]).offset for node in nodes))
                offset[first : first + len(shifts)] = shifts
        below, above = bounded(region)
        bounds = np.append(region.lower[below], -region.upper[above])
        offset[len(offset) - len(bounds) :] = bounds
        self._whole.set_offset(offset)
        if self._projection:
            self._projection.set_offset(offset[self._kink_rows :])
        return True

    def violation(self, x: Array) -> Array:
        u, low = self._rows(x)[:, self._kink_rows :], self._form.rows.low[self._kink_rows :]
        return np.asarray(np.where(low < 0, np.abs(u), u).max(axis=1, initial=0.0))

    def require(self, part: Part) -> None:
        pass

    def minimize(self, proximal: Proximal, multipliers: Array) -> tuple[Array, Array]:
        x, linear, metric, part, _ = proximal
        metric = metric if isinstance(metric, Entries) else Entries.of(metric)
        form, kinks, found = self._form, self._kink_rows, np.zeros(multipliers.shape)
        if part == "all":
            weights = self._weights_for(x)
            gradient = self._smooth.gradient(x) + _mixed(form.slopes, weights) + linear
            x, found = self._whole.minimize(x, gradient, metric, multipliers, weights)
        else:
            assert part == "none"
            if not self._projection:
                rows = Rows(*(each[kinks:] for each in form.rows))
                flat = [sparse.csr_array(form.hessians[0].shape)]
                self._projection = ActiveSet(Polyhedral(flat, form.slopes, rows, form.parts[:0]))
            x, found[:, kinks:] = self._projection.minimize(
                x, linear, metric, multipliers[:, kinks:], np.ones((len(x), 1))
            )
        return self.region.clip(x), found

    def _weights_for(self, x: Array) -> Array:
        given = np.ones((1, 1)) if self._weights is None else self._weights
        return given if len(given) == len(x) else given.repeat(len(x), axis=0)

    def with_subgradients(self, x: Array, multipliers: Array) -> Array:
        return multipliers

    def curvature(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        """Only the diagonal."""
        diagonals = np.array([hessian.diagonal() for hessian in self._form.hessians])
        return _mixed(diagonals, self._weights_for(x)), np.zeros(x.shape)

    def _rows(self, x: Array) -> Array:
        return np.asarray(self._a.times(x[:, :, None])[:, :, 0] + self._form.rows.offset)

    def _spread(self, p: Array, unsigned: bool = False) -> Array:
        return self._a.transposed(p[:, :, None], unsigned)[:, :, 0]

    def certify(self, x: Array, multipliers: Array, lengths: Array, energy: Array) -> Certificate:
        form, matrix, weights = self._form, self._form.rows.matrix, self._weights_for(x)
        (low, high), slope = form.intervals(weights), _mixed(form.slopes, weights)
        p, u = np.clip(multipliers, low, high), self._rows(x)
        spans = np.maximum(np.sqrt(self._squares @ (lengths * lengths).T).T, 1e-150)
        duals = Interval(low, high)
        springs = duals.spring(u, p, 1 / spans, np.ones(1))
        springs += np.isinf(low) * energy[:, None] / spans / spans * (np.diff(matrix.indptr) > 0)
        return Certificate(
            gradient=self._smooth.gradient(x) + slope + self._spread(p),
            magnitude=self._smooth.magnitude(x) + np.abs(slope) + self._spread(p, True),
            curvature=self._curvatures(springs, weights),
            gap=(duals.gap(u, p) / spans).max(axis=1, initial=0.0),
            error=np.zeros(x.shape),
            noise=np.zeros(len(x)),
            doubts={},
            slackness=(p * u)[:, self._kink_rows :].sum(axis=1),
        )

    def _curvatures(self, springs: Array, weights: Array) -> Array | Entries:
        hessians, matrix = self._form.hessians, self._form.rows.matrix
        pairs = zip(springs, weights, strict=True)
        if matrix.shape[1] > _MAX_DENSE_SIZE:
            stiff = ((matrix.T @ (sparse.diags_array(k) @ matrix), row) for k, row in pairs)
            return Entries.stacked([sum(map(mul, hessians, row), each) for each, row in stiff])
        a, hessians = matrix.toarray(), [hessian.toarray() for hessian in hessians]
        return np.array([sum(map(mul, hessians, row), a.T * k @ a) for k, row in pairs])

    def normal(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        p = np.clip(multipliers, *self._form.rows[2:])
        p[:, : self._kink_rows] = 0.0
        return self._spread(p), (p * self._rows(x)).sum(axis=1)


def _mixed(by_part: Array, weights: Array) -> Array:
    return np.asarray(np.add.reduce(weights[:, :, None] * by_part, 1))
