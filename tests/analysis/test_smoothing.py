import numpy as np
import pytest
from filterpy.kalman import rts_smoother
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from kalmand import Batch, Engine
from kalmand.analysis.smoothing import smooth
from kalmand.cli.main import main
from kalmand_protocols import STATUS_NAMES
from tests.estimation.common import GROWTH, batch_of, engine_for, rms
from tests.support import DATA, cv_matrices, needs_data, run_command, run_table, track, wander

METHODS = ["rts", "bryson-frazier", "two-filter", "least-squares"]
KALMAN = ("--filter", "kalman", "--q", 1, "--sigma", 1)


def write(path, **columns):
    rows = zip(*columns.values(), strict=True)
    path.write_text("\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


@pytest.mark.parametrize("method", METHODS)
def test_long_shuffled_tracks_equal_filterpy(method):
    (t, _, z), (other_t, _, other_z) = wander(1, 2300, irregular=True), wander(2, 30)
    model = {"name": "constant-velocity", "initial_speed": 10.0}
    settings = {"filter": "kalman", "gate": "off", "model": model}
    filtered, steps = track(t, z, **settings).verdicts, [cv_matrices(dt, 1, 2) for dt in np.diff(t, append=t[-1])]
    x, P, *_ = rts_smoother(filtered.state, filtered.cov, *zip(*steps, strict=True))
    order = np.random.default_rng(1).permutation(2330)
    batch = Batch.of(id=["a"] * 2300 + ["b"] * 30, t=np.append(t, other_t), z=np.vstack([z, other_z])).take(order)
    found, back = smooth(Engine(**settings), batch, method), np.argsort(order)[:2300]
    assert_allclose(found.state[back], x, rtol=0, atol=1e-9)
    assert_allclose(found.cov[back], P, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["kalman", "information"])
def test_a_geodetic_track_equals_the_live_smoother_with_a_lag_that_spans_it(name):
    t, x, z = wander(3, 60, axes=3)
    place = {"lat": 80 + z[:, 0] / 1e4, "lon": 179.9 + z[:, 1] / 1e3, "alt": 900 + z[:, 2]}
    batch = Batch.of(id=["a"] * 60, t=t, **place, velocity=x[:, [4, 3, 5]] * [19, 11, 1], velocity_sigma=5.0)
    live = Engine(filter=name, lag=80, q=200, gate="off")
    live.process(batch)
    expected, found = live.flush()[0].smoothed, smooth(live, batch)
    assert_allclose(found.state, expected["state"], atol=1e-7)
    assert_allclose(found.cov, expected["cov"], atol=1e-7)


def test_the_input_is_the_acceleration_in_east_and_north():
    t = np.arange(200.0)
    batch = Batch.of(id=["a"] * 200, t=t, lat=0.25 * t**2 / 110_574, lon=-0.1 * t**2 / 111_319)
    found = smooth(Engine(filter="kalman", q=1), batch).columns()
    assert_allclose([found["input_v_east"][100], found["input_v_north"][100]], [-0.2, 0.5], atol=1e-3)


def test_least_squares_agrees_with_a_direct_minimisation():
    n, rng = 15, np.random.default_rng(4)
    z = np.c_[2 + rng.normal(0, 0.3, n), 1.5 + rng.normal(0, 0.3, n), np.zeros(n)]

    def errors(x):
        before = x[:-1].T
        moved = [0.9 * before[0] + 0.2 * np.sin(before[1]) + 0.1 * np.cos(np.arange(n - 1)), [0.1, 0.8] @ before]
        return x[1:] - np.transpose(moved)

    def terms(flat):
        x = flat.reshape(n, 2)
        misses = z[:, :2] - np.c_[x[:, 0] + 0.1 * x[:, 0] ** 3, x[:, 1]]
        return np.concatenate([x[0], errors(x).ravel() / 0.2, misses.ravel() / 0.3])

    best = least_squares(terms, np.zeros(2 * n), jac="3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15).x.reshape(n, 2)
    engine, batch = engine_for(GROWTH, "ekf", sigma=0.3), batch_of(np.arange(n), z)
    found = smooth(engine, batch, "least-squares")
    assert found.converged
    assert_allclose(found.state, best, atol=1e-6)
    assert_allclose(found.input[1:], errors(best), atol=1e-6)
    assert abs(smooth(engine, batch).state - best).max() > 0.01  # one pass is not enough here


def test_bad_rows_outliers_and_gaps(tmp_path):
    t, x, z = wander(5, 120)
    t[60:] += 5000
    z[20] += 500
    file = write(tmp_path / "a.csv", t=[*t, t[3], 9], x=[*z[:, 0], z[3, 0], "oops"], y=[*z[:, 1], z[3, 1], 1])
    table = run_table("smooth", file, *KALMAN)
    assert table["status"][[0, 20, 60, 120, 121]].tolist() == ["started", "rejected", "started", "duplicate", "invalid"]
    assert rms(table["x"][:120] - x[:, 0]) < 0.7 and np.isnan(table["x"][120:]).all()
    assert table["sigma_x"][59] > table["sigma_x"][50]  # nothing is learned across the gap


@pytest.mark.parametrize("name", ["auto", "maneuver", "ukf", "particle"])
def test_smoothing_improves_on_each_kind_of_filter(name):
    t, x, z = wander(6, 400, q=0.05)
    found = smooth(Engine(filter=name, q=0.05), Batch.of(id=["a"] * 400, t=t, z=z))
    assert rms(found.state[:, :2] - x[:, :2]) < 0.7 * rms(found.filtered[:, :2] - x[:, :2])


def test_the_fixed_point_estimate_ends_at_the_smoothed_one(tmp_path):
    t, _, z = wander(7, 50)
    file = write(tmp_path / "a.csv", t=t, x=z[:, 0], y=z[:, 1])
    whole, causal = run_table("smooth", file, *KALMAN), run_table("run", file, *KALMAN)
    each, last = (
        run_table("smooth", file, "--at", 20.2, "--each", *KALMAN),
        run_table("smooth", file, "--at", 20, *KALMAN),
    )
    assert each["through"].tolist() == list(range(20, 51)) and last["t"].tolist() == [20]
    for name in ("x", "vy", "sigma_x"):
        assert_allclose([each[name][0], each[name][-1], last[name][0]], [causal[name][19], *[whole[name][19]] * 2])


def test_the_picture_and_the_refusals(tmp_path, capsys):
    t, _, z = wander(8, 30)
    file = write(tmp_path / "a.csv", id=["$\\oops$"] * 30, t=t, x=z[:, 0], y=z[:, 1])
    run_command("smooth", file, "--method", "two-filter", "--plot", tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    for flags, words in (
        (["--plot", "a.bmp"], "end it with .png"),
        (["--at", "99", *KALMAN], "the recording runs from 1 to 30"),
        (["--filter", "finite-memory"], "has no smoother"),
        (["--filter", "ukf", "--method", "two-filter"], "rts also works"),
    ):
        assert main(["smooth", str(file), *map(str, flags)]) == 1
        assert words in capsys.readouterr().err


@needs_data
def test_the_three_methods_agree_on_real_vessels():
    first, *others = (run_table("smooth", DATA / "solent_ais.csv", "--method", way, *KALMAN[:2]) for way in METHODS[:3])
    assert np.isfinite(first["lat"][np.isin(first["status"], STATUS_NAMES[:2])]).all()
    for other in others:
        assert_allclose(other["lat"], first["lat"], rtol=0, atol=1e-9)
        assert_allclose(other["sigma_lat"], first["sigma_lat"], rtol=1e-4)
