"""Looking up peers' host names off the event loop.

libzmq would do it in the one thread that serves all links. The name of a container that is down can
take seconds to fail, and would hold up every other link, and closing, for as long.
"""

import asyncio
import contextlib
import ipaddress
import socket
import threading
from collections.abc import Callable

# Heuristics. The pause between lookups spares the name server. A container's name is unknown until
# it has started, so failures give no warning for the first 5 s or so.
_PAUSE_S, _LONG_PAUSE_S = 0.25, 1.0
_QUIET_FAILURES = 20


class Lookup:
    """The latest address of one host. `on_change` is called on the loop when that changes."""

    def __init__(
        self, host: str, on_change: Callable[[], None], warn: Callable[[str], None]
    ) -> None:
        self.is_named = ip_address(host) is None
        self.address = None if self.is_named else host
        self._host, self._on_change, self._warn = host, on_change, warn
        self._loop = asyncio.get_running_loop()
        self._is_busy = self._is_stopped = False
        self._failures = 0

    def refresh(self) -> None:
        if self.is_named and not (self._is_busy or self._is_stopped):
            self._is_busy = True
            # A daemon, unlike an executor's threads: a slow name server cannot block exit.
            threading.Thread(target=self._resolve, name="paretomesh-lookup", daemon=True).start()

    def stop(self) -> None:
        self._is_stopped = True

    def _resolve(self) -> None:
        found = resolve(self._host)
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._on_result, found)

    def _on_result(self, found: str | None) -> None:
        if self._is_stopped:
            return
        self._failures = 0 if found else self._failures + 1
        is_away = self._failures > _QUIET_FAILURES
        self._loop.call_later(_LONG_PAUSE_S if is_away else _PAUSE_S, self._end_pause)
        if self._failures == _QUIET_FAILURES + 1:  # once, since a team may run on without it
            self._warn(f"Cannot find the host {self._host}. Check its name, and that it is up.")
        if found and found != self.address:
            self.address = found
            self._on_change()

    def _end_pause(self) -> None:
        self._is_busy = False
        if self.address is None:
            self.refresh()


def resolve(host: str) -> str | None:
    """The host's IPv4 address, or else its IPv6 one. Both ends choose alike, and so they meet."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return None
    return str(min(found, key=lambda each: each[0] != socket.AF_INET)[4][0])


def ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """None for a name."""
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
