"""Sends measurements. It waits for the daemon, and for room in its queue, rather than drop any."""

import asyncio
import secrets
import time
import warnings
import weakref
from collections import Counter
from typing import Any, Self

from kalmand_clients.connection import Deadline, Keys
from kalmand_clients.sending.acknowledged import Acknowledged
from kalmand_clients.sending.checks import halves, mistake_in, rows_of
from kalmand_clients.sending.outlet import PAUSE, Outlet, Pauses
from kalmand_clients.sending.plain import Plain
from kalmand_protocols import DEFAULT_SENSOR, MEASUREMENTS_ENDPOINT, BadMessage, Batch, Message
from kalmand_protocols.codec import new_packer

_MESSAGE_ROWS = 2000
_PADDING = 16384
_ELEMENTS_A_BYTE = 2
_HELLO_SECONDS = 1.0


class _Sender:
    def __init__(
        self,
        endpoint: str = MEASUREMENTS_ENDPOINT,
        sensor: str = DEFAULT_SENSOR,
        *,
        keys: Keys | None = None,
        timeout: float | None = 10.0,
        queue: int = 1000,
        acknowledged: bool = False,
    ) -> None:
        """`timeout` is how long the daemon may be away before `Unreachable`; one that is only slow is waited for.

        `queue` is how many messages are held meanwhile. If `acknowledged`, each is held until the daemon has
        journalled it, and is taken exactly once even if the daemon is killed.
        """
        self.sensor = sensor
        self._keys, self._timeout, self._queue = keys, timeout, queue
        self._outlet = Outlet(endpoint, keys, queue)
        self._way: Plain | Acknowledged = Plain(self._outlet, timeout)
        self._has_joined, self._is_acknowledged = False, acknowledged
        self._packer = new_packer()
        self._sender = secrets.randbits(52)
        self._sequence: Counter[str] = Counter()
        self._last: tuple[str, bool] | None = None
        self._lock = asyncio.Lock()

    @property
    def connected(self) -> bool:
        return self._way.connected

    def _joining(self) -> Pauses:
        if isinstance(self._way, Acknowledged):
            return
        outlet = self._outlet
        yield from self._way.joining()
        if self._is_acknowledged and not self._has_joined:
            deadline = Deadline(_HELLO_SECONDS)
            while outlet.listen() and not outlet.hello and not deadline.passed:
                yield PAUSE
            if outlet.hello:
                self._way = Acknowledged(outlet, self._keys, self._timeout, self._queue, self._sender)
                weakref.finalize(self, self._way.abandon)
            else:
                text = f"{outlet.link.endpoint} does not acknowledge, so sending goes on without; is it old?"
                warnings.warn(text, stacklevel=4)
        self._has_joined = True

    def _checked(self, measurement: Message) -> Pauses:
        if mistake := mistake_in(measurement):
            warnings.warn(mistake, stacklevel=3)
        return self._sending(self.sensor, measurement)

    def _sending(self, sensor: str, message: Message) -> Pauses:
        if not self._has_joined:
            yield from self._joining()
        limits, rows = self._outlet.limits, rows_of(message)
        payload = b"" if rows > limits["batch_rows"] else self._packed(sensor, message)
        if rows and not 0 < len(payload) <= min(limits["message_bytes"], limits["elements"] // _ELEMENTS_A_BYTE):
            for half in halves(message, rows):
                yield from self._sending(sensor, half)
            return
        if len(payload) > limits["message_bytes"]:
            text = f"{len(payload):,} bytes that cannot be split are over the daemon's limits.message_bytes"
            if isinstance(self._way, Acknowledged):
                raise BadMessage("message_bytes", text)
            warnings.warn(text, stacklevel=4)
        yield from self._way.sending(sensor.encode(), payload)
        self._sequence[sensor] += 1
        self._last = sensor, "lat" in message

    def _packed(self, sensor: str, message: Message) -> bytes:
        stamps: Message = {"sent": time.time()}
        if isinstance(self._way, Plain):  # acknowledged messages have no gaps to count
            stamps["seq"], stamps["sender"] = self._sequence[sensor] + 1, self._sender
            if self._outlet.hello:
                stamps["pauses"] = True
        return self._packer.pack(message | stamps)  # type: ignore[no-any-return]

    def _sending_batch(self, batch: Batch) -> Pauses:
        for part in batch.by_sensor():
            sensor = self.sensor if part.sensor == DEFAULT_SENSOR else str(part.sensor)
            if part.id is None or len(part) <= _MESSAGE_ROWS:
                yield from self._sending(sensor, part.to_message())
                continue
            for first in range(0, len(part), _MESSAGE_ROWS):
                yield from self._sending(sensor, part.take(slice(first, first + _MESSAGE_ROWS)).to_message())

    def _draining(self) -> Pauses:
        if isinstance(self._way, Acknowledged):
            yield from self._way.draining()
        elif self._last is not None and self._way.needs_padding:
            # An empty batch with padding goes last, so that nothing else is in the buffer that may be dropped.
            sensor, is_geodetic = self._last
            empty: Message = {key: [] for key in ("id", "t", *(("lat", "lon") if is_geodetic else ("z",)))}
            payload = self._packed(sensor, empty | {"padding": bytes(_PADDING)})
            yield from self._way.sending(sensor.encode(), payload, to_the_wire=True)


class Publisher(_Sender):
    """`with Publisher(sensor="gps") as publisher: publisher.send(id="a1", t=12.5, z=[105.2, -33.0])`"""

    def connect(self) -> None:
        """Wait until the daemon listens. The first `send` does so too."""
        self._run(self._joining())

    def send(self, **measurement: Any) -> None:
        """One measurement, a batch of columns or a scan, by the keys of the protocol. NumPy arrays are packed.

        It warns of what the daemon would ignore or refuse, and splits a batch that is too long.
        """
        self._run(self._checked(measurement))

    def send_batch(self, batch: Batch) -> None:
        """A batch of any length, under its own sensors' names where it has them."""
        self._run(self._sending_batch(batch))

    def close(self, *, wait: bool = True) -> None:
        """Returns when everything sent has left this process (or is acknowledged), or raises `Unreachable`."""
        try:
            if wait:
                self._run(self._draining())
                self._way.close(self._timeout)
        finally:
            self._way.close()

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
        await self._run(self._checked(measurement))

    async def send_batch(self, batch: Batch) -> None:
        await self._run(self._sending_batch(batch))

    async def close(self, *, wait: bool = True) -> None:
        linger: float | None = 0
        try:
            if wait:
                await self._run(self._draining())
                linger = self._timeout
        finally:
            await asyncio.to_thread(self._way.close, linger)

    async def _run(self, pauses: Pauses) -> None:
        async with self._lock:
            for pause in pauses:
                await asyncio.sleep(pause)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        await self.close(wait=kind is None or self.connected)
