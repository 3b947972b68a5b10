"""Putting a scan to the compiled association, and keeping what that leaves for the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.memory import Block
from kalmand.tracking.association.kernel import pairing, points
from kalmand.tracking.association.kernel import scan as outcome
from kalmand.tracking.association.kernel.existence import FREEDOM
from kalmand.tracking.kernel import sightings
from kalmand.tracking.kernel.layout import AZIMUTH_OFFSET, CLOCK_OFFSET, RANGE_OFFSET
from kalmand.tracking.kernel_tables import variances_of
from kalmand.tracking.plan import Plan, SensorPlan
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Floats
from kalmand.tracking.scanners import LOOKS, Scanner
from kalmand_protocols import Batch, Fault
from kalmand_protocols.vocabulary import NOT_GIVEN

_LEAST_CLUTTER_KEPT, _OLDEST_CLUTTER = 400, 300
_ROUGH_ABOVE, _SMOOTH_BELOW, _ROUGH_MARGIN = 0.5, -0.2, 3.0
_SILENT_INTERVALS, _FASTEST = 4.0, 4.5
# A partial sensor whose noise is not given: the first guess as a multiple of the default, what that counts for, and
# how many of its readings are only listened to.
_FIRST_PARTIAL_NOISE, _FIRST_WORTH, _LISTENED_TO = 30.0, 5.0, 30.0
# A fine one's readings are all used. A coarse one's errors are seldom independent, so it only guides an established
# track that the other sensors have lost. Both are multiples of the default σ.
_FINE, _COARSE, _ESTABLISHED = 10.0, 30.0, 30


@dataclass(slots=True)
class Decision:
    scan: Batch
    sensor: int
    faults: NDArray[np.uint8]
    positions: Floats
    noises: Floats
    verdicts: Slots
    owners: Slots
    """For each detection, a place in `slots` or in `seeds`."""
    slots: Slots
    fates: Slots
    heirs: Slots
    seeds: NDArray[Any]
    """With those that are confirmed, which the scanner does not keep."""
    looks: NDArray[Any]
    is_noise_known: bool


def decide(profile: Profile, scan: Batch, sensor: int, t: float) -> Decision:
    plan, record, n = profile.plan, profile.sensors.records[sensor], len(scan)
    own = plan.sensors.get(profile.sensors.names[sensor], plan.default_sensor)
    if sensor not in profile.scanners:
        profile.scanners[sensor] = Scanner.new(plan.widest_sensor)
    if sensor not in profile.scan_settings:
        profile.scan_settings[sensor] = _settings(plan, own)
    scanner, slots, site = profile.scanners[sensor], profile.storage.by_age(), _site(scan, own)
    positions, noises = profile.locate(scan)
    is_known = bool(
        own.noise_given
        or scan.sigma is not None
        or scan.cov is not None
        or not plan.filter.estimates_noise
        or record["noise"]["weight"][0]
    )
    is_guessed = own.is_partial and not own.noise_given and scan.sigma is None and scan.cov is None
    if own.is_partial:
        scan, found, spread = _readings(scan, own, scanner, record)
        states, covariances, ahead = np.empty((len(slots), 1)), np.empty((len(slots), 1, 1)), np.empty(0)
        sightings.expect_readings()(profile.table.address, slots, sensor, t, site, states, covariances)
        kind, axes, is_known = points.ANGLE if 0 in own.model.angles else points.CARTESIAN, 1, True
    else:
        times, states, covariances, _ = profile.read(slots, t=t)
        ahead, found, spread = t + record["alignment"][CLOCK_OFFSET] - times, positions, noises
        kind, axes = points.GEODETIC if plan.geodetic else points.CARTESIAN, plan.axes
    faults = np.where(np.isfinite(found[:, 0]), Fault.NONE, Fault.NOT_FINITE).astype(np.uint8)
    if scan.fault is not None:
        faults, found[scan.fault > 0] = np.where(scan.fault, scan.fault, faults), np.nan

    before, most = scanner.seeds, min(2 * n + 3 * len(scanner.seeds), 4 * n + len(scanner.seeds) + 64)
    seeds, origins, clutter = (
        np.empty(most, before.dtype),
        np.empty(2 * most, np.int64),
        np.empty(n, scanner.clutter.dtype),
    )
    of_detections, of_tracks, counts = np.full((2, n), -1), np.full((2, len(slots)), -1), np.zeros(2, np.int64)
    pair_scan: Callable[..., None] = pairing.pair_scan()
    pair_scan(
        *(profile.table.address, profile.scan_settings[sensor].address, scanner.learned.ctypes.data),
        *(t, sensor, kind, axes, is_known, site, _active(profile, t), found, spread, slots, ahead, states, covariances),
        *(before.ctypes.data, len(before), scanner.clutter.ctypes.data, len(scanner.clutter)),
        np.empty(outcome.scratch_size(n, len(slots), len(before), len(scanner.clutter))),
        *(of_detections, of_tracks, seeds.ctypes.data, origins, clutter.ctypes.data, counts),
    )
    verdicts, owners = of_detections
    if is_guessed and not _scatters_under(_FINE, scanner, own):
        taken = np.flatnonzero(verdicts == outcome.TRACKED)
        tracks = profile.tracks()[["misses", "hits"]][slots[owners[taken]]]
        helps = (tracks["misses"] > 1) & (tracks["hits"] > _ESTABLISHED) & _scatters_under(_COARSE, scanner, own)
        verdicts[taken[~helps | (spread[taken, 0, 0] > covariances[owners[taken], 0, 0])]] = outcome.UNUSED
    seeds, looks = seeds[: counts[0]], _looks(scanner, scan, own, origins[: 2 * counts[0]].reshape(-1, 2))
    scanner.seeds, scanner.looks = seeds, looks
    if counts[1]:
        kept = scanner.clutter[-max(_LEAST_CLUTTER_KEPT, n) :]
        kept = kept[np.searchsorted(kept["scan"], clutter["scan"][0] - _OLDEST_CLUTTER) :]
        scanner.clutter = _joined(kept, clutter[: counts[1]])
    if plan.filter.estimates_noise and not (own.noise_given or own.is_partial):
        scan = _roughened(scan, noises, scanner, record)
    fates, heirs = of_tracks
    return Decision(
        scan, sensor, faults, positions, noises, verdicts, owners, slots, fates, heirs, seeds, looks, is_known
    )


def _roughened(scan: Batch, noises: Floats, scanner: Scanner, record: np.void) -> Batch:
    """A filter would find the noise of one part of a target, and take the next for a swerve. So it is told more."""
    learned, usable = scanner.learned[0], np.isfinite(noises[:, 0, 0])
    if scan.sigma is not None or scan.cov is not None or not (record["noise"]["weight"][0] and usable.any()):
        return scan
    roughness = learned["roughness"]["events"] / (learned["roughness"]["chances"] + 2.0) / noises[usable, 0, 0].mean()
    learned["is_rough"] = roughness > (_SMOOTH_BELOW if learned["is_rough"] else _ROUGH_ABOVE)
    if not learned["is_rough"] or scan.z is None:
        return scan
    sigma = np.sqrt(_ROUGH_MARGIN * (1.0 + max(roughness, 0.0)) * variances_of(record)[: scan.z.shape[1]])
    return replace(scan, sigma=np.tile(sigma, (len(scan), 1)))


def _joined(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """As `np.concatenate`, which is slow to compare the fields of records."""
    return np.concatenate([first.view(np.uint8), second.view(np.uint8)]).view(first.dtype)


def _settings(plan: Plan, sensor: SensorPlan) -> Block:
    rule, own = plan.settings.association, sensor.settings
    is_counted, motion = bool({"confirm_hits", "confirm_scans"} & rule.model_fields_set), plan.filter.motion
    return Block(
        outcome.Settings,
        gate=FREEDOM * ((1.0 - rule.gate) ** (-2.0 / FREEDOM) - 1.0),
        confirm_at=rule.confirm_at,
        end_at=rule.end_at,
        confirm_hits=rule.confirm_hits * is_counted,
        confirm_scans=rule.confirm_scans,
        delete_misses=rule.delete_misses * ("delete_misses" in rule.model_fields_set),
        detection_probability=own.detection_probability,
        clutter_density=own.clutter_density,
        reach=own.reach,
        extent=own.extent,
        fastest=_FASTEST * math.sqrt(motion.prior_cov[plan.axes, plan.axes]) if motion.size > plan.axes else math.inf,
    )


def _site(scan: Batch, sensor: SensorPlan) -> Floats:
    """NaN for a sensor that is nowhere."""
    site = np.array(sensor.model.site if sensor.model.measure else (np.nan,) * 3)
    if scan.site is not None and len(scan):
        sent = scan.site[0, :3]
        site[: len(sent)] = np.where(np.isfinite(sent), sent, site[: len(sent)])
    return site


def _active(profile: Profile, t: float) -> Slots:
    active = np.zeros(len(profile.sensors.names), np.int64)
    for sensor, scanner in profile.scanners.items():
        learned = scanner.learned[0]
        if t - learned["t"] <= _SILENT_INTERVALS * (learned["interval"] or math.inf):
            active[sensor] = scanner.learned.ctypes.data
    return active


def _scatters_under(multiple: float, scanner: Scanner, sensor: SensorPlan) -> bool:
    """Whether a partial sensor's readings have been seen to gather at the tracks, and not just to lie among them."""
    count, squares = scanner.learned["residual"]["chances"][0], scanner.learned["squares"][0]
    return bool(count >= _LISTENED_TO and squares < count * (multiple * sensor.sigma[0]) ** 2)


def _readings(scan: Batch, sensor: SensorPlan, scanner: Scanner, record: np.void) -> tuple[Batch, Floats, Floats]:
    """The first components of a partial sensor's scan, and their variances. Its offset and noise are learned here."""
    n, learned = len(scan), scanner.learned[0]
    count, usual = learned["residual"]["chances"], sensor.sigma[0] ** 2
    if scan.z is None or scan.z.shape[1:] != (sensor.model.size,):
        return replace(scan, fault=np.full(n, Fault.SHAPE, np.uint8)), np.full((n, 1), np.nan), np.ones((n, 1, 1))
    if (
        sensor.measures[:1] in (["range"], ["azimuth"])
        and sensor.settings.aligns
        and _scatters_under(_COARSE, scanner, sensor)
    ):
        shift = learned["residual"]["events"] / count
        record["alignment"][RANGE_OFFSET if sensor.measures[0] == "range" else AZIMUTH_OFFSET] += shift
        learned["residual"]["events"], learned["squares"] = 0.0, learned["squares"] - count * shift**2
    if not sensor.noise_given and scan.sigma is None and scan.cov is None:
        squares = max(learned["squares"] - learned["expected_squares"], 0.3 * learned["squares"])
        usual = (squares + _FIRST_WORTH * _FIRST_PARTIAL_NOISE**2 * usual / (1.0 + count / _LISTENED_TO)) / (
            count + _FIRST_WORTH
        )
        record["noise"]["variance"][0] = usual
        scan = replace(
            scan, sigma=np.full((n, sensor.model.size), [usual**0.5] + [NOT_GIVEN] * (sensor.model.size - 1))
        )
    readings = scan.z[:, :1].astype(np.float64)  # type: ignore[index]
    if scan.site_heading is not None and sensor.measures[:1] == ["azimuth"]:
        readings += np.nan_to_num(scan.site_heading)[:, np.newaxis]
    sigma = _sigmas(scan, 1)
    return scan, readings, np.where(sigma > 0, sigma**2, usual).reshape(n, 1, 1)


def _sigmas(scan: Batch, width: int) -> Floats:
    sigma = np.full((len(scan), width), NOT_GIVEN)
    if scan.cov is not None:
        with np.errstate(invalid="ignore"):
            sigma[:, : scan.cov.shape[1]] = np.sqrt(np.diagonal(scan.cov, axis1=1, axis2=2))[:, :width]
    elif scan.sigma is not None:
        sigma[:, : width if scan.sigma.shape[1] == 1 else scan.sigma.shape[1]] = scan.sigma[:, :width]
    return sigma


def _looks(scanner: Scanner, scan: Batch, sensor: SensorPlan, origins: Slots) -> NDArray[Any]:
    """Of each new seed: its parent's, after the detection that it took."""
    if not len(origins):
        return scanner.looks[:0]
    kind, m = scanner.looks.dtype, scanner.looks.dtype["z"].shape[0]
    old, new = scanner.looks.view(np.float64).reshape(-1, 2 * m + 3), np.full((len(scan) + 1, 2 * m + 3), np.nan)
    if scan.z is not None and len(scan):
        new[:-1, : min(scan.z.shape[1], m)], new[:-1, m : 2 * m] = scan.z[:, :m], _sigmas(scan, m)
        if scan.site is not None:
            new[:-1, 2 * m : 2 * m + scan.site.shape[1]] = scan.site
        if scan.site_heading is not None and "azimuth" in sensor.measures:
            new[:-1, sensor.measures.index("azimuth")] += np.nan_to_num(scan.site_heading)
    parent, taken = origins[:, :1], origins[:, 1:]
    rows = np.where(parent < 0, -1, LOOKS * parent + np.arange(LOOKS) - (taken >= 0))
    rows[:, :1] = np.where(taken < 0, rows[:, :1], len(old) + taken)
    return np.concatenate([old, new])[rows].reshape(len(rows), -1).view(kind)
