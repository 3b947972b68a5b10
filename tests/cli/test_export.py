"""The installed `kalmand export`, between a daemon and loopback sockets."""

import socket
import ssl
from contextlib import contextmanager
from xml.etree import ElementTree

import numpy as np
import pynmea2
import pytest

from kalmand_clients import Control, Publisher
from tests.certificates import Certificates
from tests.clients.radar import pcap, tshark
from tests.clients.sentences import NOON, gga, rmc, sbs
from tests.programs import running
from tests.support import KALMAND, DaemonProcess, free_ports, run_command, wait_until


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    (config := tmp_path_factory.mktemp("export") / "k.toml").write_text("[defaults]\npicture_interval = 0.05")
    process = DaemonProcess(config.parent, "--filter", "kalman", "--config", config)
    try:
        process.start()
        with Publisher(process.measurements, acknowledged=True) as publisher:
            for t in range(5):
                lat, lon = [50 + t / 1e3, -33.9 - t / 1e4], [-1 - t / 2e3, 151.2 + t / 1e4]
                publisher.send(id=["4ca2d6", "ferry"], t=NOON + t / 3, lat=lat, lon=lon, alt=[9000 + 3 * t, np.nan])
        yield process
    finally:
        process.kill()


@contextmanager
def exporting(daemon, *words):
    flags = "--results", daemon.results, "--control", daemon.control, "--interval", 0.05
    with running(KALMAND, "export", *words, *flags) as export:
        assert "://127.0.0.1:" in export.stderr.readline()
        yield
        export.terminate()
        assert export.wait(30) == 0


def test_tshark_reads_cat062_back_to_the_states_at_one_time(daemon, tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as listener, Control(daemon.control) as control:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(30)
        with exporting(daemon, "asterix", f"udp://127.0.0.1:{listener.getsockname()[1]}"):
            (path := tmp_path / "out.pcap").write_bytes(pcap([(0, listener.recv(2000))]))
        records = tshark(path)
        (second,) = {float(record["062_070_VALUE"]) for record in records}
        published = control.predict(NOON - NOON % 86400 + second)["profiles"]["geo"]
    assert [record["062_245_CHR"].strip().lower() for record in records] == published["id"] == ["4ca2d6", "ferry"]
    for record, t, state in zip(records, published["t"], published["state"], strict=True):
        expected = {"070_VALUE": (t % 86400, 1 / 128), "185_VX": (state[3], 0.25), "185_VY": (state[4], 0.25)}
        slip = 0.003 / 128  # what the aircraft covers, in degrees, within the rounding of the time
        expected |= {"105_LAT": (state[0], 180 / 2**25 + slip), "105_LON": (state[1], 180 / 2**25 + slip)}
        if record is records[0]:
            expected |= {"130_VALUE": (state[2] / 0.3048, 6.25 + 30 / 128), "220_VALUE": (state[5] * 60 / 0.3048, 6.25)}
        for key, (value, step) in expected.items():
            assert float(record[f"062_{key}"]) == pytest.approx(value, abs=step / 2), key
    assert "062_130_VALUE" not in records[1]


def test_a_plotter_gets_every_track_then_the_news(daemon):
    (port,) = free_ports(1)
    with (
        exporting(daemon, "nmea", f"tcp://:{port}", "--origin", "50,-1"),
        socket.create_connection(("127.0.0.1", port), 30) as connection,
        Publisher(daemon.measurements) as publisher,
        Control(daemon.control) as control,
    ):
        lines = (pynmea2.parse(line, check=True) for line in connection.makefile())
        targets = (sentence for sentence in lines if sentence.sentence_type == "TTM")
        assert [next(targets).name for _ in range(2)] == ["4ca2d6", "ferry"]
        publisher.send(id="buoy", t=NOON, lat=50.1, lon=-1)
        buoy = next(target for target in targets if target.name == "buoy")
        assert (float(buoy.distance), float(buoy.bearing), buoy.status) == (6.006, 0, "T")
        control.drop("buoy")
        assert next(target for target in targets if target.status == "L").target_number == buoy.target_number


def test_an_interval_holds_though_pictures_are_published_less_often(serve, tmp_path):
    (config := tmp_path / "k.toml").write_text("[defaults]\npicture_interval = 3600")
    daemon = serve("--filter", "kalman", "--config", config)
    with Publisher(daemon.measurements, acknowledged=True) as publisher:
        publisher.send(id=["jet"] * 5, t=NOON + np.arange(5), lat=50 + np.arange(5) / 500, lon=[-1] * 5)
    (port,) = free_ports(1)
    with exporting(daemon, "nmea", f"tcp://:{port}"), socket.create_connection(("127.0.0.1", port), 30) as connection:
        lines = connection.makefile()
        latitudes = [pynmea2.parse(next(lines), check=True).latitude for _ in range(10)]
    assert latitudes == sorted(latitudes) and latitudes[-1] > latitudes[0] > 50.007


def test_a_tak_server_gets_every_track_over_tls_at_each_connection(daemon, tmp_path):
    files = Certificates(tmp_path, "takserver")
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        words = "cot", f"tls://127.0.0.1:{server.getsockname()[1]}", *files.client_flags, "--results", daemon.results
        words = KALMAND, "export", *words, "--control", daemon.control
        with running(*words) as export, pytest.raises((ssl.SSLError, ConnectionError)):
            try:
                files.server_context().wrap_socket(server.accept()[0], server_side=True)
            finally:
                assert export.wait(30) == 1 and "--tls-name" in export.stderr.read()
        with running(*words, "--tls-name", "takserver", "--interval", 0.05):
            for _ in range(2):
                connection = files.server_context().wrap_socket(server.accept()[0], server_side=True)
                connection.settimeout(30)
                with connection, connection.makefile("rb") as lines:
                    assert ElementTree.fromstring(next(lines)).get("uid") == "kalmand.geo.4ca2d6"


def test_heights_keep_their_kind_from_a_feed_or_a_log_to_a_plain_server(daemon, tmp_path):
    (log := tmp_path / "gps.nmea").write_text("\n".join(line(t) for t in range(3) for line in (gga, rmc)))
    (feed := tmp_path / "air.sbs").write_text("\n".join(map(sbs, range(3))))
    with socket.create_server(("127.0.0.1", 0)) as server, Control(daemon.control) as control:
        server.settimeout(30)
        with exporting(daemon, "cot", f"tcp://127.0.0.1:{server.getsockname()[1]}", "--connect"):
            run_command("replay", log, "--speed", "max", "--to", daemon.measurements)
            run_command("feed", "sbs", feed, "--to", daemon.measurements)
            heights = {}
            with server.accept()[0] as connection, connection.makefile("rb") as lines:
                connection.settimeout(30)
                while not {"gps", "abc123"} <= heights.keys():
                    event = ElementTree.fromstring(next(lines))
                    heights.setdefault(event.get("uid").rpartition(".")[2], float(event.find("point").get("hae")))
        control.drop("gps"), control.drop("abc123")
    assert (heights["gps"], heights["abc123"]) == (50 + 47, 9999999)


@pytest.mark.soak
def test_it_follows_a_daemon_that_restarts(serve):
    daemon, (port,) = serve("--filter", "kalman"), free_ports(1)
    with exporting(daemon, "cot", f"tcp://:{port}"), socket.create_connection(("127.0.0.1", port), 30) as connection:
        events = map(ElementTree.fromstring, connection.makefile("rb"))
        with Publisher(daemon.measurements, acknowledged=True) as publisher:
            publisher.send(id="van", t=NOON, lat=50, lon=-1)
        assert next(events).get("uid") == "kalmand.geo.van"
        daemon.kill()
        daemon.start()
        wait_until(lambda: next(events).get("type") == "t-x-d-d")
        with Publisher(daemon.measurements, acknowledged=True) as publisher:
            publisher.send(id="bus", t=NOON, lat=50, lon=-1)
        assert next(events).get("uid") == "kalmand.geo.bus"
