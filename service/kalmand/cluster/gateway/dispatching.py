"""From a gateway's batches to the partitions' journals: joined, split, and held back or shed when there is no room."""

import asyncio
from collections import deque
from collections.abc import Callable
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from kalmand.cluster.gateway.journal import Journal
from kalmand.cluster.partitioning import partition_of, split_rows, whole_profiles
from kalmand.serving.journal.inputs import batch_input
from kalmand.serving.monitoring.logs import log
from kalmand.serving.transport.ingest import Delivery
from kalmand.tracking.engine import Engine
from kalmand_protocols import Batch
from kalmand_protocols.batch import ROW_ARRAYS

_MOST_ROWS, _MOST_BATCHES = 16384, 64
_MOST_SCANNERS = 16384

_Gathered = tuple[Batch, tuple[int, int] | None]
"""With its sender and number, if it is to be acknowledged."""


class Dispatcher:
    def __init__(
        self, journals: list[Journal], router: Engine, refuse: Callable[[str, Batch], None], done: Callable[[], None]
    ) -> None:
        """`refuse` gets each batch that is shed, with its profile. `done` is called after the journals have grown."""
        self.router = router
        """It says which profile a sensor feeds, and has the settings."""
        self._journals, self._refuse, self._done = journals, refuse, done
        self._gathered: list[_Gathered] = []
        self._numbers: dict[int, int] = {}
        self._unstored: deque[tuple[dict[int, int], list[int]]] = deque()
        """Senders' numbers, which are safe once each journal has stored that many records."""
        self._rows = 0
        self._scanned: dict[str, str] = {}
        self._forms: set[tuple[str, bool]] = set()
        """The profiles that have had measurements, with whether those were scans."""

    @property
    def is_full(self) -> bool:
        """Some journal is merely slow, so measurements had better stay with their senders."""
        return any(self._is_full(journal) and not self._is_given_up(journal) for journal in self._journals)

    @property
    def is_shedding(self) -> bool:
        return any(self._is_full(journal) and self._is_given_up(journal) for journal in self._journals)

    def add(self, delivery: Delivery) -> None:
        """Each piece has a fixed cost all the way to the subscriber, so what is already waiting is split as one."""
        if (delivery.batches or delivery.senders.numbers) and not (self._gathered or self._numbers):
            asyncio.get_running_loop().call_soon(self._flush_when_quiet, 0)
        self._gathered += [(batch, delivery.origins.get(index)) for index, batch in enumerate(delivery.batches)]
        self._numbers |= delivery.senders.numbers
        self._rows += sum(map(len, delivery.batches))

    def take_stored(self) -> dict[int, int]:
        """The senders whose messages have become safe, each with its last."""
        numbers: dict[int, int] = {}
        while self._unstored and all(
            journal.stored >= count for journal, count in zip(self._journals, self._unstored[0][1], strict=True)
        ):
            numbers |= self._unstored.popleft()[0]
        return numbers

    def _flush_when_quiet(self, seen: int) -> None:
        if seen < len(self._gathered) < _MOST_BATCHES and self._rows < _MOST_ROWS:
            asyncio.get_running_loop().call_soon(self._flush_when_quiet, len(self._gathered))
        else:
            self.flush()

    def flush(self) -> None:
        gathered, self._gathered, self._rows = self._gathered, [], 0
        for ((profile, _), sender), group in groupby(gathered, lambda each: (self._kind(each[0]), _sender(each))):
            run = list(group)
            batch = _joined([batch for batch, _ in run])
            # An empty scan has a number too.
            numbers = (
                np.repeat(
                    np.array([origin[1] for _, origin in run if origin], np.uint64),
                    [len(batch) or 1 for batch, origin in run if origin],
                )
                if sender is not None
                else None
            )
            for partition, rows, piece in self._pieces(profile, batch):
                journal = self._journals[partition]
                if sender is not None and numbers is not None:
                    journal.append(batch_input(piece), len(piece), (sender, numbers[rows]))
                elif self._is_full(journal) and self._is_given_up(journal):
                    journal.shed_rows += len(piece)
                    self._refuse(profile, piece)
                else:
                    journal.append(batch_input(piece), len(piece))
        if self._numbers:
            self._unstored.append((self._numbers, [journal.appended for journal in self._journals]))
            self._numbers = {}
        self._done()

    def _pieces(self, profile: str, batch: Batch) -> list[tuple[int, slice | NDArray[np.intp], Batch]]:
        """At most one for each partition, which takes a second with the same sender's number for a repeat."""
        count, is_whole = len(self._journals), self.router.plans[profile].settings.one_partition
        sensor = batch.sensor if isinstance(batch.sensor, str) else batch.sensor[0]
        if batch.is_attributes_alone and not (batch.geodetic or sensor in self.router.config.sensors):
            homes = sorted({partition_of(name, count) for name in whole_profiles(self.router)})  # it may be for any
            spread = [piece for piece in split_rows(batch, count) if piece[0] not in homes]
            return [*spread, *((home, slice(None), batch) for home in homes)]
        if not (is_whole or batch.is_attributes_alone) and len(batch) and count > 1:
            self._warn_if_mixed(profile, batch.id is None)
        if batch.id and not is_whole:
            return split_rows(batch, count)
        return [(partition_of(profile, count), slice(None), batch)]

    def _warn_if_mixed(self, profile: str, is_scan: bool) -> None:
        if (profile, is_scan) not in self._forms and (profile, not is_scan) in self._forms:
            log.warning(
                "the profile %s gets both scans and ids, which go to different partitions, so a target that is in "
                "both gets two tracks; set profiles.%s.one_partition = true",
                *(profile, profile),
            )
        self._forms.add((profile, is_scan))

    def _kind(self, batch: Batch) -> tuple[str, object]:
        """Equal for batches that can be joined. A scan is like no other."""
        sensor = batch.sensor if isinstance(batch.sensor, str) else batch.sensor[0]
        if (
            not len(batch)
            and self._scanned.get(sensor) in self.router.plans
            and sensor not in self.router.config.sensors
        ):
            return self._scanned[sensor], object()  # an empty scan has no shape to go by
        profile = self.router.route(sensor, batch.geodetic, batch.width)
        if batch.id is not None:
            shapes = (None if (column := getattr(batch, name)) is None else column.shape[1:] for name in ROW_ARRAYS)
            keys = None if batch.attributes is None else frozenset(batch.attributes)
            is_placed = not batch.is_attributes_alone or sensor in self.router.config.sensors
            return profile, (batch.geodetic, keys, is_placed, *shapes)
        if len(self._scanned) >= _MOST_SCANNERS:
            self._scanned.clear()
        self._scanned[sensor] = profile
        return profile, object()

    def _is_full(self, journal: Journal) -> bool:
        return journal.waiting_bytes * len(self._journals) >= self.router.config.cluster.queue_bytes

    def _is_given_up(self, journal: Journal) -> bool:
        return journal.stalled_seconds > self.router.config.cluster.shed_after


def _sender(gathered: _Gathered) -> int | None:
    return None if gathered[1] is None else gathered[1][0]


def _joined(batches: list[Batch]) -> Batch:
    first = batches[0]
    if len(batches) == 1:
        return first
    ids: list[str] = []
    sensors: list[str] = []
    is_one_sensor = isinstance(first.sensor, str) and all(batch.sensor == first.sensor for batch in batches)
    for batch in batches:
        ids += batch.id or ()
        if not is_one_sensor:
            sensors += [batch.sensor] * len(batch) if isinstance(batch.sensor, str) else batch.sensor
    whole = Batch(ids, first.t, None, first.geodetic, sensors or first.sensor)
    for name in ROW_ARRAYS:
        if getattr(first, name) is not None:
            setattr(whole, name, np.concatenate([getattr(batch, name) for batch in batches]))
    if first.attributes is not None:
        parts = [batch.attributes or {} for batch in batches]
        whole.attributes = {key: [cell for part in parts for cell in part[key]] for key in first.attributes}
    return whole
