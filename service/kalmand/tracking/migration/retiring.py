"""The stored measurements of a sensor that has been retired, or now measures something else.

Nothing could read them any more, so they become plain positions, under the name `RETIRED`.
"""

import numpy as np

from kalmand.tracking.kernel.layout import CORRELATED, FIRST, HAS_POSITION, HAS_SITE, NOISE_GIVEN
from kalmand.tracking.migration.columns import entry_owners
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Floats
from kalmand_protocols import Batch, Message


def retire_measurements(old: Profile, slots: Slots, record: Message, sensors: list[str], retired: int) -> None:
    """Changes a record that was exported from these slots. `retired` is the index of their new sensor."""
    entries, (owner, index), axes = record["entries"], entry_owners(record["track"]), old.plan.axes
    record["has_retired"] = np.zeros(len(slots), np.bool_)
    for name in sensors:
        rows = np.flatnonzero(entries["entry.sensor"] == old.sensors.indices[name])
        entries["entry.sensor"][rows], record["has_retired"][owner[rows]] = retired, True
        if not len(rows) or old.plan.sensor(name).model.measure is None:
            continue
        position, cov = _located(old, name, entries, rows)
        # A bearing alone is no position, so the track's estimate stands in. Those repeat each other, hence the factor.
        partial = np.flatnonzero(np.isnan(position[:, 0]) & (index[rows] >= 0))
        _, state, spread, _ = old.read(slots[owner[rows[partial]]], index[rows[partial]])
        position[partial], cov[partial] = state[:, :axes], old.plan.history * spread[:, :axes, :axes]
        row, column = np.tril_indices(axes, -1)
        entries["z"][rows], entries["covariances"][rows] = np.nan, 0.0
        entries["z"][rows, :axes], entries["variance"][rows, :axes] = position, np.diagonal(cov, axis1=1, axis2=2)
        entries["covariances"][rows, : len(row)] = cov[:, row, column]
        kind = np.where(np.isnan(position[:, 0]), 0, HAS_POSITION | NOISE_GIVEN | CORRELATED)
        entries["entry.kind"][rows] = entries["entry.kind"][rows] & FIRST | kind


def _located(old: Profile, sensor: str, entries: Message, rows: Slots) -> tuple[Floats, Floats]:
    size, kind = old.plan.sensor(sensor).model.size, entries["entry.kind"][rows, np.newaxis]
    noise, (row, column) = entries["variance"][rows, :size, np.newaxis] * np.eye(size), np.tril_indices(size, -1)
    noise[:, row, column] = noise[:, column, row] = np.where(
        kind & CORRELATED, entries["covariances"][rows, : len(row)], 0.0
    )
    site = np.where(kind & HAS_SITE, entries["site"][rows], np.nan)
    t, z = entries["entry.t"][rows], entries["z"][rows, :size]
    return old.locate(Batch([""] * len(rows), t, z, sensor=sensor, cov=noise, site=site))
