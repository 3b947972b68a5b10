"""Whether a tentative track that has proved real is a new target, or one that has a track or lately had one.

Detection by detection, a tentative track always explains its own best. So the question is put once, when it is
confirmed: is a new target likelier to appear just there, with just that velocity, than the known one?
"""

import math

from kalmand.estimation.numerics.geodesy import dot, plus, triple
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import integers, integers_at, vector
from kalmand.tracking.association.kernel.scan import (
    Detection,
    Scan,
    learned_at,
    model_of,
    rate,
    settings_at,
    target_in,
    track_of,
)
from kalmand.tracking.association.kernel.space.neighbours import nearest, tree_at
from kalmand.tracking.association.kernel.space.points import (
    Step,
    offset,
    residual,
    separation,
    variance_of,
    velocity_of,
    volume,
)
from kalmand.tracking.kernel.layout import Table, newest_of
from kalmand.tracking.scanners import LOOKS, MOST_LOST, Seed

_CONSIDERED = 3


@kernel
def likeness(scan: Scan, seed: Seed, velocity: Step, variance: float, noise: float) -> float:
    """How much likelier the seed's velocity is for a target that had this one than for any."""
    last = min(seed.hits, LOOKS) - 1
    dt = seed.t[0] - seed.t[last] + 1e-150
    change = plus(velocity, -1.0 / dt, plus(triple(seed.ground[0]), -1.0, triple(seed.ground[last])))
    blur = variance + model_of(scan).wandering ** 2 * dot(velocity, velocity) + 2.0 * noise / dt**2 + 1e-150
    return float(math.exp(-0.5 * dot(change, change) / blur) * (1.0 + dot(velocity, velocity) / blur))


@inline
def student(level: int, squared: float) -> float:
    """The density of Student's t with two degrees of freedom at that squared distance, over its peak."""
    return float((1.0 + 0.5 * squared) ** (-0.5 * (2.0 + level)))


@kernel
def live_track_of(table: Table, scan: Scan, seed: Seed, found: Detection) -> int:
    """One that only other sensors have seen, which may see other parts of it, or one that is large; or −1."""
    model, numbers, best, best_odds = model_of(scan), integers(_CONSIDERED), -1, 1.0
    tracks = tree_at(scan.track_tree, scan.sound_tracks)
    for k in range(nearest(tracks, found.point.ground, numbers, vector(_CONSIDERED))):
        track, target = track_of(table, scan, numbers[k]), target_in(scan, numbers[k])
        point, (x, y, _) = target.point, residual(scan.kind, found.point, target.point)
        is_foreign = newest_of(table, track).sensor != scan.sensor and target.visible <= model.first_sight
        apart = track.extent + is_foreign * model.first_extent * (scan.noise + variance_of(scan.level, point))
        squared, peak = separation(scan.kind, scan.level, found.point, point, apart)
        chance = target.existence * model.first_sight * is_foreign
        if target.taken >= 0:
            resolved = track.extent / (track.extent + model.largest_extent * scan.noise + 1e-150)
            chance = max(target.usual_extras, model.parts * resolved)
        alike = likeness(scan, seed, velocity_of(scan.kind, point), point.velocity_variance, scan.noise)
        companions = model.companions / volume(scan.level, x * x + y * y + 1e-150)
        new = scan.births * found.clutter / (model.odd_trait + alike) + companions
        if chance * peak * student(scan.level, squared) > best_odds * new:
            best, best_odds = numbers[k], chance * peak * student(scan.level, squared) / new
    return best


@kernel
def lost_name_of(scan: Scan, seed: Seed, found: Detection) -> int:
    """The number of a track that has ended, or 0."""
    rule, model, point = settings_at(scan.settings), model_of(scan), found.point
    best, most, noise = (0, 0), scan.births * found.clutter, variance_of(scan.level, point)
    for sensor in range(rule.sensor_count):
        address = integers_at(rule.everyones, sensor + 1)[sensor]
        for place in range(min(learned_at(address).lost.count, MOST_LOST) if address else 0):
            learned, lost = learned_at(address), learned_at(address).lost
            since, velocity = point.t - lost.t[place], triple(lost.velocity[place])
            if not lost.number[place] or not 0.0 < since < model.lost_for[1] * learned.interval:
                continue
            x, y = offset(scan.kind, point, plus(triple(lost.ground[place]), since, velocity))
            drift = lost.variance[place, 1] + model.wandering**2 * dot(velocity, velocity) + 1e-150
            variance = lost.variance[place, 0] + noise + drift * since * since
            density = student(scan.level, (x * x + y * y) / variance) / (2.0 * math.pi * variance) ** (0.5 * scan.level)
            density *= model.new_course + likeness(scan, seed, velocity, lost.variance[place, 1], noise)
            density *= max(0.5 * rate(learned.returns, model.returning), model.least_returning)
            density /= since / learned.interval + model.lost_for[0]
            if density > most:
                best, most = (address, place), density
    if not best[0]:
        return 0
    lost, returns = learned_at(best[0]).lost, learned_at(best[0]).returns
    number, lost.number[best[1]], lost.returned[best[1]] = lost.number[best[1]], 0, 1.0
    returns.events = min(returns.events + 1.0, returns.chances)
    return int(number)
