"""One deployed agent, waiting for a team that does not come."""

import subprocess
import time

import psutil

from benchmarks.bench import PARETOMESH, Bench, Failed

_PATIENCE_S = 20.0
_SETTLING_S = 1.5
_WATCHED_S = 3.0


def watch_lone_agent(bench: Bench) -> tuple[float, float, float]:
    """The seconds until it listens, its MiB, and its percentage of a core from then on."""
    folder = bench.scratch / "deployment"
    if not folder.exists():
        bench.metered([*PARETOMESH, "deploy", "paper-1", "--out", str(folder)])
    command = [*PARETOMESH, "agent", str(folder / "agents" / "agent1")]
    began = time.perf_counter()
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as agent:
        try:
            while not any(c.status == psutil.CONN_LISTEN for c in agent.net_connections("tcp")):
                if agent.poll() is not None or time.perf_counter() - began > _PATIENCE_S:
                    raise Failed(f"{' '.join(command)} did not start to listen.")
                time.sleep(0.01)
            ready_s = time.perf_counter() - began
            time.sleep(_SETTLING_S)
            share = agent.cpu_percent(_WATCHED_S)
            return ready_s, agent.memory_info().rss / (1 << 20), share
        finally:
            agent.kill()
