"""A profile with new settings takes over the tracks of the one before, in the same slots."""

import numpy as np

from kalmand.tracking import inspection
from kalmand.tracking.alerts.monitor import AlertMonitor
from kalmand.tracking.kernel_tables import RETIRED
from kalmand.tracking.migration.columns import export_tracks, in_parts
from kalmand.tracking.migration.compatibility import changed_sensors, fit_of
from kalmand.tracking.migration.loading import OldestEstimates, load_tracks
from kalmand.tracking.migration.retiring import retire_measurements
from kalmand.tracking.profile import COUNTERS, LEARNED, Profile
from kalmand.tracking.results import Results


def hand_over(old: Profile, new: Profile, results: Results) -> None:
    """`new` has resumed from `old`, which is of no use afterwards. `results` gets the alerts that are cleared."""
    changed = changed_sensors(old, new.plan)
    _hand_over_sensors(old, new, changed)
    if changed or fit_of(old.plan) != fit_of(new.plan) or old.storage.dtype != new.storage.dtype:
        _move_tracks(old, new, changed)
    else:
        new.storage, new.pins = old.storage, old.pins
        if len(new.pins):
            inspection.prepare_refinement(new)
    new.attributes.take_over(old.attributes)
    new.aliases = old.aliases
    if new.monitor:
        new.monitor = AlertMonitor(new.monitor.rules, new.storage)
    if old.monitor:
        old.monitor.hand_over(new.monitor, results)
    new.table.set(**{name: old.table[name].tolist() for name in COUNTERS})
    new.table.set(tracks=new.storage.address, live=len(old))


def _hand_over_sensors(old: Profile, new: Profile, changed: list[str]) -> None:
    """What was learned of a sensor holds while it measures the same. Its offsets hold while it is of the same type."""
    records, new.alignment = new.sensors.records, old.alignment
    for index, name in enumerate(old.sensors.names):
        is_same_type = old.plan.sensor(name).kind == new.plan.sensor(name).kind
        for part in LEARNED if name not in changed else ("alignment",) if is_same_type else ():
            records[part][index] = old.sensors.records[part][index]
        if not is_same_type:
            new.alignment = new.alignment.without(index)
        if index in old.scanners and name not in changed:
            new.scanners[index] = old.scanners[index].for_width(new.plan.widest_sensor)
    if not new.plan.filter.estimates_noise:
        records["noise"] = 0
    new.forget_fixed_offsets()


def _move_tracks(old: Profile, new: Profile, changed: list[str]) -> None:
    new.storage, fit = old.storage.with_rows(new.storage.dtype), fit_of(old.plan)
    for slots in in_parts(old, max(old.storage.dtype.itemsize, new.storage.dtype.itemsize)):
        record = export_tracks(old, slots)
        if changed:
            retire_measurements(old, slots, record, changed, new.sensors.index(RETIRED))
        _, state, cov, _ = old.read(slots, np.zeros(len(slots), np.int64))
        load_tracks(new, slots, record, fit, OldestEstimates(old.plan.names, state, cov))
