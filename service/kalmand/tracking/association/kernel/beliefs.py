"""Which track takes which detection: Williams and Lau's belief propagation, and then the likeliest pairs."""

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Vector, vector_at
from kalmand.tracking.association.kernel.scan import NEAREST, Scan, pairs_of, take_floats, take_integers

_MOST_ROUNDS, _SETTLED, _CHOICE_ROUNDS = 30, 1e-3, 3


@kernel
def propagate(scan: Scan) -> None:
    """Turn the weights of the pairs, and of missing, into probabilities."""
    rows = scan.track_count + scan.seed_count
    missing, claims = vector_at(scan.missing, rows), take_floats(scan, NEAREST * rows, 0.0)
    claimed, own = take_floats(scan, scan.detection_count, 0.0), take_floats(scan, NEAREST, 0.0)
    change = 1.0
    for round_ in range(_MOST_ROUNDS + 1):
        is_last, change = round_ == _MOST_ROUNDS or change < _SETTLED, 0.0
        for row in range(rows):
            (paired, weights), total, at = pairs_of(scan, row), missing[row], NEAREST * row
            for k in range(NEAREST):
                own[k] = weights[k] / (1.0 + max(claimed[paired[k]] - claims[at + k], 0.0)) if weights[k] else 0.0
                total += own[k]
            for k in range(NEAREST):
                if weights[k] and is_last:
                    weights[k] = own[k] / total
                elif weights[k]:
                    claim = weights[k] / max(total - own[k], missing[row])
                    change = max(change, abs(claim - claims[at + k]) / (1.0 + claim))
                    claimed[paired[k]] += claim - claims[at + k]
                    claims[at + k] = claim
            if is_last:
                missing[row] /= total
        if is_last:
            return


@kernel
def choose(scan: Scan, first: int, least: Vector, owners: NDArray[np.int64], taken: NDArray[np.int64]) -> None:
    """Give the rows from `first` on their likeliest free detections, each if that is likelier than its `least`."""
    best, bidder = take_floats(scan, scan.detection_count, 0.0), take_integers(scan, scan.detection_count, -1)
    for _ in range(_CHOICE_ROUNDS):
        for row in range(first, first + len(least)):
            (paired, weights), wanted, chance = pairs_of(scan, row), -1, least[row - first]
            for k in range(NEAREST if taken[row] < 0 else 0):
                if weights[k] > chance and owners[paired[k]] < 0:
                    wanted, chance = paired[k], weights[k]
            if wanted >= 0 and chance > best[wanted]:
                best[wanted], bidder[wanted] = chance, row
        for j in range(scan.detection_count):
            if bidder[j] >= 0 and owners[j] < 0:
                owners[j], taken[bidder[j]] = bidder[j], j
