"""How likely each detection near a track is to be its own, or a further one of its target."""

import math

from kalmand.estimation.numerics.geodesy import triple
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import integers, integers_at, vector, vector_at
from kalmand.tracking.association.kernel.existence import foresee
from kalmand.tracking.association.kernel.identity.extents import blur_of, density_of_extras
from kalmand.tracking.association.kernel.scan import (
    NEAREST,
    Scan,
    by_detection,
    learned_at,
    pairs_of,
    rate,
    settings_at,
    track_of,
)
from kalmand.tracking.association.kernel.space.neighbours import Tree, nearest
from kalmand.tracking.association.kernel.space.points import distance, offset, point_in, student, variance_of
from kalmand.tracking.association.kernel.views import best_other_view, view_of
from kalmand.tracking.kernel.layout import Table, Track, sensor_in

FREEDOM = 5.0
"""Of the Student's t that a residual follows. Its tails are what lets a track keep its target through a maneuver."""
_ANOTHER_ASPECT, _WIDEST_ASPECT, _HOSTS = 10.0, 200.0, 3
_DOUBT_IF_HIDDEN, _VAGUE_ABOVE, _DOUBT_IF_LOST, _LOST_ABOVE = 0.1, 9.0, 0.3, 25.0
"""A track's variance is vague over so many times the noise, and lost over so many times that of the usual track."""


@kernel
def height_factor(scan: Scan, apart: float, variance: float) -> float:
    """How much likelier a height is for this target than for clutter."""
    if math.isnan(apart):
        return 1.0
    return student(1, apart * apart / variance, FREEDOM) * max(
        scan.height_range / math.sqrt(2.0 * math.pi * variance), 1.0
    )


@kernel
def doubt_of(scan: Scan, track: Track, spread: float) -> float:
    """Where clutter is rare, any stray detection would vouch for a track that has lost its target. This caps that."""
    hidden = 1.0 - max(track.views.visible[view_of(track, scan.sensor)], best_other_view(scan, track))
    usual = math.exp(rate(learned_at(scan.learned).spreads, 2.0, 5.0))
    vague, lost = spread / (spread + _VAGUE_ABOVE), spread / (spread + _LOST_ABOVE * usual)
    return float(_DOUBT_IF_HIDDEN * hidden * vague + _DOUBT_IF_LOST * lost**2)


@kernel
def weigh_track(table: Table, scan: Scan, detections: Tree, index: int) -> None:
    """Its pairs' densities, which have yet to be divided by that of everything else."""
    point, (paired, weights), squares, d = (
        point_in(scan.tracks, index),
        pairs_of(scan, index),
        vector(NEAREST),
        scan.dimensions,
    )
    if not point.is_sound:
        return
    track, found_count = track_of(table, scan, index), nearest(detections, point.ground, paired, squares)
    existence, visible = foresee(scan, track, point, index)
    detected, blur = existence * visible * scan.detection_probability, 0.0 if scan.is_partial else blur_of(scan, track)
    vector_at(scan.missing, index + 1)[index] = 1.0 - detected
    for k in range(found_count):
        j = paired[k]
        found = point_in(scan.detections, j)
        x, y = offset(found, triple(point.ground))
        xx, xy, yy = point.xx + found.xx + blur, point.xy + found.xy, point.yy + found.yy + blur
        squared, peak = distance(d, x, y, xx, xy, yy)
        up = height_factor(scan, found.height - point.height, found.height_variance + point.height_variance)
        own = peak * student(d, squared, FREEDOM) * (squared <= settings_at(scan.settings).gate)
        apart, noise = x * x + y * y, variance_of(d, found)
        unknown, known = density_of_extras(scan, track, apart, noise) if not scan.is_partial else (0.0, 0.0)
        # Its only detection may be of another part, above all when this sensor has not seen it yet.
        is_new_view = view_of(track, scan.sensor) < 0 and not sensor_in(table, scan.sensor).measure
        aspect = (_ANOTHER_ASPECT if is_new_view else 1.0) * (apart < _WIDEST_ASPECT * (noise + variance_of(d, point)))
        weights[k] = detected * (own + known + unknown * aspect) * up
        if view_of(track, scan.sensor) >= 0 and not scan.is_partial:
            doubts = vector_at(scan.doubts + 8 * NEAREST * index, NEAREST)
            doubts[k] = peak * doubt_of(scan, track, variance_of(d, point) / noise)


@kernel
def find_host(table: Table, scan: Scan, tracks: Tree, j: int) -> None:
    """The density there of the nearest tracks' further detections, and which of them gives the most."""
    found, numbers, squares = point_in(scan.detections, j), integers(_HOSTS), vector(_HOSTS)
    for k in range(nearest(tracks, found.ground, numbers, squares)):
        index, point = numbers[k], point_in(scan.tracks, numbers[k])
        x, y = offset(found, triple(point.ground))
        unknown, known = density_of_extras(
            scan, track_of(table, scan, index), x * x + y * y, variance_of(scan.dimensions, found)
        )
        up = height_factor(scan, found.height - point.height, found.height_variance + point.height_variance)
        detected = (1.0 - vector_at(scan.missing, index + 1)[index]) * min(up, 1.0)
        by_detection(scan, scan.extras)[j] += detected * known
        if detected * (unknown + known) > by_detection(scan, scan.host_shares)[j]:
            by_detection(scan, scan.host_shares)[j] = detected * (unknown + known)
            integers_at(scan.hosts, j + 1)[j] = index
