"""Where messages go: to the clients of a TCP port, to a UDP address, or to standard output."""

import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from kalmand_clients.feeds.sources import multicast_interface, split_address
from kalmand_clients.notices import Complaints, Notify
from kalmand_protocols import KalmandError

_MOST_CLIENTS, _LONGEST_BACKLOG = 64, 1 << 22


class Outlet:
    """Standard output."""

    def attend(self) -> bool:
        """Do what is waiting. True if a newcomer needs every track."""
        return False

    def send(self, messages: list[bytes]) -> None:
        sys.stdout.buffer.write(b"".join(messages))
        sys.stdout.buffer.flush()

    def close(self) -> None:
        pass


class _Datagrams(Outlet):
    def __init__(self, sender: socket.socket, address: tuple[str, int], interface: bytes | None, tell: Notify) -> None:
        self._socket, self._complaints = sender, Complaints(tell, 3)
        self._address = socket.getaddrinfo(*address, sender.family, sender.type)[0][4]
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        if interface is not None:
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, interface)

    def send(self, messages: list[bytes]) -> None:
        try:
            for message in messages:
                self._socket.sendto(message, self._address)
        except OSError as error:  # a network that is down may come back
            self._complaints.add(f"cannot send to {self._address[0]}: {error.strerror}")


class _Server(Outlet):
    """A client that stops reading is dropped, and holds up no other."""

    def __init__(self, listener: socket.socket, address: tuple[str, int], tell: Notify) -> None:
        self._listener, self._tell = listener, tell
        self._backlogs: dict[socket.socket, bytearray] = {}
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen()
        listener.setblocking(False)

    def attend(self) -> bool:
        self.send([])
        try:
            client = self._listener.accept()[0]
        except OSError:
            return False
        if len(self._backlogs) >= _MOST_CLIENTS:
            client.close()
            return False
        client.setblocking(False)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._backlogs[client] = bytearray()
        return True

    def send(self, messages: list[bytes]) -> None:
        data = b"".join(messages)
        for client, backlog in list(self._backlogs.items()):
            try:
                if data and len(backlog) > _LONGEST_BACKLOG:
                    self._tell("a client has stopped reading, and is dropped")
                    raise ConnectionAbortedError
                backlog += data
                with suppress(BlockingIOError):
                    client.recv(1 << 16)  # TAK sends its own position, which would fill the connection
                with suppress(BlockingIOError):
                    del backlog[: client.send(backlog)]
            except OSError:
                del self._backlogs[client]
                client.close()

    def close(self) -> None:
        for client in self._backlogs:
            client.close()


@contextmanager
def open_outlet(destination: str, interface: str | None, tell: Notify) -> Iterator[Outlet]:
    if destination == "-":
        yield Outlet()
        return
    scheme, address = split_address(destination)
    if scheme not in ("tcp", "udp"):
        raise KalmandError(f"{destination!r} is not a destination; give tcp://HOST:PORT, udp://HOST:PORT, or -")
    group = multicast_interface(address[0], interface)
    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    doing = f"{'listening on' if scheme == 'tcp' else 'sending to'} {scheme}://{address[0]}:{address[1]}"
    with socket.socket(family, socket.SOCK_STREAM if scheme == "tcp" else socket.SOCK_DGRAM) as own:
        try:
            outlet = _Server(own, address, tell) if scheme == "tcp" else _Datagrams(own, address, group, tell)
        except OSError as error:
            raise KalmandError(f"{doing} failed: {error.strerror}") from None
        tell(doing)
        try:
            yield outlet
        finally:
            outlet.close()
