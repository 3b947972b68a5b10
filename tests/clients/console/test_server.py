"""Who is let in, and what each browser is sent."""

import json
import struct
from contextlib import asynccontextmanager

import aiohttp
import numpy as np
import pytest

from kalmand_clients import Result
from kalmand_clients.console import Access, Tiles, serving
from kalmand_clients.console.viewer import Viewer
from kalmand_clients.picture import Follower, Picture
from kalmand_clients.picture.log import Log
from kalmand_protocols import KalmandError

TOKEN = "0123456789abcdef"


def estimate(ids, t):
    count = len(ids)
    columns = {"id": ids, "t": np.full(count, float(t)), "names": ["x", "y", "vx", "vy"]}
    return Result("estimate/plane/", columns | {"state": np.full((count, 4), t), "cov": np.ones((count, 4, 4))})


def event(name, *kinds):
    return Result("event/plane/", {"id": [name] * len(kinds), "t": np.zeros(len(kinds)), "kind": list(kinds)})


def parse(frame):
    (at,) = struct.unpack_from("<I", frame)
    header, at = json.loads(frame[4 : (at + 4)]), at + 4
    for name, (rows, width) in header["tables"].items():
        header[name] = np.frombuffer(frame, "<f8", rows * width, at).reshape(rows, width)
        at += 8 * rows * width
    return header


@pytest.fixture
def console(tmp_path):
    @asynccontextmanager
    async def start(**access):
        nowhere = f"ipc://{tmp_path}/none"
        async with (
            Follower(Picture(history=True), nowhere, nowhere) as follower,
            serving(follower, Access("127.0.0.1", **access), 0) as url,
            aiohttp.ClientSession(url, cookie_jar=aiohttp.CookieJar(unsafe=True)) as session,
        ):
            yield follower.picture, session

    return start


async def status(session, path="/", **headers):
    async with session.get(path, headers=headers) as response:
        return response.status


async def test_host_and_origin(console):
    async with console() as (_, session):
        assert await status(session) == await status(session, Host="localhost:9") == 200
        for host in ("other.example", "127.0.0.1.other.example", "[", ""):
            assert await status(session, Host=host) in (400, 403)
        for origin in ("http://other.example", "http://127.0.0.1:9", "null"):
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await session.ws_connect("/ws", origin=origin)
        assert await status(session, "/..%2fserver.py") == 404
        assert (await session.post("/")).status == 405


async def test_token(console):
    async with console(token=TOKEN, hosts=["tracks.example"]) as (_, session):
        assert {await status(session, path) for path in ("/", "/ws", "/main.js", "/?token=é")} == {401}
        assert await status(session, Authorization=f"Bearer {TOKEN}", Host="tracks.example") == 200
        assert await status(session, f"/?token={TOKEN}") == await status(session, "/main.js") == 200


def test_unsafe_settings_are_refused():
    for settings in (
        {"bind": "0.0.0.0"},
        {"bind": "::1", "hosts": ["a.example"]},
        {"bind": "0.0.0.0", "token": "short"},
    ):
        with pytest.raises(KalmandError, match="token"):
            Access(**settings)
    with pytest.raises(KalmandError, match="template"):
        _ = Tiles("https://a.example; script-src */{z}/{x}/{y}").origin


async def test_a_slow_browser_gets_the_newest_state_and_delays_nobody(console):
    async def next_frame(browser):
        await browser.send_json({"ready": True})
        return parse(await browser.receive_bytes(timeout=20))

    async with console() as (picture, session), session.ws_connect("/ws") as slow, session.ws_connect("/ws") as quick:
        assert await slow.receive_json() == await quick.receive_json() == {"tiles": None}
        for t in range(5):
            picture.apply(estimate(["a", "b"], t))
            assert (await next_frame(quick))["tracks"][:, 1].tolist() == [t, t]
        frame = await next_frame(slow)
        assert (frame["tracks"][:, 1].tolist(), len(frame["trail"])) == ([4, 4], 10)
        await slow.send_str("[" * 50_000)
        assert (await slow.receive()).type is aiohttp.WSMsgType.CLOSE


def test_frames_carry_changes_only():
    picture = Picture(history=True)
    viewer = Viewer(picture)
    picture.apply(estimate(["a", "b"], 0))
    keys = {name: float(key) for key, name in parse(viewer.frame())["ids"].items()}
    assert viewer.frame() is None
    for result in (event("a", "ended"), event("b", "ended", "started"), estimate(["c"], 1)):
        picture.apply(result)
    frame = parse(viewer.frame())
    assert (frame["removed"].tolist(), list(frame["ids"].values()), len(frame["tracks"])) == ([[keys["a"]]], ["c"], 1)
    picture.restore({"profiles": {"plane": estimate(["c"], 2).message}})
    assert parse(viewer.frame())["removed"].tolist() == [[keys["b"]]]


def test_a_log_keeps_its_newest_rows():
    log = Log(1, 5)
    for first in (0, 3, 6):
        log.add(np.arange(first, first + 3.0))
    assert [log.since(place).ravel().tolist() for place in (0, 7, 9)] == [[4, 5, 6, 7, 8], [7, 8], []]
