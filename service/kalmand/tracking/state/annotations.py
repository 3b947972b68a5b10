"""Attributes, merged ids and alerts as plain records, and back. A state without them has no such records."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from kalmand.tracking.attributes import Labels
from kalmand.tracking.profile import Profile
from kalmand_protocols import Message

_IDS_A_RECORD = 2048
_SHELVES = ("tracks", "waiting", "seeds")


def export_labels(kind: str, shelf: str, labelled: dict[str, Labels]) -> Iterator[Message]:
    items = iter(labelled.items())
    while part := list(islice(items, _IDS_A_RECORD)):
        yield {
            "kind": kind,
            "of": shelf,
            "id": [identity for identity, _ in part],
            "values": [labels.values for _, labels in part],
            "times": [[labels.times[key] for key in labels.values] for _, labels in part],
            "heard": [labels.heard for _, labels in part],
        }


def restore_labels(labelled: dict[str, Labels], record: Message) -> None:
    for identity, values, times, heard in zip(
        *(record[key] for key in ("id", "values", "times", "heard")), strict=True
    ):
        labelled[identity] = Labels(values, dict(zip(values, times, strict=True)), heard)


def export_annotations(profile: Profile) -> Iterator[Message]:
    """After all its tracks, which they name by id."""
    for shelf in _SHELVES:
        yield from export_labels("attributes", shelf, getattr(profile.attributes, shelf))
    if profile.aliases:
        yield {"kind": "aliases", "id": list(profile.aliases), "into": list(profile.aliases.values())}
    if monitor := profile.monitor:
        monitor.make_room()
        slots = profile.storage.by_age()
        slots = slots[monitor.estimates["lasts"][slots] > 0]
        for part in np.split(slots, range(_IDS_A_RECORD, len(slots), _IDS_A_RECORD)) if len(slots) else ():
            owners, alerts = monitor.held(part)
            yield {
                "kind": "alerts",
                "id": profile.storage.names(part),
                "looks": _fields(monitor.estimates[part]),
                "owner": profile.storage.names(owners),
                "other": monitor.other_names(alerts["other"].tolist()),
                "is_zone": alerts["other"] < 0,
                "alerts": {name: column for name, column in _fields(alerts).items() if name != "other"},
            }


def _fields(records: Any) -> Message:
    return {name: records[name].copy() for name in records.dtype.names}


def restore_attributes(profile: Profile, record: Message) -> None:
    restore_labels({shelf: getattr(profile.attributes, shelf) for shelf in _SHELVES}[record["of"]], record)


def restore_aliases(profile: Profile, record: Message) -> None:
    profile.aliases = dict(zip(record["id"], record["into"], strict=True))


def restore_alerts(profile: Profile, record: Message) -> None:
    """Those that the configuration has no rule for are left out."""
    if not (monitor := profile.monitor):
        return
    monitor.make_room()
    known, zones = profile.storage.slots, {name: -1 - number for number, name in enumerate(monitor.zone_names)}
    for name, column in record["looks"].items():
        monitor.estimates[name][[known[identity] for identity in record["id"]]] = column
    alerts: Any = np.zeros(len(record["owner"]), monitor.alerts.dtype)
    is_zone = record["is_zone"]
    for name, column in record["alerts"].items():
        alerts[name] = column
    alerts["other"] = [
        zones.get(name, 0) if zone else known[name] for name, zone in zip(record["other"], is_zone, strict=True)
    ]
    stays = np.where(is_zone, alerts["other"] < 0, profile.plan.settings.alerts.approach_distance is not None)
    monitor.hold(np.array([known[identity] for identity in record["owner"]], np.int64)[stays], alerts[stays])


def finish_alerts(profile: Profile) -> None:
    if monitor := profile.monitor:
        owners, alerts = monitor.held(profile.storage.by_age())
        pairs = [
            (own, other) for own, other in zip(owners.tolist(), alerts["other"].tolist(), strict=True) if other >= 0
        ]
        if sorted(pairs) != sorted({(other, own) for own, other in pairs if own != other}):  # kernels rely on it
            raise ValueError("an approach is not held by both its tracks")
        monitor.index()
