"""Zones: the polygons of a GeoJSON file, by name."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kalmand.estimation.options import ConfigError

Ring = list[tuple[float, float]]
Polygon = list[Ring]
"""Its outline, then its holes."""


def read_zones(given: str, folder: Path, where: str) -> str:
    """From a path, or GeoJSON itself: a FeatureCollection of named MultiPolygons, as compact text."""
    try:
        # The parser tells UTF-8, 16 and 32 apart.
        whole = json.loads(given if given.lstrip().startswith("{") else (folder / given).read_bytes())
        features = [_feature(name, polygons) for name, polygons in _named_polygons(whole).items()]
        if not features:
            raise ValueError("it has no Polygon or MultiPolygon")
        return json.dumps({"type": "FeatureCollection", "features": features}, separators=(",", ":"))
    except OSError as error:
        problem = f"cannot read {folder / given}: {error.strerror}"
    except UnicodeDecodeError:
        problem = "it is not UTF-8; save the file as UTF-8"
    except (json.JSONDecodeError, RecursionError) as error:
        problem = f"it is not valid JSON: {error}"
    except (ValueError, OverflowError) as error:
        problem = str(error)
    except KeyError, TypeError, AttributeError:
        problem = "it is not GeoJSON: a FeatureCollection, a Feature or a polygon"
    raise ConfigError(f"{where} = {given[:80]!r}: {problem}")


def polygons_by_name(text: str) -> dict[str, list[Polygon]]:
    """Of what `read_zones` gave."""
    return _named_polygons(json.loads(text))


def _feature(name: str, polygons: list[Polygon]) -> dict[str, Any]:
    geometry: dict[str, Any] = {"type": "MultiPolygon", "coordinates": polygons}
    if len(polygons) == 1:
        geometry = {"type": "Polygon", "coordinates": polygons[0]}
    return {"type": "Feature", "properties": {"name": name}, "geometry": geometry}


def _named_polygons(whole: Any) -> dict[str, list[Polygon]]:
    """Features of one name are one zone."""
    zones: dict[str, list[Polygon]] = {}
    for number, feature in enumerate(whole["features"] if whole["type"] == "FeatureCollection" else [whole], 1):
        notes = {key.lower(): value for key, value in (feature.get("properties") or {}).items()}
        names = (notes.get("name"), notes.get("title"), feature.get("id"), notes.get("id"), f"zone {number}")
        name = str(next(each for each in names if each not in (None, ""))).encode(errors="replace").decode()
        for polygon in _polygons(feature["geometry"] if feature["type"] == "Feature" else feature, name):
            zones.setdefault(name, []).append([_ring(ring, name) for ring in polygon])
    return zones


def _polygons(geometry: Any, name: str) -> Iterator[Any]:
    match geometry and geometry["type"]:
        case "Polygon":
            yield from filter(None, [geometry["coordinates"]])
        case "MultiPolygon":
            yield from filter(None, geometry["coordinates"])
        case "GeometryCollection":
            for part in geometry["geometries"]:
                yield from _polygons(part, name)
        case None:
            pass
        case kind:
            raise ValueError(f"{name!r} is a {kind}, which has no inside; a zone is a Polygon or MultiPolygon")


def _ring(points: Any, name: str) -> Ring:
    is_sound = all(
        type(point) is list and len(point) >= 2 and all(type(x) in (int, float) and abs(x) < 1e30 for x in point[:2])
        for point in points
    )
    ring = [(float(point[0]), float(point[1])) for point in points] if is_sound else []
    if len(set(ring)) < 3:
        raise ValueError(f"each ring of {name!r} must be a list of at least three different [x, y] numbers")
    return ring if ring[0] == ring[-1] else [*ring, ring[0]]
