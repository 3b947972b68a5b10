"""GeoJSON, checked and flattened into the areas, lines and points that the page draws."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kalmand_clients.notices import Notify, notify
from kalmand_protocols import KalmandError, Message

_GEOMETRIES = {  # what each is drawn as, and how many lists lie around a position
    "Point": ("point", 0),
    "MultiPoint": ("point", 1),
    "LineString": ("line", 1),
    "MultiLineString": ("line", 2),
    "Polygon": ("area", 2),
    "MultiPolygon": ("area", 3),
}
_MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}


def read_map(path: Path, tell: Notify = notify) -> Message:
    """The file's `shapes`, and whether their coordinates can be `degrees`."""
    try:
        shapes = shapes_of(json.loads(path.read_bytes()))
    except OSError as error:
        raise KalmandError(f"cannot read the map {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise KalmandError(f"the map {path} is not UTF-8 text; save it as GeoJSON in UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise KalmandError(f"the map {path} is not GeoJSON: {error}") from None
    if not shapes:
        raise KalmandError(f"the map {path} has nothing to draw")
    parts = (part for shape in shapes for part in shape["parts"])
    degrees = all(max(map(abs, part[::2])) <= 360 and max(map(abs, part[1::2])) <= 90 for part in parts)
    if not degrees:
        tell(f"{path} is not in longitude and latitude, so it is drawn only on profiles in metres")
    return {"shapes": shapes, "degrees": degrees}


def shapes_of(geojson: Any) -> list[Message]:
    """Each has a `name`, a `kind` and `parts`, which are flat lists of x, y. Raises `ValueError`."""
    return list(_shapes(geojson, ""))


def _shapes(node: Any, name: str) -> Iterator[Message]:
    kind = node.get("type") if isinstance(node, dict) else None
    if not isinstance(kind, str):
        raise ValueError(f'expected an object with a "type", and found {str(node)[:40]}')
    if kind in _MEMBERS:
        members = node.get(_MEMBERS[kind])
        if not isinstance(members, list):
            raise ValueError(f'a {kind} needs a list of "{_MEMBERS[kind]}"')
        for number, member in enumerate(members, 1):
            try:
                yield from _shapes(member, name)
            except ValueError as error:
                raise ValueError(f'number {number} of "{_MEMBERS[kind]}": {error}') from None
    elif kind == "Feature":
        if node.get("geometry") is not None:
            yield from _shapes(node["geometry"], _name_of(node))
    elif kind in _GEOMETRIES:
        drawn, depth = _GEOMETRIES[kind]
        try:
            coordinates = node["coordinates"]
            parts = _parts([coordinates], 1) if depth == 0 and coordinates != [] else _parts(coordinates, depth)
        except KeyError, TypeError, ValueError, OverflowError:
            nesting = "[" * depth + "[x, y]" + ", …]" * depth
            raise ValueError(f'the "coordinates" of a {kind} must be numbers, as {nesting}') from None
        if parts:
            yield {"name": name, "kind": drawn, "parts": parts}
    else:
        raise ValueError(f"{kind[:40]!r} is not one of its types")


def _name_of(feature: Message) -> str:
    properties = feature.get("properties")
    named = {key.lower(): value for key, value in properties.items()} if isinstance(properties, dict) else {}
    return next((str(named[key]) for key in ("name", "title") if named.get(key) is not None), "")


def _parts(coordinates: Any, depth: int) -> list[list[float]]:
    if not isinstance(coordinates, list):
        raise TypeError
    if depth > 1 or not coordinates:
        return [part for member in coordinates for part in _parts(member, depth - 1)]
    points = np.array([position[:2] for position in coordinates], float)
    if points.shape[1:] != (2,) or not np.isfinite(points).all():
        raise ValueError
    return [points.ravel().tolist()]
