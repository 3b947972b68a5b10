import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter, MMAEFilterBank
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from kalmand import Engine
from kalmand.config import ConfigError
from kalmand.estimation.adaptation.residual_probe import step_matrices
from kalmand.estimation.models import build_motion
from kalmand.estimation.parts import Request
from tests.estimation.filters.paths import events, noisy, rms, smoothed_track, straight_turn_straight
from tests.support import cv_matrices, track, wander

T, TRUTH = straight_turn_straight()
Z = noisy(TRUTH, 20)
LEVELS = [0.1, 3.0, 90.0]
TURNS = {"models": [{"q": 0.01}, {"name": "coordinated-turn", "q": 1.0}, {"name": "constant-acceleration", "q": 1.0}]}


def peers(first):
    filters = [KalmanFilter(4, 2) for _ in LEVELS]
    for each in filters:
        each.x, each.P = first.state[0].copy(), first.cov[0].copy()
        each.H, each.R = np.eye(2, 4), 4 * np.eye(2)
    return filters


def test_imm_equals_filterpy():
    t, _, z = wander(0, 200, q=3, sigma=2, irregular=True)
    transition, initial = [[0.9, 0.08, 0.02], [0.1, 0.8, 0.1], [0.05, 0.25, 0.7]], [0.5, 0.3, 0.2]
    options = {"models": [{"q": q} for q in LEVELS], "transition": transition, "initial": initial}
    results = track(t, z, filter="imm", sigma=2, gate="off", options=options)
    rows, probability = results.verdicts, results.estimate["mode_probability"]
    peer = IMMEstimator(peers(rows), np.array(initial), np.array(transition))
    for k in range(1, len(t)):
        for each, q in zip(peer.filters, LEVELS, strict=True):
            each.F, each.Q = cv_matrices(t[k] - t[k - 1], q, 2)
        peer.predict()
        peer.update(z[k])
        for ours, theirs in ((rows.state, peer.x), (rows.cov, peer.P), (probability, peer.mu)):
            np.testing.assert_allclose(ours[k], theirs, atol=1e-9, rtol=1e-9)


def test_mmae_without_a_floor_equals_filterpy():
    t, _, z = wander(0, 30, q=3, sigma=2)
    options = {"models": [{"q": q} for q in LEVELS], "floor": 0.0}
    results = track(t, z, filter="mmae", sigma=2, gate="off", options=options)
    filters = peers(results.verdicts)
    for each, q in zip(filters, LEVELS, strict=True):
        each.F, each.Q = cv_matrices(1.0, q, 2)
    peer = MMAEFilterBank(filters, np.full(3, 1 / 3), 4)
    for k in range(1, len(t)):
        peer.predict()
        peer.update(z[k])
        np.testing.assert_allclose(results.estimate["mode_probability"][k], peer.p, atol=1e-9)
        np.testing.assert_allclose(results.verdicts.state[k], peer.x, atol=1e-8)


def drag_probabilities(drag, force, q):
    """Maybeck's Examples 10.19 and 10.20."""
    x, positions = np.array([100.0, 50.0, force]), []
    for a in drag:
        positions.append(x[0])
        x = expm(0.1 * np.array([[0, 1, 0], [0, -a, 1], [0, 0, 0]])) @ x
    model = {"name": "linear", "A": [[0, 1], [0, "-drag"]], "H": [[1, 0]], "B": [[0], [1]], "u": [force]}
    model.update(initial_state=[100, 50], initial_covariance=1, parameters={"drag": 0.0})
    options = {"models": [{"parameters": {"drag": a}, "label": f"drag {a}"} for a in (0.0, 0.5, 1.0)], "floor": 0.0005}
    z = noisy(np.array(positions)[:, None], 1)
    estimate = track(0.1 * np.arange(len(z)), z, filter="mmae", model=model, q=q, sigma=1, options=options).estimate
    assert estimate["modes"] == ["drag 0.0", "drag 0.5", "drag 1.0"]
    return estimate["mode_probability"]


@pytest.mark.parametrize("index", range(3))
def test_mmae_identifies_the_drag(index):
    assert (drag_probabilities([index / 2] * 30, force=0.0, q=0.0)[10:, index] > 0.9).all()


def test_mmae_follows_jumps_of_the_drag():
    probability = drag_probabilities(np.repeat([0, 0.5, 1], 20), force=50.0, q=10.0)
    assert (probability.argmax(axis=1).reshape(3, 20)[:, 10:] == [[0], [1], [2]]).all()
    assert probability.min() == pytest.approx(0.0005)


def test_models_of_different_sizes_mix():
    results = track(T, Z, filter="imm", sigma=20, options=TURNS)
    assert results.names == ("x", "y", "vx", "vy")
    assert results.estimate["mode_probability"][220:255].mean(axis=0).argmax() == 1
    assert rms(results.verdicts.state, TRUTH) < rms(track(T, Z, filter="kalman", q=30, sigma=20).verdicts.state, TRUTH)
    assert 200 < events(results, "maneuver_start")[0][1] < 212


@pytest.mark.parametrize("name", ["imm", "mmae"])
def test_gate_late_rows_whiteness_and_smoothing(name):
    settings, z = {"filter": name, "sigma": 20}, Z + 1e4 * (T == 50)[:, None]
    order = np.r_[:100, 101, 102, 100, 103 : len(T)]
    results = track(T[order], z[order], **settings)
    assert [results.gate["status"][row] for row in (50, 102)] == ["rejected", "late"]
    np.testing.assert_array_equal(results.verdicts.state[-1], track(T, z, **settings).verdicts.state[-1])
    assert results.whiteness["white"].mean() > 0.5
    filtered, smoothed, cov = smoothed_track(T, z, lag=10, **settings)
    assert rms(smoothed, TRUTH) < 0.7 * rms(filtered, TRUTH)
    assert np.linalg.eigvalsh(cov).min() > 0


def test_a_bank_of_equal_models_smooths_as_one():
    ours = smoothed_track(T[:80], Z[:80], filter="imm", sigma=20, lag=5, options={"models": [{}, {}]})
    for found, expected in zip(ours, smoothed_track(T[:80], Z[:80], filter="kalman", sigma=20, lag=5), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_likelihoods_do_not_underflow():
    estimate = track(T, Z + 1e9 * (T == 50)[:, None], filter="imm", sigma=20, gate="off").estimate
    np.testing.assert_allclose(estimate["mode_probability"].sum(axis=1), 1)


@pytest.mark.parametrize(
    ("name", "options", "complaint"),
    [
        ("imm", {"transition": [[0.5, 0.4], [0.5, 0.5]]}, "add up to 1"),
        ("imm", {"transition": [[0.5, 0.5]]}, "2 rows"),
        ("imm", {"models": ["singer", "sniger"]}, "models.1.name"),
        ("imm", {"models": [{}, {"name": "linear", "A": [[0]], "H": [[1]]}]}, "states all begin"),
        ("mmae", {"floor": 0.5}, "floor must be under"),
    ],
)
def test_bad_banks_are_refused_by_name(name, options, complaint):
    with pytest.raises(ConfigError, match=complaint):
        Engine(filter=name, options=options)


@pytest.mark.parametrize("rate", [0.0, 0.1, -12.0])
def test_the_turns_jacobian_is_that_of_its_equations(rate):
    def flow(x):
        def slope(_, x):
            return [*x[3:6], -np.radians(x[6]) * x[4], np.radians(x[6]) * x[3], 0, 0]

        return solve_ivp(slope, (0, 3), x, rtol=1e-12, atol=1e-12).y[:, -1]

    x, (F, Q) = np.array([1, 2, 3, 40, -20, 5, rate]), np.empty((2, 7, 7))
    dynamics = build_motion(Request(3, {"name": "coordinated-turn"}, "model", 2.0)).bind()
    step_matrices()(dynamics.address, 3.0, x, F, Q)
    np.testing.assert_allclose(F.T, [(flow(x + step) - flow(x - step)) / 2e-3 for step in 1e-3 * np.eye(7)], atol=1e-6)
    np.testing.assert_allclose(Q[:6, :6], cv_matrices(3.0, 2.0, 3)[1])


def test_the_turn_rate_is_found_in_degrees():
    circle = 1000 * np.column_stack([np.cos(np.radians(3 * T)), np.sin(np.radians(3 * T))])
    state = track(T, noisy(circle, 1), filter="ekf", model="coordinated-turn", q=0.01, sigma=1).verdicts.state
    assert state[100:, 4].mean() == pytest.approx(3, rel=0.01)
