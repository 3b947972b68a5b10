"""Sensors see different parts of a target, so each misses its track the same way scan after scan.

A fine sensor that was believed to the full would drag the track to its own part, and lose the other's detections.
"""

import math

from kalmand.estimation.numerics.geodesy import triple
from kalmand.jit.decorators import kernel
from kalmand.tracking.association.kernel.scan import Scan, count, learned_at, other_scanner, rate, settings_at
from kalmand.tracking.association.kernel.space.points import offset, point_in, variance_of
from kalmand.tracking.association.kernel.views import best_other_view, view_of
from kalmand.tracking.kernel.layout import Track

_MEMORY, _LARGEST, _FIRST_SHARE, _FIRST_WORTH = 50.0, 9.0, 0.5, 5.0


@kernel
def learn_disagreement(scan: Scan, track: Track, index: int, j: int) -> None:
    """Noise drops out of the product of successive residuals, and what lasts remains."""
    view, learned, d = view_of(track, scan.sensor), learned_at(scan.learned), scan.dimensions
    point, found = point_in(scan.tracks, index), point_in(scan.detections, j)
    x, y = offset(found, triple(point.ground))
    last_x, last_y = track.views.miss[view, 0], track.views.miss[view, 1]
    track.views.miss[view, 0], track.views.miss[view, 1], learned.usual = x, y, variance_of(d, found)
    if best_other_view(scan, track) > 0.9:
        size = math.sqrt((x * x + y * y) * (last_x * last_x + last_y * last_y)) / d
        kept = min(_LARGEST * (learned.usual + variance_of(d, point)) / (size + 1e-300), 1.0)
        # A first residual has no product, but shows that the sensors share a target.
        count(learned.lasting, kept * (x * last_x + y * last_y) / d, 1.0 if size else 0.01, _MEMORY)


@kernel
def least_noise(scan: Scan) -> float:
    """This sensor's half of the variance by which another differs from it."""
    largest = 0.0
    for sensor in range(settings_at(scan.settings).sensor_count):
        address = other_scanner(scan, sensor)
        if address and (learned_at(address).lasting.chances or learned_at(scan.learned).lasting.chances):
            other = learned_at(address)
            largest = max(largest, rate(other.lasting, _FIRST_SHARE * other.usual, _FIRST_WORTH))
    return 0.5 * largest
