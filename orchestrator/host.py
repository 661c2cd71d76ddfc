"""Running some agents in this process, given their assignment and nothing else."""

import asyncio
import contextlib
import gc
import resource
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Any

from msgspec import Struct

from paretomesh.agents.checkpoints import FolderStore
from paretomesh.agents.driver import RunningAgent
from paretomesh.agents.session import Ending
from paretomesh.agents.spec import AgentSpec
from paretomesh.transport.errors import ParetomeshError
from paretomesh.transport.logs import Logger
from paretomesh.transport.registry import TransportChoice, new_transport
from paretomesh.transport.station import Station
from paretomesh.transport.wiring import Secrets, StationConfig

_FILES_PER_PEER = 8  # a socket and its monitor, their connections, and a child's pipes
_OBJECTS_PER_AGENT = 25


class Assignment(Struct, frozen=True, kw_only=True):
    """All that an agent process or a worker is given."""

    stations: list[tuple[StationConfig, Secrets]]
    specs: list[AgentSpec]
    state_dirs: list[str | None]  # where each of `specs` keeps its checkpoints
    timeout_s: float
    wait_s: float


@contextlib.asynccontextmanager
async def open_stations(
    wiring: Sequence[tuple[StationConfig, Secrets]],
    log: Logger,
    transport: TransportChoice | None = None,
) -> AsyncIterator[dict[int, Station]]:
    """The open station of each member. `transport` stands in for the one that the wiring names."""
    _allow_files(sum(len(config.peers) + 1 for config, _ in wiring) * _FILES_PER_PEER + 256)
    stations = [
        Station(config, secrets, new_transport(transport or config.transport), log)
        for config, secrets in wiring
    ]
    try:
        for station in stations:
            await station.open()
        yield {member: station for station in stations for member in station.config.members}
    finally:
        await asyncio.gather(*(station.close() for station in stations))


def hosted_agents(
    assignment: Assignment, stations: dict[int, Station], log: Logger
) -> list[RunningAgent]:
    return [
        RunningAgent(
            spec,
            stations[spec.index],
            FolderStore(Path(state_dir)) if state_dir else None,
            log,
            assignment.timeout_s,
            assignment.wait_s,
        )
        for spec, state_dir in zip(assignment.specs, assignment.state_dirs, strict=True)
    ]


async def run_agents(agents: Sequence[RunningAgent], stations: dict[int, Station]) -> list[Ending]:
    """A task per agent, until all have ended. Cancelling this cancels them."""
    tasks = [asyncio.create_task(agent.run()) for agent in agents]
    endings = asyncio.gather(*tasks)
    crashes: set[asyncio.Future[Any]] = {station.crashed for station in stations.values()}
    # Each round's frames would set off the cycle collector many times, and hold no cycle.
    usual = gc.get_threshold()
    if crowded := 0 < usual[0] < _OBJECTS_PER_AGENT * len(agents):
        gc.set_threshold(_OBJECTS_PER_AGENT * len(agents), *usual[1:])
    try:
        await asyncio.wait(crashes | {endings}, return_when="FIRST_COMPLETED")
        for crash in crashes:
            if crash.done():
                raise ParetomeshError(f"paretomesh itself failed: {crash.exception()!r}.")
        return endings.result()
    finally:
        if crowded:
            gc.set_threshold(*usual)
        for task in tasks:
            task.cancel()
        await asyncio.gather(endings, *tasks, return_exceptions=True)


def _allow_files(needed: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < needed:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(needed, hard) if hard >= 0 else needed, hard)
            )
