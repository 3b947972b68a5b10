"""Two tracks of one target: they stay together, move alike, and one detection a scan serves for both."""

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.geodesy import triple
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import integers, integers_at, vector
from kalmand.tracking.association.kernel.identity.extents import note_extra, size_of
from kalmand.tracking.association.kernel.scan import AHEAD, CARRIES_ON, ENDS, MERGES, Scan, fetch_track, track_of
from kalmand.tracking.association.kernel.space.neighbours import Tree, nearest
from kalmand.tracking.association.kernel.space.points import Point, distance, offset, point_in, variance_of
from kalmand.tracking.association.kernel.views import note_view, view_of
from kalmand.tracking.kernel.layout import VIEWS, Table, Track

_TOGETHER, _ALIKE, _VAGUEST = 12.0, 12.0, 25.0
_ENOUGH_SCANS, _GIVES_SEVERAL, _SCATTER = 4.0, 4.0, 6.0
_YOUNG = 40
_ANOTHER_ASPECT = 8.0
"""In variances of the noise. Two sensors may each see a part of their own, and so keep a track each."""


@inline
def is_out_of_view(track: Track, sensor: int) -> bool:
    view = view_of(track, sensor)
    return view < 0 or track.views.visible[view] < 0.3


@inline
def is_moving(point: Point) -> bool:
    return point.vx**2 + point.vy**2 > _ALIKE * point.velocity_variance


@kernel
def are_together(scan: Scan, a: Point, b: Point, found: Point, spread: float) -> bool:
    d = scan.dimensions
    x, y = offset(a, triple(b.ground))
    squared, _ = distance(
        d, x, y, a.xx + b.xx + found.xx + spread, a.xy + b.xy + found.xy, a.yy + b.yy + found.yy + spread
    )
    apart = (a.vx - b.vx) ** 2 + (a.vy - b.vy) ** 2
    is_level = not (a.height - b.height) ** 2 > _TOGETHER * (
        a.height_variance + b.height_variance + found.height_variance
    )
    is_sure = variance_of(d, a) + variance_of(d, b) < _VAGUEST * (variance_of(d, found) + spread)
    return (
        squared < _TOGETHER and apart <= _ALIKE * (a.velocity_variance + b.velocity_variance) and is_level and is_sure
    )


@kernel
def absorb(kept: Track, ended: Track) -> None:
    kept.existence, kept.hits, kept.misses = max(kept.existence, ended.existence), max(kept.hits, ended.hits), 0
    for view in range(VIEWS):
        sensor = ended.views.sensor[view] - 1
        if sensor >= 0:
            own = view_of(kept, sensor)
            note_view(kept, sensor, max(ended.views.visible[view], kept.views.visible[own] if own >= 0 else 0.0), True)


@kernel
def find_neighbour(scan: Scan, tracks: Tree, index: int) -> None:
    numbers, squares = integers(2), vector(2)
    nearest(tracks, point_in(scan.tracks, index).ground, numbers, squares)
    integers_at(scan.neighbours, index + 1)[index] = numbers[0] if numbers[0] != index else numbers[1]


@kernel
def find_twins(
    table: Table, scan: Scan, taken: NDArray[np.int64], fates: NDArray[np.int64], heirs: NDArray[np.int64]
) -> None:
    """The track with a name lives on, or else the older."""
    neighbours = integers_at(scan.neighbours, scan.track_count)
    for index in range(scan.track_count):
        fetch_track(table, scan, index + AHEAD)
        fetch_track(table, scan, neighbours[min(index + AHEAD, scan.track_count - 1)])
        other = neighbours[index]
        if taken[index] < 0 or other < 0:
            continue
        heir, younger = min(index, other), max(index, other)
        if not track_of(table, scan, younger).scans:
            heir, younger = younger, heir
        kept, ended, are_both_hit = track_of(table, scan, heir), track_of(table, scan, younger), taken[other] >= 0
        if not ended.scans or kept.tentative or ended.tentative or (are_both_hit and index != younger):
            continue
        size, extras = size_of(scan, kept)
        spread = size * min(extras / _GIVES_SEVERAL, 1.0)
        point, found = point_in(scan.tracks, index), point_in(scan.detections, taken[index])
        is_unseen = kept.scans > 0 and is_out_of_view(track_of(table, scan, other), scan.sensor)
        if is_unseen and is_moving(point):
            spread = max(spread, _ANOTHER_ASPECT * variance_of(scan.dimensions, found))
        if not are_together(scan, point, point_in(scan.tracks, other), found, spread):
            ended.twin_scans *= 1.0 if ended.twin != kept.born else 0.95 if is_unseen else 0.5
            continue
        if ended.twin != kept.born:
            ended.twin, ended.twin_scans = kept.born, 0.8 * max(ended.twin_scans, 0.0)
        # Two that this sensor has told apart before may only be passing.
        evidence = 0.4 if view_of(kept, scan.sensor) >= 0 and view_of(ended, scan.sensor) >= 0 and kept.scans else 1.0
        if are_both_hit:
            is_blurred = (
                kept.scans > 0
                and ended.updates < _YOUNG
                and are_together(scan, point, point_in(scan.tracks, other), found, 0.0)
            )
            evidence = 0.4 if is_blurred else 0.0 if extras > _GIVES_SEVERAL else -2.0  # too close to tell apart
        ended.twin_scans = max(ended.twin_scans + evidence, -_ENOUGH_SCANS)
        enough = 1.0 if fates[younger] == ENDS else _ENOUGH_SCANS  # it is ending because its twin takes its detections
        if ended.twin_scans >= enough and fates[heir] != MERGES and heirs[younger] < 0:
            absorb(kept, ended)
            if are_both_hit:
                note_extra(kept, _SCATTER * variance_of(scan.dimensions, found), _GIVES_SEVERAL, scan.dimensions)
            fates[younger], fates[heir], heirs[younger], heirs[heir] = MERGES, CARRIES_ON, heir, heir
