"""Sending without acknowledgements. It waits for room in the queue, and while the daemon stops, rather than drop."""

import zmq

from kalmand_clients.connection import Deadline
from kalmand_clients.sending.outlet import PAUSE, Outlet, Pauses

_SURELY_BUFFERED = 16384
_ABANDONED_LINGER = 1.0


class Plain:
    def __init__(self, outlet: Outlet, timeout: float | None) -> None:
        self.outlet = outlet
        self._timeout = timeout
        self._bytes_sent = 0
        outlet.link.linger_if_dropped(_ABANDONED_LINGER)

    @property
    def connected(self) -> bool:
        return self.outlet.link.connected

    @property
    def needs_padding(self) -> bool:
        """However long it lingers, ZeroMQ drops its last write buffer (8 KiB) if the kernel's is full at the close."""
        return not self.outlet.link.socket.closed and not (self._bytes_sent < _SURELY_BUFFERED and self.connected)

    def joining(self) -> Pauses:
        return self.outlet.joining(self._timeout)

    def sending(self, topic: bytes, payload: bytes, to_the_wire: bool = False) -> Pauses:
        outlet, pauses = self.outlet, self._while_present()
        while True:
            if not outlet.listen():
                yield from self.joining()
            if not outlet.is_stopping and outlet.begin(topic):
                break
            yield next(pauses)
        self._bytes_sent += len(payload)
        if not to_the_wire:
            outlet.finish(payload)
            return
        tracker = outlet.link.socket.send(zmq.Frame(payload, track=True, copy=False), copy=False)
        while tracker is not None and not tracker.done:
            yield next(pauses)

    def close(self, linger: float | None = 0) -> None:
        self.outlet.link.close(linger)

    def _while_present(self) -> Pauses:
        """Pauses without end, unless the daemon stays away."""
        deadline = Deadline(self._timeout)
        while True:
            if self.connected:
                deadline = Deadline(self._timeout)
            elif deadline.passed:
                raise self.outlet.link.unreachable("came back too late")
            yield PAUSE
