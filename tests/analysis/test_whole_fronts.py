"""Whole sweeps over the network, of fronts that weighted sums miss."""

import numpy as np
import pytest

import paretomesh
from paretomesh import Agent, Scenario, running

STRESS = "max(20*sqrt(16 + x3^2)/(x3*x1), 80*sqrt(1 + x3^2)/(x3*x2))"
G = "(1 + 4.5*(x2 + x3))"


def team(*objectives, variables, lower=0, upper=1, **options):
    agents = [Agent(name, objective) for name, objective in zip("abc", objectives, strict=False)]
    return Scenario(agents, variables, lower=lower, upper=upper, **{"method": "admm"} | options)


def sweep(scenario, points, **options):
    result = paretomesh.sweep(scenario, points=points, transport="memory", **options)
    found = np.array([point.objectives for point in result.points])
    assert result.status == "converged" and len(np.unique(found.round(7), axis=0)) == points
    return result, found


def assert_recipes_hold(scenario, result):
    for point in result.points:
        again = paretomesh.run(scenario, point=point, transport="memory")
        assert again.status == "converged"
        np.testing.assert_allclose(again.x, point.x, atol=1e-6)


@pytest.mark.slow
def test_a_concave_front_and_its_recipes():
    scenario = team("x1", f"{G}*(1 - (x1/{G})^2)", variables=3)
    result, found = sweep(scenario, 8)
    np.testing.assert_allclose(found[:, 1], 1 - found[:, 0] ** 2, atol=1e-6)
    np.testing.assert_allclose(found[:, 0] - found[:, 1], np.linspace(-1, 1, 8), atol=0.08)
    assert_recipes_hold(scenario, result)


@pytest.mark.slow
def test_a_front_in_two_pieces_and_its_recipes():
    scenario = team("max(-x1, min(x1 - 2, 4 - x1), x1 - 4)", "(x1 - 5)^2", variables=1, upper=10)
    result, _ = sweep(scenario, 10)
    first, second = (np.array([result.points[k].x[0] for k in p]) for p in result.front["pieces"])
    assert first[0] == pytest.approx(1) and 1.7 < first[-1] < 2
    np.testing.assert_allclose(second[[0, -1]], [4, 5], atol=2e-3)
    assert_recipes_hold(scenario, result)


@pytest.mark.slow
def test_a_concave_front_between_criteria_of_own_variables():
    agents = [
        Agent(name, variables=["u"], criteria={"use": "u", "gain": {"maximize": "u^2"}})
        for name in "ab"
    ]
    scenario = Scenario(agents, lower=0, upper=1)
    result, found = sweep(scenario, 7)
    whole, part = np.divmod(found[:, 0], 1)  # one agent at a time goes from 0 to 1
    np.testing.assert_allclose(found[:, 1], whole + part**2, atol=1e-6)
    np.testing.assert_allclose(found[[0, -1]], [[0, 0], [2, 2]], atol=1e-6)
    assert_recipes_hold(scenario, result)


def test_a_truss_from_a_start_beside_its_poles():
    lower, upper = [1e-6, 1e-6, 1], [0.01, 0.01, 3]
    volume, limit = "x1*sqrt(16 + x3^2) + x2*sqrt(1 + x3^2)", f"{STRESS} <= 1e5"
    scenario = team(volume, STRESS, variables=3, lower=lower, upper=upper, constraints=limit)
    for agent in scenario.agents:
        agent.priorities = [1, 1e-6]
    result = paretomesh.run(scenario, transport="memory", rounds=600)
    assert result.status == "converged"
    np.testing.assert_allclose(result.points[0].objectives, [0.02, 20_000], rtol=1e-5)


def test_a_function_that_fails_at_a_random_start_does_not_end_the_sweep():
    def cost(x):
        assert x[0] > 5, "too cold"
        return (x[0] - 20) ** 2, 2 * (x - 20)

    agents = [Agent("a", cost, start=21), Agent("b", "(x - 22)^2", start=21)]
    result, found = sweep(Scenario(agents, ["x"], method="admm"), 4)
    np.testing.assert_allclose(np.sqrt(found).sum(axis=1), 2, atol=1e-5)
    assert all(not point.targets for point in result.points)


def aimed(scenario, targets, start):
    scenario.scalarization, scenario.targets = "minmax", targets
    for agent in scenario.agents:
        agent.start = start
    return paretomesh.run(scenario, transport="memory", rounds=1000)


def test_a_saddle_along_the_levels_is_not_taken_for_the_answer():
    scenario = team("x1 + x2", "-x1^2 - x2^2", variables=2)
    result = aimed(scenario, [1.5, -1.25], 0.75)  # the start is on the line of symmetry
    assert result.status == "converged"
    np.testing.assert_allclose(sorted(result.x), [0.5, 1], atol=1e-6)


def test_a_level_with_a_small_multiplier_holds_against_downward_curvature():
    scenario = team("cos(x1)", "sin(x1)", variables=1, upper=1.5)
    result = aimed(scenario, [np.cos(0.002), np.sin(0.002)], 0.002)
    assert result.status == "converged" and result.x == pytest.approx([0.002], abs=1e-7)


def test_other_methods_name_the_one_that_fills():
    scenario = team("x1", "1 - x1^2", variables=1, method="nids", step=0.1, rounds=50)
    result = paretomesh.sweep(scenario, points=4, transport="memory")
    assert any("'admm' fills" in warning for warning in result.warnings)
    assert all(not point.targets and point.start is None for point in result.points)


@pytest.mark.slow
def test_a_sweep_stopped_among_its_rays_resumes_to_the_same_points(tmp_path, monkeypatch):
    scenario, control = team("x1", "1 - x1^2", variables=1), paretomesh.Control()
    expected, plan = sweep(scenario, 5)[1], running.next_settings

    def stop_at_the_first_rays(*known):
        if (batch := plan(*known)).targets is not None:
            control.stop()
        return batch

    with monkeypatch.context() as patch:
        patch.setattr(running, "next_settings", stop_at_the_first_rays)
        cut = paretomesh.sweep(scenario, points=5, out=tmp_path, control=control)
    assert cut.status == "interrupted"
    resumed = paretomesh.resume(tmp_path)
    np.testing.assert_array_equal([point.objectives for point in resumed.points], expected)


def test_the_faint_weighted_sum_does_not_hold_min_max_on_a_saddle():
    scenario = team("x1", "1 - x1^2", variables=1, scalarization="minmax")
    for agent in scenario.agents:
        agent.priorities = [99, 1]
    result = paretomesh.run(scenario, transport="memory")
    assert result.status == "converged"
    assert result.x == pytest.approx([np.roots([1, 99, -1]).max()], abs=1e-6)  # 99 x = 1 − x²


@pytest.mark.parametrize(
    ("cusp", "lower"), [("abs(x1)^0.8", -2), ("sqrt(abs(x1))", -2), ("x1^0.6", 0), ("sqrt(x1)", 0)]
)
def test_a_minimum_on_a_cusp_is_reached(cusp, lower):
    scenario = team(f"4*{cusp} + x2^2", "(x1 - 0.5)^2 + (x2 - 1)^2", variables=2, lower=lower)
    for agent in scenario.agents:
        agent.start = 0.3
    result = paretomesh.run(scenario, transport="memory", rounds=500)
    assert result.status == "converged" and result.x == pytest.approx([0, 0.5], abs=1e-7)


@pytest.mark.parametrize("root", ["sqrt(x1)", "abs(x1)^0.5"])
def test_a_root_that_falls_from_its_bound_is_left(root):
    result = paretomesh.run(team(f"-{root}", "x1", variables=1), transport="memory", rounds=500)
    assert result.status == "converged" and result.x == pytest.approx([0.25], abs=1e-7)
