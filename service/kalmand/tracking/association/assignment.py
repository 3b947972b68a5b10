"""Global nearest neighbour between predicted tracks and detections, at a cost that grows about linearly."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from kalmand.estimation.numerics.geodesy import FLATTENING, SEMI_MAJOR_AXIS

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

_NEAREST = 12
"""How many detections a track considers, which bounds the work in dense clutter."""
_PAIRS_AT_ONCE = 200
_LARGEST_DENSE = 2000


@dataclass(frozen=True)
class Points:
    """Positions as they are published, and their covariances."""

    position: Floats
    cov: Floats


@dataclass(frozen=True)
class Pairs:
    track: Indices
    detection: Indices
    distance: Floats
    """Squared, in standard deviations."""
    cost: Floats
    """−2 log likelihood, up to a constant."""

    def where(self, chosen: NDArray[np.bool_] | Indices) -> "Pairs":
        return Pairs(self.track[chosen], self.detection[chosen], self.distance[chosen], self.cost[chosen])


def candidates(tracks: Points, detections: Points, geodetic: bool, limits: Floats) -> Pairs:
    """The pairs whose squared distance is within the track's limit."""
    ours, theirs = _ground(tracks.position, geodetic), _ground(detections.position, geodetic)
    spread, noise = (np.einsum("nii->n", points.cov[:, :2, :2]) for points in (tracks, detections))
    reach = np.sqrt(limits * (spread + noise.max()))
    gaps, nearest = KDTree(theirs).query(
        ours, np.arange(1, min(_NEAREST, len(theirs)) + 1), distance_upper_bound=reach.max()
    )
    track, rank = np.nonzero(gaps <= np.minimum(reach, np.finfo(float).max)[:, np.newaxis])
    detection = nearest[track, rank]
    y = detections.position[detection] - tracks.position[track]
    if geodetic:
        y[:, :2] = _east_north(theirs[detection] - ours[track], tracks.position[track])
    S = tracks.cov[track] + detections.cov[detection]
    sign, volume = np.linalg.slogdet(S)
    S[sign <= 0] = np.eye(y.shape[1])
    distance = np.einsum("ni,ni->n", y, np.linalg.solve(S, y[..., np.newaxis])[..., 0])
    return Pairs(track, detection, distance, distance + volume).where((distance <= limits[track]) & (sign > 0))


def spacing(positions: Floats, geodetic: bool) -> float:
    """The median distance from a position to its nearest neighbour."""
    ground = _ground(positions, geodetic)
    return float(np.median(KDTree(ground).query(ground, [2])[0]))


def assign(pairs: Pairs) -> Pairs:
    """The cheapest set in which no track or detection stands twice."""
    if not len(pairs.track):
        return pairs
    alone = (np.bincount(pairs.track)[pairs.track] == 1) & (np.bincount(pairs.detection)[pairs.detection] == 1)
    contested = np.flatnonzero(~alone)
    chosen = [np.flatnonzero(alone)]
    chosen += [group[_cheapest(pairs.where(group))] for group in _independent_groups(pairs, contested)]
    return pairs.where(np.concatenate(chosen))


def _independent_groups(pairs: Pairs, contested: Indices) -> list[Indices]:
    """Whole clusters of rivals, a few at a time, since the assignment's cost is cubic."""
    if len(contested) <= _PAIRS_AT_ONCE:
        return [contested] if len(contested) else []
    track, detection = pairs.track[contested], pairs.detection[contested] + pairs.track.max() + 1
    size = detection.max() + 1
    cluster = connected_components(coo_array((np.ones(len(track)), (track, detection)), (size, size)), directed=False)[
        1
    ][track]
    order = np.argsort(cluster, kind="stable")
    starts = np.flatnonzero(np.diff(cluster[order], prepend=-1))
    return np.split(contested[order], starts[1:][np.diff(starts // _PAIRS_AT_ONCE) > 0])


def _cheapest(pairs: Pairs) -> Indices:
    rows, columns = (np.unique(side, return_inverse=True)[1] for side in (pairs.track, pairs.detection))
    shape = rows.max() + 1, columns.max() + 1
    saving = pairs.cost - pairs.cost.max() - 1.0  # below 0, the cost of leaving both unpaired
    if max(shape) > _LARGEST_DENSE:
        # One huge cluster: each track gets a column of its own that stands for a miss.
        own = np.arange(shape[0])
        weights = np.concatenate([saving, np.zeros(shape[0])]) - saving.min() + 1.0
        graph = coo_array((weights, (np.concatenate([rows, own]), np.concatenate([columns, shape[1] + own]))))
        taken = min_weight_full_bipartite_matching(graph.tocsr())[1]
    else:
        table = np.zeros((shape[0], max(shape)))
        table[rows, columns] = saving
        taken = linear_sum_assignment(table)[1]
    return np.flatnonzero(taken[rows] == columns)


def _ground(position: Floats, geodetic: bool) -> Floats:
    """Cartesian coordinates of the ground under each position. Height is left out, as it is often barely known."""
    if not geodetic:
        return position[:, :2]
    lat, lon, squash = np.radians(position[:, 0]), np.radians(position[:, 1]), (1 - FLATTENING) ** 2
    radius = SEMI_MAJOR_AXIS / np.sqrt(1 - (1 - squash) * np.sin(lat) ** 2)
    level = radius * np.cos(lat)
    return np.column_stack([level * np.cos(lon), level * np.sin(lon), radius * squash * np.sin(lat)])


def _east_north(step: Floats, position: Floats) -> Floats:
    lat, lon = np.radians(position[:, 0]), np.radians(position[:, 1])
    outward = np.cos(lon) * step[:, 0] + np.sin(lon) * step[:, 1]
    east = np.cos(lon) * step[:, 1] - np.sin(lon) * step[:, 0]
    return np.column_stack([east, np.cos(lat) * step[:, 2] - np.sin(lat) * outward])
