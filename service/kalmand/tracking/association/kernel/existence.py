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
from kalmand.tracking.association.kernel.neighbours import Tree, nearest
from kalmand.tracking.association.kernel.points import Point, distance, offset, point_in, student, variance_of
from kalmand.tracking.association.kernel.scan import (
    CARRIES_ON,
    COASTS,
    ENDS,
    IS_CONFIRMED,
    NEAREST,
    Scan,
    by_detection,
    count,
    learned_at,
    pairs_of,
    rate,
    settings_at,
    track_of,
)
from kalmand.tracking.association.kernel.surroundings import cover_at, note_cover
from kalmand.tracking.kernel.layout import VIEWS, Table, Track, newest_of

FREEDOM = 4.0
"""Of the Student's t that a residual follows. Its tails are what lets a track keep its target through a maneuver."""
_HIDES, _HIDES_IN_A_GAP, _RETURNS, _FIRST_SIGHT = 0.02, 0.3, 0.08, 0.5
_ENDS_YOUNG, _ENDS, _ENDS_UNSEEN = 0.15, 0.002, 0.001
"""The chance a scan that a target ends: over its hits, at least, and more with each miss in a row."""
_EXTENT_GATE, _FIRST_EXTENT, _MOST_EXTENT, _FIRST_EXTRAS = 11.0, 3.0, 12.0, 0.03
_MOST_COUNTED, MEMORY = 1_000_000, 500.0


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
        sensor = track.views.sensor[view] - 1
        if sensor >= 0 and sensor != scan.sensor and vector_at(scan.active, sensor + 1)[sensor]:
            best = max(best, track.views.visible[view])
    return best


@inline
def is_keeper(scan: Scan, track: Track) -> bool:
    view = view_of(track, scan.sensor)
    return view >= 0 and not scan.is_partial and track.views.visible[view] >= 0.9 * best_other_view(scan, track)


@kernel
def foresee(scan: Scan, track: Track, point: Point) -> tuple[float, float]:
    """The probability that it is real, and then that it is in view."""
    view, cover, existence = view_of(track, scan.sensor), cover_at(scan, point), float(track.existence)
    if track.scans and is_keeper(scan, track):
        existence *= 1.0 - min(max(_ENDS_YOUNG / max(track.hits, 1), _ENDS) + _ENDS_UNSEEN * track.misses, 0.5)
    if view < 0:
        return existence, _FIRST_SIGHT * max(cover, 0.01)
    visible, hides = track.views.visible[view], _HIDES + _HIDES_IN_A_GAP * (1.0 - cover) ** 2
    return existence, visible * (1.0 - hides) + (1.0 - visible) * _RETURNS * max(cover, 0.05)


@inline
def extent_of(scan: Scan, detection: Point) -> float:
    """The variance of a target's further detections around it."""
    learned = min(rate(learned_at(scan.learned).extent, _FIRST_EXTENT, 10.0), _MOST_EXTENT)
    return settings_at(scan.settings).extent ** 2 or learned * variance_of(scan.dimensions, detection)


@inline
def extras_of(scan: Scan) -> float:
    """How many further detections a target gives."""
    return rate(learned_at(scan.learned).extras, 0.5 if settings_at(scan.settings).extent else _FIRST_EXTRAS, 20.0)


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
    existence, visible = foresee(scan, track_of(table, scan, index), point)
    detected, hosts = existence * visible * scan.detection_probability, integers_at(scan.hosts, scan.detection_count)
    vector_at(scan.missing, index + 1)[index] = 1.0 - detected
    for k in range(nearest(detections, point.ground, paired, squares)):
        j = paired[k]
        found = point_in(scan.detections, j)
        x, y = offset(found, triple(point.ground))
        xx, xy, yy = point.xx + found.xx, point.xy + found.xy, point.yy + found.yy
        squared, peak = distance(d, x, y, xx, xy, yy)
        if squared <= settings_at(scan.settings).gate:
            up = height_factor(scan, found.height - point.height, found.height_variance + point.height_variance)
            weights[k] = detected * peak * student(d, squared, FREEDOM) * up
            # A track that is unsure of its place would claim a wide area for itself.
            extent = extent_of(scan, found)
            squared, peak = distance(d, x, y, found.xx * 2.0 + extent, found.xy * 2.0, found.yy * 2.0 + extent)
            share = (
                detected * extras_of(scan) * peak * math.exp(-0.5 * squared) * min(up, 1.0) * (squared < _EXTENT_GATE)
            )
            by_detection(scan, scan.extras)[j] += share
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
def update_track(table: Table, scan: Scan, index: int, taken: NDArray[np.int64]) -> int:
    """Returns its fate."""
    track, point, rule = track_of(table, scan, index), point_in(scan.tracks, index), settings_at(scan.settings)
    if not point.is_sound:
        return CARRIES_ON
    (existence, visible), is_hit = foresee(scan, track, point), taken[index] >= 0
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
    if not (track.scans and is_known):
        return CARRIES_ON
    if rule.delete_misses:
        keeps = newest_of(table, track).sensor == scan.sensor
    track.existence = real if keeps or is_hit else track.existence
    track.hits, track.misses = (
        min(track.hits + is_hit, _MOST_COUNTED),
        0 if is_hit else min(track.misses + keeps, _MOST_COUNTED),
    )
    if track.tentative and is_hit:  # stored by a release that had no seeds
        track.tentative = track.hits < max(rule.confirm_hits, 3)
        return CARRIES_ON if track.tentative else IS_CONFIRMED
    if is_hit or not keeps:
        return CARRIES_ON
    if track.misses >= rule.delete_misses if rule.delete_misses else real < rule.end_at:
        return ENDS
    return COASTS if track.misses == 1 and not track.tentative else CARRIES_ON
