"""msgpack maps with packed arrays, to bytes and back."""

import gc
import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from kalmand_protocols.errors import BadMessage
from kalmand_protocols.vocabulary import VERSION

Message = dict[str, Any]

_DTYPES = {
    order + kind: np.dtype(order + kind)
    for orders, kinds in (("<>", "f4 f8 i2 i4 i8 u2 u4 u8"), ("|<", "i1 u1 b1"))
    for order in orders
    for kind in kinds.split()
}
_DTYPE_NAMES = {dtype: dtype.str for dtype in _DTYPES.values()}
_SMALL = 512
_MOST_DIMENSIONS = 6
_LONGEST_SIDE = 2**31
_CONTAINER_COST = 3
"""In elements, besides its own place and its contents: a list takes that much longer to build than a number."""
_HARMLESS_BYTES = 16384
_AS_SECONDS = 1


def pack_array(array: NDArray[Any]) -> Message:
    name = _DTYPE_NAMES.get(array.dtype)
    if name is None:
        raise TypeError(f"cannot pack an array of {array.dtype}")
    is_worth_sharing = array.size > _SMALL and array.flags.c_contiguous
    return {"dtype": name, "shape": array.shape, "data": array.data if is_worth_sharing else array.tobytes()}


def unpack_array(packed: Mapping[str, Any]) -> NDArray[Any]:
    """A read-only view of the data. The declared shape is checked against the bytes that came."""
    name, shape, data = packed.get("dtype"), packed.get("shape"), packed.get("data")
    if not isinstance(name, str) or name not in _DTYPES:
        raise BadMessage("packed_array", "a packed array's dtype must be a plain number type such as '<f8'")
    if not isinstance(data, bytes | memoryview):
        raise BadMessage("packed_array", "a packed array's data must be msgpack bin")
    if (
        not isinstance(shape, list | tuple)
        or len(shape) > _MOST_DIMENSIONS
        or not all(type(side) is int and 0 <= side < _LONGEST_SIDE for side in shape)
    ):
        raise BadMessage("packed_array", "a packed array's shape must be a short list of sizes")
    size = len(data) if isinstance(data, bytes) else data.nbytes
    if math.prod(shape) * _DTYPES[name].itemsize != size:
        raise BadMessage("packed_array", f"a packed array of shape {list(shape)} and {name} is not {size} bytes")
    try:
        return np.frombuffer(data, _DTYPES[name]).reshape(shape)
    except ValueError:  # an empty array whose other sides overflow
        raise BadMessage("packed_array", f"a packed array cannot have the shape {list(shape)}") from None


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray):
        return value.tolist() if value.dtype.kind in "OUT" else pack_array(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, datetime) and value.tzinfo is not None:
        return value.timestamp()
    raise TypeError(f"cannot encode a {type(value).__name__}")


def new_packer(*, autoreset: bool = True) -> Any:
    """A reusable msgpack packer that knows NumPy values. Not for sharing between threads."""
    return msgpack.Packer(default=_plain, autoreset=autoreset)


def encode(message: Mapping[str, Any]) -> bytes:
    """The payload frame for a message. NumPy arrays in it are packed."""
    return bytes(new_packer().pack(message))


def decode_plain(payload: bytes, max_rows: int = 2**31 - 1, max_elements: int | None = None) -> Message:
    """The map in a payload frame, with packed arrays left as they came and timestamps as Unix times."""
    size = len(payload)
    try:
        if max_elements is not None and (size > _HARMLESS_BYTES or size * (1 + _CONTAINER_COST) > max_elements):
            message = _unpack_counting(payload, min(max_rows, size), max_elements)
        else:
            message = msgpack.unpackb(payload, max_array_len=min(max_rows, size), timestamp=_AS_SECONDS)
    except BadMessage:
        raise
    except msgpack.StackError:
        raise BadMessage("nesting", "the message is nested too deeply (limits.nesting)") from None
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        if "max_array_len" in str(error) and max_rows < len(payload):
            raise BadMessage("batch_rows", f"a column has more than {max_rows} rows (limits.batch_rows)") from None
        if "max_map_len" in str(error) and max_elements is not None and max_rows < size:
            raise BadMessage(
                "elements", "a map has more keys than a column may have rows (limits.batch_rows)"
            ) from None
        raise BadMessage("msgpack", "the payload is not valid msgpack with text keys") from None
    if type(message) is not dict:
        raise BadMessage("not_a_map", f"the payload must be a map, not {type(message).__name__}")
    if "v" in message and message["v"] not in (VERSION, None):
        raise BadMessage("version", f"this side speaks protocol version {VERSION} only")
    return message


def _unpack_counting(payload: bytes, longest: int, most: int) -> Any:
    """Stops at the list that passes the limit, so that what follows is never built."""
    left = most

    def count(container: Any) -> Any:
        nonlocal left
        left -= len(container) + _CONTAINER_COST
        if left < 0:
            raise BadMessage(
                "elements", f"the message has more than {most} elements; pack its columns (limits.elements)"
            )
        return container

    # Room for a list is taken on the word of its header, so first see, without building any, that they all are there.
    walker = msgpack.Unpacker(read_size=len(payload), max_buffer_size=len(payload))
    walker.feed(payload)
    walker.skip()
    was_collecting = gc.isenabled()
    gc.disable()  # or it would walk the new lists again and again
    try:
        return msgpack.unpackb(
            payload,
            max_array_len=longest,
            max_map_len=max(longest, 64),
            timestamp=_AS_SECONDS,
            list_hook=count,
            object_hook=count,
            ext_hook=lambda code, data: count((code, data)) and data,
        )
    finally:
        if was_collecting:
            gc.enable()


def decode(payload: bytes) -> Message:
    """The map in a payload frame, with packed arrays as NumPy arrays."""
    return unpack_arrays(decode_plain(payload))


def unpack_arrays(message: Message) -> Message:
    """In place, and in the maps within it."""
    for key, value in message.items():
        if type(value) is dict:
            message[key] = unpack_array(value) if type(value.get("data")) is bytes else unpack_arrays(value)
    return message


def check_nesting(message: Message, limit: int) -> None:
    """Refuse maps and lists nested more than `limit` deep."""
    level: list[Any] = [message]
    for _ in range(limit):
        level = [
            child
            for parent in level
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) in (dict, list)
        ]
        if not level:
            return
    raise BadMessage("nesting", f"the message is nested more than {limit} deep (limits.nesting)")
