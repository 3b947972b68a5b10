"""Where messages go: to the clients of a TCP port, to a TCP or TLS server, to a UDP address, or to standard output."""

import socket
import ssl
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from kalmand_clients.bridges.tls import Tls, reason_of
from kalmand_clients.feeds.sources import FIRST_RETRY, LONGEST_RETRY, connect, multicast_interface, split_address
from kalmand_clients.notices import Complaints, Notify
from kalmand_protocols import KalmandError

_MOST_CLIENTS, _LONGEST_BACKLOG = 64, 1 << 22
_MOST_READS = 64
_WOULD_BLOCK = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
_NAME_MISMATCHES = (62, 64)
"""OpenSSL's codes for a certificate that is of another host name, or of another address."""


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


class _Stalled(ConnectionError):
    pass


class _Peer:
    """A connection that never blocks, with what it has not taken yet."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket, self._backlog = connection, bytearray()
        self.has_finished = False
        """It will send no more, though it may still read."""
        connection.setblocking(False)

    def send(self, data: bytes) -> None:
        if data and len(self._backlog) > _LONGEST_BACKLOG:
            raise _Stalled("it has stopped reading")
        self._backlog += data
        with suppress(*_WOULD_BLOCK):  # TAK sends positions of its own, which would fill the connection
            self.has_finished = not all(self.socket.recv(1 << 16) for _ in range(_MOST_READS))
        with suppress(*_WOULD_BLOCK):
            while self._backlog:
                del self._backlog[: self.socket.send(self._backlog)]


class _Server(Outlet):
    """A client that stops reading is dropped, and holds up no other."""

    def __init__(self, listener: socket.socket, address: tuple[str, int], tell: Notify) -> None:
        self._listener, self._tell = listener, tell
        self._clients: list[_Peer] = []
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
        if len(self._clients) >= _MOST_CLIENTS:
            client.close()
            return False
        client.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._clients.append(_Peer(client))
        return True

    def send(self, messages: list[bytes]) -> None:
        data = b"".join(messages)
        for client in list(self._clients):
            try:
                client.send(data)
            except OSError as error:
                if isinstance(error, _Stalled):
                    self._tell("a client has stopped reading, and is dropped")
                self._clients.remove(client)
                client.socket.close()

    def close(self) -> None:
        for client in self._clients:
            client.socket.close()


class _Client(Outlet):
    """It connects again whenever it must, and the server then gets every track."""

    def __init__(self, destination: str, context: ssl.SSLContext | None, name: str | None, tell: Notify) -> None:
        self._destination, self._address, self._tell = destination, split_address(destination)[1], tell
        self._context, self._name = context, name or self._address[0]
        self._server: _Peer | None = None
        self._pause, self._retry_at, self._has_connected = FIRST_RETRY, 0.0, False

    def attend(self) -> bool:
        self.send([])
        if self._server or time.monotonic() < self._retry_at:
            return False
        try:
            with connect(self._address) as plain:
                plain.settimeout(10)
                self._server = _Peer(
                    self._context.wrap_socket(plain, server_hostname=self._name) if self._context else plain.dup()
                )
        except OSError as error:
            reason = reason_of(error)
            if isinstance(error, ssl.SSLCertVerificationError):
                if error.verify_code in _NAME_MISMATCHES:
                    reason = f"its certificate is not for {self._name!r}; --tls-name gives the name that it has"
                if not self._has_connected:
                    raise KalmandError(f"{self._destination}: {reason}") from None
            self._give_up(reason)
            return False
        self._has_connected, self._retry_at = True, time.monotonic()
        self._tell(f"{self._destination}: connected")
        return True

    def send(self, messages: list[bytes]) -> None:
        if self._server is None:
            return
        try:
            self._server.send(b"".join(messages))
        except OSError as error:
            self._give_up(reason_of(error))
        else:
            if self._server.has_finished:
                self._give_up("closed by the other side")

    def _give_up(self, reason: str) -> None:
        # A server may turn a certificate away only after the handshake, so only a lasting connection counts as good.
        if self._server and time.monotonic() - self._retry_at > LONGEST_RETRY:
            self._pause = FIRST_RETRY
        self.close()
        self._tell(f"{self._destination}: {reason}; trying again in {self._pause:g} s")
        self._retry_at, self._pause = time.monotonic() + self._pause, min(2 * self._pause, LONGEST_RETRY)

    def close(self) -> None:
        if self._server:
            self._server.socket.close()
        self._server = None


@contextmanager
def open_outlet(
    destination: str,
    interface: str | None,
    tell: Notify,
    *,
    ttl: int | None = None,
    connects: bool = False,
    tls: Tls | None = None,
    tls_name: str | None = None,
) -> Iterator[Outlet]:
    """`tcp://` listens unless it `connects`, and `tls://` always connects."""
    scheme, address = split_address(destination)
    is_tls = scheme in ("tls", "ssl")
    if destination != "-" and scheme not in ("tcp", "udp") and not is_tls:
        raise KalmandError(f"{destination!r} is not a destination; give tcp://, tls:// or udp://HOST:PORT, or -")
    if (tls or tls_name) and not is_tls:
        raise KalmandError("the --tls flags need a destination such as tls://HOST:8089")
    if destination == "-":
        yield Outlet()
        return
    group = multicast_interface(address[0], interface)
    if ttl is not None and (group is None or scheme != "udp"):
        raise KalmandError(f"--ttl is for a multicast group, and {destination} is not one")
    if is_tls or (connects and scheme == "tcp"):
        with closing(_Client(destination, (tls or Tls()).context() if is_tls else None, tls_name, tell)) as client:
            yield client
        return
    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    doing = f"{'listening on' if scheme == 'tcp' else 'sending to'} {scheme}://{address[0]}:{address[1]}"
    with socket.socket(family, socket.SOCK_STREAM if scheme == "tcp" else socket.SOCK_DGRAM) as own:
        try:
            outlet = _Server(own, address, tell) if scheme == "tcp" else _Datagrams(own, address, group, tell)
            if ttl is not None:
                own.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        except OSError as error:
            advice = "; to reach a server there, say --connect" * (scheme == "tcp")
            raise KalmandError(f"{doing} failed: {error.strerror}{advice}") from None
        tell(doing)
        with closing(outlet):
            yield outlet
