"""Floods, stalled subscribers, mutated input and long runs, against a daemon in a process of its own."""

import resource
import sys
import threading
import time
from contextlib import contextmanager

import msgpack
import numpy as np
import psutil
import pytest
import zmq

from kalmand import Batch, Engine
from kalmand_clients import Control, Publisher, Subscriber
from kalmand_protocols import decode, encode
from tests.support import wait_until, wander
from tests.tracking.scenes import assert_same_results, busy_scene

MB = 2**20


def memory(daemon):
    return psutil.Process(daemon.process.pid).memory_info().rss


@contextmanager
def flooding(daemon, most_seconds=120):
    """A plain PUB that sends as fast as it can, and drops what does not fit. Yields its count of messages."""
    stop, sent = threading.Event(), [0]

    def flood():
        ids, z, deadline = (
            [f"f{number}" for number in range(1000)],
            np.zeros((1000, 3)),
            time.monotonic() + most_seconds,
        )
        with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
            socket.sndhwm, socket.rcvtimeo, socket.linger = 50, 30_000, 30_000
            socket.connect(daemon.measurements)
            socket.recv()
            while not stop.is_set() and time.monotonic() < deadline:
                sent[0] += 1
                socket.send_multipart(
                    [b"flood", encode({"id": ids, "t": sent[0] / 1e3, "z": z, "seq": sent[0], "sent": time.time()})]
                )

    thread = threading.Thread(target=flood)
    thread.start()
    try:
        yield sent
    finally:
        stop.set()
        thread.join()


def survive_a_flood(daemon, messages):
    before = daemon.metric("kalmand_messages_total")
    with (
        Control(daemon.control) as control,
        Publisher(daemon.measurements, "quiet") as quiet,
        Subscriber(daemon.results, "gate/line/") as gate,
    ):
        with flooding(daemon) as sent:
            wait_until(lambda: daemon.metric("kalmand_lost_messages_total") > 0, 60)
            settled, step = memory(daemon), 0
            while sent[0] < messages or step < 20:
                quiet.send(id="q", t=(step := step + 1), z=[0])
                assert gate.receive(30)["status"][0] in ("started", "accepted"), "a quiet sensor is not starved"
                assert control.status()["ok"] and daemon.get("/healthz")[0] == 200
            assert memory(daemon) < settled + 60 * MB
        assert sent[0] >= 2 * (daemon.metric("kalmand_messages_total") - before), (
            "the flood was at least twice the capacity"
        )
    with Subscriber(daemon.results, "stats/") as stats, Publisher(daemon.measurements, "flood") as after:
        wait_until(lambda: stats.receive(30)["rate"] == 0, 60, "the backlog to clear")
        waited = daemon.metric("kalmand_latency_seconds_bucket", stage="end_to_end", le="1.0")
        after.send(id="q", t=step + 1, z=[0])
        wait_until(lambda: daemon.metric("kalmand_latency_seconds_bucket", stage="end_to_end", le="1.0") == waited + 1)


def test_a_flood_is_shed_and_counted_while_all_else_goes_on(serve):
    survive_a_flood(serve(), 5000)


def test_a_stalled_subscriber_holds_up_nobody_and_sees_its_gap(serve, tmp_path):
    (tmp_path / "kalmand.toml").write_text("[daemon]\npublish_queue = 20")
    daemon = serve("--filter", "kalman", "--config", tmp_path / "kalmand.toml")
    ids = list(range(1000))
    with (
        Subscriber(daemon.results, queue=1) as stalled,
        Subscriber(daemon.results) as live,
        Publisher(daemon.measurements) as publisher,
    ):
        for t in range(200):
            publisher.send(id=ids, t=t, z=np.zeros((1000, 3)))
            assert live.receive(30)["seq"] == t + 1
        steps = iter(range(200, 10**6))
        wait_until(lambda: publisher.send(id=0, t=next(steps), z=[0, 0, 0]) or stalled.receive(30).missed > 0)


ODD_VALUES = [
    None,
    True,
    -1,
    0,
    2**63,
    1e308,
    -1e29,
    1e-320,
    float("nan"),
    float("inf"),
    "",
    "x" * 300,
    b"\xff",
    [],
    [[]],
    {},
    [None],
    [1, [2]],
    {"shape": [9]},
]


def mutated(rng, message):
    message = dict(message)
    for key in rng.choice(
        [*message, "sigma", "cov", "velocity", "scan", "seq", "sent", "profile", "cursor", "limit"], rng.integers(3)
    ):
        odd, old = ODD_VALUES[rng.integers(len(ODD_VALUES))], message.get(key)
        if isinstance(old, list) and rng.random() < 0.7:
            odd = [odd, *old[1:]]
        elif isinstance(old, dict) and old:
            odd = old | {str(rng.choice(list(old))): odd}
        message[str(key)] = odd
    data = bytearray(msgpack.packb(message))
    for _ in range(rng.choice([0, 0, 1, 3])):
        at = rng.integers(len(data))
        data[at : at + rng.integers(3)] = rng.bytes(rng.integers(1, 3))
    return bytes(data)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
@pytest.mark.parametrize("count", [6000, pytest.param(100_000, marks=pytest.mark.soak)])
def test_mutated_messages_and_requests_neither_stop_it_nor_touch_good_tracks(count, serve, tmp_path):
    (tmp_path / "kalmand.toml").write_text('[limits]\ntracks = 2000\n[sensors.radar]\nprofile = "geo"\ntype = "radar"')
    flags = "--config", tmp_path / "kalmand.toml", "--lag", 2, "--state-dir", tmp_path / "state"
    daemon, rng = serve(*flags), np.random.default_rng(count)
    cap = psutil.Process(daemon.process.pid).memory_info().vms + 1500 * MB
    resource.prlimit(daemon.process.pid, resource.RLIMIT_AS, (cap, cap))
    t, _, z = wander(1, count // 100)
    good = Batch.of(id=["the good track"] * len(t), t=t, z=z, sensor="good")
    packed = {"dtype": "<f8", "shape": [2, 3], "data": np.ones(6).tobytes()}
    with (
        zmq.Context() as context,
        context.socket(zmq.XPUB) as sender,
        context.socket(zmq.REQ) as asker,
        Subscriber(daemon.results, ""),
    ):
        sender.xpub_nodrop, sender.linger, asker.linger = 1, 0, 0
        sender.sndtimeo = sender.rcvtimeo = asker.rcvtimeo = 30_000
        sender.connect(daemon.measurements)
        asker.connect(daemon.control)
        sender.recv()
        for step in range(count):
            now = step / 50
            messages = [
                ("s", {"id": "a", "t": now, "z": [1.0, 2.0]}),
                ("s", {"id": "a", "t": now, "lat": 50.0, "lon": 1.0, "alt": 9.0, "speed": 1.0, "course": 5.0}),
                ("s", {"id": ["a", "b"], "t": [now, now], "z": packed, "cov": np.eye(3).tolist()}),
                ("s", {"t": now, "z": [[1.0], [50.0]], "sigma": 2.0}),
                ("radar", {"t": now, "z": [[9000.0, 10.0, 2.0]]}),
            ]
            if step % 100 == 0:
                sender.send_multipart([b"good", encode(good.take(slice(step // 100, step // 100 + 1)).to_message())])
            if step % 5:
                sensor, message = messages[rng.integers(len(messages))]
                sender.send_multipart([sensor.encode(), mutated(rng, message)])
            else:
                op = str(rng.choice(["status", "snapshot", "history", "predict", "refine", "drop"]))
                asker.send(mutated(rng, {"op": op, "id": "a", "t": now, "profile": "geo", "limit": 5}))
                assert "internal" not in decode(asker.recv()).get("error", ""), daemon.log
        wait_until(lambda: daemon.metric("kalmand_messages_total") == count * 4 // 5 + len(t))
    assert "Traceback" not in daemon.log
    assert daemon.metric("kalmand_bad_messages_total") > count / 10
    unbroken = Engine(lag=2)
    unbroken.process(good)
    with Control(daemon.control) as control:
        received = control.status()["received"]
        for _ in ("live", "from the journal"):
            history = control.history("the good track")
            assert_same_results(
                {key: history[key] for key in ("state", "cov")},
                {key: unbroken.history("the good track")[key] for key in ("state", "cov")},
            )
            assert control.status()["received"] == received
            daemon.kill()
            daemon.start()


@pytest.mark.soak
def test_ten_million_measurements_with_tracks_coming_and_going(serve, tmp_path):
    (tmp_path / "kalmand.toml").write_text("[defaults]\nlag = 3\ntimeout = 4\n[daemon]\njournal_bytes = 50_000_000")
    daemon = serve("--config", tmp_path / "kalmand.toml", "--state-dir", tmp_path / "state")
    sent, sizes = 0, []
    with Publisher(daemon.measurements) as publisher, Subscriber(daemon.results, ["estimate/", "gate/"]) as subscriber:
        while sent < 10_000_000:
            scene = busy_scene(len(sizes), tracks=500, steps=100, axes=3)
            scene.id = [f"{len(sizes)}-{name}" for name in scene.id]
            publisher.send_batch(scene)
            verdicts = 0
            while verdicts < len(scene):
                result = subscriber.receive(60)
                assert not result.missed
                if result.kind == "gate":
                    verdicts += len(result["id"])
                else:
                    np.linalg.cholesky(result["cov"])  # raises unless every one is positive definite
                    assert np.isfinite(result["cov"]).all()
            sent += len(scene)
            sizes.append(memory(daemon))
    with Control(daemon.control) as control:
        status = control.status()
    assert status["received"] == sum(status["counts"].values()) == sent
    assert daemon.metric("kalmand_events_total", kind="ended") > 400 * len(sizes)
    half = len(sizes) // 2
    print(f"{sent} rows; peak memory {max(sizes[:half]) / MB:.0f} MB in the first half, then {max(sizes) / MB:.0f} MB")
    assert max(sizes[half:]) < 1.15 * max(sizes[:half])
    survive_a_flood(daemon, 50_000)
