"""The three ZeroMQ sockets, and reading them from asyncio without a task for each message."""

import asyncio
import os
import socket as system
import stat
from collections.abc import Callable
from typing import Any

import zmq
from zmq.backend import Socket as Backend

from kalmand.config import Config
from kalmand.serving.memory import memory_limit
from kalmand.serving.monitoring.logs import Complaints
from kalmand.serving.transport.access import Authenticator, load_keys
from kalmand.serving.transport.connections import Connections
from kalmand_protocols import KalmandError
from kalmand_protocols.delivery import STAMP

Frames = tuple[bytes, bytes | None, bytes | None]
"""A topic, its payload (None when the frames are not the protocol's), and its stamp if it is to be acknowledged."""

# One drain becomes one batch, so these bound how long the loop is away from everything else.
_DRAIN_MESSAGES, _DRAIN_BYTES = 1024, 64 * 1024
_SUBSCRIPTION_BYTES, _REQUEST_QUEUE, _REPLY_QUEUE = 1024, 16, 8
_LINGER_MS = 2000
_KEEPALIVE = {"tcp_keepalive": 1, "tcp_keepalive_idle": 10, "tcp_keepalive_intvl": 5, "tcp_keepalive_cnt": 3}
_SENDERS_SHARE, _PUBLISH_SHARE = 4, 8
"""Of limits.memory: for what one sender has waiting, and for what waits for subscribers."""

# The methods below pyzmq's Python layer, and plain integers for its enums: each saves about a microsecond a frame.
_receive, send = Backend.recv, Backend.send
NOBLOCK, SNDMORE, _EVENTS, _POLLIN = int(zmq.NOBLOCK), int(zmq.SNDMORE), int(zmq.EVENTS), int(zmq.POLLIN)


class Sockets:
    def __init__(self, config: Config, complaints: Complaints) -> None:
        settings, keys = config.daemon, load_keys(config)
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self.authenticator = Authenticator(self._context, keys, complaints) if keys else None
        memory, longest = memory_limit(config.limits), config.limits.message_bytes
        self.publish_bytes = min(settings.publish_bytes, memory // _PUBLISH_SHARE)
        # ZeroMQ counts its queues in messages, and a count cannot safely be changed later.
        room = min(max(memory // _SENDERS_SHARE // longest, 2), 2**31 - 1)
        # It hangs up on a larger frame without a word. Up to twice the limit, the refusal can name it.
        self._inlet_options = {"rcvhwm": min(settings.receive_queue, room), "maxmsgsize": 2 * longest}
        try:
            self.measurements, self.senders = self._bind(
                zmq.SUB, "measurements", settings.measurements, **self._inlet_options
            )
            self.results, self.subscribers = self._bind(
                zmq.XPUB,
                "results",
                settings.results,
                sndhwm=settings.publish_queue,
                maxmsgsize=_SUBSCRIPTION_BYTES,
                xpub_verbose=1,
            )
            self.control, self.askers = self._bind(
                zmq.ROUTER,
                "control",
                settings.control,
                rcvhwm=min(_REQUEST_QUEUE, room),
                sndhwm=_REPLY_QUEUE,
                maxmsgsize=2 * longest,
            )
        except BaseException:
            self._context.destroy(0)
            raise

    def connect(self, endpoint: str) -> tuple[zmq.Socket[bytes], Connections]:
        """To a sensor that binds."""
        socket = self._open(zmq.SUB, "measurements", endpoint, reconnect_ivl_max=1000, **self._inlet_options)
        connections = Connections(socket)
        _attach(socket.connect, "connect to the sensor at", endpoint)
        return socket, connections

    def _bind(self, kind: int, name: str, endpoint: str, **options: int) -> tuple[zmq.Socket[bytes], Connections]:
        socket, what = self._open(kind, name, endpoint, **options), f"bind the {name} socket to"
        connections = Connections(socket)
        if endpoint.startswith("ipc://") and (reason := _why_taken(endpoint.removeprefix("ipc://"))):
            raise KalmandError(f"cannot {what} {endpoint}: {reason}")
        _attach(socket.bind, what, endpoint.replace("//localhost:", "//127.0.0.1:"))
        return socket, connections

    def _open(self, kind: int, name: str, endpoint: str, **options: int) -> zmq.Socket[bytes]:
        socket = self._context.socket(kind)
        for option, value in {"linger": 0, "ipv6": int("[" in endpoint), **_KEEPALIVE, **options}.items():
            setattr(socket, option, value)
        if self.authenticator:
            socket.curve_server, socket.curve_secretkey, socket.zap_domain = (
                True,
                self.authenticator.keys.secret,
                name.encode(),
            )
        return socket

    def close(self) -> None:
        """Gives queued results a moment to leave."""
        for connections in (self.senders, self.subscribers, self.askers):
            connections.close()
        self.results.close(_LINGER_MS)
        self._context.destroy(0)


def _why_taken(path: str) -> str | None:
    """ZeroMQ removes whatever is at the path, and binds in its place."""
    try:
        if not stat.S_ISSOCK(os.stat(path).st_mode):
            return "there is a file at that path"
        with system.socket(system.AF_UNIX) as probe:
            probe.setblocking(False)
            probe.connect(path)
    except BlockingIOError:
        pass  # it listens, and is busy
    except OSError:
        return None
    return "Address already in use"


def _attach(action: Callable[[str], object], what: str, endpoint: str) -> None:
    try:
        action(endpoint)
    except zmq.ZMQError as error:
        raise KalmandError(f"cannot {what} {endpoint}: {os.strerror(error.errno or 0)}") from None


def is_readable(socket: zmq.Socket[bytes]) -> bool:
    return bool(int(Backend.get(socket, _EVENTS)) & _POLLIN)


def drain(socket: zmq.Socket[bytes], admits: Callable[[zmq.Frame], bool] | None = None) -> tuple[list[Frames], bool]:
    """What is waiting, up to a bound, and whether there may be more. It never waits to fill a batch."""
    messages: list[Frames] = []
    size = 0
    try:
        for _ in range(_DRAIN_MESSAGES):
            frame: Any = _receive(socket, NOBLOCK, False)
            topic, payload, stamp = frame.bytes, None, None
            if frame.more:
                frame = _receive(socket, NOBLOCK, False)
                payload = frame.bytes
                size += len(payload)
                if frame.more:
                    frame = _receive(socket, NOBLOCK, False)
                    payload, stamp = (None, None) if frame.more or len(frame) != STAMP.size else (payload, frame.bytes)
                    while frame.more:
                        frame = _receive(socket, NOBLOCK, False)
            if admits is None or admits(frame):
                messages.append((topic, payload, stamp))
            size += len(topic)
            if size >= _DRAIN_BYTES:
                break
    except zmq.Again:
        return messages, False
    return messages, True


class Reader:
    """Calls `read` whenever a socket may have input, and again while it returns true.

    The descriptor signals only a change, so a read that stops early must be repeated without waiting for it.
    """

    def __init__(self, socket: zmq.Socket[bytes], read: Callable[[], bool], complaints: Complaints) -> None:
        self._descriptor, self._read, self._complaints = int(socket.get(zmq.FD)), read, complaints
        self._loop = asyncio.get_running_loop()
        self._again: asyncio.Handle | None = None
        self.resume()

    def resume(self) -> None:
        self._is_paused = False
        self._loop.add_reader(self._descriptor, self._signalled)
        self._again = self._again or self._loop.call_soon(self._run)

    def pause(self) -> None:
        self._is_paused = True
        self._loop.remove_reader(self._descriptor)
        if self._again:
            self._again.cancel()
            self._again = None

    def _signalled(self) -> None:
        if self._again is None:
            self._run()

    def _run(self) -> None:
        self._again = None
        try:
            more = self._read()
        except Exception:
            self._complaints.add("internal", "an unexpected error; the daemon goes on", trace=True)
            more = True
        if more and not self._is_paused:
            self._again = self._again or self._loop.call_soon(self._run)
