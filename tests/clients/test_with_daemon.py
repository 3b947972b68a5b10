"""Clients and their commands against a real daemon."""

import asyncio
import json
import re
import signal
import urllib.request

import numpy as np
import pytest
import zmq
import zmq.auth

from kalmand_clients import (
    AsyncControl,
    AsyncPublisher,
    AsyncSubscriber,
    Control,
    Keys,
    Publisher,
    Refused,
    Subscriber,
    Unreachable,
)
from kalmand_protocols import encode
from tests.programs import running
from tests.support import KALMAND, DaemonProcess, run_command, run_table, wait_until

FILTER = ("--filter", "kalman", "--q", "1", "--sigma", "30")


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("daemon")
    (folder / "small.toml").write_text("[limits]\nreply_bytes = 20000\n")
    process = DaemonProcess(folder, "--config", folder / "small.toml", *FILTER)
    yield process.start()
    process.kill()


def test_no_first_message_is_lost(daemon):
    for n in range(20):
        with Subscriber(daemon.results, "estimate/plane/") as results, Publisher(daemon.measurements) as publisher:
            publisher.send(id=f"first{n}", t=0, z=[n, 2])
            (row,) = results.receive(20).rows()
        assert (row["id"], row["state"]) == (f"first{n}", {"x": n, "y": 2, "vx": 0, "vy": 0})


async def test_asyncio_clients(daemon):
    ids = [f"many{n}" for n in range(300)]
    async with (
        AsyncSubscriber(daemon.results, "gate/space/") as results,
        AsyncPublisher(daemon.measurements) as publisher,
        AsyncControl(daemon.control) as control,
    ):
        await publisher.send(id=ids, t=0, z=np.arange(900.0).reshape(300, 3))
        assert (await anext(aiter(results)))["status"] == ["started"] * 300
        page, whole = await asyncio.gather(
            control.request("snapshot", profile="space", limit=300), control.snapshot("space")
        )
        assert page["cursor"] is not None
        columns = whole["profiles"]["space"]
        assert dict(zip(columns["id"], columns["state"][:, 0], strict=True)) == dict(
            zip(ids, range(0, 900, 3), strict=True)
        )
        assert (await control.drop("many0"))["dropped"] == 1
        with pytest.raises(Refused, match="many0"):
            await control.history("many0")


def test_gaps_are_told():
    with zmq.Context() as context, context.socket(zmq.XPUB) as source:
        source.bind("tcp://127.0.0.1:*")
        results = Subscriber(source.last_endpoint.decode(), "")
        source.recv()
        for topic, epoch, seq in [(b"a/", 1, 7), (b"b/", 1, 1), (b"a/", 1, 10), (b"a/", 2, 1), (b"b/", 2, 3)]:
            source.send_multipart([topic, encode({"epoch": epoch, "seq": seq})])
        told = [(result.missed, result.restarted) for result in (results.receive(20) for _ in range(5))]
        results.close()
    assert told == [(0, False), (0, False), (2, False), (0, True), (2, False)]


def test_clients_outlive_a_restart(serve):
    daemon = serve(*FILTER)
    with (
        Subscriber(daemon.results, ["stats/"]) as results,
        Publisher(daemon.measurements) as publisher,
        Control(daemon.control, timeout=0.1) as impatient,
        Control(daemon.control) as control,
    ):
        publisher.send(id="before", t=0, z=[0])
        wait_until(lambda: control.status()["tracks"] == 1)
        daemon.kill()
        wait_until(lambda: not publisher.connected)
        with pytest.raises(Unreachable):
            impatient.drop("meanwhile")
        publisher.send(id="meanwhile", t=0, z=[0])
        daemon.start()
        wait_until(lambda: results.receive(20).restarted)
        assert results.epoch == control.status()["epoch"]
        assert wait_until(lambda: control.snapshot()["profiles"].get("line", {}).get("id")) == ["meanwhile"]


def test_curve(serve, tmp_path):
    files = {name: zmq.auth.create_certificates(tmp_path, name) for name in ("daemon", "friend", "stranger")}
    (tmp_path / "keys.toml").write_text('[daemon]\nkey = "daemon.key_secret"\nclients = ["friend.key"]\n')
    daemon = serve("--config", tmp_path / "keys.toml", *FILTER)
    friend, stranger = (Keys.load(files[name][1], files["daemon"][0]) for name in ("friend", "stranger"))
    flags = ["--key", files["friend"][1], "--server-key", files["daemon"][0]]
    with Subscriber(daemon.results, keys=friend) as results, Control(daemon.control, keys=friend) as control:
        run_command("simulate", "--targets", 3, "--duration", 5, "--speed", "max", "--to", daemon.measurements, *flags)
        assert results.receive(20)["id"][0] == "T1"
        wait_until(lambda: control.status()["tracks"] == 3)
    assert json.loads(run_command("watch", "--topic", "stats", "--count", 1, "--results", daemon.results, *flags))[
        "tracks"
    ]
    for keys in (None, stranger):
        with (
            pytest.raises(Unreachable, match="key"),
            Publisher(daemon.measurements, keys=keys, timeout=0.5) as publisher,
        ):
            publisher.connect()


def test_a_capture_runs_and_replays_to_the_same_results(serve, tmp_path):
    def estimates(daemon, path):
        with Subscriber(daemon.results) as results:
            run_command("replay", path, "--speed", "max", "--to", daemon.measurements)
            states = []
            while len(states) < 600:
                states += results.receive(20)["state"].tolist()
        return states

    source, capture = tmp_path / "a.parquet", tmp_path / "a.capture.gz"
    run_command("simulate", "--out", source, "--duration", 30, "--dropouts", 0)
    first, second = serve(*FILTER), serve(*FILTER)
    with running(KALMAND, "record", capture, "--results", first.results) as recorder:
        assert "recording" in recorder.stderr.readline()
        live = estimates(first, source)
        recorder.send_signal(signal.SIGINT)
        assert recorder.wait(20) == 0
    assert estimates(second, capture) == live
    table = run_table("run", capture, *FILTER)
    assert np.column_stack([table[name] for name in ("x", "y", "vx", "vy")]).tolist() == live


def test_watch(daemon):
    name = "[red]\x1b[2Jboat"
    words = ("watch", "--results", daemon.results, "--control", daemon.control, "--profile", "geo")
    with (
        running(KALMAND, *words, "--topic", "gate", "--count", 1) as watcher,
        Publisher(daemon.measurements) as publisher,
    ):
        assert "watching" in watcher.stderr.readline()
        publisher.send(id=name, t=1, lat=50.5, lon=-1.25)
        line = json.loads(watcher.stdout.read())
    assert (line["topic"], line["id"], line["status"], line["nis"]) == ("gate/geo/", name, "started", None)
    table = wait_until(lambda: re.search(".*boat.*", run_command(*words, "--table", "--duration", 1.5)))
    assert table[0].split()[:3] == ["[red]\\x1b[2Jboat", "50.50000", "-1.25000"]


@pytest.mark.parametrize("recording", [False, True])
def test_demo(tmp_path, recording):
    (path := tmp_path / "a.csv").write_text("id,t,x,y\nT01,0,1,2\n")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with running(KALMAND, "demo", *[path] * recording, "--free-ports", *FILTER) as demo:
        address = demo.stdout.readline().removeprefix("Console: ").strip()
        assert b"kalmand console" in opener.open(address).read()
        _, sockets = demo.stdout.readline(), demo.stdout.readline()
        with Control(sockets.split()[-1]) as control:
            wait_until(lambda: control.status()["tracks"] == (1 if recording else 30))
        demo.terminate()
        assert demo.wait(20) == 0
    with pytest.raises(OSError):
        opener.open(address)


def test_the_coast_demo_comes_to_one_picture():
    def is_one_picture():
        ids = control.snapshot()["profiles"].get("geo", {"id": []})["id"]
        return len(ids) == 8 and {f"ship {number}" for number in (1, 2, 3, 4)} <= set(ids)

    with running(KALMAND, "demo", "--scene", "coast", "--targets", "8", "--speed", "100", "--free-ports") as demo:
        *_, sockets = (demo.stdout.readline() for _ in range(3))
        with Control(sockets.split()[-1], timeout=120) as control:
            wait_until(is_one_picture, 120)
        demo.terminate()
        assert demo.wait(60) == 0
