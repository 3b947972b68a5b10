"""A scan of detections without ids, from its arrival to its verdicts.

Once a detection has a track it is an ordinary measurement, so every filter and add-on works as it does with ids.
"""

from dataclasses import replace

import numpy as np

from kalmand.jit.pieces import together
from kalmand.tracking.association import births
from kalmand.tracking.association.alignment.aligning import align_if_due
from kalmand.tracking.association.decision import Decision, decide
from kalmand.tracking.association.kernel import pairing
from kalmand.tracking.association.kernel import scan as outcome
from kalmand.tracking.kernel import queries, refiltering, sightings, tracker
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Results, Verdicts, joined_verdicts
from kalmand_protocols import BadMessage, Batch, EventKind, Fault, Status

_STATUS = np.zeros(6, np.uint8)
_STATUS[[outcome.UNUSED, outcome.EXTRA, outcome.GROWN]] = Status.REJECTED, Status.DUPLICATE, Status.ACCEPTED


def ask_for_kernels() -> None:
    for load in (
        pairing.pair_scan,
        queries.read_estimates,
        sightings.locate_rows,
        sightings.read_sightings,
        sightings.expect_readings,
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
    decision = decide(profile, scan, sensor, t)
    ids, slots = _name(profile, decision)
    rows = profile.new_verdicts(decision.scan, ids, decision.positions)
    rows.codes[tracker.FAULT] = decision.faults
    _answer(profile, decision, rows, slots)
    born = births.start_tracks(profile, decision, ids, slots, rows)
    profile.track(decision.scan, rows, slots, results)
    if len(born):
        births.announce(profile, decision, born, slots, rows, results)
    if decision.fates.any():
        _carry_out(profile, decision, results)
    align_if_due(profile, sensor, results)


def _name(profile: Profile, decision: Decision) -> tuple[list[str], Slots]:
    """Each detection's id, and the slot of the track whose filter gets it."""
    ids, slots = [""] * len(decision.verdicts), np.full(len(decision.verdicts), tracker.ANSWERED)
    known, numbers, tracks = profile.storage.ids, decision.seeds["number"], decision.slots.tolist()
    for row, (verdict, owner) in enumerate(zip(decision.verdicts.tolist(), decision.owners.tolist(), strict=True)):
        if verdict >= outcome.SOWN:
            while not numbers[owner] or f"T{numbers[owner]}" in profile.storage.slots:
                numbers[owner] = profile.named_tracks = profile.named_tracks + 1
            ids[row] = f"T{numbers[owner]}"
        elif verdict:
            ids[row] = known[tracks[owner]]
            if verdict == outcome.TRACKED:
                slots[row] = tracks[owner]
    slots[decision.faults > 0] = -1
    return ids, slots


def _answer(profile: Profile, decision: Decision, rows: Verdicts, slots: Slots) -> None:
    """For the rows that no filter gets. A seed's state is its newest detection."""
    for column in (rows.scalars, rows.residual, rows.state, rows.cov, rows.extra):
        column.fill(np.nan)
    rows.codes[tracker.STATUS] = _STATUS[decision.verdicts]
    seeded, axes = np.flatnonzero(decision.verdicts >= outcome.SOWN), profile.plan.axes
    if len(seeded):
        rows.state[seeded, :axes], rows.cov[seeded, :axes, :axes] = decision.positions[seeded], decision.noises[seeded]


def _carry_out(profile: Profile, decision: Decision, results: Results) -> None:
    slots, fates = decision.slots, decision.fates
    profile.coast(slots[fates == outcome.COASTS], results)
    for kind in (EventKind.STARTED, EventKind.CONFIRMED):
        profile.mention(slots[fates == outcome.IS_CONFIRMED], kind, results)
    merged = fates == outcome.MERGES
    profile.mention(slots[merged], EventKind.MERGED, results, others=slots[decision.heirs[merged]])
    profile.end(slots[merged | (fates == outcome.ENDS)], results)
