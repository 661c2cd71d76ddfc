"""Checkpoint files: written whole or not at all, and never trusted without their checksum."""

import contextlib
import hashlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Protocol

from paretomesh.transport.errors import ParetomeshError

FORMAT = 1
_HEADER = b"paretomesh checkpoint %d\n" % FORMAT
_DIGEST_BYTES = 32
_SUFFIX = ".checkpoint"


class StorageError(ParetomeshError):
    """A file could not be written."""


class Store(Protocol):
    def save(self, number: int, data: bytes, keep: Iterable[int]) -> None:
        """Add a checkpoint, and only then remove all others but those in `keep`."""

    def load(self, number: int) -> bytes | None:
        """None if it is missing or damaged."""

    def numbers(self) -> list[int]:
        """Newest first."""


class FolderStore:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def save(self, number: int, data: bytes, keep: Iterable[int]) -> None:
        write_atomically(self._path(number), _HEADER + hashlib.sha256(data).digest() + data)
        kept = {self._path(each) for each in (number, *keep)}
        for old in set(self._folder.glob(f"*{_SUFFIX}*")) - kept:  # half-written ones too
            with contextlib.suppress(OSError):
                old.unlink()

    def load(self, number: int) -> bytes | None:
        try:
            stored = self._path(number).read_bytes()
        except OSError:
            return None
        data = stored[len(_HEADER) + _DIGEST_BYTES :]
        return data if stored.startswith(_HEADER + hashlib.sha256(data).digest()) else None

    def numbers(self) -> list[int]:
        stems = (path.stem for path in self._folder.glob(f"*{_SUFFIX}"))
        return sorted((int(stem) for stem in stems if stem.isdecimal()), reverse=True)

    def _path(self, number: int) -> Path:
        return self._folder / f"{number}{_SUFFIX}"


def write_atomically(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Whatever happens, `path` holds either all of `data` or what it held before."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)
        with os.fdopen(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise StorageError(
            f"Cannot write {path}: {error.strerror}. What was written before is intact. "
            "Make room on that disk, or make the folder writable."
        ) from error
