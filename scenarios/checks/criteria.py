"""The team's criteria, and the caps and targets on them or on the agents' objectives."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from paretomesh.agents.objectives.spec import is_cvxpy, is_python
from paretomesh.agents.spec import Budget, Part
from paretomesh.common import wording
from paretomesh.common.codec import Array
from paretomesh.common.errors import InputError
from paretomesh.scenarios import values
from paretomesh.scenarios.names import TeamNames, ranked_names
from paretomesh.scenarios.scenario import Agent

_MAXIMIZED = 'criteria = { profit = { maximize = "…" } }'


def _is_maximized(given: Any) -> bool:
    return isinstance(given, Mapping) and "maximize" in given


def stated_objectives(agent: Agent) -> Iterator[tuple[str, Any]]:
    """Each with its key, and unchecked."""
    if not (isinstance(agent.criteria, Mapping) and agent.criteria):
        yield from ((key, getattr(agent, key)) for key in ("objective", "maximize"))
        return
    for name, given in agent.criteria.items():
        yield f"criteria.{name}", given["maximize"] if _is_maximized(given) else given


class Criteria:
    """`terms` has, for each agent, its objective by criterion. `maximized` is by criterion."""

    def __init__(self, agents: Sequence[Agent], names: Sequence[str]) -> None:
        self.terms: list[dict[str, Any]] = []
        senses: dict[str, tuple[bool, str]] = {}
        for name, agent in zip(names, agents, strict=True):
            self.terms.append({})
            with values.at(f"agents[{name!r}].criteria"):
                for criterion, (given, maximize) in _terms(agent).items():
                    sense, first = senses.setdefault(criterion, (maximize, name))
                    if sense != maximize:
                        one, other = (name, first) if maximize else (first, name)
                        raise InputError(
                            f"{one!r} maximizes {criterion!r}, but {other!r} minimizes it. Write "
                            f"it alike for all agents, as in {_MAXIMIZED}."
                        )
                    self.terms[-1][criterion] = given
        self.names, self.maximized = tuple(senses), [sense for sense, _ in senses.values()]
        for name, agent, terms in zip(names, agents, self.terms, strict=True) if senses else ():
            has_maximize = agent.maximize is not None and not terms
            if agent.objective is not None or has_maximize or agent.gradient is not None:
                key = next(
                    k for k in ("objective", "maximize", "gradient") if vars(agent)[k] is not None
                )
                raise InputError(
                    f"agents[{name!r}].{key}: the team has criteria ({wording.listed(senses)}), "
                    "and priorities are over those alone. Move it into the agent's criteria, or "
                    "remove it."
                )


def _terms(agent: Agent) -> dict[str, tuple[Any, bool]]:
    given = values.by_name(agent.criteria, 'by name, such as { fuel = "sumsq(u)", time = "t" }')
    names = ranked_names(given)
    marked: Any = [] if agent.maximize is None or not given else agent.maximize
    marked = [marked] if isinstance(marked, str) else marked
    if not (isinstance(marked, list | tuple) and all(each in names for each in marked)):
        raise InputError(
            f"beside criteria, maximize can only name some of them. Write {_MAXIMIZED} instead."
        )
    found = {}
    for name, term in zip(names, given.values(), strict=True):
        with values.at(name):
            is_wrapped = _is_maximized(term)
            term = values.table(term, ("maximize",))["maximize"] if is_wrapped else term
        found[name] = term, is_wrapped or name in marked
    return found


def require_one_kind_of_code(parts: Sequence[Part], criteria: Sequence[str], agent: str) -> None:
    """A cone program has no room for a function that can only be evaluated."""
    python, cvxpy = (
        [criteria[part.criterion] for part in parts if is_kind(part.objective)]
        for is_kind in (is_python, is_cvxpy)
    )
    if python and cvxpy:
        raise InputError(
            f"agents[{agent!r}].criteria: {python[0]!r} is a Python function and {cvxpy[0]!r} is "
            "written in CVXPY, and one agent cannot solve both together. Write them alike, or one "
            "as a formula, or give them to two agents."
        )


def _by_objective(given: Any, objectives: TeamNames, example: str) -> dict[int, float]:
    given = given.to_dict() if hasattr(given, "to_dict") else given
    given = values.by_name(given, f"by the {objectives.kind}'s name, such as {example}")
    found = {}
    for name, value in given.items():
        index = objectives.index(name)
        with values.at(name):
            found[index] = values.number(value)
    return found


def checked_caps(
    given: Any, objectives: TeamNames, maximizing: Sequence[int], budgets: Sequence[Budget]
) -> tuple[Budget, ...]:
    caps = []
    for index, worst in _by_objective(given, objectives, "{ emissions = 40 }").items():
        if (name := objectives.names[index]) in (budget.name for budget in budgets):
            raise InputError(f"{name!r} is also the name of a budget. Rename one of them.")
        caps.append(Budget(name, ">=" if index in maximizing else "<=", np.array(worst), index))
    return tuple(caps)


def checked_targets(given: Any, objectives: TeamNames, maximizing: Sequence[int]) -> Array:
    """In the sign of what is minimized."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, list | tuple) and len(given) == len(objectives):
        given = dict(zip(objectives.names, given, strict=True))
    targets = np.zeros(len(objectives))
    for index, value in _by_objective(given, objectives, "{ cost = 900 }").items():
        targets[index] = 0.0 - value if index in maximizing else value
    return targets
