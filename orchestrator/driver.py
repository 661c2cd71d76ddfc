"""The coroutine that is the orchestrator. The same one runs in every mode and in a deployment."""

import asyncio
import secrets
import time

import msgspec

from paretomesh.agents.checkpoints import FolderStore
from paretomesh.orchestrator import preferences
from paretomesh.orchestrator.changes import Changes
from paretomesh.orchestrator.conductor import Conductor, Planner
from paretomesh.orchestrator.folder import Launch, RunFolder
from paretomesh.orchestrator.keeper import Keeper
from paretomesh.orchestrator.machine import OrchestratorMachine
from paretomesh.orchestrator.progress import Journal
from paretomesh.orchestrator.record import RunRecord
from paretomesh.orchestrator.roster import NONCE_BITS
from paretomesh.scenarios.team import TeamPlan
from paretomesh.transport.logs import Logger
from paretomesh.transport.station import Station
from paretomesh.transport.ticker import Ticker
from paretomesh.transport.wire import ORCHESTRATOR

_REQUESTS_EVERY_S = 0.1


class RunningOrchestrator:
    def __init__(
        self,
        plan: TeamPlan,
        launch: Launch,
        station: Station,
        folder: RunFolder | None,
        log: Logger,
        wait_s: float,
        planner: Planner | None = None,
    ) -> None:
        """Without a folder there are no checkpoints, and a rollback goes back to the start."""
        nonce = secrets.randbits(NONCE_BITS)
        store = FolderStore(folder.state / "orchestrator") if folder else None
        keeper = Keeper(store, launch.checkpoint_every_s, nonce, time.monotonic, log)
        journal = folder.read_journal() if folder else Journal()
        changes = Changes(plan, journal, folder.write_journal if folder else lambda _: None, log)
        self.loop = asyncio.get_running_loop()
        self.machine = OrchestratorMachine(
            Conductor(plan, keeper, changes, time.monotonic, log, planner, launch.follow),
            station.post,
            log,
            station.complaints.add,
            nonce=nonce,
            max_body_bytes=station.max_body_bytes,
            wait_s=wait_s,
        )
        self._plan = plan
        self._station = station
        self._folder = folder
        self._since_requests_s = 0.0
        station.attach(ORCHESTRATOR, self.machine.link.receive)

    async def run(self) -> RunRecord:
        """The station must be open. Every outcome is a record; only a bug raises."""
        machine, station = self.machine, self._station
        finished: asyncio.Future[None] = self.loop.create_future()
        machine.on_finished = lambda: None if finished.done() else finished.set_result(None)
        ticker = Ticker(self._tick, station.crash)
        machine.link.hurry = ticker.hurry
        try:
            if not machine.is_finished:
                await asyncio.wait([finished, station.crashed], return_when="FIRST_COMPLETED")
        finally:
            ticker.stop()
        if station.crashed.done():
            machine.fail(f"paretomesh itself failed: {station.crashed.exception()!r}.")
        assert machine.verdict
        record = machine.conductor.record(machine.verdict)
        if record.status == "failed" and (clues := station.complaints.latest()):
            return msgspec.structs.replace(record, message=" ".join([record.message, *clues]))
        return record

    def _tick(self, elapsed_s: float) -> float:
        self._since_requests_s += elapsed_s
        if self._folder and self._since_requests_s >= _REQUESTS_EVERY_S:
            self._since_requests_s = 0.0
            preferences.collect(self._folder, len(self._plan.agents), self.machine.prefer)
        return self.machine.tick(elapsed_s)
