"""Following data that changes every few rounds, against the optimum in closed form."""

import numpy as np
import pytest

import paretomesh
from paretomesh import Agent, Scenario

AGENTS, COLD_START = 5, 200


def lag(goals, period):
    """A chain whose head is drawn to a goal and the rest to 0, each within 1 of the next."""
    agents = [
        Agent(f"a{k}", "p^2", variables=["p"], constraints=f"a{k - 1}.p - p <= 1")
        for k in range(1, AGENTS)
    ]
    head = Agent("a0", "(p - goal)^2", variables=["p"], parameters={"goal": goals[0]})
    changes = [
        {"round": COLD_START + period * k, "agent": "a0", "parameters": {"goal": goal}}
        for k, goal in enumerate(goals[1:])
    ]
    rounds = changes[-1]["round"] + period
    scenario = Scenario([head, *agents], changes=changes)
    found = paretomesh.run(scenario, rounds=rounds, transport="memory").points[0].x
    behind = np.arange(AGENTS)
    first = (goals[-1] + behind.sum()) / AGENTS
    assert first > behind[-1], "every coupling binds"
    return np.abs(found - (first - behind)).max()


@pytest.mark.parametrize("period", [6, 10])
def test_a_steady_drift_leaves_no_lag(period):
    assert lag(np.arange(20.0, 60.0), period) < 1e-4


def test_a_coupling_that_was_slack_for_long_soon_binds():
    assert lag([*np.sin(np.arange(30.0)) / 2, *[20.0] * 10], 10) < 1e-3


def test_a_plan_in_receding_horizon_is_shifted():
    """Two plans of 30 steps are pulled apart by a wave that moves on a step at each change."""

    def wave(time):
        return 3 * np.sin((np.arange(30) + time) / 2)

    plan = {"variables": {"p": 30}}
    agents = [
        Agent("a", "sumsq(p - pull)", parameters={"pull": wave(0)}, **plan),
        Agent("b", "30*sumsq(p)", constraints="abs(p - a.p) <= 1", **plan),
    ]
    changes = [
        {"round": COLD_START + 5 * k, "agent": "a", "parameters": {"pull": wave(k + 1)}}
        for k in range(12)
    ]
    scenario = Scenario(agents, changes=changes)
    found = paretomesh.run(scenario, rounds=COLD_START + 60, transport="memory").points[0].values
    best = (wave(12) - wave(12).clip(-1, 1)) / 31 + wave(12).clip(-1, 1)
    assert np.abs(found["a.p"] - best)[:10].max() < 1e-4  # the steps that have been planned longest
