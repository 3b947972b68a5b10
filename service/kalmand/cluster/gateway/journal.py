"""A gateway's way into one partition's journal: in order, one message in flight, retried until it is stored."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmand.cluster.broker import Broker
from kalmand.cluster.formats import cut, seal
from kalmand.cluster.layout import Stream
from kalmand_protocols import KalmandError, Message, encode

_RECORD_BYTES = 256 * 1024
_MOST_MARKS = 10_000

Origin = tuple[int, NDArray[np.uint64]]
"""An acknowledged sender, and for each row the number of the message that it came in."""


class _Waiting(NamedTuple):
    record: bytes
    rows: int
    origin: Origin | None


class Journal:
    def __init__(
        self, broker: Broker, stream: Stream, sender: str, on_stored: Callable[[], None] = lambda: None
    ) -> None:
        self.appended = self.stored = 0
        """Counts of records."""
        self._on_stored = on_stored
        self.waiting_bytes = self.waiting_rows = self.stored_rows = self.shed_rows = 0
        self.position = 0
        """The sequence number of the last message that we stored."""
        self.has_written = False
        """Since the caller last cleared this."""
        self._broker, self._stream, self._sender = broker, stream, sender
        self._number = 0
        self._waiting: deque[_Waiting] = deque()
        self._ready = asyncio.Event()
        self._trying_since: float | None = None
        self._marks: deque[tuple[int, float]] = deque()

    @property
    def stalled_seconds(self) -> float:
        since = self._trying_since  # read once, as the HTTP thread asks too
        return 0.0 if since is None else time.monotonic() - since

    def lag_seconds(self, answered: int) -> float:
        """The age of the oldest message of ours that comes after the sequence number `answered`."""
        while self._marks and self._marks[0][0] <= answered:
            self._marks.popleft()
        return time.monotonic() - self._marks[0][1] if self._marks else 0.0

    def append(self, record: Message, rows: int = 0, origin: Origin | None = None) -> None:
        self._waiting.append(_Waiting(encoded := encode(record), rows, origin))
        self.appended += 1
        self.waiting_bytes += len(encoded)
        self.waiting_rows += rows
        self._ready.set()

    def tick(self) -> None:
        """Write a message even if there are no inputs: its time stamp is how time passes for the partition."""
        self._ready.set()

    async def run(self) -> None:
        while await self._ready.wait():
            # What arrived during the last round trip goes as one message.
            taken, size = list[_Waiting](), 0
            while self._waiting and size < _RECORD_BYTES:
                taken.append(self._waiting.popleft())
                size += len(taken[-1].record)
            record: Message = {"inputs": [each.record for each in taken]}
            if origins := [(index, *each.origin) for index, each in enumerate(taken) if each.origin]:
                record["origins"] = origins
            for part in cut(encode(record), self._broker.part_bytes):
                await self._store(part)
            rows = sum(each.rows for each in taken)
            self.waiting_bytes -= size
            self.waiting_rows -= rows
            self.stored_rows += rows
            self.stored += len(taken)
            self._on_stored()
            if not self._waiting:
                self._ready.clear()

    async def _store(self, part: Message) -> None:
        self._number += 1
        self._trying_since = time.monotonic()
        payload = seal({"sender": self._sender, "number": self._number, **part})
        publish = partial(self._broker.js.publish, self._stream.subject, payload)
        position = (await self._broker.persist("write to the journal", publish)).seq
        if position <= self.position:
            raise KalmandError(f"{self._stream.name} has lost messages, or was created anew; restart every process")
        self.position, self._trying_since, self.has_written = position, None, True
        if len(self._marks) < _MOST_MARKS:
            self._marks.append((self.position, time.monotonic()))
