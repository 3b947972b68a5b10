"""Which sightings are of the same targets, when all of them may be shifted by the same unknown offsets."""

from dataclasses import dataclass

import numpy as np

from kalmand.tracking.profile import Slots
from kalmand.tracking.results import Floats

_TRIED = 4


@dataclass(frozen=True)
class Pairs:
    """Each says: gap = H · (error in the offsets) + noise, if its two sightings are of one target."""

    ours: Slots
    theirs: Slots
    is_one_track: np.ndarray
    gap: Floats
    H: Floats
    noise: Floats
    log_odds: Floats
    """What is added to the log density of a gap, to give its log odds against chance."""

    def where(self, chosen: np.ndarray) -> Pairs:
        return Pairs(*(column[chosen] for column in vars(self).values()))


def judged(gap: Floats, S: Floats) -> tuple[Floats, Floats]:
    """The squared distances and the log densities, for any stack of 2 × 2 covariances."""
    xx, xy, yy, x, y = S[..., 0, 0], S[..., 0, 1], S[..., 1, 1], gap[..., 0], gap[..., 1]
    determinant = np.maximum(xx * yy - xy * xy, 1e-14 * xx * yy)
    squared = np.abs(yy * x * x - 2 * xy * x * y + xx * y * y) / determinant
    return squared, -0.5 * (squared + np.log(determinant)) - np.log(2 * np.pi)


def best_match(pairs: Pairs, covariance: Floats) -> tuple[float, Slots]:
    """The log odds of the likeliest set that was found, in which no sighting of ours has two of one sensor's.

    One pair all but fixes the offsets, so each is scored by how well the rest then fit. The best few are followed up,
    adding the likeliest pair at each step.
    """
    n, own = len(pairs.gap), np.arange(len(pairs.gap))
    C = np.einsum("iak,jbk->ijab", pairs.H @ covariance, pairs.H)
    C[own, own] += pairs.noise
    gain = C @ np.linalg.inv(C[own, own])
    gap = pairs.gap[:, None] - (gain @ pairs.gap[..., None])[..., 0]
    left = C[own, own][:, None] - gain @ C.swapaxes(2, 3)
    left[own, own] = pairs.noise
    clash = (pairs.ours[:, None] == pairs.ours) | (pairs.theirs[:, None] == pairs.theirs)
    promise = (np.maximum(judged(gap, left)[1] + pairs.log_odds[:, None], 0) * ~clash).sum(axis=0)
    promise += judged(pairs.gap, C[own, own])[1] + pairs.log_odds
    joint = C.transpose(0, 2, 1, 3).reshape(2 * n, 2 * n)
    tried = (_follow_up(pairs, joint, clash, first) for first in np.argsort(-promise, kind="stable")[:_TRIED].tolist())
    return max([(0.0, own[:0]), *tried], key=lambda found: found[0])


def _follow_up(pairs: Pairs, joint: Floats, clash: np.ndarray, pick: int) -> tuple[float, Slots]:
    gap, own, free = pairs.gap, np.arange(len(pairs.gap)), np.ones(len(pairs.gap), bool)
    total = 0.0
    chosen: list[int] = []
    while free.any():
        odds = np.where(free, judged(gap, joint.reshape(len(own), 2, -1, 2)[own, :, own])[1] + pairs.log_odds, -np.inf)
        if chosen and odds[pick := int(odds.argmax())] <= 0:
            break
        total, free, rows = total + odds[pick], free & ~clash[pick], slice(2 * pick, 2 * pick + 2)
        gain = joint[:, rows] @ np.linalg.inv(joint[rows, rows])
        gap, joint = gap - (gain @ gap[pick]).reshape(-1, 2), joint - gain @ joint[rows]
        joint[rows, rows] = np.eye(2)
        chosen.append(pick)
    return float(total), np.array(chosen)
