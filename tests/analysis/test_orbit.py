import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from kalmand import Batch, Config, Engine
from kalmand.analysis.comparing import with_filter
from kalmand.analysis.orbit import determine_orbit, herrick_gibbs
from kalmand.cli.main import main
from kalmand_clients import Control, Publisher
from tests.estimation.common import radar_view
from tests.support import ROOT, run_command, wait_until

MU, SPIN = 398600.64e9, 7.2921159e-5
LECTURE = np.array([7000, 1000, 200, 4, 7, 2]) * 1e3
LECTURE_FLAGS = "--km --site 5,0 --sidereal-time 10 --earth-radius 6378 --mu 398600.64 --sigma 1,0.01 --epoch 0"
EXAMPLE = ROOT / "examples" / "models" / "satellite.toml"


def fly(x, t, mu=MU):
    rate = lambda t, x: np.append(x[3:], -mu * x[:3] / np.linalg.norm(x[:3]) ** 3)  # noqa: E731
    return solve_ivp(rate, (0, t[-1]), x, "DOP853", t, rtol=1e-13, atol=1e-9).y.T


def seen(positions, angle, site, lat, lon):
    """From an Earth-fixed site, with the Earth turned by `angle`."""
    (x, y, z), c, s = positions.T, np.cos(angle), np.sin(angle)
    lat, lon = np.radians([lat, lon])
    east, up = [-np.sin(lon), np.cos(lon), 0], [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return radar_view((np.c_[c * x + s * y, c * y - s * x, z] - site) @ np.transpose([east, np.cross(up, east), up]))


@pytest.fixture
def lecture(tmp_path):
    t, site = np.arange(10.0, 91, 10), 6378e3 * np.array([np.cos(np.radians(5)), 0, np.sin(np.radians(5))])
    z = seen(fly(LECTURE, t)[:, :3], np.radians(10) + SPIN * t, site, 5, 0) / [1000, 1, 1]
    z += np.random.default_rng(1).normal(size=z.shape) * [1, 0.01, 0.01]
    np.savetxt(tmp_path / "pass.csv", np.c_[t, z], delimiter=",", header="t,range_km,azimuth,elevation", comments="")
    return ["orbit", str(tmp_path / "pass.csv"), *LECTURE_FLAGS.split()]


def passes(hours, step):
    """A low satellite over the example's station, in Unix time, with sidereal time by the 1982 series."""
    t = np.arange(0, 3600 * hours, step)
    days = (1.7e9 + t - 946_728_000) / 86400
    precession = np.radians(4612.16 / 3600 * days / 36525)  # takes it from the equinox to the celestial origin
    angle = np.radians(280.46061837 + 360.98564736629 * days) - precession
    site = np.array(pyproj.Transformer.from_crs(4979, 4978).transform(48.08, 11.28, 580))
    c, s = np.cos(angle[0] - 0.05), np.sin(angle[0] - 0.05)
    above = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]]) @ site / np.linalg.norm(site)
    truth = fly(np.append(7.1e6 * above, 7500 * np.cross([0, 0, 1], above) / np.hypot(*above[:2])), t, 3.986004418e14)
    z = seen(truth[:, :3], angle, site, 48.08, 11.28)
    visible = z[:, 2] > 5
    z += np.random.default_rng(2).normal(size=z.shape) * [20, 0.02, 0.02]
    return Batch.of(id=["sat"] * visible.sum(), t=1.7e9 + t[visible], z=z[visible], sensor="dish"), truth[visible]


def numbers(report, label):
    return np.array(next(line for line in report.splitlines() if line.startswith(label)).split()[1:7], float)


@pytest.mark.parametrize(("method", "needed"), [("differential-correction", 6), ("iterated-ekf", 2)])
def test_the_lectures_orbit_from_its_poor_start(lecture, method, needed):
    report = run_command(*lecture, "--method", method, "--start", "6990,1,1,1,1,1")
    state, three_sigma = numbers(report, "state"), numbers(report, "3σ")
    assert three_sigma[:3].round(2).tolist() == [1.26, 0.25, 0.51]
    assert three_sigma[3:].round(3).tolist() == [0.020, 0.008, 0.006]
    assert (abs(state - LECTURE / 1000) < three_sigma).all()
    assert (abs(numbers(report, f"{needed} ") - state) < three_sigma).all()


def test_herrick_gibbs_gives_the_velocity():
    t = np.array([0.0, 20, 50])
    truth = fly(LECTURE, t)
    assert_allclose(herrick_gibbs(t, truth[:, :3], MU), truth[1, 3:], atol=1e-3)


def test_the_default_start_the_residuals_and_a_fit_that_fails(lecture, tmp_path, capsys):
    report = run_command(*lecture, "--out", tmp_path / "residuals.csv")
    assert_allclose(numbers(report, "Herrick–Gibbs"), LECTURE / 1000, atol=3)
    misses = np.loadtxt(tmp_path / "residuals.csv", delimiter=",", skiprows=1, usecols=(2, 3, 4))
    assert misses.shape == (9, 3) and 0.5 < np.std(misses / [1, 0.01, 0.01]) < 1.2
    assert main([*lecture, "--start", "6990,1,1,1,1,1", "--iterations", "2"]) == 1
    printed = capsys.readouterr()
    assert "did not converge in 2 iterations" in printed.err and "3σ" not in printed.out
    assert main([*lecture, "--start", "0,0,0,0,0,0"]) == 1
    assert main([*lecture, "--sigma", "0.01,0.0001"]) == 0
    assert "the 3σ is too small" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["differential-correction", "iterated-ekf"])
def test_a_day_of_passes_in_unix_time(method):
    batch, truth = passes(24, 30.0)
    assert np.sum(np.diff(batch.t) > 3000) >= 3
    orbit = determine_orbit(Engine(Config.load(EXAMPLE)).plans["satellites"], batch, method)
    assert orbit.converged and orbit.misfits[-1] == pytest.approx(1, abs=0.1)
    assert (abs(orbit.state - truth[0]) < 4 * np.sqrt(np.diag(orbit.cov))).all()


def test_range_rate_is_the_rate_of_range():
    t, site = np.arange(10.0, 91, 10), [6378e3, 0, 0]
    early, z, late = (seen(fly(LECTURE, t + d)[:, :3], SPIN * (t + d), site, 0, 0) for d in (-0.01, 0, 0.01))
    station = {"profile": "o", "type": "station", "site": [0, 0], "sidereal_time": 0, "earth_radius": 6378e3}
    station["measures"] = ["range", "azimuth", "elevation", "range_rate"]
    engine = Engine({"profiles": {"o": {"model": {"name": "orbit", "mu": MU}}}, "sensors": {"s": station}})
    z = np.c_[z, (late - early)[:, 0] / 0.02]
    z[3, 2] = np.nan
    orbit = determine_orbit(engine.plans["o"], Batch.of(id=["a"] * 9, t=t, z=z, sensor="s"), epoch=0.0)
    assert_allclose(orbit.state, LECTURE, atol=0.05)
    assert np.isnan(orbit.residuals[3, 2]) and np.nanmax(abs(orbit.residuals)) < 0.01


@pytest.mark.parametrize("name", ["ekf", "least-squares", "second-order", "particle"])
def test_a_live_track_locks_on_without_a_first_velocity(name):
    batch, truth = passes(0.2, 10.0)
    found = Engine(with_filter(Config.load(EXAMPLE), name)).process(batch).verdicts
    assert set(found.status_names[1:]) == {"accepted"}
    assert np.linalg.norm(found.state[-1, :3] - truth[-1, :3]) < 1000


def test_the_daemon_tracks_a_satellite_from_pass_to_pass(serve):
    batch, truth = passes(2, 10.0)
    daemon = serve("--config", EXAMPLE, "--filter", "ekf")
    with Publisher(daemon.measurements, "dish") as publisher:
        publisher.send_batch(batch)
    wait_until(lambda: daemon.metric("kalmand_measurements_total") == len(batch))
    assert daemon.metric("kalmand_measurements_total", status="accepted") == len(batch) - 1
    with Control(daemon.control) as control:
        found = control.snapshot()["profiles"]["satellites"]
    assert (abs(found["state"][0] - truth[-1]) < 4 * np.sqrt(np.diag(found["cov"][0]))).all()
