"""What becomes of each detection, once the scan's probabilities and its likeliest assignment are known."""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Address, integers, vector
from kalmand.tracking.association.kernel import scan as outcome
from kalmand.tracking.association.kernel.assignment import rank_of
from kalmand.tracking.association.kernel.clutter import note_clutter
from kalmand.tracking.association.kernel.identity.extents import credit_parent
from kalmand.tracking.association.kernel.identity.reidentification import live_track_of, lost_name_of
from kalmand.tracking.association.kernel.scan import (
    KNOWN,
    Detection,
    Scan,
    count,
    detection_in,
    learned_at,
    model_of,
    rate,
    seed_in,
    settings_at,
    target_in,
    track_of,
)
from kalmand.tracking.association.kernel.space.neighbours import nearest, tree_at
from kalmand.tracking.association.kernel.space.points import is_sound, residual, separation, variance_of, volume
from kalmand.tracking.association.kernel.tentative import credit_detections, initiate, keep_missed
from kalmand.tracking.kernel.layout import Table

Integers = NDArray[np.int64]
_WORTH_CREDIT = 0.2
"""The probability of being a track's further detection, below which chance neighbours would widen its extent."""


@kernel
def confirm(table: Table, scan: Scan, j: int, place: int) -> tuple[int, int]:
    """The verdict and the owner of a detection that proves the last of the next seeds real."""
    found, seed, rule = detection_in(scan, j), seed_in(scan.next_seeds, place), settings_at(scan.settings)
    index, found.is_sure = -1 if rule.confirm_hits else live_track_of(table, scan, seed, found), True
    if index < 0:
        count(learned_at(scan.learned).births, 1.0, 0.0, rule.model.memory)
        seed.number = (0 if rule.delete_misses else lost_name_of(scan, seed, found)) or seed.number
        parent = target_in(scan, found.likeliest)
        foreseen = (
            parent.densities[rank_of(parent, j)] * volume(scan.level, found.cloud_square)
            if found.cloud > 1 and found.likeliest >= 0
            else 0.0
        )
        if foreseen and (rule.extent or foreseen < math.e * found.cloud):  # no better than the cloud as a whole
            seed.extras, seed.extent = found.cloud - 1.0, 0.5 * found.cloud_square / scan.level
            members, tree = integers(found.cloud), tree_at(scan.detection_tree, scan.sound_count)
            for k in range(nearest(tree, found.point.ground, members, vector(found.cloud))):
                detection_in(scan, members[k]).tentative = 0.0  # so that it gets no second track
        return outcome.CONFIRMS, place
    track, target, scan.next_count = track_of(table, scan, index), target_in(scan, index), place
    if target.taken >= 0:
        found.parent = index
        credit_parent(scan, found, 1.0)
        return outcome.EXTRA, index
    own, (x, y, _) = variance_of(scan.level, target.point), residual(scan.kind, found.point, target.point)
    if own < rule.model.largest_extent * scan.noise:  # so the distance is the target's size, and no error
        track.extent = max(track.extent, (x * x + y * y) / scan.level - own)
        target.usual_extras = max(target.usual_extras, rule.model.parts)
    target.taken, target.missed = j, 0.0
    return outcome.TRACKED, index


@inline
def share_passing(scan: Scan, found: Detection) -> float:
    """The probability that it is clutter for all that a young track has it, where more of those end than is usual."""
    model = model_of(scan)
    if found.owner < 0 or target_in(scan, found.owner).stage == KNOWN:
        return 0.0
    return model.known_after * max(rate(learned_at(scan.learned).fleeting, model.fleeting) - model.fleeting[0], 0.0)


@kernel
def judge_tracked(scan: Scan, j: int) -> int:
    found = detection_in(scan, j)
    target = target_in(scan, found.owner)
    found.is_sure = target.weights[rank_of(target, j)] > model_of(scan).sure and not scan.is_partial
    would_move = separation(scan.kind, scan.level, found.point, target.point, 0.0)[0] > 2.0 * scan.level
    return outcome.EXTRA if target.is_held and would_move else outcome.TRACKED


@kernel
def judge_detections(table: Table, scan: Scan, verdicts: Integers, owners: Integers, next_clutter: Address) -> int:
    """Returns how many are kept as clutter."""
    learned, kept = learned_at(scan.learned), 0
    credit_detections(scan)
    for j in range(scan.detection_count):
        found = detection_in(scan, j)
        verdicts[j], owners[j], found.is_sure = outcome.UNUSED, -1, False
        if not is_sound(found.point):
            continue
        as_extra = found.extras / (found.extras + found.clutter / found.score_odds)
        unexplained, is_tracked = (1.0 - as_extra) / (1.0 + found.claimed), 0 <= found.owner < scan.track_count
        count(learned.births, 0.0, unexplained / found.cloud, model_of(scan).memory)
        as_clutter = 0.0 if is_tracked else unexplained if learned.looks >= 1.0 else 0.5 * unexplained
        kept = note_clutter(scan, j, min(as_clutter + share_passing(scan, found), 1.0), next_clutter, kept)
        if is_tracked:
            verdicts[j], owners[j] = judge_tracked(scan, j), found.owner
            continue
        verdict, place = initiate(scan, j, unexplained)
        as_extra *= 1.0 - min(found.tentative, 1.0)
        if as_extra > _WORTH_CREDIT:
            credit_parent(scan, found, as_extra)
        if verdict == outcome.CONFIRMS:
            verdicts[j], owners[j] = confirm(table, scan, j, place)
        elif as_extra > 0.5:
            verdicts[j], owners[j] = outcome.EXTRA, found.parent
        elif place >= 0 and not scan.is_partial:
            verdicts[j], owners[j] = verdict, place
    keep_missed(scan)
    return kept
