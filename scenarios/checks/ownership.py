"""Who owns which variables, and which of them each agent's spec must hold.

Mentions are found from the formulas' names alone, so the graph is known before any is parsed.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from paretomesh.agents.formula import entries
from paretomesh.agents.formula.syntax.lexer import tokens
from paretomesh.agents.formula.syntax.names import letters
from paretomesh.agents.formula.syntax.parser import qualified_names
from paretomesh.agents.spec import Ownership
from paretomesh.agents.variables import Indices, Shapes, blocks, entry_names
from paretomesh.common import wording
from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits, values
from paretomesh.scenarios.checks.criteria import stated_objectives
from paretomesh.scenarios.checks.variables import checked_variables
from paretomesh.scenarios.graphs.mentions import mention_edges
from paretomesh.scenarios.graphs.topologies import Edge
from paretomesh.scenarios.names import TeamNames, loose, tidy
from paretomesh.scenarios.scenario import Agent, Scenario

NO_VARIABLES = (
    'problem.variables is missing. Under [problem], add variables = ["x"], or give the agents '
    "variables of their own."
)


class View(NamedTuple):
    """The variables of one agent's spec."""

    variables: tuple[str, ...]
    shapes: Shapes
    ownership: Ownership
    places: Indices  # in the team's flat vector


def has_own_variables(agents: Sequence[Agent]) -> bool:
    return not all(_is_absent(agent.variables) for agent in agents)


def _is_absent(given: Any) -> bool:
    return given is None or (isinstance(given, list | tuple | Mapping) and not given)


def _texts(given: Any) -> list[str]:
    """The formulas among `given`. Anything else is refused later, where it is parsed."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    given = list(given.values()) if isinstance(given, Mapping) else given
    given = given if isinstance(given, Collection) and not isinstance(given, str) else [given]
    return [text for text in given if isinstance(text, str)]


def _formulas(agent: Agent) -> Iterator[tuple[str, str]]:
    for key, text in stated_objectives(agent):
        if isinstance(text, str) and ".py:" not in text:
            yield key, text
    for key in ("constraints", "contributes"):
        yield from ((key, text) for text in _texts(getattr(agent, key)))


def _keys(given: Any) -> set[str]:
    return set(map(tidy, given)) if isinstance(given, Mapping) else set()


class Layout:
    """The team's flat vector: the team-wide variables, then each agent's own as OWNER.NAME."""

    def __init__(self, scenario: Scenario, team: TeamNames) -> None:
        self._scenario, self._team = scenario, team
        self.variables: tuple[str, ...] = ()
        self.shapes: Shapes = {}
        self.owners: dict[str, int] = {}
        has_own = has_own_variables(scenario.agents)
        if scenario.variables is None and not has_own:
            raise InputError(NO_VARIABLES)
        if not (has_own and _is_absent(scenario.variables)):
            with values.at("problem.variables"):
                self.variables, self.shapes = checked_variables(scenario.variables)
        self.team_wide = self.shapes or dict.fromkeys(self.variables, ())
        self.own: list[Shapes] = [{} for _ in team.names]
        if has_own:
            self._add_own_variables()
        self._blocks = blocks((), self.shapes)
        # By agent: the others' variables that it uses, and those that it mentions.
        self._uses: list[list[str]] = []
        self._mentioned: list[set[str]] = [set() for _ in team.names]
        for index, (name, agent) in enumerate(zip(team.names, scenario.agents, strict=True)):
            with values.at(f"agents[{name!r}].uses"):
                self._uses.append(self._checked_uses(agent.uses, index))
            for key, text in _formulas(agent) if has_own else ():
                with values.at(f"agents[{name!r}].{key}"):
                    self._mentioned[index].update(self.named_in(text, index))
        with values.at("problem.constraints"):
            for text in _texts(scenario.constraints) if has_own else ():
                named = self.named_in(text)
                for owner in {self.owners[name] for name in named}:
                    self._mentioned[owner].update(self.named_in(text, owner))

    def _add_own_variables(self) -> None:
        self.shapes, size = dict(self.team_wide), len(self.variables)
        for index, owner in enumerate(self._team.names):
            if _is_absent(given := self._scenario.agents[index].variables):
                continue
            with values.at(f"agents[{owner!r}].variables"):
                if next(tokens(f"{owner}.x")).text == f"{owner}.x":
                    raise InputError(
                        f"rename the agent: a formula reads '{owner}.' as a module, as in "
                        f"{owner}.exp(x), so nobody could name its variables."
                    )
                names, shapes = checked_variables(given)
                self.own[index], size = shapes or dict.fromkeys(names, ()), size + len(names)
                limits.within(size, limits.MAX_VARIABLES, "variables", "Make the problem smaller.")
                for name, shape in self.own[index].items():
                    if name in self.team_wide or f"{owner}.{name}" in self.team_wide:
                        raise InputError(
                            f"{name!r} is also the name of a team-wide variable. Rename one of "
                            "them."
                        )
                    self.shapes[f"{owner}.{name}"], self.owners[f"{owner}.{name}"] = shape, index
        self.variables = entry_names(self.shapes)

    def _checked_uses(self, given: Any, agent: int) -> list[str]:
        found = []
        for name in map(tidy, values.texts(given, 'names such as "drone.p"')):
            if name in self.owners:
                found += [name] * (self.owners[name] != agent)
            elif name not in self.team_wide and name not in self.own[agent]:
                raise self._unknown(name)
        return list(dict.fromkeys(found))

    def named_in(self, text: str, reader: int | None = None) -> list[str]:
        """The agents' own variables that a formula writes as OWNER.NAME, but for the reader's."""
        found = []
        for owner, name in qualified_names(text):
            if (full := f"{owner}.{name}") not in self.owners:
                is_own = reader is not None and owner == self._team.names[reader]
                if name != "T" and not (is_own and name in self._bare_names(reader)):
                    raise self._unknown(full)
            elif name == "T" and owner in self._bare_names(reader):
                raise InputError(
                    f"{full!r} could be the transpose of {owner}, or the variable T of the agent "
                    f"{owner}. Rename one of them."
                )
            elif self.owners[full] != reader:
                found.append(full)
        return list(dict.fromkeys(found))

    def _bare_names(self, reader: int | None) -> set[str]:
        names = {*self.team_wide, *_keys(self._scenario.parameters)}
        if reader is None:
            return names
        return {*names, *self.own[reader], *_keys(self._scenario.agents[reader].parameters)}

    def _unknown(self, full: str) -> InputError:
        owner, dot, name = full.partition(".")
        if not dot:
            meant = next((each for each in self.owners if each.endswith(f".{full}")), "drone.p")
            return InputError(f"{wording.shown(full)} names no owner. Write it like {meant!r}.")
        if owner not in self._team.names:
            return InputError(f"in {wording.shown(full)}: {self._team.unknown(owner)}")
        index = self._team.index(owner)
        remedy = wording.suggestion(full, [f"{owner}.{each}" for each in self.own[index]])
        if name in self.team_wide:
            remedy = f" Write the team-wide one as {name!r}."
        elif name in _keys(self._scenario.agents[index].parameters):
            remedy = " That is its private parameter. To share it, move it to problem.parameters."
        return InputError(
            f"{owner} has no variable {wording.shown(name)} of its own.{remedy} "
            f"It has: {wording.listed(self.own[index]) or 'none'}."
        )

    def edges(self) -> tuple[Edge, ...]:
        """The graph that follows from who mentions whom."""
        pairs = [
            (agent, self.owners[name])
            for agent, mentioned in enumerate(self._mentioned)
            for name in (*mentioned, *self._uses[agent])
        ]
        groups: dict[str, list[int]] = {}
        for index, agent in enumerate(self._scenario.agents):
            for budget in sorted(_keys(agent.contributes)):
                groups.setdefault(budget, []).append(index)
        return mention_edges(len(self._team), pairs, [*groups.values(), self._team_wide_users()])

    def _team_wide_users(self) -> list[int]:
        """A guess from spellings. A wrong one costs only speed, since agents pass entries on."""
        known = set(map(loose, self.team_wide))

        def mentions(text: str) -> bool:
            names = {token.text for token in tokens(text) if token.kind == "name"}
            return any(
                loose(name) in known or known.issuperset(letters(name) or [""]) for name in names
            )

        if not known:
            return []
        by_all = any(map(mentions, _texts(self._scenario.constraints)))
        return [
            index
            for index, agent in enumerate(self._scenario.agents)
            if by_all
            or any(callable(f) or isinstance(f, Mapping) for _, f in stated_objectives(agent))
            or any(mentions(text) for _, text in _formulas(agent))
        ]

    def views(self, neighbours: Sequence[Sequence[int]]) -> list[View]:
        names = [
            [*self.team_wide, *(f"{owner}.{name}" for name in own), *uses]
            for owner, own, uses in zip(self._team.names, self.own, self._uses, strict=True)
        ]
        rest = [
            sorted(mentioned.difference(given), key=lambda name: self._blocks[name].first)
            for given, mentioned in zip(names, self._mentioned, strict=True)
        ]
        # A problem needs a variable, so an agent that has none uses the smallest of a neighbour's.
        for agent in (queue := [i for i, given in enumerate(names) if given or rest[i]]):
            for other in neighbours[agent]:
                if not names[other] and not rest[other]:
                    names[other] = [min(names[agent] + rest[agent], key=self._size)]
                    queue.append(other)
        return [self.view(given, rest[agent], agent) for agent, given in enumerate(names)]

    def view(self, given: Sequence[str], rest: Sequence[str], agent: int | None = None) -> View:
        """Of the variables that an objective is `given`, and the `rest`, by their team's names."""
        names = [*given, *rest]
        is_own = [agent is not None and self.owners.get(name) == agent for name in names]
        shapes = {
            name.removeprefix(f"{self._team.names[self.owners[name]]}.")
            if own
            else name: self.shapes[name]
            for name, own in zip(names, is_own, strict=True)
        }
        firsts = tuple(self._blocks[name].first for name in names)
        sizes, team_wide = list(map(self._size, names)), len(self.team_wide)
        ends = [sum(sizes[:count]) for count in (team_wide, team_wide + sum(is_own), len(given))]
        ends.append(len(self.variables))
        places = entries.ranges(np.array(firsts, np.intp), np.array(sizes, np.intp))
        return View(entry_names(shapes), shapes, Ownership(firsts, *ends), places)

    def _size(self, name: str) -> int:
        return math.prod(self.shapes[name])

    def for_every_owner(self, given: Any) -> Any:
        """A table of bounds with OWNER.NAME for each bare name. An explicit one prevails."""
        if not isinstance(given, Mapping) or not self.owners:
            return given
        given = {tidy(name): value for name, value in given.items()}
        bare = {full: name for full in self.owners if (name := full.rpartition(".")[2]) in given}
        spread = set(bare.values())
        kept = {name: value for name, value in given.items() if name not in spread}
        return {full: given[name] for full, name in bare.items()} | kept
