"""Running a whole team from here: as coroutines, as processes, or on Ray."""

import asyncio
import contextlib
import importlib.util
import os
import sys
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from paretomesh.agents.objectives.spec import CvxpyFunction
from paretomesh.agents.spec import AgentSpec
from paretomesh.orchestrator.conductor import Planner
from paretomesh.orchestrator.driver import RunningOrchestrator
from paretomesh.orchestrator.folder import Launch, RunFolder
from paretomesh.orchestrator.host import Assignment, hosted_agents, open_stations, run_agents
from paretomesh.orchestrator.portable import portable_spec, transport_name
from paretomesh.orchestrator.processes import Exit, run_process, supervise
from paretomesh.orchestrator.record import RunRecord
from paretomesh.orchestrator.worker import WORKER_VARIABLE, Orders
from paretomesh.scenarios.team import TeamPlan
from paretomesh.transport.errors import InputError, ParetomeshError, missing_extra
from paretomesh.transport.logs import Logger, new_logger
from paretomesh.transport.registry import TransportChoice, new_transport
from paretomesh.transport.wire import ORCHESTRATOR
from paretomesh.transport.wiring import (
    Address,
    Secrets,
    StationConfig,
    free_addresses,
    one_station_each,
    wire_stations,
)

MOST_PROCESSES = 256
_SHARING_TRANSPORTS = ("zeromq", "memory")  # on these, one process's agents share a station
# A Unix socket's whole path ends at about 100 bytes, of which Ray's own names take 65.
_LONGEST_TEMP_DIR = {"processes": 60, "ray": 15}
_EXIT_S = 1.0
Wiring = list[tuple[StationConfig, Secrets]]


@dataclass(frozen=True, kw_only=True)
class Job:
    """A run that is ready to start. Only agents are ever handed `specs`, each its own."""

    plan: TeamPlan
    specs: Sequence[AgentSpec]
    launch: Launch
    transport: TransportChoice
    folder: RunFolder | None = None
    planner: Planner | None = None
    console_level: str = "warning"
    on_start: Callable[[RunningOrchestrator], None] = lambda _: None

    def logger(self) -> Logger:
        return new_logger(self.folder.log if self.folder else None, self.console_level)


def check_launch(job: Job) -> None:
    """Refuses what cannot be launched, before anything is started or written."""
    plan, launch = job.plan, job.launch
    if os.environ.get(WORKER_VARIABLE) and launch.mode != "coroutines":
        raise InputError(
            "loading its objective's file started another run. "
            'Put that call under `if __name__ == "__main__":`.'
        )
    new_transport(job.transport).check_options(plan.network.options)
    in_cvxpy = any(isinstance(spec.objective, CvxpyFunction) for spec in job.specs)
    if in_cvxpy and launch.mode != "ray" and not importlib.util.find_spec("cvxpy"):
        raise missing_extra("A CVXPY objective", "cvxpy")
    if launch.mode == "coroutines":
        return
    if launch.mode == "ray" and not importlib.util.find_spec("ray"):
        raise missing_extra("--mode ray", "ray")
    if job.transport == "memory":
        raise InputError(
            "The memory transport works only inside one process. "
            "Use --mode coroutines without --workers, or --transport zeromq."
        )
    name, importable = transport_name(job.transport)
    if not importable:
        raise InputError(
            f"Agent processes cannot load the transport {name}. Pass its class, defined at the "
            'top level of a module other than the main script, or use mode="coroutines".'
        )
    if launch.mode == "processes" and min(launch.workers or 1e9, len(plan.agents)) > MOST_PROCESSES:
        raise InputError(
            f"That would start more than {MOST_PROCESSES} processes. "
            f"Spread the agents over fewer, with --workers {os.cpu_count() or 2}."
        )
    for spec in job.specs:
        portable_spec(spec)


async def launch_team(job: Job) -> RunRecord:
    """Raises TransportError if the transport cannot be opened; all else ends in a record."""
    if job.launch.mode == "coroutines":
        return await _run_coroutines(job)
    usual = tempfile.gettempdir()
    parent = usual if len(os.fsencode(usual)) <= _LONGEST_TEMP_DIR[job.launch.mode] else "/tmp"
    # Only this user can enter the folder, so nobody else can connect to the sockets in it.
    with tempfile.TemporaryDirectory(
        prefix="paretomesh-", dir=parent, ignore_cleanup_errors=True
    ) as scratch:
        if job.launch.mode == "ray":
            from paretomesh.orchestrator.ray_cluster import run_on_ray

            return await run_on_ray(job, scratch)
        groups = worker_groups(job.plan, job.launch.workers)
        if job.transport == "zeromq":
            wiring = wire(job, [(ORCHESTRATOR,), *groups], socket_dir=scratch)
        else:
            wiring = _wire_singly(job)
        return await run_workers(job, groups, wiring, [run_process] * len(groups), scratch)


def worker_groups(plan: TeamPlan, workers: int | None) -> list[tuple[int, ...]]:
    if workers is None:
        return [(agent,) for agent in range(len(plan.agents))]
    from paretomesh.orchestrator.partition import partition

    return partition(len(plan.agents), plan.edges, workers)


def wire(
    job: Job,
    groups: list[tuple[int, ...]],
    addresses: list[Address] | None = None,
    socket_dir: str | None = None,
) -> Wiring:
    plan = job.plan
    return wire_stations(
        groups,
        plan.edges,
        plan.agents,
        transport=transport_name(job.transport)[0],
        options=plan.network.options,
        addresses=addresses,
        socket_dir=socket_dir,
        faults=plan.network.faults,
        seed=plan.seed,
    )


async def run_workers(
    job: Job,
    groups: list[tuple[int, ...]],
    wiring: Wiring,
    runners: Sequence[Callable[[Orders], Awaitable[Exit]]],
    scratch: str,
) -> RunRecord:
    """`wiring` starts with the orchestrator's station. Each group gets one of the `runners`."""
    log, folder = job.logger(), job.folder or RunFolder(Path(scratch))
    with contextlib.suppress(OSError):  # the first checkpoint will say what is wrong
        folder.state.mkdir(exist_ok=True)
    log_file = str(job.folder.log.resolve()) if job.folder else None
    wait_s = _wait_s(job) + len(groups)  # on few cores, processes start one after another
    async with open_stations(wiring[:1], log, job.transport) as stations:
        orchestrator = RunningOrchestrator(
            job.plan, job.launch, stations[ORCHESTRATOR], folder, log, wait_s, job.planner
        )
        lost = set(orchestrator.machine.conductor.changes.journal.lost)
        supervisors = []
        for group, run_once in zip(groups, runners, strict=True):
            specs = [portable_spec(job.specs[agent]) for agent in group if agent not in lost]
            own = [station for station in wiring if station[0].members[0] in group]
            assignment = _assignment(job, own, specs, folder, wait_s)
            orders = Orders(assignment, log_file, job.console_level, sys.path, scratch)
            if specs:
                supervisors.append(partial(supervise, orders, run_once, orchestrator.machine, log))
        async with _alongside(orchestrator, supervisors):
            job.on_start(orchestrator)
            return await orchestrator.run()


async def _run_coroutines(job: Job) -> RunRecord:
    log, wait_s = job.logger(), _wait_s(job)
    if job.transport in _SHARING_TRANSPORTS:
        wiring = wire(job, [(ORCHESTRATOR, *range(len(job.specs)))])
    else:
        wiring = _wire_singly(job)
    async with open_stations(wiring, log, job.transport) as stations:
        orchestrator = RunningOrchestrator(
            job.plan, job.launch, stations[ORCHESTRATOR], job.folder, log, wait_s, job.planner
        )
        assignment = _assignment(job, wiring, list(job.specs), job.folder, wait_s)
        agents = hosted_agents(assignment, stations, log)
        async with _alongside(orchestrator, [partial(run_agents, agents, stations)]):
            job.on_start(orchestrator)
            return await orchestrator.run()


@contextlib.asynccontextmanager
async def _alongside(
    orchestrator: RunningOrchestrator, works: Sequence[Callable[[], Awaitable[object]]]
) -> AsyncIterator[None]:
    """Runs `works` as tasks that end the run if they break, and that do not outlive it."""

    async def guarded(work: Callable[[], Awaitable[object]]) -> None:
        try:
            await work()
        except Exception as error:
            named = isinstance(error, ParetomeshError)
            orchestrator.machine.fail(
                str(error) if named else f"paretomesh itself failed: {error!r}."
            )

    tasks = [asyncio.create_task(guarded(work)) for work in works]
    try:
        yield
        await asyncio.wait(tasks, timeout=_EXIT_S)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _wire_singly(job: Job) -> Wiring:
    groups = one_station_each(len(job.specs))
    needs_addresses = new_transport(job.transport).needs_addresses
    return wire(job, groups, free_addresses(len(groups)) if needs_addresses else None)


def _assignment(
    job: Job, wiring: Wiring, specs: list[AgentSpec], folder: RunFolder | None, wait_s: float
) -> Assignment:
    return Assignment(
        stations=wiring,
        specs=specs,
        state_dirs=[str(folder.agent_state(s.index).resolve()) if folder else None for s in specs],
        timeout_s=job.plan.network.timeout_s,
        wait_s=wait_s,
    )


def _wait_s(job: Job) -> float:
    """For everyone to join. Ray may have to start its own workers first."""
    return max(job.plan.network.timeout_s, 120.0 if job.launch.mode == "ray" else 30.0)
