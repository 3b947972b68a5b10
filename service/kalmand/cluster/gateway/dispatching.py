"""From a gateway's batches to the partitions' journals: joined, split, and held back or shed when there is no room."""

import asyncio
from collections.abc import Callable
from itertools import groupby

import numpy as np

from kalmand.cluster.gateway.journal import Journal
from kalmand.cluster.partitioning import partition_of, split
from kalmand.daemon.inputs import batch_input
from kalmand.tracking.engine import Engine
from kalmand_protocols import Batch
from kalmand_protocols.batch import ROW_ARRAYS

_MOST_ROWS, _MOST_BATCHES = 16384, 64
_MOST_SCANNERS = 16384


class Dispatcher:
    def __init__(
        self, journals: list[Journal], router: Engine, refuse: Callable[[str, Batch], None], done: Callable[[], None]
    ) -> None:
        """`refuse` gets each batch that is shed, with its profile. `done` is called after the journals have grown."""
        self.router = router
        """It says which profile a sensor feeds, and has the settings."""
        self._journals, self._refuse, self._done = journals, refuse, done
        self._gathered: list[Batch] = []
        self._rows = 0
        self._scanned: dict[str, str] = {}

    @property
    def is_full(self) -> bool:
        """Some journal is merely slow, so measurements had better stay with their senders."""
        return any(self._is_full(journal) and not self._is_given_up(journal) for journal in self._journals)

    def add(self, batches: list[Batch]) -> None:
        """Each piece has a fixed cost all the way to the subscriber, so what is already waiting is split as one."""
        if batches and not self._gathered:
            asyncio.get_running_loop().call_soon(self._flush_when_quiet, 0)
        self._gathered += batches
        self._rows += sum(map(len, batches))

    def _flush_when_quiet(self, seen: int) -> None:
        if seen < len(self._gathered) < _MOST_BATCHES and self._rows < _MOST_ROWS:
            asyncio.get_running_loop().call_soon(self._flush_when_quiet, len(self._gathered))
        else:
            self.flush()

    def flush(self) -> None:
        gathered, self._gathered, self._rows = self._gathered, [], 0
        for (profile, *_), run in groupby(gathered, self._kind):
            batch, count = _joined(list(run)), len(self._journals)
            for partition, piece in split(batch, count) if batch.id else [(partition_of(profile, count), batch)]:
                journal = self._journals[partition]
                if self._is_full(journal) and self._is_given_up(journal):
                    journal.shed_rows += len(piece)
                    self._refuse(profile, piece)
                else:
                    journal.append(batch_input(piece), len(piece))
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
