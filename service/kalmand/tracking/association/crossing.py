"""Starting a track where bearings from different sites cross.

A run of bearings that no track explains is a tentative track of its sensor. Any two of those cross somewhere, so a
crossing counts only if it has more sites behind it than any other that uses one of its bearings.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.geodesy import SEMI_MAJOR_AXIS
from kalmand.tracking.association.births import announce_tracks
from kalmand.tracking.kernel.layout import AZIMUTH_OFFSET
from kalmand.tracking.kernel_tables import CROSSED, variances_of
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Floats, Results
from kalmand.tracking.scanners import LOOKS
from kalmand_protocols import Batch

_MOST_BEARINGS, _AGREES, _SHARPEST = 32, 12.0, 0.3
"""For each sensor; a squared distance over its variance; and the largest error of a crossing, over its range."""


@dataclass(frozen=True)
class Bearings:
    sensor: Slots
    seed: Slots
    site: Floats
    azimuth: Floats
    """In radians, like the next two."""
    variance: Floats
    elevation: Floats
    """NaN where there is none."""


def start_crossed_tracks(profile: Profile, sensor: int, results: Results) -> None:
    t, records = float(profile.scanners[sensor].learned["t"][0]), profile.sensors.records
    if profile.plan.axes < 2 or not len(_ready(profile, sensor, t)):
        return
    parts = [_bearings(profile, each, t) for each in profile.scanners if records["is_partial"][each]]
    seen = Bearings(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
    own, axes = np.flatnonzero(seen.sensor == sensor), _axes_at(seen.site[seen.sensor == sensor][0])
    origin, direction = _in_a_plane(seen, axes) if profile.plan.geodetic else (seen.site[:, :2], _unit(seen.azimuth))
    first, second = (each.ravel() for each in np.meshgrid(own, np.flatnonzero(seen.sensor != sensor)))
    across = direction[:, ::-1] * [1, -1]
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = ((origin[second] - origin[first]) * across[second]).sum(axis=1)
        point = origin[first] + direction[first] * (gap / (direction[first] * across[second]).sum(axis=1))[:, None]
        ahead, aside = (np.einsum("pbk,bk->pb", point[:, None] - origin, axis) for axis in (direction, across))
        information = np.einsum("pb,bi,bj->pbij", 1 / (ahead**2 * seen.variance), across, across)
        pairs = np.arange(len(point))
        (xx, xy), (_, yy) = (information[pairs, first] + information[pairs, second]).transpose(1, 2, 0)
        cov = (np.array([[yy, -xy], [-xy, xx]]) / (xx * yy - xy * xy)).transpose(2, 0, 1)
        spread = ahead**2 * seen.variance + np.einsum("bi,pij,bj->pb", across, cov, across)
        agrees = (ahead > 0) & (aside**2 < _AGREES * spread)
        agrees &= (np.trace(cov, axis1=1, axis2=2) < (_SHARPEST * ahead[pairs, first]) ** 2)[:, None]
    agrees &= (agrees[pairs, first] & agrees[pairs, second])[:, None]
    sites = np.sum([agrees[:, seen.sensor == each].any(axis=1) for each in np.unique(seen.sensor)], axis=0)
    used = np.zeros(len(seen.sensor), np.bool_)
    for pair in np.lexsort((np.trace(cov, axis1=1, axis2=2), -sites)).tolist():
        competing = agrees[:, first[pair]] | agrees[:, second[pair]]
        competing &= (sites >= sites[pair]) & (agrees != agrees[pair]).any(axis=1)
        if (
            sites[pair]
            and not competing.any()
            and not used[agrees[pair]].any()
            and len(profile) < profile.table["most_tracks"]
        ):
            used |= agrees[pair]
            heights = (seen.site[:, 2] + ahead[pair] * np.tan(seen.elevation))[agrees[pair] & ~np.isnan(seen.elevation)]
            position = _on_the_globe(point[pair], axes) if profile.plan.geodetic else point[pair]
            _start(
                profile, t, position, cov[pair], heights, (ahead[pair, first[pair]], seen.sensor[agrees[pair]]), results
            )
    for each in set(seen.sensor[used].tolist()):
        scanner, taken = profile.scanners[each], seen.seed[used & (seen.sensor == each)]
        scanner.seeds, scanner.looks = np.delete(scanner.seeds, taken), np.delete(scanner.looks, taken, axis=0)


def _ready(profile: Profile, sensor: int, t: float) -> Slots:
    """The sensor's tentative tracks that are surely a target's bearings, and recent."""
    scanner = profile.scanners[sensor]
    seeds, is_bearing = scanner.seeds, profile.sensors.records["azimuth_at"][sensor] == 0
    is_sure = (seeds["hits"] >= LOOKS) & (seeds["existence"] >= profile.plan.settings.association.confirm_at)
    is_recent = np.abs(t - seeds["t"][:, 0]) < 2 * scanner.learned["interval"][0]
    return np.flatnonzero(is_bearing & is_sure & is_recent)[:_MOST_BEARINGS]


def _bearings(profile: Profile, sensor: int, t: float) -> Bearings:
    scanner, record, seeds = profile.scanners[sensor], profile.sensors.records[sensor], _ready(profile, sensor, t)
    looks, times = scanner.looks[seeds], scanner.seeds["t"][seeds]
    azimuth, sigma = looks["z"][:, :, 0], looks["sigma"][:, 0, 0]
    turned = (
        ((azimuth[:, 0] - azimuth[:, -1] + 180) % 360 - 180) * (t - times[:, 0]) / (times[:, 0] - times[:, -1] + 1e-150)
    )
    variance = np.where(sigma > 0, sigma**2, variances_of(record)[0]) + turned**2
    has_elevation = profile.plan.sensor(profile.sensors.names[sensor]).measures[1:2] == ["elevation"]
    return Bearings(
        np.full(len(seeds), sensor),
        seeds,
        np.where(np.isnan(looks["site"][:, 0]), record["site"], looks["site"][:, 0]),
        np.radians(azimuth[:, 0] - record["alignment"][AZIMUTH_OFFSET]),
        np.radians(1.0) ** 2 * variance,
        np.radians(looks["z"][:, 0, 1]) if has_elevation else np.full(len(seeds), np.nan),
    )


def _unit(azimuth: Floats) -> Floats:
    return np.stack([np.sin(azimuth), np.cos(azimuth)], axis=-1)


def _axes_at(site: Floats) -> Floats:
    """East, north and up on a sphere, as the last two axes of the result."""
    lat, lon = np.radians(site[..., 0]), np.radians(site[..., 1])
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], axis=-1)
    up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
    return np.stack([east, np.cross(up, east), up], axis=-2)


def _in_a_plane(seen: Bearings, axes: Floats) -> tuple[Floats, Floats]:
    """Where each begins and its direction, in the gnomonic projection, which keeps great circles straight."""
    own = _axes_at(seen.site) @ axes.T
    site, along = own[:, 2], np.einsum("bk,bkj->bj", _unit(seen.azimuth), own[:, :2])
    direction = along[:, :2] * site[:, 2:] - site[:, :2] * along[:, 2:]
    return SEMI_MAJOR_AXIS * site[:, :2] / site[:, 2:], direction / np.linalg.norm(direction, axis=1, keepdims=True)


def _on_the_globe(point: Floats, axes: Floats) -> Floats:
    x, y, z = np.append(point, SEMI_MAJOR_AXIS) @ axes
    return np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])


def _start(
    profile: Profile,
    t: float,
    position: Floats,
    cov: Floats,
    heights: Floats,
    seen: tuple[float, NDArray[np.int64]],
    results: Results,
) -> None:
    """`seen` has the range, which bounds a height that no elevation gives, and the sensors."""
    axes, (reach, sensors) = profile.plan.axes, seen
    records = profile.sensors.records
    z, noise = np.append(position, heights.mean() if len(heights) else records["site"][sensors[0], 2]), np.zeros((3, 3))
    noise[:2, :2] = cov + 1e-5 * reach**2 * np.eye(2) * profile.plan.geodetic  # the Earth is no sphere
    noise[2, 2] = np.trace(noise) if len(heights) else (_SHARPEST * reach) ** 2
    if profile.plan.geodetic and not records["sees_altitude"][list(profile.scanners)].any():
        z[2] = np.nan
    name = profile.new_name()
    slots = np.array([profile.storage.claim(name)])
    profile.table.set(tracks=profile.storage.address)
    profile.recall(
        Batch([name], np.array([t]), z[None, :axes], profile.plan.geodetic, CROSSED, cov=noise[None, :axes, :axes]),
        slots,
    )
    if profile.tracks()["live"][slots[0]]:
        announce_tracks(
            profile, slots, np.unique(sensors), LOOKS, profile.plan.settings.association.confirm_at, results
        )
        born = profile.tracks()["born"][list(profile.storage.slots.values())]
        profile.tracks()["born"][slots] = next(row for row in count(profile.serial - 1, -1) if row not in born)
    else:
        profile.storage.release(slots[0])
