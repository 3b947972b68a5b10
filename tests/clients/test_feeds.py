import math
import os
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from kalmand.cli.main import main
from kalmand_clients.feeds.ais import AisDecoder
from kalmand_clients.feeds.gps import GpsDecoder
from kalmand_clients.feeds.report import BadLine
from kalmand_clients.feeds.sbs import SbsDecoder
from kalmand_clients.feeds.sources import read_lines
from tests.clients.sentences import ais, sbs, sealed

KNOT = 1852 / 3600


def gps(clock):
    return [
        sealed(f"$GPGGA,{clock},4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,"),
        sealed(f"$GPRMC,{clock},A,4807.038,N,01131.000,E,022.4,084.4,230394,003.1,W"),
    ]


SBS = [
    "MSG,4,1,1,4CA2D6,1,2024/03/14,12:00:00.000,2024/03/14,12:00:00.100,,,400,90,,,-600,,,,,0",
    "MSG,3,1,1,4CA2D6,1,2024/03/14,12:00:00.500,2024/03/14,12:00:00.600,,37000,,,51.5,-1.25,,,0,0,0,0",
]
TAGGED = f"\\{sealed('s:shore,c:1700000000')}\\{ais(speed=10, course=45)}"


def decode(decoder, lines, now=None):
    return [report for line in lines for report in decoder.decode(line, now)]


def test_ais_times():
    lines = [TAGGED, ais(), f"{ais()},1600000000", f"2024-03-14T12:00:00Z {ais()}"]
    reports = decode(AisDecoder(), lines, now=5.0)
    assert [report.t for report in reports] == [1.7e9, 5.0, 1.6e9, 1710417600]
    assert reports[0][:4] + reports[0][5:7] == ("235070762", 1.7e9, 50.5, -1.25, 10 * KNOT, 45)
    assert [r.t for r in decode(AisDecoder(), [ais(second=s) for s in (50, 58, 3, 59, 20)])] == [50, 58, 63, 59, 80]


def test_ais_not_available():
    assert decode(AisDecoder(), [ais(lat=91, lon=181), "!AIVDM,1,1,,B,,0*25"], 0) == []
    (report,) = decode(AisDecoder(), [ais(speed=102.3, course=360)], 0)
    assert math.isnan(report.speed) and math.isnan(report.course)


def test_ais_in_two_parts():
    payload, fill = ais(type=19, shipname="DAWN").split("*")[0].split(",")[5:]
    first, second = sealed(f"!AIVDM,2,1,3,A,{payload[:20]},0"), sealed(f"!AIVDM,2,2,3,A,{payload[20:]},{fill}")
    lines = [second, f"\\{sealed('g:1-2-9,c:1700000000')}\\{first}", ais(mmsi=1), second]
    assert [report[:3] for report in decode(AisDecoder(), lines, 5)] == [("1", 5, 50.5), ("235070762", 1.7e9, 50.5)]


def test_sbs_joins_velocity_to_the_next_position():
    first, second = decode(SbsDecoder(), [*SBS, SBS[1]])
    assert first.id == "4ca2d6"
    assert first[1:] == pytest.approx((1710417600.5, 51.5, -1.25, 11277.6, 400 * KNOT, 90, -3.048), rel=1e-14)
    assert math.isnan(second.speed)


@pytest.mark.parametrize(
    ("flags", "sigma"), [("0,0", math.nan), ("-1,-1", math.nan), ("1,1", math.nan), ("5,350", 350), ("4,", 200)]
)
def test_multilateration_in_the_form_of_adsb_has_its_error(flags, sigma):
    (report,) = decode(SbsDecoder(), [SBS[0], SBS[1].replace(",0,0,0,0", f",{flags},0,0")])
    assert report.sigma[0] == pytest.approx(sigma, nan_ok=True) and math.isnan(report.speed) != math.isnan(sigma)


def test_a_second_kind_of_height_is_not_used_unless_it_can_be_joined_to_the_first():
    reports = decode(SbsDecoder(), [sbs(0), sbs(20, alt="10500H"), sbs(50, alt="10500H"), sbs(1000, alt="10500H")])
    assert [report.alt for report in reports] == pytest.approx([3048, math.nan, math.nan, 3200.4], nan_ok=True)
    assert [report.implied.get("alt_reference") for report in reports] == ["pressure", None, None, "ellipsoid"]


def test_gps_gives_one_report_a_fix():
    void = sealed("$GPRMC,123521,V,4807.038,N,01131.000,E,,,230394,,")
    first, second = decode(GpsDecoder(), [*gps("123519"), *gps("123520"), void])
    assert first.t == second.t - 1 == datetime(1994, 3, 23, 12, 35, 19, tzinfo=UTC).timestamp()
    assert first[2:7] == pytest.approx((48.1173, 11 + 31 / 60, 545.4, 22.4 * KNOT, 84.4))


def test_gps_without_dates_passes_midnight():
    lines = [gps(clock)[0] for clock in ("235959", "000000", "000001")]
    assert [report.t for report in decode(GpsDecoder(), lines, now=86400 * 100)] == [8639999, 8640000, 8640001]


@pytest.mark.parametrize(("decoder", "good"), [(AisDecoder, [TAGGED]), (SbsDecoder, SBS), (GpsDecoder, gps("123519"))])
def test_mutated_lines_harm_nothing(decoder, good):
    chance, subject, refused = random.Random(1), decoder(), 0
    for _ in range(10_000):
        line = chance.choice(good)
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(line) + 1)
            piece = chance.choice(["", ",", "*", "\\", "nan", "-", "9" * 400, "\ufffd", chr(chance.randrange(128))])
            line = line[:at] + piece + line[at + chance.randint(0, 6) :]
        if chance.random() < 0.5 and (start := max(line.find("!"), line.find("$"))) >= 0:
            line = sealed(line[start:].split("*")[0])  # so that the damage gets past the checksum
        try:
            for report in subject.decode(line, 1e9):
                assert math.isfinite(report.t) and not (abs(report.lat) > 90 or abs(report.lon) > 180)
        except BadLine:
            refused += 1
    assert refused > 2000
    later = gps("200000") if decoder is GpsDecoder else good
    after = decode(subject, later, 1e9) + subject.flush()
    assert after[-1][::2][:2] == decode(decoder(), later, 1e9)[-1][::2][:2]


def test_tcp_reconnects_and_drops_half_a_line():
    stop, notes = threading.Event(), []
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as pool:
        server.settimeout(20)

        def serve():
            for pieces in ([b"one\r\ntw", b"o\nhal"], [b"three\n"]):
                with server.accept()[0] as connection:
                    for piece in pieces:
                        connection.sendall(piece)

        pool.submit(serve)
        lines = []
        for some in read_lines(f"tcp://127.0.0.1:{server.getsockname()[1]}", stop, notes.append):
            if len(lines := lines + some) == 3:
                stop.set()
    assert lines == ["one", "two", "three"]
    assert "trying again" in notes[1]


def test_udp():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        address = probe.getsockname()
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        lines = read_lines(
            f"udp://127.0.0.1:{address[1]}", threading.Event(), lambda _: sender.sendto(b"a\r\nb", address)
        )
        assert next(lines) == ["a", "b"]


@pytest.mark.parametrize(
    ("kind", "lines", "name"), [("ais", [TAGGED], "235070762"), ("sbs", SBS, "4ca2d6"), ("nmea", gps("123519"), "gps")]
)
def test_the_command_bridges_a_pipe(sink, tmp_path, capsys, kind, lines, name):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as pool:
        pool.submit(pipe.write_text, "\n".join(["\x1b[2Jnoise", *lines]))
        received = pool.submit(sink.rows, 1)
        assert main(["feed", kind, str(pipe), "--to", sink.endpoint]) == 0
        assert received.result()[0][:2] == (kind, name)
    told = capsys.readouterr().err
    assert "1 bad; sent 1 reports" in told and "\x1b" not in told
