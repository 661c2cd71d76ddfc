"""Checks a scenario's network options: the transport, the timeout and simulated faults."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from paretomesh.common import wording
from paretomesh.common.errors import InputError
from paretomesh.scenarios import values
from paretomesh.scenarios.names import TeamNames
from paretomesh.scenarios.scenario import Scenario
from paretomesh.scenarios.team import Network
from paretomesh.transport.faults import Cut, Faults
from paretomesh.transport.wire import ORCHESTRATOR

OPTION_TABLES = ("zenoh", "mqtt", "ros2", "options")  # the last is for a user's own transport
_WITHOUT_OPTIONS = ("zeromq", "memory")
_MAX_SLOWDOWN = 10_000  # a heuristic: a round of a millisecond then takes ten seconds
_FAULT_HINTS = values.meant(
    delay_ms="delay latency",
    loss="drop",
    duplicate="repeat",
    slow="slowdown slow_agent slow_agents slow_factor slower straggler stragglers",
    cuts="cut cut_link cut_links outage outages partition partitions down",
)
_CUT_HINTS = values.meant(
    between="link edge agents ends a b",
    start="at from after begin start_s at_s from_s",
    duration="for seconds length duration_s for_s until end to",
) | dict.fromkeys(("round", "rounds"), "A cut is timed in seconds, since it can stop the rounds.")


def checked_seed(seed: Any) -> int:
    with values.at("seed"):
        return values.whole(seed, 0, 2**63 - 1)


def checked_network(
    scenario: Scenario,
    folder: Path,
    team: TeamNames,
    edges: Collection[tuple[int, int]],
    notes: list[str],
) -> Network:
    with values.at("network.transport"):
        transport = values.text(scenario.transport)
    with values.at("network.timeout"):
        timeout_s = values.positive(scenario.timeout)
    with values.at("network.on_lost"):
        leave = values.choice(scenario.on_lost, ("fail", "leave")) == "leave"
    faults = _faults(scenario.faults, team, edges)
    if scenario.barrier and any((cut.duration_s or timeout_s) >= timeout_s for cut in faults.cuts):
        notes.append(
            f"network.faults.cuts: a cut outlasts the timeout of {timeout_s:g} s, so it counts as "
            "a loss. Only with barrier = false does the team go on and join up again."
        )
    return Network(
        transport=transport,
        options=_options(scenario.transport_options, transport, folder),
        timeout_s=timeout_s,
        on_lost="leave" if leave else "fail",
        faults=faults,
    )


def _faults(given: Any, team: TeamNames, edges: Collection[tuple[int, int]]) -> Faults:
    with values.at("network.faults"):
        faults = values.table(given, Faults.__struct_fields__, _FAULT_HINTS)
    slow, cuts = _slow(faults.pop("slow", {}), team), []
    with values.at("network.faults.cuts"):
        listed = faults.pop("cuts", ())
        listed = [listed] if isinstance(listed, Mapping) else values.items(listed, "tables")
    for number, cut in enumerate(listed, 1):
        with values.at(f"network.faults.cuts, cut {number}"):
            cuts.append(_cut(cut, team, edges))
    for key, value in faults.items():
        with values.at(f"network.faults.{key}"):
            faults[key] = values.not_negative(value)
            if key != "delay_ms" and faults[key] > 1:
                raise InputError(f"{value} is not a probability. Write 0.3 for 30%.")
            if key == "loss" and faults[key] == 1:
                raise InputError("at 1, no message would ever arrive. Choose less.")
    return Faults(**faults, slow=slow, cuts=tuple(cuts))


def _slow(given: Any, team: TeamNames) -> dict[int, float]:
    with values.at("network.faults.slow"):
        example = f'{{ "{team.names[0]}" = 10 }}'
        given = values.by_name(given, f"of agents' names and factors, such as {example}")
        agents = [team.index(name) for name in given]
    factors = {}
    for agent, factor in zip(agents, given.values(), strict=True):
        with values.at(f"network.faults.slow.{team.names[agent]}"):
            factors[agent] = values.number(factor)
            if not 1 <= factors[agent] <= _MAX_SLOWDOWN:
                raise InputError(
                    f"{factor} is not from 1 to {_MAX_SLOWDOWN:,}. Write 10 for ten times slower."
                )
    return factors


def _cut(given: Any, team: TeamNames, edges: Collection[tuple[int, int]]) -> Cut:
    cut = values.table(given, ("between", "agent", "start", "duration"), _CUT_HINTS)
    if ("between" in cut) == ("agent" in cut):
        raise InputError("give either `between`, for one link, or `agent`, for all of its links.")
    with values.at("start"):
        start_s = values.not_negative(cut.get("start", 0))
    with values.at("duration"):
        duration_s = values.positive(cut["duration"]) if "duration" in cut else None
    if "agent" in cut:
        return Cut(team.index(cut["agent"]), None, start_s, duration_s)
    with values.at("between"):
        ends = [_member(name, team) for name in values.items(cut["between"], "two names")]
        if len(ends) != 2 or ends[0] == ends[1]:
            raise InputError('give two different agents, or an agent and "orchestrator".')
        agent, peer = ends[::-1] if ends[0] == ORCHESTRATOR else ends
        near = [team.names[a + b - agent] for a, b in edges if agent in (a, b)]
        if peer != ORCHESTRATOR and team.names[peer] not in near:
            raise InputError(
                f"{team.names[agent]!r} has no link to {team.names[peer]!r}. "
                f"Its neighbours are {wording.listed(near)}."
            )
    return Cut(agent, peer, start_s, duration_s)


def _member(name: object, team: TeamNames) -> int:
    is_orchestrator = isinstance(name, str) and name == "orchestrator" and name not in team.names
    return ORCHESTRATOR if is_orchestrator else team.index(name)


def _options(tables: Any, transport: str, folder: Path) -> dict[str, Any]:
    """The transport's own table, which it checks itself."""
    with values.at("transport_options"):
        tables = values.table(tables, dict.fromkeys((*OPTION_TABLES, transport)))
    is_own = transport not in (*tables, *OPTION_TABLES, *_WITHOUT_OPTIONS)
    name = "options" if is_own else transport
    return option_table(tables.get(name, {}), f"network.{name}", folder)


def option_table(given: Any, place: str, folder: Path) -> dict[str, Any]:
    """A transport's options, with each `*_file` path resolved against `folder`."""
    with values.at(place):
        options = dict(values.by_name(given, "of options"))
    for key, value in options.items():
        if str(key).endswith("_file"):
            with values.at(f"{place}.{key}"):
                options[key] = str(values.path(value, folder))
    return options
