"""A complete paretomesh transport: one UDP socket per endpoint."""

import asyncio
import socket

from paretomesh import Endpoint, Transport, TransportError


class UdpTransport(Transport):
    max_frame_bytes = 1200  # fits one IP packet on any common network
    needs_addresses = True  # ask for a host and port, and for those of the peers

    async def open(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        try:
            self._socket.bind(endpoint.bind)
        except OSError as error:
            self._socket.close()
            raise TransportError(f"Cannot listen on {endpoint.bind}: {error}.") from error
        self._found = {}
        self._finders = [asyncio.create_task(self._find(peer)) for peer in endpoint.peers]
        asyncio.get_running_loop().add_reader(self._socket, self._receive)

    def send(self, peer: str, frame: bytes) -> None:
        try:
            self._socket.sendto(frame, self._found[peer])
        except (KeyError, OSError):
            return  # not found yet, or no room: the link layer will send it again

    async def close(self) -> None:
        for finder in self._finders:
            finder.cancel()
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _receive(self) -> None:
        try:
            frame = self._socket.recv(self.max_frame_bytes)
        except OSError:
            return
        self._endpoint.deliver(frame)

    async def _find(self, peer: str) -> None:
        """Looks a host up again and again, since a peer may start late, or move."""
        lookup = asyncio.get_running_loop().getaddrinfo
        while True:
            try:
                answers = await lookup(*self._endpoint.addresses[peer], family=socket.AF_INET)
                self._found[peer] = answers[0][4]
            except OSError as error:
                self._endpoint.warn(f"Cannot find {self._endpoint.addresses[peer]}: {error}.")
            await asyncio.sleep(2)
