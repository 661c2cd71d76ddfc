"""The commands that work on a scenario without running it."""

import dataclasses
import json
import shlex
import sys
from argparse import Namespace

import msgspec
from msgspec.structs import replace

from paretomesh.common.errors import InputError
from paretomesh.common.wording import counted, shown
from paretomesh.scenarios.loading import bundled, load
from paretomesh.scenarios.prepare import prepare
from paretomesh.scenarios.scenario import Scenario
from paretomesh.scenarios.team import Team

_OPTIONS = ("method", "rounds", "step", "tolerance", "barrier_every", "barrier", "transport")
_SWEEP_OPTIONS = ("sweep", "priorities", "points", "between")


def prepared_team(arguments: Namespace) -> Team:
    """The scenario that the command names, with the command's options applied."""
    given = {
        key: value for key, value in vars(arguments).items() if key in _OPTIONS + _SWEEP_OPTIONS
    }
    scenario = load(arguments.scenario)
    if earlier := getattr(arguments, "point", None):
        scenario, method = _aimed_at_earlier(scenario, *earlier)
        given["method"] = given["method"] or method
    team = prepare(scenario, **given)
    if arguments.broker is None:
        return team
    network = team.plan.network
    if network.transport != "mqtt":
        raise InputError("--broker is for MQTT. Add --transport mqtt, or leave --broker out.")
    network = replace(network, options=network.options | {"broker": arguments.broker})
    return dataclasses.replace(team, plan=replace(team.plan, network=network))


def _aimed_at_earlier(scenario: Scenario, run_dir: str, number: str) -> tuple[Scenario, str]:
    """Also the method that found the point."""
    from paretomesh.recipes import aimed_at
    from paretomesh.result import Result

    result = Result.load(run_dir)
    if not (number.isdecimal() and 1 <= int(number[:18]) <= len(result.points)):
        raise InputError(
            f"--point: there is no point {shown(number)}. The run in {run_dir} has "
            f"{counted(len(result.points), 'point')}, numbered from 1 as in its report."
        )
    return aimed_at(scenario, result.points[int(number) - 1]), result.method


def check(arguments: Namespace) -> int:
    from paretomesh.analysis.bounds import before_run, describe_before_run
    from paretomesh.cli.contents import describe_agents, describe_names, shapes_as_json
    from paretomesh.cli.holdings import describe_holdings, holdings_as_json
    from paretomesh.transport.registry import new_transport

    team = prepared_team(arguments)
    plan, algorithm = team.plan, team.plan.algorithm
    if ":" not in plan.network.transport:  # that form names Python code, which `check` never runs
        new_transport(plan.network.transport).check_options(plan.network.options)
    for warning in team.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if arguments.json:
        findings = {
            "format": 1,
            "name": plan.name,
            "agents": plan.agents,
            "variables": plan.variables,
            "edges": [[plan.agents[a], plan.agents[b]] for a, b in plan.edges],
            "algorithm": msgspec.to_builtins(algorithm),
            "warnings": team.warnings,
            "analysis": before_run(team),
            **shapes_as_json(team),
            **holdings_as_json(team),
        }
        print(json.dumps(findings, allow_nan=False))
        return 0
    stop = f"all {algorithm.rounds:,} rounds"
    if algorithm.tolerance is not None:
        stop = f"to a tolerance of {algorithm.tolerance:g}, for at most {algorithm.rounds:,} rounds"
    print(f"{plan.name} is valid.")
    print(
        f"Agents: {len(plan.agents):,}. Edges: {len(plan.edges):,}.",
        f"Variables: {len(plan.variables):,}.",
    )
    print(*describe_names(team), *describe_agents(team), *describe_holdings(team), sep="\n")
    print(f"Method: {algorithm.method}, {stop}, over {plan.network.transport}.")
    if algorithm.barrier:
        print(*describe_before_run(team), sep="\n")
    else:
        print(
            f"There is no barrier. A neighbour is dropped after {plan.network.timeout_s:g} s of "
            "silence, and each part of the team then goes on by itself."
        )
    return 0


def init(arguments: Namespace) -> int:
    from paretomesh.scenarios.template import template

    path = arguments.file
    text = template(arguments.graph, path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(
            f"{path} exists already, and is left as it is. Give another name."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
    print(f"Wrote {path}. Edit it, then: paretomesh run {shlex.quote(str(path))}")
    return 0


def examples(arguments: Namespace) -> int:
    listed = bundled()
    if arguments.json:
        print(json.dumps([{"name": name, "description": text} for name, text in listed]))
        return 0
    width = max(len(name) for name, _ in listed)
    for name, text in listed:
        print(f"{name:<{width}}  {text}")
    return 0
