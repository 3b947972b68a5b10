"""Memory, queues and the size of messages stay within their limits, whatever legal input comes."""

import resource
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager

import msgpack
import numpy as np
import psutil
import pytest
import zmq

from kalmand import Config, ConfigError, Engine
from kalmand.serving.memory import allowed_bytes
from kalmand_clients import Control, Publisher, Refused, Subscriber
from kalmand_protocols import encode
from tests.daemon.test_recovery import recovered
from tests.daemon.wire import Wire
from tests.support import wait_until
from tests.tracking.scenes import assert_same_results

MB = 10**6
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def peak_memory(daemon):
    with open(f"/proc/{daemon.process.pid}/status") as file:
        return 1024 * int(next(line for line in file if line.startswith("VmHWM")).split()[1])


def limited(serve, folder, text, *flags):
    (folder / "kalmand.toml").write_text(f'[defaults]\nfilter = "kalman"\ntimeout = 1e6\n{text}')
    return serve("--config", folder / "kalmand.toml", *flags)


@pytest.mark.parametrize(
    ("given", "size"),
    [(600 * MB, 600 * MB), ("600 MB", 600 * MB), ("1.5GiB", 3 * 2**29), ("2g", 2000 * MB), (2e9, 2e9)],
)
def test_sizes(given, size):
    assert Config.of({"limits": {"memory": given}}).limits.memory == size


@pytest.mark.parametrize("given", ["1,500 MB", "1.500 GB", "half", "", 600, -1, True, "9" * 30])
def test_a_size_that_is_unclear_is_refused(given):
    with pytest.raises(ConfigError, match=r"limits\.memory"):
        Config.of({"limits": {"memory": given}})


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "7000"}),
        ("4:memory:/not/mounted/here\n3:cpu:/\n0::/", {"memory/memory.limit_in_bytes": "7000"}),
    ],
    ids=["version 2", "version 1"],
)
def test_the_cgroups_limit_is_found(tmp_path, groups, files):
    assert allowed_bytes(tmp_path) == psutil.virtual_memory().total
    for name, text in {"../../../proc/self/cgroup": groups, **files}.items():
        (path := (tmp_path / "sys/fs/cgroup" / name).resolve()).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert allowed_bytes(tmp_path) == 7000


def test_new_tracks_are_refused_at_the_memory_limit_and_a_replay_refuses_the_same(serve, tmp_path):
    flags = "--state-dir", tmp_path / "state"
    daemon = limited(serve, tmp_path, '[limits]\nmemory = "450 MB"', *flags)
    with Control(daemon.control, timeout=120) as control, Subscriber(daemon.results, "gate/line/") as gate:
        with Publisher(daemon.measurements, acknowledged=True) as publisher:
            publisher.send(id="old", t=0, z=[0])
            for first in range(0, 200_000, 20_000):
                publisher.send(id=np.arange(first, first + 20_000), t=0, z=np.zeros((20_000, 3)))
            publisher.send(id=["old", "new"], t=1, z=[0, 0])
            publisher.send(t=1, z=[[5000], [6000]])
        statuses = [gate.receive(60)["status"] for _ in range(3)]
        assert statuses == [["started"], ["accepted", "refused"], ["refused", "refused"]]
        status = control.status()
        assert status["counts"]["refused"] > 100_000 and status["tracks"] > 5000
        assert "limits.memory" in status["alerts"][0] and "new tracks are refused" in daemon.log
        assert peak_memory(daemon) < 1.1 * 450 * MB
        daemon.kill()
        daemon.start()
        assert control.status()["tracks"] == status["tracks"]
    assert daemon.stop() == 0
    (tmp_path / "kalmand.toml").write_text('[defaults]\nfilter = "kalman"\n[limits]\nmemory = "250 MB"')
    done = subprocess.run(daemon.words, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1 and "do not fit in memory" in done.stderr and "limits.memory is 250 MB" in done.stderr


def test_a_stalled_subscriber_is_shown_and_cut_off_by_bytes(serve, tmp_path):
    daemon = limited(serve, tmp_path, '[daemon]\npublish_bytes = "20 MB"')
    ids, z = np.arange(2000), np.zeros((2000, 3))
    with (
        Subscriber(daemon.results, queue=1) as stalled,
        Subscriber(daemon.results) as live,
        Publisher(daemon.measurements) as publisher,
    ):
        for t in range(300):  # of 0.7 MB each
            publisher.send(id=ids, t=t, z=z)
            assert live.receive(30)["seq"] == t + 1
            if t == 20:
                wait_until(lambda: daemon.metric("kalmand_slow_subscribers") == 1)
                assert daemon.metric("kalmand_publish_queue_bytes") > 2 * MB
                before = peak_memory(daemon)
        assert peak_memory(daemon) < before + 60 * MB
        assert daemon.metric("kalmand_cut_subscribers_total") == 1
        steps = iter(range(300, 10**6))
        wait_until(
            lambda: publisher.send(id=0, t=next(steps), z=[0, 0, 0]) or getattr(stalled.receive(0.1), "missed", 0)
        )
    assert "cut off the slow subscriber at 127.0.0.1 port" in daemon.log


def packed(dtype, *shape):
    return {"dtype": dtype, "shape": shape, "data": bytes(int(np.prod(shape)) * np.dtype(dtype).itemsize)}


HEAVY = {
    "empty lists": ("elements", lambda: {"id": "a", "t": 0, "z": [0], "x": [[[]] * 100_000] * 80}),
    "empty maps": ("elements", lambda: {"id": ["a"], "t": 0, "z": [[{}] * 100_000] * 80}),
    "extensions": ("elements", lambda: {"x": [[msgpack.ExtType(1, b"")] * 100_000] * 25}),
    "headers alone": ("msgpack", lambda: b"\x81\xa1x" + b"\xdd\x00\x01\x86\xa0" * 1000 + bytes(99_000)),
    "packed ids": ("batch_rows", lambda: {"id": packed("|u1", 4_000_000), "t": 0, "z": packed("|u1", 4_000_000)}),
    "rows of nothing": ("batch_rows", lambda: {"t": 0, "z": packed("<f8", 2**31 - 1, 0)}),
    "a matrix a row": ("shape", lambda: {"t": 0, "z": packed("|u1", 100_000, 64), "cov": packed("|u1", 64, 64)}),
    "ragged matrices": ("shape", lambda: {"id": [1], "t": 0, "z": [[[0] * 64] + [0] * 63] * 12_000}),
}


@pytest.mark.parametrize("name", HEAVY)
async def test_a_message_that_would_grow_far_beyond_its_bytes_is_refused(daemon, name):
    running, (reason, make) = await daemon(), HEAVY[name]
    async with Wire(running.config.daemon, "gate/") as wire:
        await wire.send(make())
        await wire.send({"id": "a", "t": 0, "z": [0]})
        assert await wire.verdicts(1) == ["started"]
        assert running.ingest.bad_messages == {reason: 1}
        if reason == "elements":
            assert "limits.elements" in (await wire.ask(make()))["error"]


async def test_the_largest_plain_batch_is_within_the_limits(daemon):
    async with Wire((await daemon()).config.daemon, "gate/") as wire:
        rows = range(100_000)
        await wire.send({"id": ["a"] * 100_000, "t": list(rows), "z": [[0, 0, 0]] * 100_000, "sigma": [1] * 100_000})
        assert set(await wire.verdicts(100_000)) == {"started", "accepted"}


@contextmanager
def bare(kind, endpoint, **options):
    with zmq.Context() as context, context.socket(kind) as socket:
        for name, value in {"linger": 0, "sndtimeo": 120_000, "rcvtimeo": 120_000, **options}.items():
            setattr(socket, name, value)
        socket.connect(endpoint)
        yield socket


@pytest.mark.soak
def test_each_limit_at_ten_times_its_size_under_a_memory_cap(serve, tmp_path):
    """`tracks` and `scan_detections` are set low enough to be met before `memory` and `batch_rows`."""
    memory, text = 1000 * MB, '[limits]\nmemory = "1 GB"\ndelay = 600\nscan_detections = 10000\ntracks = {}'
    daemon, limits = limited(serve, tmp_path, text.format(20_000)), Config().limits
    cap = psutil.Process(daemon.process.pid).memory_info().vms + 3 * memory  # a mapping doubles before it is used
    resource.prlimit(daemon.process.pid, resource.RLIMIT_AS, (cap, cap))

    def send(messages):
        with bare(zmq.XPUB, daemon.measurements, xpub_nodrop=1, sndhwm=4) as socket:
            socket.recv()
            due = daemon.metric("kalmand_messages_total")
            for sensor, message in messages:
                socket.send_multipart([sensor.encode(), message if isinstance(message, bytes) else encode(message)])
                due += 1
            wait_until(lambda: daemon.metric("kalmand_messages_total") == due, 240)

    def refused(reason, messages, at_least=1):
        before = daemon.metric("kalmand_bad_messages_total", reason=reason)
        send(messages)
        assert daemon.metric("kalmand_bad_messages_total", reason=reason) >= before + at_least, reason
        print(f"{reason}: peak {peak_memory(daemon) / MB:.0f} MB")

    def new_ids(count):
        for first in range(0, count, 10_000):
            yield "s", {"id": np.arange(first, first + 10_000), "t": 0, "z": np.zeros((10_000, 3))}

    one = {"id": "a", "t": 0, "z": [0]}
    with bare(zmq.XPUB, daemon.measurements) as socket, socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
        socket.recv()
        socket.send_multipart([b"s", bytes(10 * limits.message_bytes)])
        assert monitor.poll(60_000)
        socket.disable_monitor()
    rows = 10 * limits.batch_rows
    refused("batch_rows", [("s", {"id": [1] * rows, "t": 0, "z": [0] * rows})])
    lists = encode(one | {"x": [[[]] * 100_000] * (10 * limits.elements // 400_000)})
    refused("elements", [("s", lists)] * 10, 10)
    refused("nesting", [("s", b"\x84" + encode(one)[1:] + b"\xa1x" + b"\x91" * (10 * limits.nesting) + b"\x00")])
    refused("id_length", [("s", one | {"id": "x" * 10 * limits.id_length})])
    refused("delay", [("s", one | {"sent": 1e9})])
    refused("sensors", ((f"s{n}", one | {"z": [0, 0]}) for n in range(10 * limits.sensors)), 9 * limits.sensors)
    refused("batch_rows", [("s", {"t": 0, "z": np.zeros((10 * limits.scan_detections, 1))})])
    refused("scan_detections", [("s", {"t": 0, "z": np.zeros((limits.batch_rows, 1))})])
    refused("attributes", [("s", one | {"t": 1, "attributes": {f"k{n}": n for n in range(10 * limits.attributes)}})])
    refused("attributes", [("s", one | {"t": 2, "attributes": {"note": "x" * 10 * limits.attribute_length}})])
    waiting = np.arange(10 * limits.waiting_attributes).reshape(-1, 10_000) + 10**9
    send(("s", {"id": ids, "t": 0, "attributes": {"note": "x" * limits.attribute_length}}) for ids in waiting)
    refused("tracks", new_ids(200_000), 180_000)
    send([("s", encode(one | {"x": bytes(8 * MB)}))] * 2560)  # ten times the receive queue, of the largest size

    with Control(daemon.control, timeout=120) as control, Subscriber(daemon.results, queue=1):
        z = np.zeros((10_000, 3))  # 3.6 MB of results each
        send(("s", {"id": np.arange(10_000), "t": t, "z": z}) for t in range(1, 380))
        assert daemon.metric("kalmand_cut_subscribers_total") >= 1
        outcomes = []
        with bare(zmq.REQ, daemon.control) as asker:
            for name in range(10 * limits.refinements):
                asker.send(encode({"op": "refine", "id": name, "t": 379}))
                outcomes.append(msgpack.unpackb(asker.recv())["ok"])
        assert sum(outcomes) == limits.refinements
        with bare(zmq.DEALER, daemon.control, rcvhwm=1) as deaf:  # asks for ten times reply_bytes, and reads nothing
            for _ in range(25):
                deaf.send_multipart([b"", encode({"op": "snapshot"})])
            for _ in range(30):
                assert control.status()["ok"]
        config = f'[defaults]\nfilter = "kalman"\ntimeout = 1e6\n{text.format(10**9)}'
        (tmp_path / "kalmand.toml").write_text(config.replace("timeout", f"lag = {10 * limits.lag}\ntimeout"))
        with pytest.raises(Refused, match=r"limits\.lag"):
            control.reload()
        (tmp_path / "kalmand.toml").write_text(config)
        control.reload()
        refused("tracks", new_ids(3_000_000), 2_500_000)
        assert control.status()["received"] > 3_000_000 and "limits.memory" in control.status()["alerts"][0]
    assert peak_memory(daemon) < 1.15 * memory and "Traceback" not in daemon.log
    assert daemon.stop() == 0


async def test_a_slow_batch_holds_up_no_query_and_no_change_overtakes_it(daemon, monkeypatch, tmp_path):
    running, process = await daemon(daemon={"state_dir": str(tmp_path), "snapshot_interval": 0.1}), Engine.process
    monkeypatch.setattr(Engine, "process", lambda engine, batch: time.sleep(0.1) or process(engine, batch))
    async with Wire(running.config.daemon, "gate/") as wire:
        await wire.send({"id": ["a", "b"] * 25_000, "t": list(range(50_000)), "z": [0] * 50_000})
        await wire.receive("gate/")
        assert (await wire.ask({"op": "status"}))["received"] < 50_000
        assert (await wire.ask({"op": "drop", "id": "a"}))["dropped"] == 1
        assert (await wire.ask({"op": "status"}))["received"] == 50_000
        monkeypatch.undo()
        running.store._disk.submit(int).result()  # no file is being removed
        as_if_killed = shutil.copytree(tmp_path, tmp_path / "copy", ignore=shutil.ignore_patterns("*.tmp"))
    restored = recovered(as_if_killed, running.config)
    assert restored.profiles["line"].serial == 50_000
    assert_same_results(restored.snapshot(), running.engine.snapshot())
