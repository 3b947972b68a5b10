"""The points of GeoParquet and GeoArrow, as columns of coordinates."""

import json
import math
import re
import struct
from typing import Any

import pyarrow as pa

from kalmand_clients.recordings.meaning.roles import key_of
from kalmand_protocols import KalmandError

_NOWHERE = (math.nan,) * 3


def geometry_of(schema: Any) -> tuple[str | None, Any]:
    """The column that holds the geometry, and its reference system as the file states it."""
    try:
        if text := (schema.metadata or {}).get(b"geo"):
            geo = json.loads(text)
            name = geo["primary_column"]
            return schema.field(name).name, geo["columns"][name].get("crs", "OGC:CRS84")
        for field in schema:
            marks = field.metadata or {}
            if marks.get(b"ARROW:extension:name", b"").startswith(b"geoarrow."):
                return field.name, json.loads(marks.get(b"ARROW:extension:metadata") or "{}").get("crs")
    except ValueError, LookupError, TypeError, AttributeError:
        raise KalmandError("the description of its geometry is damaged") from None
    binary = (field.name for field in schema if pa.types.is_binary(field.type) or pa.types.is_large_binary(field.type))
    return next((name for name in binary if key_of(name) in ("geometry", "geom", "wkb")), None), None


def is_geographic(crs: Any) -> bool:
    if isinstance(crs, dict):
        inner = crs.get("source_crs") or next(iter(crs.get("components", ())), None)
        return is_geographic(inner) if inner else crs.get("type") == "GeographicCRS"
    return isinstance(crs, str) and bool(re.match(r"GEOG|OGC:CRS84|EPSG:(4326|4979|4258|4269)$", crs))


def crs_text(crs: Any) -> str | None:
    """As pyproj takes it. An authority's code is preferred, since some programs abridge the rest."""
    if isinstance(crs, dict) and isinstance(code := crs.get("id"), dict):
        return f"{code.get('authority')}:{code.get('code')}"
    return crs if crs is None or isinstance(crs, str) else json.dumps(crs)


def coordinates(column: Any, in_degrees: bool, others: dict[str, Any]) -> dict[str, Any]:
    """The geometry's columns, and then the others."""
    column = column.storage if isinstance(column.type, pa.BaseExtensionType) else column
    if pa.types.is_struct(column.type):
        axes = [values for member, values in zip(column.type, column.flatten(), strict=True) if member.name in "xyz"]
    else:
        axes = [pa.array(axis, from_pandas=True) for axis in zip(*map(_point, column.to_pylist()), strict=True)]
    if in_degrees:
        has_own = any(key_of(name).startswith(("alt", "ele", "height")) for name in others)
        return dict(zip(("lon", "lat", "alt (m)")[: 3 - has_own], axes, strict=False)) | _without(others, "lon", "lat")
    has_height = len(axes) > 2 and axes[2].null_count < len(column)
    return {"x": axes[0], "y": axes[1], **({"z": axes[2]} if has_height else {})} | _without(others, "x", "y")


def _without(columns: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: column for name, column in columns.items() if name not in names}


def _point(value: Any) -> tuple[float, ...]:
    """From well-known binary, in its ISO and its extended form, or from a list of numbers."""
    if isinstance(value, list) and all(isinstance(number, float) for number in value):
        return (*value, *_NOWHERE)[:3]
    if value is None or (isinstance(value, bytes) and len(value) < 9):
        return _NOWHERE
    order = "<" if isinstance(value, bytes) and value[0] else ">"
    code = struct.unpack_from(f"{order}I", value, 1)[0] if isinstance(value, bytes) else 0
    if (code & 0xFFFF) % 1000 != 1:
        raise KalmandError("its geometry is of lines or areas; a recording has a point and a time in each row")
    count = 3 if code & 0x80000000 or (code & 0xFFFF) // 1000 in (1, 3) else 2
    try:
        return (*struct.unpack_from(f"{order}{count}d", value, 9 if code & 0x20000000 else 5), math.nan)[:3]
    except struct.error:
        return _NOWHERE
