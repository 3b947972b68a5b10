"""A client's socket: its keys, its state, and what to say when the daemon does not answer."""

import math
import os
import time
import weakref
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import zmq
from zmq.auth.certs import load_certificate
from zmq.utils import z85
from zmq.utils.monitor import parse_monitor_message

from kalmand_protocols import KalmandError

_HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | _HANDSHAKE_FAILED
_REVIVE_SECONDS = 0.5
_TCP_OPTIONS: dict[int, int] = {
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 10,
    zmq.TCP_KEEPALIVE_INTVL: 5,
    zmq.TCP_KEEPALIVE_CNT: 3,
}


class Unreachable(KalmandError, TimeoutError):
    """The daemon did not answer in time."""


@dataclass(frozen=True)
class Keys:
    """A client's CurveZMQ pair and the daemon's public key, each as 40 Z85 characters."""

    public: bytes
    secret: bytes = field(repr=False)
    server: bytes

    @classmethod
    def load(cls, key: str | os.PathLike[str], server_key: str | os.PathLike[str]) -> Keys:
        """From the client's `.key_secret` file and the daemon's `.key` file."""
        public, secret = _certificate(key)
        if secret is None:
            raise KalmandError(f"{key} holds no secret key; give the client's .key_secret file")
        return cls(public, secret, _certificate(server_key)[0])


def _certificate(path: str | os.PathLike[str]) -> tuple[bytes, bytes | None]:
    os.stat(path)  # a missing file is told in the usual words
    try:
        pair = load_certificate(path)
        if all(len(key) == 40 and z85.decode(key) for key in pair if key is not None):
            return pair
    except PermissionError:
        raise
    except Exception:  # the parser raises whatever the text leads it to
        pass
    raise KalmandError(f"{path} is not a key file; `kalmand keygen` makes one")


class Deadline:
    """`None` is never."""

    def __init__(self, timeout: float | None) -> None:
        self._end = math.inf if timeout is None else time.monotonic() + timeout

    @property
    def passed(self) -> bool:
        return time.monotonic() >= self._end

    @property
    def poll_ms(self) -> int:
        """How long to wait in one go."""
        return math.ceil(1000 * min(max(self._end - time.monotonic(), 0), 1))


class Link:
    """One socket in a context of its own, so that closing it can wait for what is queued."""

    def __init__(self, kind: int, endpoint: str, keys: Keys | None, options: Mapping[int, int] | None = None) -> None:
        self.endpoint = endpoint if "://" in endpoint else f"tcp://{endpoint}"
        self._keys = keys
        self._connected = self._turned_away = False
        self._given_up_at: float | None = None
        self.connections = 0
        """How many have been made, as of the last look at `connected`."""
        self._context = zmq.Context()
        self.socket: zmq.Socket[bytes] = self._context.socket(kind)
        settings: dict[int, int] = {
            zmq.LINGER: 0,
            zmq.RECONNECT_IVL_MAX: 1000,
            zmq.IPV6: int("[" in endpoint),
            **_TCP_OPTIONS,
        }
        for option, value in {**settings, **(options or {})}.items():
            self.socket.set(option, value)
        if keys is not None:
            self.socket.curve_publickey, self.socket.curve_secretkey = keys.public, keys.secret
            self.socket.curve_serverkey = keys.server
        self.socket.monitor("inproc://link", _EVENTS)
        self._monitor = self._context.socket(zmq.PAIR)
        self._monitor.rcvhwm = 0  # a full monitor would stall the socket
        self._monitor.connect("inproc://link")
        # Left to the garbage collector, the context could be ended first, and would wait for its sockets for ever.
        self._process = os.getpid()
        self._ending = weakref.finalize(self, _end, self._process, self._context, self.socket, self._monitor)
        try:
            self.socket.connect(self.endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise KalmandError(
                f"cannot connect to {endpoint!r} ({os.strerror(error.errno or 0)}); give an endpoint such as tcp://HOST:PORT"
            ) from None

    @property
    def connected(self) -> bool:
        while not self._monitor.closed and int(self._monitor.get(zmq.EVENTS)) & zmq.POLLIN:
            event = parse_monitor_message(self._monitor.recv_multipart())["event"]
            if event == zmq.EVENT_CONNECT_RETRIED:
                self._given_up_at = None
                continue
            was_connected, self._connected = self._connected, event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            self._turned_away = not self._connected and not was_connected
            self._given_up_at = None if self._connected else time.monotonic()
            self.connections += self._connected
        return self._connected

    def revive(self) -> bool:
        """Call while waiting. ZeroMQ connects again by itself, except after a protocol error such as a refused key.

        True if this made a new start, which drops whatever was queued.
        """
        if self.connected or self._given_up_at is None or time.monotonic() < self._given_up_at + _REVIVE_SECONDS:
            return False
        self._given_up_at = None
        with suppress(zmq.ZMQError):
            self.socket.disconnect(self.endpoint)
        self.socket.connect(self.endpoint)
        return True

    def linger_if_dropped(self, seconds: float) -> None:
        self.socket.linger = round(1000 * seconds)

    def unreachable(self, when_connected: str) -> Unreachable:
        if self.connected:
            return Unreachable(f"the daemon at {self.endpoint} {when_connected}")
        if not self._turned_away:
            return Unreachable(f"no daemon answers at {self.endpoint}; is `kalmand serve` running?")
        advice = (
            "is this key allowed, and the server key right" if self._keys else "does it need --key and --server-key"
        )
        return Unreachable(f"{self.endpoint} refused the connection; is it the right socket, and {advice}?")

    def close(self, linger: float | None = 0) -> None:
        if not self.socket.closed:
            self.socket.linger = -1 if linger is None else round(1000 * linger)
            self._ending.detach()
            _end(self._process, self._context, self.socket, self._monitor)  # also from an exit handler


def _end(process: int, context: zmq.Context[Any], socket: zmq.Socket[bytes], monitor: zmq.Socket[bytes]) -> None:
    if process == os.getpid() and not socket.closed:
        socket.disable_monitor()
        monitor.close(0)
        socket.close()
        context.term()
