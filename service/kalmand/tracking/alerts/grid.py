"""The spatial index: hashed grids whose cells double in size, each track in the first that its ball fits.

Tracks at rest have grids of their own, as they need never look for each other. A search finds every ball that touches,
or the `MOST_NEIGHBOURS` of them that were reviewed last. So its work is bounded, and its result does not depend on how
the index happens to be filled.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import array_at
from kalmand.tracking.alerts.layout import LEVELS, AlertTable, Ball, Estimate, ball_of, estimate_of
from kalmand.tracking.alerts.paths import SURE, motion_evidence

_buckets_at = array_at("i4", 1)
MOST_NEIGHBOURS = 2048
_BITS, _FARTHEST = 18, 1e15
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
    return (mixed + (cell >> 3 * _BITS) * 50331653) & table.mask  # the level too, or a heap would fill every level's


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


@inline
def _is_at_rest(table: AlertTable, estimate: Estimate) -> bool:
    """Two that are each this slow cannot close at `least_speed`."""
    x = estimate.state
    is_slow = x[3] ** 2 + x[4] ** 2 + x[5] ** 2 < (0.5 * table.least_speed) ** 2
    return is_slow or not motion_evidence(x, estimate.cov) >= SURE


@kernel
def put_in(table: AlertTable, slot: int) -> None:
    """In the order of their reviews, so that each bucket has the latest first."""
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
    level += LEVELS * _is_at_rest(table, estimate)
    ball.radius, ball.level, ball.serial = radius, level, estimate.serial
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
def find_touching(table: AlertTable, slot: int, at_rest: bool, found: NDArray[np.int64]) -> int:
    """The slots of moving tracks, or of those at rest, whose balls touch this one's. Returns how many."""
    own, count, side, first = ball_of(table, slot), 0, 0.5 * table.side, LEVELS * at_rest
    for level in range(first, first + (LEVELS if own.radius else 0)):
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
                    count = _search_cell(table, own, _cell(level, i, j, k), found, count)
    if count > MOST_NEIGHBOURS:
        _put_latest_first(table, found, count)
    return min(count, MOST_NEIGHBOURS)


@inline
def _search_cell(table: AlertTable, own: Ball, cell: int, found: NDArray[np.int64], count: int) -> int:
    after, enough = _buckets_at(table.buckets, table.mask + 1)[_bucket(table, cell)], count + MOST_NEIGHBOURS
    while after and count < enough:
        ball = ball_of(table, after - 1)
        found[count] = after - 1
        count += (ball.cell == cell) & _touch(own, ball)
        after = ball.later
    return count


@kernel
def _put_latest_first(table: AlertTable, found: NDArray[np.int64], count: int) -> None:
    """Hoare's selection of the `MOST_NEIGHBOURS` with the highest serials."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = ball_of(table, found[(low + high) // 2]).serial, low, high
        while i <= j:
            while ball_of(table, found[i]).serial > pivot:
                i += 1
            while ball_of(table, found[j]).serial < pivot:
                j -= 1
            if i <= j:
                found[i], found[j] = found[j], found[i]
                i, j = i + 1, j - 1
        low, high = (i if j < MOST_NEIGHBOURS else low), (j if i > MOST_NEIGHBOURS else high)
