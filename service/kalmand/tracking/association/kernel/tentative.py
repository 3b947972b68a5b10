"""The next scan's tentative tracks: one for each detection that no track took, and those that were missed.

A detection continues the tentative track that it was assigned to, or else its likeliest, so one may branch. It exists
as surely as the detection is any tentative track's, or a new target's.
"""

import math

from kalmand.estimation.numerics.geodesy import dot, plus, triple
from kalmand.estimation.numerics.linalg import copy
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import address_of, integers, move_bytes, vector
from kalmand.tracking.association.kernel.scan import (
    CONFIRMS,
    CONTINUES,
    INITIATES,
    NEAREST,
    SEED_BYTES,
    TRAITS_BYTES,
    Detection,
    Scan,
    detection_in,
    learned_at,
    look_in,
    model_of,
    rate,
    seed_in,
    settings_at,
    target_in,
)
from kalmand.tracking.association.kernel.space.neighbours import nearest, tree_at
from kalmand.tracking.association.kernel.space.points import put, residual
from kalmand.tracking.scanners import LOOKS, Seed

_MOST_MISSES = 4


@kernel
def credit_detections(scan: Scan) -> None:
    for index in range(scan.track_count, scan.target_count):
        target = target_in(scan, index)
        for k in range(NEAREST):
            if target.weights[k]:
                found = detection_in(scan, target.candidates[k])
                found.tentative += target.weights[k]
                if target.weights[k] > found.likeliest_share:
                    found.likeliest, found.likeliest_share = index, target.weights[k]


@kernel
def carry_over(scan: Scan, index: int) -> Seed:
    """A copy among the next, or of nothing for −1."""
    child, size = seed_in(scan.next_seeds, scan.next_count), 8 * LOOKS * scan.look_size
    child.number = child.hits = child.scans = child.misses = 0
    child.extras = child.extent = 0.0
    for k in range(LOOKS):
        child.t[k] = 0.0
        put(child.ground[k], (0.0, 0.0, 0.0))
        for i in range(scan.look_size):
            look_in(scan, scan.next_looks, LOOKS * scan.next_count + k)[i] = 0.0
    if index >= 0:
        move_bytes(address_of(child), address_of(seed_in(scan.seeds, index)), SEED_BYTES)
        move_bytes(scan.next_looks + size * scan.next_count, scan.looks + size * index, size)
    scan.next_count += 1
    return child


@kernel
def add_look(scan: Scan, child: Seed, j: int) -> None:
    point, first = detection_in(scan, j).point, LOOKS * (scan.next_count - 1)
    for k in range(LOOKS - 1, 0, -1):
        child.t[k] = child.t[k - 1]
        put(child.ground[k], triple(child.ground[k - 1]))
        copy(look_in(scan, scan.next_looks, first + k - 1), look_in(scan, scan.next_looks, first + k))
    child.t[0], child.height, child.hits, child.scans, child.misses = (
        point.t,
        point.height,
        child.hits + 1,
        child.scans + 1,
        0,
    )
    put(child.ground[0], triple(point.ground))
    copy(look_in(scan, scan.new_looks, j), look_in(scan, scan.next_looks, first))
    move_bytes(address_of(child.traits), address_of(point.traits), TRAITS_BYTES)


@inline
def is_confirmed(scan: Scan, child: Seed, found: Detection) -> bool:
    rule = settings_at(scan.settings)
    if rule.confirm_hits:
        return child.hits >= rule.confirm_hits
    # Any two detections make a line, so a score can vouch only for a step that is like the tracks' own.
    step = plus(triple(child.ground[0]), -1.0, triple(child.ground[1]))
    spacing = learned_at(scan.learned).top_speed if scan.sound_count > 1 else math.inf
    usual = min(scan.usual_speed * rule.model.beyond_usual, spacing / rule.model.rung**3)
    is_vouched = found.score >= rule.model.sure_score and dot(step, step) <= (usual * (child.t[0] - child.t[1])) ** 2
    return child.existence >= rule.confirm_at and child.hits >= (2 if is_vouched else 3)


@kernel
def is_copy(scan: Scan, j: int) -> bool:
    """Of detections at the very same place, one stands for all."""
    numbers = integers(1)
    nearest(tree_at(scan.detection_tree, scan.sound_count), detection_in(scan, j).point.ground, numbers, vector(1))
    first = detection_in(scan, numbers[0]).point
    return numbers[0] != j and not residual(scan.kind, first, detection_in(scan, j).point)[2] ** 2 > 0.0


@kernel
def initiate(scan: Scan, j: int, unexplained: float) -> tuple[int, int]:
    """For a detection that no track took. Returns its verdict and its place among the next, or −1."""
    found, rule, model, learned = (
        detection_in(scan, j),
        settings_at(scan.settings),
        model_of(scan),
        learned_at(scan.learned),
    )
    births = scan.births if learned.looks >= 1.0 else max(scan.births, 0.5)  # at first every target is new
    new = births * found.score_odds / (1.0 - births + births * found.score_odds) * max(unexplained, model.faintest)
    is_weak = found.score < 0.5 * rate(learned.scores, model.score)
    parent = (
        found.owner if found.owner >= 0 or rule.confirm_hits else found.likeliest if found.likeliest_share > new else -1
    )
    if parent >= 0 and found.owner < 0 and is_weak:
        parent = -1
    if (parent < 0 and is_weak) or scan.next_count + 2 > scan.most_seeds:
        return INITIATES, -1
    if parent >= 0 and found.tentative < 0.9 and not (rule.confirm_hits or is_weak):  # it may as well be a new target
        child = carry_over(scan, -1)
        add_look(scan, child, j)
        child.existence = new
    child = carry_over(scan, parent - scan.track_count if parent >= 0 else -1)
    add_look(scan, child, j)
    child.existence, child.number = min(found.tentative, 1.0) if parent >= 0 else new, child.number * (found.owner >= 0)
    if scan.is_partial or not is_confirmed(scan, child, found) or is_copy(scan, j):
        return CONTINUES if parent >= 0 else INITIATES, scan.next_count - 1
    return CONFIRMS, scan.next_count - 1


@kernel
def keep_missed(scan: Scan) -> None:
    rule = settings_at(scan.settings)
    for index in range(scan.target_count - scan.track_count):
        target, seed = target_in(scan, scan.track_count + index), seed_in(scan.seeds, index)
        chance, is_missed = target.looked * scan.detection_probability, target.looked > 0.5
        existence = target.missed * target.existence * (1.0 - chance) / (1.0 - target.existence * chance)
        is_kept = existence > rule.model.faintest * scan.births or (not is_missed and target.taken < 0)
        if rule.confirm_hits:
            is_kept = target.taken < 0 and seed.scans + is_missed - seed.hits <= rule.confirm_scans - rule.confirm_hits
        if is_kept and seed.misses < _MOST_MISSES and scan.next_count < scan.most_seeds:
            child = carry_over(scan, index)
            child.existence, child.number = existence, child.number * (target.taken < 0)
            child.scans, child.misses = child.scans + is_missed, child.misses + is_missed
