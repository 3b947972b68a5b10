"""Putting a scan to the compiled association, and keeping what that leaves for the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmand.jit.memory import Block
from kalmand.tracking.association.kernel import intake, pairing
from kalmand.tracking.association.kernel.scan import Settings, scratch_size
from kalmand.tracking.association.kernel.weighing import FREEDOM
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Floats, Verdicts
from kalmand.tracking.scanners import LOOKS, Scanner
from kalmand_protocols.vocabulary import NOT_GIVEN

_FASTEST = 4.5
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
    is_noise_known: bool
    measurements: tuple[Any, ...]
    """As the filters are to take them."""


def decide(profile: Profile, sensor: int, t: float, measurements: tuple[Any, ...], rows: Verdicts) -> Decision:
    """Fills in the rows that no filter will get. The scanner's seeds then include those that are confirmed."""
    if sensor not in profile.scan_settings:
        _set_up(profile, sensor)
    scanner, slots, table, n = profile.scanners[sensor], profile.storage.by_age(), profile.table.address, len(rows.id)
    seeds, clutter, look_size = scanner.seeds, scanner.clutter, scanner.looks.itemsize // 8
    scratch = np.empty(scratch_size(n, len(slots), len(seeds), len(clutter), look_size))
    settings = profile.scan_settings[sensor].address
    read_scan: Callable[..., None] = intake.read_scan()
    read_scan(table, settings, scratch, t, slots, *measurements, rows.codes, rows.z, rows.state, rows.cov)

    most = min(2 * n + 3 * len(seeds), 4 * n + len(seeds) + 64)
    next_seeds, next_looks = np.empty(most, seeds.dtype), np.empty((most, LOOKS * look_size))
    next_clutter, of_detections = np.empty(len(clutter) + n, clutter.dtype), np.empty((3, n), np.int64)
    of_tracks, looks = np.empty((2, len(slots)), np.int64), scanner.looks.view(np.float64)
    z, sigma = np.empty((2, *measurements[_Z].shape))
    seed_count, clutter_count, confirmed, changed, is_noise_known, is_told = pairing.pair_scan()(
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
        z,
        sigma,
    )
    scanner.seeds, scanner.clutter = next_seeds[:seed_count], next_clutter[:clutter_count]
    scanner.looks = next_looks[:seed_count].view(scanner.looks.dtype)
    told = _with_plots(measurements, z, sigma) if is_told else measurements
    return Decision(sensor, of_detections, slots, of_tracks, confirmed, changed, is_noise_known, told)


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
    profile.scan_settings[sensor] = Block(
        Settings,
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
        aligns=own.aligns,
        learned=profile.scanners[sensor].learned,
        everyones=everyones,
    )
    for settings in profile.scan_settings.values():
        settings.set(sensor_count=max(profile.scanners) + 1)
