"""The results socket: who listens to what, and each topic's `seq`."""

from collections.abc import Mapping
from typing import Any

import zmq

from kalmand.serving.transport.access import Revoker
from kalmand.serving.transport.backlog import Backlog
from kalmand.serving.transport.sockets import SNDMORE, Frames, is_readable, send
from kalmand.tracking.results import Results
from kalmand_protocols import VERSION
from kalmand_protocols.codec import new_packer
from kalmand_protocols.delivery import ACK_TOPIC
from kalmand_protocols.vocabulary import RESULT_KINDS

_SYNC, _ACK, _INPUT = b"sync/", ACK_TOPIC.encode(), "input/"
_FAMILIES = tuple(f"{kind}/".encode() for kind in (*RESULT_KINDS, "picture", "stats", "input"))
_MOST_SUBSCRIPTIONS, _SUBSCRIPTIONS_AT_ONCE = 10_000, 1000
_ROWS_A_MESSAGE = 8192


class Publisher:
    def __init__(self, socket: zmq.Socket[bytes], epoch: int, backlog: Backlog, revoker: Revoker | None) -> None:
        self.backlog, self.revoker = backlog, revoker
        self._socket, self._epoch = socket, epoch
        self._listeners: set[bytes] = set()
        self._subscriptions: set[bytes] = set()
        self._wanted: dict[str, list[tuple[str, str]]] = {}
        self._sequence: dict[str, int] = {}
        self._packer = new_packer(autoreset=False)
        self.repeats_input = False

    def read_subscriptions(self) -> bool:
        """Sending can swallow the socket's signal, so call this after sending too."""
        for _ in range(_SUBSCRIPTIONS_AT_ONCE):
            if not is_readable(self._socket):
                return False
            received = self._socket.recv(copy=False)
            if self.revoker:
                self.revoker.admits(received)
            frame = received.bytes
            is_new, prefix = frame[:1] == b"\x01", frame[1:]
            if prefix.startswith(_SYNC) and is_new:
                self._send(prefix, {"v": VERSION, "seq": 1, "epoch": self._epoch})
                if prefix.startswith(_ACK) and len(self._listeners) < _MOST_SUBSCRIPTIONS:
                    self._listeners.add(prefix)
            elif frame[:1] == b"\x00":
                self._listeners.discard(prefix)
                self._subscriptions.discard(prefix)
            elif is_new and any(family.startswith(prefix) or prefix.startswith(family) for family in _FAMILIES):
                # Past the bound, encode everything rather than miss a subscriber.
                self._subscriptions.add(prefix if len(self._subscriptions) < _MOST_SUBSCRIPTIONS else b"")
            self._wanted.clear()
            self.repeats_input = _INPUT.encode() in self._subscriptions or b"input" in self._subscriptions
        return True

    def tell(self, topic: str, body: Mapping[str, Any]) -> bool:
        """Send if someone subscribes to this very topic. It is not counted."""
        if is_heard := topic.encode() in self._listeners:
            self._send(topic.encode(), {"v": VERSION, "seq": 1, "epoch": self._epoch, **body})
        return is_heard

    def wants(self, topic: str) -> bool:
        name = topic.encode()
        return any(name[:end] in self._subscriptions for end in range(len(name) + 1))

    def wants_by_name(self, topic: str) -> bool:
        """For a costly topic, which a subscription to everything does not ask for."""
        name = topic.encode()
        return any(name[:end] in self._subscriptions for end in range(1, len(name) + 1))

    def publish_results(self, results: Results) -> None:
        """Encodes only the topics that someone subscribes to."""
        profile = results.plan.name
        if profile not in self._wanted:
            self._wanted[profile] = [
                (kind, topic) for kind in RESULT_KINDS if self.wants(topic := f"{kind}/{profile}/")
            ]
        for kind, topic in self._wanted[profile]:
            if results.has(kind):
                self.publish_columns(topic, getattr(results, kind), tuple(results.plan.filter.labels))
        for other in results.others:
            self.publish_results(other)

    def publish_columns(self, topic: str, columns: Mapping[str, Any], labels: tuple[str, ...] = ()) -> None:
        rows = len(columns["id"])
        if 0 < rows <= _ROWS_A_MESSAGE:
            self.publish(topic, columns)
            return
        whole = {name for name, column in columns.items() if name in ("names", *labels) or isinstance(column, str)}
        for first in range(0, rows, _ROWS_A_MESSAGE):
            part = slice(first, first + _ROWS_A_MESSAGE)
            self.publish(topic, {name: column if name in whole else column[part] for name, column in columns.items()})

    def publish_input(self, received: list[Frames]) -> None:
        whole = [(topic.decode(errors="replace"), payload) for topic, payload, _ in received if payload is not None]
        self.publish(_INPUT, {"sensor": [sensor for sensor, _ in whole], "message": [payload for _, payload in whole]})

    def skip(self) -> None:
        """Leave a gap in every topic's `seq`, to tell subscribers that results were lost before they got here."""
        self._sequence = {topic: seq + 1 for topic, seq in self._sequence.items()}

    def publish(self, topic: str, body: Mapping[str, Any]) -> None:
        seq = self._sequence[topic] = self._sequence.get(topic, 0) + 1
        self._send(topic.encode(), {"v": VERSION, "seq": seq, "epoch": self._epoch, **body})

    def _send(self, topic: bytes, message: Mapping[str, Any]) -> None:
        """An XPUB never blocks: it drops for a subscriber whose queue is full, and for no other."""
        self._packer.reset()
        self._packer.pack(message)
        with self._packer.getbuffer() as payload:
            send(self._socket, topic, SNDMORE)
            self.backlog.send(topic, payload)
