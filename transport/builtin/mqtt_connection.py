"""One connection to an MQTT broker: Paho's client, driven by the event loop and not by a thread."""

import asyncio
import contextlib
import socket
import ssl
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from paretomesh.common.compat import timeout
from paretomesh.common.errors import TransportError
from paretomesh.transport.builtin.options import Login

# All heuristics.
# MQTT's own ping queues behind the data, so on a slow line a short period would end a connection
# that works. Instead, one counts as dead if no byte arrives, not even the answer to `_ECHO`.
_KEEP_ALIVE_S = 120
_QUIET_S, _DEAD_S = 3, 12  # well within the default network timeout of 30 s
_HANDSHAKE_TIMEOUT_S = 10.0  # for the broker to accept the login and the subscription
_LINGER_S = 1.0  # for the last frames to leave; more would delay exit when the broker is down
_BACKLOG_BYTES = 16 << 20  # Paho's queue has no bound, so frames beyond this are dropped
_PACKETS_PER_TURN = 64  # read before timers and Ctrl-C get their turn
# A broker may grant a subscription and then drop messages without a word, so each connection starts
# by sending this to itself. It is repeated, as a cluster of brokers subscribes with a delay.
_ECHO = b"paretomesh: can this login publish?"
_ECHO_EVERY_S = 0.5


class _TlsSocket(ssl.SSLSocket):
    """Paho leaves a socket open when its handshake fails."""

    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


class Connection:
    """`open` raises OSError for a failure worth retrying, and TransportError for a refusal.

    A refusal's text completes the sentence "The broker …".
    """

    def __init__(
        self,
        client_id: str,
        inbox: str,
        deliver: Callable[[bytes], None],
        tls: ssl.SSLContext | None,
        login: Login | None,
    ) -> None:
        self.is_open = False
        #: Whether it is subscribed, and has yet to receive its own message.
        self.awaits_echo = False
        self._client_id = client_id
        self._inbox = inbox
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        self._arrived: list[bytes] = []
        self._backlog_bytes = self._silent_s = 0
        self._descriptor: int | None = None
        self._refusal: str | None = None
        self._answered = asyncio.Event()
        self._ended = asyncio.Event()
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            reconnect_on_failure=False,
        )
        if tls:
            tls.sslsocket_class = _TlsSocket
            client.tls_set_context(tls)
        if login:
            client.username_pw_set(*login)

    async def open(self, host: str, port: int) -> None:
        client = self._client
        await self._dial(host, port)
        try:
            self._watch()
            async with timeout(_HANDSHAKE_TIMEOUT_S):
                while not await _is_set_within(self._answered, _ECHO_EVERY_S):
                    self._send_echo()
        except asyncio.TimeoutError:
            if self.awaits_echo:
                raise TransportError(self.no_echo) from None
            raise ConnectionError("it does not answer") from None
        finally:
            if not self.is_open:
                _close_socket(client)
        if self._refusal:
            raise TransportError(self._refusal)
        if not self.is_open:
            raise ConnectionResetError("it closes the connection")

    @property
    def no_echo(self) -> str:
        return (
            f"accepted the login, but did not deliver a test message on {self._inbox}. Its access "
            "list (Mosquitto's acl_file) must let this login read and write all topics under "
            "`prefix`. Change that list, or set `prefix` to topics that it allows."
        )

    def publish(self, topic: str, frame: bytes) -> None:
        if not self.is_open or self._backlog_bytes > _BACKLOG_BYTES:
            return
        self._client.publish(topic, frame)
        self._watch_writable(len(frame))

    async def keep_alive(self) -> None:
        """Returns once the connection is lost."""
        while self.is_open:
            await _is_set_within(self._ended, 1)
            self._silent_s += 1
            if self._silent_s == _QUIET_S:
                self.publish(self._inbox, _ECHO)
            elif self._silent_s >= _DEAD_S:
                _close_socket(self._client)
            self._client.loop_misc()
            self._watch_writable()

    async def close(self) -> None:
        try:
            if self.is_open:
                self._client.disconnect()
                self._watch_writable()
                await _is_set_within(self._ended, _LINGER_S)
        finally:
            _close_socket(self._client)

    async def _dial(self, host: str, port: int) -> None:
        """In a daemon thread: a name lookup or a handshake blocks, and must not hold up Ctrl-C."""
        client = self._client
        dialled: Future[None] = Future()
        dialled.set_running_or_notify_cancel()

        def dial() -> None:
            try:
                client.connect(host, port, _KEEP_ALIVE_S)
                dialled.set_result(None)
            except Exception as error:
                dialled.set_exception(error)

        threading.Thread(target=dial, name="paretomesh-mqtt", daemon=True).start()
        try:
            await asyncio.wrap_future(dialled)
        except ssl.SSLCertVerificationError as error:
            raise TransportError(
                f"has a certificate that cannot be trusted: {error.verify_message.rstrip('.')}. "
                "Set ca_file to the authority that signed it, and name the broker as it does."
            ) from error
        except BaseException:
            dialled.add_done_callback(lambda _: _close_socket(client))
            raise

    def _watch(self) -> None:
        client = self._client
        stream = client.socket()
        if not isinstance(stream, socket.socket):
            raise ConnectionResetError("it closes the connection")
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        client.on_socket_close = self._on_socket_close
        self._descriptor = stream.fileno()
        self._loop.add_reader(self._descriptor, self._read)
        self._watch_writable()

    def _read(self) -> None:
        client = self._client
        if self._descriptor is None:
            return
        self._silent_s = 0
        for _ in range(_PACKETS_PER_TURN):
            count = len(self._arrived)
            if client.loop_read() != MQTTErrorCode.MQTT_ERR_SUCCESS:
                _close_socket(client)
            if len(self._arrived) == count:
                break
        stream = client.socket() if self._descriptor is not None else None
        if isinstance(stream, ssl.SSLSocket) and stream.pending():
            self._loop.call_soon(self._read)  # decrypted already, so the descriptor stays quiet
        if isinstance(stream, socket.socket) and hasattr(socket, "TCP_QUICKACK"):
            # A broker without TCP_NODELAY holds its next message until this one is acknowledged.
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        self._watch_writable()
        arrived, self._arrived = self._arrived, []
        for frame in arrived:
            self._deliver(frame)

    def _watch_writable(self, added_bytes: int = 0) -> None:
        """Paho writes at once what the socket will take, and keeps the rest."""
        if self._descriptor is not None and self._client.want_write():
            self._backlog_bytes += added_bytes
            self._loop.add_writer(self._descriptor, self._write)

    def _write(self) -> None:
        self._client.loop_write()
        if self._descriptor is not None and not self._client.want_write():
            self._backlog_bytes = 0
            self._loop.remove_writer(self._descriptor)

    def _on_connect(self, client: Client, _: Any, __: Any, reason: ReasonCode, ___: Any) -> None:
        if not reason.is_failure:
            client.subscribe(self._inbox)
        elif reason == "Client identifier not valid":
            self._refusal = (
                f"refused the client id {self._client_id!r}. Set `client_id` to one that it takes."
            )
        elif reason != "Server unavailable":
            self._refusal = (
                f"refused the connection: {reason}. Set PARETOMESH_MQTT_USERNAME and "
                "PARETOMESH_MQTT_PASSWORD, or username and password_file, to a login that it knows."
                f" If the login is right, it may refuse the client id {self._client_id!r}, as "
                "Mosquitto's clientid_prefixes does. Then set `client_id`."
            )

    def _on_subscribe(
        self, _: Client, __: Any, ___: int, reasons: list[ReasonCode], ____: Any
    ) -> None:
        if any(reason.is_failure for reason in reasons):
            self._refusal = (
                f"refused a subscription to {self._inbox}. "
                "Set `prefix` to topics that this login may use."
            )
            self._answered.set()
        else:
            self.awaits_echo = True
            self._send_echo()

    def _send_echo(self) -> None:
        if self.awaits_echo and self._descriptor is not None:
            self._client.publish(self._inbox, _ECHO)
            self._watch_writable()

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        if message.payload != _ECHO:
            self._arrived.append(bytes(message.payload))
        elif self.awaits_echo:
            self.awaits_echo, self.is_open = False, True
            self._answered.set()

    def _on_socket_close(self, *_: Any) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            self._loop.remove_reader(descriptor)
            self._loop.remove_writer(descriptor)
        self.is_open = False
        self._answered.set()
        self._ended.set()


async def _is_set_within(event: asyncio.Event, seconds: float) -> bool:
    with contextlib.suppress(asyncio.TimeoutError):
        async with timeout(seconds):
            await event.wait()
    return event.is_set()


def _close_socket(client: Client) -> None:
    """Close at once. Paho's `disconnect` waits until its DISCONNECT packet is written."""
    if stream := client.socket():
        if client.on_socket_close:
            client.on_socket_close(client, None, stream)
        stream.close()
