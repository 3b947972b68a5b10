"""Every filter on every model, and the starts and noises that textbook problems bring."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kalmand import Batch, Config, ConfigError, Engine
from kalmand.analysis.comparing import score, with_filter
from kalmand.estimation.filters import FILTERS
from kalmand.estimation.models import MOTIONS
from tests.estimation.common import MODELS, batch_of, engine_for, radar_view, rms, run
from tests.estimation.problems import runs_of
from tests.support import track

# docs/filters.md names these.
DIVERGE = {("linearized", model) for model in ("coordinated-turn", "python", "orbit", "falling-body")}
FORGETFUL = ("imm", "mmae", "fading", "finite-memory", "robust")


@cache
def outcome(name, model, count, **options):
    """Over the second half: the first state's RMS error and the NEES. Then the rejected share, and the restarts."""
    runs = runs_of(model, count)
    found, half = runs.engine(name, options).process(runs.batch).verdicts, len(runs.t) // 2
    error, nees = rms(runs.errors(found.state)[:, half:, 0]), runs.nees(found.state, found.cov)[:, half:].mean()
    return error, nees, found.status_names.count("rejected") / len(found.t), found.status_names.count("started") - count


@pytest.mark.parametrize("model", MOTIONS)
@pytest.mark.parametrize("name", FILTERS)
def test_each_pair_holds_or_is_refused_or_is_known_to_diverge(name, model):
    count = {"grid": 1, "particle": 3}.get(name, 20)
    try:
        error, nees, rejected, restarts = outcome(name, model, count)
    except ConfigError:
        assert name in ("grid", "alpha-beta", "alpha-beta-gamma")
        return
    best = outcome("iterated-ekf", model, count)[0]
    holds = error < (4.5 if name in FORGETFUL else 1.6) * best and nees < 2.5 and rejected < 0.02 and not restarts
    assert holds != ((name, model) in DIVERGE), (error / best, nees, rejected, restarts)


@pytest.mark.parametrize("name", ["schmidt-epsilon", "finite-memory"])
def test_a_sensor_that_goes_flat_loses_at_most_one_pendulum_in_a_hundred(name):
    runs = runs_of("python", 200, 1)
    worst = abs(runs.errors(runs.engine(name).process(runs.batch).verdicts.state)[:, :, 0]).max(axis=1)
    assert np.mean(worst > 2) <= 0.01 and np.median(worst) < 0.5


@pytest.mark.parametrize("model", sorted(model for _, model in DIVERGE))
def test_linearized_holds_once_it_is_rectified(model):
    assert outcome("linearized", model, 20, rectify=1)[0] < 1.2 * outcome("iterated-ekf", model, 20)[0]


@pytest.mark.parametrize("name", ["auto", "imm", "mmae", "fading", "ukf", "statistically-linearized", "information"])
def test_a_satellites_first_measurements_are_all_taken(name):
    runs = runs_of("orbit")
    found = runs.engine(name).process(runs.batch).verdicts
    assert np.sum(np.reshape(found.status_names, (20, -1))[:, 1:6] != "accepted") <= 1
    assert runs.nees(found.state, found.cov)[:, 1:6].mean() < 1.5


@pytest.mark.parametrize("name", ["assumed-density", "statistically-linearized", "ukf", "second-order"])
def test_noise_that_depends_on_the_state_counts_by_its_mean_square(name):
    def variances(file, t, **more):
        model = {"name": "python", "file": str(MODELS / file), "states": ["s"], "initial_covariance": 1, **more}
        return run(t, np.zeros(3), model, name, sigma=1e9).verdicts.cov.ravel()

    assert_allclose(variances("proportional.py", [0.0, 1, 2]), [1, 2, 4], rtol=1e-9)
    assert_allclose(variances("proportional.py", [0.0, 1, 4], step=1.0), [1, 2, 16], rtol=1e-9)
    assert_allclose(variances("proportional_flow.py", [0.0, 1, 2]), np.exp([0, 1, 2]), rtol=1e-6)


def test_such_noise_is_smoothed_as_a_kalman_filter_would_with_that_mean():
    model = {"name": "python", "file": str(MODELS / "proportional.py"), "states": ["s"], "initial_covariance": 1}
    found = engine_for({**model, "step": 1.0}, "ukf", lag=1).process(batch_of([0.0, 2], [0.0, 3], sigma=[1e9, 1.0]))
    assert_allclose([found.smoothed["state"].item(), found.smoothed["cov"].item()], [3 / 5, 1 - 1 / 5])


def radar(measures, sigma, site=(0, 0)):
    return {"type": "radar", "measures": measures, "sigma": sigma, "site": list(site)}


@pytest.mark.parametrize("site", [(0, 0), (4e5, 5e6)])
@pytest.mark.parametrize("name", ["auto", "ekf", "ukf", "imm"])
def test_bearings_alone_start_a_track_along_the_bearing(name, site):
    t, sensor = np.arange(40.0), radar(["azimuth"], 0.3, site)
    bearings = np.degrees(np.arctan2(-3000 + 40 * t, -6000 + 10 * t))
    found = run(t, bearings, None, name, sensor=sensor, frame="plane", gate=0.999).verdicts
    east, north = (found.state[:, :2] - site).T
    assert found.status_names == ["started"] + ["accepted"] * 39
    misses = abs(np.degrees(np.arctan2(east, north)) - bearings)
    assert misses[0] < 1e-6 and misses.max() < 3 * 0.3 and misses[5:].max() < 0.3
    assert abs(np.hypot(east[0], north[0]) - np.hypot(3000, 6000)) < np.sqrt(
        np.linalg.eigvalsh(found.cov[0, :2, :2])[1]
    )


@pytest.mark.parametrize("name", ["auto", "ekf", "ukf", "imm"])
@pytest.mark.parametrize("start", [(400, 300), (-2500, 3000)])
def test_three_sites_fix_a_target_by_bearings_alone(name, start):
    sites, t = [(0, 0), (1000, 0), (0, 1000)], np.arange(90) / 3
    sensors = {f"s{k}": {"profile": "plane", **radar(["azimuth"], 0.3, site)} for k, site in enumerate(sites)}
    truth = start + np.outer(t, [5, 2])
    z = radar_view(np.c_[truth - sites * 30, 0 * t])[:, 1] + np.random.default_rng(3).normal(0, 0.3, 90)
    batch = Batch.of(id=["a"] * 90, t=t, z=z, sensor=list(sensors) * 30)
    found = Engine({"sensors": sensors}, filter=name).process(batch).verdicts
    assert found.status_names[30:].count("accepted") >= 59
    assert rms(found.state[60:, :2] - truth[60:]) < 0.02 * np.hypot(*start)


@pytest.mark.parametrize("name", ["auto", "ekf", "ukf"])
@pytest.mark.parametrize("others", [{}, {"silent": {"profile": "plane", **radar(["azimuth"], 0.3, (1000, 0))}}])
def test_noisy_bearings_from_one_site_do_not_draw_the_track_to_it(name, others):
    t, sensors = np.arange(60.0), {"s": {"profile": "plane", **radar(["azimuth"], 0.3)}, **others}
    z = np.degrees(np.arctan2(40 * t, 6000)) + np.random.default_rng(5).normal(0, 0.3, (10, 60))
    batch = Batch.of(id=np.repeat(np.arange(10), 60), t=np.tile(t, 10), z=z.ravel(), sensor="s")
    assert Engine({"sensors": sensors}, filter=name).process(batch).verdicts.state[59::60, 1].min() > 500


def test_a_bearing_starts_a_geodetic_track():
    sensor = radar(["azimuth"], 0.3, (50, -1))
    found = run([0.0, 1, 2], [90, 90.2, 90.4], None, "ekf", sensor=sensor, frame="geo", gate=0.999).verdicts
    assert found.status_names == ["started", "accepted", "accepted"]
    assert_allclose(found.state[0, :2], [50, -1 + 10 / 71.7], atol=1e-3)


def test_compare_scores_bearings_in_degrees_and_not_against_a_guessed_position():
    config = Config.of({"sensors": {"s": {"profile": "plane", **radar(["azimuth"], 0.3)}}})
    t = np.arange(60.0)
    batch = batch_of(t, np.degrees(np.arctan2(40 * t, 6000)) + np.random.default_rng(4).normal(0, 0.3, 60))
    assert 0.1 < score(with_filter(config, "ekf"), batch, None).prediction_median < 0.5


def test_a_models_own_prior_still_gives_the_range():
    model = {"name": "linear", "A": np.eye(4, k=2), "initial_state": [0, 500, 0, 0], "initial_covariance": 400}
    found = run([0.0], [1.0], model, "ekf", sensor=radar(["azimuth"], 0.1), frame="plane").verdicts
    assert_allclose(found.state[0, :2], [500 * np.radians(1), 500], rtol=0.01)


@pytest.mark.parametrize("measures", [["range"], ["range", "range_rate"], ["range_rate"]])
@pytest.mark.parametrize("name", ["auto", "ekf", "ukf"])
def test_without_a_bearing_a_track_starts_wide_and_follows_the_range(name, measures):
    t = np.arange(30.0)
    z = np.column_stack([{"range": 800 + 5 * t, "range_rate": 5 + 0 * t}[each] for each in measures])
    found = run(t, z, None, name, sensor=radar(measures, 2), frame="plane", gate=0.999).verdicts
    assert found.status_names == ["started"] + ["accepted"] * 29
    assert np.isfinite(found.state).all() and np.isfinite(found.cov).all() and found.cov[0, 0, 0] > 500**2
    if "range" in measures and name != "ukf":  # whose mean lies inside the ring
        assert np.hypot(*found.state[-1, :2]) == pytest.approx(z[-1, 0], abs=5)


@pytest.mark.parametrize(
    "settings",
    [
        {"filter": "imm"},
        {"filter": "mmae"},
        {"filter": "adaptive"},
        {"filter": "auto", "model": "constant-acceleration"},
    ],
)
def test_a_start_far_faster_than_the_default_prior_is_no_worse_than_raw(settings):
    t = np.arange(100) / 5e3
    x = np.outer(t, [2e4, -7e3])
    found = track(t, x + np.random.default_rng(1).normal(0, 0.2, x.shape), **settings).verdicts
    errors = found.state[:, :2] - x
    assert rms(errors) < 0.2 and np.mean(errors**2 < 4 * found.cov[:, [0, 1], [0, 1]]) > 0.85


def test_with_a_known_noise_such_a_start_is_taken_up_after_the_gate_has_doubted_it():
    t = np.arange(60) / 5e3
    z = 2e4 * t + np.random.default_rng(2).normal(0, 0.2, 60)
    found = track(t, z, filter="imm", sigma=0.2).verdicts
    assert rms(found.state[10:, 0] - 2e4 * t[10:]) < 0.2


def test_a_prior_on_speed_that_was_given_is_kept():
    batch = Batch.of(id=["a"] * 2, t=[0, 1e-4], z=[0.0, 1.0])
    found = Engine(filter="imm", model={"name": "constant-velocity", "initial_speed": 300.0}).process(batch).verdicts
    assert found.state[1, 0] == pytest.approx(0.5, abs=1e-3)
