"""Rounds per second on every transport, in one run: python -m benchmarks.transports

Run it with a Python that has the extras and rclpy, such as the one that .ci/ros-venv makes. It
moves itself into a network namespace that has only loopback, and starts its own Mosquitto there.
"""

import argparse
import contextlib
import getpass
import os
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import paretomesh

PORT = 1883  # the namespace is this program's own, so it is free
UDP = "udp_transport:UdpTransport"
TRANSPORTS = ("memory", "zeromq", "zenoh", "mqtt", "ros2", UDP)
CASES = (
    ("paper-1", "coroutines", 1000),
    ("paper-1", "processes", 1000),
    ("paper-2", "processes", 100),
)


def enter_namespace() -> None:
    if [name for _, name in socket.if_nameindex()] == ["lo"]:
        return
    unshare = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]
    script = 'PATH=$PATH:/usr/sbin:/sbin ip link set lo up && exec "$@"'
    os.execvp("unshare", [*unshare, "sh", "-c", script, "sh", sys.executable, *sys.orig_argv[1:]])


@contextlib.contextmanager
def mosquitto() -> Iterator[None]:
    program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
    if program is None:
        yield  # the transport then says that it cannot reach a broker
        return
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "mosquitto.conf")
        config.write_text(
            f"user {getpass.getuser()}\nlog_dest none\nset_tcp_nodelay true\n"
            f"listener {PORT} 127.0.0.1\nallow_anonymous true\n"
        )
        with subprocess.Popen([program, "-c", config]) as broker:
            try:
                yield
            finally:
                broker.kill()


def rounds_per_second(transport: str, scenario: str, mode: str, rounds: int) -> float:
    result = paretomesh.run(
        scenario,
        transport=transport,
        transport_options={"broker": f"127.0.0.1:{PORT}"} if transport == "mqtt" else {},
        mode=mode,
        rounds=rounds,
    )
    if not result.ok:
        raise paretomesh.TransportError(result.message)
    return result.rounds / result.seconds


def measure(repeats: int) -> dict[tuple[str, tuple[str, str, int]], list[float]]:
    """The transports take turns, so that a drift in the machine's speed hits all alike."""
    rates: dict[tuple[str, tuple[str, str, int]], list[float]] = {}
    for case in CASES * repeats:
        for transport in TRANSPORTS:
            if (transport, case[1]) == ("memory", "processes"):
                continue
            try:
                rate = rounds_per_second(transport, *case)
            except paretomesh.ParetomeshError as error:
                print(f"{transport} is not measured: {error}", file=sys.stderr)
            else:
                rates.setdefault((transport, case), []).append(rate)
    return rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the median of this many; default 3")
    repeats = parser.parse_args().repeats
    enter_namespace()
    sys.path.append(str(Path(__file__).parent.parent / "examples"))
    with mosquitto():
        rates = measure(repeats)
    print("| Transport |", " | ".join(f"{name}, {mode}" for name, mode, _ in CASES), "|")
    print("|---" * (1 + len(CASES)) + "|")
    for transport in TRANSPORTS:
        found = [rates.get((transport, case)) for case in CASES]
        cells = [f"{statistics.median(each):,.0f}" if each else "–" for each in found]
        print(f"| {transport} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
