"""Reads GML, GraphML, node-link JSON, edge lists and adjacency matrices, told apart by content."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from paretomesh.common import wording
from paretomesh.common.compat import re
from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits, values
from paretomesh.scenarios.graphs.edge_tables import graph_from_sheet
from paretomesh.scenarios.graphs.markup import read_gml, read_graphml
from paretomesh.scenarios.graphs.raw_graph import RawGraph, from_pairs, labels_of, require_few_nodes
from paretomesh.scenarios.names import tidy
from paretomesh.scenarios.readers.files import COMPRESSED_SUFFIXES, read_unpacked
from paretomesh.scenarios.readers.rows import split_text
from paretomesh.scenarios.readers.text import accept_guess, decode
from paretomesh.scenarios.readers.workbooks import is_workbook, read_workbook

_GML_START = re.compile(r'(?m)^[ \t]*+(?:\w++[ \t]++"[^"\n]*+"[ \t]*+)*+graph\s*+\[')
_FORMATS = "GML, GraphML, node-link JSON, an edge list or an adjacency matrix"
_OTHER_FORMATS = (".dot", ".gv", ".gexf", ".net", ".adjlist", ".mtx", ".yaml", ".yml")
# How to know each, and what makes a plain table of it.
_DIALECTS = (
    (r"\{", r"(?m)[ \t,;]\{.*", ""),  # networkx.write_edgelist puts attributes in braces
    (r"\[,1\]", r"\[,?(\d+),?\]", r"\1"),  # R prints a matrix with [,1] above and [1,] beside it
    (
        r"\A(?:c\b.*\n|\n)*+p (?:edge|col|sp) +\d+ +\d+ *\n",
        r"(?m)^(?:[cp]\b.*|[ae] )",
        "",
    ),  # DIMACS
)


def read_graph(path: Path, notes: list[str], agents: Collection[str] = ()) -> RawGraph:
    data = read_unpacked(path, limits.MAX_TEXT_BYTES)
    is_packed = path.suffix.lower() in COMPRESSED_SUFFIXES
    suffix = Path(path.stem if is_packed else path.name).suffix.lower()
    with values.at(path):
        if suffix in _OTHER_FORMATS:
            raise InputError(f"{suffix} files cannot be read. Save the graph as {_FORMATS}.")
        if is_workbook(data):
            sheet = read_workbook(data, agents)
            raw_graph = graph_from_sheet(sheet, agents, doubts := list(sheet.notes))
        else:
            text, is_guess = decode(data, agents)
            if is_guess:
                accept_guess(text, path, notes)
            raw_graph = _parse(text, suffix, agents, doubts := [])
        if not raw_graph.ids:
            raise InputError(f"the file has no nodes. It must be {_FORMATS}.")
    notes += (f"{path.name}: {doubt}" for doubt in doubts)
    return raw_graph


def _parse(text: str, suffix: str, agents: Collection[str], notes: list[str]) -> RawGraph:
    if suffix == ".graphml" or re.match(r"\s*<(\?xml|!--|!DOCTYPE|graphml)", text):
        return read_graphml(text)
    if suffix == ".json" or re.match(r"\s*(\{|\[\s*[\[{])", text):
        return _json(text)
    if suffix == ".gml" or ("graph" in text and _GML_START.search(text)):
        return read_gml(text)
    for mark, pattern, plain in _DIALECTS:
        text = re.sub(pattern, plain, text) if re.search(mark, text) else text
    return graph_from_sheet(split_text(text, agents), agents, notes)


def _json(text: str) -> RawGraph:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}. Correct the file.") from None
    if isinstance(document, list):
        return from_pairs(map(_ends, document))
    keys = [key for key in ("links", "edges") if isinstance(document, dict) and key in document]
    if len(keys) != 1 or not isinstance(document.get("nodes"), list):
        raise InputError('node-link JSON needs a list "nodes", and a list "links" or "edges".')
    require_few_nodes(len(document["nodes"]))
    nodes = [node if isinstance(node, dict) else {"id": node} for node in document["nodes"]]
    with values.at(keys[0]):
        listed = from_pairs(map(_ends, values.items(document[keys[0]], "edges")))
    ids = [tidy(node.get("id", place)) for place, node in enumerate(nodes)]
    if len(set(ids)) < len(ids):
        raise InputError("two nodes have the same id. Give each its own.")
    labels = labels_of(nodes)
    ends = set(listed.ids)
    # D3 lets an edge name its ends by id, by name, or by place in the list.
    places = [] if any(name.isdigit() for name in ids) else list(map(str, range(len(ids))))
    for names in (ids, labels or [], places):
        place = {name: place for place, name in enumerate(names)}
        if len(place) == len(ids) and ends <= place.keys():
            at = [place[name] for name in listed.ids]
            edges = [(at[one], at[other]) for one, other in listed.edges]
            return RawGraph(ids, edges, labels, document.get("directed") in (True, "true"))
    stray = wording.shown(min(ends - set(ids)))
    raise InputError(f'an edge ends at {stray}, which is not among the "nodes". Add it there.')


def _ends(edge: Any) -> tuple[str, str]:
    if isinstance(edge, list) and len(edge) == 2:
        return tidy(edge[0]), tidy(edge[1])
    for one, other in (("source", "target"), ("from", "to")):
        if isinstance(edge, dict) and one in edge and other in edge:
            return tidy(edge[one]), tidy(edge[other])
    raise InputError(f'the edge {wording.shown(edge)} needs a "source" and a "target".')
