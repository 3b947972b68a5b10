"""The outline of all that a sensor has detected. A track that coasts out of it has left the sensor's view."""

import numpy as np

from kalmand.estimation.numerics.geodesy import triple
from kalmand.jit.decorators import kernel
from kalmand.tracking.association.kernel.scan import Scan, learned_at
from kalmand.tracking.association.kernel.space.points import Point, offset, point_in
from kalmand.tracking.scanners import SIDES

_EAST, _NORTH = (turn(2.0 * np.pi * np.arange(SIDES) / SIDES) for turn in (np.sin, np.cos))
_PLAY, _SCANS_TO_SETTLE = 0.03, 30.0
"""An edge stands still while it moves by less than that share of the width."""


@kernel
def note_edges(scan: Scan) -> None:
    learned = learned_at(scan.learned)
    for j in range(scan.detection_count):
        x, y = offset(point_in(scan.detections, j), triple(learned.centre))
        for side in range(SIDES if point_in(scan.detections, j).is_sound else 0):
            learned.edges[side] = max(learned.edges[side], x * _EAST[side] + y * _NORTH[side])
    for side in range(SIDES):
        width = learned.edges[side] + learned.edges[(side + SIDES // 2) % SIDES]
        if learned.edges[side] > learned.edges_then[side] + _PLAY * width:
            learned.edges_then[side], learned.edges_since[side] = learned.edges[side], learned.scans


@kernel
def has_left(scan: Scan, point: Point, misses: int) -> float:
    """How surely it is past an edge of all that the sensor has seen. One that stood still before is its limit."""
    learned, surest = learned_at(scan.learned), 0.0
    x, y = offset(point, triple(learned.centre))
    for side in range(SIDES):
        c, s = _EAST[side], _NORTH[side]
        beyond, stood = x * c + y * s - learned.edges[side], learned.scans - misses - learned.edges_since[side]
        if beyond > 0.0 and stood > 0.0:
            variance = c * c * point.xx + 2.0 * c * s * point.xy + s * s * point.yy
            surest = max(surest, stood / (stood + _SCANS_TO_SETTLE) * beyond**2 / (beyond**2 + variance))
    return surest
