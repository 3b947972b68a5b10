"""Where measurements come in: the socket that binds, and one for each sensor that the daemon connects to."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import zmq

from kalmand.serving.monitoring.logs import Complaints, log
from kalmand.serving.transport.access import Revoker
from kalmand.serving.transport.connections import Connections
from kalmand.serving.transport.sockets import Frames, Reader, Sockets, drain, is_readable

_RETRY_SECONDS = 0.5


@dataclass
class _Inlet:
    endpoint: str | None
    """None for the one that binds."""
    socket: zmq.Socket[bytes]
    connections: Connections
    revoker: Revoker | None
    reader: Reader | None = None
    is_behind: bool = False
    is_down: bool = False
    losses: int = 0
    retry_at: float | None = None


class Inlets:
    def __init__(self, sockets: Sockets, endpoints: list[str], complaints: Complaints) -> None:
        self._sockets, self._complaints = sockets, complaints
        self._subscriptions: list[bytes] = []
        self._take: Callable[[list[Frames]], None] | None = None
        self._is_paused = False
        self._inlets = [self._inlet(None, sockets.measurements, sockets.senders)]
        self._inlets += [self._inlet(endpoint, *sockets.connect(endpoint)) for endpoint in endpoints]

    @property
    def is_behind(self) -> bool:
        """More is waiting, as far as the last read could tell."""
        return any(inlet.is_behind for inlet in self._inlets) or self._is_paused

    @property
    def is_paused(self) -> bool:
        return self._is_paused

    @property
    def has_input(self) -> bool:
        """Only after subscribing, or it throws that input away."""
        return any(is_readable(inlet.socket) for inlet in self._inlets)

    def announce(self, subscription: bytes) -> None:
        """To every sender, now and when one connects."""
        self._subscriptions.append(subscription)
        self._tell(zmq.SUBSCRIBE, subscription)

    def withdraw(self, subscription: bytes) -> None:
        self._subscriptions.remove(subscription)
        self._tell(zmq.UNSUBSCRIBE, subscription)

    def listen(self, take: Callable[[list[Frames]], None]) -> None:
        self._take = take
        self.resume()

    def pause(self) -> None:
        self._is_paused = True
        for inlet in self._inlets:
            if inlet.reader:
                inlet.reader.pause()

    def resume(self) -> None:
        self._is_paused = False
        for inlet in self._inlets if self._take else ():
            inlet.reader = inlet.reader or Reader(inlet.socket, partial(self._read, inlet), self._complaints)
            inlet.reader.resume()

    def cut_off_revoked(self) -> None:
        for inlet in self._inlets:
            if inlet.revoker:
                inlet.revoker.review()

    def check(self) -> None:
        """Call often. ZeroMQ connects again by itself, except after a protocol error."""
        for index, inlet in enumerate(self._inlets):
            connections = inlet.connections
            connections.update()
            if inlet.endpoint is None:
                continue
            if connections.losses > inlet.losses:
                inlet.losses, inlet.is_down = connections.losses, True
                self._complaints.add(f"lost {inlet.endpoint}", f"lost the sensor at {inlet.endpoint}; connecting again")
            if inlet.is_down and connections.is_established:
                inlet.is_down = False
                log.info("connected to the sensor at %s again", inlet.endpoint)
            if not connections.has_given_up:
                inlet.retry_at = None
            elif inlet.retry_at is None:
                inlet.retry_at = time.monotonic() + _RETRY_SECONDS
            elif time.monotonic() > inlet.retry_at and not (inlet.is_behind or self._is_paused):
                self._inlets[index] = self._reopened(inlet, inlet.endpoint)
                self.resume()

    def close(self) -> None:
        """From here on senders keep what they have."""
        self.pause()
        for inlet in self._inlets:
            inlet.connections.close()
            inlet.socket.close()
        self._inlets = []

    def _inlet(self, endpoint: str | None, socket: zmq.Socket[bytes], connections: Connections) -> _Inlet:
        authenticator = self._sockets.authenticator
        return _Inlet(
            endpoint, socket, connections, Revoker(authenticator, connections, True) if authenticator else None
        )

    def _reopened(self, old: _Inlet, endpoint: str) -> _Inlet:
        causes = "a message over twice limits.message_bytes, a refused key, or a socket that is no PUB"
        self._complaints.add(f"broken {endpoint}", f"the sensor at {endpoint} broke the protocol: {causes}")
        new = self._inlet(endpoint, *self._sockets.connect(endpoint))
        new.is_down = True
        for subscription in self._subscriptions:
            new.socket.set(zmq.SUBSCRIBE, subscription)
        if old.reader:
            old.reader.pause()
        old.connections.close()
        old.socket.close()
        return new

    def _tell(self, option: int, subscription: bytes) -> None:
        for inlet in self._inlets:
            inlet.socket.set(option, subscription)
            if inlet.reader and not self._is_paused:
                inlet.reader.resume()  # that can swallow the socket's signal

    def _read(self, inlet: _Inlet) -> bool:
        received, inlet.is_behind = drain(inlet.socket, inlet.revoker.admits if inlet.revoker else None)
        if received and self._take:
            self._take(received)
        return inlet.is_behind
