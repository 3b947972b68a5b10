"""Making tracks of the seeds that a scan has confirmed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmand.tracking.association.decision import Decision
from kalmand.tracking.association.kernel import scan as outcome
from kalmand.tracking.association.kernel.pairing import SLOT
from kalmand.tracking.association.model import Model
from kalmand.tracking.kernel import tracker
from kalmand.tracking.kernel.layout import CLOCK_OFFSET, VIEWS
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Results, Verdicts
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
    born = np.flatnonzero(verdicts >= (outcome.CONFIRMS if room else outcome.INITIATES))
    slots[born[room:]], rows.codes[tracker.FAULT, born[room:]] = -1, Fault.TRACKS
    if not room:
        return None
    left = np.ones(len(scanner.seeds), np.bool_)
    left[owners[born]], born = False, born[:room]
    seeds, looks = scanner.seeds.take(owners[born]), scanner.looks.take(owners[born], axis=0)
    scanner.seeds, scanner.looks = scanner.seeds.compress(left), scanner.looks.compress(left, axis=0)
    slots[born] = [profile.storage.claim(rows.id[row]) for row in born.tolist()]
    profile.table.set(tracks=profile.storage.address)

    seed, age = np.nonzero(np.arange(LOOKS - 1, 0, -1) < seeds["hits"][:, np.newaxis])
    age = LOOKS - 1 - age
    assert scan.z is not None
    earlier, width = looks[seed, age], scan.z.shape[1]
    names = [rows.id[row] for row in born[seed].tolist()]
    batch = Batch(
        names,
        seeds["t"][seed, age] - profile.sensors.records["alignment"][decision.sensor, CLOCK_OFFSET],
        earlier["z"][:, :width],
        scan.geodetic,
        scan.sensor,
        earlier["sigma"][:, :width],
        site=earlier["site"],
    )
    profile.recall(batch, slots[born[seed]])
    return Births(born, seeds)


def announce(profile: Profile, decision: Decision, births: Births, rows: Verdicts, results: Results) -> None:
    tracks, slots = profile.tracks(), decision.of_detections[SLOT, births.rows]
    is_live = tracks["live"][slots]
    for slot in slots[~is_live].tolist():
        profile.storage.release(slot)
    born, own, seeds = births.rows[is_live], slots[is_live], births.seeds.compress(is_live)
    tracks["born"][own], rows.codes[tracker.PUBLISH, born] = rows.first_serial + born, True
    tracks["size"][own], tracks["label"][own] = seeds["traits"]["size"], seeds["traits"]["label"]
    tracks["label_lead"][own] = seeds["traits"]["label"] != 0
    tracks["extent"][own], tracks["extent_weight"][own] = seeds["extent"], seeds["extras"]
    tracks["views"]["extras"][own, 0], tracks["cloud_odds"][own] = (
        seeds["extras"],
        Model.one_target * (seeds["extras"] > 0),
    )
    announce_tracks(profile, own, np.array([decision.sensor]), seeds["hits"], seeds["existence"], results)
    rows.scalars[tracker.EXISTENCE, born] = tracks["existence"][own]


def announce_tracks(
    profile: Profile, slots: Slots, sensors: Slots, hits: ArrayLike, existence: ArrayLike, results: Results
) -> None:
    """As confirmed, and in the view of those sensors."""
    tracks, sensors = profile.tracks(), sensors[:VIEWS]
    tracks["tentative"][slots], tracks["scans"][slots] = False, 1
    tracks["hits"][slots], tracks["existence"][slots] = hits, existence
    tracks["views"]["sensor"][slots, : len(sensors)], tracks["views"]["visible"][slots, : len(sensors)] = (
        sensors + 1,
        1.0,
    )
    profile.mention(slots, EventKind.STARTED, results)
    profile.mention(slots, EventKind.CONFIRMED, results)
