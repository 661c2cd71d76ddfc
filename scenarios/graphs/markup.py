"""GML and GraphML, of which only the nodes, their labels and the edges are read.

networkx's readers convert every attribute, and refuse a file for one that is odd but unused.
"""

import html
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any
from xml.etree import ElementTree

from paretomesh.common.errors import InputError
from paretomesh.common.wording import shown
from paretomesh.scenarios.graphs.raw_graph import RawGraph, from_ends, labels_of, require_few_nodes

_GML_TOKEN = re.compile(r'#.*|("[^"]*"|[^\s\[\]"#]+|\S)')
_GML_KEY = re.compile(r'[^\d\[\]"+.-][^"]*')


def read_gml(text: str) -> RawGraph:
    nodes: list[dict[str, str]] = []
    pairs, graphs = [], []
    for path, record in _gml_records(text):
        if path == ["graph", "node"]:
            nodes.append(record)
            require_few_nodes(len(nodes))
        elif path == ["graph", "edge"]:
            pairs.append((record.get("source"), record.get("target")))
        elif path == ["graph"]:
            graphs.append(record)
    if len(graphs) != 1:
        raise _invalid("GML", f"it has {len(graphs)} graphs, and needs one")
    ids = [node.get("id") for node in nodes]
    if len(known := set(ids)) < len(ids) and None not in known:
        raise _invalid("GML", "two nodes have the same id")
    for end in set(chain.from_iterable(pairs)) - known - {None}:
        raise _invalid("GML", f"an edge ends at {shown(end)}, which is no node's id")
    is_directed = graphs[0].get("directed", "0").lower() not in ("0", "false", "")
    return _graph("GML", dict(zip(ids, nodes, strict=True)), pairs, is_directed)


def _gml_records(text: str) -> Iterator[tuple[list[str], dict[str, str]]]:
    """Each [ … ] as it closes: the keys that lead to it, and its plain values."""
    path: list[str] = []
    records: list[dict[str, str]] = [{}]
    key = ""
    for match in _GML_TOKEN.finditer(text):
        if (token := match[1]) is None:
            continue
        if key and token == "[":
            path.append(key)
            records.append({})
        elif key and token not in ("]", '"'):
            records[-1].setdefault(key, _gml_value(token))
        elif not key and token == "]" and path:
            yield path, records.pop()
            path.pop()
        elif not key and (token.isalpha() or _GML_KEY.fullmatch(token)):
            key = token
            continue
        else:
            line = text.count("\n", 0, match.start()) + 1
            raise _invalid(
                "GML",
                f"line {line} has {shown(token)} where it needs a {'value' if key else 'key'}",
            )
        key = ""
    if path or key:
        raise _invalid("GML", "it ends before its last ]")


def _gml_value(token: str) -> str:
    if token[0] == '"':
        return re.sub(r"&#?\w+;", lambda entity: html.unescape(entity[0]), token[1:-1])
    return token.lstrip("+0") or "0" if token.lstrip("+").isdecimal() else token


def read_graphml(text: str) -> RawGraph:
    if "<!ENTITY" in text:
        raise InputError("XML entities are not read, since they can fill the memory. Remove them.")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))  # decoded already
    except (ElementTree.ParseError, ValueError) as error:
        raise _invalid("GraphML", str(error)) from None
    if (graph := root.find("{*}graph")) is None:
        raise _invalid("GraphML", "it has no <graph>")
    if graph.find(".//{*}hyperedge") is not None:
        raise InputError("it has a hyperedge. Replace it with edges between two nodes each.")
    keys = {key.get("id"): key.attrib for key in root.iterfind("{*}key")}
    nodes = {}
    for node in graph.iterfind(".//{*}node"):
        if node.find("{*}graph") is None or _is_linked(graph, node):  # or it only groups others
            nodes[node.get("id")] = _graphml_attributes(node, keys)
            require_few_nodes(len(nodes))
    is_directed, pairs = graph.get("edgedefault") == "directed", []
    edges = graph.findall(".//{*}edge")
    is_mixed = any(edge.get("directed") == "true" for edge in edges) or is_directed
    for edge in edges:
        pairs.append((edge.get("source"), edge.get("target")))
        if is_mixed and edge.get("directed", str(is_directed).lower()) == "false":
            pairs.append(pairs[-1][::-1])
    return _graph("GraphML", nodes, pairs, is_mixed)


def _is_linked(graph: ElementTree.Element, node: ElementTree.Element) -> bool:
    ends = ((edge.get("source"), edge.get("target")) for edge in graph.iterfind(".//{*}edge"))
    return node.get("id") in chain.from_iterable(ends)


def _graphml_attributes(node: ElementTree.Element, keys: Mapping[Any, Any]) -> dict[str, Any]:
    found = {}
    for data in node.iterfind("{*}data"):
        if (drawn := data.find(".//{*}NodeLabel")) is not None:  # where yEd keeps it
            found["label"] = drawn.text
        elif not len(data):
            key, value = keys.get(data.get("key"), {}), data.text
            if key.get("attr.type") in ("float", "double") and re.fullmatch(r"-?\d+", value or ""):
                value = f"{value}.0"  # as networkx shows it
            found[key.get("attr.name", data.get("key"))] = value
    return found


def _graph(
    form: str,
    nodes: Mapping[Any, Mapping[str, Any]],
    pairs: Sequence[Sequence[Any]],
    directed: bool,
) -> RawGraph:
    if None in nodes or None in chain.from_iterable(pairs):
        raise _invalid(form, "a node has no id, or an edge no source or target")
    found = from_ends(chain.from_iterable(pairs), nodes)
    attributes = [*nodes.values(), *[{}] * (len(found.ids) - len(nodes))]
    return RawGraph(found.ids, found.edges, labels_of(attributes), directed)


def _invalid(form: str, cause: str) -> InputError:
    return InputError(f"not valid {form}: {cause[:200]}. Correct the file, or export it again.")
