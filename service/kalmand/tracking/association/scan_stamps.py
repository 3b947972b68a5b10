"""Whether a scan's time can be believed. A wrong one would carry every track to that time, and so spoil them all.

A scan that comes when its sensor's rhythm says it is due is believed. Otherwise the tracks vote: each is predicted to
the time that is claimed and to the time that is due, and says at which it finds a detection. A scan far from its due
time needs a majority, or measurements of other sensors from about then; any other scan needs only a tie. No two scans
in a row are doubted, so a real gap costs one scan at most. If the tracks vote against the next one too, the sensor's
clock has stepped, which `sensor_clock` cannot see in a sensor that is alone.
"""

from itertools import pairwise

import numpy as np

from kalmand.tracking.kernel import tracker
from kalmand.tracking.kernel.sensors.sensor_clock import time_of_scan
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Floats, Results, Verdicts
from kalmand_protocols import Batch, Status

_ON_TIME, _FAR = 1.0, 10.0
"""From the due time, in the sensor's intervals."""
_LEAST_VOTES, _MOST_VOTERS = 2, 32
_FOUND, _LOST, _DECISIVE = 14.0, 25.0, 8.0
"""In squared standard deviations, or in twice the logarithm of a likelihood ratio."""
_METRES_A_DEGREE = 111_200.0


def judge(profile: Profile, sensor: int, scan: Batch, stamp: float) -> Status | None:
    """The verdict on all rows of a scan that is to be set aside, or None."""
    stamps, t = profile.sensors.records["stamps"][sensor], time_of_scan()(profile.table.address, sensor, stamp)
    recent = stamps["t"][: stamps["count"]].tolist()
    if len(profile) and not stamps["doubted"]:
        due, interval = _rhythm(profile, recent)
        if abs(t - due) > _ON_TIME * interval and _is_wrong(profile, scan, t, due, interval):
            stamps["doubted"] = True
            return Status.REJECTED if t > due else Status.TOO_LATE
    elif len(profile) and len(recent) > 2 and profile.sensors.records["aligns"][sensor]:
        due, interval = _rhythm(profile, recent)
        due += interval  # that of the scan which was set aside
        if abs(t - due) > _ON_TIME * interval and _votes(profile, scan, t, due) >= _LEAST_VOTES:
            clock = profile.sensors.records["clock"][sensor]
            clock["step"], clock["suspected"] = stamp - due if abs(stamp - due) > _ON_TIME * interval else 0.0, 0.0
            t = clock["latest"] = clock["turn_began"] = stamp - clock["step"]
    stamps["doubted"] = False
    if t not in recent:
        recent = [t, *recent][: len(stamps["t"])]
        stamps["t"][: len(recent)], stamps["count"] = recent, len(recent)
    return None


def set_aside(profile: Profile, scan: Batch, rows: Verdicts, status: Status, results: Results) -> None:
    rows.z[:], rows.state[:], rows.cov[:], rows.codes[tracker.STATUS] = profile.locate(scan)[0], np.nan, np.nan, status
    slots = np.where(rows.codes[tracker.FAULT], -1, tracker.ANSWERED)
    profile.track(scan, profile.measurements(scan), rows, slots, results)


def _rhythm(profile: Profile, recent: list[float]) -> tuple[float, float]:
    """When the next scan is due, and the usual interval. The tracks' times stand in until the sensor has one."""
    if len(recent) > 2:
        gaps = sorted([abs(a - b) for a, b in pairwise(recent)])
        return recent[0] + gaps[len(gaps) // 2], gaps[len(gaps) // 2]
    slots = _voters(profile)
    newest, tracks = profile.newest("entry", slots)["t"], profile.tracks()[slots]
    spans = newest - profile.storage.rows()["entries"]["entry"]["t"][slots, tracks["head"]]
    intervals = spans[spans > 0] / np.maximum(tracks["count"][spans > 0] - 1, 1)
    if not len(intervals):
        return float(np.median(newest)), profile.plan.settings.timeout / _FAR
    return float(np.median(newest) + np.median(intervals)), float(np.median(intervals))


def _voters(profile: Profile) -> Slots:
    slots = profile.storage.by_age()
    return slots[:: 1 + (len(slots) - 1) // _MOST_VOTERS]


def _votes(profile: Profile, scan: Batch, t: float, due: float) -> int:
    """For the time that is due, less those for the time that is claimed."""
    positions, noises = profile.locate(scan)
    is_located, slots = np.isfinite(positions[:, 0]), _voters(profile)
    for_claimed = for_due = 0
    if is_located.any():
        (claimed, claimed_cost), (usual, usual_cost) = (
            _fit(profile, slots, when, positions[is_located], noises[is_located]) for when in (t, due)
        )
        for_claimed = int(np.sum((claimed < _FOUND) & (claimed_cost + _DECISIVE < usual_cost)))
        for_due = int(np.sum((usual < _FOUND) & (usual_cost + _DECISIVE < claimed_cost)))
    return for_due - for_claimed


def _is_wrong(profile: Profile, scan: Batch, t: float, due: float, interval: float) -> bool:
    if (votes := _votes(profile, scan, t, due)) or abs(t - due) <= _FAR * interval:
        return votes > 0
    heard = profile.newest("entry", profile.storage.by_age())["t"]
    return bool(np.abs(heard - t).min() > min(0.5 * abs(t - due), profile.plan.settings.timeout))


def _fit(profile: Profile, slots: Slots, t: float, positions: Floats, noises: Floats) -> tuple[Floats, Floats]:
    """For each track at `t`: the squared distance to its nearest detection, and −2 log of that one's likelihood."""
    times, state, cov, _ = profile.read(slots, t=t)
    axes, level = profile.plan.axes, min(profile.plan.axes, 2)
    away = positions[:, :level] - state[:, np.newaxis, :level]
    if profile.plan.geodetic:
        east = ((away[..., 1] + 180.0) % 360.0 - 180.0) * np.cos(np.radians(state[:, :1]))
        away = _METRES_A_DEGREE * np.stack([east, away[..., 0]], axis=-1)
    if state.shape[1] >= 2 * axes:  # a filter predicts only forwards
        away -= ((t - times)[:, np.newaxis] * state[:, axes : axes + level])[:, np.newaxis]
    spread = np.einsum("nii->n", cov[:, :level, :level])[:, np.newaxis] + np.einsum("nii->n", noises[:, :level, :level])
    squares = level * np.square(away).sum(axis=2) / spread
    nearest = np.arange(len(slots)), squares.argmin(axis=1)
    return squares[nearest], np.minimum(squares[nearest], _LOST) + level * np.log(spread[nearest])
