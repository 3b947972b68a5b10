"""The archive's tables, and how published columns become their rows. A table has the same columns in every profile."""

import json
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from kalmand_clients.archive.layout import FORMAT, as_date
from kalmand_clients.picture.tracks import frame_of, is_acquiring, motion_of, position_covariance
from kalmand_protocols import Message
from kalmand_protocols.columns import Floats

TABLE_OF = {
    "estimate": "estimates",
    "smoothed": "smoothed",
    "event": "events",
    "alert": "alerts",
    "attributes": "attributes",
}
GEODETIC = ("lon", "lat", "alt", "v_east", "v_north", "v_up")
CARTESIAN = ("x", "y", "z", "vx", "vy", "vz")

_TEXT, _NUMBER, _SINGLE = pa.string(), pa.float64(), pa.float32()
_STATE = {
    **dict.fromkeys((*GEODETIC, *CARTESIAN), _NUMBER),
    **dict.fromkeys(("speed", "course", "var_x", "cov_xy", "var_y"), _SINGLE),
    "names": _TEXT,
    "other_states": pa.list_(_NUMBER),
    "cov": pa.list_(_SINGLE),
}
_OWN_COLUMNS = {
    "estimates": {**_STATE, "maneuver": pa.bool_(), "existence": _SINGLE},
    "smoothed": _STATE,
    "events": {"kind": _TEXT, "since": _NUMBER, "count": pa.int64(), "sensor": _TEXT, "other": _TEXT},
    "alerts": {
        "kind": _TEXT,
        "other": _TEXT,
        "active": pa.bool_(),
        "time_to": _NUMBER,
        "distance": _NUMBER,
        "probability": _NUMBER,
    },
    "attributes": {"attributes": _TEXT},
    "gaps": {"since": _NUMBER, "reason": _TEXT, "topic": _TEXT, "missed": pa.int64()},
}
_FIRST = {"id": _TEXT, "name": _TEXT, "t": _NUMBER, "time": pa.timestamp("us", "UTC")}
_LAST = {"received": pa.timestamp("us", "UTC"), "geometry": pa.binary()}
_POINT = np.dtype([("order", "u1"), ("kind", "<u4"), ("place", "<f8", 2)])


def published_columns(table: str) -> list[str]:
    """Of events or alerts: the columns of their topic, and the track's name."""
    return ["id", "name", "t", *_OWN_COLUMNS[table]]


def schema_of(table: str, is_geodetic: bool) -> Any:
    # Without a `crs`, GeoParquet means longitude and latitude; a null one is a plane of unknown place.
    column = {"encoding": "WKB", "geometry_types": ["Point"], **({} if is_geodetic else {"crs": None})}
    geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": column}}
    notes = {"geo": json.dumps(geo), "kalmand": json.dumps({"format": FORMAT, "table": table})}
    return pa.schema(_FIRST | _OWN_COLUMNS[table] | _LAST, notes)


def rows_of(table: str, messages: Sequence[Message], names: Mapping[str, str], is_geodetic: bool) -> Any:
    """Each message has its time of arrival as `received`, and either the same `names` of states or a column `place`."""
    schema = schema_of(table, is_geodetic)
    wanted = [
        key for key in (*schema.names, "state", "place") if key in messages[0] and key not in ("names", "received")
    ]
    columns = {key: _joined([message[key] for message in messages]) for key in wanted}
    received = np.repeat([message["received"] for message in messages], [len(message["id"]) for message in messages])
    if "state" in columns:
        columns |= _state_columns(columns | {"names": messages[0]["names"]})
    if "attributes" in columns:
        columns["attributes"] = [json.dumps(values, ensure_ascii=False) for values in columns["attributes"]]
    columns |= {"time": _microseconds(columns["t"]), "received": _microseconds(received)}
    columns |= {"name": list(map(names.get, columns["id"])), "geometry": _points(columns["place"])}
    count = len(received)
    arrays = [
        _array(columns[field.name], field.type) if field.name in columns else pa.nulls(count, field.type)
        for field in schema
    ]
    return pa.Table.from_arrays(arrays, schema=schema)


def _joined(parts: list[Any]) -> Any:
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else list(chain.from_iterable(parts))


def _array(values: Any, kind: Any) -> Any:
    """NaN is stored as null, which SQL's sums and comparisons pass over."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        return pa.array(values, mask=np.isnan(values)).cast(kind, safe=False)
    return values if isinstance(values, pa.Array) else pa.array(values, kind)


def _microseconds(seconds: Floats) -> Any:
    return np.round(1e6 * as_date(seconds)).astype(np.int64)


def _state_columns(columns: Message) -> Message:
    names, motion, state = list(columns["names"]), motion_of(columns), columns["state"]
    named = GEODETIC if frame_of(names) == "geo" else CARTESIAN
    others = state[:, [at for at, name in enumerate(names) if name not in named]]
    east, north = np.where(is_acquiring(columns)[:, np.newaxis], np.nan, motion[:, 3:5]).T
    return {
        **dict(zip(named, motion.T, strict=True)),
        **dict(zip(("var_x", "cov_xy", "var_y"), position_covariance(columns).T, strict=True)),
        "speed": np.hypot(east, north),
        "course": np.degrees(np.arctan2(east, north)) % 360,
        "names": pa.repeat(" ".join(names), len(state)),
        "other_states": _lists(others, _NUMBER),
        "cov": _lists(columns["cov"].reshape(len(state), -1), _SINGLE),
        "place": motion[:, :2],
    }


def _lists(rows: Floats, kind: Any) -> Any:
    offsets = rows.shape[1] * np.arange(len(rows) + 1, dtype=np.int32)
    return pa.ListArray.from_arrays(offsets, pa.array(rows.ravel()).cast(kind, safe=False))


def _points(places: Floats) -> Any:
    """Well-known binary; null where the place is not known."""
    points = np.empty(len(places), _POINT)
    points["order"], points["kind"], points["place"] = 1, 1, places
    is_known = np.packbits(np.isfinite(places).all(axis=1), bitorder="little")
    offsets = _POINT.itemsize * np.arange(len(places) + 1, dtype=np.int32)
    return pa.Array.from_buffers(
        pa.binary(), len(places), [pa.py_buffer(part) for part in (is_known, offsets, points.view("u1"))]
    )
