"""Asks the daemon questions. Replies are those of the protocol, with packed arrays as NumPy arrays."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Coroutine, Generator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import zmq

from kalmand_clients.connection import Deadline, Keys, Link
from kalmand_clients.subscriber import readable
from kalmand_protocols import CONTROL_ENDPOINT, KalmandError, Message, decode, encode

Exchange = Generator[int]
"""Yields how many milliseconds to wait for the socket."""

_RETRY_MS = 100


class Refused(KalmandError):
    """The daemon answered with an error."""


class _Requests[Reply](ABC):
    def __init__(self, endpoint: str = CONTROL_ENDPOINT, *, keys: Keys | None = None, timeout: float | None = 10.0):
        self._keys = keys
        self._timeout = timeout
        self._link = Link(zmq.DEALER, endpoint, keys)
        self._requests = 0
        self._lock = asyncio.Lock()

    @abstractmethod
    def request(self, op: str, **arguments: Any) -> Reply:
        """Any request. A paged reply is fetched whole, unless `limit` or `cursor` is given."""

    def status(self) -> Reply:
        return self.request("status")

    def snapshot(self, profile: str | None = None) -> Reply:
        return self.request("snapshot", profile=profile)

    def history(self, id: str, profile: str | None = None) -> Reply:
        return self.request("history", id=id, profile=profile)

    def predict(self, t: float, id: str | Sequence[str] | None = None, profile: str | None = None) -> Reply:
        return self.request("predict", t=t, id=id, profile=profile)

    def refine(self, id: str, t: float, profile: str | None = None) -> Reply:
        return self.request("refine", id=id, t=t, profile=profile)

    def drop(self, id: str, profile: str | None = None) -> Reply:
        return self.request("drop", id=id, profile=profile)

    def merge(self, id: str, into: str, profile: str | None = None) -> Reply:
        return self.request("merge", id=id, into=into, profile=profile)

    def annotate(self, id: str, attributes: Mapping[str, Any], profile: str | None = None) -> Reply:
        return self.request("annotate", id=id, attributes=dict(attributes), profile=profile)

    def acknowledge(self, id: str, kind: str, other: str, profile: str | None = None) -> Reply:
        return self.request("acknowledge", id=id, kind=kind, other=other, profile=profile)

    def reload(self) -> Reply:
        """Waits for as long as the daemon stays connected, as new settings may have to be compiled."""
        return self.request("reload")

    def _exchange(self, op: str, arguments: Message, pages: list[Message]) -> Exchange:
        request = {"op": op} | {key: value for key, value in arguments.items() if value is not None}
        one_page = "limit" in request or "cursor" in request
        while not pages or (not one_page and pages[-1].get("cursor") is not None):
            yield from self._ask(request | {"cursor": pages[-1]["cursor"]} if pages else request, pages)

    def _ask(self, request: Message, pages: list[Message]) -> Exchange:
        self._requests += 1
        deadline = Deadline(self._timeout)
        frames, is_sent = [b"", encode(request | {"request": self._requests})], False
        is_connected = self._link.connected
        heard_by = self._link.connections - is_connected
        while not deadline.passed:
            if self._link.revive() and self._link.connections == heard_by:  # no daemon has had it
                is_sent = False
            if not is_sent:
                with suppress(zmq.Again):  # ZeroMQ gave the connection up after a refused handshake
                    self._link.socket.send_multipart(frames, zmq.NOBLOCK)
                    is_sent = True
            yield deadline.poll_ms if self._link.connected else min(deadline.poll_ms, _RETRY_MS)
            if request["op"] == "reload" and self._link.connected and self._link.connections == heard_by + 1:
                deadline = Deadline(self._timeout)  # it may be compiling, and would take effect after we gave up
            while self._link.socket.poll(0):
                reply = decode(self._link.socket.recv_multipart()[-1])
                if reply.pop("request", self._requests) == self._requests:
                    if not reply.get("ok"):
                        raise Refused(str(reply.get("error")))
                    pages.append(reply)
                    return
        error = self._link.unreachable(f"did not answer {request['op']!r} in time")
        # A fresh socket, or the request would still be carried out whenever the daemon came back.
        self._link.close()
        self._link = Link(zmq.DEALER, self._link.endpoint, self._keys)
        raise error


def _joined(pages: list[Message]) -> Message:
    if len(pages) == 1:
        return pages[0]
    parts: dict[str, list[Message]] = {}
    for page in pages:
        for name, columns in page["profiles"].items():
            parts.setdefault(name, []).append(columns)
    return pages[-1] | {"profiles": {name: _joined_columns(columns) for name, columns in parts.items()}}


def _joined_columns(parts: list[Message]) -> Message:
    parts = [part for part in parts if part["id"]] or parts[:1]
    arrays = [key for key, value in parts[0].items() if isinstance(value, np.ndarray)]
    columns = {key: np.concatenate([part[key] for part in parts]) for key in arrays}
    lists = {key: [cell for part in parts for cell in part[key]] for key in ("id", "attributes") if key in parts[0]}
    return parts[0] | columns | lists


class Control(_Requests[Message]):
    """`with Control() as control: control.status()["tracks"]`"""

    def request(self, op: str, **arguments: Any) -> Message:
        pages: list[Message] = []
        for wait in self._exchange(op, arguments, pages):
            self._link.socket.poll(wait)
        return _joined(pages)

    def close(self) -> None:
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class AsyncControl(_Requests[Coroutine[Any, Any, Message]]):
    """`Control` for asyncio. Tasks may share one."""

    async def request(self, op: str, **arguments: Any) -> Message:
        pages: list[Message] = []
        async with self._lock:
            for wait in self._exchange(op, arguments, pages):
                await readable(self._link, wait)
        return _joined(pages)

    async def close(self) -> None:
        await asyncio.sleep(0)  # lets a cancelled wait release the socket first
        self._link.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
