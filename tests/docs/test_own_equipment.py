"""The walk-throughs' commands for the reader's own receiver and radar, with stand-ins on free loopback ports."""

import csv
import re
import shlex
import socket
from contextlib import ExitStack

import pytest

from kalmand.cli.main import build_parser
from kalmand_clients import Control
from tests.clients import radar
from tests.clients.sentences import CALLSIGN, ais, sbs, ship
from tests.docs.walkthroughs import OWN_DATA
from tests.programs import running
from tests.support import KALMAND, ROOT, DaemonProcess, free_ports, run_command, wait_until


def commands(name):
    text = (ROOT / "docs" / f"walk-{name}.md").read_text().partition(OWN_DATA)[2]
    return [shlex.split(line, comments=True)[1:] for line in re.findall(r"^kalmand .*", text, re.M)]


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    process = DaemonProcess(tmp_path_factory.mktemp("start"))
    try:
        yield process.start()
    finally:
        process.kill()


@pytest.fixture
def start(daemon):
    """Starts a client of that daemon with another port in its address, and gives the process."""
    with ExitStack() as stack:

        def start(words, port):
            known = vars(build_parser(words[0]).parse_args(words))
            endpoints = {"to": daemon.measurements, "results": daemon.results, "control": daemon.control}
            flags = [f"--{flag}={endpoint}" for flag, endpoint in endpoints.items() if flag in known]
            words = [re.sub(r"(?<=//127\.0\.0\.1:)\d+$", str(port), word) for word in words]
            return stack.enter_context(running(KALMAND, *words, *flags))

        yield start


def named(daemon):
    with Control(daemon.control) as control:
        tracks = control.snapshot()["profiles"].get("geo", {"id": [], "attributes": []})
    return [*zip(tracks["id"], tracks["attributes"], strict=True)]


def test_my_ais_or_adsb_receiver(daemon, start):
    ships, aircraft = commands("receiver")
    (port,) = free_ports(1)
    with socket.create_server(("127.0.0.1", 0)) as receiver, socket.socket(type=socket.SOCK_DGRAM) as sender:
        receiver.settimeout(60)
        feed = start(ships, port)
        start(aircraft, receiver.getsockname()[1])
        assert feed.stderr.readline().endswith("listening\n")
        sender.sendto(f"{ship(0)}\n{ais(type=24, partno=0, shipname='DAWN')}".encode(), ("127.0.0.1", port))
        with receiver.accept()[0] as connection:
            connection.sendall(f"{CALLSIGN}\r\n{sbs(0)}\r\n".encode())
            expected = ("235070762", {"name": "DAWN"}), ("abc123", {"callsign": "BAW12", "alt_reference": "pressure"})
            wait_until(lambda: all(track in named(daemon) for track in expected))


def test_my_radar_from_a_capture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "radar.pcap").write_bytes(radar.pcap(radar.turning(12)))
    run_command(*commands("radar")[0])
    labels = {(row["id"], row["callsign"]) for row in rows(tmp_path / "tracks.csv")}
    assert labels == {("3c660c", "DLH65A"), ("T1", ""), ("T2", "")}


def test_my_radar_live(start):
    _, feed, export = commands("radar")
    (port,) = free_ports(1)
    with socket.socket(type=socket.SOCK_DGRAM) as ours:
        ours.bind(("127.0.0.1", 0))
        ours.settimeout(30)
        clients = start(feed, port), start(export, ours.getsockname()[1])
        assert all("udp://127.0.0.1" in client.stderr.readline() for client in clients)
        for _, data in radar.turning(12):
            ours.sendto(data, ("127.0.0.1", port))
        labels, received = {"DLH65A", "T1", "T2"}, b""
        for _ in range(10):
            received += ours.recv(2000)
            if not (labels := {label for label in labels if radar.letters(label) not in received}):
                break
    assert not labels
