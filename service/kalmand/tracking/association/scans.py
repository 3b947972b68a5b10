"""Scans of detections without ids: which track takes each, and which tracks are confirmed or deleted.

Once a detection has a track it is an ordinary measurement, so every filter and add-on works as it does with ids.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.diagnostics.gate import chi_square_limits
from kalmand.tracking.association.assignment import Points, assign, candidates, spacing
from kalmand.tracking.kernel import tracker
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Results
from kalmand_protocols import BadMessage, Batch, EventKind, Fault, Status

# A confirmed track that finds nothing in its gate looks this many times as far, and as much again for each miss,
# or the gate would hide its maneuver.
_SECOND_LOOK = 3.0
# A filter that must find the noise can explain any three points. Then a hit counts only if the track is this sure
# of its position, as a share of the spacing of the detections.
_BETTER_THAN_CHANCE = 0.03
_NONE = -1


def process_scan(profile: Profile, scan: Batch, results: Results) -> None:
    t = scan.scan_time if scan.scan_time is not None or not len(scan) else float(scan.t[0])
    if t is None or not profile.plan.axes:
        raise BadMessage("shape", "a scan needs a time, and a profile whose states begin with a position")
    faults = np.zeros(len(scan), np.uint8) if scan.fault is None else scan.fault.copy()
    is_refused = len(scan) > profile.plan.limits.scan_detections
    if is_refused:
        faults[:] = Fault.SCAN_DETECTIONS
    positions, covariances = profile.locate(scan)
    usable = np.flatnonzero(np.isfinite(positions).all(axis=1) & (faults == 0))
    before = profile.storage.by_age()
    owners = np.full(len(scan), _NONE)
    if len(before) and len(usable):
        owners[usable] = _match(profile, before, t, Points(positions[usable], covariances[usable]))

    ids, is_usable = [""] * len(scan), np.zeros(len(scan), bool)
    is_usable[usable] = True
    for row, slot in zip(usable.tolist(), owners[usable].tolist(), strict=True):
        ids[row] = _new_id(profile) if slot == _NONE else profile.storage.ids[slot]
    faults[~is_usable & (faults == 0)] = Fault.NOT_FINITE
    profile.process(replace(scan, id=ids, fault=faults), results, tentative=True)
    if not is_refused:
        names = {scan.sensor} if isinstance(scan.sensor, str) else set(scan.sensor)
        sensors, plan = [profile.sensors.indices.get(name, _NONE) for name in names], profile.plan
        is_noise_known = (
            scan.sigma is not None or scan.cov is not None or profile.sensors.records["noise_given"][sensors].all()
        )
        must_be_sure = plan.filter.estimates_noise and not is_noise_known and len(usable)
        vaguest = _BETTER_THAN_CHANCE * spacing(positions[usable], plan.geodetic) if must_be_sure else np.inf
        _keep_score(profile, before, sensors, vaguest, results)


def _new_id(profile: Profile) -> str:
    while True:
        profile.named_tracks += 1
        if (identity := f"T{profile.named_tracks}") not in profile.storage.slots:
            return identity


def _match(profile: Profile, slots: Slots, t: float, detections: Points) -> Slots:
    """The slot that takes each detection. Confirmed tracks choose first, so that clutter cannot steal from them."""
    axes, owners = profile.plan.axes, np.full(len(detections.position), _NONE)
    _, state, cov, _ = profile.read(slots, t=t)
    sound = np.isfinite(state).all(axis=1) & np.isfinite(cov).all(axis=(1, 2))
    if not sound.any():
        return owners
    slots, predicted = slots[sound], Points(state[sound, :axes], cov[sound, :axes, :axes])
    gate = chi_square_limits(profile.plan.settings.association.gate)[axes]
    tentative, misses = (profile.tracks()[name][slots] for name in ("tentative", "misses"))
    reach = np.where(tentative, 1.0, _SECOND_LOOK * (1.0 + misses))
    pairs = candidates(predicted, detections, profile.plan.geodetic, reach**2 * gate)
    tentative, inside = tentative[pairs.track], pairs.distance <= gate
    waiting = np.ones(len(slots), bool)
    for turn in (inside & ~tentative, ~inside & ~tentative, inside & tentative):
        taken = assign(pairs.where(turn & waiting[pairs.track] & (owners[pairs.detection] == _NONE)))
        owners[taken.detection], waiting[taken.track] = slots[taken.track], False
    return owners


def _keep_score(profile: Profile, before: Slots, sensors: list[int], vaguest: float, results: Results) -> None:
    """M-of-N confirmation, coasting and deletion, for the tracks that scans have made."""
    rule, rows, tracks = profile.plan.settings.association, results.verdicts, profile.tracks()
    assert rows is not None
    used = np.flatnonzero(rows.status <= Status.LATE)
    hit = np.array([profile.storage.slots[rows.id[row]] for row in used.tolist()], np.int64)
    is_ours: NDArray[np.bool_] = tracks["tentative"][hit] | (tracks["scans"][hit] > 0)
    would_confirm = tracks["tentative"][hit] & (tracks["hits"][hit] + 1 >= max(rule.confirm_hits, 3))
    counts = is_ours & ~(would_confirm & (rows.cov[used, 0, 0] > vaguest**2))
    used, hit = used[counts], hit[counts]
    was_hit = np.zeros(len(tracks), bool)
    was_hit[hit] = True
    missed = before[(tracks["scans"][before] > 0) & ~was_hit[before]]
    # Another sensor may not cover a track at all, so only the one that saw it last can miss it.
    missed = missed[np.isin(profile.newest("entry", missed)["sensor"], sensors)]

    seen = np.concatenate([hit, missed])
    tracks["scans"][seen] = np.minimum(tracks["scans"][seen], rule.confirm_scans) + 1
    tracks["hits"][hit] = np.minimum(tracks["hits"][hit], rule.confirm_hits) + 1
    tracks["misses"][hit] = 0
    tracks["misses"][missed] += 1

    passes = tracks["tentative"][hit] & (tracks["hits"][hit] >= rule.confirm_hits)
    tracks["tentative"][hit[passes]] = False
    rows.codes[tracker.PUBLISH, used[passes]] = True
    profile.mention(hit[passes], EventKind.STARTED, results)
    profile.mention(hit[passes], EventKind.CONFIRMED, results)

    lost = tracks[missed]
    hopeless = lost["hits"] + rule.confirm_scans - lost["scans"] < rule.confirm_hits
    ends = np.where(lost["tentative"], hopeless, lost["misses"] >= rule.delete_misses)
    profile.coast(missed[~ends & ~lost["tentative"] & (lost["misses"] == 1)], results)
    profile.end(missed[ends], results)
