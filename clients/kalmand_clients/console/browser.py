"""One browser's WebSocket: its wishes in, frames out."""

import asyncio
import json
import math
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from aiohttp import WSCloseCode, WSMsgType, web

from kalmand_clients.console.viewer import Viewer
from kalmand_clients.picture import Follower
from kalmand_protocols import KalmandError, Message

if TYPE_CHECKING:
    from kalmand_clients.console.playback import Playback

_FRAME_INTERVAL, _PAST_INTERVAL = 0.1, 10.0
_ACTS = {"merge": ("into",), "annotate": ("attributes",), "acknowledge": ("kind", "other"), "drop": ()}
"""What a browser may ask of the daemon, with its keys besides `id` and `profile`."""


class Browser:
    def __init__(
        self, socket: web.WebSocketResponse, follower: Follower, playback: Playback | None, may_act: bool
    ) -> None:
        self._socket, self._follower, self._playback, self._may_act = socket, follower, playback, may_act
        self._viewer, self._is_ready = Viewer(follower.picture), asyncio.Event()
        self._selected: str | None = None
        self._at: float | None = None
        """The time that is played back; None while live."""
        self._played: object = None
        self._past_due = -math.inf

    async def serve(self, greeting: Message) -> None:
        sending = asyncio.create_task(self._send_frames(greeting))
        try:
            async for message in self._socket:
                try:
                    wish = json.loads(message.data) if message.type is WSMsgType.TEXT else None
                except ValueError, RecursionError:
                    wish = None
                if not isinstance(wish, dict):
                    await self._socket.close(code=WSCloseCode.UNSUPPORTED_DATA)
                    break
                await self._grant(wish)
        finally:
            sending.cancel()

    async def _grant(self, wish: Message) -> None:
        if isinstance(wish.get("profile"), str):
            self._viewer.profile_name = wish["profile"]
        if "at" in wish and self._playback:
            self._at = float(wish["at"]) if type(wish["at"]) in (int, float) and abs(wish["at"]) < 1e15 else None
        if "select" in wish:
            await self._select(wish["select"] if isinstance(wish["select"], str) else None)
        if isinstance(wish.get("act"), dict):
            with suppress(ConnectionError):
                await self._socket.send_json({"acted": await self._act(wish["act"])})
        if "ready" in wish:
            self._is_ready.set()

    async def _select(self, name: str | None) -> None:
        picture, history = self._follower.picture, None
        profile = picture.profiles.get(self._viewer.profile_name or "")
        if name and profile and name in profile.tracks.slots and picture.connected and not picture.problem:
            with suppress(KalmandError):
                history = await self._follower.control.history(name, self._viewer.profile_name)
        self._viewer.select(name, history)
        self._selected, self._past_due = name, -math.inf

    async def _act(self, act: Message) -> Message:
        op = act.get("op")
        if not self._may_act:
            return {"error": "this console is read-only; start it with --allow-control"}
        if not isinstance(op, str) or op not in _ACTS:
            return {"error": f"a console can only {', '.join(_ACTS)}"}
        try:
            reply = await self._follower.control.request(
                op, **{key: act.get(key) for key in ("id", "profile", *_ACTS[op])}
            )
        except (KalmandError, OverflowError, ValueError) as error:  # the last two: what msgpack cannot hold
            return {"error": str(error)}
        await self._follower.refresh()
        return {"op": op, "forwarded": reply.get("forwarded")}

    async def _send_frames(self, greeting: Message) -> None:
        with suppress(ConnectionError):
            await self._socket.send_json(greeting)
            while True:
                await self._is_ready.wait()
                if (frame := await self._next_frame()) is not None:
                    self._is_ready.clear()
                    await self._socket.send_bytes(frame)
                await asyncio.sleep(_FRAME_INTERVAL)

    async def _next_frame(self) -> bytes | None:
        playback, profile, at = self._playback, self._viewer.profile_name, self._at
        if playback and profile and self._selected and time.monotonic() >= self._past_due:
            self._past_due = time.monotonic() + _PAST_INTERVAL
            return await playback.past(profile, self._selected, math.inf if at is None else at)
        if playback and profile and at is not None:
            played, self._played = self._played, (profile, at)
            return None if played == self._played else await playback.picture(profile, at)
        if self._played:
            self._played = None
            self._viewer.start_afresh()
        return self._viewer.frame()
