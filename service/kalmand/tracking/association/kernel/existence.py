"""How likely a track is to be real, before a scan and after it.

For each sensor a real target is in view or hidden, and passes from one to the other from scan to scan. A run of misses
soon says "hidden or gone", and only slowly "gone". A target can end only in the scans of the sensor that sees it best.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.geodesy import triple
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import vector_at
from kalmand.tracking.association.kernel.identity.extents import HITS_KEPT
from kalmand.tracking.association.kernel.learning.edges import has_left, note_outside
from kalmand.tracking.association.kernel.learning.surroundings import cover_at, note_cover
from kalmand.tracking.association.kernel.scan import (
    CARRIES_ON,
    COASTS,
    ENDS,
    IS_CONFIRMED,
    MEMORY,
    Scan,
    by_detection,
    count,
    learned_at,
    pairs_of,
    rate,
    settings_at,
    track_of,
)
from kalmand.tracking.association.kernel.space.points import (
    Point,
    distance,
    offset,
    point_in,
    variance_of,
    volume,
)
from kalmand.tracking.association.kernel.views import best_other_view, is_keeper, note_view, view_of
from kalmand.tracking.kernel.layout import Table, Track, newest_of

WELL_KNOWN = 10
"""The hits after which a track is no longer on trial."""
_HIDES, _HIDES_IN_A_GAP, _RETURNS, _FIRST_SIGHT = 0.03, 0.3, 0.08, 0.5
_ENDS_YOUNG, _ENDS, _ENDS_UNSEEN = 0.15, 0.002, 0.004
"""The chance a scan that a target ends: over its hits, at least, and more with each miss in a row."""
_ENDS_LOST, _ENDS_OUTSIDE, _FAR_OUT, _FIRST_FALSE_STARTS = 0.1, 0.2, 25.0, 0.25
_LOST_AFTER, _FIRST_LOSSES, _LOSSES_KEPT, _LEAST_HIDING = 3, 1.0, 30.0, 0.05
_MOST_COUNTED = 1_000_000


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
        false = rate(learned_at(scan.learned).false_starts, _FIRST_FALSE_STARTS, 3.0) * (track.updates <= WELL_KNOWN)
        ends = max((_ENDS_YOUNG + false) / max(track.hits, 1), _ENDS, _HIDES * (1.0 - hiding))
        ends += _ENDS_UNSEEN * track.misses + _ENDS_OUTSIDE * has_left(scan, point, track.misses)
        existence *= 1.0 - min(ends + _ENDS_LOST * crowded / (1.0 + crowded), 0.5)
    if view < 0:
        return existence, _FIRST_SIGHT * max(cover, 0.01)
    visible, hides = track.views.visible[view], _HIDES * hiding + _HIDES_IN_A_GAP * (1.0 - cover) ** 2
    if track.misses and visible > 0.9:  # what hides it from another sensor may well hide it from this one
        hides += _HIDES_IN_A_GAP
    return existence, visible * (1.0 - hides) + (1.0 - visible) * _RETURNS * max(cover, 0.05)


@kernel
def residual_of(scan: Scan, index: int, j: int) -> float:
    point, found = point_in(scan.tracks, index), point_in(scan.detections, j)
    x, y = offset(found, triple(point.ground))
    squared, _ = distance(scan.dimensions, x, y, point.xx + found.xx, point.xy + found.xy, point.yy + found.yy)
    return squared


@kernel
def note_usual(scan: Scan, point: Point, found: Point) -> None:
    """How sharp and how fast a well-known track is."""
    learned, d = learned_at(scan.learned), scan.dimensions
    count(learned.spreads, math.log(1.0 + variance_of(d, point) / variance_of(d, found)), 1.0, MEMORY)
    count(learned.speeds, math.log(point.vx**2 + point.vy**2 + point.velocity_variance + 1e-300), 1.0, MEMORY)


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
    if keeps:
        note_outside(scan, point, track.misses, is_hit)
    note_view(track, scan.sensor, in_view / real, is_hit)
    if is_hit:
        track.extras *= 1.0 - 1.0 / HITS_KEPT
    if is_hit and track.hits > WELL_KNOWN:
        note_usual(scan, point, point_in(scan.detections, taken[index]))
    if not (track.scans and is_known):
        return CARRIES_ON
    if rule.delete_misses:
        keeps = newest_of(table, track).sensor == scan.sensor
    if keeps and track.hits > WELL_KNOWN and (track.misses >= _LOST_AFTER if is_hit else real < rule.end_at):
        count(learned_at(scan.learned).returns, 1.0 if is_hit else 0.0, 1.0, _LOSSES_KEPT)
    if track.updates <= WELL_KNOWN and (track.updates == WELL_KNOWN if is_hit else keeps and real < rule.end_at):
        count(learned_at(scan.learned).false_starts, 0.0 if is_hit else 1.0, 1.0, _LOSSES_KEPT)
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
