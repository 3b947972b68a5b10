"""Estimates as dashboards take them: a flat JSON object for each track, or GeoJSON."""

from typing import Any

import numpy as np
import orjson

from kalmand_protocols import Message
from kalmand_protocols.states import state_columns

_PLAIN = ("t", "age", "existence", "maneuver", "coasting", "size")
_UNKNOWN_HEIGHT = 5000.0
_VELOCITIES = (("v_east", "v_north"), ("vx", "vy"))


def to_json(value: Any) -> bytes:
    """NaN and infinity become null."""
    return orjson.dumps(value, default=_plain)


def _plain(value: Any) -> Any:
    return value.hex() if isinstance(value, bytes) else value.tolist()


def flat_tracks(profile: str, columns: Message) -> list[Message]:
    """From the columns of an estimate, a snapshot or a picture. The names are those of `kalmand run`'s table."""
    if not (count := len(columns["id"])):
        return []
    names = columns["names"]
    numbers = state_columns(names, columns["state"], columns["cov"], geodetic=names[0] == "lat")
    if "alt" in numbers and "lat" in numbers:
        is_known = numbers["sigma_alt"] < _UNKNOWN_HEIGHT
        for name in numbers.keys() & {
            f"{prefix}{name}" for name in ("alt", "v_up", "a_up") for prefix in ("", "sigma_")
        }:
            numbers[name] = np.where(is_known, numbers[name], np.nan)
    for east, north in (pair for pair in _VELOCITIES if set(pair) <= numbers.keys()):
        course = np.degrees(np.arctan2(numbers[east], numbers[north])) % 360
        numbers = {"speed": np.hypot(numbers[east], numbers[north]), "course": course % 360} | numbers
    plain = {name: columns[name] for name in _PLAIN if name in columns}
    table = {"profile": [profile] * count, "id": columns["id"]}
    table |= {name: column.tolist() for name, column in (plain | numbers).items() if name not in table}
    table["attributes"] = [each or {} for each in columns.get("attributes") or [None] * count]
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def feature(track: Message) -> Message:
    """Of a geodetic track. Maps style by plain properties, so the attributes stand among them."""
    attributes = track["attributes"]
    # GeoJSON's third coordinate is above the ellipsoid.
    has_height = np.isfinite(track.get("alt", np.nan)) and attributes.get("alt_reference", "ellipsoid") == "ellipsoid"
    place = [track["lon"], track["lat"], *([track["alt"]] if has_height else ())]
    return {
        "type": "Feature",
        "id": f"{track['profile']}/{track['id']}",
        "geometry": {"type": "Point", "coordinates": place} if np.isfinite(place).all() else None,
        "properties": attributes | {name: value for name, value in track.items() if name != "attributes"},
    }
