import gzip
import json
import re
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest

from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits
from paretomesh.scenarios.graphs.topologies import TOPOLOGIES
from paretomesh.scenarios.loading import load
from paretomesh.scenarios.prepare import prepare
from paretomesh.scenarios.readers import rows, toml
from paretomesh.scenarios.scenario import Agent, Scenario
from paretomesh.scenarios.template import template
from support.scenario_files import bits, scenario_text, team_of, write

ZOO = Path(__file__).parents[2].parent / "shared" / "graphs"
NAMES = ("a", "New York", "Zoë", "d")
EDGES = [("a", "Zoë"), ("Zoë", "New York"), ("Zoë", "d"), ("d", "a")]
GRAPH = nx.Graph(EDGES)
NUMBERED = nx.convert_node_labels_to_integers(GRAPH, label_attribute="label")
MATRIX = nx.to_pandas_adjacency(GRAPH, NAMES)
R_MATRIX = MATRIX.set_axis(range(1, 5)).set_axis(["V1", "V2", "V3", "V4"], axis=1)
GML = "\n".join(nx.generate_gml(GRAPH))
GRAPHML = "\n".join(nx.generate_graphml(NUMBERED))
CSV = "".join(f"{one},{other}\n" for one, other in EDGES)
FORMS = {
    "g.gml": GML,
    "raw accents.gml": ('Creator "yFiles"\n' + GML.replace("&#235;", "ë")).encode("cp1252"),
    "bracket below.txt": GML.replace("graph [", "graph\n[").encode("utf-16"),
    "both ways.gml": "\n".join(nx.generate_gml(GRAPH.to_directed())),
    "labels.graphml": GRAPHML,
    "ids.xml": "\n".join(nx.generate_graphml(GRAPH)),
    "no namespace.graphml": "<graphml>" + GRAPHML.partition(">")[2],
    "latin.graphml": (
        '<?xml version="1.0" encoding="ISO-8859-1"?>' + GRAPHML.replace("&#235;", "ë")
    ).encode("latin-1"),
    "links.json": json.dumps(nx.node_link_data(GRAPH, edges="links")).encode("utf-8-sig"),
    "edges.json": json.dumps(nx.node_link_data(NUMBERED.to_directed(), edges="edges")),
    "d3.json": json.dumps(
        {
            "nodes": [{"name": name} for name in GRAPH],
            "links": [{"source": one, "target": other} for one, other in NUMBERED.edges],
        }
    ),
    "pairs.json": json.dumps(EDGES),
    "list.csv": CSV,
    "header.csv": "Our links\n\nTarget,Source\n" + CSV.upper(),
    "own header.csv": "one end,other end\n" + CSV,
    "weights.tsv": CSV.replace(",", "\t").replace("\n", "\t0,5\r\n"),
    "spaces.edgelist": '# a, b\na Zoë {}\nZoë  "New York" {"w": 1, "v": 2}\nZoë d # x\nd a\n',
    "from zero.txt": "0 2\n2 1\n2 3\n3 0\n",
    "from one.txt": "1 3\n3 2\n3 4\n4 1\n",
    "list.xlsx": {"Links": [["from", "to"], *EDGES]},
    "matrix.csv": MATRIX.to_csv(),
    "matrix with a title.csv": "Links;;\n"
    + (MATRIX / 2).to_csv(sep=";", decimal=",", index_label="node"),
    "matrix in another order.csv": MATRIX.iloc[::-1, [1, 0, 3, 2]].to_csv(),
    "matrix with a top.csv": MATRIX.to_csv(index=False),
    "matrix with a left.csv": MATRIX.to_csv(header=False),
    "bare matrix.txt": MATRIX.to_csv(index=False, header=False, sep=" "),
    "list.csv.gz": gzip.compress(CSV.encode()),
    "any header.csv": "Abfahrt,Ziel,km\n" + CSV.replace("\n", ",3\n"),
    "buses.csv": "line,from_bus,to_bus,x\n7,1,3,.1\n8,3,2,.1\n9,3,4,.1\n10,4,1,.1\n",
    "matpower.txt": "fbus tbus r x\n1 3 0 1\n3 2 0 1\n3 4 0 1\n4 1 0 1\n",
    "from pandas.csv": pd.DataFrame(EDGES, columns=["p", "q"]).to_csv(),
    "r list.csv": '"","V1","V2"\n"1",1,3\n"2",3,2\n"3",3,4\n"4",4,1\n',
    "r list.txt": '"from" "to"\n"1" 1 3\n"2" 3 2\n"3" 3 4\n"4" 4 1\n',
    "r matrix.csv": R_MATRIX.to_csv(quoting=2),
    "r matrix.txt": R_MATRIX.to_csv(sep=" ", index_label=False),
    "r matrix with a top.csv": R_MATRIX.to_csv(index=False),
    "r frame.csv": R_MATRIX.set_axis(NAMES, axis=1).to_csv(),
    "r names on the left.csv": R_MATRIX.set_axis(NAMES).to_csv(),
    "r names with dots.csv": MATRIX.rename(columns={"New York": "New.York"}).to_csv(),
    "savetxt.txt": "".join(f"{a:.18e} {b:.18e}\n" for a, b in [(1, 3), (3, 2), (3, 4), (4, 1)]),
    "five columns.txt": "1 3 5 -1 2\n3 2 5 1 2\n3 4 5 1 2\n4 1 5 1 2\n",
    "odd attributes.gml": GML.replace("id ", "x NaN y 1e5 z -Inf _w .5 g [ id 9 ] id "),
    "odd attributes.graphml": re.sub(
        "(<node [^>]*>)", r'\1<data key="v">1, 2</data><data key="n">NA</data>', GRAPHML
    ).replace("<key", '<key id="v" attr.type="vector_float"/><key id="n" attr.type="int"/><key'),
}


def team_with(folder, name, content, names=NAMES):
    write(folder / name, content)
    return team_of(folder, scenario_text(names, network=f'file = "{name}"'))


def graph_edges(size, graph, seed=0):
    agents = [Agent(f"a{place}", "x1^2") for place in range(size)]
    return prepare(Scenario(agents, 1, graph=graph, seed=seed, method="admm")).plan.edges


@pytest.mark.parametrize("name", FORMS)
def test_a_graph_file_equals_the_listed_edges(tmp_path, name):
    clean = team_of(tmp_path, scenario_text(NAMES, network=f"edges = {json.dumps(EDGES)}"))
    assert clean.plan.edges == ((0, 2), (0, 3), (1, 2), (2, 3))
    assert [spec.neighbours for spec in clean.specs] == [(2, 3), (2,), (0, 1, 3), (0, 2)]
    assert bits(team_with(tmp_path, name, FORMS[name])) == bits(clean)


def gml(labels, edges, directed=0):
    nodes = [f'node [ id {place} label "{label}" ]' for place, label in enumerate(labels)]
    pairs = [f"edge [ source {one} target {other} ]" for one, other in edges]
    return "\n".join([f"graph [ directed {directed}", *nodes, *pairs, "]"])


def test_repeats_are_merged_and_loops_dropped_with_notes(tmp_path):
    team = team_with(tmp_path, "g.gml", gml("abc", [(0, 1), (1, 0), (0, 1), (1, 2), (2, 2)]), "abc")
    assert team.plan.edges == ((0, 1), (1, 2))
    assert team.warnings == (
        "Merged 2 repeated edges in g.gml.",
        "Dropped 1 self-loop in g.gml, at c.",
    )


def test_nodes_go_by_label_if_unique_and_else_by_id(tmp_path):
    star = [(0, 1), (0, 2)]
    assert team_with(tmp_path, "g.gml", gml("201", star), "012").plan.edges == ((0, 2), (1, 2))
    assert team_with(tmp_path, "g.gml", gml("221", star), "012").plan.edges == ((0, 1), (0, 2))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0 1\n1 2\n", ((0, 1), (1, 2))),
        ("0 1 1\n1 2 1\n0 2 1\n", ((0, 1), (0, 2), (1, 2))),
        ("0 1 1\n1 0 0\n1 0 0\n", ((0, 1), (0, 2))),
        (".5 .5 0\n.25 .5 .25\n0 .5 .5\n", ((0, 1), (1, 2))),
        (",0,1\n0,1,2\n1,2,3\n2,1,3\n", ((0, 1), (0, 2), (1, 2))),
        (",0,1,2\n0,0,0,1\n1,0,0,1\n2,1,1,0\n", ((0, 2), (1, 2))),
    ],
)
def test_small_squares_of_numbers_are_told_apart(tmp_path, content, expected):
    assert team_with(tmp_path, "g.txt", content, "abc").plan.edges == expected


STAR, RING = ((0, 1), (0, 2), (0, 3)), ((0, 1), (0, 3), (1, 2), (2, 3))


@pytest.mark.parametrize(
    ("content", "expected", "said"),
    [
        ("4 3\n0 1\n0 2\n0 3\n", STAR, "read as the counts"),
        ("4 6\n1 2\n2 1\n1 3\n3 1\n1 4\n4 1\n", STAR, "read as the counts"),
        ("4 4\n1 2\n2 3\n3 4\n4 1\n", RING, "read as the counts"),
        ("4 3\n1 2 5\n1 3 5\n1 4 5\n", STAR, "read as the counts"),
        ("4 4\n0 1 1 1\n1 0 0 0\n1 0 0 0\n1 0 0 0\n", STAR, "read as the counts"),
        ("3 2\n0 1\n1 2\n", ((0, 1), (1, 2), (2, 3)), ""),
        ("1 2 5 1\n2 3 5 1\n3 4 5 1\n4 1 5 1\n", RING, "read as an edge list"),
        ("0 2 0 1\n3 0 1 0\n0 2 0 1\n4 0 1 0\n", RING, ""),
        ("c a star\np edge 4 3\ne 1 2\ne 1 3\ne 1 4\n", STAR, ""),
        (
            " [,1] [,2] [,3] [,4]\n[1,] 0 1 1 1\n[2,] 1 0 0 0\n[3,] 1 0 0 0\n[4,] 1 0 0 0\n",
            STAR,
            "",
        ),
        ("edge,head,tail\n7,1,2\n8,1,3\n9,1,4\n", STAR, ""),
        ("p,q,r\n1,2,7\n1,3,7\n1,4,7\n", STAR, "under 'p' and 'q'"),
        ("3 4 1\n1 2\n2 3\n", ((0, 1), (1, 2), (2, 3)), "row 1 has 3 cells"),
        ("4 3\n1 2\n1 3\n1 4\n", None, "may be an edge, or the counts"),
        ("1 2 4\n2 1 3\n3 2 4\n4 1 3\n", None, "a node and its neighbours"),
    ],
)
def test_numbers_with_two_readings_get_a_word(tmp_path, content, expected, said):
    if expected is None:
        with pytest.raises(InputError, match=said):
            team_with(tmp_path, "g.txt", content, "abcd")
    else:
        team = team_with(tmp_path, "g.txt", content, "abcd")
        assert team.plan.edges == expected
        assert said in team.warnings[0] if said else not team.warnings


def test_a_long_list_is_read_in_blocks_up_to_the_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_CHARACTERS", 200)
    monkeypatch.setattr(limits, "MAX_AGENTS", 30)
    names, edges = [f"n{place}" for place in range(30)], tuple(nx.complete_graph(30).edges)
    text = "".join(f"n{a} n{b} 2\nn{b} n{a} 2\n" + "# next\n" * (b == 29) for a, b in edges)
    monkeypatch.setattr(limits, "MAX_EDGES", len(edges))
    assert team_with(tmp_path, "g.txt", text, names).plan.edges == edges
    for more, cause in (("n1 n2 0\n", "weight 0"), ("n1 n30 1\n", "more nodes")):
        with pytest.raises(InputError, match=cause):
            team_with(tmp_path, "g.txt", text + more, names)
    monkeypatch.setattr(limits, "MAX_EDGES", len(edges) - 1)
    with pytest.raises(InputError, match="more edges than the limit"):
        team_with(tmp_path, "g.txt", text, names)


def test_a_scenario_past_a_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(toml, "_QUICK_CHARACTERS", 0)
    monkeypatch.setattr(limits, "MAX_AGENTS", 3)
    monkeypatch.setattr(limits, "MAX_EDGES", 2)
    network = 'edges = [["a", "b"], ["b", "a"], ["b", "c"]]'
    assert team_of(tmp_path, scenario_text("abc", network=network)).plan.edges == ((0, 1), (1, 2))
    for text, things in (
        (scenario_text("abc", network=network.replace('"b", "a"', '"c", "a"')), "edges"),
        (scenario_text("abcdefghijklm"), "agents"),
    ):
        with pytest.raises(InputError, match=f"more {things} than the limit"):
            team_of(tmp_path, text + "not TOML")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gml("abc", [(0, 1), (1, 0), (1, 2)], 1), "'b' has an edge to 'c', but not the other way"),
        ("a,b,c\n0,1,1\n1,0,0\n0,0,0\n", "'a' has an edge to 'c', but not the other way"),
        ("Source,Target,Type\na,b,Directed\nb,c,Directed\n", "directed"),
        (gml("abc", [(0, 1)]), "2 components: {a, b}; {c}"),
        ("a b\n", "2 components: {a, b}; {c}"),
        (gml("abz", [(0, 1), (1, 2)]), "unknown agent 'z'"),
        (gml("aab", [(0, 1), (1, 2)]), "labels are not unique"),
        ("a b\ny z\nb c\n", "unknown agent 'y'"),
        ("a b c\nb c\n", "row 1 has 3 cells"),
        ("a,b\nb,\n", "row 2 names only one end"),
        ("a,b,1\nb,c,0\n", "weight 0"),
        (",a,b,c\na,0,1,\nb,1,0,1\nc,1,1,0\n", "row 2, column 'c' is empty"),
        (",a,b,c\na,0,1,x\nb,1,0,1\nc,1,1,0\n", "row 2, column 'c' holds 'x'"),
        (",a,b,c\na,0,1,1\nb,1,0,1\nz,1,1,0\n", "a row but no column for 'z'"),
        (",a,b,c\na,0,1,1\nb,1,0,1\n", "a column but no row for 'c'"),
        ("graph [ node [", "not valid GML"),
        ("graph [ " + "a [ " * 10_000, "not valid GML"),
        ("<graphml><graph>", "not valid GraphML"),
        ('<!DOCTYPE g [<!ENTITY a "aa">]><graphml/>', "entities"),
        ('{"nodes": ["a"], "links": [["a", "b"]]}', "ends at 'b'"),
        ("[" * 100_000, "not valid JSON"),
        ("", "empty"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"network\.file: .*g\.txt: .*{cause}"):
        team_with(tmp_path, "g.txt", content, "abc")


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_topologies_are_connected_and_follow_the_seed(topology):
    for size in (1, 2, 3, 4, 5, 7, 30):
        for seed in range(4):
            edges = graph_edges(size, topology, seed)
            graph = nx.empty_graph(size)
            graph.add_edges_from(edges)
            assert nx.is_connected(graph) and len(graph) == size and graph.size() == len(edges)
            assert edges == graph_edges(size, topology, seed)
    is_random = topology in ("small-world", "random", "geometric")
    assert (graph_edges(30, topology, 1) != graph_edges(30, topology, 2)) == is_random


def test_fixed_topologies_equal_those_of_networkx():
    twins = {
        "complete": nx.complete_graph(6),
        "ring": nx.cycle_graph(6),
        "path": nx.path_graph(6),
        "star": nx.star_graph(5),
        "grid": nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 3)),
    }
    for name, graph in twins.items():
        expected = tuple(sorted(tuple(sorted(edge)) for edge in graph.edges))
        assert graph_edges(6, name) == graph_edges(6, graph) == expected


def initialized(folder, graph_file):
    destination = folder / "new" / "team.toml"
    return load(write(destination, template(graph_file, destination)))


def test_the_template_has_an_agent_per_node(tmp_path):
    names = ['say "hi"', "back\\slash", "{x}", "東京 🤖"]
    text = json.dumps(nx.node_link_data(nx.path_graph(names), edges="links"))
    plan = prepare(initialized(tmp_path, write(tmp_path / "a 'graph'.json", text))).plan
    assert plan.agents == tuple(names) and plan.edges == ((0, 1), (1, 2), (2, 3))
    assert plan.algorithm.method == "admm"


def test_the_template_refuses_a_graph_that_cannot_run(tmp_path):
    with pytest.raises(InputError, match="2 components"):
        template(write(tmp_path / "g.txt", "a b\nc d\n"))


@pytest.mark.skipif(not ZOO.is_dir(), reason="the Topology Zoo's files are not at hand")
def test_topology_zoo(tmp_path):
    counts = {
        "Abilene.gml": (11, 14),
        "Airtel.gml": (16, 26),
        "Airtel.graphml": (16, 26),
        "Cogentco.gml": (197, 243),
        "Geant2012.graphml": (40, 61),
    }
    for name, expected in counts.items():
        plan = prepare(initialized(tmp_path, ZOO / name)).plan
        assert (len(plan.agents), len(plan.edges)) == expected
    with pytest.raises(InputError, match=r"39 nodes and 62 edges.*4 components"):
        template(ZOO / "DeutscheTelekom.gml")
