"""Runs with no barrier, in the simulator: faults, parts, restarts, and no orchestrator."""

import numpy as np
import pytest

from paretomesh import Agent, InputError, Scenario, run, sweep
from paretomesh.agents.runtime.protocol import STATE
from paretomesh.scenarios.prepare import prepare
from paretomesh.transport.faults import Faults
from paretomesh.transport.wire import ORCHESTRATOR
from support.field import Field, Trial
from support.simulator import Simulation

GOALS = np.array([0.0, 4.0, 10.0, 30.0])
ROWS = np.array([[4, 1, 1, 1], [1, 1, 2, 1], [1, 3, 1, 1], [1, 1, 1, 5.0]])


def ring(**options):
    agents = [
        Agent(f"r{k}", "(x - goal)^2", row, parameters={"goal": goal})
        for k, (goal, row) in enumerate(zip(GOALS, ROWS, strict=True))
    ]
    return Scenario(agents, ["x"], graph="ring", barrier=False, timeout=2, **options)


def optimum(part, goals=GOALS, rows=ROWS):
    among = rows[np.ix_(part, part)]
    return (among / among.sum(axis=1, keepdims=True)).mean(axis=0) @ goals[part]


EVERYONE = [0, 1, 2, 3]


@pytest.mark.parametrize("loss", [0, 0.3, 0.6])
def test_faults_and_a_slow_agent_do_not_move_the_answer(loss):
    faults = Faults(loss=loss, duplicate=0.1, reorder=0.2, delay_ms=3)
    scenario = ring()
    scenario.timeout = 30
    simulation = Simulation(prepare(scenario), faults=faults)
    simulation.slow[2] = 0.02
    record = simulation.run()
    assert record.status == "converged", record.message
    assert record.points[0].x == pytest.approx([optimum(EVERYONE)], abs=1e-7)
    assert not simulation.rejections


def test_with_no_orchestrator_the_team_settles_follows_changes_and_falls_silent():
    field = Field(ring())
    assert np.ravel(field.settle(EVERYONE)) == pytest.approx(optimum(EVERYONE), abs=1e-7)
    rows, goals = ROWS.copy(), GOALS.copy()
    rows[1], goals[3] = 0.25, -7
    field.machines[1].change(rows[1], {})
    field.machines[3].change(None, {"goal": np.array(-7.0)})
    assert np.ravel(field.settle(EVERYONE)) == pytest.approx(
        optimum(EVERYONE, goals, rows), abs=1e-7
    )
    field.wait(1)
    bodies = []
    field.tap = lambda frame: frame[1] != ORCHESTRATOR and bodies.append(frame[7])
    field.wait(10)
    assert bodies and not any(bodies)


def test_a_ring_cut_in_two_solves_each_half_and_then_the_whole_again():
    field = Field(ring(), faults=Faults(loss=0.2))
    field.wait(0.05)
    field.cut((1, 2), (3, 0))
    for half, found in zip(([0, 1], [2, 3]), field.settle([0, 1], [2, 3]), strict=True):
        assert np.ravel(found) == pytest.approx(optimum(half), abs=1e-7)
    field.cut_off.clear()
    assert np.ravel(field.settle(EVERYONE)) == pytest.approx(optimum(EVERYONE), abs=1e-7)


def test_a_link_on_which_a_message_never_arrives_is_routed_around(monkeypatch):
    field, deliver = Field(ring()), Field.deliver

    def without_steps(self, frame):
        if frame[:2] != (0, 1) or frame[5] & 0x0F != STATE:
            deliver(self, frame)

    monkeypatch.setattr(Field, "deliver", without_steps)
    assert np.ravel(field.settle(EVERYONE)) == pytest.approx(optimum(EVERYONE), abs=1e-7)
    assert (0, 1) not in field.machines[2].optimizer.view.edges
    monkeypatch.undo()
    field.run(until=lambda: (0, 1) in field.machines[2].optimizer.view.edges)
    assert np.ravel(field.settle(EVERYONE)) == pytest.approx(optimum(EVERYONE), abs=1e-7)


def test_a_killed_agent_is_dropped_and_rejoins_with_no_state():
    field = Field(ring())
    field.settle(EVERYONE)
    field.kill(2)
    assert np.ravel(field.settle([0, 1, 3])) == pytest.approx(optimum([0, 1, 3]), abs=1e-7)
    rounds = field.machines[0].round
    field.start(2)
    field.run(until=lambda: field.machines[2].round)
    assert np.ravel(field.settle(EVERYONE)) == pytest.approx(optimum(EVERYONE), abs=1e-7)
    assert field.machines[0].round > rounds


def test_a_late_orchestrator_gives_the_verdict_and_the_team_outlives_it():
    field = Field(ring())
    field.settle(EVERYONE)
    field.start(ORCHESTRATOR)
    field.settle(EVERYONE, status="converged")
    field.kill(3)
    field.settle([0, 1, 2], status="converged")
    assert field.orchestrator.run_loop.latest[1].x[0] == pytest.approx(optimum([0, 1, 2]))
    field.start(3)
    field.run(until=lambda: field.machines[3].round)
    field.settle(EVERYONE, status="converged")
    field.kill(ORCHESTRATOR)
    field.machines[0].change(None, {"goal": np.array(9.0)})
    right = optimum(EVERYONE, np.append(9, GOALS[1:]))
    assert np.ravel(field.settle(EVERYONE)) == pytest.approx(right, abs=1e-7)


def test_agents_that_do_not_follow_end_by_themselves():
    field = Field(ring(), follow=False)
    field.run(until=lambda: not field.machines)
    assert [ending.reason for ending, _ in field.endings.values()] == ["settled"] * 4
    found = [machine.optimizer.full_x() for _, machine in field.endings.values()]
    assert np.ravel(found) == pytest.approx(optimum(EVERYONE), abs=1e-7)


def test_parts_together_never_overspend_a_budget():
    own = {"variables": ["p"], "contributes": {"room": "p"}}
    agents = [Agent(f"r{k}", f"(p - {10 * k + 10})^2", **own) for k in range(4)]
    field = Field(
        Scenario(agents, budgets={"room": "<= 40"}, graph="path", barrier=False, timeout=2)
    )
    assert np.ravel(field.settle(EVERYONE)) == pytest.approx([-5, 5, 15, 25], abs=1e-6)
    field.cut((0, 1))
    alone, rest = field.settle([0], [1, 2, 3])
    assert np.ravel(alone + rest) == pytest.approx([10, 0, 10, 20], abs=1e-6)


def test_a_constraint_on_an_absent_agent_holds_against_its_last_plan():
    follower = {"parameters": {"goal": 10}, "constraints": "p - b.p <= 2"}
    agents = [
        Agent("a", "(p - goal)^2", variables=["p"], **follower),
        Agent("b", "p^2", variables=["p"]),
    ]
    field = Field(Scenario(agents, barrier=False, timeout=2))
    field.settle([0, 1])
    field.kill(1)
    field.machines[0].change(None, {"goal": np.array(20.0)})
    assert np.ravel(field.settle([0])) == pytest.approx([6, 4], abs=1e-6)
    field.start(1)
    field.run(until=lambda: field.machines[1].round)
    assert field.settle([0, 1])[0][0] == pytest.approx([11, 9], abs=1e-6)


def test_infeasible_data_is_not_settled_and_the_team_recovers():
    own = {"variables": ["p"], "parameters": {"floor": 0}}
    agents = [
        Agent("a", "p^2", constraints=["p - b.p <= 2", "p >= floor"], **own),
        Agent("b", "p^2", constraints="p <= 10", **own),
    ]
    field = Field(Scenario(agents, barrier=False))
    for floor, status in [(20.0, "infeasible"), (5.0, "settled")]:
        field.machines[0].change(None, {"floor": np.array(floor)})
        ((first, _),) = field.settle([0, 1], status=status)
    assert first == pytest.approx([5, 3], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "right"),
    [
        ({}, 4.0),
        ({"caps": {"near": 4}}, 2.0),
        ({"scalarization": "minmax", "targets": {"near": 32}}, 6.0),
        ({"changes": [{"round": 60, "agent": "b", "parameters": {"goal": 2}}]}, 1.0),
    ],
)
def test_criteria_caps_min_max_and_scheduled_changes_work(options, right):
    agents = [
        Agent("a", criteria={"near": "x^2"}),
        Agent("relay"),
        Agent("b", criteria={"far": "(x - goal)^2"}, parameters={"goal": 8}),
    ]
    result = run(Scenario(agents, ["x"], graph="path", **options), barrier=False)
    assert result.status == "converged", result.message
    assert result.x == pytest.approx([right], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "nids", "step": 0.1}, "nids cannot take barrier = false"),
        ({"barrier_every": 5}, "cannot take barrier_every"),
        ({"changes": [{"round": 5, "agent": "r0", "leave": True}]}, "leave = true"),
    ],
)
def test_what_needs_a_barrier_is_refused_by_name(options, words):
    with pytest.raises(InputError, match=words):
        run(ring(**options))


def test_a_sweep_is_refused():
    with pytest.raises(InputError, match="cannot take a sweep"):
        sweep(ring(), points=5)


@pytest.mark.parametrize("seed", range(8))
def test_no_claim_of_rest_is_wrong_under_random_mistreatment(seed):
    assert Trial(seed).play()


def test_a_team_that_starts_on_a_maximum_does_not_settle_there():
    field = Field(Scenario([Agent("a", "x^4"), Agent("b", "-2*x^2")], ["x"], barrier=False))
    assert np.abs(np.ravel(field.settle([0, 1]))) == pytest.approx([1, 1], abs=1e-7)


def test_a_penalty_from_a_steep_start_is_not_taken_for_rest():
    agents = [Agent("a", "x^(-0.5)", start=1e-7), Agent("b", "x/16", start=1)]
    field = Field(Scenario(agents, ["x"], barrier=False))
    assert np.ravel(field.settle([0, 1])) == pytest.approx([4, 4], abs=1e-6)


def test_a_part_with_no_minimum_does_not_spoil_the_whole():
    agents = [Agent("a", "x"), Agent("b", "(x - 3)^2")]
    field = Field(Scenario(agents, ["x"], barrier=False, timeout=2))
    field.settle([0, 1])
    field.cut((0, 1))
    field.settle([0], status="diverged")
    field.cut_off.clear()
    assert np.ravel(field.settle([0, 1])) == pytest.approx([2.5, 2.5], abs=1e-7)
