"""The peers, each installed in an environment of its own. They are called, never imported here."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.answers import Rule


class Unavailable(Exception):
    """A peer cannot be had on this machine. The rows that need it say so."""


@dataclass(frozen=True)
class Peer:
    name: str
    runner: str
    rule: Rule
    requirements: tuple[str, ...]
    oldest_python: tuple[int, int] = (3, 11)


DISROPT = Peer("DISROPT", "with_disropt", "mixed", ("disropt==0.1.9", "mpi4py", "mpich"))
TVOPT = Peer("tvopt", "with_tvopt", "fixed", ("tvopt==0.2.7",))
DECENT_BENCH = Peer("decent-bench", "with_decent_bench", "fixed", ("decent-bench==0.3.0",), (3, 13))


def install(peer: Peer, environments: Path) -> Path:
    """The folder of the environment's programs. What is installed already is kept."""
    folder = environments / peer.name.lower()
    stamp, wanted = folder / "installed", " ".join(peer.requirements)
    if not (stamp.exists() and stamp.read_text() == wanted):
        python = find_python(peer.oldest_python)
        print(f"Installing {wanted} in {folder}", file=sys.stderr)
        for command in (
            [python, "-m", "venv", "--clear", str(folder)],
            [str(folder / "bin" / "python"), "-m", "pip", "install", "-q", *peer.requirements],
        ):
            if subprocess.run(command, stdout=sys.stderr).returncode:
                raise Unavailable(f"{peer.name} could not be installed")
        stamp.write_text(wanted)
    return folder / "bin"


def find_python(oldest: tuple[int, int]) -> str:
    """This interpreter if it will do, so that a peer runs on the same one as we do."""
    if sys.version_info >= oldest:
        return sys.executable
    for candidate in _other_pythons(oldest[1]):
        trial = [candidate, "-c", f"import sys, ensurepip; assert sys.version_info >= {oldest}"]
        if not subprocess.run(trial, capture_output=True).returncode:
            return candidate
    raise Unavailable("Python {}.{} was not found".format(*oldest))


def _other_pythons(oldest_minor: int) -> Iterator[str]:
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    uv = Path(os.environ.get("UV_PYTHON_INSTALL_DIR") or Path.home() / ".local/share/uv/python")
    for minor in range(oldest_minor, oldest_minor + 5):
        name = f"python3.{minor}"
        if on_path := shutil.which(name):
            yield on_path
        for managed in (pyenv / "versions", uv):
            yield from map(str, sorted(managed.glob(f"*/bin/{name}")))
