"""Checks what each agent states, and gives it a spec with only what it may know."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from paretomesh.agents.objectives.spec import Formula, ObjectiveSpec
from paretomesh.agents.spec import AgentSpec, Part
from paretomesh.agents.variables import blocks
from paretomesh.common.codec import Array
from paretomesh.common.errors import InputError
from paretomesh.scenarios import values
from paretomesh.scenarios.checks.budgets import Budgets
from paretomesh.scenarios.checks.criteria import Criteria, checked_caps, require_one_kind_of_code
from paretomesh.scenarios.checks.objectives import Problem, constraint_texts, sense_of
from paretomesh.scenarios.checks.ownership import Layout, View
from paretomesh.scenarios.checks.parameters import Parameters, checked_parameters
from paretomesh.scenarios.checks.variables import checked_bounds, per_variable
from paretomesh.scenarios.graphs.edges import neighbours_of
from paretomesh.scenarios.names import TeamNames, tidy
from paretomesh.scenarios.scenario import Agent, Scenario
from paretomesh.scenarios.team import TeamPlan


def team_parameters(
    scenario: Scenario, plan: TeamPlan, layout: Layout, folder: Path, notes: list[str]
) -> tuple[Parameters, list[Parameters]]:
    """The team's, and each agent's own."""
    taken = {"a variable": set(layout.team_wide)}
    with values.at("problem.parameters"):
        owned = {"an agent's own variable": set().union(*layout.own)}
        shared = checked_parameters(scenario.parameters, taken | owned, folder, notes)
    taken["a parameter of the team"] = set(shared.arrays)
    own = []
    for name, agent, shapes in zip(plan.agents, scenario.agents, layout.own, strict=True):
        with values.at(f"agents[{name!r}].parameters"):
            owned = {"one of its variables": set(shapes)}
            own.append(checked_parameters(agent.parameters, taken | owned, folder, notes))
    return shared, own


def agent_specs(
    scenario: Scenario,
    plan: TeamPlan,
    layout: Layout,
    criteria: Criteria,
    rows: list[Array],
    parameters: tuple[Parameters, list[Parameters]],
    folder: Path,
    notes: list[str],
) -> tuple[AgentSpec, ...]:
    lower, upper = map(layout.for_every_owner, (scenario.lower, scenario.upper))
    bounds = checked_bounds(lower, upper, plan.variables, plan.shapes)
    common = Problem(plan.variables, plan.shapes, parameters[0].arrays, bounds, folder, notes)
    with values.at("problem.constraints"):
        shared = _shared_constraints(scenario.constraints, common, layout, parameters[1])
    with values.at("problem.budgets"):
        budgets = Budgets(scenario.budgets, parameters[0].arrays)
    neighbours = neighbours_of(len(plan.agents), plan.edges)
    views = layout.views(neighbours) if plan.owners else []
    starts, specs = _starts(scenario, plan, views), []
    for index, (name, agent) in enumerate(zip(plan.agents, scenario.agents, strict=True)):
        problem, start = common.within(views[index], name) if views else common, starts[index]
        problem = problem.with_parameters(parameters[1][index].arrays)
        objective, maximize = (
            _objective(agent, name, problem, start) if not plan.criteria else (Formula("0"), False)
        )
        parts = checked_parts(
            criteria.terms[index], plan.criteria, plan.maximizing, name, problem, start
        )
        require_one_kind_of_code(parts, plan.criteria, name)
        with values.at(f"agents[{name!r}].constraints"):
            rules = shared[index] + problem.constraints(agent.constraints, f"{name}'s", start)
        with values.at(f"agents[{name!r}].contributes"):
            contributes = budgets.contributions(agent.contributes, problem, rules, start)
        specs.append(
            AgentSpec(
                index=index,
                team=plan.agents,
                neighbours=tuple(neighbours[index]),
                variables=tuple(problem.variables),
                algorithm=plan.algorithm,
                objective=objective,
                constraints=rules,
                lower=problem.lower,
                upper=problem.upper,
                start=start,
                priorities=rows[index],
                step=plan.steps[index],
                shapes=problem.shapes,
                parameters=dict(problem.parameters),
                maximize=maximize,
                ownership=problem.ownership,
                contributes=contributes,
                criteria=plan.criteria,
                parts=parts,
                targets=plan.targets,
                settable={
                    key: None if problem.scope.parameters[key].is_fixed else value.shape
                    for key, value in parameters[1][index].arrays.items()
                },
            )
        )
    common.datasets.classes.settle()
    with values.at("problem.budgets"):
        settled = budgets.settled()
    with values.at("problem.caps"):
        objectives = TeamNames(plan.agents, plan.criteria).objectives
        settled += checked_caps(scenario.caps, objectives, plan.maximizing, settled)
    return tuple(msgspec.structs.replace(spec, budgets=settled) for spec in specs)


def _objective(
    agent: Agent, name: str, problem: Problem, start: Array
) -> tuple[ObjectiveSpec, bool]:
    with values.at(f"agents[{name!r}]"):
        key = sense_of(agent.objective, agent.maximize)
    maximize = key == "maximize"
    with values.at(f"agents[{name!r}].{key}"):
        given = getattr(agent, key)
        return problem.objective(given, agent.gradient, name, start, maximize), maximize


def checked_parts(
    terms: Mapping[str, Any],
    criteria: Sequence[str],
    maximizing: Collection[int],
    agent: str,
    problem: Problem,
    start: Array,
) -> tuple[Part, ...]:
    parts = []
    for place, name in ((place, name) for place, name in enumerate(criteria) if name in terms):
        with values.at(f"agents[{agent!r}].criteria.{name}"):
            maximize, whose = place in maximizing, f"{agent} under {name}"
            checked = problem.objective(terms[name], None, whose, start, maximize)
        parts.append(Part(place, checked, maximize))
    return tuple(parts)


def _starts(scenario: Scenario, plan: TeamPlan, views: list[View]) -> list[Array]:
    """Over each agent's variables. Others' start where their owners do, unless it names them."""
    starts, qualified = [], []
    for index, (name, agent) in enumerate(zip(plan.agents, scenario.agents, strict=True)):
        over = views[index] if views else plan
        end = views[index].ownership.own_end if views else None
        given, named = _split_start(agent.start, name, plan.owners)
        with values.at(f"agents[{name!r}].start"):
            starts.append(per_variable(given, over.variables, over.shapes, end=end))
            qualified.append({key: value for key, value in named.items() if key in over.shapes})
    team = np.zeros(len(plan.variables))
    for view, start in zip(views, starts, strict=False):
        team[view.places[: len(start)]] = start
    for index, view in enumerate(views):
        starts[index] = np.append(starts[index], team[view.places[view.ownership.own_end :]])
        with values.at(f"agents[{plan.agents[index]!r}].start"):
            for key, value in qualified[index].items():
                block = blocks((), view.shapes)[key]
                named_start = per_variable({key: value}, view.variables, view.shapes)
                starts[index][block.entries] = named_start[block.entries]
    return starts


def _split_start(given: Any, agent: str, owners: Collection[str]) -> tuple[Any, dict[str, Any]]:
    """Without, and only, the other agents' variables. So one table can serve a whole team."""
    if not (owners and isinstance(given, Mapping)):
        return given, {}
    rest, others = {}, {}
    for key, value in given.items():
        owner, _, bare = tidy(key).rpartition(".")
        if tidy(key) not in owners:
            rest[key] = value
        elif owner == agent:
            rest[bare] = value
        else:
            others[tidy(key)] = value
    return rest, others


def _shared_constraints(
    given: Any, common: Problem, layout: Layout, own: list[Parameters]
) -> list[tuple[str, ...]]:
    """By agent. One that mentions own variables goes only to their owners."""
    found: list[list[str]] = [[] for _ in own]
    for text in constraint_texts(given):
        named = layout.named_in(text) if layout.owners else []
        problem = common.within(layout.view([*layout.team_wide], named)) if named else common
        try:
            problem.constraints(text, "The shared")
        except InputError as error:
            raise _explained(error, layout, own) from None
        for agent in {layout.owners[name] for name in named} or range(len(own)):
            found[agent].append(text)
    return list(map(tuple, found))


def _explained(error: InputError, layout: Layout, own: list[Parameters]) -> InputError:
    """For a shared constraint with a name that only some agents know."""
    unknown = re.match(r"unknown [a-z ]+ '(\w+)'", str(error))
    if unknown and any(unknown[1] in each.arrays for each in own):
        return InputError(
            f"{unknown[1]!r} is an agent's own parameter, which the others may not know. Move it "
            "to problem.parameters, or move the constraint to that agent."
        )
    for name in (name for name in layout.owners if unknown and name.endswith(f".{unknown[1]}")):
        return InputError(
            f"{name.partition('.')[2]!r} is an agent's own variable. Say whose, as in {name!r}, "
            "or move the constraint to that agent."
        )
    return error
