import numpy as np
import pytest
from scipy.stats import chi2

from kalmand import Batch, Engine
from tests.estimation.filters.paths import events, interleaved, noisy, rms, smoothed_track, straight_turn_straight
from tests.support import track, wander

T, TRUTH = straight_turn_straight()
Z = noisy(TRUTH, 20)


def nees(error, cov):
    return np.einsum("ni,ni->n", error, np.linalg.solve(cov, error[..., None])[..., 0])


def test_it_is_the_default_and_beats_every_fixed_q():
    best = min(
        rms(track(T, Z, filter="kalman", q=q, sigma=20, gate="off").verdicts.state, TRUTH)
        for q in 3.0 ** np.arange(-2, 7)
    )
    results = track(T, Z)
    assert rms(results.verdicts.state, TRUTH) < 0.9 * best
    assert results.names == ("x", "y", "vx", "vy")
    np.testing.assert_allclose(results.estimate["mode_probability"].sum(axis=1), 1)
    assert results.estimate["mode_probability"].shape[1] == len(results.estimate["modes"])


@pytest.mark.parametrize("scale", [1e3, 1e-3, 1e-9])
@pytest.mark.parametrize("sigma", [None, 20.0])
def test_scaling_the_input_scales_the_output(scale, sigma):
    plain, scaled = track(T, Z, sigma=sigma).verdicts, track(T, Z * scale, sigma=sigma and sigma * scale).verdicts
    np.testing.assert_allclose(scaled.state / scale, plain.state, atol=1e-5)
    np.testing.assert_allclose(scaled.cov[2:] / scale**2, plain.cov[2:], atol=1e-5, rtol=1e-6)


def test_the_unit_of_time_does_not_matter():
    np.testing.assert_allclose(track(T / 1000, Z).verdicts.state[:, :2], track(T, Z).verdicts.state[:, :2], atol=1e-5)


def test_a_ferry_and_a_millimetre_stage_share_one_sensor():
    scales = np.array([1, 1e-6, 50])[:, None, None]
    estimate = Engine().process(interleaved(T, Z * scales)).estimate
    np.testing.assert_allclose(estimate["sigma"][-3:, 0], 20 * scales.ravel(), rtol=0.15)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_it_finds_the_noise_and_knows_its_error(axes):
    t, truth, z = wander(1, 3000, axes=axes, q=0.5, sigma=8, irregular=True)
    results = track(t, z)
    rows = results.verdicts
    np.testing.assert_allclose(np.median(results.estimate["sigma"], axis=0), 8, rtol=0.08)
    inside = nees((rows.state - truth)[50:, :axes], rows.cov[50:, :axes, :axes]) < chi2.ppf(0.95, axes)
    assert 0.92 < inside.mean() < 0.98
    assert rms(rows.state, truth[:, :axes]) < 1.08 * rms(
        track(t, z, filter="kalman", q=0.5, sigma=8).verdicts.state, truth[:, :axes]
    )


def test_height_has_its_own_noise():
    z = noisy(np.column_stack([TRUTH, 2 * T]), np.array([20, 20, 0.5]))
    np.testing.assert_allclose(track(T, z).estimate["sigma"][-1], [20, 20, 0.5], rtol=0.15)


def test_what_is_given_is_used():
    estimate = track(T, Z, sigma=7.0, q=3.0).estimate
    np.testing.assert_allclose(estimate["sigma"], 7)
    np.testing.assert_allclose(estimate["q"], 3)
    assert (
        track(T, Z, sigma=20, q=0.1).verdicts.cov[150, 0, 0]
        < 0.5 * track(T, Z, sigma=20, q=1e4).verdicts.cov[150, 0, 0]
    )


def test_a_turn_is_announced():
    start, end = events(track(T, Z), "maneuver")[:2]
    assert (start[0], end[0]) == ("maneuver_start", "maneuver_end")
    assert 200 < start[1] < 210 and 260 <= end[1] < 290


def test_wild_points_move_neither_the_track_nor_the_noise():
    rng = np.random.default_rng(3)
    wild = (rng.random(len(T)) < 0.05) & (T > 5)
    results = track(T, Z + wild[:, None] * rng.normal(0, 2000, Z.shape))
    assert np.mean(np.array(results.gate["status"])[wild] == "rejected") > 0.9
    assert results.estimate["sigma"][-1, 0] == pytest.approx(20, rel=0.15)
    assert rms(results.verdicts.state, TRUTH) < 25


@pytest.mark.parametrize("row", [0, 1, 2, 3])
@pytest.mark.parametrize("sigma", [None, 20.0])
def test_it_recovers_from_a_wild_start(row, sigma):
    assert rms(track(T, Z + 1e6 * (np.arange(len(T)) == row)[:, None], sigma=sigma).verdicts.state, TRUTH) < 20


@pytest.mark.parametrize(("first", "second"), [(2, 60), (60, 2)])
def test_it_follows_a_change_of_noise(first, second):
    results = track(T, noisy(TRUTH, np.where(T < 300, first, second)[:, None]))
    assert results.estimate["sigma"][-1, 0] == pytest.approx(second, rel=0.25)


@pytest.mark.parametrize(
    "z",
    [TRUTH, 0 * TRUTH, np.maximum(T - 300, 0)[:, None] * [1, 0.5], np.round(TRUTH / 2000)],
    ids=["noise-free", "constant", "at rest, then moving", "rounded"],
)
def test_input_without_noise_does_not_lock_the_gate(z):
    results = track(T, z)
    assert results.gate["status"].count("accepted") >= len(T) - 6
    assert rms(results.verdicts.state, z) < 1
    assert np.linalg.eigvalsh(results.verdicts.cov[:, :2, :2]).min() > 0


def test_uneven_times_keep_the_covariance_positive():
    rng = np.random.default_rng(5)
    t = np.cumsum(rng.choice([0, 1e-3, 1, 10, 400], 2000))
    rows = track(t, noisy(np.outer(t, [3, -4, 0.1]), 2)).verdicts
    assert rows.status_names.count("accepted") > 1980
    assert np.linalg.eigvalsh(rows.cov).min() > 0


def test_a_correlated_noise_is_honoured():
    R = np.array([[400.0, 396], [396, 400]])
    z = TRUTH + noisy(0 * TRUTH, 1) @ np.linalg.cholesky(R).T
    rows = track(T, z, columns={"cov": np.tile(R, (len(T), 1, 1))}).verdicts
    error = (rows.state[:, :2] - TRUTH)[30:]
    assert np.median(np.abs(error @ [1, -1])) < 2
    assert np.mean(nees(error, rows.cov[30:, :2, :2]) < chi2.ppf(0.95, 2)) > 0.88


def test_velocities_help():
    velocity = noisy(np.gradient(TRUTH, axis=0), 0.5, seed=1)
    best = (2 * 20 * 0.5) ** 0.5  # of a filter that integrates the velocities: σ · σ_v · dt on each axis
    state, truth = track(T, Z, columns={"velocity": velocity}).verdicts.state, np.gradient(TRUTH, axis=0)
    assert np.sqrt(np.mean(np.sum((state[:, :2] - TRUTH)[270:] ** 2, axis=1))) < 1.2 * best
    assert rms(state, TRUTH) < 0.6 * rms(track(T, Z).verdicts.state, TRUTH)
    assert np.mean((state[20:, 2:] - truth[20:]) ** 2) < np.mean((velocity - truth)[20:] ** 2)


@pytest.mark.parametrize("given", [True, False])
def test_a_radar(given):
    t, truth, _ = wander(2, 1500, axes=3, q=0.05)
    p, sigma = truth[:, :3] + [30_000, 40_000, 20_000], np.array([10, 0.3, 0.2])
    angles = np.degrees([np.arctan2(p[:, 0], p[:, 1]), np.arctan2(p[:, 2], np.hypot(p[:, 0], p[:, 1]))])
    z = noisy(np.column_stack([np.linalg.norm(p, axis=1), *angles]), sigma)
    engine = Engine(
        {"sensors": {"r": {"profile": "space", "type": "radar", "sigma": sigma.tolist() if given else None}}}
    )
    rows = engine.process(Batch.of(id=["a"] * len(t), t=t, z=z, sensor="r")).verdicts
    assert rms(rows.state, p) < 180
    assert np.mean(nees((rows.state[:, :3] - p)[100:], rows.cov[100:, :3, :3]) < chi2.ppf(0.95, 3)) > 0.85
    if not given:  # the elevation's error hides that of the range
        variance = engine.profile("space").sensors.records["noise"]["variance"][0]
        np.testing.assert_allclose(variance[1:3] ** 0.5, sigma[1:], rtol=0.2)


def test_a_late_measurement_takes_its_place():
    order = np.r_[:100, 101, 102, 100, 103:120]
    late = track(T[order], Z[order], sigma=20).verdicts
    assert late.status_names[102] == "late"
    np.testing.assert_array_equal(late.state[-1], track(T[:120], Z[:120], sigma=20).verdicts.state[-1])


def test_smoothing_is_better_and_honest_and_gives_the_first_row_a_velocity():
    t, states, z = wander(6, 3000, axes=3, q=5, sigma=20)
    truth = states[:, :3]
    filtered, smoothed, cov = smoothed_track(t, z, sigma=20, lag=10)
    assert rms(smoothed, truth) < 0.7 * rms(filtered, truth)
    assert np.mean(nees(smoothed[:, :3] - truth, cov[:, :3, :3]) < chi2.ppf(0.95, 3)) > 0.9
    sigma = np.sqrt(cov[0].diagonal())
    assert (np.abs(smoothed[0] - states[0]) < 3 * sigma).all() and sigma.max() < 20  # two fixes alone give 28 m/s


def test_refining_a_point_agrees_with_the_smoother():
    engine = Engine(sigma=20)
    engine.process(Batch.of(id=["a"] * 60, t=T[:60], z=Z[:60]))
    expected = smoothed_track(T[:60], Z[:60], sigma=20, lag=10)[1][50]
    np.testing.assert_allclose(np.ravel(engine.refine("a", 50.0)["state"]), expected, atol=1e-6)


def test_with_another_model_it_finds_that_models_noise():
    t, _, z = wander(4, 2000, q=0.01, sigma=30)
    estimate = track(t, z, model={"name": "coordinated-turn", "rate": 0.0}).estimate
    np.testing.assert_allclose(estimate["sigma"][-1], 30, rtol=0.2)
    assert 0.003 < estimate["q"][-1] < 0.03


def geodetic(z, **columns):
    return Batch.of(id=["a"] * len(z), t=T, lat=z[:, 1] / 110_574, lon=z[:, 0] / 111_320, **columns)


def test_an_altitude_may_come_late_and_then_now_and_again():
    altitude = np.where((T > 100) & (T % 3 == 0), noisy(5000 + 4 * T, 5), np.nan)
    rows = Engine().process(geodetic(Z, alt=altitude)).verdicts
    assert np.abs(rows.state[150:, 2] - 5000 - 4 * T[150:]).max() < 15


def test_a_bad_clock_and_stale_positions_do_not_shake_the_speed():
    z = noisy(np.outer(noisy(T, 0.3), [200, 100]), 3, seed=1)
    z[301:400] = z[300]
    rows = Engine().process(geodetic(z)).verdicts
    assert set(rows.status_names[301:400]) == {"duplicate"} and rows.status_names.count("accepted") > 490
    np.testing.assert_allclose(np.hypot(*rows.state[60:, 3:5].T), np.hypot(200, 100), rtol=0.08)
