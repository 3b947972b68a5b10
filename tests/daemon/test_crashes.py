"""A real daemon with a state folder: killed, doubled, and out of disk."""

import resource
import subprocess
import sys
import threading
from contextlib import suppress

import numpy as np
import pytest

from kalmand import Config, Engine
from kalmand_clients import Control, Publisher, Subscriber, Unreachable
from tests.daemon.test_process import collect
from tests.support import DaemonProcess, wait_until
from tests.tracking.scenes import assert_same_results, busy_scene, join_columns

COMPARED = ("id", "t", "state", "cov", "maneuver", "white", "updates")


def assert_same_tracks(control, engine):
    (theirs,), (ours,) = control.snapshot()["profiles"].values(), engine.snapshot().values()
    assert_same_results({name: theirs[name] for name in COMPARED}, {name: ours[name] for name in COMPARED})


def send_until(stop, endpoint, stream, first, pace):
    with suppress(Unreachable), Publisher(endpoint, timeout=1, queue=4) as publisher:
        for at in range(first, len(stream), 100):
            if stop.wait(pace):
                break
            publisher.send_batch(stream.take(slice(at, at + 100)))
        publisher.close(wait=False)


@pytest.mark.parametrize("kills", [4, pytest.param(50, marks=pytest.mark.soak)])
def test_after_a_kill_at_any_moment_results_equal_the_unbroken_run(kills, serve, tmp_path):
    config, state = tmp_path / "kalmand.toml", tmp_path / "state"
    config.write_text('[defaults]\nlag = 3\n[daemon]\nstate_dir = "state"\njournal_bytes = 100_000')
    stream, rng = busy_scene(1, tracks=500, steps=150 * kills), np.random.default_rng(kills)
    daemon, unbroken, taken, during_snapshot = serve("--config", config), Engine(Config.load(config)), 0, 0
    for kill in range(kills):
        stop, due, published = threading.Event(), rng.integers(500, 8000), []
        with Subscriber(daemon.results, "estimate/") as subscriber:
            sender = threading.Thread(target=send_until, args=(stop, daemon.measurements, stream, taken, 0.002))
            sender.start()
            while sum(len(message["id"]) for message in published) < due or (kill % 2 and not any(state.glob("*.tmp"))):
                published.append(subscriber.receive(60).message)
            daemon.kill()
            during_snapshot += any(state.glob("*.tmp"))
            stop.set()
            sender.join()
            while result := subscriber.receive(0.05):
                published.append(result.message)
        daemon.start()
        with Control(daemon.control) as control:
            received = control.status()["received"]
            expected, seen = (
                join_columns([unbroken.process(stream.take(slice(taken, received))).estimate]),
                join_columns(published),
            )
            assert len(seen["id"]) <= len(expected["id"]), "whatever was published was in the journal"
            assert_same_results(seen, {name: column[: len(seen["id"])] for name, column in expected.items()})
            assert_same_tracks(control, unbroken)
        taken = received
    assert during_snapshot >= kills // 4
    assert daemon.stop() == 0
    assert len(list(state.glob("snapshot-*"))) == 2, "disk use is bounded"


def test_two_daemons_cannot_share_a_folder(serve, tmp_path):
    flags = "--filter", "kalman", "--state-dir", tmp_path / "state"
    serve(*flags)
    second = subprocess.run(DaemonProcess(tmp_path, *flags).words, capture_output=True, text=True, timeout=120)
    assert (second.returncode, second.stderr) == (
        1,
        f"kalmand: the state folder {tmp_path / 'state'} is in use by another daemon\n",
    )


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_raises_an_alert_while_tracking_goes_on_and_heals(serve, tmp_path):
    daemon = serve("--filter", "maneuver", "--state-dir", tmp_path / "state")
    stream, unbroken = busy_scene(2, tracks=50), Engine(filter="maneuver")
    unbroken.process(stream)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (50_000, resource.RLIM_INFINITY))
    with (
        Publisher(daemon.measurements) as publisher,
        Subscriber(daemon.results, "gate/") as gate,
        Control(daemon.control) as control,
    ):
        publisher.send_batch(stream)
        collect(gate, len(stream))
        assert "cannot write the journal" in control.status()["alerts"][0]
        assert (daemon.metric("kalmand_state_failing"), daemon.get("/readyz")[0]) == (1, 200)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        wait_until(lambda: not control.status()["alerts"], 60)
        daemon.kill()
        daemon.start()
        assert_same_tracks(control, unbroken)
    assert "tracking goes on" in daemon.log
