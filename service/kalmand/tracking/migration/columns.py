"""Tracks as named columns, which do not depend on how they lie in memory.

Rings are unrolled, and slots and addresses are left out. A column that the reader has no place for is passed over,
and one that the writer did not have starts as zero.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.tracking.kernel.reporting import PIN_BEGUN, PIN_CHART, PIN_POINT, PIN_SERIAL, PIN_TIME
from kalmand.tracking.profile import Profile, Slots
from kalmand_protocols import Message

_BYTES_A_RECORD = 8 * 2**20
_OF_THE_LAYOUT = ("head", "live", "residuals.head", "pin", "checkpoint")


def leaves(records: NDArray[Any], prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """A view of each plain field, by its dotted name."""
    for name in records.dtype.names or ():
        column = records[name]
        yield from [(prefix + name, column)] if column.dtype.names is None else leaves(column, f"{prefix}{name}.")


def assign(records: NDArray[Any], where: Any, columns: Message) -> None:
    for name, leaf in leaves(records):
        own = leaf.shape[records.ndim :]
        if name in columns and (not own or columns[name].shape[-len(own) :] == own):
            leaf[where] = columns[name]


def in_parts(profile: Profile, row_bytes: int) -> Iterator[Slots]:
    """All slots, oldest track first, a record's worth at a time."""
    slots, step = profile.storage.by_age(), max(_BYTES_A_RECORD // row_bytes, 1)
    return (slots[first : first + step] for first in range(0, len(slots), step))


def entry_counts(track: Message) -> Slots:
    """How many entries each track has in a record: those behind its history, the history, and a jump ahead."""
    return np.asarray(track["count"].astype(np.int64) + track.get("behind", 0) + track["jumped"])


def entry_owners(track: Message) -> tuple[Slots, Slots]:
    """For each entry of a record: the number of its track, and its index in that track's history."""
    counts = entry_counts(track)
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts + track.get("behind", 0))[owner]


def entry_places(profile: Profile, slots: Slots, track: Message) -> tuple[Slots, Slots]:
    """The slot and place in memory of each entry of a record."""
    owner, index = entry_owners(track)
    return slots[owner], (profile.tracks()["head"][slots][owner] + index) % profile.plan.places


def pin_parts(profile: Profile) -> dict[str, int | slice]:
    n = profile.table["size"]
    edges = np.cumsum([PIN_POINT, n, n * n, n * n]).tolist()
    parts: dict[str, int | slice] = {
        "serial": PIN_SERIAL,
        "t": PIN_TIME,
        "begun": PIN_BEGUN,
        "chart": slice(PIN_CHART, PIN_POINT),
    }
    return parts | {name: slice(*edges[i : i + 2]) for i, name in enumerate(("state", "covariance", "gain"))}


def export_tracks(profile: Profile, slots: Slots) -> Message:
    rows = profile.storage.rows()
    tracks, window = rows["track"][slots], rows["residuals"].shape[1]
    track = {name: column for name, column in leaves(tracks) if name not in _OF_THE_LAYOUT}
    places, rings = entry_places(profile, slots, track), rows["residuals"][slots]
    age, heads, counts = (
        np.arange(window)[:, np.newaxis],
        *(tracks["residuals"][key][:, np.newaxis, : rings.shape[2]] for key in ("head", "count")),
    )
    unrolled = np.where(age < counts, np.take_along_axis(rings, (heads - counts + age) % window, axis=1), np.float32(0))
    pinned = np.flatnonzero(tracks["pin"])
    pins = profile.pins[tracks["pin"][pinned] - 1]
    return {
        "kind": "tracks",
        "id": profile.storage.names(slots),
        "track": track,
        "residuals": unrolled,
        "entries": {name: column[places] for name, column in leaves(rows["entries"])},
        **({"estimates": _working_estimates(profile, slots)} if profile.plan.spacing else {}),
        "refined": pinned,
        "refinements": {name: pins[:, part] for name, part in pin_parts(profile).items()},
    }


def _working_estimates(profile: Profile, slots: Slots) -> Message:
    """The newest, then the checkpoints from the oldest on; zeros for those that are not in use."""
    plan, tracks, numbers = profile.plan, profile.tracks()[slots][:, np.newaxis], np.arange(profile.plan.checkpoints)
    order = np.insert(1 + (tracks["checkpoint"] + numbers) % plan.checkpoints, 0, 0, axis=1)
    estimates = profile.storage.rows()["estimates"][slots[:, np.newaxis], order]
    estimates[:, 1:][numbers * plan.spacing >= tracks["behind"] + tracks["count"]] = 0
    return dict(leaves(estimates))
