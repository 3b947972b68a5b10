"""Tracks and detections in one space, whatever the frame and the sensor.

A point lies in space, on the ellipsoid in Earth-fixed axes or, for a bearing, on a circle whose arc is in degrees.
Differences are taken along a point's own east and north, and in height where both have one. A partial sensor's first
reading stands for east, and its second for the height.
"""

import math

from kalmand.estimation.numerics.geodesy import FLATTENING, cross, dot, east_at, normal_at, plus, surface_point, triple
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Matrix, Vector
from kalmand.tracking.scanners import Traits
from kalmand.tracking.sensor_records import Triple

FLAT, SPACE, GEODETIC, ANGLE = range(4)
Step = tuple[float, float, float]
_RADIUS = 180.0 / math.pi


class Point:
    ground: Triple
    """NaN if it is not sound."""
    east: Triple
    north: Triple
    height: float
    """NaN if it has none."""
    xx: float
    xy: float
    yy: float
    xz: float
    yz: float
    zz: float
    velocity: Triple
    """East, north and up."""
    velocity_variance: float
    t: float
    traits: Traits


@inline
def put(target: Triple, value: Step) -> None:
    target[0], target[1], target[2] = value


@inline
def is_sound(point: Point) -> bool:
    return not math.isnan(point.ground[0])


@kernel
def place(kind: int, a: float, b: float, height: float, point: Point) -> None:
    ground, east, north = (a, b, height if kind == SPACE else 0.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)
    if kind == GEODETIC:
        up = normal_at(a, b)
        ground, east, north = surface_point(up), east_at(up), cross(up, east_at(up))
    elif kind == ANGLE:
        c, s = math.cos(a / _RADIUS), math.sin(a / _RADIUS)
        ground, east, north = (_RADIUS * c, _RADIUS * s, 0.0), (-s, c, 0.0), (0.0, 0.0, 1.0)
    put(point.ground, ground)
    put(point.east, east)
    put(point.north, north)
    point.height = height


@kernel
def tangents(kind: int, point: Point) -> None:
    """Its east and north, from its ground."""
    x, y, z = triple(point.ground)
    east, north = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)
    if kind == GEODETIC:
        z /= (1.0 - FLATTENING) ** 2
        up = plus((0.0, 0.0, 0.0), 1.0 / math.sqrt(x * x + y * y + z * z), (x, y, z))
        east, north = east_at(up), cross(up, east_at(up))
    elif kind == ANGLE:
        east, north = (-y / math.hypot(x, y), x / math.hypot(x, y), 0.0), (0.0, 0.0, 1.0)
    put(point.east, east)
    put(point.north, north)


@kernel
def embed(kind: int, level: int, has_height: bool, x: Vector, P: Matrix, point: Point) -> None:
    """From a position whose first `level` numbers are not its height. It is at rest, and has no traits."""
    y, z = level - 1, level * has_height
    place(kind, x[0], x[y] * y, x[z] if has_height else math.nan, point)
    point.xx, point.xy, point.yy = P[0, 0], P[0, y] * y, P[y, y] * y
    point.xz, point.yz, point.zz = P[0, z] * has_height, P[y, z] * y * has_height, P[z, z] * has_height
    put(point.velocity, (0.0, 0.0, 0.0))
    put(point.traits.size, (0.0, 0.0, 0.0))
    point.velocity_variance = point.traits.label = point.traits.rate = point.traits.rate_variance = 0.0
    if not abs(dot(triple(point.ground), triple(point.ground))) + point.xx + point.yy + point.zz < 1e150:
        point.ground[0] = math.nan


@inline
def velocity_of(kind: int, point: Point) -> Step:
    """In the axes of its ground."""
    up = 0.0, 0.0, point.velocity[2] * (kind == SPACE)
    return plus(plus(up, point.velocity[0], triple(point.east)), point.velocity[1], triple(point.north))


@kernel
def ground_at(kind: int, point: Point, t: float) -> Step:
    """Straight on."""
    return plus(triple(point.ground), t - point.t, velocity_of(kind, point))


@kernel
def offset(kind: int, point: Point, ground: Step) -> tuple[float, float]:
    """East and north from a place to the point. On a sphere or a circle the far side never looks near."""
    step = plus(triple(point.ground), -1.0, ground)
    x, y = dot(step, triple(point.east)), dot(step, triple(point.north))
    if kind >= GEODETIC and x * x + y * y < 0.5 * dot(step, step):
        return math.sqrt(dot(step, step)), 0.0
    return x, y


@inline
def residual(kind: int, found: Point, expected: Point) -> Step:
    """At the time of the first. Its height is NaN unless both have one."""
    x, y = offset(kind, found, ground_at(kind, expected, found.t))
    return x, y, found.height - expected.height - (found.t - expected.t) * expected.velocity[2]


@inline
def variance_of(level: int, point: Point) -> float:
    return (point.xx + point.yy) / level


@kernel
def separation(kind: int, level: int, a: Point, b: Point, added: float) -> tuple[float, float]:
    """The squared Mahalanobis distance, with a variance added to theirs, and the level density at no distance."""
    x, y, z = residual(kind, a, b)
    xx, xy, yy = a.xx + b.xx + added + 1e-150, a.xy + b.xy, a.yy + b.yy + added + 1e-150
    height = 0.0 if math.isnan(z) else z * z / (a.zz + b.zz + added + 1e-150)
    if level == 1:
        return x * x / xx + height, 1.0 / math.sqrt(2.0 * math.pi * xx)
    determinant = max(xx * yy - xy * xy, 1e-14 * xx * yy)
    return abs(yy * x * x - 2.0 * xy * x * y + xx * y * y) / determinant + height, 0.5 / (
        math.pi * math.sqrt(determinant)
    )


@inline
def volume(level: int, squared_radius: float) -> float:
    return math.pi * squared_radius if level == 2 else 2.0 * math.sqrt(squared_radius)
