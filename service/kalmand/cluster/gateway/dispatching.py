"""From a gateway's batches to the partitions' journals: joined, split, and held back or shed when there is no room."""

import asyncio
from collections import deque
from collections.abc import Callable
from itertools import groupby

import numpy as np

from kalmand.cluster.gateway.journal import Journal
from kalmand.cluster.partitioning import partition_of, split_rows
from kalmand.daemon.inputs import batch_input
from kalmand.daemon.transport.ingest import Delivery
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
            batch, count = _joined([batch for batch, _ in run]), len(self._journals)
            # An empty scan has a number too.
            numbers = (
                np.repeat(
                    np.array([origin[1] for _, origin in run if origin], np.uint64),
                    [len(batch) or 1 for batch, origin in run if origin],
                )
                if sender is not None
                else None
            )
            pieces = split_rows(batch, count) if batch.id else [(partition_of(profile, count), slice(None), batch)]
            for partition, rows, piece in pieces:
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
            return profile, (batch.geodetic, *shapes)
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
    return whole
