"""Keys that come and go, sensors that bind, and paths that are taken."""

import shutil
import signal
import socket as system
import subprocess
from itertools import count

import msgpack
import pytest
import zmq

from kalmand_clients import Control, Keys, Publisher, Refused, Subscriber, Unreachable
from tests.support import DaemonProcess, free_ports, run_command, wait_until


@pytest.mark.parametrize("transport", ["tcp", pytest.param("ipc", marks=pytest.mark.soak)])
def test_a_removed_key_is_cut_off_and_an_added_one_gets_in(tmp_path, transport):
    for name in ("daemon", "allowed/stays", "allowed/leaves", "comes"):
        run_command("keygen", tmp_path / name)
    stays, leaves, comes = (
        Keys.load(tmp_path / f"{name}.key_secret", tmp_path / "daemon.key")
        for name in ("allowed/stays", "allowed/leaves", "comes")
    )
    flags = "--key", tmp_path / "daemon.key_secret", "--clients", tmp_path / "allowed"
    daemon, steps = DaemonProcess(tmp_path, "--filter", "kalman", *flags), count()
    if transport == "ipc":
        daemon.measurements, daemon.results = (f"ipc://{tmp_path}/{name}" for name in "mr")
        daemon.words += ["--measurements", daemon.measurements, "--results", daemon.results]
    try:
        daemon.start()
        waiting = Subscriber(daemon.results, "gate/", keys=comes, timeout=60)
        newcomer, asker = Publisher(daemon.measurements, keys=comes, timeout=60), Control(daemon.control, keys=comes)
        with (
            Subscriber(daemon.results, "gate/", keys=stays) as staying,
            Subscriber(daemon.results, "gate/", keys=leaves) as leaving,
            Publisher(daemon.measurements, keys=leaves, timeout=0.5) as intruder,
            Control(daemon.control, keys=leaves) as control,
        ):
            intruder.send(id="before", t=0, z=[0])
            assert staying.receive(30)["id"] == leaving.receive(30)["id"] == ["before"] and control.status()["ok"]
            wait_until(lambda: daemon.metric("kalmand_refused_keys_total") >= 3)
            (tmp_path / "allowed/leaves.key").unlink()
            (tmp_path / "allowed/spoiled.key").write_text("not a key")
            shutil.copy(tmp_path / "comes.key", tmp_path / "allowed")
            daemon.process.send_signal(signal.SIGHUP)
            wait_until(lambda: not intruder.connected and not leaving.connected)
            with pytest.raises(Refused, match="no longer allowed"):
                control.status()
            with pytest.raises(Unreachable, match="key"):
                wait_until(lambda: intruder.send(id="after", t=next(steps), z=[0]))
            intruder.close(wait=False)
            with waiting, newcomer, asker:
                newcomer.send(id="new", t=0, z=[0])
                assert waiting.receive(30)["id"] == ["new"] and asker.status()["received"] == 2
            assert staying.receive(30)["id"] == ["new"] and leaving.receive(0) is None
        assert daemon.log.count("cut off the key") == 2
    finally:
        daemon.kill()


def has_ipv6():
    try:
        system.create_server(("::1", 0), family=system.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.mark.parametrize("host", ["127.0.0.1", "[::1]"])
def test_a_sensor_that_binds_is_connected_again_after_an_oversized_message(serve, tmp_path, host):
    if "[" in host and not has_ipv6():
        pytest.skip("this machine has no IPv6 loopback")
    endpoint = f"tcp://{host}:{free_ports(1)[0]}"
    (tmp_path / "kalmand.toml").write_text("[limits]\nmessage_bytes = 1000")
    daemon = serve("--filter", "kalman", "--connect", endpoint, "--config", tmp_path / "kalmand.toml")
    with zmq.Context() as context, context.socket(zmq.XPUB) as sensor:
        sensor.ipv6, sensor.linger, sensor.rcvtimeo, sensor.xpub_verbose = "[" in host, 0, 30_000, 1
        sensor.bind(endpoint)
        for t in range(3):
            while sensor.recv() != b"\x01":
                pass
            sensor.send_multipart([b"gps", msgpack.packb({"id": "a", "t": t, "z": [0]})])
            wait_until(lambda t=t: daemon.metric("kalmand_measurements_total") == t + 1)
            sensor.send_multipart([b"gps", bytes(5000)])
    assert f"the sensor at {endpoint} broke the protocol" in daemon.log


def test_an_ipc_path_is_taken_only_from_a_daemon_that_is_dead(serve, tmp_path):
    first, second = (DaemonProcess(tmp_path, "--filter", "kalman") for _ in range(2))
    for each in (first, second):
        each.words += ["--control", f"ipc://{tmp_path}/control"]
    try:
        first.start()
        done = subprocess.run(second.words, capture_output=True, text=True, timeout=120)
        assert done.returncode == 1 and "Address already in use" in done.stderr
        first.kill()
        second.start()
    finally:
        first.kill()
        second.kill()
    (tmp_path / "control").unlink()
    (tmp_path / "control").write_text("notes")
    done = subprocess.run(second.words, capture_output=True, text=True, timeout=120)
    assert "there is a file" in done.stderr and (tmp_path / "control").read_text() == "notes"
