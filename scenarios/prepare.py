"""Runs every check on a scenario, and splits it into what each member of the run may know."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from paretomesh.agents.spec import MINMAX, AgentSpec
from paretomesh.agents.statement import contributed_to, team_places
from paretomesh.common import wording
from paretomesh.common.codec import Array
from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits, values
from paretomesh.scenarios.attributes import stray_attributes
from paretomesh.scenarios.checks.algorithm import (
    check_without_barrier,
    checked_algorithm,
    checked_options,
    checked_steps,
    overridden,
)
from paretomesh.scenarios.checks.changes import checked_changes, scheduled_files, with_own_changes
from paretomesh.scenarios.checks.criteria import Criteria, checked_targets
from paretomesh.scenarios.checks.network import checked_network, checked_seed
from paretomesh.scenarios.checks.ownership import Layout
from paretomesh.scenarios.checks.priorities import priority_row
from paretomesh.scenarios.checks.sweeps import SWEEP_KEYS, Sweep, checked_sweep
from paretomesh.scenarios.convexity import is_convex_team
from paretomesh.scenarios.graphs.edges import neighbours_of, team_edges
from paretomesh.scenarios.names import TeamNames, agent_names, checked_name
from paretomesh.scenarios.scenario import Agent, Scenario, is_unstated
from paretomesh.scenarios.specs import agent_specs, team_parameters
from paretomesh.scenarios.team import Change, FrontRequest, Team, TeamPlan, concealed

_LARGE_PROBLEM = 100  # variables; a heuristic for when a setting costs more than a batch
_MAX_NOTES = 20  # about a screenful; a large team may repeat one warning for every agent


def prepare(
    scenario: Scenario,
    *,
    sweep: bool = False,
    priorities: Any = None,
    points: int | None = None,
    between: Any = None,
    method: str | None = None,
    rounds: int | None = None,
    step: float | None = None,
    tolerance: float | None = None,
    barrier_every: int | None = None,
    barrier: bool | None = None,
    transport: str | None = None,
) -> Team:
    """The options replace the scenario's own values. Raises InputError; runs no user's code."""
    given = {"method": method, "rounds": rounds, "step": step, "tolerance": tolerance}
    options = checked_options(
        given | {"barrier_every": barrier_every, "barrier": barrier}, "the option "
    )
    asked = {"priorities": priorities, "points": points, "between": between}
    asked = {key: value for key, value in asked.items() if value is not None}
    notes = [*scenario.notes, *stray_attributes("The scenario", scenario)]
    with values.at(scenario.source):
        with values.at("agents"):
            scenario = dataclasses.replace(scenario, agents=checked_agents(scenario.agents))
            names = agent_names([agent.name for agent in scenario.agents])
        criteria = Criteria(scenario.agents, names)
        team = TeamNames(names, criteria.names)
        for name, agent in zip(names, scenario.agents, strict=True):
            notes += stray_attributes(f"The agent {name}", agent)
        scenario = overridden(scenario, options)
        scenario.transport = scenario.transport if transport is None else transport
    chosen = _sweep(scenario, team, asked, sweep or bool(asked), notes)
    with values.at(scenario.source):
        stated = _stated_priorities(scenario, team)
        layout, folder = Layout(scenario, team), _folder(scenario)
        plan = _plan(scenario, team, layout, chosen, stated, "rounds" in options, notes)
        plan = _with_aims(plan, scenario, team, criteria, notes)
        rows = chosen.settings if chosen and chosen.settings else [row[None] for row in stated]
        shared, own = team_parameters(scenario, plan, layout, folder, notes)
        specs = agent_specs(scenario, plan, layout, criteria, rows, (shared, own), folder, notes)
        specs = with_own_changes(specs, scenario.changes, plan.changes, folder, notes)
        later = scheduled_files(scenario.changes, team, folder)
    bounded = any(
        np.isfinite([s.lower, s.upper]).any() for s in specs[: None if plan.owners else 1]
    )
    constrained = bounded or any(spec.constraints or spec.budgets for spec in specs)
    settable = {
        s.index: {concealed(n): each for n, each in s.settable.items()} for s in specs if s.settable
    }
    plan = replace(plan, constrained=constrained, budgets=specs[0].budgets, settable=settable)
    if not plan.algorithm.barrier:
        shares = Counter(
            b for spec in specs for b in contributed_to(spec, plan.targets is not None)
        )
        counts = tuple(count for _, count in sorted(shares.items()))
        plan = replace(plan, contributors=counts)
        specs = tuple(replace(spec, contributors=counts) for spec in specs)
    if chosen:
        plan = replace(
            plan, convex=is_convex_team(specs) and not any(c.parameters for c in plan.changes)
        )
    if plan.front and plan.algorithm.method == "admm":
        plan = replace(plan, front=_filling(plan.front, plan, specs))
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES:] = [f"{len(notes) - _MAX_NOTES:,} more warnings are not shown."]
    private_files = tuple((a.files | b) - shared.files for a, b in zip(own, later, strict=True))
    return Team(plan, specs, tuple(notes), tuple(shared.arrays), private_files)


def _filling(front: FrontRequest, plan: TeamPlan, specs: Sequence[AgentSpec]) -> FrontRequest:
    front = replace(front, fills=True, is_large=len(plan.variables) > _LARGE_PROBLEM)
    if plan.convex:
        return front
    lower, upper = np.empty((2, len(plan.variables)))
    for spec in specs[: None if plan.owners else 1]:
        lower[team_places(spec)], upper[team_places(spec)] = spec.lower, spec.upper
    return replace(front, convex=False, lower=lower, upper=upper)


def _folder(scenario: Scenario) -> Path:
    return Path(scenario.source).parent if scenario.source else Path()


def checked_agents(given: Any) -> list[Agent]:
    agents = values.items(given, "Agent objects")
    for agent in agents:
        if not isinstance(agent, Agent):
            raise InputError(f"{wording.shown(agent)} is not an Agent(name, objective).")
    return agents


def _sweep(
    scenario: Scenario, team: TeamNames, asked: Mapping[str, Any], wanted: bool, notes: list[str]
) -> Sweep | None:
    with values.at(scenario.source), values.at("sweep"):
        own = values.table(scenario.sweep, SWEEP_KEYS)
    if asked:
        kept = {} if "priorities" in asked else {k: own[k] for k in own.keys() - {"priorities"}}
        return checked_sweep({**kept, **asked}, team, Path(), "")
    if wanted:
        with values.at(scenario.source):
            return checked_sweep(own, team, _folder(scenario), "sweep.")
    if own:
        try:
            checked_sweep(own, team, _folder(scenario), "sweep.")
        except InputError as error:
            notes.append(f"A single run is not affected, but a sweep would be refused: {error}")
    return None


def _stated_priorities(scenario: Scenario, team: TeamNames) -> list[Array]:
    rows = []
    equal = priority_row(None, team)
    for name, agent in zip(team.names, scenario.agents, strict=True):
        with values.at(f"agents[{name!r}].priorities"):
            own = agent.priorities
            rows.append(equal if own is None else priority_row(own, team))
    return rows


def _plan(
    scenario: Scenario,
    team: TeamNames,
    layout: Layout,
    sweep: Sweep | None,
    stated: list[Array],
    cut_short: bool,
    notes: list[str],
) -> TeamPlan:
    with values.at("name"):
        name = checked_name(scenario.name)
    seed = checked_seed(scenario.seed)
    with values.at("problem.variables"):
        size, remedy = len(team) * len(layout.variables), "Use fewer agents or variables."
        limits.within(size, limits.MAX_TEAM_NUMBERS, "numbers (agents × variables)", remedy)
    with values.at("network" if scenario.source else "graph"):
        if layout.owners and is_unstated(scenario.graph):
            edges = layout.edges()
        else:
            edges = team_edges(scenario.graph, team, seed, _folder(scenario), notes)
    changes = checked_changes(scenario.changes, team, edges)
    check_without_barrier(scenario, sweep is not None, changes)
    front = None
    if sweep and sweep.settings is None:
        front = FrontRequest(sweep.points, np.mean(stated, axis=0), sweep.between)
        if changes:
            notes.append("A sweep by points chooses the priorities itself, so changes are ignored.")
            changes = ()
    largest_degree = max(map(len, neighbours_of(len(team), edges)))
    algorithm = checked_algorithm(scenario, largest_degree, changes[-1].round if changes else 0)
    return TeamPlan(
        name=name,
        seed=seed,
        agents=team.names,
        variables=layout.variables,
        edges=edges,
        algorithm=algorithm,
        network=checked_network(scenario, _folder(scenario), team, edges, notes),
        steps=checked_steps(scenario, team.names, notes),
        changes=_changes_within_run(changes, algorithm.rounds, cut_short, notes),
        settings=len(sweep.settings[0]) if sweep and sweep.settings else 1,
        front=front,
        shapes=layout.shapes,
        owners=layout.owners,
    )


def _with_aims(
    plan: TeamPlan, scenario: Scenario, team: TeamNames, criteria: Criteria, notes: list[str]
) -> TeamPlan:
    flags = criteria.maximized or [agent.maximize is not None for agent in scenario.agents]
    maximizing = tuple(np.flatnonzero(flags).tolist())
    with values.at("problem.targets"):
        targets = checked_targets(scenario.targets, team.objectives, maximizing)
    is_minmax = plan.algorithm.scalarization == MINMAX
    if targets.any() and not is_minmax:
        notes.append(
            'problem.targets has no effect on a weighted sum. Set scalarization = "minmax" under '
            "[algorithm] to aim at them."
        )
    return replace(
        plan, criteria=criteria.names, maximizing=maximizing, targets=targets if is_minmax else None
    )


def _changes_within_run(
    changes: tuple[Change, ...], rounds: int, cut_short: bool, notes: list[str]
) -> tuple[Change, ...]:
    """A change past the last round is an error, unless an option has cut the run short."""
    if late := [change.round for change in changes if change.round >= rounds]:
        problem = f"the run ends after {rounds:,} rounds, before the change at round {late[0]:,}"
        if not cut_short:
            raise InputError(f"changes: {problem}. Raise algorithm.rounds, or move the change.")
        notes.append(f"Not every change is made: {problem}.")
    return tuple(change for change in changes if change.round < rounds)
