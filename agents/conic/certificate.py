"""The certificate of a cone program at one point. problem.py explains why it can be trusted.

An energy is a change in the objective: a slope times a length, or a curvature times a length
squared. Energies can be compared across variables whose units differ.
"""

from typing import NamedTuple

import numpy as np

from paretomesh.agents.conic.kkt import ProximalTerm
from paretomesh.agents.conic.program import ConeProgram
from paretomesh.common.codec import Array

# The sensitivity along a direction is metric / (curvature + metric). Below this it counts as 0, and
# the direction crosses a kink; within this of 1, the curvature counts as 0. A larger value takes
# steep curvature for a kink, and a smaller one takes the solver's damping for curvature.
_MIN_SENSITIVITY = 1e-7
# The first step's metric, relative to slope / length. It is small so that the step changes the
# subgradient little. Much smaller, and an error in the hint would carry the step far from x.
_SOFT_METRIC = 1e-4
# The second step's metric, relative to the Hessian. Where the function is smooth, the step then
# ends this many times closer to x.
_STIFF_METRIC = 1e4
# The floor on a variable's energy, relative to the largest and to its last metric. It keeps the
# metric positive for a variable whose subgradient is 0.
_ENERGY_FLOOR = 1e-3


class Hint(NamedTuple):
    """What the last step found. Nothing in it needs to be right."""

    subgradient: Array
    magnitude: Array
    metric: Array  # the diagonal of that step's metric
    unknowns: Array | None


class CertificateRow(NamedTuple):
    """One row of a Certificate."""

    gradient: Array
    magnitude: Array
    curvature: Array
    gap: float
    error: Array
    slackness: float


def certificate_at(
    program: ConeProgram, x: Array, hint: Hint, lengths: Array, energy: float
) -> CertificateRow | None:
    """None if the KKT conditions cannot be met. `lengths` and `energy` are as in `certify`."""
    energies = (np.abs(hint.subgradient) + np.abs(hint.magnitude)) * lengths
    largest = max(energies.max(), program.change_over(lengths)) or energy or 1.0
    metric_energies = np.where(hint.metric > 0, hint.metric * lengths**2, largest)
    energies += _ENERGY_FLOOR * (energies.max() + metric_energies)
    metric = _SOFT_METRIC * energies / lengths**2
    if not np.isfinite(x + metric).all():
        return None
    # The first step chooses the subgradient at the kinks and constraints.
    prox = ProximalTerm(x, -hint.subgradient, metric)
    if (found := program.solve(prox, hint.unknowns)) is None or not found.is_optimal:
        return None
    unknowns, size = found.unknowns, len(x)
    # The second keeps that choice, and returns towards x in the smooth directions.
    stiff = np.diag(metric) + _STIFF_METRIC * hessian_and_normals(program, prox, unknowns)[0]
    closer = program.solve(
        ProximalTerm(x, -program.subgradient(unknowns)[0][:size], stiff), unknowns
    )
    unknowns = closer.unknowns if closer is not None and closer.is_optimal else unknowns
    # The check: a step centred on the result, with its subgradient cancelled, must not move.
    subgradient, magnitude = np.array(program.subgradient(unknowns))[:, :size]
    prox = ProximalTerm(unknowns[:size], -subgradient, metric)
    if (errors := program.errors(prox, unknowns)) is None:
        return None
    gap = float(((np.abs(x - prox.centre) + errors[0]) / lengths).max())
    curvature = _stiffened(program, prox, unknowns, (energy + largest) / lengths**2)
    # Count the rounding in x too. Otherwise a subgradient that is 0 but for that rounding would
    # never pass the termination test.
    magnitude = magnitude + metric * lengths
    return CertificateRow(
        subgradient, magnitude, curvature, gap, errors[1], float(subgradient @ (x - prox.centre))
    )


def hessian_and_normals(
    program: ConeProgram, prox: ProximalTerm, unknowns: Array
) -> tuple[Array, Array]:
    """The Hessian, and the normals of the active kinks and constraints.

    Both come from the sensitivity of a step's result to its linear term, (Hessian + metric)⁻¹. The
    normals are orthonormal columns, in units in which the (diagonal) metric is 1.
    """
    units = np.outer(np.sqrt(prox.metric), np.sqrt(prox.metric))
    sensitivity = units * program.sensitivity(prox, unknowns)
    if not np.isfinite(sensitivity).all():
        return np.zeros(units.shape), np.zeros((len(units), 0))
    eigenvalues, directions = np.linalg.eigh((sensitivity + sensitivity.T) / 2)
    is_curved = (eigenvalues > _MIN_SENSITIVITY) & (eigenvalues < 1 - _MIN_SENSITIVITY)
    curvatures = np.where(is_curved, 1 / eigenvalues - 1, 0.0)
    hessian = units * (directions * curvatures @ directions.T)
    return hessian, directions[:, eigenvalues <= _MIN_SENSITIVITY]


def _stiffened(
    program: ConeProgram, prox: ProximalTerm, unknowns: Array, max_curvature: Array
) -> Array:
    """The Hessian, plus a finite curvature along each normal, as a `Certificate` requires.

    For an inequality that curvature grows with its multiplier, so a barely active one hides no
    descent direction. `max_curvature` caps it, and is what an equality gets.
    """
    hessian, across = hessian_and_normals(program, prox, unknowns)
    if not across.size:
        return hessian
    normals = np.sqrt(prox.metric)[:, None] * across
    relaxed = normals.T @ program.sensitivity(prox, unknowns, soft=True) @ normals
    eigenvalues, rotation = np.linalg.eigh(np.nan_to_num(relaxed, nan=1.0, posinf=1.0, neginf=1.0))
    normals = normals @ rotation
    limits = 1 / ((1 / max_curvature) @ normals**2)
    curvatures = np.clip(1 / np.maximum(eigenvalues, 1 / (1 + limits)) - 1, 0.0, None)
    stiffened: Array = hessian + normals * curvatures @ normals.T
    return stiffened
