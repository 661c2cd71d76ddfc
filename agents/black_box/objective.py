"""An objective that is a user's Python function: its derivatives, and how far to trust them."""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from paretomesh.agents.black_box.differences import (
    OF_SLOPES,
    OF_VALUES,
    Derivatives,
    Line,
    differentiate,
    quick_slope,
)
from paretomesh.agents.black_box.noise import noise_of
from paretomesh.agents.black_box.user_function import UserFunction
from paretomesh.agents.matrices import EPSILON, spectrum
from paretomesh.agents.objectives.arguments import Function
from paretomesh.agents.objectives.base import Objective
from paretomesh.common.codec import Array

# The smallest eigenvalue of a Hessian scaled to a unit diagonal. Below it, the errors of
# differences along the axes may hide the directions of low curvature. A larger value costs more
# Hessians.
_ILL_CONDITIONED = 1e-3
# Rotations of the frame, at one Hessian each. The second corrects axes that came from a poor one.
_MAX_ROTATIONS = 2
_KEPT_NOISES = 256  # points; about as many as a batch has settings


class Noise(NamedTuple):
    """The standard deviations of the noise in a function's results."""

    value: float
    gradient: Array  # of a given gradient


class Expansion(NamedTuple):
    """A function to second order at a point."""

    value: float
    gradient: Array
    hessian: Array
    error: Array  # of the gradient
    resolved: bool  # False at a kink, and outside the domain


class BlackBox:
    """A Python function as a `Smooth`. It is never evaluated outside the bounds."""

    separable = False
    quadratic = False

    def __init__(self, function: UserFunction, lower: Array, upper: Array) -> None:
        self.function = function
        self.lower, self.upper = lower, upper
        self._bounded = bool(np.isfinite([lower, upper]).any())
        self._kept_noise = lru_cache(_KEPT_NOISES)(self._noise_at)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper) if self._bounded else x

    def value(self, x: Array) -> Array:
        # A mean of points within the bounds can round to just outside them.
        return np.array([self.function.value(point) for point in self.clip(x)])

    def probe(self, point: Array) -> float:
        """The value at a trial point; nan if the user's code fails there in any way."""
        return self.function.probe_value(self.clip(point))

    def gradient(self, x: Array) -> Array:
        return np.array([self._quick_gradient(point) for point in x])

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        found = [self.expand(point, self.noise(point)) for point in x]
        return np.array([e.gradient for e in found]), np.array([e.hessian for e in found])

    def magnitude(self, x: Array) -> Array:
        found = [self.expand(point, self.noise(point), curved=False) for point in x]
        # Callers take EPSILON times this as the gradient's rounding, so the error is scaled up.
        return np.array([np.abs(each.gradient) + each.error / EPSILON for each in found])

    def noise(self, point: Array) -> Noise:
        """It takes some 200 calls, and a test or a batch's start asks often at the same point."""
        if self.function.takes_parameters:
            return self._noise_at(point.tobytes())
        return self._kept_noise(point.tobytes())

    def _noise_at(self, packed: bytes) -> Noise:
        point = np.frombuffer(packed)
        value = float(noise_of(self.function.probe_value, point, self.lower, self.upper)[0])
        # An exact gradient of a function with many kinks would look noisy. So its noise is measured
        # only if the values are noisy too.
        if value and self.function.has_gradient(point):
            slopes = self.function.gradient(point)
            if is_noisy(value, point, self.function.value(point), slopes):
                found = noise_of(self.function.probe_gradient, point, self.lower, self.upper)
                return Noise(value, found)
        return Noise(value, np.zeros(len(point)))

    def _quick_gradient(self, point: Array) -> Array:
        """By the four-point rule, or the six-point one where that meets roughness or noise."""
        if self.function.has_gradient(point):
            return self.function.gradient(point)
        if not math.isfinite(value := self.function.value(point)):
            return np.full(len(point), np.nan)
        lines = [self.along(point, value, index) for index in range(len(point))]
        slopes, smooth = map(np.array, zip(*map(quick_slope, lines), strict=True))
        if smooth.all() and slopes.any():
            return slopes
        noise = self.noise(point).value
        noisy = is_noisy(noise, point, value, np.where(smooth, slopes, 0.0))
        # Heuristics: the careful slope needs six digits, or only one digit on a boundary.
        for index in np.flatnonzero(~smooth | noisy):
            careful = differentiate(lines[index]._replace(noise=noise), OF_VALUES)
            if careful.resolved and (noisy or careful.error < 1e-6 * abs(careful.slope)):
                slopes[index] = careful.slope
            elif not math.isfinite(slopes[index]):  # on the domain boundary
                slopes[index] = careful.slope * (abs(careful.slope) > 10 * careful.error)
        return slopes

    def along(self, point: Array, value: float, index: int, noise: float = 0.0) -> Line:
        """The function along one variable."""
        start, low, high = float(point[index]), self.lower[index], self.upper[index]

        def at(move: float) -> float:
            rounding = point.copy()
            rounding[index] = min(max(start + move, low), high)
            return self.function.probe_value(rounding)

        size = 2.0 ** math.ceil(math.log2(max(1.0, abs(start))))
        return Line(at, value, start - low, high - start, size, EPSILON * abs(start), noise)

    def _along_direction(self, point: Array, value: float, direction: Array, noise: float) -> Line:
        """The function along any direction."""
        if len(moving := np.flatnonzero(direction)) == 1 and direction[moving[0]] == 1:
            return self.along(point, value, int(moving[0]), noise)
        here, rates = point[moving], direction[moving]
        ends = (np.array([self.lower[moving], self.upper[moving]]) - here) / rates
        size = float((np.maximum(np.abs(here), 1.0) / np.abs(rates)).min())
        resolution = EPSILON * float(np.abs(here * rates).sum() / (rates @ rates))
        below, above = -float(ends.min(axis=0).max()), float(ends.max(axis=0).min())
        return Line(
            lambda move: self.probe(point + move * direction),
            value,
            below,
            above,
            size,
            resolution,
            noise,
        )

    def expand(
        self,
        point: Array,
        noise: Noise,
        frame: Array | None = None,
        held: Array | None = None,
        *,
        curved: bool = True,
    ) -> Expansion:
        """The expansion at `point`, differenced along the rows of `frame` or else the variables.

        Unless `curved`, the mixed derivatives may be left out, and the Hessian is then a diagonal.
        So may those of the variables where `held` is not 0, which a bound keeps from moving.

        Beside a boundary such as that of log(x − y), every variable needs a tiny step, whose errors
        hide the variation along the boundary. The differences are then taken again along the
        Hessian's eigenvectors.
        """
        size = len(point)
        if not math.isfinite(value := self.function.value(point)):
            unknown = np.full(size, np.nan)
            return Expansion(
                value, unknown, np.zeros((size, size) if curved else size), unknown, False
            )
        if self.function.has_gradient(point):
            return self._from_gradient(point, value, noise, frame, curved)
        if not curved and frame is None:
            directional = [
                differentiate(self.along(point, value, k, noise.value), OF_VALUES)
                for k in range(size)
            ]
            slopes, curvatures, errors = np.array(
                [(s.slope, s.curvature, s.error) for s in directional]
            ).T
            return Expansion(
                value, slopes, curvatures, errors, all(s.resolved for s in directional)
            )
        best, axes = self._from_values(
            point, value, noise.value, frame, held if frame is None else None
        )
        for _ in range(_MAX_ROTATIONS if frame is None else 0):
            if axes is None or not best.resolved:
                break
            # Off the axes the sample points are rounded, which acts as noise in the values.
            rounding = EPSILON / 2 * float(np.abs(best.gradient) @ np.abs(point))
            rotated, axes = self._from_values(point, value, max(noise.value, rounding), axes, held)
            best = rotated if rotated.resolved else best
        return best

    def _from_values(
        self, point: Array, value: float, noise: float, frame: Array | None, held: Array | None
    ) -> tuple[Expansion, Array | None]:
        """The expansion, and a better frame if the Hessian is ill-conditioned in this one."""
        rows = np.eye(len(point)) if frame is None else frame
        directional = [
            differentiate(self._along_direction(point, value, row, noise), OF_VALUES)
            for row in rows
        ]
        slopes, curvatures, errors, steps = np.array(
            [(s.slope, s.curvature, s.error, s.step) for s in directional]
        ).T
        resolved = all(each.resolved for each in directional)
        hessian = np.diag(curvatures)
        moving = np.flatnonzero(steps if held is None else steps * (held == 0))
        if (
            resolved
            and len(flat := [k for k in moving if not any(directional[k].rises.values())]) > 2
        ):
            # Most likely f does not mention these. Then they change nothing after any move either.
            moves = rows * (steps / (1 + np.arange(len(point)) * np.pi % 1))[:, None]
            others = np.setdiff1d(moving, flat)
            if self.probe(point + moves[moving].sum(0)) == self.probe(point + moves[others].sum(0)):
                moving = others
        for i, j in itertools.combinations(moving if resolved else (), 2):
            move = steps[i] * rows[i] + steps[j] * rows[j]
            hessian[i, j] = hessian[j, i] = self._mixed_derivative(
                point, value, noise, move, directional[i], directional[j]
            )
        better = (
            _eigenframe(hessian, rows, [-1 in each.rises for each in directional])
            if resolved
            else None
        )
        if frame is not None:
            resolved &= bool(steps.all() or (self.lower == self.upper).sum() >= (steps == 0).sum())
            # Drop the error of a slope that a move of 1e-8 steps would cancel, or that points
            # across a boundary. Transformed back to the variables, it would swamp the other
            # directions. 1e-8 is a heuristic, about √ε.
            is_stiff = errors <= 1e-8 * np.abs(curvatures * steps)
            crosses_boundary = np.array([-1 not in each.rises for each in directional]) & (
                np.abs(rows).sum(1) != 1
            )
            back = np.linalg.inv(frame)
            slopes, hessian = back @ slopes, back @ hessian @ back.T
            errors = np.abs(back) @ np.where(is_stiff | crosses_boundary, 0.0, errors)
        return Expansion(value, slopes, hessian, errors, resolved), better

    def _mixed_derivative(
        self, point: Array, value: float, noise: float, move: Array, a: Derivatives, b: Derivatives
    ) -> float:
        """The mixed second derivative along the directions of `a` and `b`; 0 if within its error.

        It reuses their stencils: f(u + v) − f(u) − f(v) + f(0) ≈ uᵀHv, where `move` is u + v.
        """
        sides = (1, -1) if -1 in a.rises and -1 in b.rises else (1,)
        rises = [(self.probe(point + k * move) - value, a.rises[k], b.rises[k]) for k in sides]
        mixed = sum(both - one - other for both, one, other in rises) / len(sides)
        # The factors are heuristic margins. With less, rounding and noise pass for coupling.
        uncertainty = 8 * EPSILON * (abs(value) + abs(rises[0][1]) + abs(rises[0][2])) + 6 * noise
        if len(sides) == 1:  # on a boundary, where the curvature may be unbounded
            uncertainty += 30 * (a.error * abs(a.step) + b.error * abs(b.step))
        return mixed / (a.step * b.step) if uncertainty < abs(mixed) < math.inf else 0.0

    def _from_gradient(
        self, point: Array, value: float, noise: Noise, frame: Array | None, curved: bool
    ) -> Expansion:
        gradient, size = self.function.gradient(point), len(point)
        resolved = bool(np.isfinite(gradient).all())
        if not (curved and resolved):
            hessian = np.zeros((size, size) if curved else size)
            return Expansion(value, gradient, hessian, noise.gradient, resolved)
        rows = np.eye(size) if frame is None else frame
        columns = [self._hessian_product(point, gradient, row, noise.gradient) for row in rows]
        products = np.array([np.zeros(size) if each is None else each for each in columns]) @ rows.T
        # Each mixed derivative is estimated twice. In a frame, use the estimate from the direction
        # of lower curvature, which had the longer step. Otherwise take the mean.
        curvatures = np.abs(products.diagonal())
        softer = np.sign(curvatures - curvatures[:, None]) if frame is not None else 0.0
        hessian = (products * (1 + softer) + products.T * (1 - softer)) / 2
        if frame is not None:
            back = np.linalg.inv(frame)
            hessian = back @ hessian @ back.T
        resolved = all(each is not None for each in columns)
        return Expansion(value, gradient, hessian, noise.gradient, resolved)

    def _hessian_product(
        self, point: Array, gradient: Array, direction: Array, noise: Array
    ) -> Array | None:
        """The Hessian times `direction`, by differences of the given gradient; None at a kink."""
        seen: dict[float, Array] = {}

        def slope_at(move: float) -> float:
            seen[move] = self.function.probe_gradient(self.clip(point + move * direction))
            return float(seen[move] @ direction)

        uncertainty = 2 * EPSILON * np.abs(gradient) + noise
        line = self._along_direction(point, float(gradient @ direction), direction, 0.0)
        slope_uncertainty = float(
            (noise if np.count_nonzero(direction) == 1 else uncertainty) @ np.abs(direction)
        )
        found = differentiate(line._replace(at=slope_at, noise=slope_uncertainty), OF_SLOPES)
        # A curvature with fewer than two digits, a heuristic limit, is reported as 0.
        if not found.resolved or not found.step or found.error > 1e-2 * abs(found.slope) > 0:
            return np.zeros(len(point)) if found.resolved else None
        offsets, weights, gains = OF_SLOPES.layout(-1 in found.rises)
        change = weights[0] @ [seen[offset * found.step] - gradient for offset in offsets]
        return np.where(np.abs(change) > 2 * gains[0] * uncertainty, change / found.step, 0.0)


def is_noisy(noise: float, point: Array, value: float, gradient: Array) -> bool:
    """Whether `noise` exceeds what about 1000 roundings in double precision could add up to."""
    return bool(noise > 1e3 * EPSILON * (abs(value) + np.abs(gradient) @ np.abs(point)))


def _eigenframe(hessian: Array, rows: Array, is_free: list[bool]) -> Array | None:
    """`rows` rotated to the Hessian's eigenvectors, or None if it is well conditioned already.

    Only rows with some curvature and with room on both sides (`is_free`) take part.
    """
    if len(some := np.flatnonzero(is_free & (hessian.diagonal() != 0))) < 2:
        return None
    scale, eigenvalues, axes = (part[0] for part in spectrum(hessian[np.ix_(some, some)][None]))
    if np.abs(eigenvalues).min() > _ILL_CONDITIONED:
        return None
    rotated = rows.copy()
    rotated[some] = axes.T / scale @ rows[some]
    rotated[some] /= np.abs(rotated[some]).max(axis=1, keepdims=True)
    return rotated


def python_objective(
    function: Function, gradient: Function | None, lower: Array, upper: Array
) -> Objective:
    """Over the leading variables, which `function` is given. Values cannot show it convex."""
    user = UserFunction(function, gradient)
    return Objective(
        BlackBox(user, lower[: function.size], upper[: function.size]),
        may_block=True,
        looks_convex=lambda: False,
        description=f"function '{user.name}'",
    )
