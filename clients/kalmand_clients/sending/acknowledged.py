"""Sending that keeps each message until the daemon has acknowledged it, and sends it again if need be.

The daemon takes a sender's messages only in the order of their numbers, so to send too many is always safe.
"""

import threading
import time
import warnings
from collections import deque

import zmq

from kalmand_clients.connection import Deadline, Keys, Link, Unreachable
from kalmand_clients.sending.outlet import NO_SUBSCRIPTION, PAUSE, Outlet, Pauses
from kalmand_protocols import KalmandError, decode
from kalmand_protocols.delivery import ACK_TOPIC, STAMP

_MOST_BYTES = 64 * 2**20
_TEND_SECONDS, _REPEAT_SECONDS, _ABANDONED_SECONDS = 0.05, 10.0, 1.0


class Acknowledged:
    """A thread tends the sockets between calls, so that a sender that has fallen silent still repeats."""

    def __init__(self, outlet: Outlet, keys: Keys | None, timeout: float | None, queue: int, sender: int) -> None:
        self.outlet, outlet.wants_acknowledgements = outlet, True
        self._keys, self._timeout, self._queue, self._sender = keys, timeout, queue or 2**31, sender
        self._kept: deque[tuple[bytes, bytes]] = deque()
        self._bytes = self._acknowledged = self._handed_over = 0
        """`_kept` are the messages after the last acknowledged; ZeroMQ has had the first `_handed_over` of them."""
        self._connections = outlet.link.connections if outlet.link.connected else 0
        self._repeat_at = 0.0
        self._answers: Link | None = None
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._last_call: Deadline | None = None
        self._thread = threading.Thread(target=self._tend_until_closed, name="kalmand publisher", daemon=True)
        self._thread.start()

    @property
    def connected(self) -> bool:
        with self._lock:
            return self.outlet.link.connected

    def sending(self, topic: bytes, payload: bytes) -> Pauses:
        if self._is_full():
            pauses = self._while_present()
            while self._is_full():
                yield next(pauses)
        with self._lock:
            if self._closed.is_set():
                raise KalmandError("the publisher is closed")
            if not self._kept:
                self._repeat_at = time.monotonic() + _REPEAT_SECONDS
            self._kept.append((topic, payload))
            self._bytes += len(payload)
            self._hand_over()

    def draining(self) -> Pauses:
        pauses = self._while_present()
        while self._kept and not self._closed.is_set():
            yield next(pauses)

    def close(self, linger: float | None = 0) -> None:
        with self._lock:
            self._closed.set()
            self.outlet.link.close()
            if self._answers:
                self._answers.close()

    def abandon(self) -> None:
        """For a publisher that is dropped. Any thread may call this at any moment, so it takes no lock."""
        self._last_call = Deadline(_ABANDONED_SECONDS)
        if threading.current_thread() is not self._thread:
            self._thread.join(2 * _ABANDONED_SECONDS)

    def _is_full(self) -> bool:
        return len(self._kept) >= self._queue or self._bytes >= _MOST_BYTES

    def _while_present(self) -> Pauses:
        deadline = Deadline(self._timeout)
        while True:
            with self._lock:
                before = self._acknowledged
                self._tend()
                if self.outlet.link.connected:
                    deadline = Deadline(self._timeout)
                elif deadline.passed:
                    error = self.outlet.link.unreachable(NO_SUBSCRIPTION)
                    raise Unreachable(f"{error} {len(self._kept):,} message(s) are not acknowledged.")
            yield 0 if self._acknowledged > before else PAUSE

    def _tend_until_closed(self) -> None:
        while not self._closed.wait(_TEND_SECONDS):
            with self._lock:
                if not self._closed.is_set():
                    self._tend()
            if self._last_call and (self._last_call.passed or not self._kept):
                self.close()

    def _tend(self) -> None:
        outlet, now = self.outlet, time.monotonic()
        outlet.link.revive()
        outlet.listen()
        reached = max(outlet.acknowledged.pop(self._sender, 0), self._read_answers())
        outlet.acknowledged.clear()
        if (count := min(reached - self._acknowledged, len(self._kept))) > 0:
            self._bytes -= sum(len(self._kept.popleft()[1]) for _ in range(count))
            self._acknowledged, self._handed_over = self._acknowledged + count, max(self._handed_over - count, 0)
            self._repeat_at = now + _REPEAT_SECONDS
        is_overdue = now > self._repeat_at and self._handed_over == len(self._kept)
        if outlet.link.connections != self._connections or is_overdue:
            self._connections, self._handed_over, self._repeat_at = outlet.link.connections, 0, now + _REPEAT_SECONDS
        self._hand_over()

    def _hand_over(self) -> None:
        outlet = self.outlet
        while self._handed_over < len(self._kept) and outlet.listen() and not outlet.is_stopping:
            topic, payload = self._kept[self._handed_over]
            if len(payload) > outlet.limits["message_bytes"]:  # it could end every connection that it is sent on
                warnings.warn(f"a message of {len(payload):,} bytes is lost to limits.message_bytes", stacklevel=1)
                self._bytes, payload = self._bytes - len(payload), b""
                self._kept[self._handed_over] = topic, payload
            if not outlet.begin(topic):
                return
            self._handed_over += 1
            outlet.finish(payload, STAMP.pack(self._sender, self._acknowledged + self._handed_over, self._acknowledged))

    def _read_answers(self) -> int:
        """From the results socket. Where that cannot be reached, the daemon answers by notices."""
        endpoint = _beside(self.outlet.link.endpoint, str(self.outlet.hello.get("results")))
        if self._answers and self._answers.endpoint != endpoint:
            self._answers.close()
            self._answers = None
        if endpoint is None:
            return 0
        if self._answers is None:
            self._answers = Link(zmq.SUB, endpoint, self._keys)
            self._answers.socket.subscribe(f"{ACK_TOPIC}{self._sender}/")
        self._answers.revive()
        reached = 0
        while int(self._answers.socket.get(zmq.EVENTS)) & zmq.POLLIN:
            reached = max(reached, decode(self._answers.socket.recv_multipart()[-1]).get("number", 0))
        return reached


def _beside(measurements: str, results: str) -> str | None:
    """Where the results socket is, seen from here: on the host that we send to, whatever the daemon calls itself."""
    port = results.rpartition(":")[2]
    if measurements.startswith("tcp://") and results.startswith("tcp://") and port.isdecimal():
        return f"{measurements.rpartition(':')[0]}:{port}"
    if measurements.startswith("ipc://") and results.startswith(("ipc:///", "tcp://127.0.0.1:")):
        return results
    return None
