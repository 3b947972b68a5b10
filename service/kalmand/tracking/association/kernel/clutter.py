"""The density of detections that no target explains, from the nearest such that the sensor has had lately."""

import math

from kalmand.estimation.numerics.geodesy import triple
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Address, integers, move_bytes, vector
from kalmand.tracking.association.kernel.identity.extents import cloud_around
from kalmand.tracking.association.kernel.scan import (
    CLUTTER_BYTES,
    NEAREST,
    Scan,
    clutter_in,
    detection_in,
    learned_at,
    model_of,
    settings_at,
)
from kalmand.tracking.association.kernel.space.neighbours import nearest, new_tree, order_of, tree_at
from kalmand.tracking.association.kernel.space.points import offset, put, variance_of, volume

_NEIGHBOURS, _AT_ONE_SPOT = 8, 4
_WORTH_KEEPING, _NEWLY_DENSE = 0.1, 2.5


@kernel
def map_clutter(scan: Scan, clutter: Address, count: int) -> None:
    """By the eight nearest, or by the four nearest for clutter that keeps to one spot. One may be the target's own."""
    rule, learned, model = settings_at(scan.settings), learned_at(scan.learned), model_of(scan)
    past, numbers, squares = (
        new_tree(scan, clutter, CLUTTER_BYTES, count if scan.sound_count else 0),
        integers(_NEIGHBOURS),
        vector(_NEIGHBOURS),
    )
    looks = max(learned.looks - (clutter_in(clutter, 0).scan if count > model.clutter_kept - 1 else 0.0), 1.0)
    # However clean the scans have been, targets come about as often as they go, and about where the others are.
    room = volume(scan.level, ((learned.top_speed * learned.interval) ** 2 or scan.reach) + scan.noise + 1e-100)
    least = model.turnover * (min(scan.sound_count, NEAREST) - 0.9) / room
    order = order_of(scan, tree_at(scan.detection_tree, scan.sound_count), scan.detection_count)
    for j in order[: scan.sound_count]:
        found = detection_in(scan, j)
        point, neighbours = found.point, nearest(past, found.point.ground, numbers, squares)
        weight, level, heights, finest = 0.0, 0.0, 0.0, variance_of(scan.level, point) + 1e-100
        found.clutter = 0.0
        for k in range(neighbours):
            other = clutter_in(clutter, numbers[k])
            (x, y), z = offset(scan.kind, point, triple(other.ground)), point.height - other.height
            weight, level, heights = (
                weight + other.weight,
                level + x * x + y * y,
                heights + (0.0 if math.isnan(z) else z * z),
            )
            area = looks * volume(scan.level, max((4.0 - scan.level) * level / (k + 1), finest))
            if k + 1 == _NEIGHBOURS:
                found.clutter = max(found.clutter, weight * (1.0 - 1.0 / _NEIGHBOURS) / area)
            elif k + 1 == _AT_ONE_SPOT:
                found.clutter = max(
                    found.clutter,
                    (weight - 0.5 * _AT_ONE_SPOT)
                    / (area * (1.0 if neighbours == _NEIGHBOURS else model.sparse_clutter)),
                )
            if k + 1 == neighbours < _NEIGHBOURS:
                found.clutter = max(found.clutter, weight / (area * model.sparse_clutter))
        # A cloud that has not long been there may be one target, and counts as one detection.
        cloud, _, found.cloud_square = (
            cloud_around(scan, point) if rule.extent or looks > _NEIGHBOURS else (1, 0, math.inf)
        )
        is_new = cloud > _NEWLY_DENSE * found.clutter * volume(scan.level, found.cloud_square)
        found.cloud = cloud if is_new or rule.extent else 1
        found.clutter = max(found.clutter, least / found.cloud**2)
        found.height_room = math.sqrt(12.0 * heights / neighbours) if neighbours else 0.0
        found.clutter = (
            rule.clutter_density / (1.0 - scan.births) if rule.clutter_density else max(found.clutter, 1e-150)
        )


@kernel
def note_clutter(scan: Scan, j: int, weight: float, new: Address, count: int) -> int:
    """Returns how many there now are."""
    found, looks = detection_in(scan, j), learned_at(scan.learned).looks
    point, cloud = found.point, found.cloud
    if weight < _WORTH_KEEPING or (scan.is_partial and found.is_foreseen):
        return count
    kept = clutter_in(new, count)
    put(kept.ground, triple(point.ground))
    kept.height, kept.weight, kept.scan = point.height, weight / cloud, looks
    return count + 1


@kernel
def keep_clutter(scan: Scan, old: Address, old_count: int, new: Address, new_count: int) -> int:
    """Put what is still wanted of the old before the new, by whole scans. Returns how many that makes."""
    first, looks = (
        max(min(old_count + new_count - int(model_of(scan).clutter_kept), old_count), 0),
        learned_at(scan.learned).looks,
    )
    since = min(looks - 2.0, clutter_in(old, first).scan) if first < old_count else looks - 2.0
    while first and clutter_in(old, first - 1).scan >= since:
        first -= 1
    kept = old_count - first
    move_bytes(new + kept * CLUTTER_BYTES, new, new_count * CLUTTER_BYTES)
    move_bytes(new, old + first * CLUTTER_BYTES, kept * CLUTTER_BYTES)
    return kept + new_count
