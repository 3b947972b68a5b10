"""What a sensor's own past says of a place: how much clutter there is, and whether the sensor can see it."""

import math

from kalmand.estimation.numerics.geodesy import plus, triple
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Address, integers, vector
from kalmand.tracking.association.kernel.scan import (
    CLUTTER_BYTES,
    Scan,
    by_detection,
    clutter_in,
    learned_at,
    settings_at,
)
from kalmand.tracking.association.kernel.space.neighbours import Tree, nearest, new_tree, next_detection
from kalmand.tracking.association.kernel.space.points import Point, offset, point_in, put, variance_of, volume
from kalmand.tracking.scanners import RINGS, SECTORS, Learned

_NEIGHBOURS, _FEWEST = 8, 3
_FEW_ARE_SPREAD = 100.0
"""Until there are that many, the clutter is taken to cover so many times their area."""
_SHARE_OF_A_CROWD, _LEAST_DENSITY = 0.3, 1e-8
_ONE_TARGET, _BEYOND = 100.0, 2.5
"""A crowd within so many variances may be one target, unless it goes on at so many times that distance."""
_FIRST_COVER, _COVER_MEMORY = 4.0, 100.0


@kernel
def goes_on(detections: Tree, point: Point, radius: float) -> bool:
    """Whether a crowd reaches well beyond that radius in two directions, as rain does and a target does not."""
    ground, number, square, reached = vector(3), integers(1), vector(1), 0
    for side in range(4):
        along = triple(point.east) if side & 1 else triple(point.north)
        put(ground, plus(triple(point.ground), (_BEYOND if side & 2 else -_BEYOND) * radius, along))
        nearest(detections, ground, number, square)
        reached += square[0] < radius * radius
        if reached == 2:
            return True
    return False


@kernel
def map_clutter(scan: Scan, detections: Tree, clutter: Address, count: int) -> None:
    """The density at each detection, from its nearest neighbours among past clutter and in this scan."""
    given, densities, d = settings_at(scan.settings).clutter_density, by_detection(scan, scan.clutter), scan.dimensions
    past = new_tree(scan, clutter, CLUTTER_BYTES, 0 if given or not len(detections) else count)
    scans = learned_at(scan.learned).scans - (clutter_in(clutter, 0).scan if count > _NEIGHBOURS else 0)
    numbers, squares = integers(_NEIGHBOURS), vector(_NEIGHBOURS)
    for place in range(scan.detection_count):
        j = next_detection(scan, place)
        point = point_in(scan.detections, j)
        if given or not point.is_sound:
            densities[j] = given
            continue
        finest = variance_of(d, point) * (1.0 if scan.is_noise_known else 1e-12)
        found, weight = nearest(past, point.ground, numbers, squares), 0.0
        for k in range(min(found, _NEIGHBOURS - 1)):
            weight += clutter_in(clutter, numbers[k]).weight
        spread = 1.0 if found == _NEIGHBOURS else _FEW_ARE_SPREAD
        density = weight / (scans * volume(d, spread * max(squares[found - 1], finest))) if found else 0.0
        for k in range(_FEWEST if found > _FEWEST else 0):  # clutter that keeps to one spot
            weight = clutter_in(clutter, numbers[k]).weight + (weight if k else -1.0)
            density = max(density, weight / (scans * volume(d, max(squares[_FEWEST], finest))))
        is_crowd = nearest(detections, point.ground, numbers, squares) == _NEIGHBOURS
        one_target = _ONE_TARGET * (finest + settings_at(scan.settings).extent ** 2)
        is_small = squares[_NEIGHBOURS - 1] <= one_target and not goes_on(detections, point, math.sqrt(one_target))
        if is_crowd and not is_small:  # a burst is not yet in the past
            density = max(
                density, _SHARE_OF_A_CROWD * (_NEIGHBOURS - 2) / volume(d, max(squares[_NEIGHBOURS - 1], finest))
            )
        elif is_crowd:
            by_detection(scan, scan.clumps)[j] = _NEIGHBOURS
        densities[j] = max(density, _LEAST_DENSITY / volume(d, variance_of(d, point)))


@kernel
def cell_of(learned: Learned, point: Point) -> tuple[int, int, float]:
    x, y = offset(point, triple(learned.centre))
    squared = x * x + y * y
    sector = int((math.atan2(x, y) / (2.0 * math.pi) + 1.0) * SECTORS) % SECTORS
    return int(math.log2(squared + 1e-300) + 32.0 * RINGS) % RINGS, sector, squared


@kernel
def share_seen(learned: Learned, point: Point, at_best: float) -> float:
    ring, sector, _ = cell_of(learned, point)
    seen = learned.seen[ring, sector] / at_best
    return float(min((seen + _FIRST_COVER) / (learned.there[ring, sector] + _FIRST_COVER), 1.0))


@kernel
def cover_at(scan: Scan, point: Point) -> float:
    """From 1 where the sensor sees targets as well as anywhere, to 0 where it sees none."""
    learned, reach = learned_at(scan.learned), settings_at(scan.settings).reach
    if scan.is_partial:
        return 1.0
    if reach and cell_of(learned, point)[2] > reach * reach:
        return 0.0
    return share_seen(learned, point, scan.detection_probability)


@kernel
def note_cover(scan: Scan, point: Point, detected: float) -> None:
    """Of a target that another sensor has in view."""
    learned, kept = learned_at(scan.learned), 1.0 - 1.0 / _COVER_MEMORY
    ring, sector, _ = cell_of(learned, point)
    learned.seen[ring, sector] = kept * learned.seen[ring, sector] + detected
    learned.there[ring, sector] = kept * learned.there[ring, sector] + 1.0
