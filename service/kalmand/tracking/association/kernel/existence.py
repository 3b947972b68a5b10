"""How likely a track is to be real, before a scan and after it.

For each sensor a target is in view or hidden. It goes out of view at a learned rate, and then either comes back or has
ended. Which of the two is learned from the targets that went out of view near that place, so a track ends at once at
the edge of the picture and waits behind a pillar. A target can end only in the scans of the sensor that sees it best.
"""

from kalmand.jit.decorators import inline, kernel
from kalmand.tracking.association.kernel.expecting import seen_from_site, view_of
from kalmand.tracking.association.kernel.scan import (
    CARRIES_ON,
    COASTS,
    ENDS,
    IS_CONFIRMED,
    KNOWN,
    Scan,
    Target,
    count,
    learned_at,
    model_of,
    other_scanner,
    rate,
    settings_at,
)
from kalmand.tracking.association.kernel.space.points import Step, ground_at, put, variance_of, velocity_of
from kalmand.tracking.kernel.layout import VIEWS, Table, Track, newest_of, sensor_in
from kalmand.tracking.kernel.sensors.sensor_conduct import note_fit
from kalmand.tracking.scanners import MOST_LOST

_MOST_COUNTED = 1_000_000
_STEPS_AWAY = 3.0
"""Within which two targets have gone out of view at the same place."""


@kernel
def sees_best(table: Table, scan: Scan, track: Track) -> bool:
    """A sensor that says where a target is counts before one that gives a bearing."""
    own = view_of(track, scan.sensor)
    for view in range(VIEWS if own >= 0 else 0):
        other = track.views.sensor[view] - 1
        if other_scanner(scan, other):
            rank = 0.5 * (int(scan.is_partial) - int(sensor_in(table, other).is_partial))
            if 0.9 * track.views.visible[view] + rank > track.views.visible[own]:
                return False
    return own >= 0 and track.scans > 0


@kernel
def note_view(track: Track, sensor: int, visible: float, is_hit: bool) -> None:
    view = view_of(track, sensor)
    if view < 0:
        view = 0
        for other in range(VIEWS):
            view = other if track.views.visible[other] < track.views.visible[view] else view
        if not is_hit and (track.views.sensor[view] or track.scans):
            return
        track.views.extras[view] = 0.0
    track.views.sensor[view], track.views.visible[view] = sensor + 1, max(visible, 1e-6)


@inline
def last_seen(table: Table, scan: Scan, track: Track, target: Target) -> Step:
    return ground_at(scan.kind, target.point, newest_of(table, track).t)


@kernel
def share_returning(table: Table, scan: Scan, track: Track, target: Target) -> float:
    """Of the targets that go out of view where this one was last seen."""
    learned, point, reach = learned_at(scan.learned), target.point, settings_at(scan.settings).reach
    lost, here, returned, near = learned.lost, last_seen(table, scan, track, target), 0.0, 0.0
    if reach and not scan.is_partial:
        x, y = seen_from_site(scan, point, scan.t)
        if x * x + y * y > reach * reach:
            return 0.0
    step = (point.velocity[0] ** 2 + point.velocity[1] ** 2) * learned.interval**2
    width = _STEPS_AWAY**2 * (step + scan.noise) + 1e-100
    for place in range(min(lost.count, MOST_LOST)):
        ground = lost.ground[place]
        squared = (ground[0] - here[0]) ** 2 + (ground[1] - here[1]) ** 2 + (ground[2] - here[2]) ** 2
        weight = max(1.0 - squared / (2.0 * width), 0.0)
        returned, near = returned + weight * lost.returned[place], near + weight
    return (returned + 0.5 * rate(learned.returns, model_of(scan).returning)) / (near + 0.5)


@kernel
def foresee(table: Table, scan: Scan, track: Track, target: Target, returning: float) -> None:
    """Set its existence and visibility before the scan."""
    learned, model, view = learned_at(scan.learned), model_of(scan), view_of(track, scan.sensor)
    target.existence, target.visible = float(track.existence), model.first_sight
    if view >= 0:
        vanishing, visible = target.looked * rate(learned.vanishings, model.vanishing), track.views.visible[view]
        seen = visible * (1.0 - vanishing) + (1.0 - visible) * target.looked * rate(
            learned.reappearances, model.reappearing
        )
        ends = 0.0
        if sees_best(table, scan, track):
            ends = visible * vanishing * (1.0 - returning) + (1.0 - visible) * target.looked * model.giving_up
            target.existence *= 1.0 - target.looked * rate(learned.fleeting, model.fleeting) * (target.stage != KNOWN)
        target.existence, target.visible = target.existence * (1.0 - ends), min(seen / (1.0 - ends), 1.0)


@kernel
def remember(table: Table, scan: Scan, track: Track, target: Target, returned: float) -> int:
    """That a target went out of view. Returns its place among the lost."""
    learned, point, memory = learned_at(scan.learned), target.point, model_of(scan).memory
    lost, place = learned.lost, learned.lost.count % MOST_LOST
    if target.stage == KNOWN:
        count(learned.vanishings, 1.0, 0.0, memory)
        count(learned.returns, returned, 1.0, MOST_LOST)
    lost.count, lost.number[place], lost.returned[place], lost.t[place] = (
        lost.count + 1,
        0,
        returned,
        newest_of(table, track).t,
    )
    put(lost.ground[place], last_seen(table, scan, track, target))
    put(lost.velocity[place], velocity_of(scan.kind, point))
    lost.variance[place, 0], lost.variance[place, 1] = (
        variance_of(scan.level, point) / (1.0 + track.misses) ** 2 + scan.noise,
        point.velocity_variance / (1.0 + track.misses),
    )
    return place


@kernel
def learn_visibility(table: Table, scan: Scan, track: Track, target: Target, in_view: float) -> None:
    """From a track that this sensor has seen before."""
    learned, model, was_visible = (
        learned_at(scan.learned),
        model_of(scan),
        track.views.visible[view_of(track, scan.sensor)],
    )
    hit = 1.0 - target.missed
    count(learned.detections, hit, hit + (in_view - hit) * target.looked, model.memory)
    if target.stage != KNOWN:
        count(learned.fleeting, 0.0, hit * (track.scans > 0), model.memory)
    else:
        if target.taken < 0 and target.visible * target.looked > 0.8:
            note_fit(table, sensor_in(table, scan.sensor).conduct, scan.t, True)
    if track.scans and target.stage == KNOWN:
        count(learned.vanishings, 0.0, hit, 10.0 * model.memory)
        stayed = min(was_visible * (1.0 - rate(learned.vanishings, model.vanishing)) / target.visible, 1.0)
        if target.taken >= 0 and stayed < 0.5:
            remember(table, scan, track, target, 1.0)
            count(learned.reappearances, 1.0, max(track.misses, 1.0), model.memory)


@kernel
def update_track(table: Table, scan: Scan, track: Track, target: Target) -> int:
    """Returns its fate."""
    rule, is_hit, decides = settings_at(scan.settings), target.taken >= 0, sees_best(table, scan, track)
    if target.looked < 0.01 and not is_hit:
        return CARRIES_ON
    if decides and not is_hit:
        foresee(table, scan, track, target, share_returning(table, scan, track, target))
    chance = target.visible * target.looked * scan.detection_probability
    unseen, hit = target.missed / (1.0 - target.existence * chance) * target.existence, 1.0 - target.missed
    real, in_view = hit + unseen * (1.0 - chance), hit + unseen * (target.visible - chance)
    is_known = view_of(track, scan.sensor) >= 0
    if is_known:
        learn_visibility(table, scan, track, target, in_view)
    note_view(track, scan.sensor, in_view / (real + 1e-150), is_hit)
    if not track.scans:
        return CARRIES_ON
    if rule.delete_misses:
        decides = newest_of(table, track).sensor == scan.sensor
    track.existence = real if decides or is_hit else track.existence
    is_miss = decides and not is_hit and target.looked > 0.5
    track.hits, track.misses = (
        min(track.hits + is_hit, _MOST_COUNTED),
        0 if is_hit else min(track.misses + is_miss, _MOST_COUNTED),
    )
    if track.tentative and is_hit:  # stored by a release that had no seeds
        track.tentative = track.hits < max(rule.confirm_hits, 3)
        return CARRIES_ON if track.tentative else IS_CONFIRMED
    if not is_miss:
        return CARRIES_ON
    if track.misses >= rule.delete_misses if rule.delete_misses else real < rule.end_at:
        count(learned_at(scan.learned).fleeting, target.stage != KNOWN, 0.0, model_of(scan).memory)
        return ENDS
    return COASTS if track.misses == 1 and not track.tentative else CARRIES_ON
