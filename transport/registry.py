"""Finding a transport by name, by entry point, or as the object that the user passed."""

import copy
import difflib
import importlib
from collections.abc import Callable
from typing import TypeAlias

from paretomesh.transport.carrier import SMALLEST_FRAME_LIMIT_BYTES, Transport
from paretomesh.transport.errors import InputError, ParetomeshError

ENTRY_POINT_GROUP = "paretomesh.transports"
TransportChoice: TypeAlias = str | Transport | Callable[[], Transport]

_BUILT_IN = {
    "zeromq": "paretomesh.transport.carriers.zeromq:ZeroMQTransport",
    "memory": "paretomesh.transport.carriers.memory:MemoryTransport",
}


def new_transport(choice: TransportChoice) -> Transport:
    """A fresh, unopened instance. A name is built in, an entry point, or `module:Class`."""
    if isinstance(choice, Transport):
        return _checked(copy.copy(choice), choice)
    factory = _find(choice) if isinstance(choice, str) else choice
    return _checked(factory() if callable(factory) else factory, choice)


def _find(name: str) -> object:
    if name in _BUILT_IN or ":" in name:
        module, _, attribute = _BUILT_IN.get(name, name).partition(":")
        return _load(name, lambda: getattr(importlib.import_module(module), attribute))
    from importlib.metadata import entry_points

    installed = entry_points(group=ENTRY_POINT_GROUP)
    if name in installed.names:
        return _load(name, installed[name].load)
    known = [*_BUILT_IN, *sorted(installed.names)]
    nearest = "".join(f" Did you mean {n!r}?" for n in difflib.get_close_matches(name, known, 1))
    raise InputError(f"There is no transport {name!r}.{nearest} Choose from: {', '.join(known)}.")


def _load(name: str, load: Callable[[], object]) -> object:
    try:
        return load()
    except ParetomeshError:
        raise
    except Exception as error:
        raise InputError(
            f"The transport {name!r} cannot be loaded: {error}. Check that it is installed."
        ) from error


def _checked(transport: object, choice: object) -> Transport:
    if not isinstance(transport, Transport):
        raise InputError(f"{choice!r} is not a transport. Subclass paretomesh.Transport.")
    if transport.max_frame_bytes < SMALLEST_FRAME_LIMIT_BYTES:
        raise InputError(
            f"{type(transport).__name__}.max_frame_bytes is {transport.max_frame_bytes}, too small "
            f"for a frame's header. It must be at least {SMALLEST_FRAME_LIMIT_BYTES}."
        )
    return transport
