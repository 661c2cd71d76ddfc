"""Reads a scenario file. Keys and the graph are checked here, and other values by `prepare`."""

import dataclasses
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from paretomesh.common import wording
from paretomesh.common.errors import InputError
from paretomesh.scenarios import values
from paretomesh.scenarios.attributes import SYNONYMS
from paretomesh.scenarios.checks.algorithm import OPTIONS
from paretomesh.scenarios.checks.changes import CHANGE_KEYS
from paretomesh.scenarios.checks.network import OPTION_TABLES, checked_seed
from paretomesh.scenarios.checks.objectives import sense_of
from paretomesh.scenarios.checks.ownership import NO_VARIABLES, Layout, has_own_variables
from paretomesh.scenarios.checks.sweeps import SWEEP_KEYS
from paretomesh.scenarios.graphs.edges import team_edges
from paretomesh.scenarios.names import TeamNames, agent_names
from paretomesh.scenarios.readers.toml import read_toml
from paretomesh.scenarios.scenario import Agent, Scenario

FORMAT = 1
_BUNDLED = Path(__file__).parent / "bundled"
_GRAPH_KEYS = ("edges", "topology", "file")
_SECTIONS: dict[str, Collection[str]] = {
    "problem": (
        "variables",
        "lower",
        "upper",
        "constraints",
        "parameters",
        "budgets",
        "caps",
        "targets",
    ),
    "network": (*_GRAPH_KEYS, "transport", "timeout", "on_lost", "faults", *OPTION_TABLES),
    "algorithm": OPTIONS,
    "sweep": SWEEP_KEYS,
}
_TOP_KEYS = ("format", "name", "seed", *_SECTIONS, "agents", "changes")
# A file gives the gradient inside the objective's table.
_AGENT_KEYS = [field.name for field in dataclasses.fields(Agent) if field.name != "gradient"]


def bundled() -> list[tuple[str, str]]:
    """Each bundled scenario's name, with the first sentence of its opening comment."""
    found = []
    for path in sorted(_BUNDLED.glob("*.toml")):
        comment = path.read_text("utf-8").partition("\n\n")[0].replace("#", " ")
        found.append((path.stem, " ".join(comment.split()).partition(". ")[0].rstrip(".") + "."))
    return found


def load(scenario: str | os.PathLike[str]) -> Scenario:
    """Read a scenario file, or the bundled scenario of that name. No code that it names is run.

    The keys, the agents' names and the graph are checked now, and the other values when it is run.

    Args:
        scenario: The path of a TOML file, or a name that `paretomesh examples` lists, such as
            "robots". A file of that name in the current folder comes first.

    Returns:
        A `Scenario`, which you may change before you run it. Its `graph` is a networkx graph on the
        agents' names, and its `source` is the file's absolute path.

    Raises:
        InputError: The file cannot be read, has a newer format, lacks a required key, or has an
            unknown key or an unusable graph.

    Example:
        >>> import paretomesh
        >>> team = paretomesh.load("paper-1")
        >>> list(team.graph.edges)
        [('agent1', 'agent2')]
        >>> team.rounds = 10
        >>> paretomesh.run(team, transport="memory").rounds
        10
    """
    if not isinstance(scenario, str | os.PathLike):
        raise InputError(
            f"{wording.shown(scenario)} is not a scenario. Give a Scenario(agents, variables), the "
            "path of a TOML file, or the name of a bundled scenario."
        )
    path = _locate(os.fspath(scenario))
    notes: list[str] = []
    document = read_toml(path, notes)
    with values.at(path):
        return _scenario(document, path, notes)


def _locate(name: str) -> Path:
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path's raises for an unknown user)
    if os.path.isfile(path) or path.name != name:  # noqa: PTH113 (Path's raises for a long name)
        return path
    names = [known for known, _ in bundled()]
    if name in names:
        return _BUNDLED / f"{name}.toml"
    if path.suffix or os.path.lexists(path):
        return path
    if os.path.isfile(f"{name}.toml"):  # noqa: PTH113
        raise InputError(f"{name}: no such file or bundled scenario. Did you mean '{name}.toml'?")
    nearby = [*names, *(file.name for file in Path().glob("*.toml"))]
    raise InputError(
        f"{name}: no such file or bundled scenario.{wording.suggestion(name, nearby)} "
        f"The bundled ones are {', '.join(names)}."
    )


def _keys(given: Any, known: Collection[str]) -> dict[str, Any]:
    """A table's keys, with a remedy for a key that has another name or belongs elsewhere."""
    hints = dict.fromkeys(("format", "name", "seed"), "It belongs at the top, before any [table].")
    hints |= dict.fromkeys(_AGENT_KEYS[1:], "It belongs in an [[agents]] table.")
    for section, keys in _SECTIONS.items():
        hints |= {key: f"It belongs under [{section}]." for key in keys if key not in hints}
    hints["step"] = "It belongs under [algorithm]."
    hints["parameters"] = "It belongs under [problem], or in an [[agents]] table if it is private."
    hints["variables"] = "It belongs under [problem], or in the [[agents]] table of their owner."
    hints["gradient"] = 'Write objective = { python = "file.py:f", gradient = "file.py:g" }.'
    hints |= values.meant(**{key: wrong for key, wrong in SYNONYMS.items() if key in known})
    return values.table(given, known, hints)


def _scenario(document: dict[str, Any], path: Path, notes: list[str]) -> Scenario:
    if not document:
        raise InputError("the file is empty. 'paretomesh init' writes a scenario to start from.")
    with values.at("format"):  # first, since a later format may have other keys
        if (written := values.whole(document.get("format", FORMAT), 1, 2**31)) > FORMAT:
            raise InputError(
                f"{written} is for a newer paretomesh, and this one reads {FORMAT}. "
                "Upgrade paretomesh."
            )
    _keys(document, _TOP_KEYS)
    sections = {}
    for section, keys in _SECTIONS.items():
        with values.at(section):
            sections[section] = _keys(document.get(section, {}), keys)
    tables = _tables(document, "agents")
    has_criteria = any(isinstance(table, dict) and table.get("criteria") for table in tables)
    agents = [_agent(table, place, has_criteria) for place, table in enumerate(tables, 1)]
    if "variables" not in sections["problem"] and not has_own_variables(agents):
        raise InputError(NO_VARIABLES)
    changes = _tables(document, "changes")
    with values.at("changes"):
        changes = [values.table(change, CHANGE_KEYS) for change in changes]
    network = sections["network"]
    seed = checked_seed(document.get("seed", 0))
    graph = _graph(network, Scenario(agents, **sections["problem"]), seed, path.parent, notes)
    return Scenario(
        agents,
        **sections["problem"],
        **sections["algorithm"],
        **{key: network[key] for key in network.keys() - {*_GRAPH_KEYS, *OPTION_TABLES}},
        transport_options={key: network[key] for key in OPTION_TABLES if key in network},
        graph=graph,
        name=document.get("name", path.stem),
        seed=seed,
        sweep=sections["sweep"],
        changes=changes,
        source=path.absolute(),
        notes=tuple(notes),
    )


def _tables(document: dict[str, Any], key: str) -> list[Any]:
    found = document.get(key, [])
    if not isinstance(found, list):
        raise InputError(f"{key}: start each one with [[{key}]], in double brackets.")
    return found


def _agent(table: Any, place: int, has_criteria: bool) -> Agent:
    name = table.get("name") if isinstance(table, dict) else None
    with values.at(f"agents[{place if name is None else wording.shown(name)}]"):
        keys = _keys(table, _AGENT_KEYS)
        if "name" not in keys:
            raise InputError(f'name is missing. Add a line such as name = "agent{place}".')
        if not has_criteria:
            sense_of(keys.get("objective"), keys.get("maximize"))
    return Agent(**keys)


def _graph(
    network: dict[str, Any], stated: Scenario, seed: int, folder: Path, notes: list[str]
) -> Any:
    import networkx

    with values.at("agents"):
        names = agent_names([agent.name for agent in stated.agents])
    given = [key for key in _GRAPH_KEYS if key in network]
    if len(given) > 1:
        raise InputError(f"network: {' and '.join(given)} each describe the graph. Keep one.")
    key = given[0] if given else "topology"
    if not given and has_own_variables(stated.agents):
        edges = Layout(stated, TeamNames(names)).edges()
    else:
        with values.at(f"network.{key}"):
            description = network.get(key, "complete")
            if key == "file":
                description = values.path(description, folder)
            elif key == "edges":
                description = values.items(description, 'pairs of names, such as [["a", "b"]]')
            else:
                description = values.text(description)
            edges = team_edges(description, TeamNames(names), seed, folder, notes)
    graph: networkx.Graph[str] = networkx.Graph()
    graph.add_nodes_from(names)
    graph.add_edges_from((names[one], names[other]) for one, other in edges)
    return graph
