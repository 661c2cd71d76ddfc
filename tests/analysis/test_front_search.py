"""The searches, driven by exact solvers of problems whose fronts are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

from paretomesh.analysis.front import choose_front, front_warnings, next_settings
from support.records import make_point, quadratics, search


def objectives(points):
    return np.array([point.objectives for point in points])


def gaps(values):
    return np.linalg.norm(np.diff(values / np.ptp(values, axis=0), axis=0), axis=1)


def scaled_pair(scale):
    return quadratics([[[1.0]], [[scale]]], [[0.0], [1.0]])


def random_quadratics(size, condition, scales, seed=1):
    random = np.random.default_rng(seed)
    turns = [np.linalg.qr(random.normal(size=(10, 10)))[0] for _ in range(size)]
    shape = np.diag(np.geomspace(1, condition, 10))
    matrices = [scale * turn @ shape @ turn.T for scale, turn in zip(scales, turns, strict=True)]
    return quadratics(matrices, random.uniform(-3, 3, (size, 10)))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(decades=st.floats(-19, 19), count=st.integers(2, 120))
def test_two_quadratics_are_covered_evenly_to_both_ends_at_any_scale(decades, count):
    request, done, chosen, runs = search(scaled_pair(10**decades), 2, count)
    x = [point.x[0] for point in chosen]
    assert x == sorted(x) and x[0] < 0.003 and x[-1] > 0.997
    assert gaps(objectives(chosen)).max() < 1.4 * gaps(objectives(chosen)).mean()
    assert runs <= 5 and not front_warnings(request, done, convex=True)


@pytest.mark.parametrize("scale", [1, 1e6, 1e-6])
def test_fifty_points_take_two_network_runs(scale):
    assert search(scaled_pair(scale), 2, 50)[3] == 2


@pytest.mark.parametrize(("scale", "reach"), [(1, 7), (1e4, 9), (1e-6, 11), (1e15, 24)])
def test_a_large_problem_is_tried_only_as_far_as_its_ends_need(scale, reach):
    _, done, chosen, _ = search(scaled_pair(scale), 2, 20, is_large=True)
    assert chosen[0].x[0] < 0.003 and chosen[-1].x[0] > 0.997
    odds = [np.log10(point.priorities[1] / point.priorities[0]) for point in done]
    assert np.abs(odds).max() == pytest.approx(reach)


def test_a_flat_bottomed_objective_is_followed_to_its_optimum():
    def solve(row):  # x⁶ against −x on [0, 1]
        x = min((row[1] / (6 * row[0])) ** 0.2, 1.0)
        return make_point(row, [x], [x**6, -x])

    chosen = search(solve, 2, 30)[2]
    assert chosen[0].x[0] < 0.002 and chosen[-1].x[0] == 1
    assert gaps(objectives(chosen)).max() < 1.4 * gaps(objectives(chosen)).mean()


def test_a_nearly_straight_front_is_found_between_two_rungs():
    def solve(row):  # 3x + x²/10⁴ against −x on [0, 1]
        x = np.clip((row[1] / row[0] - 3) * 5e3, 0, 1)
        return make_point(row, [x], [3 * x + 1e-4 * x**2, -x])

    values = objectives(search(solve, 2, 20)[2])
    assert gaps(values).max() < 1.5 * gaps(values).mean()


def test_a_front_of_straight_parts_gives_every_corner_and_says_so():
    corners = np.array([[0, 10], [1, 6], [2, 3], [4, 1.5], [7, 0.5], [10, 0.0]])

    def solve(row):
        best = corners[np.argmin(corners @ row)]
        return make_point(row, best, best)

    request, done, chosen, _ = search(solve, 2, 12)
    np.testing.assert_array_equal(np.unique(objectives(chosen), axis=0), corners)
    assert "straight" in front_warnings(request, done, convex=True)[0]


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("gives_up_at", [np.inf, 1e5])
def test_a_front_with_no_end_is_cut_and_says_so(size, gives_up_at):
    def solve(row):  # x against (x − 1)², (x − 2)²
        centres = np.arange(1.0, size)
        x = (row[1:] @ centres - row[0] / 2) / row[1:].sum()
        status = "converged" if abs(x) < gives_up_at else "diverged"
        return make_point(row, [x], [x, *(x - centres) ** 2], status)

    request, done, chosen, _ = search(solve, size, 20)
    x = [point.x[0] for point in chosen]
    assert -51 < min(x) < -20 and max(x) > 0.9
    assert "no end" in front_warnings(request, done, convex=True)[0]


@pytest.mark.parametrize("size", [2, 3, 5])
def test_one_shared_optimum_still_gives_distinct_priorities(size):
    request, done, chosen, _ = search(quadratics([[[1.0]]] * size, [[2.0]] * size), size, 9)
    assert len({tuple(point.priorities) for point in chosen}) == 9
    assert min(point.priorities.min() for point in chosen) > 1e-3
    assert "do not conflict" in front_warnings(request, done, convex=True)[0]


def test_ends_that_an_inexact_method_botched_are_left_out():
    def solve(row):  # Only the second agent cares for y, and a faint voice does not move it.
        x, y = row[1], 5 * np.exp(-2000 * row[1])
        return make_point(row, [x, y], [x**2, (x - 1) ** 2 + y**2], "completed")

    assert objectives(search(solve, 2, 20)[2])[:, 1].max() < 1


def test_settings_that_mostly_do_not_converge_are_kept_and_not_hidden():
    def solve(row):
        point = scaled_pair(1)(row)
        point.status = "round-limit" if 0.01 < row[0] < 0.99 else "converged"
        return point

    chosen = search(solve, 2, 30)[2]
    assert sum(point.status == "round-limit" for point in chosen) >= 25
    assert gaps(objectives(chosen)).max() < 2 * gaps(objectives(chosen)).mean()


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    size=st.sampled_from([1, 2, 2, 3, 3, 4, 12]),
    count=st.integers(1, 25),
    seed=st.integers(0, 99),
    statuses=st.lists(
        st.sampled_from(["converged", "completed", "round-limit", "diverged", "infeasible"]),
        min_size=1,
    ),
    values=st.lists(st.sampled_from([0, 1, 2, -1e9, 1e-300, 1e300, np.nan, np.inf]), min_size=1),
)
def test_any_answers_end_in_the_points_asked_for(size, count, seed, statuses, values):
    random = np.random.default_rng(seed)

    def solve(row):
        answer = random.choice(values, size).astype(float)
        return make_point(row, [random.random()], answer, str(random.choice(statuses)))

    request, done, _, _ = search(solve, size, count, seed=seed)
    cut = done[: random.integers(len(done))]
    assert len(choose_front(request, cut)) == min(count, len(cut))
    assert next_settings(request, seed, cut) is not None


@pytest.mark.parametrize("size", [2, 3, 6])
def test_a_search_resumed_mid_batch_asks_for_the_same_rows(size):
    request, done, _, _ = search(random_quadratics(size, 100, [1] * size), size, 15, seed=4)
    for cut in range(0, len(done), 7):
        rows = next_settings(request, 4, done[:cut]).priorities
        np.testing.assert_array_equal(rows, [p.priorities for p in done[cut : cut + len(rows)]])


def test_one_point_is_that_of_the_stated_priorities():
    chosen = search(scaled_pair(1), 2, 1, base=np.array([0.25, 0.75]))[2]
    assert chosen[0].x == pytest.approx([0.75])


@pytest.mark.parametrize("condition", [1, 1e4])
def test_three_agents_cover_the_whole_front_out_to_its_corners(condition):
    scales = np.array([1, 1e6, 1e-3])
    solve = random_quadratics(3, condition, scales)
    random = np.random.default_rng(0)
    rows = np.vstack([10 ** random.uniform(-10, 0, (1000, 3)), random.dirichlet([1] * 3, 500)])
    truth = objectives([solve(row / row.sum()) for row in rows / scales])
    found = objectives(search(solve, 3, 100)[2]) / truth.max(axis=0)
    spacing = KDTree(found).query(found, k=[2])[0]
    assert KDTree(found).query(truth / truth.max(axis=0))[0].max() < 1.6 * spacing.mean()
    assert spacing.min() > 0.6 * spacing.mean()
    assert (found.min(axis=0) < 1e-4).all() and (found.max(axis=0) > 0.98).all()


def test_many_agents_spread_over_the_simplex_by_the_seed():
    solve = random_quadratics(20, 1, [1] * 20)
    first, again, other = (search(solve, 20, 60, seed=seed) for seed in (1, 1, 2))
    rows = np.array([point.priorities for point in first[2]])
    assert first[3] == 1 and (rows.max(axis=0) > 0.9).all()
    np.testing.assert_array_equal(objectives(first[2]), objectives(again[2]))
    assert not np.array_equal(objectives(first[2]), objectives(other[2]))


def test_one_huge_objective_does_not_swamp_a_small_team():
    values = objectives(search(random_quadratics(5, 1, [1, 1e6, 1, 1, 1]), 5, 30)[2])
    assert (values.min(axis=0) < 0.02 * values.max(axis=0)).all()


def test_settings_that_diverge_are_tried_again_nearer_the_middle():
    exact = random_quadratics(12, 1, [1] * 12)

    def solve(row):
        return exact(row) if row[0] < 0.3 else make_point(row, [np.nan], [np.nan] * 12, "diverged")

    assert {point.status for point in search(solve, 12, 40)[2]} == {"converged"}


def test_between_trades_two_groups_and_leaves_the_rest_fixed():
    base = np.array([0.1, 0.3, 0.2, 0.15, 0.25])
    solve = random_quadratics(5, 10, [1, 1, 1e5, 1, 1])
    chosen = search(solve, 5, 25, between=((0, 1), (2,)), base=base)[2]
    rows = np.array([point.priorities for point in chosen])
    np.testing.assert_allclose(rows[:, 3:], np.tile(base[3:], (25, 1)))
    np.testing.assert_allclose(rows[:, 1], 3 * rows[:, 0])
    sides = objectives(chosen) @ np.array([[0.25, 0.75, 0, 0, 0], [0, 0, 1, 0, 0]]).T
    assert gaps(sides).max() < 1.4 * gaps(sides).mean()
