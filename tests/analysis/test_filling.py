"""Filling a front by min-max, driven by exact solvers of problems whose fronts are known."""

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial import KDTree

from paretomesh.analysis.front import choose_front, front_warnings, next_settings
from paretomesh.analysis.measures import measure_front
from paretomesh.scenarios.team import FrontRequest
from support.records import distances_to_line, make_point, make_record, quadratics


def request_for(size, count, convex=True, between=None):
    bounds = (None, None) if convex else (np.zeros(1), np.ones(1))
    return FrontRequest(count, np.full(size, 1 / size), between, True, convex, *bounds)


def drive(solve, request, seed=0):
    """All the points tried, and those chosen."""
    done = []
    while (batch := next_settings(request, seed, done)) is not None:
        assert len(batch.priorities) and (batch.priorities > 0).all() and len(done) < 5000
        for k, row in enumerate(batch.priorities):
            targets, start = (None if each is None else each[k] for each in batch[1:])
            start = None if start is None or np.isnan(start).all() else start
            done.append(solve(row, targets, start))
            done[-1].targets, done[-1].start = targets, start
    return done, choose_front(request, done)


def objectives(points):
    return np.array([point.objectives for point in points])


def blends_of(corners):
    def solve(row, targets, _):
        share = np.eye(len(corners))[np.argmin(corners @ row)]
        if targets is not None:
            levels = np.column_stack([(corners * row).T, -np.ones(len(row))])
            cost = np.append(1e-6 * corners @ row, 1)
            limits = [(0, 1)] * len(corners) + [(None, None)]
            total = [[1] * len(corners) + [0]]
            share = linprog(cost, levels, row * targets, total, [1], limits).x[:-1]
        return make_point(row, share, share @ corners)

    return solve


GRID = np.linspace(0, 1, 20_001)
WAVES = np.column_stack([GRID, 1 - GRID**0.5 - GRID * np.sin(10 * np.pi * GRID)])  # ZDT3
WAVES_FRONT = WAVES[WAVES[:, 1] <= np.minimum.accumulate(WAVES[:, 1])]


def downhill(row, targets, start):
    """The local minimum on WAVES that a descent from the start reaches."""
    values = WAVES @ row if targets is None else ((WAVES - targets) * row).max(axis=1)
    at = 0 if start is None else round(start[0] * 20_000)
    at += np.argmin(np.append(np.diff(values[at:]) < 0, False))
    at -= np.argmin(np.append(np.diff(values[at::-1]) < 0, False))
    return make_point(row, GRID[[at]], WAVES[at])


@pytest.mark.parametrize("count", [25, 50, 100])
@pytest.mark.parametrize("seed", range(2))
def test_local_descents_find_every_piece_and_no_other(count, seed):
    request = request_for(2, count, convex=False)
    done, chosen = drive(downhill, request, seed)
    found = objectives(chosen)
    assert len(np.unique(found, axis=0)) == count and not front_warnings(request, done, False)
    assert KDTree(WAVES_FRONT).query(found)[0].max() < 1e-4
    assert KDTree(found).query(WAVES_FRONT)[0].max() < 4 / count
    pieces = measure_front(make_record(chosen, convex=False)).pieces
    ends = [found[piece[-1], 0] for piece in pieces]
    np.testing.assert_allclose(ends, [0.0830, 0.2578, 0.4539, 0.6525, 0.8518], atol=2e-3)


def test_a_search_resumed_anywhere_asks_for_the_same_settings():
    request = request_for(2, 12, convex=False)
    done, _ = drive(downhill, request, 5)
    for cut in range(0, len(done), 9):
        rows, targets, starts = next_settings(request, 5, done[:cut])
        np.testing.assert_array_equal(rows[0], done[cut].priorities)
        np.testing.assert_equal(None if targets is None else targets[0], done[cut].targets)
        if done[cut].start is not None:
            np.testing.assert_array_equal(starts[0], done[cut].start)
        assert len(choose_front(request, done[:cut])) <= 12


@pytest.mark.parametrize("count", [4, 12, 40])
def test_straight_parts_are_filled_and_the_bound_holds(count):
    corners = np.array([[0, 10], [1, 6], [2, 3], [4, 1.5], [7, 0.5], [10, 0.0]])
    request = request_for(2, count)
    done, chosen = drive(blends_of(corners * [1, 1e3]), request)
    found = objectives(chosen) / [10, 1e4]
    assert distances_to_line(found, corners / 10).max() < 1e-7
    steps = np.abs(np.diff(found, axis=0)).sum(axis=1)
    assert steps.max() < 1.6 * steps.mean() and not front_warnings(request, done, True)
    worst = distances_to_line(corners / 10, found).max()
    assert worst <= measure_front(make_record(chosen)).bound + 1e-9 <= 0.3


@pytest.mark.parametrize(("size", "count"), [(3, 40), (5, 30)])
def test_a_flat_front_of_more_objectives_is_covered(size, count):
    scales = 10.0 ** np.arange(size)
    found = objectives(drive(blends_of(np.diag(scales)), request_for(size, count))[1]) / scales
    np.testing.assert_allclose(found.sum(axis=1), np.ones(count), atol=1e-6)
    spacing = KDTree(found).query(found, k=[2])[0]
    truth = np.random.default_rng(0).dirichlet(np.ones(size), 500)
    assert spacing.min() > 0.5 * spacing.mean()
    assert KDTree(found).query(truth)[0].max() < 1.5 * spacing.mean()


def test_a_straight_slice_between_two_sides_is_filled():
    corners = np.array([[0, 0, 4, 1], [2, 4, 0, 2], [9, 9, 9, 0.0]])
    found = objectives(drive(blends_of(corners), request_for(4, 9, between=((0, 1), (2,))))[1])
    np.testing.assert_allclose(found, np.linspace(corners[0], corners[1], 9), atol=1e-6)


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize("condition", [1, 1e4])
@pytest.mark.parametrize("count", [5, 20, 100])
def test_a_curved_convex_front_costs_no_more_than_weighted_sums(size, condition, count):
    random = np.random.default_rng(1)
    matrices = [np.diag(random.permutation(np.geomspace(1, condition, 6))) for _ in range(size)]
    exact, request = quadratics(matrices, random.normal(size=(size, 6))), request_for(size, count)
    plain = msgspec.structs.replace(request, fills=False)
    runs = [drive(lambda row, *_: exact(row), each) for each in (request, plain)]
    for filled, unfilled in zip(*runs, strict=True):
        np.testing.assert_array_equal(objectives(filled), objectives(unfilled))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    size=st.sampled_from([2, 2, 3, 4]),
    count=st.integers(2, 15),
    convex=st.booleans(),
    statuses=st.lists(st.sampled_from(["converged", "round-limit", "diverged"]), min_size=1),
    values=st.lists(st.sampled_from([0, 1, 2, 3, -1e9, 1e-300, 1e300, np.nan]), min_size=1),
)
def test_any_answers_end_in_a_front(size, count, convex, statuses, values):
    random = np.random.default_rng(count)

    def solve(row, *_):
        answer = random.choice(values, size).astype(float)
        return make_point(row, [random.random()], answer, str(random.choice(statuses)))

    request = request_for(size, count, convex)
    done, chosen = drive(solve, request)
    assert 0 < len(chosen) <= count
    assert all(isinstance(warning, str) for warning in front_warnings(request, done, convex))


def test_a_local_optimum_is_dropped_for_a_better_point_that_did_not_converge():
    def solve(row, _, start):
        if start is None:
            return make_point(row, [0], [0, 0], "round-limit")
        return make_point(row, start, [1 + start[0], 2 - start[0]])

    chosen = drive(solve, request_for(2, 5, convex=False))[1]
    assert {point.status for point in chosen} == {"round-limit"} and not objectives(chosen).any()


def test_hops_find_the_one_basin_in_thousands_that_holds_the_front():
    def solve(row, targets, start):
        """Five variables each descend to the nearest of five levels. The front has all at 2."""
        levels = np.zeros(5) if start is None else np.floor(start[1:] * 5)
        curve = np.column_stack([GRID, 1 - GRID])[::10] ** 2 + np.abs(levels - 2).sum()
        at = np.argmin(curve @ row if targets is None else ((curve - targets) * row).max(axis=1))
        return make_point(row, np.append(GRID[10 * at], (levels + 0.5) / 5), curve[at])

    request = FrontRequest(10, np.full(2, 0.5), None, True, False, np.zeros(6), np.ones(6))
    found = objectives(drive(solve, request)[1])
    np.testing.assert_allclose(np.sqrt(found).sum(axis=1), np.ones(10))
    assert np.ptp(found[:, 0]) > 0.95
