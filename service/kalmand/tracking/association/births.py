"""Making tracks of the seeds that a scan has confirmed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.tracking.association.decision import Decision
from kalmand.tracking.association.kernel import scan as outcome
from kalmand.tracking.association.kernel.pairing import SLOT
from kalmand.tracking.kernel import tracker
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Floats, Results, Verdicts
from kalmand.tracking.scanners import LOOKS
from kalmand_protocols import Batch, EventKind, Fault


@dataclass(frozen=True, slots=True)
class Births:
    rows: Slots
    """Of the detections that confirm them, which their filters have yet to take."""
    seeds: NDArray[Any]


def start_tracks(profile: Profile, decision: Decision, scan: Batch, rows: Verdicts) -> Births | None:
    """Each gets a slot, and its earlier detections."""
    room = max(profile.table["most_tracks"] - len(profile), 0)
    if room and not decision.confirmed:
        return None
    (verdicts, owners, slots), scanner = decision.of_detections, profile.scanners[decision.sensor]
    born = np.flatnonzero(verdicts >= (outcome.CONFIRMS if room else outcome.SOWN))
    slots[born[room:]], rows.codes[tracker.FAULT, born[room:]] = -1, Fault.TRACKS
    if not room:
        return None
    left = np.ones(len(scanner.seeds), np.bool_)
    left[owners[born]], born = False, born[:room]
    seeds, looks = scanner.seeds.take(owners[born]), scanner.looks.take(owners[born], axis=0)
    scanner.seeds, scanner.looks = scanner.seeds.compress(left), scanner.looks.compress(left, axis=0)
    if not decision.is_noise_known:
        _guess_noise(profile, decision.sensor, seeds, rows.cov[born])
    slots[born] = [profile.storage.claim(rows.id[row]) for row in born.tolist()]
    profile.table.set(tracks=profile.storage.address)

    seed, age = np.nonzero(np.arange(LOOKS - 1, 0, -1) < seeds["hits"][:, np.newaxis])
    age = LOOKS - 1 - age
    assert scan.z is not None
    earlier, width = looks[seed, age], scan.z.shape[1]
    names = [rows.id[row] for row in born[seed].tolist()]
    batch = Batch(
        names,
        seeds["t"][seed, age],
        earlier["z"][:, :width],
        scan.geodetic,
        scan.sensor,
        earlier["sigma"][:, :width],
        site=earlier["site"],
    )
    profile.recall(batch, slots[born[seed]])
    return Births(born, seeds)


def _guess_noise(profile: Profile, sensor: int, seeds: NDArray[Any], noises: Floats) -> None:
    """The sensor's pool starts from the residuals of its first targets."""
    axes = min(profile.plan.axes, 2)
    usual = np.trace(noises[:, :axes, :axes], axis1=1, axis2=2) / axes
    if freedom := seeds["freedom"][seeds["squares"] > 0].sum():
        record = profile.sensors.records[sensor]
        record["noise"]["variance"] = record["variance"] * (seeds["squares"] / usual).sum() / freedom
        record["noise"]["weight"][: record["size"]] = min(freedom, 6.0)


def announce(profile: Profile, decision: Decision, births: Births, rows: Verdicts, results: Results) -> None:
    tracks, slots = profile.tracks(), decision.of_detections[SLOT, births.rows]
    is_live = tracks["live"][slots]
    for slot in slots[~is_live].tolist():
        profile.storage.release(slot)
    born, own, seeds = births.rows[is_live], slots[is_live], births.seeds.compress(is_live)
    tracks["tentative"][own], tracks["scans"][own], tracks["hits"][own] = False, 1, seeds["hits"]
    tracks["born"][own], tracks["existence"][own] = rows.first_serial + born, np.maximum(seeds["existence"], 0.9)
    tracks["views"]["sensor"][own, 0], tracks["views"]["visible"][own, 0] = decision.sensor + 1, 1.0
    rows.codes[tracker.PUBLISH, born], rows.scalars[tracker.EXISTENCE, born] = True, tracks["existence"][own]
    profile.mention(own, EventKind.STARTED, results)
    profile.mention(own, EventKind.CONFIRMED, results)
