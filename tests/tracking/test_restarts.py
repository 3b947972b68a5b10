"""A model's own prior holds where a track begins, and not when it starts again in mid-flight."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from kalmand import Batch, Engine
from kalmand.analysis.smoothing import smooth
from kalmand.tracking.state.records import export_state, restore_state
from tests.estimation.common import CONSTANT, batch_of, engine_for
from tests.tracking.scenes import assert_same_results, columns_of

# Maybeck's Example 12.3, in feet.
FALL = {
    "name": "falling-body",
    "parameters": {"gravity": 0, "decay": 5e-5, "distance": 1e5},
    "Q": [0, 0, 0],
    "initial_state": [3e5, 2e4, 1.2e-3],
    "initial_covariance": [1e6, 4e6, 1e-7],
}
T = np.arange(31.0)


def fall(seed, burst):
    """The true altitudes, and ranges of which five are off by `burst`."""
    rate = lambda t, x: [-x[1], -1e-3 * x[1] ** 2 * np.exp(-5e-5 * x[0])]  # noqa: E731
    altitude = solve_ivp(rate, (0, 30), [3e5, 2e4], t_eval=T, rtol=1e-10).y[0]
    z = np.hypot(1e5, altitude) + np.random.default_rng(seed).normal(0, 100, len(T))
    z[12:17] += burst
    return altitude, z


def falling(filter):
    return engine_for(FALL, filter, sigma=100, gate=0.999)


@pytest.mark.parametrize("burst", [3000, -2000])
@pytest.mark.parametrize("filter", ["ekf", "ukf"])
def test_a_falling_body_is_found_again_after_a_burst_of_bad_ranges(filter, burst):
    for seed in range(10):
        altitude, z = fall(seed, burst)
        found = falling(filter).process(batch_of(T, z)).verdicts
        assert "started" in found.status_names[1:]
        assert found.status_names[-6:].count("accepted") >= 5
        assert abs(found.state[-1, 0] - altitude[-1]) < 4 * found.cov[-1, 0, 0] ** 0.5 < 1500


def test_least_squares_smoothing_uses_the_prior_at_the_first_entry_alone():
    altitude, z = fall(0, 3000)
    smoothed = smooth(falling("ekf"), batch_of(T, z), "least-squares")
    assert smoothed.converged
    assert_allclose(smoothed.state[:12, 0], altitude[:12], atol=600)
    assert_allclose(smoothed.state[21:, 0], altitude[21:], atol=600)


def test_a_jump_is_followed_however_sure_the_track_and_its_prior_were():
    z = np.repeat([0.0, 50.0], [500, 10])
    engine = engine_for({**CONSTANT, "initial_covariance": 1e-4}, sigma=1, gate=0.999)
    found = engine.process(batch_of(np.arange(510.0), z)).verdicts
    assert found.status_names[500:505] == ["rejected"] * 3 + ["started", "accepted"]
    assert found.state[-1, 0] == pytest.approx(50, abs=0.01)


def test_a_geodetic_track_keeps_its_speed_over_a_jump():
    start = {"initial_state": [0, 0, 0, 0, -5, 0], "initial_covariance": 100}
    model = {
        "name": "linear",
        "A": np.eye(6, k=3).tolist(),
        "Q": 0,
        "states": ["x", "y", "z", "vx", "vy", "vz"],
        **start,
    }
    engine = Engine({"profiles": {"geo": {"model": model, "filter": "kalman", "sigma": 1}}})
    lat = 50 + 1e-4 * T + 0.01 * (T >= 20)
    found = engine.process(Batch.of(id=["a"] * len(T), t=T, lat=lat, lon=np.full(len(T), 8.0))).verdicts
    assert found.status_names[23] == "started"
    assert found.state[23, 0] == pytest.approx(lat[23], abs=1e-6)
    assert found.state[23, 4] == pytest.approx(11.12, abs=0.02)


def test_a_new_speed_is_fitted_to_the_rejected_measurements():
    t = np.arange(120.0)
    model = {"name": "linear", "A": [[0, 1], [0, 0]], "Q": 0, "H": [1, 0], "initial_state": [0, 1]}
    found = engine_for(model, sigma=1, gate=0.999).process(batch_of(t, t + 30 * (t - 99).clip(0))).verdicts
    assert found.status_names.count("started") <= 3
    assert found.state[-1, 1] == pytest.approx(31, abs=0.2)


def test_a_model_that_blows_up_goes_on_from_its_last_estimate(tmp_path):
    source = "def rate(x, t):\n    return x[7] if 4.2 < t < 4.8 else x[1], 0.0\ndef measure(x):\n    return x[0]\n"
    (tmp_path / "own.py").write_text(source)
    model = {"name": "python", "file": str(tmp_path / "own.py"), "states": ["x", "v"], "Q": 0, "initial_state": [0, -9]}
    found = engine_for(model, sigma=0.01).process(batch_of(T[:7], 2 * T[:7])).verdicts
    assert found.status_names[5:] == ["started", "accepted"]
    assert_allclose(found.state[5], [10, 2], atol=1e-3)


def test_a_stream_that_starts_over_has_the_prior_again():
    _, z = fall(0, 0)
    engine = falling("ekf")
    engine.process(batch_of(T + 100, z))
    again = engine.process(batch_of([0, 0.001, 0.002], [z[0]] * 3)).verdicts
    assert again.status_names[-1] == "started"
    assert_allclose(again.state[-1], falling("ekf").process(batch_of(T[:1], z[:1])).verdicts.state[0])


def test_a_restart_is_the_same_in_any_batches_after_a_recovery_and_with_a_late_row():
    _, z = fall(1, 3000)
    order = np.r_[:27, 28, 29, 27, 30]
    batch, engine, parts = batch_of(T[order], z[order]), falling("ekf"), []
    for row in range(len(batch)):
        parts.append(engine.process(batch.take(slice(row, row + 1))))
        records, engine = list(export_state(engine)), falling("ekf")
        restore_state(engine, records)
    whole = falling("ekf").process(batch)
    assert_same_results(columns_of(parts), columns_of([whole]))
    assert "late" in whole.verdicts.status_names
    assert (whole.verdicts.state[-1] == falling("ekf").process(batch_of(T, z)).verdicts.state[-1]).all()
