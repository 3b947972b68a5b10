"""Mistakes in a measurement that the daemon could tell only its own log, and cutting one that is too long."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from kalmand_protocols import BadMessage, Batch, Message, unpack_array
from kalmand_protocols.batch import ONE_A_ROW, SCAN_KEYS
from kalmand_protocols.columns import FLOAT32_TIME, is_coarse_time

_SEQUENCES = (list, tuple, np.ndarray)
_FEWEST_ROWS_TO_CUT = 8
_MEANT = {
    wrong: right
    for right, wrongs in {
        "id": "ids name track track_id target mmsi icao",
        "t": "time times timestamp ts datetime stamp",
        "z=[x, y]": "x y position pos xy xyz",
        "lat": "latitude",
        "lon": "longitude lng long",
        "alt": "altitude height",
        "velocity=[vx, vy]": "vx vy vz vel",
        "sigma": "std stddev",
        "cov": "covariance",
        "course": "cog",
        "speed": "sog",
    }.items()
    for wrong in wrongs.split()
}


def mistake_in(message: Message) -> str | None:
    if (mistake := _mistake_in_keys(tuple(message))) is not None:
        return mistake
    ids, t = message.get("id"), message["t"]
    if type(t) is not float and is_coarse_time(t):
        return FLOAT32_TIME
    if ids is None:
        is_geodetic = "lat" in message
        position: Any = message.get("lat" if is_geodetic else "z")
        is_bare = _length(position) is None if is_geodetic else _length(position) and _length(position[0]) is None
        if is_bare and not message.get("scan"):
            return "there is no 'id'; add one, or scan=True"
        return _mistake_in_scan(message) if type(t) is not float or not SCAN_KEYS.isdisjoint(message) else None
    if (rows := _length(ids)) is not None:
        for key in ONE_A_ROW:
            if (length := _length(message.get(key))) not in (None, rows):
                return f"'{key}' has {length} rows and 'id' has {rows}; the columns of a batch must be equally long"
    elif _length(t) is not None:
        return "'t' is a column and 'id' is not; a batch has an id for each row"
    return None


def _mistake_in_scan(message: Message) -> str | None:
    try:
        Batch.from_message(message)
    except BadMessage as error:
        return str(error)
    return None


@lru_cache(256)
def _mistake_in_keys(keys: tuple[str, ...]) -> str | None:
    for key in keys:
        right = _MEANT.get(key.lower(), key.lower())
        is_known = right.partition("=")[0] in ("id", "sigma", "cov", *ONE_A_ROW)
        if is_known and right != key and (right.partition("=")[0] not in keys or key in ("x", "y")):
            return f"the daemon ignores '{key}'; give it as {right if '=' in right else right + '='}"
    if "sensor" in keys:
        return "the daemon ignores 'sensor'; name it in Publisher(sensor=...)"
    if "t" not in keys:
        return "there is no 't', the time in seconds"
    if ("lat" in keys) != ("lon" in keys):
        return "'lat' and 'lon' go together"
    if not {"z", "lat", "velocity", "speed", "scan"} & set(keys) and not {"id", "attributes"} <= set(keys):
        return "there is no position: give z=[x, y], or lat= and lon="
    return None


def _length(value: Any) -> int | None:
    return len(value) if isinstance(value, _SEQUENCES) and getattr(value, "ndim", None) != 0 else None


def rows_of(message: Message) -> int:
    """Of a batch with ids that can be cut; or else 0. In a very short one a column could be taken for a matrix."""
    rows = _length(message.get("id")) or 0
    return rows if rows > _FEWEST_ROWS_TO_CUT else 0


def halves(message: Message, rows: int) -> Iterator[Message]:
    for part in (slice(rows // 2), slice(rows // 2, rows)):
        yield _cut(message, rows, part)


def _cut(value: Any, rows: int, part: slice) -> Any:
    if isinstance(value, dict):
        if {"dtype", "shape", "data"} <= value.keys():
            return _cut(unpack_array(value), rows, part)
        return {key: _cut(column, rows, part) for key, column in value.items()}
    return value[part] if _length(value) == rows else value
