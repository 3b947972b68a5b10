"""What is said of a target besides where it is: the latest value of each key, by id.

Rows are taken one by one, and a row's keys in alphabetical order, so nothing depends on how batches are cut.
"""

import math
from collections import OrderedDict
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.config import Limits
from kalmand_protocols import BadMessage, Batch

Said = list[tuple[str, Any]]
"""What one row says."""
Change = tuple[str, float, dict[str, Any]]
"""An id, a time, and all the track's attributes then."""
ANNOTATED = math.inf
"""The time of a value that an operator has set: no report is later."""


@dataclass(slots=True)
class Labels:
    values: dict[str, Any] = field(default_factory=dict)
    """Replaced, never changed, as results share it."""
    times: dict[str, float] = field(default_factory=dict)
    heard: float = 0.0
    """The Engine's clock, while they wait for a track."""

    def update(self, said: Iterable[tuple[str, Any]], t: float, limits: Limits, timeout: float) -> bool:
        """A late row changes nothing, but a wrong stamp far ahead must not freeze a key. False if any is left out."""
        values, times, is_whole = self.values, self.times, True
        for key, value in said:
            old = values.get(key)
            if old is not None and times[key] > t and (times[key] - t <= timeout or times[key] == ANNOTATED):
                continue
            if old != value or type(old) is not type(value):
                if type(value) is float and math.isnan(value):
                    continue
                if not _fits(value, limits) or (
                    old is None and not (key and _fits(key, limits) and len(values) < limits.attributes)
                ):
                    is_whole = False
                    continue
                values = dict(values) if values is self.values else values
                values[key] = value
            times[key] = t
        self.values = values
        return is_whole

    def inherit(self, other: Labels, limits: Limits) -> None:
        """The later of each key, and our own in a tie."""
        for key, value in other.values.items():
            if other.times[key] > self.times.get(key, -math.inf):
                self.update([(key, value)], other.times[key], limits, 0.0)


def _fits(value: Any, limits: Limits) -> bool:
    if type(value) is str:
        return len(value) <= limits.attribute_length and (
            value.isascii() or value.encode(errors="ignore").decode() == value
        )
    if type(value) is int:
        return -(2**63) <= value < 2**64
    return type(value) is bool or (type(value) is float and math.isfinite(value))


def said_by_row(batch: Batch) -> Iterator[Said]:
    columns = batch.attributes or {}
    if not columns:
        return ([] for _ in range(len(batch)))
    for key, column in columns.items():
        if len(column) != len(batch):
            raise BadMessage("shape", f"the attribute {key[:80]!r} has {len(column)} rows, not {len(batch)}")
    keys = sorted(columns)
    return (
        [cell for cell in zip(keys, row, strict=True) if cell[1] is not None]
        for row in zip(*(columns[key] for key in keys), strict=True)
    )


class WaitingRoom(OrderedDict[str, Labels]):
    """Of ids that have no track yet. The one that was heard longest ago makes way."""

    def forget_before(self, clock: float) -> None:
        while self and next(iter(self.values())).heard < clock:
            self.popitem(last=False)


class Attributes:
    """Of one profile."""

    def __init__(self, limits: Limits, timeout: float) -> None:
        self.tracks: dict[str, Labels] = {}
        self.waiting = WaitingRoom()
        self.seeds = WaitingRoom()
        """Of detections that may become a track. Most are clutter, which must not push the others out."""
        self.homeless = WaitingRoom()
        """The Engine's, for all profiles: from rows that do not show which they are for."""
        self._limits, self._timeout = limits, timeout

    @property
    def are_awaited(self) -> bool:
        return bool(self.waiting or self.seeds or self.homeless)

    def of(self, identity: str) -> dict[str, Any]:
        return labels.values if (labels := self.tracks.get(identity)) else {}

    def keep(self, room: WaitingRoom, identity: str, said: Said, t: float, clock: float) -> bool:
        """For an id without a track. False if some were left out."""
        labels = room[identity] = room.get(identity) or Labels()
        room.move_to_end(identity)
        labels.heard = clock
        while len(room) > self._limits.waiting_attributes:
            room.popitem(last=False)
        return labels.update(said, t, self._limits, self._timeout)

    def tell(self, identity: str, said: Said, t: float, is_new: bool, changes: list[Change]) -> bool:
        """For a track, which takes what has waited for it if it `is_new`. False if some were left out."""
        labels = self.tracks.get(identity) or Labels()
        before = labels.values
        for room in (self.waiting, self.homeless, self.seeds) if is_new else ():
            if identity in room:
                labels.inherit(room.pop(identity), self._limits)
        is_whole = labels.update(said, t, self._limits, self._timeout)
        if labels.values is not before:
            self.tracks[identity] = labels
            changes.append((identity, t, labels.values))
        return is_whole

    def tell_rows(
        self,
        ids: list[str],
        times: NDArray[np.float64],
        said: Iterator[Said] | None,
        is_new: NDArray[np.bool_],
        is_valid: NDArray[np.bool_],
        tracked: Container[str],
        clock: float,
        changes: list[Change],
    ) -> int:
        """For measurements that have had their verdicts. Returns how many lost some attributes."""
        if said is None:
            for row in np.flatnonzero(is_new & is_valid).tolist():
                self.tell(ids[row], [], float(times[row]), True, changes)
            return 0
        spoiled = 0
        for identity, own, t, new, valid in zip(
            ids, said, times.tolist(), is_new.tolist(), is_valid.tolist(), strict=True
        ):
            if valid and (own or new) and identity in tracked:
                spoiled += not self.tell(identity, own, t, new, changes)
            elif valid and own and identity:
                spoiled += not self.keep(self.seeds, identity, own, t, clock)
        return spoiled

    def annotate(self, identity: str, values: Mapping[str, Any], t: float, changes: list[Change]) -> bool:
        """None removes a key. If any value does not fit, nothing is changed and the result is False."""
        old = self.tracks.get(identity) or Labels()
        kept = {key: value for key, value in old.values.items() if values.get(key, value) is not None}
        labels = Labels(kept, {key: old.times[key] for key in kept})
        said = sorted(cell for cell in values.items() if cell[1] is not None)
        if not all(_fits(value, self._limits) for _, value in said):
            return False
        if not labels.update(said, ANNOTATED, self._limits, 0.0):
            return False
        self.tracks[identity] = labels
        changes.append((identity, t, labels.values))
        return True

    def merge(self, identity: str, heir: str, t: float, changes: list[Change]) -> None:
        if identity in self.tracks:
            self.inherit(heir, self.tracks[identity], t, changes)

    def inherit(self, heir: str, other: Labels, t: float, changes: list[Change]) -> None:
        labels = self.tracks.get(heir) or Labels()
        before = labels.values
        labels.inherit(other, self._limits)
        if labels.values is not before:
            self.tracks[heir] = labels
            changes.append((heir, t, labels.values))

    def age(self, clock: float) -> None:
        self.waiting.forget_before(clock - self._timeout)
        self.seeds.forget_before(clock - self._timeout)

    def take_over(self, other: Attributes) -> None:
        self.tracks, self.waiting, self.seeds = other.tracks, other.waiting, other.seeds
