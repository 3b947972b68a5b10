"""Making tracks of the seeds that a scan has confirmed."""

import numpy as np

from kalmand.estimation.filters.auto.sensors.noise import POOLED_WEIGHT
from kalmand.tracking.association.decision import Decision
from kalmand.tracking.association.kernel import scan as outcome
from kalmand.tracking.kernel import tracker
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Results, Verdicts
from kalmand.tracking.scanners import LOOKS
from kalmand_protocols import Batch, EventKind, Fault


def start_tracks(profile: Profile, decision: Decision, ids: list[str], slots: Slots, rows: Verdicts) -> Slots:
    """Each gets a slot, and its earlier detections. Returns the rows that confirm them, for the filter to take."""
    born, room = np.flatnonzero(decision.verdicts == outcome.CONFIRMS), profile.table["most_tracks"] - len(profile)
    if room <= 0:
        seeded = decision.verdicts >= outcome.SOWN
        slots[seeded], rows.codes[tracker.FAULT, seeded] = -1, Fault.TRACKS
        return born[:0]
    if not len(born):
        return born
    scanner, chosen = profile.scanners[decision.sensor], decision.owners[born]
    scanner.seeds, scanner.looks = np.delete(decision.seeds, chosen), np.delete(decision.looks, chosen, axis=0)
    slots[born[room:]], rows.codes[tracker.FAULT, born[room:]] = -1, Fault.TRACKS
    born, seeds, looks = born[:room], decision.seeds[chosen[:room]], decision.looks[chosen[:room]]
    if not decision.is_noise_known:
        _guess_noise(profile, decision, born)
    slots[born] = [profile.storage.claim(ids[row]) for row in born.tolist()]
    profile.table.set(tracks=profile.storage.address)

    seed, age = np.nonzero(np.arange(LOOKS - 1, 0, -1) < seeds["hits"][:, np.newaxis])
    age, scan = LOOKS - 1 - age, decision.scan
    assert scan.z is not None
    earlier, width = looks[seed, age], scan.z.shape[1]
    names = [ids[row] for row in born[seed].tolist()]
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
    return born


def _guess_noise(profile: Profile, decision: Decision, born: Slots) -> None:
    """The sensor's pool starts from the residuals of its first targets."""
    seeds, axes = decision.seeds[decision.owners[born]], min(profile.plan.axes, 2)
    usual = np.trace(decision.noises[born, :axes, :axes], axis1=1, axis2=2) / axes
    if freedom := seeds["freedom"][seeds["squares"] > 0].sum():
        record = profile.sensors.records[decision.sensor]
        record["noise"]["variance"] = record["variance"] * (seeds["squares"] / usual).sum() / freedom
        record["noise"]["weight"][: record["size"]] = min(freedom, POOLED_WEIGHT)


def announce(profile: Profile, decision: Decision, born: Slots, slots: Slots, rows: Verdicts, results: Results) -> None:
    tracks = profile.tracks()
    for slot in slots[born[~tracks["live"][slots[born]]]].tolist():
        profile.storage.release(slot)
    born = born[tracks["live"][slots[born]]]
    own, seeds = slots[born], decision.seeds[decision.owners[born]]
    tracks["tentative"][own], tracks["scans"][own], tracks["hits"][own] = False, 1, seeds["hits"]
    tracks["born"][own], tracks["existence"][own] = rows.first_serial + born, np.maximum(seeds["existence"], 0.9)
    tracks["views"]["sensor"][own, 0], tracks["views"]["visible"][own, 0] = decision.sensor + 1, 1.0
    rows.codes[tracker.PUBLISH, born], rows.scalars[tracker.EXISTENCE, born] = True, tracks["existence"][own]
    profile.mention(own, EventKind.STARTED, results)
    profile.mention(own, EventKind.CONFIRMED, results)
