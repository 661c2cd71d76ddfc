"""Following the softened problem's minimum while the softening shrinks to nothing.

The answer is trusted only if that path comes to rest at a feasible point. It never does when the
problem is unbounded or infeasible, or when its infimum is not attained.

SciPy's constrained solvers stop on changes of value, which leaves x with half its digits, and
with none where objectives differ a millionfold. They also take neither kinks nor batches.
"""

import numpy as np

from paretomesh.agents.matrices import diagonal
from paretomesh.analysis.central.newton import minimize, newton_step, room_for
from paretomesh.analysis.central.problem import CentralProblem
from paretomesh.analysis.central.softened import Softened, Softening
from paretomesh.analysis.space import Mask
from paretomesh.transport.codec import Array

# Each stage's widths, as a share of the variables' lengths.
_STAGES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
_SMOOTH_STAGES = (1e-6, 1e-10, 1e-14)
_FINE_ENOUGH = 1e-8  # rounding may end the path at any stage after this one
_FINISHED = 1e-12  # only a path that still moves goes on
_FINEST = 1e-11  # of a variable's own size
_AT_REST = 1e-7
_MOST_WIDTHS_OUTSIDE = 100
_ATTEMPTS = 3
_NUDGE = 1e-4


def follow_path(problem: CentralProblem, priorities: Array, starts: Array) -> Array:
    """The optima (S, m), with nan for each that cannot be trusted."""
    model = Softened(problem)
    optima, rows = np.full(starts.shape, np.nan), np.arange(len(starts))
    # A far start gives the wrong idea of the scales, so a path that fails starts again at its end.
    for _ in range(_ATTEMPTS):
        optima[rows], ends = _follow(model, priorities[rows], starts)
        again = np.isnan(optima[rows]).any(axis=1) & (np.abs(ends) < 1e100).all(axis=1)
        rows, starts = rows[again], ends[again]
        if not len(rows):
            break
    if problem.black_boxes and len(rows := np.flatnonzero(np.isfinite(optima).all(axis=1))):
        optima[rows[_on_hidden_kink(model, optima[rows], priorities[rows])]] = np.nan
    return _onto_bounds(model, optima)


def _follow(model: Softened, priorities: Array, starts: Array) -> tuple[Array, Array]:
    """The optima, and where each path ended."""
    problem = model.problem
    stages = _STAGES if problem.columns or problem.region.bounded else _SMOOTH_STAGES
    anchor = problem.region.clip(starts)
    x = _enter(model, anchor, priorities, stages[0])
    soft = _first_softening(model, x, priorities, anchor, stages[0])
    optima, ends, rows = np.full(x.shape, np.nan), x.copy(), np.arange(len(x))
    for before, share in zip((None, *stages), stages, strict=False):
        moves = np.maximum(share * _lengths(model, x), _FINEST * np.abs(x))
        if before:
            x, soft = _tighten(model, x, soft, moves, share, share / before)
        x, found = minimize(model, x, soft, 0.03 * moves)
        rows, x, soft = rows[found], x[found], soft.take(found)
        if not len(rows):
            break
        good = (np.abs(x - ends[rows]) <= _AT_REST * _lengths(model, x)).all(axis=1)
        good &= model.reactions(x, soft)[1] <= _MOST_WIDTHS_OUTSIDE
        optima[rows] = np.where(good[:, None] & (share <= _FINE_ENOUGH), x, np.nan)
        ends[rows] = x
        if share <= _FINISHED and good.all():
            break
    return optima, ends


def _lengths(model: Softened, x: Array) -> Array:
    box = np.where(model.free, model.upper - model.lower, 1.0)
    return np.minimum(np.maximum(np.abs(x), 1.0), box)


def _enter(model: Softened, starts: Array, priorities: Array, share: float) -> Array:
    """Strictly inside the bounds, and where the objectives are defined if such a place is near."""
    x = np.full(starts.shape, np.nan)
    margin = share * _lengths(model, starts) * model.free
    for shift in (0.0, 1.0, -1.0):
        for inset in (margin, 1e-4 * margin):
            rows = np.flatnonzero(np.isnan(x).any(axis=1))
            if not len(rows):
                return x
            trial = np.clip(starts + shift, model.lower + inset, model.upper - inset)[rows]
            defined = np.isfinite(model.problem.smooth_gradient(trial, priorities[rows]))
            x[rows] = np.where(defined, trial, np.nan)
    return x


def _first_softening(
    model: Softened, x: Array, priorities: Array, anchor: Array, share: float
) -> Softening:
    """Each constraint starts about as strong as the objective's pull on its own variables."""
    lengths = _lengths(model, x)
    moves = share * lengths
    widths = _widths(model, x, moves, share)
    soft = Softening(priorities, widths, np.zeros(widths.shape), anchor, np.zeros(x.shape))
    pull = model.magnitude(x, soft)
    energy = _positive((pull + np.abs(diagonal(model.hessian(x, soft))) * moves) * moves)
    forces = _positive(model.spans(x, moves * energy) / widths) / widths
    soft = soft._replace(forces=forces)
    pull = np.where(pull > 0, pull, energy / moves)
    return soft._replace(spring=share * pull / lengths)


def _positive(values: Array) -> Array:
    """With each row's least positive entry, or 1, in place of the others."""
    least = np.where(values > 0, values, np.inf).min(axis=1, keepdims=True)
    return np.where(values > 0, values, np.where(np.isfinite(least), least, 1.0))


def _widths(model: Softened, x: Array, moves: Array, share: float) -> Array:
    # The square is for an argument that is 0 and flat, such as x² at 0.
    spans = model.spans(x, moves, share)
    return np.where(spans > 0, spans, share**2)


def _tighten(
    model: Softened, x: Array, soft: Softening, moves: Array, share: float, ratio: float
) -> tuple[Array, Softening]:
    """The next stage's softening, and a step along the path's tangent towards its minimum."""
    widths = np.maximum(_widths(model, x, moves, share), soft.widths * ratio**2)
    tight = soft._replace(widths=widths, spring=soft.spring * ratio)
    nudged = Softening(*(a + _NUDGE * (b - a) for a, b in zip(soft, tight, strict=True)))
    gradient = model.gradient(x, soft)
    gradient += (model.gradient(x, nudged) - gradient) / _NUDGE
    step, _ = newton_step(model.hessian(x, soft), gradient, model.magnitude(x, soft) / _NUDGE)
    ahead = x + np.minimum(1.0, room_for(model, x, step))[:, None] * step
    pushes = model.reactions(x, soft)[0]
    # Matched to its push, a constraint that holds stays within a few widths. The others fade.
    forces = np.clip(10 * pushes, ratio * soft.forces, soft.forces)
    tight = tight._replace(forces=np.maximum(forces, pushes / 3))
    defined = np.isfinite(model.gradient(ahead, tight)).all(axis=1, keepdims=True)
    return np.where(defined, ahead, x), tight


def _on_hidden_kink(model: Softened, x: Array, priorities: Array) -> Mask:
    """A kink inside a Python function looks like huge curvature, and stops Newton's method."""
    shift = 1e-3 * _lengths(model, x) * np.random.default_rng(0).uniform(0.5, 1, x.shape[1])
    beside = model.problem.region.clip(x + np.where(x + shift < model.upper, shift, -shift))
    here, there = (
        np.abs(diagonal(model.problem.smooth_hessian(point, priorities))) for point in (x, beside)
    )
    pull = model.problem.smooth_magnitude(beside, priorities)
    return np.asarray((here > 100 * (there + pull / shift)).any(axis=1))


def _onto_bounds(model: Softened, x: Array) -> Array:
    """A barrier stops just short of a bound that holds."""
    near = 30 * np.maximum(_FINEST * np.abs(x), _FINISHED * _lengths(model, x))
    below, above = np.hsplit(model.slacks(x), 2)
    moved = np.where(below <= near, model.lower, np.where(above <= near, model.upper, x))
    if (moved == x).all() or model.problem.black_boxes:
        return x
    everyone = np.ones((len(x), max(model.problem.smooth, default=0) + 1))
    return np.where(np.isfinite(model.problem.value(moved, everyone))[:, None], moved, x)
