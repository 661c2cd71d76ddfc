"""The whole team's problem in one place: minimize Σ w_i f_i under everyone's constraints."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from paretomesh.agents.formula.program import Program
from paretomesh.agents.matrices import add, scaled
from paretomesh.agents.objectives.spec import CvxpyFunction, InMemory, PythonFunction
from paretomesh.agents.objectives.user_code import load_function
from paretomesh.agents.problem import build_constraints, build_objective
from paretomesh.agents.spec import AgentSpec
from paretomesh.transport.codec import Array


class CentralProblem:
    """Points are (S, m) and priorities (S, n). CVXPY objectives are only listed, in `models`."""

    def __init__(self, specs: Sequence[AgentSpec]) -> None:
        self.region = build_constraints(
            replace(
                specs[0],
                constraints=tuple(dict.fromkeys(text for s in specs for text in s.constraints)),
                lower=np.max([spec.lower for spec in specs], axis=0),
                upper=np.min([spec.upper for spec in specs], axis=0),
            )
        )
        self.size = len(self.region.lower)
        self.models = {i: model for i, spec in enumerate(specs) if (model := _cvxpy_model(spec))}
        objectives = {
            i: build_objective(spec, self.region)
            for i, spec in enumerate(specs)
            if i not in self.models
        }
        self.smooth = {i: objective.smooth for i, objective in objectives.items()}
        self.kinked = {i: o.kinked for i, o in objectives.items() if o.kinked is not None}
        self.black_boxes = [
            i for i in objectives if isinstance(specs[i].objective, PythonFunction | InMemory)
        ]
        # The programs number their kinks' arguments in one sequence of `columns`.
        self.columns = 0
        self.kinks: dict[int, Program] = {}
        for i, term in self.kinked.items():
            self.kinks[i] = Program([term], self.size, self.columns)
            self.columns = self.kinks[i].multipliers
        self.relations = None
        if self.region.indicators:
            self.relations = Program(self.region.indicators, self.size, self.columns)
            self.columns = self.relations.multipliers
        self._constant_hessians: dict[int, Array] = {}

    @property
    def separable(self) -> bool:
        parts = [*self.smooth.values(), *self.kinks.values(), self.relations]
        return all(part is None or part.separable for part in parts)

    def value(self, x: Array, priorities: Array) -> Array:
        total = self.smooth_value(x, priorities)
        for i, program in self.kinks.items():
            total += priorities[:, i] * program.values(x)[:, 0]
        return total

    def smooth_value(self, x: Array, priorities: Array) -> Array:
        terms = (priorities[:, i] * f.value(x) for i, f in self.smooth.items())
        return sum(terms, np.zeros(len(x)))

    def smooth_gradient(self, x: Array, priorities: Array) -> Array:
        terms = (priorities[:, i, None] * f.gradient(x) for i, f in self.smooth.items())
        return sum(terms, np.zeros(x.shape))

    def smooth_magnitude(self, x: Array, priorities: Array) -> Array:
        """The gradient with no cancelling between its terms, which sets its rounding error."""
        terms = (priorities[:, i, None] * f.magnitude(x) for i, f in self.smooth.items())
        return sum(terms, np.zeros(x.shape))

    def smooth_hessian(self, x: Array, priorities: Array) -> Array:
        total = np.zeros(x.shape)
        for i, function in self.smooth.items():
            if function.quadratic and i not in self._constant_hessians:
                self._constant_hessians[i] = function.derivatives(np.zeros((1, self.size)))[1]
            hessian = (
                self._constant_hessians[i] if function.quadratic else function.derivatives(x)[1]
            )
            total = add(total, scaled(hessian, priorities[:, i]))
        return total


def _cvxpy_model(spec: AgentSpec) -> Callable[..., Any] | None:
    objective = spec.objective
    if isinstance(objective, CvxpyFunction):
        return load_function(objective.file, objective.name)
    return objective.function if isinstance(objective, InMemory) and objective.cvxpy else None
