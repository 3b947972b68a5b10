"""Tracks and detections in one space, whatever the frame and the sensor.

A point lies on the ground: in the plane, on the ellipsoid in Earth-fixed axes or, for a bearing, on a circle whose
arc is in degrees. Differences are taken along a detection's own east and north.
"""

import math

from kalmand.estimation.numerics.geodesy import cross, dot, east_at, normal_at, plus, surface_point, triple
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Address, Matrix, Vector, dtype_of, record_at
from kalmand.tracking.scanners import Triple

CARTESIAN, GEODETIC, ANGLE = range(3)
_RADIUS = 180.0 / math.pi


class Point:
    ground: Triple
    east: Triple
    north: Triple
    xx: float
    xy: float
    yy: float
    height: float
    height_variance: float
    vx: float
    vy: float
    velocity_variance: float
    is_sound: bool


POINT_BYTES, _point_at = dtype_of(Point).itemsize, record_at(Point)


@inline
def point_in(points: Address, index: int) -> Point:
    return _point_at(points + index * POINT_BYTES)


@inline
def put(target: Triple, value: tuple[float, float, float]) -> None:
    target[0], target[1], target[2] = value


@kernel
def place(kind: int, a: float, b: float, point: Point) -> None:
    ground, east, north = (a, b, 0.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)
    if kind == GEODETIC:
        up = normal_at(a, b)
        ground, east, north = surface_point(up), east_at(up), cross(up, east_at(up))
    elif kind == ANGLE:
        c, s = math.cos(a / _RADIUS), math.sin(a / _RADIUS)
        ground, east, north = (_RADIUS * c, _RADIUS * s, 0.0), (-s, c, 0.0), (0.0, 0.0, 1.0)
    put(point.ground, ground)
    put(point.east, east)
    put(point.north, north)


@kernel
def embed(kind: int, axes: int, x: Vector, P: Matrix, ahead: float, point: Point) -> None:
    """From a published position, or a state that is then carried `ahead` in time."""
    y = min(axes, 2) - 1
    place(kind, x[0], x[y] * y, point)
    point.xx, point.xy, point.yy = P[0, 0], P[0, y] * y, P[y, y] * y
    point.height, point.height_variance = (x[2], P[2, 2]) if axes == 3 else (math.nan, 0.0)
    point.vx = point.vy = point.velocity_variance = 0.0
    if len(x) >= 2 * axes:
        point.vx, point.vy = x[axes], x[axes + y] * y
        point.velocity_variance = 0.5 * (P[axes, axes] + P[axes + y, axes + y])
        step = plus(plus((0.0, 0.0, 0.0), point.vx, triple(point.east)), point.vy, triple(point.north))
        put(point.ground, plus(triple(point.ground), ahead, step))
        point.xx += point.velocity_variance * ahead * ahead
        point.yy += point.velocity_variance * ahead * ahead * y
    point.is_sound = abs(dot(triple(point.ground), triple(point.ground))) + point.xx + point.yy < 1e150
    if not point.is_sound:
        point.ground[0] = math.nan


@kernel
def offset(point: Point, ground: tuple[float, float, float]) -> tuple[float, float]:
    """East and north from a place to the point. Its length is the chord's, so the far side never looks near."""
    step = plus(triple(point.ground), -1.0, ground)
    x, y = dot(step, triple(point.east)), dot(step, triple(point.north))
    level = x * x + y * y
    if level < 0.5 * dot(step, step):
        return math.sqrt(dot(step, step)), 0.0
    return x, y


@kernel
def distance(dimensions: int, x: float, y: float, xx: float, xy: float, yy: float) -> tuple[float, float]:
    """The squared Mahalanobis distance, and the density of a Gaussian at its centre."""
    if dimensions == 1:
        return x * x / xx, 1.0 / math.sqrt(2.0 * math.pi * xx)
    determinant = max(xx * yy - xy * xy, 1e-14 * xx * yy)
    return abs(yy * x * x - 2.0 * xy * x * y + xx * y * y) / determinant, 0.5 / (math.pi * math.sqrt(determinant))


@inline
def student(dimensions: int, squared: float, freedom: float) -> float:
    """Student's density, over the Gaussian's at its centre. Exact for two dimensions, and near enough for one."""
    return float((1.0 + squared / freedom) ** (-0.5 * (freedom + dimensions)))


@inline
def variance_of(dimensions: int, point: Point) -> float:
    return (point.xx + point.yy) / dimensions


@inline
def volume(dimensions: int, squared_radius: float) -> float:
    return math.pi * squared_radius if dimensions == 2 else 2.0 * math.sqrt(squared_radius)
