"""Which sensors have a track in view."""

from kalmand.jit.decorators import inline, kernel
from kalmand.tracking.association.kernel.learning.surroundings import share_seen
from kalmand.tracking.association.kernel.scan import Scan, learned_at, other_scanner
from kalmand.tracking.association.kernel.space.points import Point
from kalmand.tracking.kernel.layout import VIEWS, Track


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
