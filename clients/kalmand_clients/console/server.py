"""The page's files, and a WebSocket for each browser. The routes under /api are in `api`."""

import asyncio
import json
import os
import re
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict, dataclass
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote_plus

from aiohttp import WSCloseCode, web
from aiohttp.typedefs import Handler

from kalmand_clients.console.access import Access
from kalmand_clients.console.api import add_api
from kalmand_clients.console.browser import Browser
from kalmand_clients.console.coast import Coast
from kalmand_clients.picture import Follower
from kalmand_protocols import MEASUREMENTS_ENDPOINT, KalmandError, Message

if TYPE_CHECKING:
    from kalmand_clients.console.playback import Playback

_MOST_BROWSERS = 64
_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "json": "application/json",
    "svg": "image/svg+xml",
}


@dataclass(frozen=True)
class Tiles:
    url: str
    """A Web Mercator tile template with {z}, {x} and {y}."""
    credit: str = ""

    @property
    def origin(self) -> str:
        found = re.match(r"https?://[\w.:\[\]-]+(?=/)", self.url)
        if found is None or not all(part in self.url for part in ("{z}", "{x}", "{y}")):
            raise KalmandError("--tiles needs a template such as https://HOST/{z}/{x}/{y}.png")
        return found[0]


def _contents(folder: Traversable, prefix: str = "") -> Iterator[tuple[str, bytes]]:
    for each in folder.iterdir():
        name = prefix + each.name
        yield from _contents(each, f"{name}/") if each.is_dir() else [(name, each.read_bytes())]


class _Console:
    def __init__(
        self,
        follower: Follower,
        access: Access,
        tiles: Tiles | None,
        maps: Sequence[Message],
        playback: Playback | None,
    ) -> None:
        self._follower = follower
        self._access = access
        self._tiles, self._playback = tiles, playback
        self._browsers: set[web.WebSocketResponse] = set()
        self._files = dict(_contents(files(__package__).joinpath("static")))
        self._coast = Coast.installed()
        self._coast_lock = asyncio.Lock()
        self._files["map.json"] = json.dumps({"coast": self._coast is not None, "maps": list(maps)}).encode()
        images = f"'self' {tiles.origin}" if tiles else "'self'"
        self._policy = (
            f"default-src 'self'; img-src {images}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
        )

    def application(self, measurements: str) -> web.Application:
        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            if request.path != "/healthz":
                self._access.check(request)
            return await handler(request)

        application = web.Application(middlewares=[guard])
        application.router.add_get("/ws", self._socket)
        application.router.add_get("/healthz", self._health)
        application.router.add_get("/coast", self._shores)
        application.router.add_get("/archive.json", self._archived)
        application.router.add_post("/sign-in", self._sign_in)
        add_api(application, self._follower, measurements if self._access.allow_control else None)
        application.router.add_get("/{name:.*}", self._file)
        application.on_shutdown.append(self._close_sockets)
        return application

    async def _health(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _sign_in(self, request: web.Request) -> web.Response:
        self._access.sign_in(
            request, unquote_plus((await request.read()).decode(errors="replace").removeprefix("token="))
        )

    async def _archived(self, request: web.Request) -> web.Response:
        try:
            return web.json_response(await self._playback.profiles() if self._playback else {})
        except KalmandError as error:
            raise web.HTTPServiceUnavailable(text=f"{error}\n") from None

    async def _shores(self, request: web.Request) -> web.Response:
        if self._coast is None:
            raise web.HTTPNotFound(text="The coastline needs: pip install 'kalmand[map]'\n")
        try:
            view = [float(request.query[key]) for key in ("west", "south", "east", "north", "pixels")]
            async with self._coast_lock:
                points = await asyncio.to_thread(self._coast.within, *view)
        except KeyError, ValueError:
            raise web.HTTPBadRequest(text="Give west, south, east and north in degrees, and pixels.\n") from None
        return web.Response(body=points.astype("<f4").tobytes(), content_type="application/octet-stream")

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info["name"] or "index.html"
        if name not in self._files:
            raise web.HTTPNotFound
        headers = {
            "Content-Security-Policy": self._policy,
            "X-Content-Type-Options": "nosniff",
            "Referrer-Policy": "strict-origin",
            "Cache-Control": "no-cache",
        }
        kind = _TYPES[name.rpartition(".")[2]]
        return web.Response(body=self._files[name], content_type=kind, charset="utf-8", headers=headers)

    async def _socket(self, request: web.Request) -> web.WebSocketResponse:
        if len(self._browsers) >= _MOST_BROWSERS:
            raise web.HTTPServiceUnavailable(text=f"The console serves {_MOST_BROWSERS} browsers at most.\n")
        browser = web.WebSocketResponse(heartbeat=30, max_msg_size=1 << 16, compress=False)
        await browser.prepare(request)
        self._browsers.add(browser)
        offers = {"control": self._access.allow_control, "archive": self._playback is not None}
        greeting = {"tiles": self._tiles and asdict(self._tiles)} | {key: True for key in offers if offers[key]}
        try:
            await Browser(browser, self._follower, self._playback, self._access.allow_control).serve(greeting)
        finally:
            self._browsers.discard(browser)
        return browser

    async def _close_sockets(self, application: web.Application) -> None:
        closing = asyncio.gather(*(browser.close(code=WSCloseCode.GOING_AWAY) for browser in list(self._browsers)))
        with suppress(TimeoutError):
            await asyncio.wait_for(closing, 1)


@asynccontextmanager
async def serving(
    follower: Follower,
    access: Access,
    port: int,
    tiles: Tiles | None = None,
    maps: Sequence[Message] = (),
    archive: Path | None = None,
    measurements: str = MEASUREMENTS_ENDPOINT,
) -> AsyncIterator[str]:
    """Serves the follower's picture while the block runs, and gives the page's address. Port 0 takes a free one."""
    playback = None
    if archive is not None:
        from kalmand_clients.console.playback import Playback  # only now, as PyArrow is slow to load

        playback = Playback(archive)
    runner = web.AppRunner(
        _Console(follower, access, tiles, maps, playback).application(measurements), access_log=None, shutdown_timeout=1
    )
    await runner.setup()
    try:
        host = f"[{access.bind}]" if ":" in access.bind else access.bind
        try:
            await web.TCPSite(runner, access.bind, port).start()
        except OSError as error:
            reason = os.strerror(error.errno) if (error.errno or 0) > 0 and error.errno else error.strerror
            raise KalmandError(f"cannot listen on {host}:{port}: {reason}; choose another with --http") from None
        yield f"http://{host}:{runner.addresses[0][1]}/"
    finally:
        await runner.cleanup()
