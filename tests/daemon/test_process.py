"""The installed command as a process: starting, stopping, logs, reloads and the real recording."""

import json
import signal
import socket as sockets
import subprocess

import numpy as np
import pytest

from kalmand_clients import Control, Publisher, Refused, Subscriber
from tests.support import DATA, KALMAND, DaemonProcess, needs_data, run_table, wait_until
from tests.tracking.scenes import join_columns


def collect(subscriber, rows, kind="gate"):
    parts = []
    while sum(len(part["id"]) for part in parts) < rows:
        result = subscriber.receive(60)
        assert result is not None and not result.missed
        parts += [result.message] if result.kind == kind else []
    return join_columns(parts)


@needs_data
def test_replay_at_full_speed_gives_what_run_gives(serve):
    daemon = serve()
    with Subscriber(daemon.results, ["estimate/"]) as estimates, Subscriber(daemon.results, ["gate/"]) as gates:
        subprocess.run(
            [KALMAND, "replay", DATA / "solent_ais.csv", "--speed", "max", "--to", daemon.measurements], check=True
        )
        gate = collect(gates, 18_623)
        estimate = collect(estimates, np.sum(gate["status"] != "duplicate"), "estimate")
    table = run_table("run", DATA / "solent_ais.csv")
    assert gate["status"].tolist() == table["status"].tolist()
    np.testing.assert_array_equal(estimate["state"][:, 0], table["lat"][table["status"] != "duplicate"])
    assert daemon.metric("kalmand_measurements_total") == 18_623
    assert daemon.metric("kalmand_latency_seconds_sum", stage="end_to_end") > 0


def test_sigterm_drains_flushes_and_exits_zero_and_clients_see_the_next_epoch(serve):
    daemon = serve("--filter", "kalman", "--lag", 5, "--log-format", "json")
    with Subscriber(daemon.results, ["smoothed/"]) as subscriber, Publisher(daemon.measurements, "a\nb") as publisher:
        with pytest.warns(UserWarning, match="no position"):
            publisher.send(id="a", t=0)
        for k in range(500):
            publisher.send(id="a", t=k, z=[k])
        assert daemon.stop() == 0
        assert collect(subscriber, 500, "smoothed")["t"].tolist() == list(range(500))
        daemon.start()
        results = []
        steps = iter(range(10**6))
        wait_until(
            lambda: (
                publisher.send(id="a", t=next(steps), z=[0]) or results.append(subscriber.receive(0.05)) or results[-1]
            )
        )
        assert results[-1].restarted
    lines = [json.loads(line) for line in daemon.log.splitlines()]
    assert any(line["level"] == "warning" and "neither 'z' nor 'lat'" in line["message"] for line in lines)


def test_a_first_start_says_that_it_compiles_is_not_ready_meanwhile_and_can_be_stopped(serve, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "empty"))
    daemon = serve(wait=False)
    wait_until(lambda: "compiling" in daemon.log, 120)
    assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)
    assert daemon.stop() == 0


@pytest.mark.parametrize("socket", ["results", "http"])
def test_a_port_in_use_gives_one_line(socket):
    daemon = DaemonProcess(".", "--filter", "kalman")
    with sockets.create_server(("127.0.0.1", int(getattr(daemon, socket).rpartition(":")[2]))):
        done = subprocess.run(daemon.words, capture_output=True, text=True, timeout=120)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert getattr(daemon, socket) in line and "Address already in use" in line


def test_reload_keeps_tracks_and_a_bad_file_keeps_the_old_settings(serve, tmp_path):
    path = tmp_path / "kalmand.toml"
    path.write_text('[defaults]\nfilter = "kalman"\n')
    daemon = serve("--config", path, "--q", 0.001)
    with (
        Control(daemon.control) as control,
        Publisher(daemon.measurements) as publisher,
        Subscriber(daemon.results, ["gate/"]) as gate,
    ):
        publisher.send(id=["a"] * 9, t=list(range(9)), z=[0] * 9)
        collect(gate, 9)
        for text, reason in [
            ("[defaults]\nsigma = -1", "defaults.sigma = -1"),
            ('[profiles.line]\nframe = "plane"', "a built-in profile keeps its frame"),
            ('[defaults]\nfilter = "kalman"\n[daemon]\npublish_queue = 5', "only with a restart"),
        ]:
            path.write_text(text)
            with pytest.raises(Refused, match=reason):
                control.reload()
        publisher.send(id="a", t=9, z=[50])
        assert collect(gate, 1)["status"] == ["rejected"]
        path.write_text('[defaults]\nfilter = "kalman"\nsigma = 40\nq = 5')
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "reloaded; changed: defaults.sigma\n" in daemon.log)
        publisher.send(id="a", t=10, z=[50])
        assert collect(gate, 1)["status"] == ["accepted"]
    assert daemon.metric("kalmand_measurements_total") == 11


def test_an_installation_changes_by_reload_and_by_restart(serve, tmp_path):
    path, times = tmp_path / "kalmand.toml", iter(range(100))
    radar = '[sensors.{}]\nprofile = "plane"\ntype = "radar"\nmeasures = {}\n'.format
    plain, doppler = ["range", "azimuth"], ["range", "azimuth", "range_rate"]
    path.write_text(radar("north", plain))
    daemon = serve("--config", path, "--state-dir", tmp_path / "state")

    def goes_on(sensor, width):
        with Publisher(daemon.measurements, sensor) as publisher, Subscriber(daemon.results, ["gate/"]) as gate:
            t = np.array([next(times) for _ in range(10)])
            z = np.c_[5000 + 10 * t, np.full(10, 30), np.full(10, 10)] + np.random.default_rng(t).normal(
                0, 0.1, (10, 3)
            )
            publisher.send(id=["a"] * 10, t=t, z=z[:, :width], attributes=None if t[0] else {"name": ["ADA"] * 10})
            assert list(collect(gate, 10)["status"]) == ["accepted" if t[0] else "started"] + ["accepted"] * 9
        with Control(daemon.control) as control:
            assert control.snapshot()["profiles"]["plane"]["attributes"] == [{"name": "ADA"}]

    goes_on("north", 2)
    path.write_text(radar("north", doppler))
    with Control(daemon.control) as control:
        control.reload()
        path.write_text("[defaults]\nhistory = 4000\n[limits]\nmemory = 300_000_000\n" + radar("north", doppler))
        with Publisher(daemon.measurements) as publisher:
            publisher.send(id=list(map(str, range(1000))), t=[0] * 1000, z=[0] * 1000)
        wait_until(lambda: control.status()["received"] == 1010)
        with pytest.raises(Refused, match=r"1,001 tracks would need .* limits.memory is 300 MB"):
            control.reload()
    goes_on("north", 3)
    daemon.kill()  # so that the reload is replayed from the journal
    path.write_text('[defaults]\nfilter = "ekf"\nhistory = 50\nlag = 3\n' + radar("south", plain))
    daemon.start()
    goes_on("south", 2)
