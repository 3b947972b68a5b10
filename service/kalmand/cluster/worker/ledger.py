"""A partition's stream of results, which is also its fence.

Each message names its `worker` and `term` (one spell of ownership), the sequence number of the journal `through`
which inputs are answered, the `snapshots` that count, oldest first, and the `rulings`. The server stores it only if
the message before it is the one that the writer expects.
"""

import secrets
from collections.abc import Awaitable, Callable
from functools import partial

from nats.js.api import Header
from nats.js.errors import APIError

from kalmand.cluster.broker import Broker
from kalmand.cluster.formats import cut, seal
from kalmand.cluster.layout import Stream
from kalmand.cluster.stream_reader import last_message
from kalmand.cluster.worker.rulings import Rulings
from kalmand_protocols import Message, encode

_WRONG_LAST_SEQUENCE = (10071, 10164)


class Fenced(Exception):
    """Another worker has the partition."""


class Ledger:
    def __init__(self, broker: Broker, stream: Stream, worker: str) -> None:
        self.term = secrets.token_hex(8)
        self.through = 0
        self.snapshots: list[Message] = []
        self.rulings = Rulings()
        self._broker, self._stream, self._worker = broker, stream, worker
        self.last = 0
        """The sequence number of our last message."""

    async def take_over(self, renew_lease: Callable[[], Awaitable[bool]]) -> None:
        """After this no earlier owner can write, and `through` and `snapshots` are what they left."""
        while True:
            self.last, last = await self._broker.persist(
                "read the results", partial(last_message, self._broker, self._stream)
            )
            self.through, self.snapshots = last.get("through", 0), last.get("snapshots", [])
            self.rulings = Rulings.inherit(last.get("rulings", {}), self.through)
            # Between the read and the write, so that a worker paused anywhere here cannot fence its successor.
            if not await self._broker.persist("renew a lease", renew_lease):
                raise Fenced
            try:
                await self.commit(b"", self.through)
            except Fenced:
                continue
            return

    async def commit(self, report: bytes, through: int, snapshots: list[Message] | None = None) -> None:
        """The last part is the commit: if that is never written, the next owner reports these inputs afresh."""
        if through > self.through:
            self.rulings.note_progress(self.snapshots[0]["position"] if len(self.snapshots) > 1 else 0)
        own: Message = {"worker": self._worker, "term": self.term, "rulings": self.rulings.export()}
        for part in cut(report, max(self._broker.part_bytes - len(encode(own["rulings"])), 256)):
            reached, kept = (self.through, self.snapshots) if part["more"] else (through, snapshots or self.snapshots)
            payload = seal({**own, "through": reached, "snapshots": kept, **part})
            self.last = await self._broker.persist("write results", partial(self._append, payload))
            self.through, self.snapshots = reached, kept

    async def _append(self, payload: bytes) -> int:
        condition = {Header.EXPECTED_LAST_SUBJECT_SEQUENCE.value: str(self.last)}
        try:
            return (await self._broker.js.publish(self._stream.subject, payload, headers=condition)).seq
        except APIError as error:
            if error.err_code not in _WRONG_LAST_SEQUENCE:
                raise
            sequence, last = await last_message(self._broker, self._stream)
            if sequence <= self.last:
                raise  # some write is still being replicated
            if last["term"] != self.term:
                raise Fenced from None
            return sequence  # an earlier attempt was stored, and its acknowledgement was lost
