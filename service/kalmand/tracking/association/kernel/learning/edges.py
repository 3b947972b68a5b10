"""The outline of all that a sensor has detected. A track that coasts out of it has left the sensor's view."""

import numpy as np

from kalmand.estimation.numerics.geodesy import triple
from kalmand.estimation.numerics.linalg import copy
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import vector
from kalmand.tracking.association.kernel.scan import Scan, count, learned_at, rate
from kalmand.tracking.association.kernel.space.points import Point, offset, point_in
from kalmand.tracking.scanners import SIDES

_EAST, _NORTH = (turn(2.0 * np.pi * np.arange(SIDES) / SIDES) for turn in (np.sin, np.cos))
_NUDGE, _SCANS_TO_SETTLE = 0.03, 30.0
"""A nudge is at most that share of the width."""
_FIRST_LIMITS, _FIRST_WORTH, _MEMORY = 0.3, 0.5, 20.0


@kernel
def note_edges(scan: Scan) -> None:
    """A limit is nudged now and then. An edge that a target pushes before it moves all the time."""
    learned, before = learned_at(scan.learned), vector(SIDES)
    copy(learned.edges, before)
    for j in range(scan.detection_count):
        x, y = offset(point_in(scan.detections, j), triple(learned.centre))
        for side in range(SIDES if point_in(scan.detections, j).is_sound else 0):
            learned.edges[side] = max(learned.edges[side], x * _EAST[side] + y * _NORTH[side])
    for side in range(SIDES):
        step, width = (
            learned.edges[side] - before[side],
            learned.edges[side] + learned.edges[(side + SIDES // 2) % SIDES],
        )
        kept = 0.0 if step > _NUDGE * width else 0.5 if step else 1.0
        learned.edges_stood[side] = kept * learned.edges_stood[side] + 1.0


@kernel
def is_outside(scan: Scan, point: Point, misses: int) -> float:
    """How surely it is past an edge that had long stood still when the track was last seen."""
    learned, surest = learned_at(scan.learned), 0.0
    x, y = offset(point, triple(learned.centre))
    for side in range(SIDES):
        c, s = _EAST[side], _NORTH[side]
        beyond, stood = x * c + y * s - learned.edges[side], learned.edges_stood[side] - misses
        if beyond > 0.0 and stood > 0.0:
            variance = c * c * point.xx + 2.0 * c * s * point.xy + s * s * point.yy
            surest = max(surest, stood / (stood + _SCANS_TO_SETTLE) * beyond**2 / (beyond**2 + variance))
    return surest


@kernel
def has_left(scan: Scan, point: Point, misses: int) -> float:
    """The outline of a few targets' paths is no limit, which shows when others are seen beyond it."""
    return is_outside(scan, point, misses) * rate(learned_at(scan.learned).limits, _FIRST_LIMITS, _FIRST_WORTH)


@kernel
def note_outside(scan: Scan, point: Point, misses: int, is_hit: bool) -> None:
    outside = is_outside(scan, point, misses)
    count(learned_at(scan.learned).limits, 0.0 if is_hit else outside, outside, _MEMORY)
