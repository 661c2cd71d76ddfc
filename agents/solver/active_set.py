"""A proximal step for a problem in the form of polyhedral.py, from the last step's active set.

With K = H + metric, gradient g and rows u at x, the step d and the multipliers p solve

    g + K d + Aᵀp = 0,    and for each row:  (u + A d)_k = 0  if it is active,
                                             p_k = low_k or high_k  if it is not.

That is the answer if every active p_k is within its interval, and every other row is on the side
that its p_k belongs to. If not, the rows that fail change sides and it is solved again. This is the
primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002). It usually ends at once, but it
can cycle, so after a few tries Clarabel finds the active set.

An active row of one variable fixes that variable, and both leave the linear system. The others get
a small diagonal −δ, so that dependent rows do no harm, and iterative refinement removes its effect.
Factorizations are kept, since the metric and the active set change only now and then. They depend
on nothing else, so a run that resumes without them has the same bits.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import clarabel
import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from paretomesh.agents.formula.linear_map import Matrix
from paretomesh.agents.matrices import Entries, dot, inverted
from paretomesh.agents.solver.polyhedral import Mask, Polyhedral, Sparse
from paretomesh.agents.solver.units import propagated
from paretomesh.common.codec import Array

_Solve: TypeAlias = Callable[[Array], Array]

# Heuristics, unless a reason is given.
_MAX_TRIES = 8  # each costs a factorization, and Clarabel about as much as this many
_REGULARIZATION = 1e-11  # δ, beside rows and variables that are scaled to 1
_ROUNDING = 1e-14  # some fifty roundings of a row's terms
_CONSISTENT = 1e-7  # of the step: an active row that is further from 0 contradicts the others
_MAX_BATCHED_SIZE = 48  # variables and rows, up to which all settings are solved by one call
_MAX_SPARSE_SHARE = 0.15  # of a matrix's entries, beyond which a dense factorization is quicker
_MAX_DENSE_SIZE = 96  # up to which it is quicker anyway, and OpenBLAS starts no threads
_KEPT_BYTES = 8 << 20  # about the most that kept factorizations take; the newest is always kept
_CLARABEL_TOLERANCE = 1e-11  # tight, so that its answer shows the active set


class _Scaled(NamedTuple):
    """What follows from the metric and the parts' weights, for each setting."""

    metric: Entries
    weights: Array
    low: Array  # the ends of each row's interval
    high: Array
    lengths: Array  # (S, m): a move of each variable that costs about as much as any other
    spans: Array  # (S, rows): how far each row moves with those

    def take(self, settings: NDArray[np.intp]) -> "_Scaled":
        metric = self.metric._replace(values=self.metric.values[settings])
        return _Scaled(metric, *(each[settings] for each in self[1:]))


class _Face(NamedTuple):
    """What follows from an active set too. The last one is kept, since most rounds repeat it."""

    scaled: _Scaled
    key: bytes
    fixed: tuple[NDArray[np.intp], NDArray[np.intp]]  # the settings and the variables
    lone: NDArray[np.intp]  # the rows of one variable that fix them
    units: Array  # of the unknowns, and 0 for the rest
    solve: _Solve


class ActiveSet:
    def __init__(self, form: Polyhedral) -> None:
        self._form, rows = form, form.rows
        self._hessians = [hessian.tocoo() for hessian in form.hessians]
        self._entries = entries = rows.matrix.tocoo()
        self._count, self._size = rows.matrix.shape
        self._h, self._a = [*map(as_matrix, form.hessians)], as_matrix(rows.matrix)
        self._a_sizes, self._a_squares = as_matrix(abs(rows.matrix)), as_matrix(rows.matrix**2)
        self._curvatures = np.array([hessian.diagonal() for hessian in form.hessians])
        # The rows of one variable, in order of variable.
        lone = np.flatnonzero(np.diff(rows.matrix.indptr)[entries.row] == 1)
        lone = lone[np.argsort(entries.col[lone], kind="stable")]
        self._lone_rows, self._lone_columns = entries.row[lone], entries.col[lone]
        self._lone_slopes = entries.data[lone]
        self.set_offset(rows.offset)
        self._scaled: _Scaled | None = None
        self._face: _Face | None = None
        self._kept: dict[bytes, tuple[_Solve, int]] = {}

    def set_offset(self, offset: Array) -> None:
        """The factorizations do not depend on it."""
        self._offset = offset
        self._lone_roots = -offset[self._lone_rows] / self._lone_slopes + 0.0

    def minimize(
        self, x: Array, gradient: Array, metric: Entries, multipliers: Array, weights: Array
    ) -> tuple[Array, Array]:
        scaled = self._scale(metric, weights)
        found = self._search(x, gradient, scaled, np.clip(multipliers, scaled.low, scaled.high))
        for setting in np.flatnonzero(~found[2] & np.isfinite(gradient).all(axis=1)):
            one = np.array([setting])
            given = x[one], gradient[one], scaled.take(one)
            rough, guess, is_solved = self._by_clarabel(*given)
            if is_solved and (exact := self._search(*given, guess))[2][0]:
                rough, guess = exact[:2]
            found[0][setting], found[1][setting] = rough[0], guess[0]
        return found[0], found[1]

    def _scale(self, metric: Entries, weights: Array) -> _Scaled:
        kept = self._scaled
        if not kept or kept.metric is not metric or kept.weights.tobytes() != weights.tobytes():
            curvatures = (weights[:, :, None] * self._curvatures).sum(axis=1)
            own = curvatures + metric.diagonal(self._size)
            entries = self._entries
            known = own.copy()
            if metric.faint is not None:
                known[:, metric.faint] = curvatures[:, metric.faint]
            known = propagated(known, entries.row, entries.col, entries.data)
            lengths = np.maximum(known, own) ** -0.5
            spans = np.sqrt(_times(self._a_squares, lengths * lengths))
            spans, (low, high) = np.where(spans > 0, spans, 1.0), self._form.intervals(weights)
            self._scaled = kept = _Scaled(metric, weights, low, high, lengths, spans)
        return kept

    def _search(
        self, x: Array, gradient: Array, scaled: _Scaled, p: Array, tries: int = _MAX_TRIES
    ) -> tuple[Array, Array, Mask]:
        """The point, the multipliers, and whether they are the answer."""
        is_active = (scaled.low < p) & (p < scaled.high)
        settings = np.arange(len(x))
        found = np.empty(x.shape), np.empty(p.shape), np.zeros(len(x), dtype=bool)
        for _ in range(tries):
            low, high = scaled.low, scaled.high
            y, unclipped, u = self._solve(x, gradient, scaled, is_active, p)
            p = np.minimum(np.maximum(unclipped, low), high)
            move = (np.abs(y - x) / scaled.lengths).max(axis=1, keepdims=True)
            reach = move + (np.abs(gradient) * scaled.lengths).max(axis=1, keepdims=True)
            terms = _times(self._a_sizes, np.abs(y)) + np.abs(self._offset)
            noise = _ROUNDING * (terms + 0.01 * reach * scaled.spans)
            entering = ~is_active & (((u > noise) & (p < high)) | ((u < -noise) & (p > low)))
            is_open = is_active & ~(np.abs(u) <= 100 * noise + _CONSISTENT * move * scaled.spans)
            is_done = ~(entering | is_open | (p != unclipped)).any(axis=1)
            found[0][settings], found[1][settings], found[2][settings] = y, p, is_done
            if is_done.all():
                break
            is_active = entering | (is_active & (p == unclipped))
            if is_done.any():
                rest = np.flatnonzero(~is_done)
                settings, x, gradient, p = settings[rest], x[rest], gradient[rest], p[rest]
                is_active, scaled = is_active[rest], scaled.take(rest)
        return found

    def _solve(
        self, x: Array, gradient: Array, scaled: _Scaled, is_active: Mask, p: Array
    ) -> tuple[Array, Array, Array]:
        """The point, the multipliers and the rows, with this active set."""
        size, p = self._size, p.copy()
        face = self._face_of(scaled, is_active)
        fixed, lone, units = face.fixed, face.lone, face.units
        step, u = np.zeros(x.shape), _times(self._a, x) + self._offset
        step[fixed] = self._lone_roots[lone] - x[fixed]

        def stationarity(has_moved: bool) -> Array:
            pulled = gradient + self._a.transposed(p[:, :, None])[:, :, 0]
            if has_moved:
                pulled += scaled.metric.times(step)
                for hessian, weight in zip(self._h, scaled.weights.T, strict=True):
                    pulled += weight[:, None] * _times(hessian, step)
            return pulled

        for has_moved in (bool(step.any()), True):
            rows = u + _times(self._a, step) if has_moved else u
            residuals = np.concatenate([stationarity(has_moved), rows], axis=1)
            correction = face.solve(residuals * units) * units
            step -= correction[:, :size]
            p -= correction[:, size:]
        y = x + step
        if len(lone):
            p[fixed[0], self._lone_rows[lone]] -= (
                stationarity(True)[fixed] / self._lone_slopes[lone]
            )
            y[fixed] = self._lone_roots[lone]
        return y, p, _times(self._a, y) + self._offset

    def _face_of(self, scaled: _Scaled, is_active: Mask) -> _Face:
        face, size = self._face, self._size
        if face and face.scaled is scaled and face.key == is_active.tobytes():
            return face
        settings, lone = np.nonzero(is_active[:, self._lone_rows])
        places, is_first = settings * size + self._lone_columns[lone], np.ones(len(lone), bool)
        is_first[1:] = places[1:] != places[:-1]
        settings, lone = settings[is_first], lone[is_first]
        fixed = settings, self._lone_columns[lone]
        is_unknown = np.concatenate([np.ones(scaled.lengths.shape, bool), is_active], axis=1)
        is_unknown[fixed] = is_unknown[settings, size + self._lone_rows[lone]] = False
        units = np.concatenate([scaled.lengths, 1 / scaled.spans], axis=1) * is_unknown
        solve = self._factorized(scaled, is_unknown)
        self._face = _Face(scaled, is_active.tobytes(), fixed, lone, units, solve)
        return self._face

    def _factorized(self, scaled: _Scaled, is_unknown: Mask) -> _Solve:
        if len(is_unknown) > 1 and is_unknown.shape[1] > _MAX_BATCHED_SIZE:
            ones = np.arange(len(is_unknown))[:, None]
            solves = [self._factorized(scaled.take(one), is_unknown[one]) for one in ones]
            return lambda sides: np.vstack([f(b[None]) for f, b in zip(solves, sides, strict=True)])
        key = is_unknown.tobytes() + scaled.metric.values.tobytes() + scaled.weights.tobytes()
        self._kept[key] = kept = self._kept.pop(key, None) or self._factorize(scaled, is_unknown)
        while len(self._kept) > 1 and (
            len(self._kept) > 2 * len(self._scaled.lengths if self._scaled else ()) + 2
            or sum(numbers for _, numbers in self._kept.values()) * 8 > _KEPT_BYTES
        ):
            del self._kept[next(iter(self._kept))]
        return kept[0]

    def _system(self, scaled: _Scaled) -> Entries:
        """The scaled matrix [[K, Aᵀ], [A, −δ]], with every row in it."""
        a, size, metric = self._entries, self._size, scaled.metric
        parts = zip(self._hessians, scaled.weights.T, strict=True)
        h = Entries.joined([Entries(h.row, h.col, weight[:, None] * h.data) for h, weight in parts])
        own = np.arange(size, size + self._count)
        rows = np.concatenate([metric.rows, h.rows, size + a.row, a.col, own])
        columns = np.concatenate([metric.columns, h.columns, a.col, size + a.row, own])
        slopes = np.broadcast_to(a.data, (len(metric.values), len(a.data)))
        shift = -_REGULARIZATION * scaled.spans**2
        values = np.concatenate([metric.values, h.values, slopes, slopes, shift], axis=1)
        units = np.concatenate([scaled.lengths, 1 / scaled.spans], axis=1)
        return Entries(rows, columns, values * units[:, rows] * units[:, columns])

    def _factorize(self, scaled: _Scaled, is_unknown: Mask) -> tuple[_Solve, int]:
        """A function that solves the system, and about how many numbers it keeps."""
        system, total = self._system(scaled), is_unknown.shape[1]
        is_kept = is_unknown[:, system.rows] & is_unknown[:, system.columns]
        if total <= _MAX_BATCHED_SIZE:
            matrices = system._replace(values=system.values * is_kept).dense(total)
            matrices += ~is_unknown[:, :, None] * np.eye(total)
            inverses = inverted(matrices)
            return (lambda sides: (inverses @ sides[:, :, None])[:, :, 0]), inverses.size
        unknowns, places, kept = (
            np.flatnonzero(is_unknown[0]),
            is_unknown[0].cumsum() - 1,
            is_kept[0],
        )
        count = len(unknowns)
        system = Entries(
            places[system.rows[kept]], places[system.columns[kept]], system.values[:, kept]
        )
        inner, numbers = _decomposed(system, count) if count else (np.asarray, 0)

        def solve(sides: Array) -> Array:
            found = np.zeros(sides.shape)
            found[0, unknowns] = inner(sides[0, unknowns])
            return found

        return solve, numbers

    def _by_clarabel(self, x: Array, gradient: Array, scaled: _Scaled) -> tuple[Array, Array, bool]:
        """For one setting. Multipliers are put at their interval's end where the row is slack."""
        size, low, high = self._size, scaled.low[0], scaled.high[0]
        lengths, spans, system = scaled.lengths[0], scaled.spans[0], self._system(scaled)
        whole = sparse.csr_array(
            (system.values[0], (system.rows, system.columns)), (size + len(spans),) * 2
        )
        u = (_times(self._a, x)[0] + self._offset) / spans
        is_equality, is_kink = np.isinf(low), np.isfinite(high)
        violation = np.where(is_equality, np.abs(u), u)[~is_kink].max(initial=0.0)
        unit = (
            max(
                np.abs(gradient[0] * lengths).max(),
                violation,
                (high * spans)[is_kink].max(initial=0.0),
            )
            or 1.0
        )
        # A kink is low·u + (high − low) t, with t >= u and t >= 0.
        a, kinks = whole[size:, :size], int(is_kink.sum())
        base, room = np.where(is_kink, low, 0.0) * spans, ((high - low) * spans)[is_kink]
        order = np.argsort(~is_equality, kind="stable")
        levels = -sparse.eye_array(len(u), format="csr")[:, is_kink]
        blocks: Sparse = [[a[order], levels[order]], [None, -sparse.eye_array(kinks)]]
        options = clarabel.DefaultSettings()
        options.verbose = False
        options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = _CLARABEL_TOLERANCE
        equalities = int(is_equality.sum())
        solution = clarabel.DefaultSolver(
            sparse.csc_matrix(
                sparse.block_diag(
                    [sparse.triu(whole[:size, :size]), sparse.csr_array((kinks, kinks))]
                )
            ),
            np.append(gradient[0] * lengths + base @ a, room) / unit,
            sparse.csc_matrix(sparse.block_array(blocks)),
            np.append(-u[order] / unit, np.zeros(kinks)),
            [
                clarabel.ZeroConeT(equalities),
                clarabel.NonnegativeConeT(len(u) - equalities + kinks),
            ],
            options,
        ).solve()
        step, duals = np.array(solution.x[:size]), np.empty(len(u))
        duals[order] = solution.z[: len(u)]
        if "Infeasible" in str(solution.status) or not np.isfinite(dot(step, step) + duals.sum()):
            return x, np.zeros((1, len(u))), False
        # Of a row's slack and its multiplier's distance from the end, one is nearly 0.
        p, slack = base + unit * duals, unit * (u / unit + a @ step)
        p = np.where(
            p + slack <= low * spans, low, np.where(p + slack >= high * spans, high, p / spans)
        )
        return x + unit * step * lengths, np.clip(p, low, high)[None], True


def as_matrix(matrix: Sparse) -> Matrix:
    listed = matrix.tocsr().tocoo()
    rows, columns = listed.row.astype(np.intp), listed.col.astype(np.intp)
    return Matrix(rows, columns, listed.data, listed.shape, is_finite=True)


def _times(matrix: Matrix, vectors: Array) -> Array:
    return matrix.times(vectors[:, :, None])[:, :, 0]


def _decomposed(system: Entries, size: int) -> tuple[_Solve, int]:
    if size <= _MAX_DENSE_SIZE or len(system.rows) > _MAX_SPARSE_SHARE * size * size:
        factors, pivots, _ = linalg.lapack.dgetrf(system.dense(size)[0].T, overwrite_a=True)
        return (lambda side: linalg.lapack.dgetrs(factors, pivots, side)[0]), size * size
    try:
        matrix = sparse.csc_array((system.values[0], (system.rows, system.columns)), (size, size))
        lu = splu(matrix, relax=1, panel_size=4)  # the defaults suit denser matrices
    except RuntimeError:  # it is singular
        return (lambda side: np.full(size, np.nan)), 0
    return lu.solve, 2 * lu.nnz
