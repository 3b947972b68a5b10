"""The installed console's routes under /api."""

import asyncio
import json
import os
import re
import subprocess

import aiohttp
import jsonschema
import pytest
from openapi_spec_validator import validate

from kalmand.cli.main import main
from kalmand_clients.console import Access, serving
from kalmand_clients.console.api.measurements import MOST_BYTES, PARAMETERS
from kalmand_clients.picture import Follower, Picture
from tests.clients.sentences import DEGREE, NOON
from tests.programs import need, running
from tests.support import KALMAND, ROOT

TOKEN = "0123456789abcdef"
OPENAPI = json.loads((ROOT / "clients/kalmand_clients/console/api/openapi.json").read_text())


@pytest.fixture(scope="module")
def url(daemon):
    words = "--to", daemon.measurements, "--results", daemon.results, "--control", daemon.control, "--allow-control"
    environment = os.environ | {"KALMAND_CONSOLE_TOKEN": TOKEN}
    with running(KALMAND, "console", "--http", "127.0.0.1:0", *words, env=environment) as console:
        yield re.search(r"http://[^/]*", console.stdout.readline())[0]


@pytest.fixture
async def session(url):
    async with aiohttp.ClientSession(url, headers={"Authorization": f"Bearer {TOKEN}"}) as session:
        yield session


async def ask(session, path, body=None, status=200, **parameters):
    """The answer, which must be as the description says."""
    method, data = "get" if body is None else "post", body if isinstance(body, bytes | None) else json.dumps(body)
    async with session.request(method, f"/api/{path}", data=data, params=parameters) as response:
        assert response.status == status, await response.text()
        answer = json.loads(await response.read(), parse_constant=pytest.fail)
    if content := OPENAPI["paths"][f"/api/{path}"][method]["responses"][str(status)].get("content"):
        jsonschema.validate(answer, content[response.content_type]["schema"] | {"components": OPENAPI["components"]})
    return answer


async def statuses(session, body, **parameters):
    answer = await ask(session, "measurements", body, **parameters)
    return [(each["index"], each.get("id"), each["status"]) for each in answer["verdicts"]]


async def test_the_description_is_valid_and_whole(session):
    validate(served := await (await session.get("/api/openapi.json")).json())
    assert {each["name"] for each in served["paths"]["/api/measurements"]["post"]["parameters"]} == set(PARAMETERS)


async def test_what_is_posted_shows_in_the_picture(session):
    fixes = [{"id": "<b>", "t": NOON + t, "lat": 50 + 10 * t / DEGREE, "lon": -1, "sigma": 0.1} for t in range(9)]
    fixes[-1]["attributes"] = {"name": "DAWN", "lat": "not this"}
    await statuses(session, [*fixes, {"id": "cart", "t": 1, "z": [1, 2]}])
    (last,) = (await ask(session, "tracks", id="<b>", predicted="false"))["tracks"]
    assert [last[key] for key in ("t", "speed", "alt")] == [NOON + 8, pytest.approx(10, abs=0.1), None]
    (now,) = (await ask(session, "tracks", id="<b>", profile="geo"))["tracks"]
    assert now["age"] >= 0 and (now["lat"] - last["lat"]) * DEGREE == pytest.approx(10 * now["age"], rel=0.02, abs=0.01)
    (feature,) = (await ask(session, "tracks.geojson", id=["<b>", "cart"]))["features"]
    assert feature["geometry"]["coordinates"] == [pytest.approx(-1), feature["properties"]["lat"]]
    assert feature["properties"]["name"] == "DAWN"
    assert "geo" in (await ask(session, "tracks", status=404, profile="sea"))["error"]


async def test_each_row_gets_its_verdict_in_order(session):
    fix = {"id": "a", "t": 1, "z": [0, 0]}
    body = [
        fix,
        {"robot": "b", "name": "b", "time": 1, "x": 0, "y": 0},
        fix,
        "text",
        fix | {"t": 2},
        fix | {"z": [1, "x"]},
    ]
    body += [fix | {"id": "n" * 5000}, {"id": ["c", "d"], "t": [1, 1], "z": [[0, 0], [0, None]]}]
    found = [(index, status) for index, _, status in await statuses(session, body)]
    expected = ["started", "started", "duplicate", "invalid", "accepted", "invalid", "refused", "started"]
    assert found == [*enumerate(expected), (7, "invalid")]


async def test_lines_scans_and_parameters(session):
    lines = b'{"who": "e", "when": 5, "pos": [1, 2]}\n\n{"who": "e", "when": 6, "pos": [1, 2]}\n'
    assert await statuses(session, lines, id="who", time="when") == [(0, "e", "started"), (1, "e", "accepted")]
    assert len(await statuses(session, {"t": 7, "z": [[0, 0, 0], [900, 900, 0]]}, sensor="radar")) == 2
    assert len(await statuses(session, {"t": 8, "seen": [{"pos": [0, 0, 0]}, {"pos": [900, 900, 0]}]}, scans="")) == 2
    assert await statuses(session, []) == await statuses(session, {"t": 9, "z": [], "scan": True}) == []


async def test_requests_at_once_get_their_own_verdicts(session):
    bodies = [[{"id": f"f{n}", "t": t, "z": [0.0]} for t in range(3)] for n in range(12)]
    for n, found in enumerate(await asyncio.gather(*(statuses(session, body) for body in bodies))):
        assert found == [(0, f"f{n}", "started"), (1, f"f{n}", "accepted"), (2, f"f{n}", "accepted")]


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b'{"id": "a",\n "t": }', 400, "line 2, column 7"),
        (b'{"x": 1}\n{"x": 2}\n{"x": }', 400, "line 3"),
        (b"", 400, "empty"),
        (b'"\xff"', 400, "not valid JSON"),
        (b"[" * 600 + b"]" * 600, 400, "nested too deeply"),
        (b'{"id": "a", "t": 1, "lat": 5}', 400, "'lon'"),
        (b'{"colour": "red", "size": 3}', 400, "no position columns"),
        (b" " * (MOST_BYTES + 1), 413, "4 MiB"),
    ],
)
@pytest.mark.filterwarnings("ignore:Sending a large body")
async def test_a_bad_body_is_refused_with_its_cause(session, body, status, cause):
    assert cause in (await ask(session, "measurements", body, status))["error"]


async def test_a_body_is_measured_as_it_is_unpacked(session):
    async with session.post("/api/measurements", data=" " * 2 * MOST_BYTES, compress="deflate") as response:
        assert response.status == 413


async def test_a_stream_has_every_row_from_its_start(session):
    async with session.ws_connect("/api/stream?topic=event/&topic=estimate/plane/&id=s") as stream:
        await statuses(session, [{"id": id, "t": 3, "z": [1, 2]} for id in "rs"])
        estimate, event = [await stream.receive_json(timeout=30) for _ in range(2)]
    assert (estimate["topic"], estimate["id"], estimate["state"]["y"]) == ("estimate/plane/", "s", 2)
    assert (event["kind"], event["since"]) == ("started", None)
    assert "'estimate/'" in (await ask(session, "stream", status=400, topic="estimates"))["error"]


async def test_every_route_is_under_the_consoles_checks(session):
    for path, methods in OPENAPI["paths"].items():
        for headers, status in (({"Authorization": ""}, 401), ({"Origin": "null"}, 403), ({"Host": "a.example"}, 403)):
            async with session.request(*methods, path, headers=headers) as response:
                assert response.status == status


async def test_without_the_flag_or_a_daemon(tmp_path):
    nowhere = f"ipc://{tmp_path}/none"
    async with (
        Follower(Picture(), nowhere, nowhere) as follower,
        serving(follower, Access("127.0.0.1"), 0) as url,
        aiohttp.ClientSession(url) as session,
    ):
        assert "--allow-control" in (await ask(session, "measurements", {}, 403))["error"]
        assert "kalmand serve" in (await ask(session, "tracks", status=503))["error"]


def test_control_needs_a_token(capsys, monkeypatch):
    monkeypatch.delenv("KALMAND_CONSOLE_TOKEN", raising=False)
    assert main(["console", "--allow-control"]) == 1 and "token" in capsys.readouterr().err


def test_the_manuals_curl_commands_work(url):
    need("curl")
    blocks = re.findall(r"```sh\n(curl .*?)```", (ROOT / "docs/bridges.md").read_text(), re.S)
    environment = {"PATH": os.environ["PATH"], "KALMAND_CONSOLE_TOKEN": TOKEN}
    posted, listed = (
        json.loads(subprocess.check_output(block.replace("http://127.0.0.1:7705", url), shell=True, env=environment))
        for block in blocks
    )
    assert posted["counts"] == {"started": 1} and [track["id"] for track in listed["tracks"]] == ["van"]
