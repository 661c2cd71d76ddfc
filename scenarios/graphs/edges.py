"""Turns any description of the network into checked edges between the agents."""

import os
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from paretomesh.common import wording
from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits, values
from paretomesh.scenarios.graphs.formats import read_graph
from paretomesh.scenarios.graphs.raw_graph import RawGraph, from_networkx, from_pairs
from paretomesh.scenarios.graphs.topologies import TOPOLOGIES, Edge
from paretomesh.scenarios.names import TeamNames, checked_name

_checked_once = lru_cache(limits.MAX_AGENTS, typed=True)(checked_name)


def team_edges(
    graph: Any, team: TeamNames, seed: int, folder: Path, notes: list[str]
) -> tuple[Edge, ...]:
    """The edges of a connected network, each once, ascending."""
    if isinstance(graph, os.PathLike) or (isinstance(graph, str) and Path(graph).suffix):
        path = values.path(graph, folder)
        raw_graph = read_graph(path, notes, team.names)
        with values.at(path):
            return _matched(raw_graph, team, notes, path.name)
    if isinstance(graph, str):
        topology = TOPOLOGIES[values.choice(graph, TOPOLOGIES)]
        return _ascending(topology(len(team), seed))
    if hasattr(graph, "is_directed"):
        return _matched(from_networkx(graph), team, notes, "the graph")
    raw_graph = from_pairs(map(_pair, values.items(graph, "pairs of agents' names")))
    if not _numbered(raw_graph, team):
        for name in raw_graph.ids:
            team.index(name)
    return _matched(raw_graph, team, notes, "the list of edges")


def _pair(pair: Any) -> tuple[str, str]:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(
            f'{wording.shown(pair)} is not a pair of names. Write [["a", "b"], ["b", "c"]].'
        )
    return _name(pair[0]), _name(pair[1])


def _name(given: Any) -> str:
    if isinstance(given, float) and given.is_integer():  # as numpy.loadtxt gives a node's number
        return str(int(given))
    return _checked_once(given) if isinstance(given, str | int) else checked_name(given)


def _ascending(edges: Iterable[Edge]) -> tuple[Edge, ...]:
    return tuple(sorted((one, other) if one < other else (other, one) for one, other in edges))


def _matched(
    raw_graph: RawGraph, team: TeamNames, notes: list[str], source: str
) -> tuple[Edge, ...]:
    agents = _agents_of_nodes(raw_graph, team)
    edges = simple_edges(raw_graph, [team.names[agent] for agent in agents], notes, source)
    if agents != list(range(len(agents))):
        edges = _ascending((agents[one], agents[other]) for one, other in edges)
    require_connected(team.names, edges)
    return edges


def _numbered(raw_graph: RawGraph, team: TeamNames) -> list[int]:
    """Each node's agent, if the ids are just the numbers from 0 or from 1; else empty."""
    if raw_graph.labels is None and all(team.find(node) is None for node in raw_graph.ids):
        for first in (0, 1):
            if set(raw_graph.ids) == {str(first + place) for place in range(len(team))}:
                return [int(node) - first for node in raw_graph.ids]
    return []


def _agents_of_nodes(raw_graph: RawGraph, team: TeamNames) -> list[int]:
    """Each node's agent: matched by label, else by id, else by number."""
    for names in (raw_graph.names, raw_graph.ids):
        found = [agent for name in names if (agent := team.find(name)) is not None]
        if len(set(found)) == len(names) and (names is raw_graph.names or len(names) == len(team)):
            return found
    if numbered := _numbered(raw_graph, team):
        return numbered
    unknown = [name for name in raw_graph.names if team.find(name) is None]
    if not unknown:
        raise InputError("two nodes have the same agent's name. Spell each name in one way.")
    by_id = " Nodes go by id, as their labels are not unique." * (
        raw_graph.labels is not None and not raw_graph.has_unique_labels
    )
    raise InputError(
        f"{team.unknown(unknown[0])} Every node must be an agent, and these are not: "
        f"{wording.listed(unknown)}.{by_id} 'paretomesh init --graph FILE' writes a scenario "
        "with an agent per node."
    )


def simple_edges(
    raw_graph: RawGraph, names: Sequence[str], notes: list[str], source: str
) -> tuple[Edge, ...]:
    """Undirected edges between the raw graph's nodes, without repeats and self-loops."""
    given = [edge for edge in raw_graph.edges if edge[0] != edge[1]]
    if raw_graph.directed:
        arrows = set(given)
        for one, other in given:
            if (other, one) not in arrows:
                raise InputError(
                    f"the graph is directed: {names[one]!r} has an edge to {names[other]!r}, but "
                    "not the other way. Messages must go both ways, so add the reverse edges or "
                    "make the graph undirected."
                )
        given = [edge for edge in given if edge[0] < edge[1]]
    edges = tuple(dict.fromkeys(_ascending(given)))
    limits.within(len(edges), limits.MAX_EDGES, "edges", "Use a sparser network.")
    if repeats := len(given) - len(edges):
        notes.append(f"Merged {wording.counted(repeats, 'repeated edge')} in {source}.")
    if loops := [names[one] for one, other in raw_graph.edges if one == other]:
        count = wording.counted(len(loops), "self-loop")
        notes.append(f"Dropped {count} in {source}, at {wording.listed(loops, 5)}.")
    return edges


def neighbours_of(size: int, edges: Sequence[Edge]) -> list[list[int]]:
    """Ascending, because the edges are."""
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for one, other in edges:
        neighbours[one].append(other)
        neighbours[other].append(one)
    return neighbours


def components(members: Iterable[int], edges: Iterable[Edge]) -> list[list[int]]:
    """The connected parts of the network among `members`, the largest first."""
    import networkx

    graph: networkx.Graph[int] = networkx.Graph()
    graph.add_nodes_from(members)
    graph.add_edges_from(edge for edge in edges if edge[0] in graph and edge[1] in graph)
    return sorted(map(sorted, networkx.connected_components(graph)), key=len, reverse=True)


def describe_parts(parts: Sequence[Sequence[int]], names: Sequence[str]) -> str:
    shown = ["{" + wording.listed([names[agent] for agent in part], 8) + "}" for part in parts[:10]]
    return f"{len(parts)} components: {'; '.join(shown)}{'; …' * (len(parts) > 10)}"


def require_connected(names: Sequence[str], edges: Sequence[Edge]) -> None:
    if len(edges) > (len(names) - 1) * (len(names) - 2) // 2:
        return  # too many edges for any agent to be cut off
    if len(parts := components(range(len(names)), edges)) > 1:
        raise InputError(
            "the graph is not connected, so the agents cannot agree. It has "
            f"{describe_parts(parts, names)}. Add edges between them."
        )
