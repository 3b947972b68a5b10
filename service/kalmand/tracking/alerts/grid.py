"""The spatial index: hashed grids whose cells double in size, each track in the first that its ball fits.

It finds every pair of balls that touch, so results do not depend on how it happens to be filled.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import array_at
from kalmand.tracking.alerts.layout import LEVELS, AlertTable, Ball, ball_of, estimate_of

_buckets_at = array_at("i4", 1)
_BITS, _FARTHEST = 19, 1e15
_WRAP = (1 << _BITS) - 1


@inline
def _index(x: float, side: float) -> int:
    return math.floor(min(max(x / side, -_FARTHEST), _FARTHEST))


@inline
def _cell(level: int, i: int, j: int, k: int) -> int:
    return (((level << _BITS | i & _WRAP) << _BITS | j & _WRAP) << _BITS) | k & _WRAP


@inline
def _bucket(table: AlertTable, cell: int) -> int:
    mixed = (cell & _WRAP) * 83492791 + (cell >> _BITS & _WRAP) * 19349663 + (cell >> 2 * _BITS) * 73856093
    return mixed & table.mask


@kernel
def take_out(table: AlertTable, slot: int) -> None:
    ball = ball_of(table, slot)
    if ball.radius:
        if ball.earlier:
            ball_of(table, ball.earlier - 1).later = ball.later
        else:
            _buckets_at(table.buckets, table.mask + 1)[_bucket(table, ball.cell)] = ball.later
        if ball.later:
            ball_of(table, ball.later - 1).earlier = ball.earlier
        table.in_level[ball.level] -= 1
        ball.radius = 0.0


@kernel
def put_in(table: AlertTable, slot: int) -> None:
    take_out(table, slot)
    ball, estimate = ball_of(table, slot), estimate_of(table, slot)
    half, drift = 0.5 * (estimate.lasts + table.horizon), estimate.drift
    radius = half * math.sqrt(drift[0] ** 2 + drift[1] ** 2 + drift[2] ** 2) + 0.5 * table.reach
    if not radius < _FARTHEST * table.reach:
        return
    level, side = 0, table.side
    while side < 2.0 * radius:
        level, side = level + 1, 2.0 * side
    ball.x, ball.y, ball.z = (
        estimate.ground[0] + half * drift[0],
        estimate.ground[1] + half * drift[1],
        estimate.ground[2] + half * drift[2],
    )
    ball.radius, ball.level = radius, level
    ball.cell = _cell(level, _index(ball.x, side), _index(ball.y, side), _index(ball.z, side))
    buckets, bucket = _buckets_at(table.buckets, table.mask + 1), _bucket(table, ball.cell)
    ball.earlier, ball.later, buckets[bucket] = 0, buckets[bucket], slot + 1
    if ball.later:
        ball_of(table, ball.later - 1).earlier = slot + 1
    table.in_level[level] += 1
    table.widest[level] = max(table.widest[level], radius)


@inline
def _touch(a: Ball, b: Ball) -> bool:
    return (a.x - b.x) ** 2 + (a.y - b.y) ** 2 + (a.z - b.z) ** 2 <= (a.radius + b.radius) ** 2


@kernel
def find_touching(table: AlertTable, slot: int, found: NDArray[np.int64]) -> int:
    """The slots whose balls touch this one's, itself among them. Returns how many."""
    own, buckets, count, side = ball_of(table, slot), _buckets_at(table.buckets, table.mask + 1), 0, 0.5 * table.side
    for level in range(LEVELS if own.radius else 0):
        side *= 2.0
        if not table.in_level[level]:
            continue
        span = 1.0001 * (own.radius + table.widest[level])
        depth = span if table.geodetic else 0.0
        if (2.0 * span / side + 1.0) ** 2 * (2.0 * depth / side + 1.0) > table.slots:
            for other in range(table.slots):
                ball = ball_of(table, other)
                if ball.level == level and ball.radius and _touch(own, ball):
                    found[count] = other
                    count += 1
            continue
        for i in range(_index(own.x - span, side), _index(own.x + span, side) + 1):
            for j in range(_index(own.y - span, side), _index(own.y + span, side) + 1):
                for k in range(_index(own.z - depth, side), _index(own.z + depth, side) + 1):
                    cell = _cell(level, i, j, k)
                    after = buckets[_bucket(table, cell)]
                    while after:
                        ball = ball_of(table, after - 1)
                        found[count] = after - 1
                        count += (ball.cell == cell) & _touch(own, ball)
                        after = ball.later
    return count
