"""What `kalmand run` makes of a configuration and of a source's own words, and what it says at the end."""

import numpy as np
import pytest
from matplotlib.image import imread

import kalmand
from kalmand.analysis import run_picture
from tests.support import DATA, needs_data, run_command, run_table

DEGREE = 111_229.0
KALMAN = ("--filter", "kalman")


@pytest.fixture
def write(tmp_path):
    def write(name, *lines):
        text = "".join((line if isinstance(line, str) else ",".join(map(str, line))) + "\n" for line in lines)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_the_summary(write, capsys):
    noise = np.random.default_rng(0).normal(0, 5 / DEGREE, (2000, 2)) * [1, 1.556]
    rows = [("ab"[n % 2], n // 2 * 2, 50 + n // 2 * 24 / DEGREE + a, 1 + o) for n, (a, o) in enumerate(noise)]
    run_command("run", write("in.csv", "id,t,lat,lon", *rows, rows[-1]), *KALMAN, "--q", 1e-4, "--sigma", 6)
    start, _, noise = capsys.readouterr().err.splitlines()[-1].partition(", noise ")
    assert start == "kalmand: 2 tracks; 99.9% of 2,001 rows used (1 duplicate); median step 2 s, speed 12 m/s"
    assert float(noise.removesuffix(" m")) == pytest.approx(5, rel=0.08)


@pytest.mark.parametrize(
    ("row", "flags", "cause"),
    [
        (lambda n: (n, n, n), ["--id", "id"], "starts a track: the ids hardly repeat"),
        (lambda n: ("a", n // 10, n), [], "repeat a time"),
        (lambda n: ("a", n, n * n % 97 * 1000), [], "are rejected"),
    ],
)
def test_a_warning_names_the_likely_cause(write, capsys, row, flags, cause):
    run_command("run", write("in.csv", "id,t,x", *map(row, range(60))), *KALMAN, *flags)
    assert cause in capsys.readouterr().err.splitlines()[-1]


def test_a_stated_accuracy_outweighs_wild_fixes(write):
    chance = np.random.default_rng(3)
    accuracy = chance.choice([5.0, 50, 300, 1500], 300, p=[0.8, 0.05, 0.07, 0.08])
    accuracy[0], truth = 5, 50 + 10 * np.arange(300) / DEGREE
    rows = zip(range(300), truth + chance.normal(0, accuracy) / DEGREE, [1] * 300, accuracy, strict=True)
    table = run_table("run", write("in.csv", "t,lat,lon,accuracy", *rows))
    assert np.sqrt(np.mean((table["lat"] - truth) ** 2)) * DEGREE < 40 and "rejected" not in table["status"]


def test_rows_at_zero_zero_do_not_touch_the_track(write):
    rows = [(n, 0, 0) if n > 5 and n % 2 else (n, 40 + 200 * n / DEGREE, 100) for n in range(100)]
    table = run_table("run", write("in.csv", "t,lat,lon", *rows), *KALMAN)
    assert set(table["status"][7::2]) == {"invalid"} and np.nanmax(table["sigma_lat"]) < 10.1


@pytest.mark.parametrize(
    ("flags", "speed"), [([], 10), (["--no-velocity"], 0), (KALMAN, 0), ([*KALMAN, "--velocity"], 10)]
)
def test_speed_and_course_go_unasked_to_the_default_filter(write, flags, speed):
    path = write("in.csv", "t,lat,lon,speed,course", *((n, 50 + 10 * n / DEGREE, 1, 10, 0) for n in range(20)))
    assert run_table("run", path, *flags)["v_north"][0] == pytest.approx(speed, abs=0.5)


def test_boxes_side_by_side_are_five_tracks(write):
    noise = np.random.default_rng(4).normal(0, 4, (11, 5, 2))
    places = np.array([[100, 90], [150, 90], [200, 90], [250, 90], [600, 90]]) + noise
    path = write("det.txt", *((t + 1, -1, *place, 60, 200, 0.99, -1, -1, -1) for t in range(11) for place in places[t]))
    for flags in ([], ["--header", "t,id,x,y,w,h,conf,a,b,c", "--scans"]):
        assert len(set(run_table("run", path, *flags)["id"])) == 5


ROAD = '[profiles.road]\nframe = "plane"\nfilter = "ekf"\nsigma = 0.25'
LIDAR = '[sensors.lidar]\nprofile = "road"'
RADAR = '[sensors.radar]\nprofile = "road"\ntype = "radar"\nmeasures = ["range", "azimuth", "range_rate"]'


def test_each_row_takes_its_own_sensors_columns(write):
    rows = [
        (n, "radar", "", "", 10 + 5 * n, 90, 5) if n % 2 else (n, "lidar", 10 + 5 * n, 0, "", "", "") for n in range(9)
    ]
    path = write("in.csv", "t,sensor,x,y,range,azimuth,range_rate", *rows)
    table = run_table("run", path, "--config", write("c.toml", ROAD, LIDAR, RADAR))
    assert set(table["status"][1:]) == {"accepted"} and table["vx"][-1] == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("sensors", [[], [LIDAR], [RADAR], [LIDAR, RADAR]])
def test_an_only_sensor_or_profile_applies_to_a_file_that_names_none(write, sensors):
    path, config = write("in.csv", "t,x,y", (0, 1, 2)), write("c.toml", ROAD, *sensors)
    assert run_table("run", path, "--config", config)["sigma_x"][0] == pytest.approx(0.25)
    assert run_table("smooth", path, "--config", config)["sigma_x"][0] == pytest.approx(0.25)
    assert kalmand.track(path, config=config)["sigma_x"][0].as_py() == pytest.approx(0.25)


def test_an_only_radar_or_model_needs_no_naming(write):
    path = write("in.csv", "t,range,azimuth,range_rate", (0, 100, 90, 5))
    assert run_table("run", path, "--config", write("c.toml", ROAD, RADAR))["x"][0] == pytest.approx(100, abs=1)
    model = '[profiles.p.model]\nname = "linear"\nstates = ["level"]\nF = [[1]]\nQ = [[1]]\nH = [[1]]'
    for sensor in ("", '[sensors.s]\nprofile = "p"'):
        assert "level" in run_table("run", write("in.csv", "t,x", (0, 1)), "--config", write("c.toml", model, sensor))


def test_a_configured_profile_that_gets_nothing_is_pointed_out(write, capsys):
    run_command("run", write("in.csv", "t,lat,lon", (0, 1, 2)), "--config", write("c.toml", ROAD, LIDAR), *KALMAN)
    assert "the rows go to the built-in profile 'geo', and none to 'road'" in capsys.readouterr().err


@needs_data
def test_the_harbours_detections_read_as_scans():
    from kalmand_clients.recordings import ReadOptions, open_recording

    with open_recording(DATA / "harbour" / "2_detections.csv", ReadOptions(scans=True)) as recording:
        scans = [chunk.batch for chunk in recording]
    assert recording.bad_rows == 0 and sum(not len(scan) for scan in scans) == 134
    shapes = {(scan.sensor, scan.width) for scan in scans if len(scan) and np.isfinite(scan.site).all()}
    assert shapes == {("camera", 1), ("infrared", 1), ("lidar", 2), ("radar", 2)}


@pytest.mark.parametrize("header", ["t,lat,lon", "t,x,y", "t,x,true_x"])
def test_the_plot_shows_a_far_rejection_even_when_thinned(write, tmp_path, monkeypatch, header):
    monkeypatch.setattr(run_picture, "_MOST_POINTS", 100)
    rows = [(n, 80 if n == 300 else 10 + n / 1e4, 20 + n / 1e4) for n in range(600)]
    run_command("run", write("in.csv", header, *rows), *KALMAN, "--plot", tmp_path / "a.png")
    pixels = imread(tmp_path / "a.png")[100:, :, :3]  # below the legend
    red, blue = (
        (np.abs(pixels - colour).max(axis=2) < 0.1).sum() for colour in ([0.84, 0.15, 0.16], [0.12, 0.47, 0.71])
    )
    assert red > 5 and blue > 300
