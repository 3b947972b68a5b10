"""An XPUB to the daemon, and what the daemon has said through it."""

from collections.abc import Iterator

import zmq
from zmq.backend import Socket as Backend

from kalmand_clients.connection import Deadline, Keys, Link
from kalmand_protocols import Message
from kalmand_protocols.delivery import DEFAULT_LIMITS, read_notice

Pauses = Iterator[float]
"""Work that yields whenever it must wait, so that it is written once for both kinds of caller.

Waiting is by short pauses because a full XPUB still polls as writable.
"""

PAUSE = 0.002
NO_SUBSCRIPTION = "takes no measurements from this client; is its key read-only?"
_MORE, _NOBLOCK, _EVENTS, _POLLIN = int(zmq.SNDMORE), int(zmq.NOBLOCK), int(zmq.EVENTS), int(zmq.POLLIN)


class Outlet:
    def __init__(self, endpoint: str, keys: Keys | None, queue: int) -> None:
        options: dict[int, int] = {zmq.XPUB_NODROP: 1, zmq.XPUB_VERBOSE: 1, zmq.SNDHWM: queue}
        self.link = Link(zmq.XPUB, endpoint, keys, options)
        self.hello: Message = {}
        """Empty if the other side is not a daemon, or is one that does not acknowledge."""
        self.limits = dict(DEFAULT_LIMITS)
        self.wants_acknowledgements = False
        self.acknowledged: dict[int, int] = {}
        self._subscriptions: set[bytes] = set()
        self._is_stopping = False

    def listen(self) -> bool:
        """Whether the daemon subscribes."""
        socket = self.link.socket
        while int(Backend.get(socket, _EVENTS)) & _POLLIN:
            frame = socket.recv()
            if frame[1:2] != b"\xff":
                (self._subscriptions.add if frame[:1] == b"\x01" else self._subscriptions.discard)(frame[1:])
                self._is_stopping = False
            match notice := read_notice(frame):
                case {"notice": "hello"}:
                    self.hello = notice
                    self.limits = {key: notice.get(key, usual) for key, usual in DEFAULT_LIMITS.items()}
                case {"notice": "stopping"}:
                    self._is_stopping = True
                case {"notice": "ack", "numbers": numbers}:
                    self.acknowledged.update(numbers if self.wants_acknowledgements else ())
        return bool(self._subscriptions)

    @property
    def is_stopping(self) -> bool:
        """What is sent now might not be read. Once the daemon has gone, ZeroMQ keeps it for the next."""
        self._is_stopping = self._is_stopping and self.link.connected
        return self._is_stopping

    def begin(self, topic: bytes) -> bool:
        """False if the queue is full. If not, the other frames must follow."""
        try:
            Backend.send(self.link.socket, topic, _MORE | _NOBLOCK)
        except zmq.Again:
            return False
        return True

    def finish(self, payload: bytes, stamp: bytes | None = None) -> None:
        Backend.send(self.link.socket, payload, _MORE if stamp else 0)
        if stamp:
            Backend.send(self.link.socket, stamp, 0)

    def joining(self, timeout: float | None) -> Pauses:
        deadline = Deadline(timeout)
        while not self.listen():
            if deadline.passed:
                raise self.link.unreachable(NO_SUBSCRIPTION)
            self.link.revive()
            yield PAUSE
