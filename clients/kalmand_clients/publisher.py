"""Sends measurements. It waits for the daemon's subscription, and for room in its queue, rather than drop any."""

import asyncio
import secrets
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any, Self

import zmq

from kalmand_clients.connection import Deadline, Keys, Link
from kalmand_protocols import DEFAULT_SENSOR, MEASUREMENTS_ENDPOINT, Batch, Message
from kalmand_protocols.codec import new_packer

Pauses = Iterator[float]
"""Work that yields whenever it must wait, so that it is written once for both kinds of caller.

Waiting is by short pauses because a full XPUB still polls as writable.
"""

_MESSAGE_ROWS = 2000
_PAUSE = 0.002
_PADDING = 16384
_SURELY_BUFFERED = 16384


class _Sender:
    def __init__(
        self,
        endpoint: str = MEASUREMENTS_ENDPOINT,
        sensor: str = DEFAULT_SENSOR,
        *,
        keys: Keys | None = None,
        timeout: float | None = 10.0,
        queue: int = 1000,
    ) -> None:
        """`timeout` is how long the daemon may be away before `Unreachable`; one that is only slow is waited for.

        `queue` is how many messages are held meanwhile.
        """
        self.sensor = sensor
        self._timeout = timeout
        self._link = Link(zmq.XPUB, endpoint, keys, {zmq.XPUB_NODROP: 1, zmq.SNDHWM: queue})
        self._packer = new_packer()
        self._sender = secrets.randbits(52)
        self._sequence: Counter[str] = Counter()
        self._subscriptions: set[bytes] = set()
        self._bytes_sent = 0
        self._last: tuple[str, Message] | None = None
        self._turn = asyncio.Lock()

    @property
    def connected(self) -> bool:
        return self._link.connected

    def _subscribed(self) -> bool:
        socket = self._link.socket
        while int(socket.get(zmq.EVENTS)) & zmq.POLLIN:
            frame = socket.recv()
            (self._subscriptions.add if frame[:1] == b"\x01" else self._subscriptions.discard)(frame[1:])
        return bool(self._subscriptions)

    def _joining(self) -> Pauses:
        if not self._subscribed():
            deadline = Deadline(self._timeout)
            while not self._subscribed():
                if deadline.passed:
                    raise self._link.unreachable("takes no measurements from this client; is its key read-only?")
                yield _PAUSE

    def _while_present(self) -> Pauses:
        """Pauses without end, unless the daemon stays away."""
        deadline = Deadline(self._timeout)
        while True:
            if self._link.connected:
                deadline = Deadline(self._timeout)
            elif deadline.passed:
                raise self._link.unreachable("came back too late")
            yield _PAUSE

    def _sending(self, sensor: str, message: Message, *, to_the_wire: bool = False) -> Pauses:
        yield from self._joining()
        stamps = {"seq": self._sequence[sensor] + 1, "sender": self._sender, "sent": time.time()}
        payload = self._packer.pack(message | stamps)
        frame = zmq.Frame(payload, track=True, copy=False) if to_the_wire else payload
        pauses = self._while_present()
        while True:
            try:
                self._link.socket.send(sensor.encode(), zmq.SNDMORE | zmq.NOBLOCK)
                break
            except zmq.Again:
                yield next(pauses)
        tracker = self._link.socket.send(frame, copy=not to_the_wire)
        del frame
        self._sequence[sensor] += 1
        self._bytes_sent += len(payload)
        self._last = sensor, message
        while tracker is not None and not tracker.done:
            yield next(pauses)

    def _sending_batch(self, batch: Batch) -> Pauses:
        for part in batch.by_sensor():
            sensor = self.sensor if part.sensor == DEFAULT_SENSOR else str(part.sensor)
            if part.id is None or len(part) <= _MESSAGE_ROWS:
                yield from self._sending(sensor, part.to_message())
                continue
            for first in range(0, len(part), _MESSAGE_ROWS):
                yield from self._sending(sensor, part.take(slice(first, first + _MESSAGE_ROWS)).to_message())

    def _draining(self) -> Pauses:
        # However long it lingers, ZeroMQ drops its last write buffer (8 KiB) if the kernel's is full at the close.
        # An empty batch with padding goes last, so that nothing else is in that buffer.
        if self._last is None or self._link.socket.closed or (self._bytes_sent < _SURELY_BUFFERED and self.connected):
            return
        sensor, last = self._last
        empty: Message = {key: [] for key in ("id", "t", *(("lat", "lon") if "lat" in last else ("z",)))}
        yield from self._sending(sensor, empty | {"padding": bytes(_PADDING)}, to_the_wire=True)


class Publisher(_Sender):
    """`with Publisher(sensor="gps") as publisher: publisher.send(id="a1", t=12.5, z=[105.2, -33.0])`"""

    def connect(self) -> None:
        """Wait until the daemon listens. The first `send` does so too."""
        self._run(self._joining())

    def send(self, **measurement: Any) -> None:
        """One measurement, a batch of columns or a scan, by the keys of the protocol. NumPy arrays are packed."""
        self._run(self._sending(self.sensor, measurement))

    def send_batch(self, batch: Batch) -> None:
        """A batch of any length, under its own sensors' names where it has them."""
        self._run(self._sending_batch(batch))

    def close(self, *, wait: bool = True) -> None:
        """Returns when everything sent has left this process, or raises `Unreachable`."""
        try:
            if wait:
                self._run(self._draining())
                self._link.close(self._timeout)
        finally:
            self._link.close()

    @staticmethod
    def _run(pauses: Pauses) -> None:
        for pause in pauses:
            time.sleep(pause)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        self.close(wait=kind is None or self.connected)


class AsyncPublisher(_Sender):
    """`Publisher` for asyncio. Tasks may share one."""

    async def connect(self) -> None:
        await self._run(self._joining())

    async def send(self, **measurement: Any) -> None:
        await self._run(self._sending(self.sensor, measurement))

    async def send_batch(self, batch: Batch) -> None:
        await self._run(self._sending_batch(batch))

    async def close(self, *, wait: bool = True) -> None:
        linger: float | None = 0
        try:
            if wait:
                await self._run(self._draining())
                linger = self._timeout
        finally:
            await asyncio.to_thread(self._link.close, linger)

    async def _run(self, pauses: Pauses) -> None:
        async with self._turn:
            for pause in pauses:
                await asyncio.sleep(pause)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        await self.close(wait=kind is None or self.connected)
