"""Run records and sweeps made from closed forms, with no network."""

import numpy as np

from paretomesh.agents.spec import Algorithm
from paretomesh.analysis.front import choose_front, next_settings
from paretomesh.orchestrator.state.record import PointRecord, Reference, RunRecord
from paretomesh.scenarios.team import FrontRequest, Network, TeamPlan


def make_point(priorities, x, objectives, status="converged", **fields):
    priorities, x, objectives = (np.array(v, dtype=float) for v in (priorities, x, objectives))
    n, m = len(priorities), len(x)
    rounds = np.array([0, 1, 2, 5, 10, 20, 50, 100.0])
    fading = 0.8**rounds
    with np.errstate(all="ignore"):
        total = float(np.nansum(priorities * objectives))
    corner = priorities[:8] * (
        1 + fading[:, None, None] * np.linspace(-0.5, 0.5, min(n, 8))[:, None]
    )
    defaults = {
        "message": "",
        "rounds": 100,
        "weighted_objective": total,
        "disagreement": 0.0,
        "violation": 0.0,
        "agent_x": np.broadcast_to(x, (n, m)),
        "agent_x_average": np.broadcast_to(x, (n, m)),
        "agent_priorities": np.broadcast_to(priorities, (n, n))
        if priorities.all()
        else np.where(priorities[:, None] > 0, priorities, np.nan),
        "smallest_priority": float(priorities.min()),
        "start_norm": 1.0,
        "start_mean": np.zeros(m),
        "gradient_bound": 10.0,
        "trace": np.column_stack(
            [rounds, total + fading, total + 1 / (rounds + 1), fading, fading]
        ),
        "priority_trace": corner,
    }
    return PointRecord(
        status=status, priorities=priorities, x=x, objectives=objectives, **defaults | fields
    )


def with_reference(point, optimum=None):
    value = point.weighted_objective if optimum is None else optimum
    point.reference = Reference(point.x, value, 0.0)
    return point


def make_record(points, agents=None, variables=None, method="admm", front=None, **fields):
    agents = tuple(agents or (f"a{i + 1}" for i in range(len(points[0].priorities))))
    n = len(agents)
    plan = TeamPlan(
        name=fields.pop("name", "example"),
        seed=0,
        agents=agents,
        variables=tuple(variables or (f"x{i + 1}" for i in range(len(points[0].x)))),
        edges=tuple((i, i + 1) for i in range(n - 1)),
        algorithm=Algorithm(
            method=method,
            priority_step=0.3,
            step_decay=0,
            rounds=100,
            tolerance=1e-8,
            barrier_every=1,
        ),
        network=Network(),
        steps=(0.01,) * n,
        front=front,
        convex=fields.pop("convex", True),
    )
    defaults = {"status": "converged", "message": "", "changes": [], "warnings": []}
    return RunRecord(
        plan=plan,
        rounds=100,
        seconds=0.1,
        messages=200,
        batches=1,
        points=points,
        **defaults | fields,
    )


def quadratics(matrices, centres):
    """The exact solver of f_i = (x − c_i)ᵀ M_i (x − c_i), as a function of the priorities."""
    matrices, centres = np.array(matrices, dtype=float), np.array(centres, dtype=float)

    def solve(row):
        total = np.einsum("i,ijk->jk", row, matrices)
        x = np.linalg.solve(total, np.einsum("i,ijk,ik->j", row, matrices, centres))
        return make_point(row, x, np.einsum("ij,ijk,ik->i", x - centres, matrices, x - centres))

    return solve


def search(solve, size, count, between=None, seed=0, base=None, is_large=False):
    """Drive a whole search. Returns the request, all points tried, those chosen, and the runs."""
    request = FrontRequest(
        count, np.full(size, 1 / size) if base is None else base, between, is_large=is_large
    )
    done, runs = [], 0
    while (settings := next_settings(request, seed, done)) is not None:
        rows = settings.priorities
        assert len(rows) and (rows > 0).all()
        np.testing.assert_allclose(rows.sum(axis=1), 1, rtol=1e-12)
        done += [solve(row) for row in rows]
        runs += 1
        assert runs <= 8
    chosen = choose_front(request, done)
    assert len({id(point) for point in chosen}) == len(chosen) == count
    return request, done, chosen, runs


def distances_to_line(places, corners):
    starts, steps = corners[:-1], np.diff(corners, axis=0)
    offsets = places[:, None] - starts
    along = np.clip((offsets * steps).sum(axis=2) / (steps**2).sum(axis=1), 0, 1)
    return np.linalg.norm(offsets - along[..., None] * steps, axis=2).min(axis=1)
