"""Reading a stream by sequence number, from any replica. The server keeps no state for the reader."""

import asyncio
import json
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Self

import nats.errors
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.js.errors import NotFoundError

from kalmand.cluster.broker import ANSWER_SECONDS, AWAY, Broker
from kalmand.cluster.formats import unseal
from kalmand.cluster.layout import Stream
from kalmand_protocols import Message

MESSAGES_A_READ = 256
_POLL_SECONDS, _FIRST_WAIT = 0.5, 0.001
_END_OF_BATCH, _NO_MESSAGES = "204", "404"


@dataclass(frozen=True, slots=True)
class Stored:
    sequence: int
    time: float
    """Stamped by the stream's leader, so it is the same for every reader."""
    payload: bytes


async def last_message(broker: Broker, stream: Stream) -> tuple[int, Message]:
    """From the stream's leader. Sequence 0 when there has been none."""
    try:
        last = await broker.js.get_last_msg(stream.name, stream.subject)
    except NotFoundError:
        return 0, {}
    return last.seq or 0, unseal(last.data or b"", f"the last message of {stream.name}")


class StreamReader:
    """`async with StreamReader(...) as reader`. `position` is the sequence number last read."""

    def __init__(self, broker: Broker, stream: Stream, position: int, read_bytes: int, follow: bool = True) -> None:
        self.position = position
        self.end = position
        """The last sequence number known to be stored."""
        self._broker, self._stream, self._read_bytes, self._follow = broker, stream, read_bytes, follow
        self._inbox, self._reads = broker.client.new_inbox(), 0
        self._received: list[Stored] = []
        self._status: str | None = None
        self._answered, self._rung = asyncio.Event(), asyncio.Event()
        self._subscriptions: list[Subscription] = []
        self._rung.set()

    async def __aenter__(self) -> Self:
        client = self._broker.client
        self._subscriptions.append(await client.subscribe(f"{self._inbox}.*", cb=self._receive))
        if self._follow:
            self._subscriptions.append(await client.subscribe(self._stream.bell, cb=self._hear))
        return self

    async def __aexit__(self, *exception: object) -> None:
        for subscription in self._subscriptions:
            with suppress(*AWAY):
                await subscription.unsubscribe()

    async def wait_and_read(self) -> list[Stored]:
        """Empty after a moment without messages. The bell can be lost, so it only cuts the wait short."""
        if self.end <= self.position:
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_SECONDS):
                    await self._rung.wait()
        self._rung.clear()
        wait = _FIRST_WAIT
        while not (stored := await self.read()) and self.end > self.position and wait < _POLL_SECONDS:
            await asyncio.sleep(wait)  # a follower answered, and it has not heard yet that the message is committed
            wait *= 2
        return stored

    async def read(self) -> list[Stored]:
        """The next messages. Where the stream has dropped some, the first one's sequence number shows it."""
        stored = await self._broker.persist("read a stream", self._request)
        self.position = stored[-1].sequence if stored else self.position
        return stored

    async def _request(self) -> list[Stored]:
        self._reads += 1
        self._received, self._status = [], None
        self._answered.clear()
        request = {"seq": self.position + 1, "batch": MESSAGES_A_READ, "max_bytes": self._read_bytes}
        await self._broker.client.publish(
            f"$JS.API.DIRECT.GET.{self._stream.name}",
            json.dumps({**request, "next_by_subj": self._stream.subject}).encode(),
            f"{self._inbox}.{self._reads}",
        )
        with suppress(TimeoutError):
            async with asyncio.timeout(ANSWER_SECONDS):
                await self._answered.wait()
        self._answered.set()
        if not self._received and self._status not in (_END_OF_BATCH, _NO_MESSAGES):
            raise nats.errors.Error(f"{self._stream.name} answered {self._status or 'nothing'}")
        return self._received

    async def _receive(self, message: Msg) -> None:
        if self._answered.is_set() or not message.subject.endswith(f".{self._reads}"):
            return
        headers = message.headers or {}
        if "Status" in headers:
            self._status = headers["Status"]
            self._answered.set()
        elif int(headers["Nats-Last-Sequence"]) != (self._received[-1].sequence if self._received else 0):
            self._answered.set()  # one was lost on the way, so ask again from there
        else:
            sequence, stamp = int(headers["Nats-Sequence"]), datetime.fromisoformat(headers["Nats-Time-Stamp"])
            self._received.append(Stored(sequence, stamp.timestamp(), message.data))
            self.end = max(self.end, sequence + int(headers["Nats-Num-Pending"]))

    async def _hear(self, message: Msg) -> None:
        self.end = max(self.end, int((message.headers or {}).get("Nats-Sequence", 0)))
        if self.end > self.position:
            self._rung.set()
        else:
            self._rung.clear()
