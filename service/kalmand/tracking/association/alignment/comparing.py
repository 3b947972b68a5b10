"""The tracks' latest sightings by each sensor, and the pairs of them that may be of one target.

As in `auto`, the step from one sensor's fix to another's, less the target's own move, is the difference of their
offsets. Here the offsets are the sensors' own, the same for every track.
"""

from dataclasses import dataclass

import numpy as np

from kalmand.estimation.numerics.geodesy import FLATTENING, SEMI_MAJOR_AXIS
from kalmand.tracking.association.alignment.matching import Pairs, judged
from kalmand.tracking.kernel import sightings
from kalmand.tracking.kernel.layout import ALIGNED, AZIMUTH_OFFSET, CLOCK_OFFSET, RANGE_OFFSET, VIEWS
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Floats

_MOST_TARGETS, _CANDIDATES, _GATE, _BENDING = 24, 3, 14.0, 0.1
_LEAST_UPDATES, _LEAST_DETECTIONS = 4, 15


@dataclass(frozen=True)
class Sightings:
    slot: Slots
    sensor: Slots
    t: Floats
    position: Floats
    noise: Floats
    velocity: Floats
    velocity_variance: Floats
    away: Floats
    """From its radar, east and north; 0 for another sensor."""


def read_sightings(profile: Profile) -> Sightings:
    slots, axes = profile.storage.by_age(), profile.plan.axes
    slots = slots[profile.tracks()["updates"][slots] >= _LEAST_UPDATES]
    found, positions = (
        np.full((VIEWS * len(slots), sightings.SIGHTING_WIDTH), -1.0),
        np.full((VIEWS * len(slots), axes), np.nan),
    )
    noises = np.empty((*positions.shape, axes))
    sightings.read_sightings()(profile.table.address, slots, found, positions, noises)
    _, state, cov, _ = profile.read(slots)
    for sensor, scanner in profile.scanners.items():
        if scanner.learned["detections"]["events"][0] < _LEAST_DETECTIONS:  # its noise is still a guess
            positions[found[:, sightings.SENSOR] == sensor] = np.nan
    rows = np.flatnonzero(
        np.isfinite(positions[:, 0]) & np.isfinite(cov.sum(axis=(1, 2)) + state.sum(axis=1)).repeat(VIEWS)
    )
    track, sensor, position = rows // VIEWS, found[rows, sightings.SENSOR].astype(np.int64), positions[rows, :2]
    velocity, variance = state[track, axes : axes + 2], 0.5 * (cov[track, axes, axes] + cov[track, axes + 1, axes + 1])
    away = _step(found[rows, sightings.SITE : sightings.SITE + 2], position, profile.plan.geodetic)
    away *= (profile.sensors.records["range_at"][sensor] >= 0)[:, None]
    t = found[rows, sightings.TIME] + profile.sensors.records["alignment"][sensor, CLOCK_OFFSET]
    return Sightings(slots[track], sensor, t, position, noises[rows, :2, :2], velocity, variance, away)


def shift_of(away: Floats, velocity: Floats) -> Floats:
    """How each position moves with each of its sensor's offsets."""
    shift = np.zeros((len(away), 2, len(ALIGNED)))
    shift[:, :, :2], shift[:, :, CLOCK_OFFSET] = np.eye(2), velocity
    shift[:, :, RANGE_OFFSET] = away / (np.hypot(*away.T)[:, None] + 1e-300)
    shift[:, :, AZIMUTH_OFFSET] = np.radians(away[:, ::-1] * [1, -1])
    return shift


def _step(start: Floats, end: Floats, geodetic: bool) -> Floats:
    """East and north, at the end."""
    if not geodetic:
        return end - start
    (lat, lon), (first_lat, first_lon) = np.moveaxis(np.radians(end), -1, 0), np.moveaxis(np.radians(start), -1, 0)
    squash, turn = (1 - FLATTENING) ** 2, lon - first_lon
    bulge = 1 - (1 - squash) * np.sin(lat) ** 2
    east, north = (
        np.cos(first_lat) * np.sin(turn),
        np.sin(lat) * np.cos(first_lat) * np.cos(turn) - np.cos(lat) * np.sin(first_lat),
    )
    return np.stack([east, north * squash / bulge], axis=-1) * (SEMI_MAJOR_AXIS / np.sqrt(bulge))[..., None]  # type: ignore[no-any-return]


def pair_up(
    seen: Sightings, sensor: int, since: float, turn: int, members: Slots, widest: Floats, geodetic: bool
) -> Pairs:
    """Some of a sensor's sightings after `since`, with others' of the same track or of one that it does not see."""
    ours, theirs = (
        np.flatnonzero((seen.sensor == sensor) & (seen.t > since)),
        np.flatnonzero((seen.sensor != sensor) & np.isin(seen.sensor, members)),
    )
    stride = -(-len(ours) // _MOST_TARGETS) or 1
    ours = ours[turn % stride :: stride]
    steps = _step(seen.position[theirs], seen.position[ours, None], geodetic)
    squares, is_one = (steps**2).sum(axis=2), seen.slot[ours, None] == seen.slot[theirs]
    # Chance would put a target of theirs anywhere as near as the next few are.
    crowd = np.sort(squares, axis=1)[:, _CANDIDATES : _CANDIDATES + 1]
    squares = np.where(
        is_one, -1.0, np.where(np.isin(seen.slot[theirs], seen.slot[seen.sensor == sensor]), np.inf, squares)
    )
    row, rank = np.nonzero(np.sort(squares, axis=1)[:, :_CANDIDATES] < np.inf)
    column = np.argsort(squares, axis=1, kind="stable")[row, rank]
    a, b = ours[row], theirs[column]

    dt, blur = seen.t[a] - seen.t[b], seen.velocity_variance[a] + seen.velocity_variance[b]
    velocity = (
        seen.velocity[a] * seen.velocity_variance[b, None] + seen.velocity[b] * seen.velocity_variance[a, None]
    ) / blur[:, None]
    speed = (velocity**2).sum(axis=1)
    noise = seen.noise[a] + seen.noise[b] + np.eye(2) * ((0.5 * blur + _BENDING**2 * speed) * dt**2)[:, None, None]
    by_sensor, each = np.zeros((len(a), len(members), 2, len(ALIGNED))), np.arange(len(a))
    # Both at one place and velocity, or their noise would seem to show an offset that the sensors have in common.
    for side, sign in ((a, 1.0), (b, -1.0)):
        away = seen.away[side] - 0.5 * sign * steps[row, column] * seen.away[side].any(axis=1, keepdims=True)
        by_sensor[each, (members == seen.sensor[side, None]).argmax(axis=1)] = sign * shift_of(away, velocity)
    H, gap = by_sensor.swapaxes(1, 2).reshape(len(a), 2, len(widest)), steps[row, column] - dt[:, None] * velocity
    S = H @ widest @ H.swapaxes(1, 2) + noise
    area = np.pi * (crowd[row, 0] / _CANDIDATES if crowd.size else 10.0 * np.trace(S, axis1=1, axis2=2))
    blur = 2.0 * blur + _BENDING**2 * speed
    alike = np.log((speed + blur) / blur) - 0.5 * ((seen.velocity[a] - seen.velocity[b]) ** 2).sum(axis=1) / blur
    is_one = is_one[row, column]
    odds = np.log(np.maximum(area, 30.0 * np.trace(noise, axis1=1, axis2=2))) + alike
    pairs = Pairs(a * len(members) + (members == seen.sensor[b, None]).argmax(axis=1), b, is_one, gap, H, noise, odds)
    return pairs.where((judged(gap, S)[0] < _GATE) & (is_one | (alike > -3.0)))
