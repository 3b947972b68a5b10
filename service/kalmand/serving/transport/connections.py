"""A ZeroMQ socket's connections, by descriptor. ZeroMQ itself can neither list them nor close one."""

import os
import select
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import zmq
from zmq.utils.monitor import parse_monitor_message

_OPENED = (zmq.EVENT_ACCEPTED, zmq.EVENT_CONNECTED)
_RESET_AT_CLOSE = struct.pack("ii", 1, 0)


def monitor(watched: zmq.Socket[bytes], events: int) -> zmq.Socket[bytes]:
    address = f"inproc://monitor-{os.urandom(8).hex()}"
    watched.monitor(address, events)
    reader: zmq.Socket[bytes] = watched.context.socket(zmq.PAIR)
    reader.linger = reader.rcvhwm = 0  # a full monitor would stall every socket
    reader.connect(address)
    return reader


def events_of(reader: zmq.Socket[bytes]) -> Iterator[tuple[int, int]]:
    """Each waiting event, with its value."""
    while int(reader.get(zmq.EVENTS)) & zmq.POLLIN:
        event = parse_monitor_message(reader.recv_multipart())
        yield event["event"], int(event["value"])


def descriptor_of(frame: zmq.Frame) -> int:
    """Of the connection that it came by, or −1."""
    try:
        return int(frame.get(zmq.SRCFD))
    except zmq.ZMQError:
        return -1


class Connections:
    def __init__(self, watched: zmq.Socket[bytes]) -> None:
        self.users: dict[int, str | None] = {}
        """The key of each open connection, once it has sent something."""
        self.has_given_up = False
        """A connection ended, and ZeroMQ is not trying again: it never does after a protocol error."""
        self.losses = 0
        self.is_established = False
        self._watched = watched
        ends = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_HANDSHAKE_SUCCEEDED
        self._monitor = monitor(watched, sum(_OPENED) | ends)

    def update(self) -> list[int]:
        """Returns the descriptors that have been closed."""
        closed = []
        for event, value in events_of(self._monitor):
            self.has_given_up = event == zmq.EVENT_DISCONNECTED
            self.is_established = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if event in _OPENED:
                self.users[value] = None
            elif event == zmq.EVENT_DISCONNECTED:
                self.users.pop(value, None)
                self.losses += 1
                closed.append(value)
        return closed

    def blocked(self) -> set[int]:
        """Those whose peer is not taking what there is to send."""
        self.update()
        poller = select.poll()
        for descriptor in self.users:
            poller.register(descriptor, select.POLLOUT)
        return self.users.keys() - {descriptor for descriptor, _ in poller.poll(0)}

    def peer(self, descriptor: int) -> str:
        with suppress(OSError), self._borrowed(descriptor) as connection:
            if isinstance(address := connection.getpeername(), tuple):
                return f"{address[0]} port {address[1]}"
        return "this machine"

    def cut(self, descriptor: int) -> None:
        """ZeroMQ then drops what it holds for the peer, and the peer's ZeroMQ connects again."""
        with suppress(OSError), self._borrowed(descriptor) as connection:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_AT_CLOSE)
            connection.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        if not self._watched.closed:
            self._watched.disable_monitor()
        self._monitor.close()

    @contextmanager
    def _borrowed(self, descriptor: int) -> Iterator[socket.socket]:
        """ZeroMQ tells of a close before it happens, so a copy that is made before we hear of one is the right one."""
        copy = os.dup(descriptor)
        try:
            if descriptor in self.update() or descriptor not in self.users:
                raise ConnectionError
            connection = socket.socket(fileno=copy)
        except OSError:
            os.close(copy)
            raise
        with connection:
            yield connection
