"""The projection on a product of cones, and its derivative. Rows are in Clarabel's order."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from paretomesh.agents.matrices import dot
from paretomesh.agents.variables import Indices
from paretomesh.common.codec import Array

_ROTATION = np.array([[1.0, 1.0], [1.0, -1.0]]) / np.sqrt(2)  # its own inverse
# About 1/ε. Beyond it, a ray of the exponential cone equals its limit to within rounding.
_WIDEST_RATIO = 1e16
# exp(−128) ≈ 3e-56 is far below rounding, and its square does not underflow.
_WIDEST_LOG_ODDS = 128.0
# Bisection steps. They narrow the widest bracket, 256, to ε.
_HALVINGS = 60
# Enough for quadratic convergence from nearby. A ratio that has not settled is found by bisection.
_NEWTON_STEPS = 6


class Projection(NamedTuple):
    """Of a stack of like cones. Its derivative is diag(slope) + Σₖ weights[k] axes[k] axes[k]ᵀ.

    That form keeps a large second-order cone from filling a matrix.
    """

    point: Array  # (cones, size)
    slope: Array  # (cones, size)
    axes: Array  # (cones, k, size)
    weights: Array  # (cones, k)


class Cones(NamedTuple):
    zero: int
    nonnegative: int
    second_order: tuple[int, ...]  # each one's size
    semidefinite: tuple[int, ...]  # each one's side
    exponential: int
    power: tuple[tuple[float, ...], ...]  # each one's exponents, which add up to 1

    def rotated_rows(self) -> Indices:
        """The first row of each second-order cone. The next row is rotated with it."""
        sizes = np.array(self.second_order, dtype=np.intp)
        return self.zero + self.nonnegative + np.cumsum(sizes) - sizes

    def rotation(self, rows: int) -> Any:
        """The matrix between Clarabel's rows and those of `project`. It is its own inverse."""
        first = self.rotated_rows()
        matrix = sparse.lil_array((rows, rows))
        matrix[np.arange(rows), np.arange(rows)] = 1.0
        for (row, column), entry in np.ndenumerate(_ROTATION):
            matrix[first + row, first + column] = entry
        return matrix.tocsr()

    def stacks(self) -> Iterator[tuple[str, Indices]]:
        """Each kind and size of cone that occurs, with its rows (cones, size)."""
        sizes = {
            "zero": [1] * self.zero,
            "nonnegative": [1] * self.nonnegative,
            "second_order": self.second_order,
            "semidefinite": [side * (side + 1) // 2 for side in self.semidefinite],
            "exponential": [3] * self.exponential,
            "power": [len(exponents) + 1 for exponents in self.power],
        }
        first = 0
        for kind, listed in sizes.items():
            each = np.array(listed, dtype=np.intp)
            starts = first + np.cumsum(each) - each
            for size in np.unique(each):
                yield kind, starts[each == size, None] + np.arange(size)
            first += int(each.sum())

    def exponents(self, size: int) -> Array:
        """Of the power cones with this many rows."""
        return np.array([each for each in self.power if len(each) == size - 1])

    def project(self, kind: str, v: Array, is_balanced: bool = False) -> Projection:
        """Projects each row of `v` on a cone of this kind.

        `is_balanced` says that `v` is in the units of scaling.py, which allows a shortcut.
        """
        match kind:
            case "second_order":
                return _second_order(v)
            case "semidefinite":
                return _semidefinite(v)
            case "exponential":
                return _exponential(v, is_balanced)
            case "power":
                return _power(v, self.exponents(v.shape[1]))
        kept = ((v > 0) & (kind == "nonnegative")).astype(np.float64)
        return Projection(kept * v, kept, np.zeros((len(v), 0, 1)), np.zeros((len(v), 0)))


def _onto_ray(v: Array, ray: Array, normal: Array, slope: Array) -> Projection:
    """The projection of points that lie outside both the cone and its polar cone.

    Each is a positive combination of the unit vectors `ray`, on the cone's surface, and `normal`.
    The derivative is 1 along `ray`, 0 along `normal`, and `slope` in all other directions.
    """
    return Projection(
        np.maximum(dot(v, ray), 0.0)[:, None] * ray,
        np.repeat(slope[:, None], v.shape[1], axis=1),
        np.stack([ray, normal], axis=1),
        np.stack([1 - slope, -slope], axis=1),
    )


def _keep(projection: Projection, v: Array, cones: NDArray[np.bool], kept: Array | float) -> None:
    """Overwrites the projection for `cones`, where it keeps (1) or zeroes (0) each coordinate."""
    if not cones.any():
        return
    projection.point[cones], projection.slope[cones] = v[cones] * kept, kept
    projection.weights[cones] = projection.axes[cones] = 0.0


def _second_order(v: Array) -> Projection:
    """{(a, b, u): ‖u‖² <= 2ab, a + b >= 0}, the usual cone with its first two rows rotated."""
    v = _rotated(v)
    height, length = v[:, 0], np.sqrt(dot(v[:, 1:], v[:, 1:]))
    ray = np.column_stack([np.ones(len(v)), v[:, 1:] / length[:, None]]) / np.sqrt(2)
    normal = np.column_stack([-ray[:, 0], ray[:, 1:]])
    projection = _onto_ray(v, ray, normal, (1 + height / length) / 2)
    _keep(projection, v, length <= height, 1.0)
    _keep(projection, v, length <= -height, 0.0)
    return projection._replace(point=_rotated(projection.point), axes=_rotated(projection.axes))


def _rotated(v: Array) -> Array:
    return np.concatenate([v[..., :2] @ _ROTATION, v[..., 2:]], axis=-1)


def _semidefinite(v: Array) -> Projection:
    """Clips the eigenvalues at 0. A matrix is its upper triangle by columns, off-diagonals × √2."""
    side = int(np.sqrt(2 * v.shape[1]))
    j, i = np.tril_indices(side)
    factors = np.where(i == j, 1.0, np.sqrt(2))
    matrix = np.zeros((len(v), side, side))
    matrix[:, i, j] = matrix[:, j, i] = np.nan_to_num(v) / factors
    values, vectors = np.linalg.eigh(matrix)
    columns = vectors.transpose(0, 2, 1)
    left, right = columns[:, i], columns[:, j]
    axes = left[:, :, i] * right[:, :, j] + left[:, :, j] * right[:, :, i]
    axes *= factors[:, None] * factors / 2
    positive = np.maximum(values, 0.0)
    spread = np.abs(values[:, i]) + np.abs(values[:, j])
    weights = (positive[:, i] + positive[:, j]) / np.where(spread > 0, spread, 1.0)
    point = (positive[:, :, None] * axes[:, i == j]).sum(axis=1)
    return Projection(point, np.zeros(v.shape), axes, weights)


def _exponential(v: Array, is_balanced: bool) -> Projection:
    """{(r, s, t): s exp(r/s) <= t}. Its surface has the rays (ρ, 1, exp ρ)."""
    r, s, t = v.T
    inside, polar = (s > 0) & (s * np.exp(r / s) <= t), (r > 0) & (r * np.exp(s / r - 1) <= -t)
    on_face = (r <= 0) & (s <= 0)
    ratio = _ratio_near_zero(r, s, t) if is_balanced else np.full(len(v), np.nan)
    ratio[inside | polar | on_face] = 0.0
    if (unknown := np.isnan(ratio)).any():
        ratio[unknown] = _ratio_of_nearest_ray(r[unknown], s[unknown], t[unknown])
    # Each vector is divided by its exponential where that is large, so nothing overflows.
    up, down = np.exp(np.minimum(ratio, 0.0)), np.exp(np.minimum(-ratio, 0.0))
    ray = np.column_stack([ratio * down, down, up])
    normal = np.column_stack([up, (1 - ratio) * up, -down])
    ray_length, normal_length = np.sqrt(dot(ray, ray)), np.sqrt(dot(normal, normal))
    ray, normal = ray / ray_length[:, None], normal / normal_length[:, None]
    across = np.cross(ray, normal)
    curvature = (across[:, 0] - ratio * across[:, 1]) ** 2 * ray_length / normal_length
    along, out = np.maximum(dot(v, ray), 0.0) * down, np.maximum(dot(v, normal), 0.0) * up
    projection = _onto_ray(v, ray, normal, np.nan_to_num(along / (along + curvature * out)))
    _keep(projection, v, inside, 1.0)
    _keep(projection, v, polar, 0.0)
    _keep(projection, v, on_face, np.column_stack([r <= 0, s > 0, t > 0])[on_face] * 1.0)
    return projection


def _ratio_of_nearest_ray(r: Array, s: Array, t: Array) -> Array:
    """Solves (r, s, t) = a (ρ, 1, exp ρ) + b (1, 1 − ρ, −exp −ρ) for ρ, with a, b > 0.

    The first two rows give a and b, and the third rises with ρ wherever they are positive.
    """
    low = np.where(r > 0, 1 - s / r, -np.inf)
    high = np.where(s > 0, r / s, np.inf)
    low, high = (np.arcsinh(np.clip(end, -_WIDEST_RATIO, _WIDEST_RATIO)) for end in (low, high))
    width = high - low
    for _ in range(_HALVINGS):
        width = width / 2
        middle = low + width
        ratio = np.sinh(middle)
        growth, less = np.exp(ratio), ratio - 1
        height = (less * r + s) * growth - (r - ratio * s) / growth
        low = np.where(height < t * (ratio * less + 1), middle, low)
    root: Array = np.sinh(low)
    return root


def _ratio_near_zero(r: Array, s: Array, t: Array) -> Array:
    """The same ρ by Newton's method from 0, in a tenth of the steps; nan where that fails.

    In balanced units ρ is near 0. A last step below 1e-9 leaves an error of about its square.
    """
    ratio = np.zeros(len(r))
    for _ in range(_NEWTON_STEPS):
        growth, a, b = np.exp(ratio), (ratio - 1) * r + s, r - ratio * s
        slope = (a + r) * growth + (b + s) / growth - t * (2 * ratio - 1)
        step = (a * growth - b / growth - t * (ratio * (ratio - 1) + 1)) / slope
        ratio = ratio - step
        if (settled := np.abs(step) < 1e-9).all():
            break
    return np.where(settled & (np.minimum(a, b) > -1e-9), ratio, np.nan)


def _power(v: Array, exponents: Array) -> Projection:
    """{(u, w): Π uᵢ^αᵢ >= |w|}.

    If the projection keeps r of |w|, its sides are (uᵢ + √(uᵢ² + 4 αᵢ r (|w| − r))) / 2. Bisection
    finds the r that puts it on the cone's surface.
    """
    u, w = v[:, :-1], np.abs(v[:, -1:])

    def split(odds: Array) -> tuple[Array, Array, Array, Array]:
        kept, removed = w / (1 + np.exp(-odds)), w / (1 + np.exp(odds))
        product = exponents * kept * removed
        larger = (np.abs(u) + np.sqrt(u * u + 4 * product)) / 2
        return kept, removed, np.where(u > 0, larger, product / larger), product

    # Bisecting on log(kept / removed) preserves the digits of both, however small either is.
    odds, width = np.full(w.shape, -_WIDEST_LOG_ODDS), 2 * _WIDEST_LOG_ODDS
    for _ in range(_HALVINGS):
        width /= 2
        kept, _, sides, _ = split(odds + width)
        odds = odds + width * ((sides**exponents).prod(axis=1, keepdims=True) > kept)
    kept, removed, sides, product = split(odds)
    side_slopes = sides**2 / (sides**2 + product)
    tilt, mean = exponents * sides / (sides**2 + product), dot(exponents, side_slopes)[:, None]
    normal = np.column_stack([-kept * tilt / mean, np.sign(v[:, -1])])
    normal_square = 1 + kept**2 * dot(tilt, exponents / sides)[:, None] / mean
    projection = Projection(
        np.column_stack([sides, kept * normal[:, -1:]]),
        np.column_stack([side_slopes, np.ones(len(v))]),
        np.stack([np.column_stack([tilt * np.sqrt(kept * removed / mean), 0 * w]), normal], axis=1),
        np.column_stack([np.ones(len(v)), -np.ones(len(v))]),
    )
    projection.axes[:, 1] /= np.sqrt(normal_square)
    on_face = w[:, 0] == 0
    _keep(projection, v, on_face, np.column_stack([u > 0, (u > 0).all(axis=1)])[on_face] * 1.0)
    for sides, kept_share in ((u, 1.0), (-u / exponents, 0.0)):  # inside, and in the polar cone
        inside = (sides > 0).all(axis=1) & ((sides**exponents).prod(axis=1) >= w[:, 0])
        _keep(projection, v, inside, kept_share)
    return projection
