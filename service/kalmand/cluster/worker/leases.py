"""Who is there, and who has which partition: keys that the server expires, written with revision checks."""

import asyncio
import secrets
import time
from dataclasses import dataclass

from nats.js.errors import KeyNotFoundError, KeyWrongLastSequenceError
from nats.js.kv import KeyValue

from kalmand.cluster.broker import Broker
from kalmand.cluster.layout import Layout
from kalmand_protocols import KalmandError


class Lease:
    def __init__(self, leases: Leases, key: str) -> None:
        self.key = key
        self._leases, self._holder = leases, secrets.token_hex(8).encode()
        self._revision = 0
        self._lock = asyncio.Lock()

    async def renew(self) -> bool:
        """Also takes it, if it is free. False if someone else has it."""
        bucket = self._leases.bucket
        async with self._lock:
            try:
                self._revision = await bucket.update(self.key, self._holder, last=self._revision)
            except KeyWrongLastSequenceError:  # expired, taken, or ours under a revision that we never heard of
                try:
                    entry = await bucket.get(self.key)
                except KeyNotFoundError:
                    revision = 0
                else:
                    if entry.value != self._holder:
                        return False
                    revision = entry.revision or 0
                self._revision = await bucket.update(self.key, self._holder, last=revision)
            return True

    async def release(self) -> None:
        """Removes our own revisions only, so it cannot hurt a later holder."""
        async with self._lock:
            if self._revision:
                await self._leases.purge(self.key, self._revision)


@dataclass(frozen=True)
class Members:
    workers: list[str]
    """Oldest first."""
    taken: set[int]

    def share(self, worker: str, partitions: int) -> int:
        """Equal shares. Older workers take the remainder, so those beyond the number of partitions stand by."""
        if worker not in self.workers:
            return 0
        each, remainder = divmod(partitions, len(self.workers))
        return each + (self.workers.index(worker) < remainder)


class Leases:
    def __init__(self, broker: Broker, layout: Layout) -> None:
        self._js, self._stream, self._prefix = broker.js, f"KV_{layout.leases}", f"$KV.{layout.leases}."
        self.bucket = KeyValue(layout.leases, self._stream, self._prefix, broker.js, direct=False)
        self.seconds, self._layout = layout.lease, layout
        self.membership = Lease(self, f"worker.{time.time_ns():020}-{secrets.token_hex(4)}")

    def of_partition(self, partition: int) -> Lease:
        return Lease(self, f"partition.{partition}")

    async def read_members(self) -> Members:
        """One request: the names of the live keys say it all."""
        info = await self._js.stream_info(self._stream, subjects_filter=">")
        if (info.config.metadata or {}).get("birth") != self._layout.birth:
            raise KalmandError(f"the cluster {self._layout.name!r} was created anew; restart this worker")
        self.seconds = info.config.max_age or self.seconds
        keys = sorted(subject.removeprefix(self._prefix) for subject in info.state.subjects or ())
        numbers = (key.removeprefix("partition.") for key in keys)
        return Members([key for key in keys if key.startswith("worker.")], {int(n) for n in numbers if n.isdecimal()})

    async def purge(self, key: str, revision: int) -> None:
        await self._js.purge_stream(self._stream, seq=revision + 1, subject=self._prefix + key)
