"""A marine radar's TTM and TLL, against PROJ."""

import random

import pytest

from kalmand_clients.feeds.arpa import ArpaDecoder
from kalmand_clients.feeds.earth import Place
from kalmand_clients.feeds.gps import GpsDecoder
from kalmand_clients.feeds.report import BadLine, LeftOut
from tests.clients.radar import GEOD
from tests.clients.sentences import DEGREE, NOON, gga, rmc, sealed
from tests.support import run_table


def ttm(t, distance=2.0, bearing="45.0,T", unit="N", status="T"):
    return sealed(f"$RATTM,07,{distance},{bearing},5.0,90.0,T,,,{unit},BUOY,{status},,1200{t:02}.00,A")


def tll(t, number=7):
    return sealed(f"$RATLL,{number:02},5030.000,N,00115.000,W,,1200{t:02}.00,T,")


def targets(lines, site=None):
    decoder = ArpaDecoder(GpsDecoder(), site)
    return [report for line in lines for report in decoder.decode(line, NOON) if report.id != "gps"]


@pytest.mark.parametrize(
    ("line", "metres"), [(ttm(5), 3704), (ttm(5, 40, "55.0,R", "K"), 40_000), (ttm(5, 1, unit="S"), 1609.344)]
)
def test_ttm_counts_from_where_the_ship_is_by_then(line, metres):
    (report,) = targets([rmc(0), sealed("$HEHDT,350.0,T"), line])
    lon, lat, _ = GEOD.fwd(-1, 50 + 50 / DEGREE, 45, metres)
    assert GEOD.inv(lon, lat, report.lon, report.lat)[2] < 0.5
    assert (report.id, report.t, report.attributes) == ("RA-07", NOON + 5, {"name": "BUOY"})


def test_ths_gives_the_heading_unless_it_is_void():
    (report,) = targets([rmc(0), sealed("$HETHS,350.0,A"), ttm(0, 1, "55.0,R")])
    assert GEOD.inv(-1, 50, report.lon, report.lat)[::2] == pytest.approx((45, 1852), abs=0.01)
    with pytest.raises(LeftOut, match="heading"):
        targets([rmc(0), sealed("$HETHS,350.0,V"), ttm(0, 1, "55.0,R")])


def test_one_scan_is_one_report_and_a_reused_number_is_a_new_id():
    reports = targets([tll(0), ttm(0), tll(3), ttm(6, status="L"), tll(9)], Place(50, -1))
    assert [(report.id, report.t - NOON) for report in reports] == [("RA-07", 0), ("RA-07", 3), ("RA-07/2", 9)]
    assert reports[0][2:4] == (50.5, -1.25)


@pytest.mark.parametrize(
    ("lines", "cause"), [([ttm(0)], "--radar-site"), ([gga(0), ttm(30)], "recent"), ([gga(0), ttm(0, 1, "5,R")], "HDT")]
)
def test_what_a_ttm_lacks_is_named(lines, cause):
    with pytest.raises(LeftOut, match=cause):
        targets(lines)


def test_mutated_sentences_harm_nothing():
    chance, decoder, kept = random.Random(3), ArpaDecoder(GpsDecoder()), []
    for count in range(5000):
        line = chance.choice([ttm(t := count % 60), ttm(t, 1, "5,R"), tll(t), rmc(t), "$HEHDT,350.0,T"]).split("*")[0]
        at = chance.randrange(7, len(line))
        line = (
            line[:at] + chance.choice(["", ",", "nan", "inf", "-", "9" * 400, "e9"]) + line[at + chance.randint(0, 6) :]
        )
        try:
            kept += decoder.decode(sealed(line), NOON)
        except BadLine:
            continue
    assert len(kept) > 300 and all(abs(report.lat) <= 90 and abs(report.lon) <= 180 for report in kept)


def test_a_log_from_a_radar_ashore(tmp_path):
    (path := tmp_path / "radar.nmea").write_text("\r\n".join(ttm(t, 1 + t / 1000, "0.0,T") for t in range(0, 60, 3)))
    table = run_table("run", path, "--radar-site", "50,-1", "--filter", "kalman")
    assert set(table["id"]) == {"RA-07"} and table["v_north"][-1] == pytest.approx(1.852, abs=0.01)
