"""Restarts under live senders: what the daemon holds afterwards must be what one unbroken Engine holds."""

import resource
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import msgpack
import numpy as np
import pytest
import zmq

from kalmand import Batch, Engine
from kalmand_clients import AsyncControl, AsyncPublisher, Control, Publisher, Unreachable
from kalmand_clients.sending import acknowledged as acknowledged_module
from kalmand_protocols.delivery import STAMP
from tests.daemon.test_crashes import assert_same_tracks
from tests.daemon.wire import Wire
from tests.support import wait_until

SETTINGS = {"filter": "kalman", "q": 1.0, "sigma": 5.0, "timeout": 1e6}
PATIENCE = 240


@pytest.fixture
def durable(serve, tmp_path):
    tables = "".join(f"{key} = {value!r}\n" for key, value in SETTINGS.items())
    (tmp_path / "kalmand.toml").write_text(
        f'[defaults]\n{tables}[daemon]\nstate_dir = "state"\njournal_bytes = 4000000'
    )
    return serve("--config", tmp_path / "kalmand.toml")


def step(t, tracks):
    return Batch.of(id=list(range(tracks)), t=t, z=np.random.default_rng(t).normal(t, 5, (tracks, 2)))


@contextmanager
def streaming(server, sizes, pace=0.0, **options):
    """Sends steps of these sizes in turn until the block ends. Yields the list of the sizes sent."""
    stop, sent = threading.Event(), []

    def send():
        with Publisher(server.measurements, timeout=PATIENCE, **options) as publisher:
            while not stop.wait(pace):
                batch = step(len(sent), sizes[len(sent) % len(sizes)])
                if len(batch) == 1:
                    publisher.send(id=0, t=batch.t[0].item(), z=batch.z[0].tolist())
                else:
                    publisher.send(**batch.to_message())
                sent.append(len(batch))

    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(send)
        try:
            yield sent
        finally:
            stop.set()
        sending.result()


def unbroken_run(sent):
    engine = Engine(**SETTINGS)
    for t, size in enumerate(sent):
        engine.process(step(t, size))
    return engine


def assert_each_row_once(daemon, sent):
    with Control(daemon.control, timeout=PATIENCE) as control:
        wait_until(lambda: control.status()["received"] >= sum(sent), 60, f"{sum(sent)} rows")
        assert control.status()["received"] == sum(sent)
        assert_same_tracks(control, unbroken_run(sent))
    assert "lost" not in daemon.log


@pytest.mark.parametrize("pace", [pytest.param(0.002, marks=pytest.mark.soak), 0.0], ids=["paced", "flat out"])
def test_a_stop_loses_nothing_of_a_default_publisher(durable, pace):
    with streaming(durable, [1, 1, 500], pace) as sent:
        wait_until(lambda: durable.metric("kalmand_messages_total") > 100)
        assert durable.stop() == 0
        before = len(sent)
        durable.start()
        wait_until(lambda: len(sent) > before + 10)
    assert_each_row_once(durable, sent)


def test_a_stop_during_the_start_takes_what_senders_had_kept(durable):
    with Publisher(durable.measurements, timeout=PATIENCE) as publisher:
        publisher.send_batch(step(0, 10))
        assert durable.stop() == 0
        publisher.send_batch(step(1, 10))
        durable.start(wait=False)
        wait_until(lambda: durable.get("/healthz")[0] == 200, PATIENCE)
        assert durable.stop() == 0
        durable.start()
    assert_each_row_once(durable, [10, 10])


@pytest.mark.parametrize("restarts", [2, pytest.param(200, marks=pytest.mark.soak)])
def test_an_acknowledged_sender_has_each_row_taken_once_across_stops_and_kills(durable, restarts):
    rng, repeats = np.random.default_rng(restarts), 0
    with streaming(durable, [1, 1, 1, 300, 1, 5000], acknowledged=True, queue=64) as sent:
        for restart in range(restarts):
            due = rng.integers(1, 150)
            wait_until(lambda due=due: durable.metric("kalmand_messages_total") > due, PATIENCE)
            repeats += durable.metric("kalmand_repeated_messages_total")
            if restart % 2:
                assert durable.stop() == 0
            else:
                durable.kill()
            durable.start()
    assert_each_row_once(durable, sent)
    print(f"{restarts} restarts, {sum(sent):,} rows, {repeats:.0f} repeats turned down")


def test_a_silent_sender_repeats_what_a_killed_daemon_never_read(durable):
    with Publisher(durable.measurements, acknowledged=True, timeout=PATIENCE) as publisher:
        publisher.connect()
        durable.process.send_signal(signal.SIGSTOP)
        for t in range(5):
            publisher.send_batch(step(t, 10))
        durable.kill()
        durable.start()
        assert_each_row_once(durable, [10] * 5)
    with pytest.raises(Unreachable, match=r"1 message\(s\) are not acknowledged"):
        publisher = Publisher(durable.measurements, acknowledged=True, timeout=2)
        publisher.connect()
        durable.kill()
        publisher.send_batch(step(5, 10))
        publisher.close()


def test_a_plain_senders_gap_is_counted_across_a_restart(durable):
    def send(seq):
        with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
            socket.rcvtimeo = 30_000
            socket.connect(durable.measurements)
            assert socket.recv() == b"\x01"
            socket.send_multipart([b"gps", msgpack.packb({"id": 1, "t": seq, "z": [0], "seq": seq})])
            wait_until(lambda: durable.metric("kalmand_messages_total"))
        return durable.metric("kalmand_lost_messages_total")

    assert send(1) == 0
    durable.kill()
    durable.start()
    assert send(5) == 3
    assert durable.stop() == 0
    durable.start()
    assert send(13) == 7


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_on_a_full_disk_nothing_is_acknowledged_and_a_stop_fails(durable):
    resource.prlimit(durable.process.pid, resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
    with Publisher(durable.measurements, acknowledged=True, timeout=PATIENCE) as publisher:
        for t in range(10):
            publisher.send_batch(step(t, 200))
        wait_until(lambda: durable.metric("kalmand_measurements_total") == 2000)
        assert durable.stop() == 1
        assert "inputs since the disk failed are lost" in durable.log
        durable.log_path.write_text("")
        durable.start()
    assert_each_row_once(durable, [200] * 10)


async def test_the_protocol_of_acknowledgements_as_another_language_would_speak_it(daemon):
    async with Wire((await daemon()).config.daemon, "gate/", "sync/ack/7/") as wire:
        hello = msgpack.unpackb((await wire.sender.recv())[2:])
        assert (hello["notice"], hello["results"]) == ("hello", wire.settings.results)
        for number in (1, 1, 3, 2, 3, 4):  # a repeat, one out of turn, and one that cannot be read
            payload = b"\xc1" if number == 4 else msgpack.packb({"id": f"row {number}", "t": 0, "z": [0]})
            await wire.sender.send_multipart([b"gps", payload, STAMP.pack(7, number, 0)])
        ids = []
        while (message := (await wire.receive())[1]).get("number") != 4:
            ids += message.get("id", [])
        assert ids == ["row 1", "row 2", "row 3"]


async def test_acknowledgements_come_back_where_only_the_measurement_port_is_open(daemon, monkeypatch):
    monkeypatch.setattr(acknowledged_module, "_beside", lambda *endpoints: None)
    settings = (await daemon()).config.daemon
    async with AsyncPublisher(settings.measurements, acknowledged=True, queue=10) as publisher:
        for t in range(35):
            await publisher.send_batch(step(t, 2))
    async with AsyncControl(settings.control) as control:
        assert (await control.status())["received"] == 70
