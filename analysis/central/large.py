"""Smooth problems with too many coupled variables for a Hessian, by SciPy's L-BFGS-B."""

import numpy as np
from scipy.optimize import Bounds, minimize

from paretomesh.analysis.central.problem import CentralProblem
from paretomesh.transport.codec import Array

_BALANCED = 1e-6  # of the largest of the gradient's terms


def solve_large(problem: CentralProblem, priorities: Array, start: Array) -> Array:
    """The optimum, or nan."""
    unknown = np.full(len(start), np.nan)
    if problem.columns:
        return unknown
    weights, region = priorities[None], problem.region

    def evaluate(x: Array) -> tuple[float, Array]:
        value = float(problem.smooth_value(x[None], weights)[0])
        return value, problem.smooth_gradient(x[None], weights)[0]

    x: Array = minimize(
        evaluate,
        region.clip(start),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(region.lower, region.upper),
        options={"ftol": 0.0, "gtol": 0.0, "maxiter": 5000},
    ).x
    gradient = evaluate(x)[1]
    held = (x <= region.lower) & (gradient > 0) | (x >= region.upper) & (gradient < 0)
    size = problem.smooth_magnitude(x[None], weights).max()
    return x if (held | (np.abs(gradient) <= _BALANCED * size)).all() else unknown
