"""Targets that give several detections, and tracks that are one target.

Beside its first detection a target gives a Poisson number of others, spread about it by its extent. Each track learns
both, so a neighbour, which keeps its place, soon explains a detection better than an extent does.
"""

import math

from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import address_of, integers, integers_at, vector, vector_at
from kalmand.tracking.association.kernel.assignment import rank_of
from kalmand.tracking.association.kernel.expecting import view_of
from kalmand.tracking.association.kernel.scan import (
    Detection,
    Scan,
    Target,
    count,
    detection_in,
    learned_at,
    model_of,
    rate,
    settings_at,
    target_in,
    track_of,
)
from kalmand.tracking.association.kernel.space.neighbours import Tree, nearest, tree_at
from kalmand.tracking.association.kernel.space.points import Point, is_sound, residual, separation, variance_of, volume
from kalmand.tracking.kernel.layout import Table, Track

_LEAST_CLOUD, _LARGEST_CLOUD, _APART = 4, 32, 3.0
_PARENTS, _FREEDOM, _SCANS_KEPT = 3, 6.0, 12.0


@inline
def extent_of(scan: Scan, track: Track) -> float:
    return track.extent or settings_at(scan.settings).extent ** 2 or model_of(scan).first_extent * scan.noise


@kernel
def extras_of(scan: Scan, track: Track, target: Target) -> float:
    """How many further detections it is expected to give: its own count, or at first that of the sensor's tracks."""
    usual = rate(learned_at(scan.learned).extras, model_of(scan).extras)
    usual, own = max(usual, 1.0 * (settings_at(scan.settings).extent > 0.0)), min(track.hits, _SCANS_KEPT)
    return (own * target.usual_extras + usual) / (own + 1.0)


@kernel
def cloud_around(scan: Scan, point: Point) -> tuple[int, int, float]:
    """How many detections stand apart with this one, as one target's could; how many of them no track has taken;
    and their mean square distance from it.
    """
    tree, given = tree_at(scan.detection_tree, scan.sound_count), settings_at(scan.settings).extent ** 2
    numbers, squares, total = integers(_LARGEST_CLOUD), vector(_LARGEST_CLOUD), 0.0
    free = 0
    widest = 16.0 * given or 4.0 * model_of(scan).largest_extent * scan.noise or math.inf
    nearest(
        tree, point.ground, integers_at(address_of(numbers), _LEAST_CLOUD), vector_at(address_of(squares), _LEAST_CLOUD)
    )
    if not squares[1 if given else _LEAST_CLOUD - 1] < widest:
        return 1, 0, math.inf
    for k in range(nearest(tree, point.ground, numbers, squares)):
        free += not 0 <= detection_in(scan, numbers[k]).owner < scan.track_count
        total, is_last = total + squares[k], k + 1 == _LARGEST_CLOUD
        if given and (is_last or squares[k + 1] > widest):
            return k + 1, free, 2.0 * scan.level * given
        if not is_last and k + 1 >= _LEAST_CLOUD and squares[k + 1] > _APART**2 * squares[k] and total < widest * k:
            return k + 1, free, total / k + 1e-150
    return 1, 0, math.inf


@kernel
def find_parents(table: Table, scan: Scan, tracks: Tree, found: Detection) -> None:
    numbers, squares = integers(_PARENTS), vector(_PARENTS)
    for k in range(nearest(tracks, found.point.ground, numbers, squares) if scan.noise and not scan.is_partial else 0):
        track, target = track_of(table, scan, numbers[k]), target_in(scan, numbers[k])
        squared, peak = separation(scan.kind, scan.level, found.point, target.point, extent_of(scan, track))
        density = peak * (1.0 + squared / _FREEDOM) ** (-0.5 * (_FREEDOM + scan.level)) * (squared < 100.0)
        density *= variance_of(scan.level, target.point) < extent_of(scan, track) * model_of(scan).largest_extent
        density *= extras_of(scan, track, target) * target.existence * target.visible * scan.detection_probability
        found.extras += density
        if density > found.parent_extras:
            found.parent, found.parent_extras = numbers[k], density


@kernel
def credit_parent(scan: Scan, found: Detection, probability: float) -> None:
    target = target_in(scan, found.parent)
    x, y, _ = residual(scan.kind, found.point, target.point)
    own = variance_of(scan.level, found.point) + variance_of(scan.level, target.point)
    target.extras += probability
    target.extra_squares += probability * max((x * x + y * y) / scan.level - own, 0.0)


@kernel
def count_cloud(scan: Scan, track: Track, target: Target) -> None:
    """A track that foresees its detections no better than the cloud around them does is that of the whole cloud."""
    model, rank, is_given = model_of(scan), rank_of(target, target.taken), settings_at(scan.settings).extent > 0.0
    own, size, free, square = target.densities[rank] + 1e-150 if rank >= 0 else math.inf, 1, 0, math.inf
    if is_given or track.cloud_odds > 0.0 or own * volume(scan.level, target.elbow_room) < 3.0 * _LEAST_CLOUD:
        size, free, square = cloud_around(scan, detection_in(scan, target.taken).point)
    evidence = math.log(size / (own * volume(scan.level, square)) + 1e-150) + 0.5  # it took the best of them
    track.cloud_odds = min(max(track.cloud_odds + min(max(evidence, -3.0), 1.0), 0.0), model.one_target)
    if free > target.extras and (is_given or track.cloud_odds > 0.5 * model.one_target):
        target.extras, target.extra_squares = free, free * square / scan.level


@kernel
def learn_extent(scan: Scan, track: Track, target: Target) -> None:
    """For a track that was detected."""
    model, given = model_of(scan), settings_at(scan.settings).extent ** 2
    count_cloud(scan, track, target)
    count(learned_at(scan.learned).extras, target.extras, 1.0, model.memory)
    gain = 1.0 / min(max(track.hits - 2.0, 1.0), _SCANS_KEPT)
    track.views.extras[view_of(track, scan.sensor)] = target.usual_extras + gain * (target.extras - target.usual_extras)
    if target.extras > 0.01:
        extent, weight = extent_of(scan, track), min(track.extent_weight + 1.0, 3.0 * _SCANS_KEPT)
        extent = (weight * extent + target.extra_squares) / (weight + target.extras)
        track.extent = given or min(
            max(extent, 0.25 * scan.noise), max(model.largest_extent * scan.noise, track.extent)
        )
        track.extent_weight += target.extras


@kernel
def is_same_target(table: Table, scan: Scan, index: int, other: int) -> bool:
    """Weigh one scan's evidence on a track and its nearest neighbour. True once they are surely one.

    One target has one position and one velocity, and seldom two detections unless it has an extent.
    """
    track, neighbour, a, b = (
        track_of(table, scan, index),
        track_of(table, scan, other),
        target_in(scan, index),
        target_in(scan, other),
    )
    if track.neighbour != neighbour.born:
        track.neighbour, track.same_odds = neighbour.born, 0.0
    if min(a.looked, b.looked) < 0.5 or not (is_sound(a.point) and is_sound(b.point)):
        return False
    # Two sensors may see different parts of it.
    apart = 4.0 * (variance_of(scan.level, a.point) + variance_of(scan.level, b.point) + scan.noise)
    squared = separation(scan.kind, scan.level, a.point, b.point, a.spread + b.spread + apart)[0]
    change, speed = 0.0, 0.0
    for axis in range(2):
        change, speed = (
            change + (a.point.velocity[axis] - b.point.velocity[axis]) ** 2,
            speed + a.point.velocity[axis] ** 2,
        )
    known = a.point.velocity_variance + b.point.velocity_variance + model_of(scan).wandering ** 2 * speed + 1e-150
    evidence = min(0.5 * (4.0 * scan.level - squared - change / known), 1.0)
    if a.taken >= 0 and b.taken >= 0:
        extras = max(extras_of(scan, track, a), extras_of(scan, neighbour, b))
        evidence += math.log(extras / (1.0 + extras))
    elif (track.misses > 1 or neighbour.misses > 1) and track.scans and neighbour.scans:
        evidence = min(evidence, 0.0)  # one that is lost may be anywhere, so its being near says nothing
    if apart > 4.0 * model_of(scan).largest_extent * scan.noise > 0.0:
        evidence = min(evidence, 0.0)  # nor does that of one whose place is hardly known
    track.same_odds = max(track.same_odds + max(evidence, -3.0), 0.0)
    return bool(track.same_odds >= model_of(scan).one_target)
