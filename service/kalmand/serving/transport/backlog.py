"""A bound in bytes on what a socket holds for peers that do not read. ZeroMQ's own bound counts messages."""

import time
from collections import Counter

import zmq

from kalmand.serving.monitoring.logs import Complaints
from kalmand.serving.transport.connections import Connections
from kalmand.serving.transport.sockets import is_readable, send

_MARKS = 32
_SLOW_FROM, _SLOWEST = 10, 100
_MOST_STREAMS = 4096
_LETTING_GO_SECONDS = 0.2


class Backlog:
    """Every so many bytes of a stream, one message is a mark: ZeroMQ tells when its last reader has had it."""

    def __init__(
        self, socket: zmq.Socket[bytes], connections: Connections, limit: int, who: str, complaints: Complaints
    ) -> None:
        self.held = self.cuts = 0
        self._cut_at = 0.0
        self._socket, self._connections, self._limit = socket, connections, limit
        self._who, self._complaints = who, complaints
        self._unmarked: Counter[bytes] = Counter()
        self._marks: list[tuple[zmq.MessageTracker, int]] = []
        self._slowness: dict[int, int] = {}
        """Grows while a connection is found blocked, and halves when it is not."""

    @property
    def slow(self) -> int:
        return sum(score >= _SLOW_FROM for score in self._slowness.values())

    def send(self, stream: bytes, payload: bytes | memoryview) -> None:
        """The last frame of a message. Those of one `stream` go to the same peers."""
        size = self._unmarked[stream] = self._unmarked[stream] + len(payload)
        if size * _MARKS < self._limit:
            send(self._socket, payload, 0)
            return
        del self._unmarked[stream]
        frame = zmq.Frame(bytes(payload), track=True, copy=False)
        self._marks.append((self._socket.send(frame, copy=False, track=True), size))
        del frame
        self.check()

    def check(self) -> None:
        """Call often. It can swallow the socket's signal, as sending can."""
        if len(self._unmarked) > _MOST_STREAMS:
            self._unmarked.clear()
        is_readable(self._socket)  # lets ZeroMQ finish with connections that have ended
        self._marks = [mark for mark in self._marks if not mark[0].done]
        self.held = sum(size for _, size in self._marks)
        blocked, before = self._connections.blocked(), self._slowness
        self._slowness = {each: before[each] // 2 for each in before.keys() & self._connections.users if before[each]}
        for each in blocked:
            self._slowness[each] = min(before.get(each, 0) + 1, _SLOWEST)
            if self._slowness[each] == _SLOW_FROM:
                text = f"the {self._who} at {self._connections.peer(each)} is slow, and will lose messages"
                self._complaints.add(f"slow {self._who}", text)
        # ZeroMQ takes a moment to let go of what it held for the last one, which must not be laid to another.
        is_letting_go = time.monotonic() < self._cut_at + _LETTING_GO_SECONDS
        if blocked and self.held > self._limit * (2 if is_letting_go else 1):
            worst, self._cut_at = max(self._slowness[each] for each in blocked), time.monotonic()
            for each in blocked:
                if self._slowness[each] == worst:
                    self._cut(each)

    def _cut(self, descriptor: int) -> None:
        peer = self._connections.peer(descriptor)
        self._connections.cut(descriptor)
        self.cuts += 1
        text = f"cut off the slow {self._who} at {peer}: {self.held / 1e6:,.0f} MB were waiting (daemon.publish_bytes)"
        self._complaints.add(f"cut {self._who}", text)
        del self._slowness[descriptor]
