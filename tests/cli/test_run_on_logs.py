"""Logs of AIS, GPS and BaseStation feeds through `kalmand run`."""

import random

import numpy as np
import pytest

from tests.clients.sentences import KNOT, NOON, ais, gga, rmc, sbs, sealed, ship
from tests.support import ROOT, run_table


@pytest.fixture
def run(tmp_path):
    def run(lines, *flags):
        (path := tmp_path / "log").write_bytes("".join(f"{line}\r\n" for line in lines).encode("latin-1"))
        return run_table("run", path, *(flags if "--config" in flags else ("--filter", "kalman", *flags)))

    return run


def test_the_usual_navigation_status_keeps_the_date(run):
    table = run([line for t in range(3) for line in (rmc(t, "A,V"), gga(t))])
    assert table["t"].tolist() == [NOON, NOON + 1, NOON + 2]


def test_fixes_that_were_not_measured_are_left_out(run, capsys):
    lines = [rmc(0), rmc(1, "E"), rmc(2, "M"), rmc(3, "S"), gga(4, quality=6), gga(5), rmc(5, "E"), rmc(6, "N")]
    assert run([gga(0), *lines])["t"].tolist() == [NOON]
    assert "3 left out: the position is estimated" in capsys.readouterr().err


def test_sentences_between_binary_messages(run, capsys):
    chance = random.Random(0)
    junk = lambda: "\xb5b" + "".join(chance.choices("\0\0\0\0\x01\n!$\xe9", k=90))  # noqa: E731
    table = run([junk() + line for t in range(3) for line in (rmc(t), gga(t))])
    assert (table["t"].tolist(), table["alt"][0]) == ([NOON, NOON + 1, NOON + 2], pytest.approx(50))
    assert "line " not in capsys.readouterr().err


def test_a_receivers_own_error_is_used(run):
    assert run([gga(0, hdop=5), rmc(0)])["sigma_lat"][0] == pytest.approx(15)
    assert run([gga(0, hdop=5), rmc(0)], "--sigma", 2)["sigma_lat"][0] == pytest.approx(2)
    table = run([sealed("$GNGST,120000.00,9,1,1,0,0.3,0.4,0.9"), gga(0), rmc(0)])
    assert [table[f"sigma_{name}"][0] for name in ("lat", "lon", "alt")] == pytest.approx([0.3, 0.4, 0.9])
    assert [run([ship(0, accuracy=flag)])["sigma_lat"][0] for flag in (0, 1)] == pytest.approx([10, 4])


def test_an_ais_report_has_its_own_second(run):
    chance = random.Random(1)
    table = run([ship(t, t + chance.randint(0, 9)) for t in range(0, 300, 10)])
    assert table["t"].tolist() == list(range(NOON, NOON + 300, 10))
    assert table["v_north"][5:] == pytest.approx(20 * KNOT, abs=0.05)


def test_a_second_that_never_changes_is_not_believed(run):
    assert (run([ship(t, second=0) for t in range(0, 100, 10)])["t"] - NOON).tolist() == list(range(0, 100, 10))


@pytest.mark.parametrize("fields", [{}, {"second": 60}])
def test_a_report_heard_twice(run, fields):
    table = run([ship(t, t + delay, **fields) for t in range(0, 50, 10) for delay in (0, 3)])
    assert table["status"][1::2].tolist() == ["duplicate"] * 5


def test_long_range_reports_have_their_own_sigma(run):
    table = run([ship(t, lon=-1.0008, type=27 if t % 50 == 40 else 1) for t in range(0, 600, 10)])
    assert set(table["status"][1:]) == {"accepted"}


def test_ais_reports_of_nobody_or_nowhere(run, capsys):
    table = run([ship(0), ship(1, mmsi=0), ship(2, mmsi=0), ship(10, second=63), ship(20, lat=0, lon=0)])
    assert table["status"].tolist() == ["started", "invalid"]
    told = capsys.readouterr().err
    assert "2 left out: the MMSI is 0" in told and "1 left out: the positioning system" in told


def test_two_tag_blocks(run):
    assert run([f"\\{sealed('s:one')}\\\\{sealed(f'c:{NOON}')}\\{ais()}"])["t"].tolist() == [NOON]


def test_multilateration_has_its_own_error(run):
    errors = np.random.default_rng(2).normal(0, 300, 120)
    lines = [sbs(t) if t < 30 else sbs(t, kind="MLAT", off=errors[t], tail=",4,,300.0") for t in range(120)]
    assert (run(lines, "--config", ROOT / "deploy/configs/aircraft.toml")["status"] == "rejected").sum() <= 3


@pytest.mark.parametrize("is_gnss", [lambda t: t % 10 > 2, lambda t: t > 5])
def test_two_kinds_of_height_make_level_flight(run, is_gnss):
    table = run([sbs(t, alt="36000H" if is_gnss(t) else "35000") for t in range(60)])
    assert np.abs(table["v_up"]).max() < 0.01 and table["sigma_alt"][-1] < 20


def test_time_runs_on_when_the_clocks_go_back(run):
    clocks = [f"01:59:{s}" for s in range(55, 60)] + [f"01:00:0{s}" for s in range(5)]
    lines = [sbs(t, clock=f"2024/10/27,{clock}.000") for t, clock in enumerate(clocks)]
    assert np.diff(run(lines, "--timezone", "Europe/London")["t"]).tolist() == [1] * 9


def test_a_thousand_milliseconds_and_mode_ac(run):
    table = run([sbs(0, address="@001234"), sbs(2, address="@001234", clock="2024/06/10,12:00:01.1000")])
    assert (table["id"].tolist(), table["t"].tolist()) == (["'@001234"] * 2, [NOON, NOON + 2])
