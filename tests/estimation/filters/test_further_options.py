"""Unknown parameters, a constant gain, the filter-smoother and the Riccati form of `robust`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from kalmand import Batch, ConfigError
from kalmand.analysis.smoothing import smooth
from kalmand.estimation.classical import discretise, steady_gain
from tests.analysis.test_tune import OSCILLATOR, Peer, oscillation
from tests.estimation.common import GROWTH, PYTHON_SPRING, SPRING, batch_of, cubic, engine_for, rms, run
from tests.support import ROOT, run_table

NOISE = {"q": 10 / 3, "sigma": 0.1**0.5}
BOTH = {"unknown": {"a0": 0.5, "a1": 0.5}}


def test_live_parameters_approach_the_likelihoods_peak_with_honest_errors():
    """Maybeck's Example 10.3."""
    runs, steps = 30, 600
    z = np.array([oscillation(steps, seed=seed) for seed in range(runs)])
    batch = Batch.of(id=np.repeat(np.arange(runs), steps), t=np.tile(np.arange(steps), runs), z=z.ravel(), sensor="s")
    found = engine_for(OSCILLATOR, options=BOTH, gate=0.999, **NOISE).process(batch).estimate
    last = np.flatnonzero(found["t"] == steps - 1)
    values, sigmas = (np.c_[found[f"parameter_a0{end}"], found[f"parameter_a1{end}"]][last] for end in ("", "_sigma"))
    best = Peer(z[0]).fit([3, 0.7, -0.9, 0.4], disp=False, cov_type="oim", method="bfgs", maxiter=200)
    assert (abs(values[0] - best.params[1:3]) < 2 * best.bse[1:3]).all()
    assert rms(values - [0.8, -1]) < 1.5 * best.bse[1:3].mean()
    assert 0.6 < rms((values - [0.8, -1]) / sigmas) < 1.2


def test_a_short_window_follows_a_parameter_that_changes():
    z = np.vstack([oscillation(400), oscillation(450, a1=-0.4, seed=1)[50:]])
    found = run(np.arange(800), z, OSCILLATOR, options={**BOTH, "window": 50.0}, **NOISE).estimate["parameter_a1"]
    assert_allclose([found[300:400].mean(), found[700:].mean()], [-1, -0.4], atol=0.1)


def test_a_parameter_of_the_input_is_found_as_by_a_state_of_its_own():
    t, z = np.arange(8.0), np.random.default_rng(1).normal(size=8)
    model = {"name": "linear", "A": -0.5, "B": "b", "u": 1, "H": 1, "initial_covariance": 1, "parameters": {"b": 0.3}}
    larger = {"name": "linear", "A": [[-0.5, 1], [0, 0]], "Q": [1, 0], "H": [1, 0], "initial_state": [0, 0.3]}
    ours, theirs = (
        run(t, z, model, options={"unknown": {"b": 2.0}}),
        run(t, z, {**larger, "initial_covariance": [1, 4]}),
    )
    assert ours.estimate["parameter_b"][1] == pytest.approx(theirs.verdicts.state[1, 1])
    assert_allclose(ours.verdicts.state[:, 0], theirs.verdicts.state[:, 0], atol=0.05)
    assert_allclose(ours.verdicts.cov[:, 0, 0], theirs.verdicts.cov[:, 0, 0], rtol=0.05)


def test_a_parameter_that_is_all_but_known_leaves_kalman_and_its_smoother():
    t, z, model = np.arange(30.0), oscillation(30), {**OSCILLATOR, "parameters": {"a0": 0.8, "a1": -1.0}}
    ours, kalman = (run(t, z, model, options=each, lag=3, **NOISE) for each in ({"unknown": {"a0": 1e-7}}, {}))
    for column in ("state", "cov"):
        assert_allclose(ours.smoothed[column], kalman.smoothed[column], atol=1e-8)


def test_tracks_keep_their_own_parameters_whatever_the_order():
    z, t = oscillation(40), np.arange(40.0)
    alone, engine = run(t, z, OSCILLATOR, options=BOTH, **NOISE), engine_for(OSCILLATOR, options=BOTH, **NOISE)
    for row in [*range(8), 9, 10, 8, *range(11, 40)]:
        last = engine.process(Batch.of(id=["b", "a"], t=[t[row]] * 2, z=[[row**2], z[row]], sensor="s")).verdicts
    assert_array_equal(last.state[1], alone.verdicts.state[-1])


def test_the_command_finds_a_length_that_both_the_motion_and_the_sensor_depend_on(tmp_path):
    examples = ROOT / "examples" / "models"
    text = (examples / "pendulum.toml").read_text().replace("length = 2.0", "length = 2.2")
    text = text.replace('filter = "ukf"', 'filter = "ekf"\noptions = { unknown = { length = 0.3, damping = 0.1 } }')
    (tmp_path / "a.toml").write_text(text.replace('"pendulum.py"', repr(str(examples / "pendulum.py"))))
    table = run_table("run", examples / "pendulum.csv", "--config", tmp_path / "a.toml", "--sensor", "camera")
    assert abs(table["parameter_length"][-1] - 2) < 3 * table["parameter_length_sigma"][-1] < 0.05
    assert abs(table["parameter_damping"][-1] - 0.1) < 3 * table["parameter_damping_sigma"][-1] < 0.05


def test_a_constant_gain_follows_its_recursion_and_ends_like_the_ekf():
    (F, Q, _), rng = discretise(-1, 0.01, 0.5), np.random.default_rng(2)
    K, P = steady_gain(F=F, H=1, Q=Q, R=0.01)
    t, z, model = np.arange(40) / 2, rng.normal(0, 0.12, 40), cubic(0.7, 0, 0.01, 1.0, 0.2)
    found, x = run(t, z, model, "ekf", {"gain": K}, sigma=0.1).verdicts, np.ones(1)
    for k in range(40):
        x = x + K[0] * (z[k] - np.sin(x))
        assert_allclose(found.state[k], x, atol=1e-6)
        x = solve_ivp(lambda t, x: -x - 0.7 * x**3, (0, 0.5), x, rtol=1e-10, atol=1e-12).y[:, -1]
    assert_allclose(found.state[20:], run(t, z, model, "ekf", sigma=0.1).verdicts.state[20:], atol=2e-3)
    assert_allclose(found.cov[-1], P - K @ P, rtol=0.02)


def test_the_filter_smoother_finds_the_most_probable_pair_of_states():
    z, model = np.array([[0, 0, 0], [2.5, 2.0, 0]]), {**GROWTH, "initial_state": [0.2, 0.1]}

    def terms(pair):
        (a, b), x = pair[:2], pair[2:]
        moved = [0.9 * a + 0.2 * np.sin(b) + 0.1, 0.8 * b + 0.1 * a]
        return np.r_[pair[:2] - [0.2, 0.1], (x - moved) / 0.2, (z[1, :2] - [x[0] + 0.1 * x[0] ** 3, x[1]]) / 0.1]

    best = least_squares(terms, np.zeros(4), xtol=1e-14, ftol=1e-14).x
    batch = batch_of([0.0, 1.0], z, sigma=[1e9, 0.1])
    ours, plain = (smooth(engine_for(model, "iterated-ekf", each), batch).state for each in ({"smooth_back": True}, {}))
    assert_allclose(ours.ravel(), best, atol=1e-4)
    assert abs(plain.ravel() - best).max() > 0.05


def test_the_filter_smoother_is_kalman_on_a_linear_model():
    t, z = np.arange(12) / 2, np.random.default_rng(3).normal(size=12)
    z[6] = 50
    ours = run(t, z, PYTHON_SPRING, "iterated-ekf", {"smooth_back": True}, lag=3, gate=0.999)
    assert ours.verdicts.status_names[6] == "rejected"
    assert_allclose(ours.smoothed["state"], run(t, z, SPRING, lag=3, gate=0.999).smoothed["state"], atol=1e-6)


F, G, H = np.array([[0.0, -0.5], [1.0, 1.0]]), np.array([[-6.0], [1.0]]), np.array([[-100.0, 10.0]])
UNCERTAIN = {"name": "linear", "F": F, "G": G, "H": H, "initial_covariance": 1}
RICCATI = {"form": "riccati", "epsilon": 1.0, "H1": [0, 10], "E": [0, 0.03]}


@pytest.mark.parametrize("H2", [0.0, 2.0])
def test_the_riccati_form_equals_its_textbook_recursion(H2):
    z, epsilon, x, P = np.random.default_rng(4).normal(0, 500, 30), 0.7, np.zeros(2), np.eye(2)
    engine = engine_for(UNCERTAIN, "robust", {**RICCATI, "epsilon": epsilon, "H2": H2})
    H1, E = np.array([[0.0], [10.0]]), np.array([[0.0, 0.03]])
    for k in range(30):
        assert not engine.process(batch_of([float(k)], z[k : k + 1])).estimate["condition_failed"].any()
        Y = np.linalg.inv(np.linalg.inv(P) - epsilon * E.T @ E)
        lean = np.eye(2) + epsilon * P @ E.T @ np.linalg.inv(1 - epsilon * E @ P @ E.T) @ E
        S = 1 + H2**2 / epsilon + H @ Y @ H.T
        K = (F @ Y @ H.T + H1 * H2 / epsilon) / S
        x, P = F @ lean @ x + K @ (z[k] - H @ lean @ x), F @ Y @ F.T - K @ S @ K.T + H1 @ H1.T / epsilon + G @ G.T
        ahead = engine.predict(k + 1.0)["own"]
        assert_allclose(ahead["state"][0], x, rtol=1e-7, atol=1e-7)
        assert_allclose(ahead["cov"][0], P, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("error", [-0.3, 0.0, 0.3])
def test_the_riccati_form_keeps_its_bound_where_kalman_does_not(error):
    rng, x = np.random.default_rng(12), np.zeros((4000, 2))
    for k in range(1, len(x)):
        x[k] = (F + np.diag([0, error])) @ x[k - 1] + G[:, 0] * rng.normal()
    t, z = np.arange(len(x)), x @ H[0] + rng.normal(size=len(x))
    robust, kalman = run(t, z, UNCERTAIN, "robust", RICCATI).verdicts, run(t, z, UNCERTAIN).verdicts
    ours, theirs = (np.mean((each.state - x) ** 2, axis=0) for each in (robust, kalman))
    assert (ours < np.diag(robust.cov[-1])).all()
    if error > 0:
        assert (ours < 0.5 * theirs).all()


def test_the_riccati_form_is_kalman_in_its_limit_and_reports_when_it_fails():
    t, z = np.arange(10.0), np.random.default_rng(5).normal(0, 500, 10)
    none = run(t, z, UNCERTAIN, "robust", {**RICCATI, "H1": [0, 0], "E": [0, 0]}).verdicts
    assert_allclose(none.state, run(t, z, UNCERTAIN).verdicts.state, atol=1e-9)
    failed = run(t, z, UNCERTAIN, "robust", {**RICCATI, "epsilon": 1e4}).estimate
    assert failed["condition_failed"][0] == 1 and np.isfinite(failed["state"]).all()


@pytest.mark.parametrize(
    ("model", "name", "options", "words"),
    [
        (OSCILLATOR, "kalman", {"unknown": {"a2": 1.0}}, "unknown = 'a2'"),
        (SPRING, "kalman", {"unknown": {"a": 1.0}}, "this model has none"),
        ({**OSCILLATOR, "Q": "a0"}, "kalman", BOTH, "a0, which is part of the noise"),
        ({**OSCILLATOR, "B": [0, "a0"], "u": "a1"}, "kalman", BOTH, "both B and u"),
        (SPRING, "ekf", {"gain": [1, 2, 3]}, "should have 2 rows"),
        (SPRING, "robust", {"form": "riccati"}, "needs it"),
    ],
)
def test_what_cannot_work_is_refused_by_name(model, name, options, words):
    with pytest.raises(ConfigError, match=words):
        engine_for(model, name, options)
