"""A new track that carries on where a lost one left off is the same target, and gets its id."""

import math

from kalmand.estimation.numerics.geodesy import dot, plus, triple
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import address_of, vector_at
from kalmand.tracking.association.kernel.existence import WELL_KNOWN
from kalmand.tracking.association.kernel.scan import Scan, learned_at, other_scanner, settings_at, track_of
from kalmand.tracking.association.kernel.space.points import Point, offset, point_in, put, variance_of
from kalmand.tracking.kernel.layout import Table
from kalmand.tracking.scanners import LOOKS, MOST_LOST, Learned, Seed

_STRAYS = 0.2
"""How much a velocity changes unseen, as a share of itself."""
_WORST_MATCH, _SCANS_KEPT, _SCANS_A_HIT = 16.0, 50.0, 3.0


@kernel
def remember(table: Table, scan: Scan, index: int) -> int:
    """Returns its place in the ring, where Python puts the number of its id."""
    lost, point = learned_at(scan.learned).lost, point_in(scan.tracks, index)
    place, lost.count = lost.count % MOST_LOST, lost.count + 1
    velocity = plus(plus((0.0, 0.0, 0.0), point.vx, triple(point.east)), point.vy, triple(point.north))
    put(vector_at(address_of(lost.ground) + 24 * place, 3), triple(point.ground))
    put(vector_at(address_of(lost.velocity) + 24 * place, 3), velocity)
    lost.number[place], lost.hits[place], lost.t[place] = 0, track_of(table, scan, index).hits, scan.t
    lost.variance[place, 0], lost.variance[place, 1] = variance_of(scan.dimensions, point), point.velocity_variance
    return place


@kernel
def mismatch(scan: Scan, seed: Seed, found: Point, learned: Learned, place: int) -> float:
    """Between a seed and a track that the sensor with `learned` has lost: χ² and the cost of its vagueness."""
    lost, oldest, noise = learned.lost, min(seed.hits, LOOKS) - 1, variance_of(scan.dimensions, found)
    span, ago = scan.t - seed.t[oldest], scan.t - lost.t[place]
    kept = min(_SCANS_A_HIT * lost.hits[place], _SCANS_KEPT) * learned.interval
    if not (lost.number[place] and span > 0.0 and 0.0 <= ago <= kept):
        return math.inf
    velocity = triple(vector_at(address_of(lost.velocity) + 24 * place, 3))
    x, y = offset(found, plus(triple(vector_at(address_of(lost.ground) + 24 * place, 3)), ago, velocity))
    drift = lost.variance[place, 1] + _STRAYS**2 * dot(velocity, velocity)
    variance = noise + (math.sqrt(lost.variance[place, 0]) + ago * math.sqrt(drift)) ** 2
    step_x, step_y = offset(found, triple(vector_at(address_of(seed.ground) + 24 * oldest, 3)))
    vx, vy = step_x / span - dot(velocity, triple(found.east)), step_y / span - dot(velocity, triple(found.north))
    apart = (x * x + y * y) / variance + (vx * vx + vy * vy) / (drift + 2.0 * noise / span**2)
    return float(apart + math.log(variance / noise))


@kernel
def recognise(scan: Scan, seed: Seed, j: int) -> None:
    """The seed that the detection confirms takes the id and the standing of the lost track that it matches."""
    owner, best, least = 0, -1, _WORST_MATCH
    for sensor in range(settings_at(scan.settings).sensor_count):
        address = scan.learned if sensor == scan.sensor else other_scanner(scan, sensor)
        for place in range(MOST_LOST if address else 0):
            cost = mismatch(scan, seed, point_in(scan.detections, j), learned_at(address), place)
            if cost < least:
                owner, best, least = address, place, cost
    if not owner:
        return
    learned = learned_at(owner)
    hits = learned.lost.hits[best]
    seed.number, seed.hits, learned.lost.number[best] = learned.lost.number[best], seed.hits + hits, 0
    if hits > WELL_KNOWN:  # its end was counted as for good
        learned.returns.events = min(learned.returns.events + 1.0, learned.returns.chances)
    else:
        learned.false_starts.events = max(learned.false_starts.events - 1.0, 0.0)
