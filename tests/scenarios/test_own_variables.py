"""Own variables and budgets, from a scenario to each agent's spec, and what `check` says."""

import json

import networkx as nx
import numpy as np
import pytest

from paretomesh import Agent, InputError, Scenario, load
from paretomesh.agents.spec import Ownership
from paretomesh.agents.statement import mentions_of
from paretomesh.scenarios.prepare import prepare
from support.deployments import command
from support.scenario_files import bits, write


def trio(a=(), b=(), **keys):
    agents = [
        Agent(**{"name": "a", "objective": "sumsq(p)", "variables": {"p": 2}} | dict(a)),
        Agent(**{"name": "b", "objective": "p^2 + q^2", "variables": ["p", "q"]} | dict(b)),
        Agent("c", "sumsq(u)", variables={"u": [2, 2]}, start=7),
    ]
    return Scenario(agents, **keys)


def units(count, **keys):
    agents = [Agent(f"g{i}", "p^2", variables=["p"], contributes={"d": "p"}) for i in range(count)]
    return Scenario(agents, budgets={"d": "== 5"}, **keys)


def test_a_spec_has_team_wide_then_own_then_used_then_mentioned_variables():
    a = {"uses": ["c.u", "a.p"], "constraints": "a.p <= b.q + z", "start": [1, 2, 3]}
    bounds = {"lower": {"b.p": -2, "p": -1, "z": 0}, "upper": 9}
    team = prepare(trio(a, {"start": {"q": 5}}, variables=["z"], **bounds))
    plan, (first, second, _) = team.plan, team.specs
    assert plan.variables[:6] == ("z", "a.p[0]", "a.p[1]", "b.p", "b.q", "c.u[0,0]")
    assert plan.owners == {"a.p": 0, "b.p": 1, "b.q": 1, "c.u": 2}
    assert list(first.shapes.items()) == [("z", ()), ("p", (2,)), ("c.u", (2, 2)), ("b.q", ())]
    assert first.ownership == Ownership((0, 1, 5, 4), 1, 3, 7, len(plan.variables))
    assert first.start.tolist() == [1, 2, 3, 7, 7, 7, 7, 5]
    assert first.lower.tolist() == [0, -1, -1, *[-np.inf] * 5] and set(first.upper) == {9}
    assert (second.variables, second.lower.tolist()) == (("z", "p", "q"), [0, -2, -np.inf])
    assert sorted(mentions_of(first).entries) == [0, 1, 2, 4]


def test_a_shared_constraint_on_own_variables_goes_only_to_their_owners():
    rules = ("a.p.T <= b.q", "z >= 1")
    specs = prepare(trio(variables=["z"], constraints=rules)).specs
    assert [spec.constraints for spec in specs] == [rules, rules, rules[1:]]
    assert [list(spec.shapes)[2:] for spec in specs] == [["b.q"], ["q", "a.p"], []]


def test_other_objectives_are_over_the_variables_up_to_those_used():
    keys = {"uses": "b.q", "constraints": "p <= c.u"}
    quadratic = {"quadratic": 2, "linear": {"b.q": 4}}
    found = prepare(trio(keys | {"objective": quadratic})).specs[0].objective
    assert (found.matrix.tolist(), found.vector.tolist()) == ([2, 2, 2], [0, 0, 4])
    data = {"least_squares": np.ones((5, 2)), "target": np.ones(5), "intercept": "b.q"}
    found = prepare(trio(keys | {"objective": data})).specs[0].objective
    assert (found.features.shape, found.intercept) == ((5, 3), 2)


def test_agents_with_no_variable_use_one_of_a_neighbour():
    agents = [Agent("far", "0"), Agent("near", 0), Agent("a", "q^2", variables={"p": 9, "q": []})]
    specs = prepare(Scenario(agents, graph="path")).specs
    assert [spec.variables for spec in specs[:2]] == [("a.q",)] * 2
    assert mentions_of(specs[0]).entries == [9]


def test_a_limit_takes_the_shape_of_the_contributions():
    agents = [
        Agent("a", "sumsq(x)", contributes={"rows": "x", "one": 2}),
        Agent("b", "sumsq(x)", contributes={"rows": "sqrt(x[0])"}),
    ]
    budgets = {"rows": "≥ 2*cap", "one": "<= 3"}
    scenario = Scenario(agents, {"x": 3}, parameters={"cap": [[1], [2]]}, budgets=budgets)
    team = prepare(scenario)
    found = [(each.name, each.sense, each.limit.tolist()) for each in team.plan.budgets]
    assert found == [("rows", ">=", [[2] * 3, [4] * 3]), ("one", "<=", 3)]
    assert team.plan.constrained and team.specs[0].ownership is None
    assert [mentions_of(spec).budgets for spec in team.specs] == [[0, 1], [0]]


def giving(text, budget="<= 1", **keys):
    return trio(b={"contributes": {"power": text}, **keys}, budgets={"power": budget})


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (trio({"objective": "bb.q^2"}), r"\['a'\].objective: .*agent 'bb'. Did you mean 'b'"),
        (trio({"constraints": "b.qq <= 1"}), "b has no variable 'qq'.*Did you mean 'b.q'"),
        (trio({"objective": "b.k"}, {"parameters": {"k": 1}}), "its private parameter"),
        (trio({"uses": ["q"]}), "uses: 'q' names no owner. Write it like 'b.q'"),
        (trio({"name": "np"}), "rename the agent.*module"),
        (trio(variables=["q"]), "'q' is also the name of a team-wide variable"),
        (trio(parameters={"u": 1}), "'u' is also the name of an agent's own variable"),
        (trio({"parameters": {"p": 1}}), "'p' is also the name of one of its variables"),
        (trio({"objective": "sum(p.T)"}, {"name": "p", "variables": ["T"]}), "the transpose"),
        (trio({"objective": sum, "uses": "b.q", "parameters": {"b_q": 1}}), "mean b_q or b.q"),
        (trio({"objective": sum, "variables": None, "constraints": "b.q <= 1"}), "uses = "),
        (trio({"start": {"b.r": 1}, "uses": "b.q"}), "start: unknown variable 'b.r'"),
        (trio(constraints=np.array(3.0)), "problem.constraints: must be a list"),
        (trio(constraints="q >= 0"), "Say whose, as in 'b.q'"),
        (trio(lower={"b.u": 0}), "problem.lower: unknown variable 'b.u'"),
        (trio(method="nids", step=1), 'nids cannot take own variables. Choose "admm"'),
        (trio(method="priority-gradient"), "priority-gradient cannot take own variables"),
        (Scenario([Agent("a", "x")], ["x"], budgets={"d": "<= 1"}, method="nids"), "take budgets"),
        (Scenario([Agent("a", "1")]), "problem.variables is missing"),
        (trio({"contributes": {"powr": "p"}}, budgets={"power": "<= 1"}), "mean 'power'"),
        (trio(budgets={"power": "<= 1"}), "nobody contributes to 'power'"),
        (giving("p", 7), "must start with <=, >= or =="),
        (giving("p", "<= p"), "a formula of problem.parameters"),
        (giving("[p, q]", "<= [1, 2, 3]"), r"shapes \[3\] and \[2\] do not fit"),
        (giving("-p^2"), "not convex"),
        (giving("p^3"), "not convex"),
        (giving("abs(p)", ">= 1"), "not concave"),
        (giving("p*q", "== 1"), "not linear"),
    ],
)
def test_a_refusal_names_the_cause(scenario, message):
    with pytest.raises(InputError, match=message):
        prepare(scenario)


@pytest.mark.parametrize(
    ("scenario", "convex"),
    [
        (giving("p^3 + b.q", constraints="p >= 0"), True),
        (giving("-p^2", ">= -1"), True),
        (giving("p^2 - 1e-30*cos(1e16*p)"), False),  # too fine to be seen, and so not refused
        (trio({"objective": "p[0]*b.q"}), False),
    ],
)
def test_convexity_covers_contributions_and_others_variables(scenario, convex):
    assert prepare(scenario, sweep=True).plan.convex is convex


def test_defaults_change_only_with_own_variables():
    plain = Scenario([Agent(name, "x^2") for name in "abcd"], ["x"], step=1)
    assert (plain.graph, plain.method) == ("complete", "priority-gradient")
    plan = prepare(plain).plan
    assert (len(plan.edges), plan.algorithm.method) == (6, "priority-gradient")
    plan = prepare(units(4)).plan
    assert (len(plan.edges), plan.algorithm.method) == (4, "admm")
    assert len(prepare(units(4, graph="complete")).plan.edges) == 6
    assert not prepare(trio()).plan.constrained
    assert prepare(trio(upper={"c.u": 1})).plan.constrained


def test_the_graph_follows_from_who_mentions_whom():
    assert prepare(trio({"uses": "c.u"}, {"objective": "sum(c.u)"})).plan.edges == ((0, 2), (1, 2))
    assert prepare(trio({"uses": "c.u"})).plan.edges == ((0, 1), (0, 2))
    both = {"objective": "z^2 + sum(c.u)"}
    assert len(prepare(trio(both, both, variables=["z"])).plan.edges) == 3


def test_a_large_budget_gets_small_specs_and_a_sparse_graph_of_small_diameter():
    team = prepare(units(1000))
    graph = nx.Graph(team.plan.edges)
    assert {spec.variables for spec in team.specs} == {("p",)}
    assert max(degree for _, degree in graph.degree) <= 5
    assert len(graph) == 1000 and nx.diameter(graph, usebounds=True) <= 20


LINE = """
problem = { variables = ["z"], budgets = { power = "<= [1, 2]" } }
agents = [
  { name = "a", variables = { p = 3 }, objective = "z^2", contributes = { power = "p[1:]" } },
  { name = "b", variables = ["q"], objective = "q^2", contributes = { power = "q" } },
  { name = "c", variables = ["r"], objective = "r^2 + a.p[0]^2" },
]
"""


def test_a_file_means_what_python_does(tmp_path):
    loaded = load(write(tmp_path / "line.toml", LINE))
    assert list(loaded.graph.edges) == [("a", "b"), ("a", "c")]
    built = Scenario(loaded.agents, ["z"], budgets=loaded.budgets, name="line")
    assert bits(prepare(loaded)) == bits(prepare(built))


def test_check_shows_what_is_held_and_sent(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)  # `main` would take pytest's own
    file = write(tmp_path / "line.toml", LINE + 'network.topology = "path"')
    found = json.loads(command(capsys, "check", file, "--json")[1])
    assert found["holds"] == {
        "a": {"own": 3, "team_wide": 1, "others": 0, "passed_on": 0, "told": 0},
        "b": {"own": 1, "team_wide": 0, "others": 0, "passed_on": 1, "told": 1},
        "c": {"own": 1, "team_wide": 0, "others": 1, "passed_on": 0, "told": 1},
    }
    assert [link["numbers"] for link in found["links"]] == [[4, 3], [2, 1]]
    assert found["budgets"]["power"] == {"sense": "<=", "limit": [1, 2], "contributors": ["a", "b"]}
    assert found["analysis"]["priority_rounds"] == 2 and found["analysis"]["not_applicable"]
    text = command(capsys, "check", file)[1]
    for line in (
        "b: 1 own, 1 only to pass on",
        "a – b: 4 there, 3 back",
        "Budget power: <= 1 to 2",
    ):
        assert line in text
    assert "exactly after 2 rounds" in text and "tenfold" not in text
    text = command(capsys, "check", "paper-1")[1]
    assert "for every agent: 1 team-wide" in text and "spanning tree" not in text


@pytest.mark.parametrize(
    ("formula", "is_mentioned"),
    [("s.t.sum()", True), ("2 + s.t.T @ p", True), ("s.t. s.t", True), ("s.t.p", False)],
)
def test_the_variable_t_of_an_agent_s_is_told_from_subject_to(formula, is_mentioned):
    reader = Agent("b", "sumsq(p)", variables={"p": 2}, constraints=f"{formula} >= 1")
    team = prepare(Scenario([Agent("s", "sumsq(t)", variables={"t": 2}), reader]))
    assert ("s.t" in team.specs[1].shapes) == is_mentioned
