"""Typed values with numpy arrays in them, as msgpack or JSON. Nothing here can run code."""

import math
import struct
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import msgspec
import numpy as np

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array: TypeAlias = NDArray[np.float64]
else:
    Array = np.ndarray  # msgspec reads annotations at run time and needs the plain class

Arrays: TypeAlias = dict[str, Array]
T = TypeVar("T")

FLOAT = np.dtype("<f8")
_ARRAY_CODE = 1
_MAX_DIMENSIONS = 4


def pack(value: object) -> bytes:
    return _ENCODER.encode(value)


def unpack(data: bytes, kind: type[T]) -> T:
    """Raises ValueError unless `data` holds exactly a `kind`."""
    try:
        return msgspec.msgpack.decode(data, type=kind, ext_hook=_read_array, dec_hook=_as_array)
    except (msgspec.MsgspecError, RecursionError, OverflowError, TypeError) as error:
        raise ValueError(str(error)) from error


def to_json(value: object) -> bytes:
    """JSON that `from_json` reads back to the same bits. An infinite entry becomes "inf"."""
    return msgspec.json.encode(value, enc_hook=_array_as_lists)


def from_json(data: bytes, kind: type[T]) -> T:
    """Raises ValueError unless `data` holds exactly a `kind`."""
    try:
        return msgspec.json.decode(data, type=kind, dec_hook=_as_array)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise ValueError(str(error)) from error


def _write_array(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"cannot store a {type(value).__name__}")
    header = struct.pack(f"<B{value.ndim}I", value.ndim, *value.shape)
    return msgspec.msgpack.Ext(_ARRAY_CODE, header + value.astype(FLOAT, copy=False).tobytes())


def _read_array(code: int, data: memoryview) -> Array:
    if code != _ARRAY_CODE or not data or data[0] > _MAX_DIMENSIONS or len(data) <= 4 * data[0]:
        raise ValueError("not an array")
    shape = struct.unpack_from(f"<{data[0]}I", data, 1)
    return np.frombuffer(data, FLOAT, offset=1 + 4 * data[0]).reshape(shape).astype(np.float64)


def _array_as_lists(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"cannot store a {type(value).__name__}")
    if np.isfinite(value).all():
        return value.tolist()
    entries = [entry if math.isfinite(entry) else str(entry) for entry in value.ravel().tolist()]
    return np.array(entries, dtype=object).reshape(value.shape).tolist()


def _as_array(kind: type, value: Any) -> Array:
    if kind is not np.ndarray or not isinstance(value, np.ndarray | list):
        raise TypeError("expected an array of numbers")
    return np.asarray(value, dtype=np.float64)


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_write_array)
