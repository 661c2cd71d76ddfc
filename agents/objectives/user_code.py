"""Loading users' Python files, and saying where their code went wrong."""

import hashlib
import importlib.util
import sys
import threading
import traceback
from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

from paretomesh.transport.errors import ParetomeshError

_PACKAGE_FOLDER = Path(__file__).parent
_LOADING = threading.RLock()


def load_function(file: str, name: str) -> Callable[..., Any]:
    """Runs `file` as a module that can import the files beside it, and returns `name` from it."""
    path = Path(file).resolve()
    with _LOADING:
        module = _load(path)
    function: object = getattr(module, name, None)
    if not callable(function):
        defined = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        raise ParetomeshError(
            f"{path} defines no function '{name}'. It has: {', '.join(defined) or 'none'}."
        )
    return function


def _load(path: Path) -> object:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ParetomeshError(f"Cannot read {path}: {error.strerror}.") from error
    # Named by content: an objective and its gradient share one module, and an edit is noticed.
    name = "paretomesh_user_" + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    if name in sys.modules:
        return sys.modules[name]
    spec = importlib.util.spec_from_file_location(name, path, loader=_FreshLoader(name, str(path)))
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        raise blame(f"Loading {path.name}", error) from error
    return module


class _FreshLoader(SourceFileLoader):
    """Skips the bytecode cache, which misses an edit made within a second of the last."""

    def path_stats(self, path: str) -> Any:
        raise OSError


def blame(action: str, error: BaseException) -> ParetomeshError:
    """An error that names the exception, and the line of the user's code that raised it."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename).parent != _PACKAGE_FOLDER and "<frozen" not in frame.filename
    ]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    where = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
    return ParetomeshError(f"{action} raised {type(error).__name__}{where}: {error}")


def name_of(function: object) -> str:
    return str(getattr(function, "__name__", type(function).__name__))
