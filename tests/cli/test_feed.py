"""The installed `kalmand feed`, on loopback sockets, a pseudo-terminal and a real gpsd."""

import itertools
import os
import select
import socket
import termios
from contextlib import contextmanager, suppress
from datetime import UTC

import pytest

from kalmand_clients import Control, Subscriber
from kalmand_clients.feeds.gps import GpsDecoder
from kalmand_clients.feeds.sbs import SbsDecoder
from tests.clients import radar
from tests.clients.sentences import KNOT, NOON, gga, rmc, sbs, sealed, ship
from tests.programs import need, running
from tests.support import KALMAND, free_ports, run_command, wait_until


@contextmanager
def feeding(daemon, *words):
    """Once the source is open, gives a function that waits for the next estimate."""
    with (
        Subscriber(daemon.results, topics="estimate/") as results,
        running(KALMAND, "feed", *words, "--to", daemon.measurements) as feed,
    ):
        wait_until(lambda: feed.stderr.readline().endswith(("connected\n", "listening\n")))
        yield lambda timeout=30: (result := results.receive(timeout)) and next(iter(result.rows()))
        feed.terminate()
        assert feed.wait(30) == 0


def test_tcp(daemon):
    with socket.create_server(("127.0.0.1", 0)) as server:
        source = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        with feeding(daemon, "sbs", source) as estimate, server.accept()[0] as connection:
            connection.sendall(f"{sbs(0)}\r\n".encode())
            row = estimate()
    assert (row["id"], row["t"], row["state"]["alt"]) == ("abc123", NOON, pytest.approx(3048))


@pytest.mark.parametrize(("mmsi", "flags", "speed"), [(1, [], 20 * KNOT), (2, ["--no-velocity"], 0)])
def test_udp(daemon, mmsi, flags, speed):
    (port,) = free_ports(1)
    with (
        feeding(daemon, "ais", f"udp://127.0.0.1:{port}", *flags) as estimate,
        socket.socket(type=socket.SOCK_DGRAM) as sender,
    ):
        sender.sendto(ship(0, 4, mmsi=mmsi).encode(), ("127.0.0.1", port))
        row = estimate()
    assert (row["id"], row["t"], row["state"]["v_north"]) == (str(mmsi), NOON, pytest.approx(speed, abs=0.01))


def test_asterix_over_multicast(daemon):
    """The group is joined and sent to on loopback alone, with no hops allowed."""
    host, (port,) = "239.255.48.1", free_ports(1)
    with (
        feeding(daemon, "asterix", f"udp://{host}:{port}", "--receipt-time", "--interface", "127.0.0.1") as estimate,
        socket.socket(type=socket.SOCK_DGRAM) as sender,
    ):
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        plot = radar.block(48, radar.plot(0, *radar.seen(45.5, 15.5, 7620), 7620, 0xABC))
        for data in (plot[:-2], plot, radar.north(1)):
            sender.sendto(data, (host, port))
        row = estimate()
    assert row["id"] == "000abc"
    assert [row["state"][key] for key in ("lat", "lon", "alt")] == pytest.approx([45.5, 15.5, 7620], abs=1e-4)


def test_asterix_over_tcp(daemon):
    with socket.create_server(("127.0.0.1", 0)) as server:
        source = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        with feeding(daemon, "asterix", source) as estimate:
            for data in (radar.squitter(0, 10, 10)[:9], radar.squitter(0, 53.4, -6.2)):  # the first is cut off
                with server.accept()[0] as connection:
                    connection.sendall(data)
            row = estimate()
    assert (row["id"], row["state"]["lat"]) == ("4ca2d6", pytest.approx(53.4))


def test_a_replayed_capture_reaches_a_configured_radar(serve, tmp_path):
    (path := tmp_path / "radar.pcap").write_bytes(radar.pcap(radar.turning(6, site=None)))
    (config := tmp_path / "c.toml").write_text('[sensors.25-7]\nprofile = "geo"\ntype = "radar"\nsite = [45, 15, 700]')
    daemon = serve("--filter", "kalman", "--config", config)
    run_command("replay", path, "--speed", "max", "--config", config, "--to", daemon.measurements)
    with Control(daemon.control) as control:
        tracks = control.snapshot()["profiles"]["geo"]
    assert sorted(tracks["id"]) == ["3c660c", "T1", "T2"]
    row = tracks["id"].index("3c660c")
    assert tracks["state"][row, :2] == pytest.approx(radar.flight(tracks["t"][row] - NOON, 100), abs=2e-3)
    assert tracks["state"][row, 2] == pytest.approx(9000, abs=30)


def test_a_marine_radar(daemon):
    (port,) = free_ports(1)
    with (
        feeding(daemon, "nmea", f"udp://127.0.0.1:{port}", "--radar-site", "50,-1", "--sensor", "mast") as estimate,
        socket.socket(type=socket.SOCK_DGRAM) as sender,
    ):
        sender.sendto(sealed("$RATTM,03,6.0,0.0,T,,,T,,,N,,T,").encode(), ("127.0.0.1", port))
        row = estimate()
    assert (row["id"], row["state"]["lat"]) == ("mast-03", pytest.approx(50.0999, abs=1e-4))


def test_a_serial_port_is_raw_and_nothing_is_echoed(daemon):
    receiver, port = os.openpty()
    try:
        with feeding(daemon, "nmea", os.ttyname(port), "--baud", 4800, "--id", "van") as estimate:
            # A terminal would take these bytes for an interrupt, the end of input and a stop.
            os.write(receiver, f"\xb5b\0\x03\x04\x13{rmc(0)}\r\n{gga(0)}\r\n".encode("latin-1"))
            row = estimate()
        assert (row["id"], row["t"], termios.tcgetattr(port)[4]) == ("van", NOON, termios.B4800)
        assert row["cov"][0][0] == pytest.approx((0.9 * 3) ** 2)  # from HDOP
        assert not select.select([receiver], [], [], 0)[0]
    finally:
        os.close(receiver)
        os.close(port)


def listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


def test_a_real_gpsd(daemon):
    need("gpsd")
    (port,) = free_ports(1)
    with socket.create_server(("127.0.0.1", 0)) as receiver:
        receiver.settimeout(30)
        device = f"tcp://127.0.0.1:{receiver.getsockname()[1]}"
        with running("gpsd", "-N", "-n", "-b", "-S", port, device):
            wait_until(lambda: listens(port))
            with (
                receiver.accept()[0] as connection,
                feeding(daemon, "nmea", f"gpsd://127.0.0.1:{port}", "--id", "boat") as estimate,
            ):
                for t in range(60):  # until gpsd has been asked to pass them on
                    connection.sendall(f"{rmc(t)}\r\n{gga(t)}\r\n".encode())
                    if row := estimate(0.5):
                        break
    assert row["id"] == "boat" and NOON <= row["t"] <= NOON + t
    assert row["state"]["lon"] == pytest.approx(-1)


def test_a_feed_without_dates_follows_the_clock_over_a_long_silence():
    decoder, days = GpsDecoder(), (0, 1, 5)
    reports = [decoder.decode(gga(day), NOON + 86400 * day) + decoder.flush() for day in days]
    assert [report.t for report in itertools.chain(*reports)] == [NOON + 86401 * day for day in days]


def test_a_receiver_in_another_zone_is_pointed_out():
    SbsDecoder(UTC, (told := []).append).decode(sbs(0), NOON - 3598)
    assert "+1 h" in told[0] and "--timezone" in told[0]
    SbsDecoder(UTC, told.append).decode(sbs(0), NOON + 2)
    assert len(told) == 1
