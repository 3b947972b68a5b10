"""Which target has which detection: the probabilities, and the likeliest whole.

The probabilities come from Williams and Lau's belief propagation, and decide what exists. The filters get the likeliest
assignment, by shortest augmenting paths, since the likeliest pairs one by one would mix up targets that move together.
"""

import math

from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import integers, vector
from kalmand.tracking.association.kernel.scan import NEAREST, Scan, Target, detection_in, model_of, target_in
from kalmand.tracking.association.kernel.space.points import ground_at, offset, residual

_MOST_ROUNDS, _SETTLED, _MOST_EXCHANGES = 30, 1e-2, 3
_MOST_SEARCHED = 48
"""Detections in the search for one target's place, which bounds the work in a heap."""


@kernel
def propagate(scan: Scan) -> None:
    """Turn the weights of the pairs, and of missing, into probabilities."""
    own, change = vector(NEAREST), 1.0
    for round_ in range(_MOST_ROUNDS + 1):
        is_last, change = round_ == _MOST_ROUNDS or change < _SETTLED, 0.0
        for index in range(scan.target_count):
            target = target_in(scan, index)
            weights, claims, total = target.weights, target.claims, target.missed
            for k in range(NEAREST):
                own[k] = weights[k] and weights[k] / (
                    1.0 + max(detection_in(scan, target.candidates[k]).claimed - claims[k], 0.0)
                )
                total += own[k]
            for k in range(NEAREST):
                if weights[k] and is_last:
                    weights[k] = own[k] / total
                elif weights[k]:
                    claim = weights[k] / max(total - own[k], target.missed)
                    change = max(change, abs(claim - claims[k]) / (1.0 + claim))
                    detection_in(scan, target.candidates[k]).claimed += claim - claims[k]
                    claims[k] = claim
            if is_last:
                target.missed /= total
        if is_last:
            return


@inline
def rank_of(target: Target, j: int) -> int:
    for k in range(NEAREST):
        if target.candidates[k] == j:
            return k
    return -1


@kernel
def add_target(scan: Scan, first: int) -> None:
    """Find it a detection, or none, moving others along the path that costs least. Dijkstra's search, with prices."""
    reached, count, settled = integers(_MOST_SEARCHED), 0, 0
    index, distance, end, end_distance, dropped = first, 0.0, -1, 0.0, first
    while True:
        target = target_in(scan, index)
        for k in range(NEAREST):
            if target.gains[k] > 0.0:
                found = detection_in(scan, target.candidates[k])
                further, is_new = distance - target.gains[k] + found.price, found.searched != first
                if is_new and count < _MOST_SEARCHED:
                    reached[count], count, found.searched = target.candidates[k], count + 1, first
                    found.distance, found.reached_by = further, index
                elif not is_new and further < found.distance - 1e-9:
                    found.distance, found.reached_by = further, index
        for place in range(settled + 1, count):
            if detection_in(scan, reached[place]).distance < detection_in(scan, reached[settled]).distance:
                reached[place], reached[settled] = reached[settled], reached[place]
        if settled == count or detection_in(scan, reached[settled]).distance >= end_distance:
            break
        found = detection_in(scan, reached[settled])
        if found.owner < 0:
            end, end_distance = reached[settled], found.distance
            break
        index, owner = found.owner, target_in(scan, found.owner)
        distance, settled = found.distance + owner.gains[rank_of(owner, reached[settled])] - found.price, settled + 1
        if distance < end_distance:  # its owner could go without
            end_distance, dropped = distance, index
    for place in range(settled):
        found = detection_in(scan, reached[place])
        found.price += max(end_distance - found.distance, 0.0)
    if end < 0:
        end, target_in(scan, dropped).taken = target_in(scan, dropped).taken, -1
    while end >= 0:
        found = detection_in(scan, end)
        found.owner, target = found.reached_by, target_in(scan, found.reached_by)
        end, target.taken = target.taken, end


@kernel
def joint_density(scan: Scan, a: Target, b: Target, i: int, j: int) -> float:
    """Of a's having detection i, and b's having j. Either each goes its own way, or they keep their places."""
    odds, shift = model_of(scan).company[0], model_of(scan).company[1]
    first, second = detection_in(scan, i).point, detection_in(scan, j).point
    apart = a.densities[rank_of(a, i)] * b.densities[rank_of(b, j)]
    then = first.t - min(a.span, b.span)
    (ax, ay), (bx, by) = (
        offset(scan.kind, first, ground_at(scan.kind, a.point, then)),
        offset(scan.kind, first, ground_at(scan.kind, b.point, then)),
    )
    x, y, _ = residual(scan.kind, first, second)
    variance = shift * shift * ((bx - ax) ** 2 + (by - ay) ** 2) + 1e-150
    kept = math.exp(-0.5 * ((x - bx + ax) ** 2 + (y - by + ay) ** 2) / variance)
    return float(apart + odds * math.sqrt(apart) * kept / (2.0 * math.pi * variance) ** (0.5 * scan.level))


@kernel
def keep_company(scan: Scan, index: int) -> bool:
    """Exchange its detection for a neighbour's, if that is likelier once their surprise may be one and the same."""
    a = target_in(scan, index)
    for k in range(NEAREST if a.taken >= 0 else 0):
        i, j = a.taken, a.candidates[k]
        if a.gains[k] > 0.0 and j != i and detection_in(scan, j).owner >= 0:
            other = detection_in(scan, j).owner
            b = target_in(scan, other)
            is_open = rank_of(b, i) >= 0 and b.gains[rank_of(b, i)] > 0.0
            if is_open and joint_density(scan, a, b, j, i) > joint_density(scan, a, b, i, j):
                a.taken, b.taken, detection_in(scan, j).owner, detection_in(scan, i).owner = j, i, index, other
                return True
    return False


@kernel
def assign(scan: Scan) -> None:
    for index in range(scan.target_count):
        add_target(scan, index)
    for _ in range(_MOST_EXCHANGES):
        exchanges = 0
        for index in range(scan.target_count):
            exchanges += keep_company(scan, index)
        if not exchanges:
            return
