"""Receives results, and says when some were missed or the daemon has restarted."""

import asyncio
import difflib
import secrets
import warnings
from collections import deque
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import zmq
import zmq.asyncio

from kalmand_clients.connection import Deadline, Keys, Link, Unreachable
from kalmand_protocols import RESULTS_ENDPOINT, Message, decode
from kalmand_protocols.vocabulary import RESULT_KINDS

_FAMILIES = tuple(f"{kind}/" for kind in (*RESULT_KINDS, "picture", "stats", "input", "sync"))
_NOT_COLUMNS = ("v", "seq", "epoch", "names", "modes", "page", "last")


@dataclass(frozen=True, slots=True)
class Result:
    """One message. `result["state"]` is a column: a read-only NumPy array, or a list of text."""

    topic: str
    message: Message
    missed: int = 0
    """Messages of this topic that were lost just before this one."""
    restarted: bool = False
    """This is the first result from a daemon with a new `epoch`."""

    @property
    def kind(self) -> str:
        return self.topic.partition("/")[0]

    @property
    def profile(self) -> str:
        return self.topic.partition("/")[2].removesuffix("/")

    def __getitem__(self, key: str) -> Any:
        return self.message[key]

    def rows(self) -> Iterator[dict[str, Any]]:
        """Each row as plain Python values. States and mode probabilities are keyed by their names."""
        count = len(self.message.get("id", ()))
        columns = {}
        for key, value in self.message.items():
            if key not in _NOT_COLUMNS:
                plain = value.tolist() if isinstance(value, np.ndarray) else value
                columns[key] = plain if isinstance(plain, list) and len(plain) == count else [plain] * count
        for key, names in (("state", "names"), ("mode_probability", "modes")):
            if key in columns and names in self.message:
                columns[key] = [dict(zip(self.message[names], row, strict=False)) for row in columns[key]]
        return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def mistake_in_topic(topic: str | bytes) -> str | None:
    name = topic if isinstance(topic, str) else topic.decode(errors="replace")
    if name.endswith("*"):
        return f"no topic begins with {name!r}; topics are prefixes, so leave out the '*'"
    if any(family.startswith(name) or name.startswith(family) for family in _FAMILIES):
        return None
    close = difflib.get_close_matches(name.lower().strip("/").partition("/")[0] + "/", _FAMILIES, 1)
    return f"no topic begins with {name!r}; " + (f"did you mean {close[0]!r}?" if close else f"there are {_FAMILIES}")


class _Receiver:
    def __init__(
        self,
        endpoint: str = RESULTS_ENDPOINT,
        topics: str | Sequence[str] = "estimate/",
        *,
        keys: Keys | None = None,
        timeout: float | None = 10.0,
        queue: int = 10_000,
    ) -> None:
        """`topics` are prefixes. `timeout` bounds `connect`, and `queue` the messages held for a slow reader."""
        self.epoch: int | None = None
        self.missed = 0
        """Messages lost so far, over all topics."""
        self._timeout = timeout
        self._link = Link(zmq.SUB, endpoint, keys, {zmq.RCVHWM: queue})
        self._sync = f"sync/{secrets.token_hex(8)}"
        # Subscriptions made after `connect` travel in order, so the answer to the last one vouches for the rest.
        for topic in (*([topics] if isinstance(topics, str) else topics), self._sync):
            self._link.socket.subscribe(topic)
            if mistake := mistake_in_topic(topic):
                warnings.warn(mistake, stacklevel=2)
        self._synced = self._restarted = False
        self._sequence: dict[str, int] = {}
        self._waiting: deque[Result] = deque()

    @property
    def connected(self) -> bool:
        return self._link.connected

    def silence(self) -> Unreachable:
        """The likely reason why nothing comes."""
        return self._link.unreachable("is silent")

    def _take(self) -> bool:
        """Read one message, if one has come."""
        try:
            frames = self._link.socket.recv_multipart(zmq.NOBLOCK)
        except zmq.Again:
            self._link.revive()
            return False
        topic, message = frames[0].decode(errors="replace"), decode(frames[-1])
        if (epoch := message.get("epoch", self.epoch)) != self.epoch:
            self._restarted, self.epoch = self.epoch is not None, epoch
            self._sequence = dict.fromkeys(self._sequence, 0)
        if topic.startswith("sync/"):
            self._synced |= topic == self._sync
            return True
        sequence = message.get("seq", 0)
        missed = max(sequence - 1 - self._sequence.get(topic, sequence), 0)
        self._sequence[topic] = sequence
        self.missed += missed
        self._waiting.append(Result(topic, message, missed, self._restarted))
        self._restarted = False
        return True

    def _connecting(self) -> Iterator[int]:
        """Yields how many milliseconds to wait for the socket, as `_receiving` does."""
        deadline = Deadline(self._timeout)
        while not self._synced:
            taken = self._take()
            if deadline.passed and not self._synced:
                raise self._link.unreachable("does not confirm the subscription")
            if not taken:
                yield deadline.poll_ms

    def _receiving(self, timeout: float | None) -> Iterator[int]:
        deadline = Deadline(timeout)
        while not self._waiting:
            if not self._take():
                if deadline.passed:
                    return
                yield deadline.poll_ms

    def _next(self) -> Result | None:
        return self._waiting.popleft() if self._waiting else None


class Subscriber(_Receiver):
    """`with Subscriber(topics="estimate/") as results: for result in results: ...`"""

    def connect(self) -> None:
        """Wait until the daemon has the subscriptions: nothing published later is lost to a slow join."""
        for wait in self._connecting():
            self._link.socket.poll(wait)

    def receive(self, timeout: float | None = None) -> Result | None:
        """The next result, or None after `timeout` seconds."""
        for wait in self._receiving(timeout):
            self._link.socket.poll(wait)
        return self._next()

    def close(self) -> None:
        self._link.close()

    def __iter__(self) -> Iterator[Result]:
        return iter(self.receive, None)

    def __enter__(self) -> Self:
        try:
            self.connect()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


async def readable(link: Link, milliseconds: int) -> None:
    poller = zmq.asyncio.Poller()
    poller.register(link.socket, zmq.POLLIN)
    await poller.poll(milliseconds)


class AsyncSubscriber(_Receiver):
    """`Subscriber` for asyncio."""

    async def connect(self) -> None:
        for wait in self._connecting():
            await readable(self._link, wait)

    async def receive(self, timeout: float | None = None) -> Result | None:
        await asyncio.sleep(0)  # a busy stream must not starve other tasks
        for wait in self._receiving(timeout):
            await readable(self._link, wait)
        return self._next()

    async def close(self) -> None:
        await asyncio.sleep(0)  # lets a cancelled wait release the socket first
        self._link.close()

    async def __aiter__(self) -> AsyncIterator[Result]:
        while (result := await self.receive()) is not None:
            yield result

    async def __aenter__(self) -> Self:
        try:
            await self.connect()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
