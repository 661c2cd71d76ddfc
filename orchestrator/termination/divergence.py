"""Telling why a team diverges: a step that is too large, or a problem with no minimum."""

import numpy as np

from paretomesh.common.codec import Array, Arrays
from paretomesh.orchestrator.state.snapshot import Snapshot, Verdict
from paretomesh.orchestrator.termination.questions import Asking, ask, diagnostic, recall

# Growth since the start that counts as a blow-up. It is far beyond any transient, but a run that is
# ending anyway is held to less.
_BLOWN_UP = 1e6
_BLOWN_UP_AT_THE_END = 10.0
_REACHES = np.logspace(6, 18, 9)  # along a ray, in sizes of x; so many that no wave falls by chance
_SLACK = 1e-11  # a violation per distance along a ray, which allows for error in its direction
_NAMES_SHOWN = 4


def swings(snapshot: Snapshot) -> Array:
    """(n, S): each agent's last move over the one before, where it turned back; else 0."""
    if "earlier" not in snapshot.diagnostics[0]:  # the method has no step to blame
        return np.zeros(snapshot.agent_x.shape[:2])
    previous = diagnostic(snapshot, "previous")
    move, before = snapshot.agent_x - previous, previous - diagnostic(snapshot, "earlier")
    ratios = -np.vecdot(move, before) / np.vecdot(before, before)
    # A heuristic floor, far above rounding, whose jitter would look like swings.
    visible = np.abs(move).max(axis=2) > 1e-6 * np.abs(snapshot.agent_x).max(axis=2)
    return np.where(visible & (ratios > 0), ratios, 0.0)


def overstepping(snapshot: Snapshot, last: bool) -> dict[int, Verdict]:
    """The settings in which an agent swings ever wider, long before it would overflow."""
    widening = swings(snapshot) > 1
    if not widening.any():
        return {}
    sizes = np.abs(snapshot.agent_x).max(axis=2) * widening
    first = np.maximum(diagnostic(snapshot, "first_size").max(axis=0), 1.0)
    limit = first * (_BLOWN_UP_AT_THE_END if last else _BLOWN_UP)
    return {
        int(setting): Verdict(
            "diverged",
            f"Agent {snapshot.names[sizes[:, setting].argmax()]!r} blew up by round "
            f"{snapshot.round}: its decision vector swings ever wider, and has reached "
            f"{sizes[:, setting].max():.3g}. Try a smaller step, or method 'admm', which needs "
            "none.",
        )
        for setting in np.flatnonzero(sizes.max(axis=0) > limit)
    }


def unbounded(
    snapshot: Snapshot, memory: Arrays, variables: tuple[str, ...], maximizes: bool, last: bool
) -> Asking[dict[int, Verdict]]:
    """The settings whose objective falls without end along the way that the team is going."""
    x, before = snapshot.x, recall(memory, "x_before", snapshot.x)
    sizes, tried = np.abs(x).max(axis=1), recall(memory, "size_tried", np.zeros(len(x)))
    heading = x - before
    before[:] = x
    verdicts = {}
    moving = np.abs(heading).max(axis=1) > 1e-6 * sizes  # heuristic: slower is not running away
    for setting in np.flatnonzero(moving & ((sizes > 2 * tried) | last)).tolist():
        tried[setting] = sizes[setting]
        direction = yield from _falling_ray(snapshot, setting, heading[setting])
        if direction is not None:
            verdicts[setting] = Verdict("diverged", _explain(direction, variables, maximizes))
    return verdicts


def _falling_ray(snapshot: Snapshot, setting: int, heading: Array) -> Asking[Array | None]:
    x, weights = snapshot.x[setting], snapshot.weights[setting]
    # A ray through zero could pass a pole that is hidden in a Python function, such as 1/x.
    heading = heading * (heading * snapshot.agent_x[:, setting] >= 0).all(axis=0)
    if not heading.any():
        return None
    heading = heading / np.abs(heading).max()
    # Variables that are only settling would spoil a long ray, so it is also tried without them.
    # The cut-offs are heuristics.
    rays = np.array([heading * (np.abs(heading) > least) for least in (0.1, 1e-4, 0.0)])
    distances = _REACHES * max(np.abs(x).max(), 1.0)
    points = x + rays[:, None] * distances[:, None]
    settings = np.full(len(rays) * len(distances), float(setting))
    answers = yield from ask("values", points=points.reshape(-1, len(x)), settings=settings)
    values = (weights @ np.array([answer["values"] for answer in answers])).reshape(len(rays), -1)
    # With mixed units, a long move of a large variable can cost only a tiny violation in a small
    # one. The slack shrinks accordingly, but stays above rounding.
    slack = _SLACK * max(np.abs(x).min() / np.abs(x).max(), 1e-3) if x.any() else _SLACK
    # A violation that x already has may stay, unless it is so large that it would hide a new one.
    present = 2 * np.nan_to_num(snapshot.violations[setting].max(), posinf=0)
    allowed = slack * distances + min(present, slack * distances[-1])
    for ray, along, heights in zip(rays, points, values, strict=True):
        # At these reaches, 0.84 (a heuristic) refuses a bounded tail x^−p for any p above 0.05.
        drops = -np.diff(heights)
        is_steady = (drops[1:] >= 0.84 * drops[:-1]) & (drops[:-1] > 0)  # a logarithm's are equal
        falls = (is_steady | (heights[2:] == -np.inf)).all()
        if falls and heights[0] < weights @ snapshot.objectives[setting]:
            # Asked for last, since a violation can cost a projection.
            answers = yield from ask("violations", points=along, settings=settings[:1])
            if all((answer["violations"] <= allowed).all() for answer in answers):
                return np.asarray(ray)
    return None


def _explain(direction: Array, variables: tuple[str, ...], maximizes: bool) -> str:
    order = np.argsort(-np.abs(direction), kind="stable")[:_NAMES_SHOWN]
    moves = " and ".join(
        f"{variables[k]} {'grows' if direction[k] > 0 else 'falls'}"
        for k in order
        if abs(direction[k]) > 1e-4  # the lower cut-off of `_falling_ray`
    )
    if maximizes:
        return (
            f"The problem is unbounded: the weighted objective improves without end as {moves}. "
            "Add bounds or constraints, or check what is minimized and what is maximized."
        )
    return (
        f"The problem is unbounded below: the weighted objective falls without end as {moves}. "
        "Add bounds or constraints, or check the objectives' signs; they are minimized."
    )
