"""Checks the method's options and fills in their defaults."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from paretomesh.agents.methods import METHODS
from paretomesh.agents.spec import MINMAX, SCALARIZATIONS, WEIGHTED_SUM, Algorithm
from paretomesh.common import wording
from paretomesh.common.errors import InputError
from paretomesh.scenarios import limits, values
from paretomesh.scenarios.checks.ownership import has_own_variables
from paretomesh.scenarios.scenario import Scenario, is_unstated
from paretomesh.scenarios.team import Change

_MINMAX = re.compile("min[-_ ]max", re.IGNORECASE)
OPTIONS: dict[str, Callable[[Any], Any]] = {
    "method": lambda value: values.choice(value, METHODS),
    "step": values.positive,
    "step_decay": values.not_negative,
    "priority_step": values.number,
    "rounds": lambda value: values.whole(value, 1, limits.MAX_ROUNDS),
    "tolerance": values.positive,
    "barrier_every": lambda value: values.whole(value, 1, limits.MAX_ROUNDS),
    "barrier": values.flag,
    "scalarization": lambda value: values.choice(_MINMAX.sub(MINMAX, str(value)), SCALARIZATIONS),
}


def checked_options(given: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Those of the method's options that are given. `prefix` goes before a key in messages."""
    checked = {}
    for key, check in OPTIONS.items():
        if given.get(key) is not None:
            with values.at(prefix + key):
                checked[key] = check(given[key])
    return checked


def overridden(scenario: Scenario, options: Mapping[str, Any]) -> Scenario:
    """A copy with its own options checked, and replaced by any in `options`."""
    own = {"method": str(Scenario.method), "step_decay": 0.0, "barrier_every": 1}
    own |= {"scalarization": WEIGHTED_SUM, "barrier": True}
    own |= checked_options(vars(scenario), "algorithm.")
    only_admm = {
        "own variables": has_own_variables(scenario.agents),
        "budgets": isinstance(scenario.budgets, Mapping) and scenario.budgets,
        "caps": isinstance(scenario.caps, Mapping) and scenario.caps,
        'scalarization = "minmax"': {**own, **options}["scalarization"] == MINMAX,
        "barrier = false": not {**own, **options}["barrier"],
    }
    needs = next((feature for feature, is_used in only_admm.items() if is_used), "")
    if needs and (scenario.method is None or is_unstated(scenario.method)):
        own["method"] = "admm"
    merged: dict[str, Any] = {**own, **options}
    if needs and merged["method"] != "admm":
        place = "the option method" if "method" in options else "algorithm.method"
        raise InputError(f'{place}: {merged["method"]} cannot take {needs}. Choose "admm".')
    before, after = METHODS[str(own["method"])], METHODS[merged["method"]]
    had_tolerance = "tolerance" in own or before.default_tolerance is not None
    if "rounds" in own.keys() - options.keys() and not had_tolerance and after.default_tolerance:
        # The scenario's rounds were the run length of a method with no tolerance. The new method
        # has one, so they become a limit, which must not cut it short.
        merged["rounds"] = max(merged["rounds"], after.default_rounds)
    if "step" in options:
        merged["agents"] = [dataclasses.replace(agent, step=None) for agent in scenario.agents]
    return dataclasses.replace(scenario, **merged)


def checked_algorithm(scenario: Scenario, largest_degree: int, last_change: int) -> Algorithm:
    method = METHODS[scenario.method]
    default = 1 / (largest_degree + 1)  # inside (0, 1/Δmax), where the priorities converge
    priority_step = default if scenario.priority_step is None else scenario.priority_step
    if priority_step <= 0 or priority_step * largest_degree >= 1:
        raise InputError(
            f"algorithm.priority_step: {priority_step:g} must lie strictly between 0 and 1/Δmax = "
            f"{1 / max(largest_degree, 1):g}, where Δmax = {largest_degree} is the most "
            f"neighbours that an agent has. Remove it to get {default:g}."
        )
    return Algorithm(
        method=scenario.method,
        priority_step=priority_step,
        step_decay=scenario.step_decay if method.needs_step else 0.0,
        rounds=scenario.rounds or min(last_change + method.default_rounds, limits.MAX_ROUNDS),
        tolerance=scenario.tolerance or method.default_tolerance,
        barrier_every=scenario.barrier_every,
        scalarization=scenario.scalarization,
        barrier=scenario.barrier,
    )


def check_without_barrier(scenario: Scenario, is_sweep: bool, changes: Sequence[Change]) -> None:
    refusals = {
        "a sweep, whose batches need all agents to begin together": is_sweep,
        "barrier_every": scenario.barrier_every > 1,
        "a change with leave = true, since no round is common to all; stop that agent instead": any(
            change.is_leaving for change in changes
        ),
    }
    for what in (what for what, is_used in refusals.items() if is_used and not scenario.barrier):
        raise InputError(
            f"algorithm.barrier: a run with no barrier cannot take {what}. Remove one of the two."
        )


def checked_steps(
    scenario: Scenario, names: Sequence[str], notes: list[str]
) -> tuple[float | None, ...]:
    steps = []
    for name, agent in zip(names, scenario.agents, strict=True):
        with values.at(f"agents[{name!r}].step"):
            steps.append(scenario.step if agent.step is None else values.positive(agent.step))
    if not METHODS[scenario.method].needs_step:
        return (None,) * len(names)
    if without := [name for name, step in zip(names, steps, strict=True) if step is None]:
        whose = f" for {wording.listed(without)}" if len(without) < len(names) else ""
        raise InputError(
            f"algorithm.step is missing, and the method {scenario.method} needs a step{whose}. "
            'Give one, such as step = 0.01, or choose method = "admm", which needs none.'
        )
    sizes = sorted(set(filter(None, steps)))
    if len(sizes) > 1 and scenario.method == "priority-gradient":
        notes.append(
            f"The agents' steps are unequal ({sizes[0]:g} to {sizes[-1]:g}). A larger step acts "
            "as a higher priority, so the team ends at another Pareto point than the priorities "
            "ask for. Give all agents one step to avoid that."
        )
    if scenario.step_decay > 1:
        notes.append(
            f"With step_decay = {scenario.step_decay:g}, above 1, the steps have a finite sum, so "
            "the agents may stop short of the optimum."
        )
    return tuple(steps)
