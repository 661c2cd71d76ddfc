"""The local problem of a Python function f, which can be evaluated but not inspected.

Nothing is known beforehand about f's units, noise, kinks or domain. All are measured from values,
and from the user's gradient if there is one.

Differencing. Each derivative comes from a stencil whose step is adapted until its highest
differences vanish, or are explained by rounding and the measured noise. It comes with an error
estimate. If no step passes, the derivative is "unresolved", which is how a kink shows. The smooth
pieces that meet there are then differenced from inside each, and extrapolated back.

Modelling. At the current point x, with pieces (fᵢ, gᵢ) and domain boundaries (nⱼ, cⱼ),

    model(d) = maxᵢ (fᵢ + gᵢ·d) + ½ dᵀHd      subject to  nⱼ·(x + d) <= cⱼ

For a smooth f there is one piece, and this is Newton's model. A step minimizes the model plus the
proximal term over the agent's feasible set, using the solver for formulas (`CompositeProblem`),
with negative curvature in H reversed if the metric does not outweigh it. Then f is compared with
the model at the result. If they agree, the step is taken. If not, a line search finds the cause:

- f stops being defined: the boundary is located, and joins the model's constraints;
- the slope jumps: the directions into the pieces on either side are recorded;
- there is no progress: the noise is measured again;
- anything else only shortens the step.

Several terms. Each function has a model and a state of its own. The step's problem has their
weighted sum, and the agent's formulas as they are. Under a cap or min-max it also has the
constraint model(d) <= share, curvature included, as in sequential quadratically constrained
programming. With that constraint's multiplier μ, an error in a function counts weight + μ times.
Each function checks the step on that scale, and the shortest step that any allows is taken.

Certifying. The certificate is that of the model, with the differencing error as its `error`. The
model is measured afresh for it, and each boundary is located again. If the solve ended on a kink or
a boundary close to the requested point, the model is built where the solve ended, and the distance
is added to `gap`. Where no slope can be measured, `gap` is inf.

Invariants:

- Stencils and line searches stay within the bounds, since f need not be defined beyond them.
- All that one solve hands to the next is a `_Setting`, packed into the multipliers. So a run
  that resumes from a checkpoint gives the same bits.
- That state says only where to measure. A stale one can spoil a certificate but not falsify it.

The modules, each of which uses only those above it:

    user_function.py    calls the user's code; nan stands for "outside the domain"
    noise.py            the noise level of its results
    differences.py      derivatives along one line, with an adaptive step
    objective.py        `BlackBox`: gradients and Hessians, with their errors
    gradient_check.py   a given gradient against differences
    pieces.py           the pieces at a kink (axis_kinks.py has those of a lasso)
    boundaries.py       the boundaries of the domain
    local_model.py      the model, and `SolverState`
    model_problem.py    the problem with models in place of the functions
    acceptance.py       f against the model, after a step
    problem.py          steps and certificates

In this folder a threshold is a heuristic unless its comment derives it or gives a source.
"""

import math
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from paretomesh.agents.black_box import acceptance
from paretomesh.agents.black_box.boundaries import (
    BARRIER_MARGIN,
    is_barrier,
    is_on_barrier,
    off_barriers,
)
from paretomesh.agents.black_box.gradient_check import mismatches
from paretomesh.agents.black_box.local_model import (
    LocalModel,
    SolverState,
    StateLayout,
    plane_below,
)
from paretomesh.agents.black_box.model_problem import ModelProblem
from paretomesh.agents.black_box.objective import BlackBox, is_noisy
from paretomesh.agents.formula.parameters import Parameter
from paretomesh.agents.matrices import dense, times
from paretomesh.agents.objectives.base import Embedded, Objective
from paretomesh.agents.solver.composite import MAX_COUPLED_VARIABLES, CompositeProblem
from paretomesh.agents.solver.constraints import Constraints
from paretomesh.agents.solver.local_problem import Certificate, Proximal
from paretomesh.agents.statement import Limit
from paretomesh.common.codec import Array
from paretomesh.common.errors import ParetomeshError

# Steps in one solve. It limits the evaluations per round; the next round continues the work.
_MAX_STEPS = 10
_MAX_STEPS_IF_LIMITED = 3  # such steps are costly, and the hardest setting holds up its batch
_UNMEASURED = (
    "its function has no slope that can be measured there, as at a jump or where several kinks "
    "and domain boundaries meet. Write it as a formula or in CVXPY"
)


@dataclass
class _Setting:
    """One setting's solve. The functions are given the leading entries of `point`."""

    point: Array
    known: Array  # the multipliers of the formulas' kinks, the constraints and the bounds
    states: list[SolverState]  # of each function
    weights: Array  # of each part
    models: list[LocalModel] = field(default_factory=list)  # at `point`; none once it has moved
    is_done: bool = False

    @property
    def pairs(self) -> list[tuple[SolverState, LocalModel]]:
        return list(zip(self.states, self.models, strict=False))

    def adopt(self, multipliers: Array, first: int) -> None:
        """Records the multipliers of a `ModelProblem`. The models' begin at `first`."""
        rest = multipliers[first:]
        for state, model in self.pairs:
            rest = model.adopt(rest)
            state.subgradient, state.limit_multipliers = model.gradient, model.limit_multipliers
            state.rays, state.axis_multipliers = model.rays, model.axis_multipliers
            state.boundaries = list(model.boundaries)
        self.known = np.append(multipliers[:first], rest)

    def move_to(self, point: Array) -> None:
        """`point` may have only the leading entries."""
        self.point = np.append(point, self.point[len(point) :])
        for state in self.states:
            state.point = self.point[: len(state.point)].copy()


class BlackBoxProblem(CompositeProblem):
    """A `LocalProblem` in which some parts are a `BlackBox` of the leading variables.

    Its multipliers are those of a `CompositeProblem`, and then each function's `SolverState`.
    """

    def __init__(
        self,
        objective: Objective | Sequence[Objective],
        region: Constraints,
        variables: Sequence[str],
        limits: Sequence[Limit],
    ) -> None:
        parts = [objective] if isinstance(objective, Objective) else list(objective)
        self._formulas, self._layouts = dict[int, Objective](), dict[int, StateLayout]()
        for number, part in enumerate(parts):
            if not isinstance(box := part.smooth, BlackBox):
                self._formulas[number] = part
                continue
            self._layouts[number] = StateLayout(box, [it for it in limits if it.part == number])
            self._seen = len(box.lower)
            if self._seen < len(region.lower):
                parts[number] = replace(part, smooth=Embedded(box, np.arange(self._seen)))
        super().__init__(parts[0] if isinstance(objective, Objective) else parts, region)
        self._boxes = [layout.box for layout in self._layouts.values()]
        self._variables, self._limits, self._known = variables, limits, self.multipliers
        self._ends = np.cumsum([self._known, *(each.width for each in self._layouts.values())])
        self.multipliers, self.constrained = int(self._ends[-1]), self.constrained or bool(limits)

    def _read(self, x: Array, multipliers: Array) -> list[_Setting]:
        """Each state's point is still where the last solve ended."""
        weights = np.ones((1, 1)) if self._weights is None else self._weights
        settings = []
        for number, (point, row) in enumerate(zip(self.region.clip(x), multipliers, strict=True)):
            known, *packed = np.split(row, self._ends[:-1])
            states = list(map(StateLayout.read, self._layouts.values(), packed))
            settings.append(_Setting(point, known.copy(), states, weights[number % len(weights)]))
        return settings

    def refresh(self, changed: Set[Parameter]) -> bool:
        vars(self).pop("_convex_formulas", None)
        return super().refresh(changed)

    @cached_property
    def _convex_formulas(self) -> bool:
        return all(part.looks_convex() for part in self._formulas.values())

    def _is_inside(self, x: Array) -> NDArray[np.bool]:
        """Whether each point has a finite value and a finite slope. Neither implies the other: a
        given gradient may be finite where the function is not, and sqrt has a value at 0.
        """

        def has_slope(box: BlackBox, point: Array) -> bool | np.bool:
            function = box.function
            if not math.isfinite(box.probe(point)) or is_on_barrier(box, point):
                return False
            return not function.has_gradient(point) or np.isfinite(function.gradient(point)).all()

        points = x[:, : self._seen]
        inside = np.array([all(has_slope(box, each) for box in self._boxes) for each in points])
        if self._formulas:
            inside &= CompositeProblem([*self._formulas.values()], self.region)._is_inside(x)
        return np.asarray(inside & np.isfinite(self.region.excess(x)))

    def enter(self, x: Array) -> Array:
        x = super().enter(x)
        if self.region.keeps_to_domain and (self.region.excess(x) > 0).any():
            # A constraint may be there to say which side of a pole is meant. So start from the
            # projection on the constraints, moved 1% further in case the pole is on their boundary.
            onto = Proximal(x, np.zeros(x.shape), np.ones(x.shape), "none", 0.0)
            projected = super().minimize(onto, np.zeros((len(x), self._known)))[0]
            beyond = self.region.clip(projected + (projected - x) / 100)
            x = np.where(self._is_inside(beyond)[:, None], beyond, x)
        for point in x:
            if error := self._domain_error(point):
                raise ParetomeshError(
                    f"{str(error).rstrip('.')}. It fails at the start and at every point tried "
                    "around it. Correct it, or give the agent a `start` where it is defined."
                ) from error.__cause__
        return x

    def _domain_error(self, x: Array) -> ParetomeshError | None:
        errors = (box.function.domain_error(x[: self._seen]) for box in self._boxes)
        return next(filter(None, errors), None)

    def undefined(self, x: Array) -> str | None:
        faults = (CompositeProblem(part, self.region).undefined(x) for part in self.parts)
        what, error = next(filter(None, faults), None), self._domain_error(x)
        return f"{what} ({str(error).rstrip('.')})" if what and error else what

    def defect(self, x: Array) -> str | None:
        x = self.region.clip(x)[: self._seen]
        for box in (box for box in self._boxes if box.function.has_gradient(x)):
            for mistake in (each for each in mismatches(box, x, box.noise(x)) if each.is_mistake):
                k, sign = mistake.variable, box.function.sign
                name = self._variables[k]
                return (
                    f"the gradient does not fit the function '{box.function.name}': at {name} = "
                    f"{x[k]:.6g} it gives the slope {sign * mistake.given + 0:.6g} in {name}, "
                    f"where the function's values give {sign * mistake.measured + 0:.6g}, so "
                    "correct the gradient or leave it out."
                )
        return None

    def _excesses(self, x: Array) -> Array:
        """(S, limits): by how much each function exceeds its share; nan outside its domain."""
        found = np.zeros((len(x), len(self._limits)))
        for number, (part, column, sign) in enumerate(self._limits):
            values = list(map(self._layouts[part].box.probe, x[:, : self._seen]))
            found[:, number] = values - sign * x[:, column]
        return found

    def violation(self, x: Array) -> Array:
        worst = self._excesses(x).max(axis=1, initial=0.0)
        return np.where(np.isnan(worst), np.inf, np.maximum(super().violation(x), worst))

    def _tangents(self, x: Array) -> Array:
        """For each limit, a half-space as in `cuts`: its normal and then its excess, or zeros."""
        rows, inside = np.zeros((len(self._limits), len(x) + 1)), self.region.clip(x)[: self._seen]
        for row, (part, column, sign) in zip(rows, self._limits, strict=True):
            if plane := plane_below(self._layouts[part], inside):
                row[: self._seen], row[column - 1] = plane.gradient, -sign
                rise = plane.gradient @ (x[: self._seen] - inside)
                row[-1] = plane.value + rise - sign * x[column]
        return rows

    def cuts(self, point: Array) -> tuple[Array, Array]:
        (normals, excesses), rows = super().cuts(point), self._tangents(point)
        rows = rows[rows[:, -1] > 0]
        return np.vstack([normals, rows[:, :-1]]), np.append(excesses, rows[:, -1])

    def normal(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        normal, value = super().normal(x, multipliers[:, : self._known])
        for row, setting in enumerate(self._read(x, multipliers)):
            found = {
                limit: max(multiplier, 0.0)
                for state in setting.states
                for limit, multiplier in zip(state.limits, state.limit_multipliers, strict=True)
            }
            summed = [found[limit] for limit in self._limits] @ self._tangents(x[row])
            normal[row], value[row] = normal[row] + summed[:-1], value[row] + summed[-1]
        return normal, value

    def minimize(self, proximal: Proximal, multipliers: Array) -> tuple[Array, Array]:
        if proximal.part != "all":
            x, updated = super().minimize(proximal, multipliers[:, : self._known])
            # Raising a share gives a feasible point for one call, though not the nearest one.
            for (_, column, sign), excess in zip(self._limits, self._excesses(x).T, strict=True):
                x[:, column] += sign * np.maximum(excess, 0.0)
            return x, np.concatenate([updated, multipliers[:, self._known :]], axis=1)
        settings = self._read(proximal.x, multipliers)
        self._solve(settings, proximal)
        rows = [
            np.concatenate([it.known, *map(StateLayout.write, self._layouts.values(), it.states)])
            for it in settings
        ]
        return np.array([setting.point for setting in settings]), np.array(rows)

    def _measure(self, setting: _Setting, *, for_step: bool = True, curved: bool = True) -> None:
        """A step can do without the mixed derivatives of the variables that a bound holds."""
        of_bounds = setting.known[self._kinks :][: self._seen]
        held = of_bounds if for_step and self.region.bounded else None
        pairs = zip(setting.states, setting.weights[[*self._layouts]], strict=True)
        setting.models = [LocalModel(state, weight, held, curved) for state, weight in pairs]

    def _batches(
        self, settings: list[_Setting], metric: Array | None = None
    ) -> Iterator[tuple[list[int], ModelProblem, Array]]:
        """The settings that have models, grouped by their shape, with the multipliers."""
        groups: dict[object, list[int]] = {}
        for row in (row for row, setting in enumerate(settings) if setting.models):
            groups.setdefault(tuple(it.shape for it in settings[row].models), []).append(row)
        convex = metric is not None and not self._limits and self._convex_formulas
        for rows in groups.values():
            some, split = [settings[row] for row in rows], self._kinks
            models = zip(*(setting.models for setting in some), strict=True)
            problem = ModelProblem(
                self,
                np.array([setting.point for setting in some]),
                np.array([setting.weights for setting in some]),
                dict(zip(self._layouts, models, strict=True)),
                None if metric is None else metric[rows],
                convex,
            )
            multipliers = [
                np.concatenate(
                    [it.known[:split], *(m.multipliers for m in it.models), it.known[split:]]
                )
                for it in some
            ]
            yield rows, problem, np.array(multipliers)

    def _solve(self, settings: list[_Setting], proximal: Proximal) -> None:
        """A setting's resulting point is nan if f is undefined there."""
        x, linear, metric = proximal.x, proximal.linear, dense(proximal.metric)
        for setting in settings:
            setting.move_to(setting.point)
            if self._takes_parameters and not self._is_defined(setting):  # the domain has moved
                setting.move_to(super().enter(setting.point[None])[0])
            for state in setting.states:
                acceptance.review(state)
        for _ in range(_MAX_STEPS_IF_LIMITED if self._limits else _MAX_STEPS):
            for setting in (it for it in settings if not (it.is_done or it.models)):
                self._measure(setting)
                if lost := [state for state, model in setting.pairs if not model.pieces]:
                    setting.is_done, setting.models = not acceptance.recover(lost[0]), []
                    setting.move_to(lost[0].point)
            for rows, problem, multipliers in self._batches(settings, metric):
                step = Proximal(x[rows], linear[rows], metric[rows], "all", 0.0)
                self._step([settings[row] for row in rows], problem, step, multipliers)
            if all(setting.is_done for setting in settings):
                break
        for setting in settings:
            if self.region.bounded:  # a barrier or a kink may have stopped the step short of one
                on_bound = (setting.point == [self.region.lower, self.region.upper]).any(0)
                setting.known[self._kinks :] *= on_bound
            if not self._is_defined(setting):
                setting.move_to(setting.point * np.nan)

    def _step(
        self,
        settings: list[_Setting],
        problem: ModelProblem,
        proximal: Proximal,
        multipliers: Array,
    ) -> None:
        """Minimizes the models, and moves each setting as far that way as its functions allow."""
        # The model says nothing of f beyond a kink, a boundary or a constraint, so a step must end
        # on one almost exactly. A smooth step may be rough, since the next one corrects it. Both
        # values are heuristics; `LocalModel.uncertainty` allows for the first.
        has_edges = self.region.indicators or any(any(it.shape) for it in settings[0].models)
        points, metric = np.array([setting.point for setting in settings]), proximal.metric
        linear = proximal.linear + times(metric, points - proximal.x)
        step = Proximal(points, linear, metric, "all", 1e-11 if has_edges else 1e-4)
        targets, multipliers = problem.minimize(step, multipliers)
        if len(self.parts) > 1 or self._limits:
            hessians = problem.curvature(points, multipliers)[0]
        else:
            hessians = problem.parts[0].smooth.derivatives(points)[1]
        energies = hessians + metric
        for row, (setting, target) in enumerate(zip(settings, targets, strict=True)):
            setting.adopt(multipliers[row], self._kinks)
            if np.isfinite(target).all():
                self._advance(setting, target, energies[row], metric[row])
            else:
                setting.move_to(target)
                setting.is_done, setting.models = True, []

    def _advance(self, setting: _Setting, target: Array, curvature: Array, metric: Array) -> None:
        start, kept = setting.point, self._short_of_barriers(setting, target)
        energy = float((kept - start) @ curvature @ (kept - start))
        fits = [acceptance.advance(*pair, kept, energy, metric) for pair in setting.pairs]
        setting.is_done = all(fits) and bool(((kept == target) | (kept == start)).all())
        if all(state.point is not model.point for state, model in setting.pairs):
            self._take_shortest(setting, kept)
            setting.models = []
        for number, (state, model) in enumerate(setting.pairs):
            # One model has gained a piece, so the point stays. The others may have seen a kink too.
            if state.point is not model.point:
                state.point = model.point
                setting.models[number] = LocalModel(state, model.weight)
        if setting.is_done or not all(model.pieces for model in setting.models):
            setting.models = []

    @cached_property
    def _takes_parameters(self) -> bool:
        return any(box.function.takes_parameters for box in self._boxes)

    def _is_defined(self, setting: _Setting) -> bool:
        return all(math.isfinite(it.box.function.value(it.point)) for it in setting.states)

    def _take_shortest(self, setting: _Setting, target: Array) -> None:
        """Moves to the nearest of the points that the functions chose on the way to `target`."""
        start, seen = setting.point, self._seen
        ends = (state.point for state in setting.states)
        end = min(ends, key=lambda each: float(np.abs(each - start[:seen]).max()))
        moved, move = end - start[:seen], target - start
        if (end != target[:seen]).any():  # the other variables go the same part of the way
            fraction = np.abs(moved).max() / (np.abs(move[:seen]).max() or np.inf)
            target = np.append(end, (start + min(fraction, 1.0) * move)[seen:])
        setting.move_to(target)
        for state in setting.states if moved.any() else ():
            state.last_move = moved

    def _short_of_barriers(self, setting: _Setting, target: Array) -> Array:
        """`target`, kept back from any bound or active constraint where f's slope is infinite."""
        start, kept = setting.point[: self._seen], target[: self._seen]
        is_active = setting.known[: self._kinks].any()
        for state in setting.states:
            kept = off_barriers(state.box, start, kept, state.noise.value)
            if is_active and is_barrier(state.box, kept, start - kept, state.noise.value):
                kept = kept + BARRIER_MARGIN * (start - kept)
        return np.append(kept, target[self._seen :])

    def curvature(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        settings, found = self._read(x, multipliers), np.empty((2, len(x), self._size, self._size))
        for setting in settings:
            setting.move_to(setting.point)
            for state in (state for state in setting.states if not state.noise_countdown):
                state.noise = state.box.noise(state.point)
            self._measure(setting)
        for rows, problem, known in self._batches(settings):
            points = np.array([settings[row].point for row in rows])
            found[:, rows] = list(map(dense, problem.curvature(points, known)))
        return found[0], found[1]

    def certify(self, x: Array, multipliers: Array, lengths: Array, energy: Array) -> Certificate:
        settings, affordable = self._read(x, multipliers), self._size <= MAX_COUPLED_VARIABLES
        gradient, magnitude, error = np.zeros((3, *x.shape))
        gap, noise, slackness = np.zeros((3, len(x)))
        curvature, doubts = np.zeros(x.shape + x.shape[1:] * affordable), {}
        for row, setting in enumerate(settings):
            self._move_to_measure(setting, lengths[row])
            self._measure(setting, for_step=False, curved=affordable)
            if all(model.pieces for model in setting.models):
                distances, slackness[row] = self._meet_limits(setting, x[row])
                gap[row] = (distances / lengths[row]).max()
                error[row], noise[row] = self._errors(setting)
                continue
            if math.isfinite(sum(model.value for model in setting.models)):
                doubts[row] = _UNMEASURED
            gradient[row], gap[row], setting.models = np.nan, np.inf, []
        for rows, problem, known in self._batches(settings):
            points = np.array([settings[row].point for row in rows])
            claim = problem.certify(points, known, lengths[rows], energy[rows])
            gradient[rows], magnitude[rows], curvature[rows] = claim[:3]
            gap[rows] += claim.gap
            slackness[rows] += np.asarray(claim.slackness)
        of_limits = slackness if self._limits else None
        return Certificate(gradient, magnitude, curvature, gap, error, noise, doubts, of_limits)

    def _move_to_measure(self, setting: _Setting, lengths: Array) -> None:
        """On a kink or a boundary, slopes can be measured only where the solve ended."""
        states, seen = setting.states, self._seen
        last = states[0].point
        is_nonsmooth = any(
            len(state.rays) > 1
            or state.axis_multipliers.any()
            or any(multiplier for multiplier, _ in state.boundaries)
            for state in states
        )
        if is_nonsmooth and (np.abs(setting.point[:seen] - last) < lengths[:seen]).all():
            setting.move_to(last)
        else:
            for state in states:
                state.axis_multipliers, state.rays, state.boundaries = np.zeros(seen), [], []
        onto_bounds = self._onto_active_bounds(setting.point, setting.known[self._kinks :])[0]
        setting.move_to(onto_bounds)
        for state in (state for state in states if state.last_move.any()):
            setting.move_to(off_barriers(state.box, last, state.point, state.noise.value))
        for state in states:
            state.noise = state.box.noise(state.point)
            state.boundaries = acceptance.confirmed_boundaries(state)

    def _meet_limits(self, setting: _Setting, x: Array) -> tuple[Array, float]:
        """Moves each active share onto its function's value, which meets the limit whatever f is
        like nearby. Returns how far the point now is from `x`, and the slackness of that move.
        """
        distances, of_bounds = np.abs(x - setting.point), setting.known[self._kinks :]
        slackness = float(of_bounds @ (x - setting.point)) if self.region.bounded else 0.0
        for state, model in setting.pairs:
            for (_, column, sign), price in zip(state.limits, state.limit_multipliers, strict=True):
                if (excess := model.value - sign * x[column]) > 0 or price > 0:
                    distances[column] = abs(excess) - model.uncertainty(0 * state.point, exact=True)
                    setting.point[column] = sign * model.value
                    slackness += price * excess
        return distances, slackness

    def _errors(self, setting: _Setting) -> tuple[Array, float]:
        """Of the Lagrangian's gradient, and of its value."""
        error, noise = np.zeros(self._size), 0.0
        for state, model in setting.pairs:
            # Any disagreement between a given gradient and the differences counts as its error.
            own, level = model.net_error, state.noise.value
            inner = state.box.clip(state.point + model.pieces[0].ray)
            for each in mismatches(state.box, inner, state.noise):
                own[each.variable] += each.excess
            error[: self._seen] += model.price * own
            noise += model.price * level * is_noisy(level, state.point, model.value, model.gradient)
        if self.region.bounded:  # a bound's multiplier absorbs an error well below its own size
            error[np.abs(setting.known[self._kinks :]) > 4 * error] = 0.0
        return error, noise
