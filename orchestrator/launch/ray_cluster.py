"""Workers placed by Ray. Ray only starts them: agents still talk over the run's own transport.

A "Ray node" is a machine of the cluster. It is not a transport `Node`, which is an endpoint of the
team's network; one Ray node may run several of those.
"""

import asyncio
import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace

from paretomesh.common.codec import pack, unpack
from paretomesh.common.compat import timeout
from paretomesh.common.errors import TransportError
from paretomesh.orchestrator.launch.job import Job, run_workers, wire, worker_groups
from paretomesh.orchestrator.launch.processes import Exit, run_process
from paretomesh.orchestrator.launch.ray_session import ray_session
from paretomesh.orchestrator.launch.worker import WorkerConfig
from paretomesh.orchestrator.state.record import RunRecord
from paretomesh.transport.registry import TRANSPORT_VARIABLES
from paretomesh.transport.wire import ORCHESTRATOR
from paretomesh.transport.wiring import Address, free_addresses, own_address_towards

# These four are heuristics. A placement is tried once, and again after each loss of Ray nodes. A
# timeout that is too short takes a busy Ray node for a lost one, and a long one delays recovery.
_MAX_PLACEMENTS = 4
_PLACEMENT_TIMEOUT_S = 120.0  # includes Ray starting a process and importing paretomesh
_PING_TIMEOUT_S = 30.0
_CLEAN_UP_TIMEOUT_S = 10.0
# Ray sets OMP_NUM_THREADS for its tasks. Workers get the launcher's values instead, because the
# number of threads decides the rounding of long sums, which must be the same in every mode.
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Otherwise some releases of Ray hide every GPU from a task that reserves none.
_KEEP_GPUS = {"env_vars": {"RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0"}}


class _RayNode(NamedTuple):
    id: str
    host: str
    cpus: int


async def run_on_ray(job: Job, scratch: str) -> RunRecord:
    log = job.logger()
    async with ray_session(scratch, log) as ray:
        cluster = _Cluster(ray)
        try:
            for placement in range(_MAX_PLACEMENTS):
                if placement:
                    # The workers need new addresses, so the whole team starts from a checkpoint.
                    log.warning("A Ray node was lost. Placing the workers again.")
                record = await _run_placed(cluster, job, scratch)
                if record.status != "failed" or not await cluster.drop_unresponsive():
                    break
        finally:
            await cluster.clean_up()
    return record


async def _run_placed(cluster: "_Cluster", job: Job, scratch: str) -> RunRecord:
    slots = cluster.slots()
    groups = worker_groups(job.plan, job.launch.workers or len(slots))
    ray_nodes = [slots[number % len(slots)] for number in range(len(groups))]
    # The members of each transport node, and its Ray node. Only on ZeroMQ do agents share one.
    node_places = [
        (members, ray_node)
        for group, ray_node in zip(groups, ray_nodes, strict=True)
        for members in ([group] if job.transport == "zeromq" else [(agent,) for agent in group])
    ]
    addresses = await cluster.addresses([ray_node for _, ray_node in node_places])
    wiring = wire(job, [(ORCHESTRATOR,), *(members for members, _ in node_places)], addresses)
    runners = [partial(cluster.run_worker, ray_node) for ray_node in ray_nodes]
    return await run_workers(job, groups, wiring, runners, scratch)


class _Cluster:
    def __init__(self, ray: Any) -> None:
        self._ray = ray
        self._used: list[_RayNode] = []
        self._lost: set[_RayNode] = set()
        self._local_folder = f"paretomesh-{secrets.token_hex(8)}"

    def slots(self) -> list[_RayNode]:
        """A Ray node for each CPU, in round-robin order, so that workers are spread evenly."""
        ray_nodes = [
            ray_node for ray_node in self._alive() if ray_node.cpus and ray_node not in self._lost
        ]
        if not ray_nodes:
            raise TransportError("The Ray cluster has no node with a CPU. Add one, and try again.")
        return [
            n for cpu in range(max(n.cpus for n in ray_nodes)) for n in ray_nodes if cpu < n.cpus
        ]

    async def addresses(self, ray_nodes: Sequence[_RayNode]) -> list[Address]:
        """A free address for the orchestrator, then one on each of `ray_nodes`."""
        self._used, count = sorted(set(ray_nodes)), len(ray_nodes) + 1
        found = await self._on_each(
            lambda ray_node: self._start(ray_node, free_addresses, count, ray_node.host),
            _PLACEMENT_TIMEOUT_S,
        )
        for ray_node, outcome in found.items():
            if isinstance(outcome, BaseException):
                cause = (str(outcome).strip().splitlines() or ["no answer"])[-1]
                raise TransportError(
                    f"Ray cannot run paretomesh on its node {ray_node.host}: {cause.rstrip('.')}. "
                    "Install the same paretomesh release on every node."
                )
        chosen: list[Address] = []
        here = free_addresses(count, own_address_towards(ray_nodes[0].host))
        for free in (here, *(found[ray_node] for ray_node in ray_nodes)):
            chosen.append(next(a for a in free if a not in chosen))  # Ray nodes may share a host
        return chosen

    async def run_worker(self, ray_node: _RayNode, config: WorkerConfig) -> Exit:
        # These go as an argument, because Ray shows a runtime_env in its dashboard and logs.
        transport = config.assignment.nodes[0][0].transport
        names = (*_THREAD_COUNTS, *TRANSPORT_VARIABLES.get(transport, ()))
        variables = {name: os.environ[name] for name in names if name in os.environ}
        task = self._start(
            ray_node, _serve, pack(config), self._local_folder, variables, runtime_env=_KEEP_GPUS
        )
        try:
            return Exit(*await task)
        except self._ray.exceptions.RayError as error:
            if ray_node not in self._alive():
                return Exit("", f"its Ray node {ray_node.host} was lost.")
            return Exit(f"was lost with its Ray task ({type(error).__name__})")
        finally:
            self._ray.cancel(task, force=True)

    async def drop_unresponsive(self) -> bool:
        """Stop using Ray nodes that do not answer. True if one was dropped and others remain.

        They are pinged, because the team may notice a loss before Ray marks the node as dead.
        """
        answers = await self._on_each(
            lambda ray_node: self._start(ray_node, _ping), _PING_TIMEOUT_S
        )
        unresponsive = {
            ray_node for ray_node, answer in answers.items() if isinstance(answer, BaseException)
        }
        self._lost |= unresponsive
        return bool(unresponsive) and any(n.cpus and n not in self._lost for n in self._alive())

    async def clean_up(self) -> None:
        await self._on_each(
            lambda ray_node: self._start(ray_node, _remove_local_folder, self._local_folder),
            _CLEAN_UP_TIMEOUT_S,
        )

    def _alive(self) -> list[_RayNode]:
        return sorted(
            _RayNode(
                ray_node["NodeID"],
                ray_node["NodeManagerAddress"],
                int(ray_node["Resources"].get("CPU", 0)),
            )
            for ray_node in self._ray.nodes()
            if ray_node["Alive"]
        )

    async def _on_each(
        self, start: Callable[[_RayNode], Any], timeout_s: float
    ) -> dict[_RayNode, Any]:
        """The result or the error from each Ray node in use."""

        async def outcome(ray_node: _RayNode) -> Any:
            async with timeout(timeout_s):
                return await start(ray_node)

        ray_nodes = [ray_node for ray_node in self._used if ray_node not in self._lost]
        outcomes = await asyncio.gather(*map(outcome, ray_nodes), return_exceptions=True)
        return dict(zip(ray_nodes, outcomes, strict=True))

    def _start(
        self,
        ray_node: _RayNode,
        function: Callable[..., object],
        *arguments: object,
        **options: object,
    ) -> Any:
        """Start a task there. It reserves no CPU: one queued worker would stall every round."""
        strategies = self._ray.util.scheduling_strategies
        here = strategies.NodeAffinitySchedulingStrategy(ray_node.id, soft=False)
        task = self._ray.remote(num_cpus=0, max_retries=0, scheduling_strategy=here, **options)
        return task(function).remote(*arguments)


# These run as Ray tasks.


def _serve(packed_config: bytes, local_folder: str, variables: dict[str, str]) -> tuple[str, str]:
    """Run an ordinary worker as a child of this task, so that it exits if the task is killed."""
    config = unpack(packed_config, WorkerConfig)
    assignment = config.assignment
    state_dirs: list[str | None] = []
    for spec, path in zip(assignment.specs, assignment.state_dirs, strict=True):
        if not (path and os.access(Path(path).parent, os.W_OK)):  # no shared file system
            folder = Path(tempfile.gettempdir(), local_folder)
            with contextlib.suppress(OSError):  # the first checkpoint reports the error
                folder.mkdir(mode=0o700, exist_ok=True)
            path = str(folder / f"agent{spec.index}")
        state_dirs.append(path)
    assignment = replace(assignment, state_dirs=state_dirs)
    # The worker must not remove the scratch folder when this task dies: the launcher still uses it.
    config = replace(config, assignment=assignment, scratch_dir=None)
    environment = {k: v for k, v in os.environ.items() if k not in _THREAD_COUNTS} | variables
    how, startup_error = asyncio.run(run_process(config, environment))
    return how, startup_error


def _ping() -> None:
    pass


def _remove_local_folder(local_folder: str) -> None:
    shutil.rmtree(Path(tempfile.gettempdir(), local_folder), ignore_errors=True)
