"""Radars' sites, ranges and azimuths on WGS-84. Axes are east, north and up."""

import math
from typing import NamedTuple

import numpy as np

from kalmand_protocols.columns import Floats

_A, _E2, _RADIUS = 6378137.0, 6.69437999014e-3, 6371000.0


class Place(NamedTuple):
    lat: float
    lon: float
    alt: float = 0.0


class Radar(NamedTuple):
    """What the user has said of one."""

    site: Place | None = None
    measures: tuple[str, ...] = ()
    """Of a sensor with `type = "radar"`. Any other is sent positions."""
    axes: int | None = None
    """Of its profile, if that is not geodetic. The site is then only a height."""


def _axes(place: Place) -> Floats:
    lat, lon = math.radians(place.lat), math.radians(place.lon)
    sin_lat, cos_lat, sin_lon, cos_lon = math.sin(lat), math.cos(lat), math.sin(lon), math.cos(lon)
    north, up = (-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat), (cos_lat * cos_lon, cos_lat * sin_lon, sin_lat)
    return np.array([(-sin_lon, cos_lon, 0.0), north, up])


def _point(place: Place) -> Floats:
    up = _axes(place)[2]
    normal = _A / math.sqrt(1 - _E2 * up[2] ** 2)
    point: Floats = up * (normal + place.alt) - (0.0, 0.0, _E2 * normal * up[2])
    return point


def _place(point: Floats) -> Place:
    x, y, z = point.tolist()
    across = math.hypot(x, y)
    lat = math.atan2(z, across * (1 - _E2))
    for _ in range(4):
        sin = math.sin(lat)
        lat = math.atan2(z + _E2 * _A * sin / math.sqrt(1 - _E2 * sin**2), across)
    sin = math.sin(lat)
    height = across * math.cos(lat) + z * sin - _A * math.sqrt(1 - _E2 * sin**2)
    return Place(math.degrees(lat), math.degrees(math.atan2(y, x)), height)


def offset(origin: Place, target: Place) -> tuple[float, float, float]:
    """The straight line to the target, in the origin's axes."""
    east, north, up = (_axes(origin) @ (_point(target) - _point(origin))).tolist()
    return east, north, up


def sighted(site: Place, distance: float, azimuth: float, height: float) -> tuple[Place, float]:
    """The place of that height at a slant range and an azimuth, and the elevation at which the site sees it."""
    if not distance:
        return site, 0.0
    axes, origin, angle = _axes(site), _point(site), math.radians(azimuth)
    inner, outer = _RADIUS + site.alt, _RADIUS + height
    rise = (outer**2 - inner**2 - distance**2) / (2 * inner * distance)  # on a sphere; then corrected
    for _ in range(3):
        sin = min(max(rise, -1.0), 1.0)
        cos = math.sqrt(1 - sin**2)
        place = _place(origin + distance * (np.array([cos * math.sin(angle), cos * math.cos(angle), sin]) @ axes))
        rise += (height - place.alt) / distance
    return place, math.degrees(math.asin(sin))
