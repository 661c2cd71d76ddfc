"""The KKT conditions of a cone program: their residuals, scalings and derivatives.

    minimize ½ zᵀPz + qᵀz   subject to   Az + s = b,  s in K

With multipliers y and any τ > 0, the conditions are:

    Pz + q + Aᵀy = 0        Az + s = b        s = projection on K of (s − τ y)

By Moreau's decomposition, the third says that s is in K, y is in its dual cone, and s·y = 0.

They are measured in the program's own ("plain") units or in balanced ones (scaling.py).
A length is the typical size of a variable, and an energy is a slope times a length.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from paretomesh.agents.conic.assembly import Entries, diagonal_at, joined, placed, solved
from paretomesh.agents.conic.cones import Cones
from paretomesh.agents.conic.scaling import TINY, ConeMap, Scaler, Scaling
from paretomesh.common.codec import Array

# The largest KKT residual of a solution, relative to its terms in balanced units. One more Newton
# step follows and takes it to about rounding. Much less could not be reached if ill-conditioned.
KKT_TOLERANCE = 1e-10
# The same in plain units. It is tighter because small rows are measured against the largest.
PLAIN_KKT_TOLERANCE = 1e-12
# By how much the tolerance may be relaxed at the tip of a cone: the ratio of scaling.py's floors.
_MAX_LEEWAY = 1e6
# Regularizes the Jacobian where auxiliary variables or multipliers are not unique. It changes the
# steps but not the solution. More slows convergence, and less amplifies rounding.
_DAMPING = 1e-11
# The floor on a multiplier times its row's size, relative to the energies of x. It keeps τ finite
# on inactive rows.
_MIN_ENERGY = 1e-4


class Cost(NamedTuple):
    """½ zᵀPz + qᵀz + constant."""

    p: Any
    q: Array
    constant: float


class ProximalTerm(NamedTuple):
    """The term linear·(x − centre) + ½ (x − centre)ᵀ metric (x − centre), for one setting."""

    centre: Array
    linear: Array
    metric: Array  # a matrix or its diagonal

    @property
    def diagonal(self) -> Array:
        return np.abs(self.metric.diagonal() if self.metric.ndim == 2 else self.metric)

    def gradient(self, x: Array) -> Array:
        move = x - self.centre
        return self.linear + (self.metric @ move if self.metric.ndim == 2 else self.metric * move)

    def entries(self) -> Entries:
        if self.metric.ndim == 2:
            rows, columns = np.nonzero(self.metric)
            return rows, columns, self.metric[rows, columns]
        return diagonal_at(0, 0, self.metric)


class KktSystem:
    """The first `size` entries of z are the team's variables x. The rest are auxiliary."""

    def __init__(self, costs: list[Cost], a: Any, b: Array, cones: Cones, size: int) -> None:
        self.size, self.cones, self._costs = size, cones, costs
        n, k = len(costs[0].q), len(b)
        self.unknowns = n + 2 * k
        self._stacks = list(cones.stacks())
        self._given, self._rotation = (a, b), cones.rotation(len(b))
        a, b = sparse.csr_array(self._rotation @ a), self._rotation @ b
        # Scale the rows to a largest entry of 1. A cone's rows share a factor, to remain that cone.
        largest = abs(a).max(axis=1).toarray().ravel() if len(b) else b
        for _, rows in self._stacks:
            largest[rows] = largest[rows].max(axis=1, keepdims=True)
        scale = 1 / np.where(largest > 0, largest, 1.0)
        self._a, self._b = sparse.csr_array(a.multiply(scale[:, None])), b * scale
        self._scaler = Scaler(self._a, self._b, cones, size, scale)
        self._at = sparse.csr_array(self._a.T)
        self._z, self._s, self._y = slice(n), slice(n, n + k), slice(n + k, n + 2 * k)
        self._use(costs[0])

    def _use(self, cost: Cost) -> None:
        self._p, self._q, self._constant = sparse.csr_array(cost.p), cost.q, cost.constant
        self._unsigned = abs(self._p), abs(self._a), abs(self._at)
        n, k = len(self._q), len(self._b)
        self._constant_entries = joined(
            placed(0, 0, self._p),
            placed(0, n + k, self._at),
            placed(n, 0, self._a),
            diagonal_at(n, n, np.ones(k)),
        )

    def subgradient(self, unknowns: Array) -> tuple[Array, Array]:
        """Pz + q + Aᵀy, and the size of its terms before they cancel.

        At a solution, its entries for x are a subgradient plus a normal, and the others are 0.
        """
        z, y, (p, _, at) = unknowns[self._z], unknowns[self._y], self._unsigned
        terms = p @ np.abs(z) + np.abs(self._q) + at @ np.abs(y)
        return self._p @ z + self._q + self._at @ y, terms

    def change_over(self, lengths: Array) -> float:
        """A rough size of the objective's terms when x has the size `lengths`."""
        moves = np.concatenate([lengths, self._scaler.auxiliary_sizes(lengths)])
        return float(moves @ (np.abs(self._q) + self._unsigned[0] @ moves))

    def errors(self, prox: ProximalTerm, unknowns: Array) -> tuple[Array, Array] | None:
        """The errors of x and of its subgradient, estimated by one Newton step.

        None unless `unknowns` meets the KKT conditions.
        """
        scaling = self._balanced(prox, unknowns)
        residual, jacobian = self._linearized(prox, unknowns, scaling)
        step = solved(jacobian, -residual, scaling.weights)[: self.unknowns]
        if not (
            np.abs(residual / scaling.terms).max() <= KKT_TOLERANCE and np.isfinite(step).all()
        ):
            return None
        change = self._p @ step[self._z] + self._at @ step[self._y]
        return np.abs(step[: self.size]), np.abs(change[: self.size])

    def sensitivity(self, prox: ProximalTerm, unknowns: Array, soft: bool = False) -> Array:
        """−∂x/∂(linear term): the inverse of Hessian + metric, and 0 across a kink or constraint.

        With `soft`, an active inequality acts as a quadratic penalty instead, under which doubling
        its multiplier violates it by the size of its row.
        """
        scaling = self._balanced(prox, unknowns)
        # Damping would show as curvature, most of all where a multiplier is nearly 0, so reduce it.
        # 1e-4, a heuristic, takes `_DAMPING` down to a few roundings.
        lengths = self._lengths(prox, unknowns[: self.size], np.abs(prox.linear))
        reduction = 1 + scaling.tau * (prox.diagonal * lengths**2).max()
        scaling = scaling._replace(damping=1e-4 * scaling.damping, row_damping=_DAMPING / reduction)
        jacobian = self._linearized(prox, unknowns, scaling)[1]
        if soft:
            cone_map, rows = scaling.cone_map, np.arange(len(self._b))
            y = np.abs(cone_map.sheared_dual(unknowns[self._y]) / cone_map.gains)
            violations = (rows >= self.cones.zero) / (
                self._scaler.largest_in_cone(y) + _DAMPING / scaling.tau
            )
            penalties = diagonal_at(self._y.start, self._y.start, violations / cone_map.gains)
            jacobian = joined(jacobian, self._sheared(penalties, cone_map))
        return solved(jacobian, np.eye(self.size), scaling.weights)[: self.size]

    def _kkt_residual(self, prox: ProximalTerm, unknowns: Array) -> float:
        """The largest KKT residual, relative to its terms in balanced units."""
        scaling = self._balanced(prox, unknowns)
        return float(np.abs(self._linearized(prox, unknowns, scaling)[0] / scaling.terms).max())

    def _plain(self, prox: ProximalTerm, unknowns: Array) -> Scaling:
        """The scaling from one typical length and one typical slope for the whole program."""
        z, s, size = unknowns[self._z], unknowns[self._s], self.size
        metric, cone_map = np.abs(prox.metric), self._scaler.plain_map(s)
        least_metric = prox.diagonal.min()
        length = max(np.abs(z[:size]).max(), np.abs(prox.centre).max(), TINY)
        terms = self.subgradient(unknowns)[1]
        # The share of metric × length is a heuristic floor, for a point where all slopes are 0.
        slope = max(terms.max(), np.abs(prox.linear).max(), 1e-3 * least_metric * length, TINY)
        # If x is 0, as at a kink at the origin, use the move that such a slope would cause.
        length = max(length, min(1.0, slope / least_metric) if least_metric else 1.0)
        # The metric multiplies the rounding in x. With PLAIN_KKT_TOLERANCE, 1e-3 allows a few
        # roundings.
        slopes = np.full(len(z), slope)
        slopes[:size] += 1e-3 * length * metric.reshape(size, -1).sum(axis=1)
        rows = length + self._unsigned[1] @ np.abs(z) + np.abs(self._b)
        cones = self._scaler.largest_in_cone(length + cone_map.gains * np.abs(s))
        damping = _DAMPING * slope * length / (length + np.abs(z[size:])) ** 2
        tau, terms = np.full(len(s), length / slope), np.concatenate([slopes, rows, cones])
        return Scaling(cone_map, tau, damping, _DAMPING, terms, np.ones(len(terms)))

    def _lengths(self, prox: ProximalTerm, x: Array, slopes: Array, share: float = 0.1) -> Array:
        """Each variable's size, with a floor so that a variable at 0 has one too.

        The floor is `share` of √(energy / metric), for the largest energy of any variable.
        """
        # The default share is a heuristic: small, so that a variable's own size usually decides.
        own, metric = np.maximum(np.abs(x), np.abs(prox.centre)), prox.diagonal
        if not metric.all():  # x is pinned
            return np.abs(prox.centre) + share * float(np.abs(prox.centre).max() or 1.0)
        moves = (slopes + np.abs(prox.linear)) / metric
        longest = max(own.max(), min(1.0, moves.max())) or 1.0
        energy = (metric * np.maximum(own, np.minimum(moves, longest)) ** 2).max()
        lengths: Array = own + share * np.minimum(np.sqrt((energy or np.inf) / metric), longest)
        return lengths

    def _balanced(self, prox: ProximalTerm, unknowns: Array, is_rough: bool = False) -> Scaling:
        """The scaling in which each KKT condition is measured against its own terms.

        `is_rough` marks an interior-point result, whose small multipliers mean nothing. The floors
        are then far higher.
        """
        z, s, y, size = unknowns[self._z], unknowns[self._s], unknowns[self._y], self.size
        slopes = self.subgradient(unknowns)[1]
        lengths = self._lengths(prox, z[:size], slopes[:size])
        cone_map, columns, rows, shares = self._scaler.balanced(z, s, lengths)
        slopes[:size] += np.abs(prox.linear)
        # The metric multiplies the rounding in x, so a small share of metric × length is a term
        # too. With KKT_TOLERANCE, 1e-3 allows some 450 roundings. In the energies the share is a
        # heuristic floor, as large as the coarse or the fine one of scaling.py.
        metric_slopes = ProximalTerm(0 * lengths, 0 * lengths, np.abs(prox.metric)).gradient(
            lengths
        )
        energies = lengths * (slopes[:size] + (1e-3 if is_rough else 1e-9) * metric_slopes)
        largest = max(energies.max(), (slopes * np.abs(z)).max(), TINY)
        # These floors only keep the smallest energy positive. Their sizes are heuristics.
        smallest = max(energies.min(), TINY * largest if metric_slopes.all() else 1e-30 * largest)
        floor = _MIN_ENERGY * (largest if is_rough else smallest)
        slopes[:size] += 1e-3 * metric_slopes
        slopes += floor / columns
        multipliers = self._scaler.largest_in_cone(
            np.abs(cone_map.sheared_dual(y) / cone_map.gains)
        )
        weights = np.concatenate([slopes, rows, np.ones(len(s))])
        # At the tip of a cone, as for x^1.5 at 0, Newton's method converges slowly and x hardly
        # changes, so a larger residual is accepted.
        leeway = self._scaler.has_tip * np.minimum(1 / shares - 1, _MAX_LEEWAY)
        slacks = self._scaler.largest_in_cone(np.abs(cone_map.shear) + np.abs(cone_map.primal(s)))
        terms = np.concatenate([slopes, rows, 1 + slacks + leeway])
        damping = _DAMPING * (slopes / columns)[size:]
        return Scaling(
            cone_map, 1 / (multipliers + floor * shares), damping, _DAMPING, terms, weights
        )

    def _linearized(
        self, prox: ProximalTerm, unknowns: Array, scaling: Scaling
    ) -> tuple[Array, Entries]:
        """The residuals of the three conditions, and their Jacobian."""
        n, k, size, (cone_map, tau, *_) = len(self._q), len(self._b), self.size, scaling
        z, s, y = unknowns[self._z], unknowns[self._s], unknowns[self._y]
        stationarity = self.subgradient(unknowns)[0]
        stationarity[:size] += prox.gradient(z[:size])
        slack = cone_map.primal(s)
        v = slack - tau * cone_map.sheared_dual(y) / cone_map.gains
        projected, slope, low_rank = self._project(v, tau, cone_map)
        complementarity = joined(
            diagonal_at(n + k, n, (1 - slope) * cone_map.gains),
            diagonal_at(n + k, n + k, tau * (slope + scaling.row_damping) / cone_map.gains),
            *low_rank,
        )
        jacobian = joined(
            self._constant_entries,
            prox.entries(),
            diagonal_at(size, size, scaling.damping),
            self._sheared(complementarity, cone_map),
        )
        residual = np.concatenate([stationarity, self._a @ z + s - self._b, slack - projected])
        return residual, jacobian

    def _sheared(self, entries: Entries, cone_map: ConeMap) -> Entries:
        """Converts derivatives with respect to the sheared s and y to ones for s and y."""
        if not cone_map.shear.any():
            return entries
        rows, columns, values = entries
        factors = np.zeros(max(self.unknowns, columns.max() + 1))
        factors[self._s], factors[self._y][1:] = cone_map.shear, -cone_map.shear[:-1]
        some = np.flatnonzero(factors[columns])
        rows, columns, values = rows[some], columns[some], values[some] * factors[columns[some]]
        return joined(entries, (rows, columns + np.where(columns < self._y.start, 1, -1), values))

    def _project(
        self, v: Array, tau: Array, cone_map: ConeMap
    ) -> tuple[Array, Array, list[Entries]]:
        """The projection of `v` on K, and its derivative's diagonal and low-rank parts.

        To keep the Jacobian sparse, each rank-one term gets an extra unknown: the component of the
        Newton step along its axis.
        """
        point, slope, gains = np.empty(len(v)), np.empty(len(v)), cone_map.gains
        entries, count, is_balanced = [], self.unknowns, bool(cone_map.shear.any())
        for kind, rows in self._stacks:
            point[rows], slope[rows], axes, weights = self.cones.project(kind, v[rows], is_balanced)
            if weights.size:
                cone, axis, place = np.nonzero(axes)
                row, own = rows[cone, place], count + cone * weights.shape[1] + axis
                values = axes[cone, axis, place]
                entries += [
                    (self._y.start + row, own, -weights[cone, axis] * values),
                    (own, self._s.start + row, values * gains[row]),
                    (own, self._y.start + row, -tau[row] * values / gains[row]),
                    diagonal_at(count, count, np.full(weights.size, -1.0)),
                ]
                count += weights.size
        return point, slope, entries
