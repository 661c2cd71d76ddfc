"""Measures paretomesh and its peers in turn, and prints a Markdown table of targets."""

import argparse
import os
import platform
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

from benchmarks.answers import WrongAnswer
from benchmarks.bench import ROOT, Bench, Failed
from benchmarks.cases import CASES, ONLY_WHEN_NAMED
from benchmarks.table import Row, markdown


def main() -> int:
    """Exits with 1 if a run fails or gives a wrong answer. A missed target is only shown."""
    arguments = _arguments()
    rows: list[Row] = []
    failures = 0
    with tempfile.TemporaryDirectory(prefix="paretomesh-bench-") as scratch:
        bench = Bench(Path(scratch), arguments.peers.resolve(), arguments.repeats, arguments.scale)
        for name in arguments.cases or [name for name in CASES if name not in ONLY_WHEN_NAMED]:
            began = time.monotonic()
            try:
                rows += CASES[name](bench)
            except (Failed, WrongAnswer) as error:
                failures += 1
                print(f"error: {name}: {error}", file=sys.stderr)
            print(f"{name}: {time.monotonic() - began:.0f} s", file=sys.stderr)
    print(_conditions(arguments), markdown(rows), sep="\n\n")
    return 1 if failures else 0


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join(CASES)}")
    add("--repeats", type=int, default=3, metavar="N", help="runs of each contestant (default: 3)")
    add("--scale", type=float, default=1.0, help="a factor on all rounds, for a quick look")
    add("--peers", type=Path, default=ROOT / "build" / "peers", help="where to install the peers")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    if arguments.repeats < 1 or not 0 < arguments.scale < 1e6:
        parser.error("--repeats and --scale must be positive")
    return arguments


def _conditions(arguments: argparse.Namespace) -> str:
    shortened = f" Rounds are scaled by {arguments.scale:g}." if arguments.scale != 1 else ""
    return (
        f"{os.cpu_count()} cores of {_processor()}, {platform.system()}, Python "
        f"{platform.python_version()}, numpy {version('numpy')}, pyzmq {version('pyzmq')}. "
        f"Medians of {arguments.repeats}, with the range in brackets.{shortened}"
    )


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    for line in described.read_text().splitlines() if described.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.machine()


if __name__ == "__main__":
    sys.exit(main())
