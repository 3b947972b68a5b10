"""A scan of detections without ids, from its arrival to its verdicts.

Once a detection has a track it is an ordinary measurement, so every filter and add-on works as it does with ids.
"""

import re
from dataclasses import replace

import numpy as np

from kalmand.jit.pieces import together
from kalmand.tracking.association import births, scan_stamps
from kalmand.tracking.association.alignment.aligning import align_if_due
from kalmand.tracking.association.crossing import start_crossed_tracks
from kalmand.tracking.association.decision import Decision, decide
from kalmand.tracking.association.kernel import intake, pairing
from kalmand.tracking.association.kernel import scan as outcome
from kalmand.tracking.kernel import queries, refiltering, sightings, tracker
from kalmand.tracking.kernel.sensors import sensor_clock
from kalmand.tracking.profile import Profile
from kalmand.tracking.results import Results, joined_verdicts
from kalmand_protocols import BadMessage, Batch, EventKind, Fault

_OWN_ID = re.compile(r"T[0-9]{1,18}")


def ask_for_kernels() -> None:
    for load in (
        intake.read_scan,
        pairing.pair_scan,
        queries.read_estimates,
        sensor_clock.time_of_scan,
        sightings.locate_rows,
        sightings.read_sightings,
        refiltering.refilter_tracks,
    ):
        load()


def process_scan(profile: Profile, scan: Batch, results: Results) -> None:
    t = scan.scan_time if scan.scan_time is not None or not len(scan) else float(scan.t[0])
    if t is None or not profile.plan.axes:
        raise BadMessage("shape", "a scan needs a time, and a profile whose states begin with a position")
    if not profile.scanners:
        together(ask_for_kernels)
    names = [scan.sensor] if isinstance(scan.sensor, str) else list(dict.fromkeys(scan.sensor))
    if len(scan) > profile.plan.limits.scan_detections or not names or not abs(t) <= 1e15:
        fault = Fault.SCAN_DETECTIONS if abs(t) <= 1e15 else Fault.OUT_OF_RANGE if np.isfinite(t) else Fault.NOT_FINITE
        profile.process(replace(scan, id=[""] * len(scan), fault=np.full(len(scan), fault, np.uint8)), results)
    elif len(names) == 1:
        _process_one(profile, scan if isinstance(scan.sensor, str) else replace(scan, sensor=names[0]), t, results)
    else:  # each sensor's rows are a scan of their own
        parts = []
        for part in scan.by_sensor():
            _process_one(profile, part, t, results)
            parts.append(results.verdicts)
        results.verdicts = joined_verdicts(parts, scan.sensor)  # type: ignore[arg-type]


def _process_one(profile: Profile, scan: Batch, t: float, results: Results) -> None:
    assert isinstance(scan.sensor, str)
    sensor = profile.sensors.index(scan.sensor)
    if sensor < 0:
        profile.process(replace(scan, id=[""] * len(scan)), results)
        return
    rows = profile.new_verdicts(scan, [""] * len(scan), np.empty((len(scan), profile.plan.axes)))
    if scan.fault is not None:
        rows.codes[tracker.FAULT] = scan.fault
    if (status := scan_stamps.judge(profile, sensor, scan, t)) is not None:
        scan_stamps.set_aside(profile, scan, rows, status, results)
        return
    if step := float(profile.sensors.records["clock"]["step"][sensor]):
        scan, t = replace(scan, t=scan.t - step), t - step
    decision = decide(profile, sensor, t, scan, rows)
    _name(profile, decision, rows.id)
    born = births.start_tracks(profile, decision, scan, rows)
    profile.track(scan, decision.measurements, rows, decision.of_detections[pairing.SLOT], results)
    if born:
        births.announce(profile, decision, born, rows, results)
    if decision.changed:
        _carry_out(profile, decision, results)
    if profile.sensors.records["is_partial"][sensor]:
        start_crossed_tracks(profile, sensor, results)
    align_if_due(profile, sensor, results)


def _name(profile: Profile, decision: Decision, ids: list[str]) -> None:
    known, numbers = profile.storage.ids, profile.scanners[decision.sensor].seeds["number"]
    rows = np.flatnonzero(decision.of_detections[pairing.VERDICT] >= outcome.INITIATES)
    seeds = decision.of_detections[pairing.OWNER][rows]
    given = numbers[seeds].tolist()
    for place, row in enumerate(rows.tolist()):
        if not given[place] or (name := f"T{given[place]}") in profile.storage.slots:
            name, given[place] = profile.new_name(), profile.named_tracks
        ids[row] = name
    numbers[seeds] = given
    for row, (verdict, owner) in enumerate(zip(*decision.of_detections[: pairing.SLOT].tolist(), strict=True)):
        if outcome.UNUSED < verdict < outcome.INITIATES:
            ids[row] = known[owner]


def _carry_out(profile: Profile, decision: Decision, results: Results) -> None:
    slots, (fates, heirs) = decision.slots, decision.of_tracks
    profile.coast(slots[fates == outcome.COASTS], results)
    for kind in (EventKind.STARTED, EventKind.CONFIRMED):
        profile.mention(slots[fates == outcome.IS_CONFIRMED], kind, results)
    lost, merged = (fates == outcome.ENDS) & (heirs >= 0), fates == outcome.MERGES
    numbers = profile.scanners[decision.sensor].learned["lost"]["number"][0]
    for place, identity in zip(heirs[lost].tolist(), profile.storage.names(slots[lost]), strict=True):
        numbers[place] = int(identity[1:]) if _OWN_ID.fullmatch(identity) else 0
    profile.mention(slots[merged], EventKind.MERGED, results, others=slots[heirs[merged]])
    profile.end(slots[merged | (fates == outcome.ENDS)], results)
