"""Workers placed by Ray. Ray only starts them: agents still talk directly, under CURVE."""

import asyncio
import contextlib
import logging
import os
import shutil
import tempfile
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from paretomesh.orchestrator.launcher import Job, run_workers, wire, worker_groups
from paretomesh.orchestrator.processes import Exit
from paretomesh.orchestrator.record import RunRecord
from paretomesh.orchestrator.worker import WORKER_VARIABLE, Orders, work
from paretomesh.transport.codec import pack, unpack
from paretomesh.transport.errors import ParetomeshError, TransportError
from paretomesh.transport.wire import ORCHESTRATOR
from paretomesh.transport.wiring import free_addresses

_PLACEMENTS = 4  # the first, and one more for each node that is lost
_PLACEMENT_TIMEOUT_S = 120.0
# A Ray started here reports to nobody and advertises only loopback.
_LOCAL_ONLY = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


class _Node(NamedTuple):
    id: str
    host: str
    cpus: int


async def run_on_ray(job: Job) -> RunRecord:
    async with _connected() as ray:
        with tempfile.TemporaryDirectory(
            prefix="paretomesh-", ignore_cleanup_errors=True
        ) as scratch:
            for _ in range(_PLACEMENTS):
                nodes = _living_nodes(ray)
                record = await _run_on_nodes(ray, job, nodes, scratch)
                if record.status != "failed" or set(nodes) <= set(_living_nodes(ray)):
                    break
                # Its workers need new addresses, so the whole team starts again from a checkpoint.
                job.logger().warning("A Ray node was lost. Placing the workers again.")
    return record


@contextlib.asynccontextmanager
async def _connected() -> AsyncIterator[Any]:
    has_cluster = "RAY_ADDRESS" in os.environ or Path(_ray_temp(), "ray_current_cluster").exists()
    for name, value in {} if has_cluster else _LOCAL_ONLY.items():
        os.environ.setdefault(name, value)  # Ray reads these on import
    import ray

    if ray.is_initialized():
        yield ray
        return
    options: dict[str, Any] = (
        {} if has_cluster else {"address": "local", "include_dashboard": False}
    )
    try:
        await asyncio.to_thread(ray.init, logging_level=logging.ERROR, **options)
    except Exception as error:
        raise TransportError(
            f"Ray cannot start or be reached: {error} Check RAY_ADDRESS and `ray status`."
        ) from error
    try:
        yield ray
    finally:
        await asyncio.to_thread(ray.shutdown)


def _ray_temp() -> Path:
    return Path(os.environ.get("RAY_TMPDIR") or os.environ.get("TMPDIR") or "/tmp", "ray")


def _living_nodes(ray: Any) -> list[_Node]:
    nodes = (
        _Node(node["NodeID"], node["NodeManagerAddress"], int(node["Resources"].get("CPU", 0)))
        for node in ray.nodes()
        if node["Alive"]
    )
    return sorted(node for node in nodes if node.cpus)


async def _run_on_nodes(ray: Any, job: Job, nodes: list[_Node], scratch: str) -> RunRecord:
    if not nodes:
        raise TransportError("The Ray cluster has no node with a CPU. Add one, and resume.")
    # A slot per CPU, dealt out so that few workers still reach every node.
    slots = [node for cpu in range(max(n.cpus for n in nodes)) for node in nodes if cpu < node.cpus]
    groups = worker_groups(job.plan, job.launch.workers or len(slots))
    homes = [slots[number % len(slots)] for number in range(len(groups))]
    stations = [
        (members, home)
        for group, home in zip(groups, homes, strict=True)
        for members in ([group] if job.transport == "zeromq" else [(agent,) for agent in group])
    ]
    try:
        async with asyncio.timeout(_PLACEMENT_TIMEOUT_S):
            free = {
                node: await _on(ray, node, free_addresses).remote(len(stations) + 1, node.host)
                for node in set(homes)
            }
    except (TimeoutError, ray.exceptions.RayError) as error:
        raise TransportError(
            f"Ray cannot run paretomesh on its nodes: {str(error)[-300:] or 'no answer'}. "
            "Install the same paretomesh release on every node."
        ) from error
    addresses = [free[home].pop() for _, home in stations]
    own = next(
        a
        for a in free_addresses(len(stations) + 1, ray.util.get_node_ip_address())
        if a not in addresses
    )
    wiring = wire(job, [(ORCHESTRATOR,), *(members for members, _ in stations)], [own, *addresses])
    runners = [partial(_run_worker, ray, home) for home in homes]
    return await run_workers(job, groups, wiring, runners, scratch)


def _on(ray: Any, node: _Node, function: Any) -> Any:
    """Reserves no CPU, because all workers must run at once or none can finish a round."""
    here = ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(node.id, soft=False)
    return ray.remote(num_cpus=0, max_retries=0, max_calls=1, scheduling_strategy=here)(function)


async def _run_worker(ray: Any, node: _Node, orders: Orders) -> Exit:
    task = _on(ray, node, _serve).remote(pack(orders))
    try:
        return Exit("ended", await task)
    except ray.exceptions.RayError as error:
        if node not in _living_nodes(ray):
            return Exit("", f"its Ray node {node.host} was lost.")
        return Exit(f"was lost ({type(error).__name__})")
    finally:
        ray.cancel(task, force=True)


def _serve(packed_orders: bytes) -> str:
    """Runs on the node. Returns why it could not start, if so."""
    os.environ[WORKER_VARIABLE] = "1"
    orders = unpack(packed_orders, Orders)
    assignment = orders.assignment
    # A node that does not share the launcher's disk keeps its checkpoints on its own.
    own_disk = Path(tempfile.gettempdir(), f"paretomesh-{Path(orders.scratch_dir or '').name}")
    state_dirs = [
        path if path and Path(path).parent.is_dir() else str(own_disk / f"agent{spec.index}")
        for spec, path in zip(assignment.specs, assignment.state_dirs, strict=True)
    ]
    assignment = msgspec.structs.replace(assignment, state_dirs=list(state_dirs))
    try:
        asyncio.run(work(msgspec.structs.replace(orders, assignment=assignment)))
    except ParetomeshError as error:
        return str(error)
    shutil.rmtree(own_disk, ignore_errors=True)
    return ""
