"""The three ZeroMQ sockets, and reading them from asyncio without a task for each message."""

import asyncio
import os
from collections.abc import Callable
from typing import Any

import zmq
from zmq.backend import Socket as Backend

from kalmand.config import Config
from kalmand.daemon.monitoring.logs import Complaints
from kalmand.daemon.transport.access import Doorman, load_keys
from kalmand_protocols import KalmandError

Frames = tuple[bytes, bytes | None]
"""A topic and its payload; None when the message did not have exactly two frames."""

# One drain becomes one batch, so these bound how long the loop is away from everything else.
_DRAIN_MESSAGES, _DRAIN_BYTES = 1024, 64 * 1024
_SUBSCRIPTION_BYTES, _REQUEST_QUEUE, _REPLY_QUEUE = 1024, 16, 8
_LINGER_MS = 2000

# The methods below pyzmq's Python layer, and plain integers for its enums: each saves about a microsecond a frame.
_receive, send = Backend.recv, Backend.send
NOBLOCK, SNDMORE, _EVENTS, _POLLIN = int(zmq.NOBLOCK), int(zmq.SNDMORE), int(zmq.EVENTS), int(zmq.POLLIN)


class Sockets:
    def __init__(self, config: Config, complaints: Complaints) -> None:
        settings, keys = config.daemon, load_keys(config)
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self.doorman = Doorman(self._context, keys, complaints) if keys else None
        # ZeroMQ hangs up on a larger frame without a word. Up to twice the limit, the refusal can name it.
        largest = 2 * config.limits.message_bytes
        try:
            self.measurements = self._bind(
                zmq.SUB, "measurements", settings.measurements, rcvhwm=settings.receive_queue, maxmsgsize=largest
            )
            self.results = self._bind(
                zmq.XPUB,
                "results",
                settings.results,
                sndhwm=settings.publish_queue,
                maxmsgsize=_SUBSCRIPTION_BYTES,
                xpub_verbose=1,
            )
            self.control = self._bind(
                zmq.ROUTER, "control", settings.control, rcvhwm=_REQUEST_QUEUE, sndhwm=_REPLY_QUEUE, maxmsgsize=largest
            )
            for endpoint in settings.connect:
                _attach(self.measurements.connect, "connect to the sensor at", endpoint)
        except BaseException:
            self._context.destroy(0)
            raise

    def _bind(self, kind: int, name: str, endpoint: str, **options: int) -> zmq.Socket[bytes]:
        socket = self._context.socket(kind)
        for option, value in {"linger": 0, "tcp_keepalive": 1, "ipv6": int("[" in endpoint), **options}.items():
            setattr(socket, option, value)
        if self.doorman:
            socket.curve_server, socket.curve_secretkey, socket.zap_domain = (
                True,
                self.doorman.keys.secret,
                name.encode(),
            )
        _attach(socket.bind, f"bind the {name} socket to", endpoint.replace("//localhost:", "//127.0.0.1:"))
        return socket

    def close(self) -> None:
        """Gives queued results a moment to leave."""
        self.results.close(_LINGER_MS)
        self._context.destroy(0)


def _attach(action: Callable[[str], object], what: str, endpoint: str) -> None:
    try:
        action(endpoint)
    except zmq.ZMQError as error:
        hint = "" if "://" in endpoint else "; write it as tcp://HOST:PORT"
        raise KalmandError(f"cannot {what} {endpoint}: {os.strerror(error.errno or 0)}{hint}") from None


def is_readable(socket: zmq.Socket[bytes]) -> bool:
    return bool(int(Backend.get(socket, _EVENTS)) & _POLLIN)


def drain(socket: zmq.Socket[bytes]) -> tuple[list[Frames], bool]:
    """What is waiting, up to a bound, and whether there may be more. It never waits to fill a batch."""
    messages: list[Frames] = []
    size = 0
    try:
        while len(messages) < _DRAIN_MESSAGES and size < _DRAIN_BYTES:
            frame: Any = _receive(socket, NOBLOCK, False)
            topic, payload = frame.bytes, None
            if frame.more:
                frame = _receive(socket, NOBLOCK, False)
                payload = None if frame.more else frame.bytes
                size += len(frame)
                while frame.more:
                    frame = _receive(socket, NOBLOCK, False)
            size += len(topic)
            messages.append((topic, payload))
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
        self._loop.add_reader(self._descriptor, self._signalled)
        self._again = self._again or self._loop.call_soon(self._run)

    def pause(self) -> None:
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
        if more:
            self._again = self._loop.call_soon(self._run)
