"""Nested JSON values as flat records, one for each position, wherever in the value the positions lie."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import zip_longest
from typing import Any, NamedTuple

from kalmand_clients.recordings.meaning.groups import position_groups
from kalmand_clients.recordings.meaning.roles import ROLES, hints_at, key_of, readings

Flat = dict[str, Any]

_NESTED = frozenset((dict, list))
_LONGEST_VECTOR = 9
_LINE_TIMES = ("coordTimes", "times", "timestamps", "time", "datetimes")
_LINES = ("LineString", "MultiLineString", "MultiPoint")
_GEOJSON_AXES = ("lon", "lat", "alt (m)")
_ORDERS = dict.fromkeys(("latlon", "latlng", "latlong", "latitudelongitude"), ("lat", "lon", "alt"))
_ORDERS |= dict.fromkeys(("lonlat", "lnglat", "longlat", "longitudelatitude"), ("lon", "lat", "alt"))
_BODY = re.compile(r"keypoints|landmarks|joints|markers|skeleton", re.IGNORECASE)
_POINT_KEYS = {"x", "y", "z", "score", "confidence", "visibility", "presence"}
_OF_PLACES = re.compile(r"pos|point|coord|cart|xy|path|traj", re.IGNORECASE)
UNREAD = " [a list]"
"""Ends the key of a long list of numbers that may be positions, though nothing says how they are grouped."""
_PAIRS, _TIMES = (frozenset(ROLES[role][1].split()) for role in ("latlon", "time"))
_GPSD_OTHERS = frozenset(("VERSION", "DEVICES", "DEVICE", "WATCH", "SKY", "GST", "ATT", "PPS", "TOFF"))


def is_other_message(value: Any) -> bool:
    """OwnTracks and gpsd send more than fixes, and some of the rest have a `lat` too: a waypoint's, or an error."""
    if type(value) is not dict:
        return False
    if type(kind := value.get("_type")) is str and ("tst" in value or "waypoints" in value):
        return kind != "location"
    return type(kind := value.get("class")) is str and kind in _GPSD_OTHERS and "id" not in value


class Found(NamedTuple):
    path: str
    """The keys that lead to its list, joined by dots."""
    own: Flat
    inherited: Flat
    """The plain members of the objects around it."""


def flatten(value: Flat, prefix: str = "") -> Flat:
    """Members of members get dotted names, and a list of two or three numbers becomes a column for each axis."""
    if not prefix and _NESTED.isdisjoint(map(type, value.values())):
        return value
    if value.get("type") == "Feature" and type(geometry := value.get("geometry") or {}) is dict:
        flat = {"id": value["id"]} if "id" in value else {}
        return flat | flatten(_as_dict(value.get("properties"))) | _point(geometry, "")
    if value.get("type") == "Point" and "coordinates" in value:
        return _point(value, prefix)
    flat = {}
    for key, member in value.items():
        if type(member) is dict:
            flat |= flatten(member, f"{prefix}{key}.")
        elif type(member) is not list:
            flat[prefix + key] = member
        elif points := _body_points(key, member):
            flat |= flatten(points, f"{prefix}{key}.")
        elif member and not all(map(_is_number, member[:100])):
            continue
        elif len(member) <= _LONGEST_VECTOR and not _rows_of_columns(value):
            names = "xyz" if key == "z" else axis_names(prefix, key, len(member))  # `z` is a measurement message's
            flat |= dict(zip(names, member, strict=False))
        elif _OF_PLACES.search(key) and "cov" not in key and not _rows_of_columns(value):
            flat[prefix + key + UNREAD] = None
    return flat


def _body_points(key: str, members: list[Any]) -> Flat:
    """A pose estimator's points, which only their order tells apart. A keypoint's last number is its confidence."""
    if not members or not _BODY.search(key):
        return {}
    axes = ("x", "y", "score") if "keypoints" in key.lower() and "3d" not in key.lower() else ("x", "y", "z", "score")
    if all(map(_is_number, members)) and "keypoints" in key.lower() and len(members) % len(axes) == 0:
        members = [members[first : first + len(axes)] for first in range(0, len(members), len(axes))]
    if all(type(each) is list and 2 <= len(each) <= len(axes) and all(map(_is_number, each)) for each in members):
        members = [dict(zip(axes, each, strict=False)) for each in members]
    if not all(type(each) is dict and "x" in each and each.keys() <= _POINT_KEYS for each in members):
        return {}
    return {str(at): each for at, each in enumerate(members)}


def axis_names(prefix: str, key: str, count: int) -> list[str]:
    """For the numbers of a list. Only its key can say that they are degrees, and in which order."""
    if order := _ORDERS.get(key_of(key)):
        return [prefix + axis for axis in order]
    return [f"{prefix}{key}_{axis}" for axis in ("xyz" if count in (2, 3) else range(1, count + 1))]


def _is_number(value: Any) -> bool:
    return value is None or (type(value) is str and (value.lstrip("-")[:1].isdigit() or value == "NaN"))


def _as_dict(value: Any) -> Flat:
    return value if type(value) is dict else {}


def _as_list(value: Any) -> list[Any]:
    return value if type(value) is list else []


def _point(geometry: Flat, prefix: str) -> Flat:
    place = _as_list(geometry.get("coordinates")) if geometry.get("type") == "Point" else []
    return {prefix + axis: number for axis, number in zip(_GEOJSON_AXES, place, strict=False)}


@lru_cache(1024)
def place_keys(keys: tuple[str, ...]) -> frozenset[str]:
    """Those that hold a position."""
    pairs = (key for key in keys if any(name in _PAIRS for name, _ in readings(key, "text")))
    return frozenset((*pairs, *(name for group in position_groups(keys) for name in group.axes.values())))


def _timed_points(feature: Flat) -> list[Flat]:
    """Of a GeoJSON line. Its times are a list among its properties, or each point's fourth number."""
    geometry, properties = feature["geometry"], _as_dict(feature.get("properties"))
    properties = properties | _as_dict(properties.get("coordinateProperties"))
    places = _as_list(geometry.get("coordinates"))
    times: list[Any] = next((properties[key] for key in _LINE_TIMES if type(properties.get(key)) is list), [])
    if geometry["type"] == "MultiLineString":
        places = [place for line in places for place in _as_list(line)]
        times = [time for line in times for time in (line if type(line) is list else [line])]
    times = times or [place[3] for place in map(_as_list, places) if len(place) > 3]
    names = {key: each[key] for each in (feature, properties) for key in ("id", "name") if key in each}
    points = (dict(zip(_GEOJSON_AXES, _as_list(place), strict=False)) for place in places)
    return [names | (point or {}) | ({"time": time} if times else {}) for point, time in zip_longest(points, times)]


def _lists(value: Flat, path: str, around: Flat) -> Iterator[tuple[str, list[Any], Flat]]:
    """Each list of records in an object or in the objects within it, with the plain members around that list."""
    around = around | {key: member for key, member in value.items() if type(member) is str}
    if rows := _rows_of_columns(value):
        yield path.rstrip("."), rows, around
        return
    for key, member in value.items():
        if type(member) is dict:
            yield from _lists(member, f"{path}{key}.", around)
        elif type(member) is list and member and type(member[0]) in _NESTED and key != "coordinates":
            yield from [(path + key, member, around)] * (not _body_points(key, member))


def _rows_of_columns(value: Flat) -> list[Flat]:
    """Of an object that holds a table by its columns."""
    if any(type(value.get(key)) is str for key in ("t", "time", "timestamp")):
        return []
    members = {key: _as_dict(member).get("data", member) for key, member in value.items()}
    lists = {key: member for key, member in members.items() if type(member) is list and member}
    if "columns" in lists and "data" in lists:  # pandas, orient="split"
        names = list(map(str, lists["columns"]))
        return [dict(zip(names, _as_list(row), strict=False)) for row in lists["data"]]
    columns = {key: member for key, member in lists.items() if type(member[0]) is not dict}
    times = [key for key in columns if not _TIMES.isdisjoint((key_of(key), key_of(key).removesuffix("s")))]
    times += [key for key in columns if hints_at(key, "time")]
    lengths = {len(columns[key]) for key in times[:1] or columns}
    if len(lengths) != 1 or (not times and max(lengths) <= 3):
        return []
    # A plural, such as `times` or `positions`, names each of its members.
    singular = {key: key[:-1] if key[:-1] in ("time", "timestamp", "position", "point") else key for key in columns}
    columns = {singular[key]: member for key, member in columns.items() if len(member) in lengths}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)] * (len(columns) > 1)


def records_in(value: Any, path: str = "", inherited: Flat | None = None, header: tuple[str, ...] = ()) -> list[Found]:
    """`header` names the members of rows that are lists."""
    inherited = inherited or {}
    if type(value) is list:
        if value and type(value[0]) in _NESTED:
            return [found for member in value for found in records_in(member, path, inherited, header)]
        names = header or [f"#{at + 1}" for at in range(len(value))]
        return [Found(path, flatten(dict(zip(names, value, strict=False))), inherited)]
    if type(value) is not dict:
        return []
    if _NESTED.isdisjoint(map(type, value.values())):
        return [Found(path, value, inherited)]
    if value.get("type") == "Feature":
        if _as_dict(moving := value.get("temporalGeometry")).get("type") == "MovingPoint":  # OGC's Moving Features
            properties = _as_dict(value.get("properties")) | {"datetimes": _as_dict(moving).get("datetimes")}
            value = value | {"geometry": _as_dict(moving) | {"type": "MultiPoint"}, "properties": properties}
        points = _timed_points(value) if _as_dict(value.get("geometry")).get("type") in _LINES else [flatten(value)]
        is_untimed_line = len(points) > 1 and "time" not in points[0]
        return [Found(f"{path}.geometry" if is_untimed_line else path, point, {}) for point in points]
    own, prefix = flatten(value), f"{path}." * bool(path)
    places = place_keys(tuple(own))
    found = [
        each
        for inner, members, around in _lists(value, prefix, inherited)
        for member in members
        for each in records_in(member, inner, {key: around[key] for key in around if key not in places}, header)
    ]
    if not found:
        return [Found(path, own, inherited)]
    return [Found(path, own, inherited)] * bool(places) + found
