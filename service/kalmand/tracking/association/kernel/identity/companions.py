"""A seed beside a track, its host: another target, a part of the host, or the host as this sensor sees it."""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.geodesy import triple
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import address_of, integers, integers_at, vector, vector_at
from kalmand.tracking.association.kernel.identity.extents import blur_of, nearness, note_extra, size_of
from kalmand.tracking.association.kernel.scan import (
    CONFIRMS,
    Scan,
    by_detection,
    pairs_of,
    seed_in,
    settings_at,
    track_of,
)
from kalmand.tracking.association.kernel.space.neighbours import nearest, tree_at
from kalmand.tracking.association.kernel.space.points import Point, offset, point_in, variance_of
from kalmand.tracking.association.kernel.views import second_opinion, view_of
from kalmand.tracking.kernel.layout import Table
from kalmand.tracking.scanners import LOOKS, Seed

_HITS_AN_EXTRA, _MOST_MORE_HITS, _ALONE, _WORTH_OF_A_PART = 5.0, 20.0, 5, 2.0
_BESIDE, _LATELY, _HITS_ALONE = 900.0, 12, 80.0
_ADOPTED_WITHIN, _IN_STEP = 100.0, 6.0
_WITHIN, _ONE_BIRTH, _RIVALS = 16.0, 30.0, 16
"""In variances: how near a detection is within its host, and two ripe seeds may be one target."""


@kernel
def out_of_step(scan: Scan, found: Point, seed: Seed, looks_back: int, host: Point) -> tuple[float, float]:
    """The χ² between the seed's velocity and its host's, and the variance that it is measured in."""
    span = scan.t - seed.t[looks_back]
    x, y = offset(found, triple(vector_at(address_of(seed.ground) + 24 * looks_back, 3)))
    blur = 2.0 * (2.0 * variance_of(scan.dimensions, found) / (span * span + 1e-300) + host.velocity_variance)
    return ((x / span - host.vx) ** 2 + (y / span - host.vy) ** 2) / blur if span else math.inf, blur


@kernel
def adopt(table: Table, scan: Scan, owners: NDArray[np.int64], taken: NDArray[np.int64]) -> None:
    """A track that got no detection takes that of a seed which keeps step close beside it."""
    for index in range(scan.seed_count):
        row, seed = scan.track_count + index, seed_in(scan.seeds, index)
        j = taken[row]
        host = integers_at(scan.hosts, scan.detection_count)[j] if j >= 0 and seed.hits >= LOOKS - 1 else -1
        if host < 0 or taken[host] >= 0:
            continue
        point, found = point_in(scan.tracks, host), point_in(scan.detections, j)
        x, y = offset(found, triple(point.ground))
        near = _ADOPTED_WITHIN * variance_of(scan.dimensions, found)
        if x * x + y * y < near and out_of_step(scan, found, seed, min(seed.hits, LOOKS) - 1, point)[0] < _IN_STEP:
            owners[j], taken[host], taken[row] = host, j, -1
            (paired, weights), chance = pairs_of(scan, host), max(seed.existence, 0.5)
            for k in range(len(paired)):
                weights[k] = (1.0 - chance) * weights[k] + chance * (paired[k] == j)
            vector_at(scan.missing, row)[host] *= 1.0 - chance


@kernel
def beside_host(table: Table, scan: Scan, j: int, seed: Seed) -> float:
    """How many more hits the seed that took this detection needs, not to be taken for part of a large target."""
    host = integers_at(scan.hosts, scan.detection_count)[j]
    if host < 0:
        return 0.0
    track, point, found = track_of(table, scan, host), point_in(scan.tracks, host), point_in(scan.detections, j)
    share, clutter = by_detection(scan, scan.host_shares)[j], by_detection(scan, scan.clutter)[j]
    x, y = offset(found, triple(point.ground))
    squared, noise = x * x + y * y, variance_of(scan.dimensions, found)
    if view_of(track, scan.sensor) < 0 and squared > _ADOPTED_WITHIN * noise and seed.hits >= LOOKS:
        return 0.0  # if it is the host, the sensor is misaligned, and that shows once both are tracks
    if seed.hits > 1 and squared < _WITHIN * (noise + blur_of(scan, track)):
        note_extra(track, squared, 1.0, scan.dimensions)
    elif seed.hits == 1:
        note_extra(track, squared, share / (share + clutter), scan.dimensions)
    elif seed.hits == LOOKS and track.hits > seed.scans + _ALONE:  # out of nowhere, and perhaps in step with it
        apart, blur = out_of_step(scan, found, seed, LOOKS - 1, point)
        share *= math.exp(-0.5 * apart) * (1.0 + (point.vx**2 + point.vy**2) / blur)
        note_extra(track, squared, _WORTH_OF_A_PART * share / (share + scan.births * clutter), scan.dimensions)
    more = min(_HITS_AN_EXTRA * size_of(scan, track)[1], _MOST_MORE_HITS) * nearness(scan, track, squared, noise)
    if seed.hits < LOOKS or squared > _BESIDE * noise or second_opinion(scan, track, found) < 0.5:
        return more
    # Another sensor has the target in view, and so can say whether there are two.
    is_borne_out = 0 < track.companion != scan.sensor + 1 and track.updates - track.companion_at < _LATELY
    track.companion, track.companion_at = scan.sensor + 1, track.updates
    return 0.0 if is_borne_out else _HITS_ALONE


@kernel
def is_beside_a_birth(scan: Scan, seed: Seed, j: int, verdicts: NDArray[np.int64]) -> bool:
    """The detections of one target may ripen several seeds at once. The others wait, to be judged beside the first."""
    found, numbers, squares = point_in(scan.detections, j), integers(_RIVALS), vector(_RIVALS)
    noise = variance_of(scan.dimensions, found) if scan.is_noise_known else seed.squares / max(seed.freedom, 1.0)
    for k in range(nearest(tree_at(scan.detection_tree, scan.sound_count), found.ground, numbers, squares)):
        if verdicts[numbers[k]] == CONFIRMS and squares[k] < _ONE_BIRTH * (
            noise + settings_at(scan.settings).extent ** 2
        ):
            return not settings_at(scan.settings).confirm_hits
    return False
