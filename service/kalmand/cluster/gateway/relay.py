"""A gateway's view of one partition: follows its stream of results, and hands each report on once."""

import time
from collections.abc import Callable
from functools import partial

from nats.aio.msg import Msg

from kalmand.cluster.broker import Broker
from kalmand.cluster.formats import join, unseal, unsqueeze
from kalmand.cluster.layout import Stream
from kalmand.cluster.stream_reader import StreamReader, last_message
from kalmand_protocols import Message

_READ_BYTES = 2 * 2**20
_SILENT_SECONDS = 4.0


class Relay:
    def __init__(
        self, broker: Broker, stream: Stream, deliver: Callable[[Message], None], note_loss: Callable[[int], None]
    ) -> None:
        self.worker = self.term = self.settings = ""
        self.through = self.received = 0
        self.tracks: dict[str, int] = {}
        self._heard_at = -float("inf")
        self._broker, self._stream, self._deliver, self._note_loss = broker, stream, deliver, note_loss
        self._reader = StreamReader(broker, stream, 0, _READ_BYTES)
        self._parts: list[bytes] = []

    @property
    def backlog(self) -> int:
        """Messages of results that are stored and not yet relayed."""
        return max(self._reader.end - self._reader.position, 0)

    @property
    def has_worker(self) -> bool:
        """The gateway writes every second or two, and a live worker answers each time."""
        return time.monotonic() - self._heard_at < _SILENT_SECONDS

    async def join(self) -> None:
        """Start from the present: like a daemon's, a gateway's subscribers get what comes while it runs."""
        position, last = await self._broker.persist(
            "read the results", partial(last_message, self._broker, self._stream)
        )
        self._reader.position = position
        if last:
            self._note(last)

    async def run(self) -> None:
        async with self._reader as reader:
            while True:
                expected = reader.position + 1
                for stored in await reader.wait_and_read():
                    if stored.sequence != expected:
                        self._parts.clear()
                        self._note_loss(stored.sequence - expected)
                    expected = stored.sequence + 1
                    self._take(unseal(stored.payload, f"message {stored.sequence} of {self._stream.name}"))

    async def listen(self, subject: str) -> None:
        """Instead of `run`: know the partition from its owner's news, and leave its results to other gateways."""

        async def hear(message: Msg) -> None:
            news = unseal(message.data, "a worker's news")
            if news["sequence"] >= self._reader.position:  # or else a former owner's
                self._reader.position, self._heard_at = news["sequence"], time.monotonic()
                self._note(news)
                self._report({"counts": {}, "results": [], **news})

        await self._broker.client.subscribe(subject, cb=hear)

    def _take(self, message: Message) -> None:
        self._note(message)
        self._heard_at = time.monotonic()
        if record := join(self._parts, message):
            self._report(unsqueeze(record))

    def _report(self, report: Message) -> None:
        self.tracks, self.received, self.settings = report["tracks"], report["received"], report["settings"]
        self._deliver(report)

    def _note(self, message: Message) -> None:
        self.worker, self.term, self.through = message["worker"], message["term"], message["through"]
