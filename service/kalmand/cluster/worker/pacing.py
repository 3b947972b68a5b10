"""Computing in short slices, so that the event loop renews the leases however slow a batch is.

Results do not depend on how a batch is cut. A scan cannot be cut, so one that may be slow runs in a thread.
"""

import asyncio
import time
from contextlib import AbstractAsyncContextManager

from kalmand.cluster.worker.partition_engine import PartitionEngine
from kalmand.serving.journal.inputs import batch_input, batch_of
from kalmand.serving.pace import Pace
from kalmand.serving.warming import in_background
from kalmand_protocols import Batch, KalmandError, Message

_SLICE_SECONDS, _REST_SECONDS = 0.02, 0.001
_FIRST_ROWS = 8


class Pacer:
    """One for each worker."""

    def __init__(self) -> None:
        self._pace = Pace(_SLICE_SECONDS)
        self._worked = 0.0
        self._lock = asyncio.Lock()
        self._in_thread: PartitionEngine | None = None

    def is_busy_with(self, core: PartitionEngine | None) -> bool:
        """If so, nothing else may look at its Engine."""
        return core is not None and core is self._in_thread

    def alone(self) -> AbstractAsyncContextManager[None]:
        return self._lock

    async def apply(self, core: PartitionEngine, record: Message) -> None:
        """Other partitions run between its slices."""
        batch, done = batch_of(record), -1
        while done < len(batch):
            async with self._lock:
                done = await self._run_slice(core, batch, max(done, 0))

    async def apply_alone(self, core: PartitionEngine, record: Message) -> None:
        """Within `alone`."""
        batch, done = batch_of(record), -1
        while done < len(batch):
            done = await self._run_slice(core, batch, max(done, 0))

    async def _run_slice(self, core: PartitionEngine, batch: Batch, first: int) -> int:
        """Returns the next row."""
        profile = _profile_of(core, batch)
        most, begun = self._pace.rows.setdefault(profile, _FIRST_ROWS), time.perf_counter()
        is_whole = batch.id is None or len(batch) <= most
        part = batch if is_whole and not first else batch.take(slice(first, first + most))
        if len(part) > most:
            self._in_thread = core
            try:
                await in_background(lambda: core.apply(batch_input(part)))
            finally:
                self._in_thread = None
        else:
            core.apply(batch_input(part))
        spent = time.perf_counter() - begun
        self._pace.learn(profile, len(part), spent)
        self._worked += spent
        if self._worked > _SLICE_SECONDS:
            self._worked = 0.0
            await asyncio.sleep(_REST_SECONDS)
        return first + len(part)


def _profile_of(core: PartitionEngine, batch: Batch) -> str:
    sensor = batch.sensor if isinstance(batch.sensor, str) else batch.sensor[0]
    try:
        return "" if core.engine is None else core.engine.route(sensor, batch.geodetic, batch.width)
    except KalmandError:
        return ""
