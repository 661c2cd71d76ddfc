"""One agent of a deployment, inside the caller's own event loop."""

import asyncio
import contextlib
import dataclasses
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from paretomesh.agents.spec import AgentSpec
from paretomesh.common import wording
from paretomesh.common.errors import InputError
from paretomesh.member import Member
from paretomesh.orchestrator.deployment.member_folder import read_agent_folder
from paretomesh.orchestrator.deployment.run_member import agent_logger, run_agent
from paretomesh.scenarios import values
from paretomesh.scenarios.checks.criteria import Criteria, require_one_kind_of_code
from paretomesh.scenarios.checks.objectives import Problem, sense_of
from paretomesh.scenarios.checks.ownership import View
from paretomesh.scenarios.checks.variables import per_variable
from paretomesh.scenarios.scenario import Agent
from paretomesh.scenarios.specs import checked_parts
from paretomesh.transport.registry import TransportChoice, new_transport

_Objective = str | Callable[..., Any] | Mapping[str, Any]


@contextlib.asynccontextmanager
async def join(
    folder: str | Path,
    *,
    objective: _Objective | None = None,
    maximize: _Objective | None = None,
    criteria: Mapping[str, _Objective] | None = None,
    gradient: Callable[..., Any] | None = None,
    constraints: str | Sequence[str] = (),
    start: ArrayLike | Mapping[str, ArrayLike] | None = None,
    transport: TransportChoice | None = None,
    transport_options: Mapping[str, Any] | None = None,
) -> AsyncIterator[Member]:
    """Run one agent of a deployment on this event loop, for as long as an `async with` lasts.

    Entering the block does not wait for the rest of the team. Stay in it until the run ends: to the
    team, leaving early is the same as a crash.

    Args:
        folder: DIR/agents/NAME, as `paretomesh deploy` wrote it. Checkpoints and the log go to the
            `state` folder in it.
        objective: Replaces the folder's, and takes the same forms as `Agent.objective`. A function
            is called in another thread, so a slow one does not stall the loop. It must give the
            same value for the same point for as long as the agent is joined.
        maximize: Takes the place of `objective` for an agent that was deployed with `maximize`.
        criteria: Takes the place of `objective` in a team with criteria, in the form of
            `Agent.criteria`. Each replaces the folder's term of that name, and the others stay.
        gradient: The gradient of an `objective` that is a function. Without it, finite differences
            are used.
        constraints: Formulas such as "x + y <= 4", which hold in addition to the folder's. Like
            `objective`, they may mention only what is among `Member.variables`.
        start: Replaces the folder's first decision vector, in any form of `Agent.start`.
        transport: A `Transport` instance or subclass to use in place of the one that the folder
            names, such as one that wraps an open radio. A folder for zeromq takes no other.
        transport_options: Replace the folder's options of the same names.

    Yields:
        The running agent, as a `Member`.

    Raises:
        InputError: On entry, if the folder or an argument cannot be used, or the folder is already
            running.
        TransportError: On entry, if a port is taken or a broker cannot be reached.
        ParetomeshError: On exit, if the run failed or this agent lost its team, unless
            `Member.wait` or `Member.updates` has raised that already.

    Example:
        Both agents run in this program, with objectives of its own, and the orchestrator beside it.

        >>> import asyncio, subprocess, sys
        >>> from paretomesh import join
        >>> command = [sys.executable, "-m", "paretomesh"]
        >>> deploy = [*command, "deploy", "paper-1", "--method", "admm", "--out", "team"]
        >>> _ = subprocess.run(deploy, check=True, capture_output=True)
        >>> async def take_part(name, objective):
        ...     async with join(f"team/agents/{name}", objective=objective) as member:
        ...         return await member.wait(), member.x.round(4)
        >>> async def main():
        ...     return await asyncio.gather(
        ...         take_part("agent1", lambda x: (x[0] - 3) ** 2), take_part("agent2", "(x - 3)^2")
        ...     )
        >>> with subprocess.Popen([*command, "orchestrator", "team/orchestrator"]):
        ...     asyncio.run(main())
        [('converged', array([3.])), ('converged', array([3.]))]
    """
    found = read_agent_folder(Path(folder))
    notes: list[str] = []
    spec = _with_overrides(
        found.part.spec, objective, maximize, criteria, gradient, constraints, start, notes
    )
    node = replace(found.node, options=found.node.options | dict(transport_options or {}))
    if transport_options:
        new_transport(transport or node.transport).check_options(node.options)
    found = dataclasses.replace(
        found,
        part=replace(found.part, spec=spec, follow=True),  # the program says when to leave
        node=node,
        warnings=(*found.warnings, *notes),
    )
    log = agent_logger(found, "warning")
    member = Member(spec)
    running = asyncio.create_task(run_agent(found, log, transport, member._attach))
    running.add_done_callback(member._end)
    try:
        await member._changed.wait()  # until the agent has started, or failed to
        member._raise_if_failed()
        yield member
        await member._linger()
    finally:
        running.cancel()
        await asyncio.wait([running])
    if not member._error_was_raised:
        member._raise_if_failed()


def _with_overrides(
    spec: AgentSpec,
    objective: _Objective | None,
    maximize: _Objective | None,
    criteria: Mapping[str, _Objective] | None,
    gradient: Callable[..., Any] | None,
    constraints: str | Sequence[str],
    start: ArrayLike | Mapping[str, ArrayLike] | None,
    notes: list[str],
) -> AgentSpec:
    bounds = spec.lower, spec.upper
    problem = Problem(spec.variables, spec.shapes, spec.parameters, bounds, Path.cwd(), notes)
    if owned := spec.ownership:
        places = np.arange(len(spec.variables))
        problem = problem.within(View(spec.variables, spec.shapes, owned, places), spec.name)
    who = f"agent {spec.name!r}"
    if start is not None:
        with values.at("start"):
            end = owned.own_end if owned else None
            first = per_variable(start, spec.variables, spec.shapes, end=end)
        spec = replace(spec, start=np.append(first, spec.start[len(first) :]))
    if spec.criteria and any(each is not None for each in (objective, maximize, gradient)):
        raise InputError(
            f"The team has criteria ({wording.listed(spec.criteria)}), so the {who} has no "
            f"objective or gradient of its own. Give criteria={{{spec.criteria[0]!r}: …}}."
        )
    if criteria is not None:
        spec = _with_criteria(spec, criteria, problem)
    if objective is not None or maximize is not None:
        key = "maximize" if spec.maximize else "objective"
        if sense_of(objective, maximize) != key:  # the orchestrator would show the wrong sign
            raise InputError(f"The {who} was deployed with {key}. Give {key}=, or deploy again.")
        with values.at(key):
            given = maximize if spec.maximize else objective
            checked = problem.objective(given, gradient, who, spec.start, spec.maximize)
            spec = replace(spec, objective=checked)
    elif gradient is not None:
        raise InputError("gradient: it needs its function. Give objective= too.")
    problem.datasets.classes.settle()
    with values.at("constraints"):
        added = problem.constraints(constraints, f"The {who}'s", spec.start)
    fixed = {name: None for name in spec.settable if problem.scope.parameters[name].is_fixed}
    if clashes := [name for name in fixed if any(name in c.parameters for c in spec.changes)]:
        raise InputError(
            f"The scenario changes {wording.listed(clashes)} while the team runs, so a formula "
            "cannot use that as an index, an axis or an exponent. Write the number there instead."
        )
    return replace(spec, constraints=spec.constraints + added, settable=spec.settable | fixed)


def _with_criteria(spec: AgentSpec, given: Mapping[str, _Objective], problem: Problem) -> AgentSpec:
    stated = Criteria([Agent(spec.name, criteria=given)], [spec.name])
    # The folder says whether a criterion is maximized only where the agent has a term in it.
    senses = {spec.criteria[part.criterion]: part.maximize for part in spec.parts}
    for name, maximize in zip(stated.names, stated.maximized, strict=True):
        if name not in senses:
            raise InputError(
                f"criteria: the agent {spec.name!r} was deployed with no term in {name!r}."
                f"{wording.suggestion(name, senses)} It has: {wording.listed(senses) or 'none'}. "
                'To add one, deploy again with "0" for it.'
            )
        if maximize != senses[name]:
            verb, form = ("minimizes", "…") if maximize else ("maximizes", "{'maximize': …}")
            raise InputError(f"criteria: the team {verb} {name!r}. Give {{{name!r}: {form}}}.")
    maximizing = [part.criterion for part in spec.parts if part.maximize]
    new = checked_parts(stated.terms[0], spec.criteria, maximizing, spec.name, problem, spec.start)
    parts = tuple({part.criterion: part for part in spec.parts + new}.values())
    require_one_kind_of_code(parts, spec.criteria, spec.name)
    return replace(spec, parts=parts)
