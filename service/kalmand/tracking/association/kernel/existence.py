"""A track's part in a scan: how likely each detection is its own, and then how likely it is to be real.

For each sensor a real target is in view or hidden, and passes from one to the other from scan to scan. A run of misses
soon says "hidden or gone", and only slowly "gone". A target can end only in the scans of the sensor that sees it best.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.geodesy import triple
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import integers_at, vector, vector_at
from kalmand.tracking.association.kernel.identity.extents import HITS_KEPT, density_of_extras
from kalmand.tracking.association.kernel.scan import (
    CARRIES_ON,
    COASTS,
    ENDS,
    IS_CONFIRMED,
    MEMORY,
    NEAREST,
    Scan,
    by_detection,
    count,
    learned_at,
    other_scanner,
    pairs_of,
    rate,
    settings_at,
    track_of,
)
from kalmand.tracking.association.kernel.space.neighbours import Tree, nearest
from kalmand.tracking.association.kernel.space.points import (
    Point,
    distance,
    offset,
    point_in,
    student,
    variance_of,
    volume,
)
from kalmand.tracking.association.kernel.surroundings import cover_at, note_cover, share_seen
from kalmand.tracking.kernel.layout import VIEWS, Table, Track, newest_of, sensor_in

FREEDOM = 5.0
"""Of the Student's t that a residual follows. Its tails are what lets a track keep its target through a maneuver."""
_HIDES, _HIDES_IN_A_GAP, _RETURNS, _FIRST_SIGHT = 0.03, 0.3, 0.08, 0.5
_ENDS_YOUNG, _ENDS, _ENDS_UNSEEN = 0.15, 0.002, 0.001
"""The chance a scan that a target ends: over its hits, at least, and more with each miss in a row."""
_FAR_OUT, _ANOTHER_ASPECT, _WIDEST_ASPECT = 25.0, 10.0, 200.0
_ENDS_LOST, _WELL_KNOWN = 0.1, 10
_LOST_AFTER, _FIRST_LOSSES, _LOSSES_KEPT, _LEAST_HIDING = 3, 1.0, 30.0, 0.05
_MOST_COUNTED = 1_000_000


@inline
def view_of(track: Track, sensor: int) -> int:
    for view in range(VIEWS):
        if track.views.sensor[view] == sensor + 1:
            return view
    return -1


@kernel
def best_other_view(scan: Scan, track: Track) -> float:
    best = 0.0
    for view in range(VIEWS):
        if other_scanner(scan, track.views.sensor[view] - 1):
            best = max(best, track.views.visible[view])
    return best


@kernel
def second_opinion(scan: Scan, track: Track, place: Point) -> float:
    """How surely another sensor has this track in view, and would see a target at that place too."""
    best = 0.0
    for view in range(VIEWS):
        other = other_scanner(scan, track.views.sensor[view] - 1)
        if other:
            best = max(best, track.views.visible[view] * share_seen(learned_at(other), place, 1.0))
    return best


@inline
def is_keeper(scan: Scan, track: Track) -> bool:
    view = view_of(track, scan.sensor)
    return view >= 0 and not scan.is_partial and track.views.visible[view] >= 0.9 * best_other_view(scan, track)


@kernel
def foresee(scan: Scan, track: Track, point: Point, index: int) -> tuple[float, float]:
    """The probability that it is real, and then that it is in view."""
    view, cover, existence = view_of(track, scan.sensor), cover_at(scan, point), float(track.existence)
    # Where lost targets seldom come back, a run of misses is less likely an occlusion, and more likely the end.
    hiding = min(max(2.0 * rate(learned_at(scan.learned).returns, 0.5, _FIRST_LOSSES), _LEAST_HIDING), 1.0)
    if track.scans and is_keeper(scan, track):
        # A track whose gate holds clutter can live on that for ever.
        paired, _ = pairs_of(scan, index)
        gate = volume(scan.dimensions, 9.0 * variance_of(scan.dimensions, point))
        crowded = by_detection(scan, scan.clutter)[paired[0]] * gate if paired[0] >= 0 else 0.0
        ends = max(_ENDS_YOUNG / max(track.hits, 1), _ENDS, _HIDES * (1.0 - hiding)) + _ENDS_UNSEEN * track.misses
        existence *= 1.0 - min(ends + _ENDS_LOST * crowded / (1.0 + crowded), 0.5)
    if view < 0:
        return existence, _FIRST_SIGHT * max(cover, 0.01)
    visible, hides = track.views.visible[view], _HIDES * hiding + _HIDES_IN_A_GAP * (1.0 - cover) ** 2
    if track.misses and visible > 0.9:  # what hides it from another sensor may well hide it from this one
        hides += _HIDES_IN_A_GAP
    return existence, visible * (1.0 - hides) + (1.0 - visible) * _RETURNS * max(cover, 0.05)


@kernel
def height_factor(scan: Scan, apart: float, variance: float) -> float:
    """How much likelier a height is for this target than for clutter."""
    if math.isnan(apart):
        return 1.0
    return student(1, apart * apart / variance, FREEDOM) * max(
        scan.height_range / math.sqrt(2.0 * math.pi * variance), 1.0
    )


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
    detected, hosts = existence * visible * scan.detection_probability, integers_at(scan.hosts, scan.detection_count)
    vector_at(scan.missing, index + 1)[index] = 1.0 - detected
    for k in range(found_count):
        j = paired[k]
        found = point_in(scan.detections, j)
        x, y = offset(found, triple(point.ground))
        xx, xy, yy = point.xx + found.xx, point.xy + found.xy, point.yy + found.yy
        squared, peak = distance(d, x, y, xx, xy, yy)
        up = height_factor(scan, found.height - point.height, found.height_variance + point.height_variance)
        own = peak * student(d, squared, FREEDOM) * (squared <= settings_at(scan.settings).gate)
        apart, noise = x * x + y * y, variance_of(d, found)
        unknown, known = density_of_extras(scan, track, apart, noise) if not scan.is_partial else (0.0, 0.0)
        # Its only detection may be of another part, above all when this sensor has not seen it yet.
        is_new_view = view_of(track, scan.sensor) < 0 and not sensor_in(table, scan.sensor).measure
        aspect = (_ANOTHER_ASPECT if is_new_view else 1.0) * (apart < _WIDEST_ASPECT * (noise + variance_of(d, point)))
        weights[k] = detected * (own + known + unknown * aspect) * up
        share = detected * (unknown + known) * min(up, 1.0)
        by_detection(scan, scan.extras)[j] += detected * known * min(up, 1.0)
        if share > by_detection(scan, scan.host_shares)[j]:
            by_detection(scan, scan.host_shares)[j], hosts[j] = share, index


@kernel
def note_view(track: Track, sensor: int, visible: float, is_hit: bool) -> None:
    view = view_of(track, sensor)
    if view < 0 and is_hit:
        view = 0
        for other in range(VIEWS):
            if track.views.visible[other] < track.views.visible[view]:
                view = other
        track.views.sensor[view] = sensor + 1
    if view >= 0:
        track.views.visible[view] = visible


@kernel
def residual_of(scan: Scan, index: int, j: int) -> float:
    point, found = point_in(scan.tracks, index), point_in(scan.detections, j)
    x, y = offset(found, triple(point.ground))
    squared, _ = distance(scan.dimensions, x, y, point.xx + found.xx, point.xy + found.xy, point.yy + found.yy)
    return squared


@kernel
def update_track(table: Table, scan: Scan, index: int, taken: NDArray[np.int64]) -> int:
    """Returns its fate."""
    track, point, rule = track_of(table, scan, index), point_in(scan.tracks, index), settings_at(scan.settings)
    if not point.is_sound:
        return CARRIES_ON
    (existence, visible), is_hit = foresee(scan, track, point, index), taken[index] >= 0
    missing, pd = vector_at(scan.missing, index + 1)[index], scan.detection_probability
    unseen = missing / (1.0 - existence * visible * pd)
    real, in_view = (
        1.0 - missing + unseen * existence * (1.0 - visible * pd),
        1.0 - missing + unseen * existence * visible * (1.0 - pd),
    )
    is_known, keeps = is_hit or view_of(track, scan.sensor) >= 0, is_keeper(scan, track)
    if view_of(track, scan.sensor) >= 0:
        count(learned_at(scan.learned).detections, 1.0 - missing, in_view, MEMORY)
    if scan.is_partial:
        return CARRIES_ON
    if best_other_view(scan, track) > 0.9 or not track.scans:
        note_cover(scan, point, 1.0 - missing)
    note_view(track, scan.sensor, in_view / real, is_hit)
    if is_hit:
        track.extras *= 1.0 - 1.0 / HITS_KEPT
    if is_hit and track.hits > _WELL_KNOWN:
        count(
            learned_at(scan.learned).speeds,
            math.log(point.vx**2 + point.vy**2 + point.velocity_variance + 1e-300),
            1.0,
            MEMORY,
        )
    if not (track.scans and is_known):
        return CARRIES_ON
    if rule.delete_misses:
        keeps = newest_of(table, track).sensor == scan.sensor
    if keeps and track.hits > _WELL_KNOWN and (track.misses >= _LOST_AFTER if is_hit else real < rule.end_at):
        count(learned_at(scan.learned).returns, 1.0 if is_hit else 0.0, 1.0, _LOSSES_KEPT)
    track.existence = real if keeps or is_hit else track.existence
    track.hits, track.misses = (
        min(track.hits + is_hit, _MOST_COUNTED),
        0 if is_hit else min(track.misses + keeps, _MOST_COUNTED),
    )
    if is_hit and residual_of(scan, index, taken[index]) > _FAR_OUT:  # its past no longer vouches for it
        track.hits = track.hits // 4 + 1
    if track.tentative and is_hit:  # stored by a release that had no seeds
        track.tentative = track.hits < max(rule.confirm_hits, 3)
        return CARRIES_ON if track.tentative else IS_CONFIRMED
    if is_hit or not keeps:
        return CARRIES_ON
    if track.misses >= rule.delete_misses if rule.delete_misses else real < rule.end_at:
        return ENDS
    return COASTS if track.misses == 1 and not track.tentative else CARRIES_ON
