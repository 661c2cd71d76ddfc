"""Limits on sums over the agents, and what each agent contributes to them."""

from typing import Any, Literal, cast

import numpy as np

from paretomesh.agents.formula.properties.convexity import convexity_warning
from paretomesh.agents.formula.syntax import shaped
from paretomesh.agents.formula.syntax.folding import FoldingError, negate
from paretomesh.agents.formula.syntax.lexer import tokens
from paretomesh.agents.formula.syntax.names import Scope
from paretomesh.agents.formula.syntax.parser import parse_array, parse_constraint
from paretomesh.agents.formula.tree import Expression, Known, numbers
from paretomesh.agents.solver.constraints import Constraints
from paretomesh.agents.spec import Budget
from paretomesh.agents.variables import Shape
from paretomesh.common import wording
from paretomesh.common.codec import Array, Arrays
from paretomesh.common.errors import InputError
from paretomesh.scenarios import values
from paretomesh.scenarios.checks.objectives import Problem
from paretomesh.scenarios.names import distinct_names

_NEEDS = {"<=": "convex", ">=": "concave", "==": "linear"}


class Budgets:
    """Collects the contributions, since each limit takes the shape that they have in common."""

    def __init__(self, given: Any, parameters: Arrays) -> None:
        self._stated: dict[str, Budget] = {}
        self._shapes: dict[str, Shape] = {}  # of those that have a contributor so far
        for name, text in _table(given, '{ charger = "<= 7" }').items():
            with values.at(name):
                self._stated[name] = _budget(name, text, parameters)

    def contributions(
        self, given: Any, problem: Problem, constraints: tuple[str, ...], start: Array
    ) -> dict[str, str]:
        found = {}
        for name, text in _table(given, '{ charger = "charge" }').items():
            if (budget := self._stated.get(name)) is None:
                raise InputError(
                    f"unknown budget {name!r}.{wording.suggestion(name, self._stated)} "
                    f"problem.budgets has: {wording.listed(self._stated) or 'none'}."
                )
            with values.at(name):
                is_number = isinstance(text, int | float)
                found[name] = repr(values.number(text)) if is_number else values.text(text)
                node, shape = parse_array(found[name], problem.scope, doubts := list[str]())
                problem.note_doubts(f"The contribution to {name}", doubts)
                self._widen(budget, shape)
                if _curves_wrongly(node, budget.sense, problem, constraints, start):
                    raise InputError(
                        f"{wording.shown(text)} is not {_NEEDS[budget.sense]}, as it must be under "
                        f"'{budget.sense}'. Rewrite it, or contribute a variable of the agent's "
                        "own and tie that to the formula by a constraint."
                    )
        return found

    def _widen(self, budget: Budget, shape: Shape) -> None:
        so_far = self._shapes.get(budget.name, budget.limit.shape)
        try:
            self._shapes[budget.name] = shaped.common_shape(so_far, shape)
            shaped.checked(self._shapes[budget.name])
        except FoldingError as error:
            raise InputError(f"beside the limit and the other contributions, {error}") from None

    def settled(self) -> tuple[Budget, ...]:
        for name in (name for name in self._stated if name not in self._shapes):
            raise InputError(
                f"nobody contributes to {name!r}. Remove it, or give some agents "
                f'contributes = {{ {name} = "…" }}.'
            )
        return tuple(
            Budget(name, budget.sense, np.broadcast_to(budget.limit, self._shapes[name]).copy())
            for name, budget in self._stated.items()
        )


def _table(given: Any, example: str) -> dict[str, Any]:
    given = values.by_name(given, f"by the budget's name, such as {example}")
    return dict(zip(distinct_names(given), given.values(), strict=True))


def _budget(name: str, text: Any, parameters: Arrays) -> Budget:
    sign = next(tokens(text)) if isinstance(text, str) else None
    if sign is None or sign.kind not in _NEEDS:
        raise InputError(
            f'{wording.shown(text)} must start with <=, >= or ==, as in "<= 7". What is added up '
            "goes under each agent's contributes."
        )
    try:
        node, shape = parse_array(text[sign.start + len(sign.text) :], Scope((), {}, parameters))
    except InputError as error:
        problem = str(error).replace(" The variables are .", "")
        raise InputError(
            f"a limit is a number, or a formula of problem.parameters: {problem}"
        ) from None
    assert isinstance(node, Known)
    limit = values.array(np.broadcast_to(numbers(node), node.size).reshape(shape))
    return Budget(name, cast(Literal["<=", ">=", "=="], sign.kind), limit)


def _curves_wrongly(
    node: Expression, sense: str, problem: Problem, constraints: tuple[str, ...], start: Array
) -> bool:
    if sense == "==" or node.degree <= 1:
        return node.degree > 1
    # The agent's constraints may keep it where the formula is convex, as p >= 0 does for p^3.
    relations = [each for text in constraints for each in parse_constraint(text, problem.scope)]
    region = Constraints(problem.lower, problem.upper, relations)
    node = negate(node) if sense == ">=" else node
    return bool(convexity_warning(node, region.lower, region.upper, start))
