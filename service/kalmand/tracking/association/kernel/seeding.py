"""From detections that no track explains, to new targets.

Each starts a seed. Nothing is assumed of a new target's speed, nor of the noise until that is known: every decade of a
step, or of a residual, is as likely as the next. A seed's later residuals are judged by the size of its earlier ones.
"""

import math

from kalmand.estimation.numerics.geodesy import dot, plus, triple
from kalmand.estimation.numerics.linalg import copy, fill
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import address_of, move_bytes, vector, vector_at
from kalmand.tracking.association.kernel.scan import (
    NEAREST,
    SEED_BYTES,
    Scan,
    by_detection,
    learned_at,
    look_in,
    pairs_of,
    seed_in,
    settings_at,
)
from kalmand.tracking.association.kernel.space.neighbours import Tree, nearest
from kalmand.tracking.association.kernel.space.points import (
    Point,
    distance,
    offset,
    point_in,
    put,
    student,
    variance_of,
    volume,
)
from kalmand.tracking.association.kernel.weighing import height_factor
from kalmand.tracking.scanners import LOOKS, Seed

_DECADES = 10.0
"""Twice the range, in e-folds, over which an unknown length is spread."""
_KNOWN_FREEDOM, _BENDING = 5.0, 0.08
_WILDEST = 20.0
_SURVIVES, _FAINTEST = 0.95, 1e-4
_CLUTTER_PERSISTS, _LEAST_PERSISTENCE, _FIRST_SCANS = 0.2, 0.02, 10.0
_EXCESS_KEPT, _EXCESS_KEPT_IF_GIVEN = 0.15, 0.25
"""The power to which the odds count beyond what lasting clutter could give: more if the noise is not a guess."""
_FAST, _FAST_ONES = 16.0, 0.02
"""A squared speed, over the usual, beyond which targets are rare; and how rare."""
_LEAST_HITS, _LEAST_TO_JUDGE_NOISE, _MOST_MISSES = 3, 4, 2


@inline
def heading_for(seed: Seed, t: float) -> tuple[tuple[float, float, float], float]:
    """Where its oldest and newest detections point, and how many times their span that is ahead."""
    oldest = min(seed.hits, LOOKS) - 1
    newest = triple(vector_at(address_of(seed.ground), 3))
    step = plus(newest, -1.0, triple(vector_at(address_of(seed.ground) + 24 * oldest, 3)))
    ahead = (t - seed.t[0]) / (seed.t[0] - seed.t[oldest]) if seed.t[0] != seed.t[oldest] else 0.0
    return plus(newest, ahead, step), ahead


@kernel
def fit(scan: Scan, seed: Seed, found: Point) -> tuple[float, float]:
    """The density of a detection, and its squared residual over its share of the noise's variance."""
    d, rule, r = scan.dimensions, settings_at(scan.settings), variance_of(scan.dimensions, found)
    ground, ahead = heading_for(seed, scan.t)
    x, y = offset(found, ground)
    squared, dt = x * x + y * y, scan.t - seed.t[0]
    moved = plus(ground, -1.0, triple(vector_at(address_of(seed.ground), 3)))
    up = height_factor(
        scan, found.height - seed.height, 4.0 * found.height_variance + 0.1 * (squared + dot(moved, moved))
    )
    if seed.hits == 1:
        if squared > (rule.fastest * dt) ** 2 + 50.0 * r and scan.is_noise_known:
            return 0.0, 0.0
        return up / (_DECADES * volume(d, squared + r * (2.0 if scan.is_noise_known else 1e-12))), 0.0
    share = 1.0 + (1.0 + ahead) ** 2 + ahead * ahead
    if not (scan.is_noise_known or seed.squares):
        return up / (_DECADES * volume(d, squared + 1e-6 * dot(moved, moved) + 1e-12 * r)), squared / share
    first = _KNOWN_FREEDOM if scan.is_noise_known else 0.0
    scale = share * (first + seed.squares / r) / (first + seed.freedom)
    bent = _BENDING**2 * dot(moved, moved) * scan.is_noise_known
    judged, peak = distance(d, x, y, scale * found.xx + bent, scale * found.xy, scale * found.yy + bent)
    density = up * peak * student(d, judged, first + seed.freedom) * (judged <= min(rule.gate, 50.0))
    return density, min(judged, _WILDEST) * r * scale / share


@kernel
def weigh_seed(scan: Scan, detections: Tree, index: int) -> None:
    row, seed, ground, squares = scan.track_count + index, seed_in(scan.seeds, index), vector(3), vector(NEAREST)
    (paired, weights), detected = pairs_of(scan, row), _SURVIVES * seed.existence * scan.detection_probability
    ahead, _ = heading_for(seed, scan.t)
    put(ground, ahead)
    vector_at(scan.missing, row + 1)[row] = 1.0 - detected
    for k in range(nearest(detections, ground, paired, squares) if scan.t != seed.t[0] else 0):
        density, _ = fit(scan, seed, point_in(scan.detections, paired[k]))
        weights[k] = detected * density


@inline
def is_extra(scan: Scan, j: int) -> bool:
    """Were it no track's own, it would be one of a track's further detections rather than clutter."""
    return bool(by_detection(scan, scan.extras)[j] > by_detection(scan, scan.clutter)[j])


@kernel
def credible(scan: Scan, seed: Seed, found: Point, existence: float) -> float:
    """Real clutter often lasts a few scans, so no one detection proves much. A new target is seldom the fastest."""
    learned = learned_at(scan.learned)
    persists = (
        _CLUTTER_PERSISTS * min(learned.births.chances / (learned.scans + _FIRST_SCANS), 1.0) + _LEAST_PERSISTENCE
    )
    odds, most = existence / (1.0 - existence + 1e-12), seed.existence / (1.0 - seed.existence + 1e-12) / persists
    if odds > most:
        odds = most * (odds / (most + 1e-300)) ** (_EXCESS_KEPT_IF_GIVEN if scan.is_noise_given else _EXCESS_KEPT)
    if seed.hits == 1 and learned.speeds.chances > _FIRST_SCANS:
        x, y = offset(found, triple(vector_at(address_of(seed.ground), 3)))
        usual = math.exp(learned.speeds.events / learned.speeds.chances) * (scan.t - seed.t[0]) ** 2 + 2.0 * found.xx
        odds *= _FAST_ONES + 1.0 / (1.0 + (x * x + y * y) / (_FAST * usual))
    return odds / (1.0 + odds)


@kernel
def grow(scan: Scan, parent: int, j: int, existence: float, child: Seed) -> None:
    """A parent of −1 starts a seed, and a detection of −1 is a miss."""
    if parent >= 0:
        move_bytes(address_of(child), address_of(seed_in(scan.seeds, parent)), SEED_BYTES)
    else:
        for i in range(SEED_BYTES // 8):
            vector_at(address_of(child), SEED_BYTES // 8)[i] = 0.0
    if parent >= 0 and j >= 0:
        existence = credible(scan, child, point_in(scan.detections, j), existence)
    child.existence, child.scans, child.misses = existence, child.scans + 1, child.misses + 1 if j < 0 else 0
    if j < 0:
        return
    found = point_in(scan.detections, j)
    if child.hits >= 2:
        _, squared = fit(scan, child, found)
        child.squares, child.freedom = child.squares + squared, child.freedom + scan.dimensions
    move_bytes(address_of(child.t) + 8, address_of(child.t), 8 * (LOOKS - 1))
    move_bytes(address_of(child.ground) + 24, address_of(child.ground), 24 * (LOOKS - 1))
    move_bytes(address_of(child.ground), address_of(found.ground), 24)
    child.t[0], child.height, child.hits = scan.t, found.height, child.hits + 1


@inline
def is_ripe(scan: Scan, seed: Seed, more_hits: float) -> bool:
    rule = settings_at(scan.settings)
    if rule.confirm_hits:
        return seed.hits >= rule.confirm_hits
    return (
        seed.existence >= rule.confirm_at
        and seed.hits >= (_LEAST_HITS if scan.is_noise_known else _LEAST_TO_JUDGE_NOISE) + more_hits
    )


@kernel
def lives_on(scan: Scan, seed: Seed, existence: float) -> bool:
    """After a miss."""
    rule = settings_at(scan.settings)
    if rule.confirm_hits:
        return seed.hits + rule.confirm_scans - seed.scans - 1 >= rule.confirm_hits
    return existence > _FAINTEST and seed.misses < min(seed.hits, _MOST_MISSES)


@kernel
def add_seed(scan: Scan, parent: int, j: int, existence: float) -> bool:
    """Returns whether there was room. Its looks are its parent's, after the detection that it took."""
    if scan.child_count == scan.most_children:
        return False
    grow(scan, parent, j, min(existence, 1.0), seed_in(scan.children, scan.child_count))
    for age in range(LOOKS):
        look, before = look_in(scan, scan.child_looks, LOOKS * scan.child_count + age), age - (j >= 0)
        if before < 0:
            copy(look_in(scan, scan.new_looks, j), look)
        elif parent >= 0:
            copy(look_in(scan, scan.looks, LOOKS * parent + before), look)
        else:
            fill(look, math.nan)
    scan.child_count += 1
    return True


@kernel
def branch(scan: Scan, index: int, own: int) -> None:
    """What else may have become of a seed, beside taking the detection `own`. One point can go on in several ways."""
    row, seed = scan.track_count + index, seed_in(scan.seeds, index)
    (paired, weights), before = pairs_of(scan, row), _SURVIVES * seed.existence
    unseen = vector_at(scan.missing, row + 1)[row] * before * (1.0 - scan.detection_probability)
    unseen /= 1.0 - before * scan.detection_probability
    is_counted, best = settings_at(scan.settings).confirm_hits > 0, 0.0
    for k in range(NEAREST):
        best = max(best, weights[k])
    for k in range(NEAREST if seed.hits == 1 and not is_counted else 0):
        is_likely = paired[k] != own and weights[k] > max(10.0 * _FAINTEST, 0.1 * best)
        if is_likely and add_seed(scan, index, paired[k], weights[k]):
            seed_in(scan.children, scan.child_count - 1).number = 0
    may_be_missed = own < 0 or (unseen > 0.1 * best and not is_counted)
    if may_be_missed and lives_on(scan, seed, unseen) and add_seed(scan, index, -1, unseen):
        seed_in(scan.children, scan.child_count - 1).number *= own < 0
