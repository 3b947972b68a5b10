"""Who is let in, and what each browser is sent."""

import io
import json
import struct
from contextlib import asynccontextmanager

import aiohttp
import numpy as np
import pytest
from rich.console import Console

from kalmand_clients import Result
from kalmand_clients.console import Access, Tiles, serving
from kalmand_clients.console.viewer import Viewer
from kalmand_clients.picture import Follower, Picture
from kalmand_clients.picture.log import Log
from kalmand_clients.watch import render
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


@pytest.mark.parametrize(
    ("allow_control", "op", "text"), [(False, "drop", "--allow-control"), (True, "reload", "can only")]
)
async def test_a_browser_can_ask_only_for_what_the_console_allows(console, allow_control, op, text):
    async with (
        console(token=TOKEN, allow_control=allow_control) as (_, session),
        session.ws_connect("/ws", headers={"Authorization": f"Bearer {TOKEN}"}) as browser,
    ):
        assert (await browser.receive_json()).get("control", False) == allow_control
        await browser.send_json({"act": {"op": op, "id": "a"}})
        assert text in (await browser.receive_json())["acted"]["error"]


def test_unsafe_settings_are_refused():
    for settings in (
        {"bind": "0.0.0.0"},
        {"bind": "127.0.0.1", "allow_control": True},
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


def described(**maps):
    return Result("attributes/plane/", {"id": list(maps), "t": np.zeros(len(maps)), "attributes": list(maps.values())})


def test_a_name_is_sent_once_whenever_it_comes_and_ends_with_its_track():
    picture = Picture(history=True)
    viewer, second = Viewer(picture), Result("stats/", {})
    picture.apply(estimate(["a"], 0))
    for result in (described(early={"name": "EARLY"}, never={"name": "NEVER"}), second):
        picture.apply(result)
    assert "captions" not in parse(viewer.frame())
    for result in (estimate(["early"], 1), described(a={"callsign": 7, "score": 0.5}), second):
        picture.apply(result)
    assert sorted(parse(viewer.frame())["captions"]) == [["a", "", "7", ""], ["early", "EARLY", "", ""]]
    assert picture.profiles["plane"].attributes.of("never") == {}
    picture.apply(described(a={"callsign": 7, "score": 0.9}))
    assert viewer.frame() is None
    for result in (event("early", "ended"), estimate(["early"], 2)):
        picture.apply(result)
    assert parse(viewer.frame())["events"][0]["name"] == "EARLY"
    assert picture.profiles["plane"].attributes.name("early") == ""


def test_the_terminal_table_has_names_as_text():
    picture, terminal = Picture(), Console(file=io.StringIO(), width=100)
    for result in (estimate(["a", "b"], 0), described(a={"name": "[red]X\x1b[2J"})):
        picture.apply(result)
    terminal.print(render(picture, 20))
    assert r"[red]X\x1b[2J" in terminal.file.getvalue()


def test_alerts_follow_the_topic_and_the_status():
    def alert(name, other, active, time_to):
        row = {"id": name, "t": 0.0, "kind": "approach", "other": other, "active": active, "time_to": time_to}
        return Result("alert/plane/", {key: [value] for key, value in row.items()})

    picture = Picture(history=True)
    viewer = Viewer(picture)
    for row in (("a", "b", True, 9), ("a", "c", True, 0), ("a", "d", True, 30), ("a", "e", True, 5)):
        picture.apply(alert(*row))
    picture.apply(alert("b", "a", False, 0))
    assert [row["other"] for row in parse(viewer.frame())["alerts"]["rows"]] == ["e", "d", "c"]
    picture.take_status({"alerts": ["the first release has only such warnings"]})
    assert parse(viewer.frame())["alerts"] == {"count": 0, "rows": []}


def test_a_sensor_is_judged_by_its_verdicts_and_its_own_pace():
    picture = Picture(history=True)
    picture.apply(estimate(["a"], 0))

    def report(sensor, ids, status):
        numbers = np.zeros(len(ids))
        columns = {"id": ids, "t": numbers, "nis": numbers, "threshold": numbers, "status": status, "sensor": sensor}
        picture.apply(Result("gate/plane/", columns))

    report(["slow", "quick", "quick", "quick"], ["a", "a", "a", ""], ["accepted", "accepted", "rejected", "rejected"])
    for second in range(40):
        if second in (8, 16):
            report("slow", ["a"], ["accepted"])
        picture.apply(Result("stats/", {}))
    sensors = parse(Viewer(picture).frame())["status"]["sensors"]
    assert [(each["name"], each["rejected"], each["silence"]) for each in sensors] == [
        ("slow", 0, 0),
        ("quick", 0.5, 39),
    ]
