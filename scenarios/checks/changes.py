"""Checks a scenario's changes: new priorities or parameters, and agents who leave."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from paretomesh.agents.spec import AgentSpec, OwnChange
from paretomesh.common import wording
from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits, values
from paretomesh.scenarios.checks.parameters import checked_parameters, new_values
from paretomesh.scenarios.checks.priorities import priority_row
from paretomesh.scenarios.graphs.edges import components, describe_parts
from paretomesh.scenarios.graphs.topologies import Edge
from paretomesh.scenarios.names import TeamNames
from paretomesh.scenarios.team import Change

CHANGE_KEYS = ("round", "agent", "priorities", "parameters", "leave")


def checked_changes(given: Any, team: TeamNames, edges: Sequence[Edge]) -> tuple[Change, ...]:
    """In order of round, and within a round as given."""
    with values.at("changes"):
        tables = values.items(given, "tables with a round and an agent")
    entries = []
    for place, table in enumerate(tables, 1):
        with values.at(f"changes[{place}]"):
            entries.append((*_entry(table, team), place))
    changes = []
    gone: dict[int, int] = {}  # the round at which each left
    for round, agent, priorities, parameters, place in sorted(entries, key=lambda entry: entry[0]):
        name = team.names[agent]
        with values.at(f"changes[{place}]"):
            if agent in gone:
                raise InputError(
                    f"{name!r} has left at round {gone[agent]}, so it cannot change at round "
                    f"{round}. Remove one of the two changes."
                )
            if priorities is None and not parameters:
                gone[agent] = round
            elif priorities is not None:
                with values.at("priorities"):
                    priorities = priority_row(priorities, team, gone)
        changes.append(Change(round, agent, priorities, tuple(parameters)))
    with values.at("changes"):
        _check_remaining_team(gone, team, edges)
    return tuple(changes)


def _entry(given: Any, team: TeamNames) -> tuple[int, int, Any, Mapping[str, Any]]:
    table = values.table(given, CHANGE_KEYS)
    for key in ("round", "agent"):
        if key not in table:
            raise InputError(f"{key} is missing. A change needs a round and an agent.")
    with values.at("round"):
        round = values.whole(table["round"], 0, limits.MAX_ROUNDS)
    with values.at("leave"):
        leave = values.flag(table.get("leave", False))
    with values.at("parameters"):
        parameters = values.by_name(table.get("parameters"), "by name, such as { goal = [30, 5] }")
    if leave == (table.get("priorities") is not None or bool(parameters)):
        raise InputError("give either priorities or parameters, or else leave = true.")
    return round, team.index(table["agent"]), table.get("priorities"), parameters


def with_own_changes(
    specs: Sequence[AgentSpec], given: Any, made: Sequence[Change], folder: Path, notes: list[str]
) -> tuple[AgentSpec, ...]:
    """Gives each agent its own changes, with the values. `made` is what is left of `given`."""
    team, own = TeamNames(specs[0].team), dict[int, list[OwnChange]]()
    entries = sorted(enumerate(given, 1), key=lambda entry: _entry(entry[1], team)[0])
    for change, (place, table) in zip(made, entries, strict=False):
        spec, new = specs[change.agent], {}
        if change.parameters:
            with values.at(f"changes[{place}].parameters"):
                read = checked_parameters(table["parameters"], {}, folder, notes).arrays
                new = new_values(read, spec.settable, spec.name)
        if not change.is_leaving:
            own.setdefault(change.agent, []).append(OwnChange(change.round, new, change.priorities))
    return tuple(replace(s, changes=tuple(own[s.index])) if s.index in own else s for s in specs)


def scheduled_files(given: Any, team: TeamNames, folder: Path) -> list[set[Path]]:
    """By agent, the files that its changes name, even in those that this run will not reach."""
    files = [set[Path]() for _ in team.names]
    for table in given:
        _, agent, _, parameters = _entry(table, team)
        named = (each for each in parameters.values() if isinstance(each, str | os.PathLike))
        files[agent] |= {values.path(each, folder).resolve() for each in named}
    return files


def _check_remaining_team(gone: dict[int, int], team: TeamNames, edges: Sequence[Edge]) -> None:
    for round in sorted(set(gone.values())):
        leavers = wording.listed([team.names[agent] for agent in gone if gone[agent] == round])
        staying = (agent for agent in range(len(team)) if gone.get(agent, round + 1) > round)
        parts = components(staying, edges)
        if not parts:
            raise InputError(f"nobody is left after round {round}. Keep at least one agent.")
        if len(parts) > 1:
            raise InputError(
                f"without {leavers}, leaving at round {round}, the graph splits and is no longer "
                f"connected. It has {describe_parts(parts, team.names)}. Add edges between them."
            )
