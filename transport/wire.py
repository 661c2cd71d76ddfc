"""The wire format: a packet is the msgpack array [version, run id, [frame, ...]]."""

from typing import TypeAlias

import msgpack
import msgspec

VERSION = 1
ORCHESTRATOR = -1  # its number as a sender or receiver; agents go by their index

# sender, receiver, epoch, sequence number, acknowledged number, kind, round, body
Frame: TypeAlias = tuple[int, int, int, int, int, int, int, bytes]

# The most that msgpack adds around a frame's body, and around a packet's frames.
FRAME_OVERHEAD_BYTES = 48
PACKET_OVERHEAD_BYTES = 14

# msgspec checks every field's type while it decodes, which msgpack's own reader does not.
_read_packet = msgspec.msgpack.Decoder(tuple[int, bytes, list[Frame]]).decode
_DECODING_ERRORS = (msgspec.MsgspecError, RecursionError, ValueError, OverflowError)


class Rejected(ValueError):
    """Something received must be dropped. The text says why."""


class Wire:
    def __init__(self, run_id: bytes) -> None:
        self._run_id = run_id
        self._pack = msgpack.Packer().pack

    def encode(self, frames: list[Frame]) -> bytes:
        return self._pack((VERSION, self._run_id, frames))

    def decode(self, packet: bytes) -> list[Frame]:
        try:
            version, run_id, frames = _read_packet(packet)
        except _DECODING_ERRORS:
            version, run_id, frames = _version_of(packet), None, []
        if version != VERSION:
            raise Rejected(
                f"it is in another protocol version than {VERSION}; "
                "install the same paretomesh release everywhere"
            )
        if run_id is None:
            raise Rejected("it is malformed")
        if run_id != self._run_id:
            raise Rejected("it is from another run or deployment")
        return frames


def _version_of(packet: bytes) -> int:
    """Whatever else a later version changes, it starts with an array and a small number."""
    if len(packet) >= 2 and 0x91 <= packet[0] <= 0x9F and packet[1] <= 0x7F:
        return packet[1]
    return VERSION
