"""Lines from TCP, UDP, gpsd, a pipe or a serial device; and whole datagrams."""

import ipaddress
import os
import select
import socket
import stat
import sys
import termios
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from urllib.parse import urlsplit

from kalmand_clients.notices import Notify
from kalmand_protocols import KalmandError

_IDLE = 0.5
FIRST_RETRY, LONGEST_RETRY = 0.25, 30.0
_GPSD_PORT, _GPSD_GREETING = 2947, b'{"class":"VERSION"'
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}


@dataclass(frozen=True)
class LineFormat:
    encoding: str = "ascii"
    longest: int = 4096
    """Only the end of a longer line is kept."""
    gpsd_request: bytes = b'?WATCH={"enable":true,"nmea":true};\n'
    may_be_indented: bool = False
    """As JSON may. A datagram whose first line is left open is then one text."""

    def of_datagram(self, data: bytes) -> list[str]:
        is_one = self.may_be_indented and data.partition(b"\n")[0].rstrip().endswith((b"{", b"[", b","))
        return self.decoded([data] if is_one else data.splitlines())

    def decoded(self, lines: list[bytes]) -> list[str]:
        return [line[-self.longest :].decode(self.encoding, "replace") for line in lines if line.strip()]

    def lines(self, pieces: Iterable[bytes]) -> Iterator[list[str]]:
        partial = b""
        for data in pieces:
            *whole, partial = (partial[-self.longest :] + data).replace(b"\r", b"\n").split(b"\n")
            if (lines := self.decoded(whole)) or not data:
                yield lines
        yield []


SENTENCES = LineFormat()


def read_lines(
    source: str,
    stop: threading.Event,
    tell: Notify,
    baud: int | None = None,
    interface: str | None = None,
    form: LineFormat = SENTENCES,
) -> Iterator[list[str]]:
    """The lines that have come, as they come; an empty list when the source has been quiet for a moment.

    A TCP server or a device is tried again until `stop`. A pipe or a file ends where its data does.
    """
    if baud is not None and not (baud > 0 and hasattr(termios, f"B{baud}")):
        raise KalmandError(f"{baud} is not a serial speed; the usual ones are 4800, 9600, 38400 and 115200")
    if source == "-":
        return _to_the_end(sys.stdin.fileno(), stop, form)
    if os.path.exists(source) or ":" not in source:
        if stat.S_ISCHR(os.stat(source).st_mode):
            return _retrying(source, lambda: _open_device(source, baud), form.lines, stop, tell)
        return _file_lines(source, stop, form)
    scheme, address = split_address(source)
    if scheme not in ("tcp", "udp", "gpsd"):
        raise KalmandError(
            f"{source!r} is not a source; give tcp://HOST:PORT, udp://HOST:PORT, gpsd://HOST, a path, or -"
        )
    if scheme == "udp":
        datagrams = read_datagrams(source, stop, tell, interface)
        return map(form.of_datagram, datagrams)
    return _retrying(source, lambda: connect(address).detach(), form.lines, stop, tell, form.gpsd_request)


def read_stream(
    source: str, stop: threading.Event, tell: Notify, cut: Callable[[Iterable[bytes]], Iterator[bytes]]
) -> Iterator[bytes]:
    """What `cut` makes of each connection to a TCP server, which is tried again until `stop`."""
    return _retrying(source, lambda: connect(split_address(source)[1]).detach(), cut, stop, tell)


def split_address(text: str) -> tuple[str, tuple[str, int]]:
    """The scheme, which is empty if this is no address; and the host, by default loopback, with the port."""
    try:
        url = urlsplit(text if "://" in text else f"tcp://{text}")
        host, port = url.hostname or "127.0.0.1", url.port or (_GPSD_PORT if url.scheme == "gpsd" else 0)
        host.encode("idna")
    except ValueError:
        return "", ("", 0)
    return url.scheme if port else "", (host, port)


def multicast_interface(host: str, interface: str | None) -> bytes | None:
    """The packed address of the interface on which to use a group; None if the host is not a group."""
    try:
        group = ipaddress.ip_address(host)
    except ValueError:
        group = None
    if group is None or not group.is_multicast:
        if interface:
            raise KalmandError(f"--interface is for a multicast group, and {host} is not one")
        return None
    try:
        ipaddress.IPv4Address(host)
        return ipaddress.IPv4Address(interface or 0).packed
    except ValueError:
        raise KalmandError("a multicast group and --interface are IPv4 addresses, such as 239.1.1.1") from None


def _pieces(descriptor: int, stop: threading.Event, gpsd_request: bytes = b"") -> Iterator[bytes]:
    """An empty one is a moment of silence."""
    while not stop.is_set():
        if not select.select([descriptor], [], [], _IDLE)[0]:
            yield b""
        elif data := os.read(descriptor, 1 << 16):
            if gpsd_request and data.startswith(_GPSD_GREETING):
                os.write(descriptor, gpsd_request)  # gpsd is silent until asked
            yield data
        else:
            return


def _to_the_end(descriptor: int, stop: threading.Event, form: LineFormat) -> Iterator[list[str]]:
    def pieces() -> Iterator[bytes]:
        yield from _pieces(descriptor, stop)
        if not stop.is_set():  # the last line may lack its end, but one that a signal has cut short is no line
            yield b"\n"

    return form.lines(pieces())


def _file_lines(path: str, stop: threading.Event, form: LineFormat) -> Iterator[list[str]]:
    with open(path, "rb", buffering=0) as file:
        yield from _to_the_end(file.fileno(), stop, form)


def _open_device(path: str, baud: int | None) -> int:
    """A serial port starts as a terminal, which would echo each sentence back into the receiver."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)  # not waiting for a carrier
    try:
        if os.isatty(descriptor) and not _is_our_terminal(descriptor):
            _, _, control, _, in_speed, out_speed, characters = termios.tcgetattr(descriptor)
            control = control & ~(termios.CSIZE | termios.PARENB) | termios.CS8 | termios.CLOCAL | termios.CREAD
            characters[termios.VMIN], characters[termios.VTIME] = 1, 0
            speeds = [getattr(termios, f"B{baud}")] * 2 if baud else [in_speed, out_speed]
            termios.tcsetattr(descriptor, termios.TCSANOW, [0, 0, control, 0, *speeds, characters])
        os.set_blocking(descriptor, True)
    except termios.error as error:
        os.close(descriptor)
        raise OSError(*error.args) from None
    return descriptor


def _is_our_terminal(descriptor: int) -> bool:
    try:
        os.tcgetpgrp(descriptor)
    except OSError:
        return False
    return True


def connect(address: tuple[str, int]) -> socket.socket:
    connection = socket.create_connection(address, timeout=10)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEPALIVE.items():
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    connection.settimeout(None)
    return connection


def _retrying[Piece: (list[str], bytes)](
    source: str,
    open_source: Callable[[], int],
    cut: Callable[[Iterable[bytes]], Iterator[Piece]],
    stop: threading.Event,
    tell: Notify,
    gpsd_request: bytes = b"",
) -> Iterator[Piece]:
    pause = FIRST_RETRY
    while not stop.is_set():
        reason = "closed by the other side"
        try:
            descriptor = open_source()
            try:
                tell(f"{source}: connected")
                for piece in cut(_pieces(descriptor, stop, gpsd_request)):
                    pause = FIRST_RETRY if piece else pause
                    yield piece
            finally:
                os.close(descriptor)
        except OSError as error:
            reason = error.strerror or str(error)
        if not stop.is_set():
            tell(f"{source}: {reason}; trying again in {pause:g} s")
        stop.wait(pause)
        pause = min(2 * pause, LONGEST_RETRY)


def read_datagrams(source: str, stop: threading.Event, tell: Notify, interface: str | None = None) -> Iterator[bytes]:
    """What comes to a UDP port or a multicast group; nothing when it has been quiet for a moment."""
    address = split_address(source)[1]
    return _datagrams(source, address, multicast_interface(address[0], interface), stop, tell)


def _datagrams(
    source: str, address: tuple[str, int], interface: bytes | None, stop: threading.Event, tell: Notify
) -> Iterator[bytes]:
    with socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET, socket.SOCK_DGRAM) as listener:
        try:
            if interface is not None:  # other programs may listen to the group too
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                listener.setsockopt(
                    socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(address[0]) + interface
                )
            listener.bind(address)
        except OSError as error:
            advice = "" if interface is None else "; --interface gives this machine's address on the group's network"
            raise KalmandError(f"cannot listen on {source}: {error.strerror}{advice}") from None
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        listener.settimeout(_IDLE)
        tell(f"{source}: listening")
        while not stop.is_set():
            try:
                yield listener.recv(1 << 16)
            except TimeoutError:
                yield b""
