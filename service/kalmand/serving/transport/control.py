"""The control socket: envelopes, rights, errors and the size of replies."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import zmq

from kalmand.config import Limits
from kalmand.serving.control.changes import FORMS
from kalmand.serving.monitoring.logs import Complaints
from kalmand.serving.transport.access import Authenticator
from kalmand.serving.transport.backlog import Backlog
from kalmand.serving.transport.sockets import SNDMORE, is_readable, send
from kalmand_protocols import KalmandError, Message, encode
from kalmand_protocols.codec import check_nesting, decode_plain

Answer = Callable[[Message], Awaitable[Message]]

_CHANGING = (*FORMS, "reload")
OPS = ("status", "snapshot", "history", "predict", "picture", *_CHANGING)
_MOST_FRAMES, _MOST_AT_ONCE, _LONGEST_ERROR = 8, 32, 1000


class ControlServer:
    def __init__(
        self,
        socket: zmq.Socket[bytes],
        backlog: Backlog,
        authenticator: Authenticator | None,
        answer: Answer,
        limits: Limits,
        complaints: Complaints,
    ) -> None:
        self.limits, self.backlog = limits, backlog
        self._socket, self._authenticator, self._answer, self._complaints = socket, authenticator, answer, complaints
        self._open: set[asyncio.Task[None]] = set()

    def read(self) -> bool:
        """One request a turn, so that measurements get theirs."""
        if len(self._open) >= _MOST_AT_ONCE or not is_readable(self._socket):
            return False
        frames = self._socket.recv_multipart(copy=False)
        if len(frames) <= _MOST_FRAMES:
            user = str(frames[-1].get("User-Id")) if self._authenticator else None
            task = asyncio.create_task(self._serve([frame.bytes for frame in frames], user))
            self._open.add(task)
            task.add_done_callback(self._done)
        return True

    async def close(self) -> None:
        tasks, self._open = self._open, set()
        for task in tasks:
            task.remove_done_callback(self._done)
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _done(self, task: asyncio.Task[None]) -> None:
        self._open.discard(task)
        if not self._socket.closed:
            self.read()  # sending can swallow the socket's signal

    async def _serve(self, frames: list[bytes], user: str | None) -> None:
        echo: dict[str, Any] = {}
        try:
            request = self._open_request(frames[-1])
            if type(request.get("request")) in (int, float, str, bytes):
                echo = {"request": request["request"]}
            self._check_rights(request, user)
            reply = encode({"ok": True, **await self._answer(request), **echo})
            if len(reply) > self.limits.reply_bytes:
                raise KalmandError(
                    f"the reply would be {len(reply)} bytes, over {self.limits.reply_bytes} (limits.reply_bytes)"
                )
        except KalmandError as error:
            reply = encode({"ok": False, "error": str(error)[:_LONGEST_ERROR], **echo})
        except Exception:
            self._complaints.add("control", "a control request failed unexpectedly", trace=True)
            reply = encode({"ok": False, "error": "internal error; the daemon's log has the details", **echo})
        for frame in frames[:-1]:
            send(self._socket, frame, SNDMORE)  # a ROUTER drops, and never blocks
        self.backlog.send(frames[0], reply)

    def _open_request(self, payload: bytes) -> Message:
        if len(payload) > self.limits.message_bytes:
            raise KalmandError(f"the request is over {self.limits.message_bytes} bytes (limits.message_bytes)")
        request = decode_plain(payload, self.limits.batch_rows, self.limits.elements)
        check_nesting(request, self.limits.nesting)
        return request

    def _check_rights(self, request: Message, user: str | None) -> None:
        op = request.get("op")
        if op not in OPS:
            raise KalmandError(f"unknown op {str(op)[:40]!r}; there are {', '.join(OPS)}")
        if self._authenticator and user is not None:
            if not self._authenticator.knows(user):
                raise KalmandError("this key is no longer allowed")
            if op in _CHANGING and not self._authenticator.may_write(user):
                raise KalmandError(f"this key is read-only, so it cannot {op}")
