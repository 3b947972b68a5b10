"""WGS-84 for filters that live in a plane.

Each track rolls the ellipsoid along a plane of its own. A *chart* is where the two touch after one estimate, and maps
the next measurement stereographically. Geodesics unroll into straight lines, the filter's state is never transformed,
and nothing is special about a pole or the antimeridian. The third axis is altitude.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import on_stack, record_at

SEMI_MAJOR_AXIS = 6378137.0
FLATTENING = 1 / 298.257223563
_SQUASH = (1 - FLATTENING) ** 2
_MEAN_RADIUS = 6371008.8

Triple = tuple[float, float, float]
Stored = Annotated[NDArray[np.float64], "3f8"]


class Chart:
    normal: Stored
    """The ellipsoid's normal at the point of contact, in Earth-fixed axes."""
    axis: Stored
    """The plane's x axis there."""
    x: float
    y: float


chart_at, new_chart = record_at(Chart), on_stack(Chart)


@inline
def triple(v: Stored) -> Triple:
    return v[0], v[1], v[2]


@inline
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def plus(a: Triple, scale: float, b: Triple) -> Triple:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@inline
def unit(a: Triple) -> Triple:
    return plus((0.0, 0.0, 0.0), 1.0 / math.sqrt(dot(a, a)), a)


@inline
def gradient(point: Triple) -> Triple:
    """Of the ellipsoid's equation; at a surface point it lies along the normal."""
    return point[0], point[1], point[2] / _SQUASH


@kernel
def normal_at(lat: float, lon: float) -> Triple:
    level = math.cos(math.radians(lat))
    return level * math.cos(math.radians(lon)), level * math.sin(math.radians(lon)), math.sin(math.radians(lat))


@kernel
def latitude_longitude(normal: Triple) -> tuple[float, float]:
    level = math.sqrt(normal[0] ** 2 + normal[1] ** 2)
    return math.degrees(math.atan2(normal[2], level)), math.degrees(math.atan2(normal[1], normal[0]))


@kernel
def surface_point(normal: Triple) -> Triple:
    radius = SEMI_MAJOR_AXIS / math.sqrt(1.0 - (1.0 - _SQUASH) * normal[2] ** 2)
    return radius * normal[0], radius * normal[1], radius * _SQUASH * normal[2]


@kernel
def east_at(normal: Triple) -> Triple:
    return unit((-normal[1], normal[0], 0.0)) if normal[0] or normal[1] else (0.0, 1.0, 0.0)


@inline
def stretch(altitude: float) -> float:
    """How much faster a target at this altitude moves than the point below it."""
    return max(1.0 + altitude / _MEAN_RADIUS, 0.5)


@kernel
def touch(chart: Chart, normal: Triple, axis: Triple, x: float, y: float) -> None:
    chart.normal[0], chart.normal[1], chart.normal[2] = normal
    chart.axis[0], chart.axis[1], chart.axis[2] = axis
    chart.x, chart.y = x, y


@kernel
def centre_of_projection(normal: Triple) -> tuple[Triple, float]:
    """Where the normal leaves the far side of the ellipsoid, and how far down that is."""
    contact = surface_point(normal)
    depth = 2.0 * dot(gradient(contact), normal) / dot(gradient(normal), normal)
    return plus(contact, -depth, normal), depth


@kernel
def to_plane(chart: Chart, normal: Triple) -> tuple[float, float]:
    up, axis = triple(chart.normal), triple(chart.axis)
    centre, depth = centre_of_projection(up)
    ray = plus(surface_point(normal), -1.0, centre)
    if dot(ray, up) < 1.0:  # the antipode, which has no image: any far point serves
        return chart.x + 1e10, chart.y
    scale = depth / dot(ray, up)
    return chart.x + scale * dot(ray, axis), chart.y + scale * dot(ray, cross(up, axis))


@kernel
def carried_axis(chart: Chart, normal: Triple) -> Triple:
    """The plane's x axis, carried without turning to the point with this normal."""
    up, axis = triple(chart.normal), triple(chart.axis)
    carried = plus(axis, -dot(axis, normal) / max(1.0 + dot(up, normal), 1e-12), plus(up, 1.0, normal))
    return unit(plus(carried, -dot(carried, normal), normal))


@kernel
def east_in_plane(normal: Triple, axis: Triple) -> tuple[float, float]:
    """The x and y components of east."""
    east = east_at(normal)
    return dot(east, axis), dot(east, cross(normal, axis))


@kernel
def roll(chart: Chart, x: float, y: float) -> None:
    """Move the point of contact to (x, y) of the plane."""
    if x == chart.x and y == chart.y:
        return
    up, axis = triple(chart.normal), triple(chart.axis)
    centre, depth = centre_of_projection(up)
    ray = plus(plus(plus((0.0, 0.0, 0.0), depth, up), x - chart.x, axis), y - chart.y, cross(up, axis))
    normal = unit(gradient(plus(centre, -2.0 * dot(gradient(centre), ray) / dot(gradient(ray), ray), ray)))
    touch(chart, normal, carried_axis(chart, normal), x, y)


@kernel
def metres_a_degree(latitude: float) -> tuple[float, float]:
    """East and north."""
    bulge = 1.0 - FLATTENING * (2.0 - FLATTENING) * math.sin(math.radians(latitude)) ** 2
    across = math.radians(SEMI_MAJOR_AXIS) / math.sqrt(bulge)
    return across * math.cos(math.radians(latitude)), across * (1.0 - FLATTENING) ** 2 / bulge
