"""Putting a scan to the compiled association, and keeping what that leaves for the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import numpy as np

from kalmand.jit.memory import Block
from kalmand.tracking.association.kernel import intake, pairing
from kalmand.tracking.association.kernel.scan import Settings, scratch_size
from kalmand.tracking.association.model import parameters
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Floats, Verdicts
from kalmand.tracking.scanners import LOOKS, Scanner
from kalmand_protocols import Batch
from kalmand_protocols.vocabulary import NOT_GIVEN

_FASTEST = 4.5
"""In standard deviations of the model's first velocity, where that is known to be in the data's units."""
_NO_TRAITS, _NO_SECTOR = np.zeros((0, intake.TRAITS)), np.zeros(0)
_Z = 3
"""The place of `z` among the measurements. `sigma` and `cov` come next."""


@dataclass(slots=True)
class Decision:
    sensor: int
    of_detections: Slots
    """See `pairing.VERDICT`."""
    slots: Slots
    of_tracks: Slots
    """For each of `slots`: its fate, and the place of its heir or, if it ends, its place among the lost."""
    confirmed: int
    changed: int
    """How many of the fates are news."""
    measurements: tuple[Any, ...]
    """As the filters are to take them."""


def decide(profile: Profile, sensor: int, t: float, scan: Batch, rows: Verdicts) -> Decision:
    """Fills in the rows that no filter will get. The scanner's seeds then include those that are confirmed."""
    if sensor not in profile.scan_settings:
        _set_up(profile, sensor)
    scanner, slots, table, n = profile.scanners[sensor], profile.storage.by_age(), profile.table.address, len(rows.id)
    seeds, clutter, look_size = scanner.seeds, scanner.clutter, scanner.looks.itemsize // 8
    scratch = np.empty(scratch_size(n, len(slots) + len(seeds), len(clutter), look_size))
    settings, measurements = profile.scan_settings[sensor].address, profile.measurements(scan)
    said = (
        _traits(scan),
        _NO_SECTOR
        if scan.sector is None
        else np.append(scan.sector, () if scan.sector_site is None else scan.sector_site),
    )
    read_scan: Callable[..., None] = intake.read_scan()
    read_scan(
        table, settings, scratch, t, slots, len(seeds), *measurements, *said, rows.codes, rows.z, rows.state, rows.cov
    )

    most = 2 * n + len(seeds) + 2
    next_seeds, next_looks = np.empty(most, seeds.dtype), np.empty((most, LOOKS * look_size))
    next_clutter, of_detections = np.empty(len(clutter) + n, clutter.dtype), np.empty((3, n), np.int64)
    of_tracks, looks = np.empty((2, len(slots)), np.int64), scanner.looks.view(np.float64)
    z, sigma = np.empty((2, *measurements[_Z].shape))
    seed_count, clutter_count, confirmed, changed, is_told = pairing.pair_scan()(
        table,
        scratch,
        seeds,
        looks,
        clutter,
        next_seeds,
        next_looks,
        next_clutter,
        of_detections,
        of_tracks,
        rows.codes,
        rows.state,
        rows.cov,
        z,
        sigma,
    )
    scanner.seeds, scanner.clutter = next_seeds[:seed_count], next_clutter[:clutter_count]
    scanner.looks = next_looks[:seed_count].view(scanner.looks.dtype)
    told = _with_plots(measurements, z, sigma) if is_told else measurements
    return Decision(sensor, of_detections, slots, of_tracks, confirmed, changed, told)


def _traits(scan: Batch) -> Floats:
    labels = (scan.attributes or {}).get("class")
    if scan.score is None and scan.size is None and labels is None:
        return _NO_TRAITS
    traits = np.zeros((len(scan), intake.TRAITS))
    traits[:, intake.SCORE] = np.nan if scan.score is None else scan.score
    if scan.size is not None:
        traits[:, intake.SIZE : intake.SIZE + scan.size.shape[1]] = scan.size
    if labels is not None:  # as numbers that a float32 holds exactly
        traits[:, intake.LABEL] = [0 if label is None else 1 + crc32(repr(label).encode()) % 2**23 for label in labels]
    return traits


def _with_plots(measurements: tuple[Any, ...], z: Floats, sigma: Floats) -> tuple[Any, ...]:
    cov = measurements[_Z + 2]
    if 0 < cov.shape[1] <= sigma.shape[1]:  # it would overrule sigma
        cov, rows = cov.copy(), np.flatnonzero((cov[:, 0, 0] != NOT_GIVEN) & (sigma[:, 0] != NOT_GIVEN))
        for i in range(cov.shape[1]):
            cov[rows, i, i] = sigma[rows, i] ** 2
    return *measurements[:_Z], z, sigma, cov, *measurements[_Z + 3 :]


def _set_up(profile: Profile, sensor: int) -> None:
    plan, everyones = profile.plan, profile.scanner_addresses
    profile.scanners.setdefault(sensor, Scanner.new(plan.widest_sensor))
    profile.sensors.records["scans"][sensor] = True
    for index, scanner in profile.scanners.items():
        everyones[index] = scanner.learned.ctypes.data
    rule, own = plan.settings.association, plan.sensors.get(profile.sensors.names[sensor], plan.default_sensor).settings
    is_counted, motion = bool({"confirm_hits", "confirm_scans"} & rule.model_fields_set), plan.filter.motion
    is_stated = isinstance(plan.settings.model, dict) and "initial_speed" in plan.settings.model
    has_units = (
        (plan.geodetic or is_stated) and motion.size > plan.axes and not profile.sensors.records["is_partial"][sensor]
    )
    profile.scan_settings[sensor] = Block(
        Settings,
        outside_gate=1.0 - rule.gate,
        confirm_at=rule.confirm_at,
        end_at=rule.end_at,
        confirm_hits=rule.confirm_hits * is_counted,
        confirm_scans=rule.confirm_scans,
        delete_misses=rule.delete_misses * ("delete_misses" in rule.model_fields_set),
        detection_probability=own.detection_probability,
        clutter_density=own.clutter_density,
        reach=own.reach,
        extent=own.extent,
        fastest=_FASTEST * math.sqrt(motion.prior_cov[plan.axes, plan.axes]) if has_units else math.inf,
        learned=profile.scanners[sensor].learned,
        everyones=everyones,
    )
    for name, value in parameters().items():
        profile.scan_settings[sensor]["model"][name] = value
    for settings in profile.scan_settings.values():
        settings.set(sensor_count=max(profile.scanners) + 1)
