import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from statsmodels.stats.diagnostic import acorr_ljungbox

from kalmand import Batch, ConfigError
from kalmand.estimation.classical import discretise
from tests.estimation.common import CONSTANT, SPRING, engine_for, filterpy_run, rms, run
from tests.support import cv_matrices, run_table, track, wander

WALK = {"name": "linear", "A": 0, "H": 1}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("information", {}),
        ("general-kalman", {}),
        ("general-kalman", {"measurement_tau": 1e-9}),
        ("general-kalman", {"process_tau": 1e-9}),
        ("fading", {"factor": 1.0}),
        ("finite-memory", {"window": 40}),
        ("schmidt-epsilon", {"epsilon": 0.0}),
        ("robustified", {"limit": 100.0}),
        ("robust", {"bound": 1e-14}),
        ("h-infinity", {"theta": 0.0}),
        ("h-infinity", {"theta": 0.0, "form": "game"}),
    ],
)
def test_in_its_limit_each_is_kalman_and_smooths_like_it(name, options):
    t, _, z = wander(3, 30, irregular=True)
    same = {"lag": 0 if name == "finite-memory" else 4, "model": {"name": "constant-velocity", "initial_speed": 30.0}}
    ours, kalman = track(t, z, filter=name, options=options, **same), track(t, z, filter="kalman", **same)
    for topic in ("estimate", "smoothed"):
        for column in ("state", "cov"):
            assert_allclose(getattr(ours, topic)[column], getattr(kalman, topic)[column], rtol=1e-8, atol=1e-8)


def test_information_with_no_prior_is_the_least_squares_line():
    t, _, z = wander(4, 12, axes=1, q=0, irregular=True)
    model = {"name": "constant-velocity", "initial_speed": 0.01}  # a prior that would ruin the fit, if it were used
    found = track(t, z, filter="information", options={"prior": False}, q=0, model=model, gate="off").verdicts
    for k in range(1, 12):
        design = np.column_stack([np.ones(k + 1), t[: k + 1] - t[k]])
        assert_allclose(found.state[k], np.linalg.lstsq(design, z[: k + 1, 0])[0], rtol=1e-9)
        assert_allclose(found.cov[k], np.linalg.inv(design.T @ design), rtol=1e-9)


def test_information_with_no_prior_is_the_limit_of_a_vague_one():
    t, z = np.arange(10) / 3, np.random.default_rng(5).normal(size=10)
    vague = run(t, z, {**SPRING, "initial_covariance": 1e9}).verdicts
    assert_allclose(run(t, z, SPRING, "information", {"prior": False}).verdicts.state[1:], vague.state[1:], atol=1e-6)


def coloured(rng, n, tau):
    kept = np.exp(-1 / tau)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=n))


@pytest.mark.parametrize("fault", ["measurement", "process", "before", "after"])
def test_general_kalman_whitens_what_kalman_leaves_coloured(fault):
    rng, n = np.random.default_rng(6), 4000
    w, v = rng.normal(size=(2, n))
    if fault == "measurement":
        v, w, q, options = coloured(rng, n, 3), 0.1 * w, 0.01, {"measurement_tau": 3.0, "white_share": 0.0}
    elif fault == "process":
        w, q, options = coloured(rng, n, 3), 1.0, {"process_tau": 3.0}
    else:
        v = -0.8 * (w if fault == "before" else np.roll(w, -1)) + 0.6 * v
        q, options = 1.0, {"correlation": -0.8, "correlated_step": fault}
    t, x = np.arange(n), np.cumsum(w)
    plain, general = run(t, x + v, WALK, q=q).verdicts, run(t, x + v, WALK, "general-kalman", options, q=q).verdicts
    p_plain, p_general = (acorr_ljungbox(each.residual[20:, 0], [10]).lb_pvalue.item() for each in (plain, general))
    assert p_plain < 1e-4 and p_general > 0.05
    assert np.mean(general.nis[20:]) == pytest.approx(1, abs=0.07)
    assert rms(general.state[:, 0] - x) < rms(plain.state[:, 0] - x)


def test_coloured_measurements_give_generalised_least_squares():
    t, _, z = wander(7, 15, axes=1, q=0)
    options, model = {"measurement_tau": 4.0, "white_share": 0.0}, {"name": "constant-velocity", "initial_speed": 1e4}
    found = track(t, z, filter="general-kalman", options=options, q=0, gate="off", model=model).verdicts
    design, weight = np.column_stack([np.ones(15), t - t[-1]]), np.linalg.inv(toeplitz(np.exp(-np.arange(15) / 4)))
    P = np.linalg.inv(design.T @ weight @ design)
    assert_allclose(found.cov[-1], P, rtol=1e-6)
    assert_allclose(found.state[-1], P @ design.T @ weight @ z[:, 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "options", "gain"),
    [
        ("fading", {"factor": 1.25}, 1 - 1 / 1.25),
        ("fading", {"memory": 5.0}, 1 - np.exp(-1 / 5)),
        ("schmidt-epsilon", {"epsilon": 0.3}, 0.3),
        ("schmidt-epsilon", {"epsilon": 1.0}, 1.0),
        ("kalman", {"floor": 0.5}, 0.25 / 1.25),
        ("kalman", {"pseudonoise": 0.5}, 0.5),
        ("kalman", {}, 0.0),
    ],
)
def test_the_steady_gain_on_a_constant(name, options, gain):
    z = np.append(np.zeros(20_000), 1.0)
    assert run(np.arange(len(z)), z, CONSTANT, name, options).verdicts.state[-1, 0] == pytest.approx(gain, abs=1e-4)


def test_schmidt_epsilon_publishes_the_variance_of_its_real_error():
    z = np.random.default_rng(8).normal(size=20_000)
    found = run(np.arange(len(z)), z, CONSTANT, "schmidt-epsilon", {"epsilon": 0.3}).verdicts
    assert found.cov[-1, 0, 0] == pytest.approx(0.3 / (2 - 0.3), rel=1e-3)
    assert np.var(found.state) == pytest.approx(found.cov[-1, 0, 0], rel=0.05)


def test_the_error_on_a_ramp_is_bounded_by_a_limited_memory():
    t, slope = np.arange(200.0), 0.1
    errors = {
        name: slope * t - run(t, slope * t, CONSTANT, name, options).verdicts.state[:, 0]
        for name, options in (("kalman", {}), ("finite-memory", {"window": 8}), ("fading", {"factor": 1.25}))
    }
    assert_allclose(errors["kalman"], slope * t / 2, atol=1e-5)
    assert_allclose(errors["finite-memory"], slope * np.minimum(t, 7) / 2, atol=1e-5)
    assert_allclose(errors["fading"][-50:], slope / 0.25, atol=1e-6)


def test_finite_memory_with_process_noise_is_kalman_on_the_window():
    t, _, z = wander(9, 40, axes=1)
    found = track(t, z, filter="finite-memory", options={"window": 4}, gate="off").verdicts
    x, P = filterpy_run(z[-4:], *cv_matrices(1, 1), [1, 0], 1, [z[-4, 0], 0], 1e9 * np.eye(2))
    assert_allclose(found.state[-1], x[-1], atol=1e-4)
    assert_allclose(found.cov[-1], P[-1], atol=1e-4)


def test_a_considered_state_gives_the_reduced_order_gain():
    model = {"name": "linear", "A": [[-0.2, 0], [0, 0]], "Q": [1, 0], "H": [1, 1], "initial_covariance": [1, 4]}
    z = np.random.default_rng(10).normal(size=20)
    found = run(np.arange(20), z, model, "kalman", {"consider": ["x2"]}).verdicts
    (F, Q, _), H, x, P = discretise(model["A"], [1, 0], 1), np.ones(2), np.zeros(2), np.diag([1.0, 4.0])
    for k in range(20):
        K = [1, 0] * (P @ H) / (H @ P @ H + 1)
        kept = np.eye(2) - np.outer(K, H)
        x, P = x + K * (z[k] - H @ x), kept @ P @ kept.T + np.outer(K, K)
        assert_allclose(found.state[k], x, atol=1e-12)
        assert_allclose(found.cov[k], P, atol=1e-12)
        x, P = F @ x, F @ P @ F.T + Q


@pytest.mark.parametrize("influence", ["huber", "p-point"])
def test_robustified_beats_kalman_on_heavy_tails(influence):
    t, x, z = wander(11, 3000, axes=1, q=0.01)
    rng = np.random.default_rng(11)
    z[20:, 0] += (rng.random(2980) < 0.1) * rng.normal(0, 10, 2980)
    ours, kalman = (
        rms(track(t, z, q=0.01, gate="off", **choice).verdicts.state[20:, 0] - x[20:, 0])
        for choice in ({"filter": "robustified", "options": {"influence": influence}}, {"filter": "kalman"})
    )
    assert ours < 0.6 * kalman


@pytest.mark.parametrize("error", [-0.3, 0.0, 0.3])
def test_robust_keeps_its_bound_where_kalman_does_not(error):
    rng, F, x = np.random.default_rng(12), np.array([[0.0, -0.5], [1.0, 1.0]]), np.zeros((4000, 2))
    for k in range(1, len(x)):
        x[k] = (F + np.diag([0, error])) @ x[k - 1] + np.array([-6, 1]) * rng.normal()
    t, z = np.arange(len(x)), x @ [-100, 10] + rng.normal(size=len(x))
    model = {"name": "linear", "F": F, "G": [-6, 1], "H": [-100, 10], "initial_covariance": 1}
    robust, kalman = run(t, z, model, "robust", {"H1": [0, 10], "E": [0, 0.03]}).verdicts, run(t, z, model).verdicts
    ours, theirs = (np.mean((each.state - x) ** 2, axis=0) for each in (robust, kalman))
    assert (ours < np.diag(robust.cov.mean(axis=0))).all()
    if error:
        assert (theirs > 2 * np.diag(kalman.cov[-1])).all()
    if error > 0:
        assert (ours < 0.5 * theirs).all()


def test_robust_covers_a_lasting_error_in_the_sensors_scale():
    t, z, model = np.arange(200), np.full(200, 110.0), {**CONSTANT, "initial_state": 100, "initial_covariance": 400}
    found = run(t, z, model, "robust", {"H2": 0.1}).verdicts
    assert abs(found.state[-1, 0] - 100) < np.sqrt(found.cov[-1, 0, 0]) < 20


@pytest.mark.parametrize("form", ["riccati", "game"])
def test_h_infinity_equals_its_textbook_recursion(form):
    (F, Q, _), H = discretise(SPRING["A"], SPRING["Q"], 0.5), np.array(SPRING["H"])
    z, x, P = np.random.default_rng(13).normal(size=30), np.array([1.0, 0.0]), np.diag([2.0, 3.0])
    found = run(np.arange(30) / 2, z, SPRING, "h-infinity", {"theta": 0.05, "weight": 1, "form": form}).estimate
    assert not found["condition_failed"].any()
    for k in range(30):
        if form == "game":
            updated = P @ np.linalg.inv(np.eye(2) - 0.05 * P + np.outer(H, H) @ P)
            K = updated @ H
        else:
            Y = np.linalg.inv(np.linalg.inv(P) - 0.05 * np.eye(2))
            K = Y @ H / (H @ Y @ H + 1)
            updated = Y - np.outer(K, H @ Y)
        x = x + K * (z[k] - H @ x)
        assert_allclose(found["state"][k], x, atol=1e-9)
        x, P = F @ x, F @ updated @ F.T + Q


def test_h_infinity_keeps_its_energy_bound_for_the_worst_disturbance():
    n, q, theta, model = 60, 0.01, 0.8, {**WALK, "initial_covariance": 0.1}
    # Track j has a unit of disturbance j alone: the first state, a process noise or a measurement noise.
    x = np.vstack([np.triu(np.ones((n, n))) * np.sqrt([0.1] + [q] * (n - 1))[:, None], np.zeros((n, n))])
    z = x + np.eye(2 * n, n, -n)
    batch = Batch.of(id=np.repeat(np.arange(2 * n), n), t=np.tile(np.arange(n), 2 * n), z=z.ravel(), sensor="s")

    def worst(name, options):
        state = engine_for(model, name, options, q=q).process(batch).verdicts.state.reshape(2 * n, n)
        return np.linalg.norm(x - np.pad(state, ((0, 0), (1, 0)))[:, :-1], 2) ** 2

    assert worst("h-infinity", {"theta": theta, "weight": 1}) < 1 / theta < worst("kalman", {})


@pytest.mark.parametrize("form", ["riccati", "game"])
def test_h_infinity_beats_kalman_on_a_steady_disturbance(form):
    t = np.arange(500.0)
    x = 0.3 * t
    z = x + np.random.default_rng(14).normal(size=500)
    ours = run(t, z, WALK, "h-infinity", {"theta": 0.7, "form": form}, q=0.01).verdicts
    assert rms(ours.state[:, 0] - x) < 0.7 * rms(run(t, z, WALK, q=0.01).verdicts.state[:, 0] - x)


def test_a_failed_existence_condition_is_reported_and_kalman_steps_in(tmp_path):
    t, z, model = np.arange(5), np.arange(5.0), {**WALK, "initial_covariance": 1}
    failed = {
        (form, theta): run(t, z, model, "h-infinity", {"theta": theta, "weight": 1, "form": form}).estimate
        for form in ("riccati", "game")
        for theta in (1.05, 5.0)
    }
    assert [each["condition_failed"][0] for each in failed.values()] == [1, 1, 0, 1]
    assert_allclose(failed["game", 5.0]["state"], run(t, z, model).estimate["state"])
    (tmp_path / "a.csv").write_text("t,x\n0,0\n1,1\n2,2\n3,3\n")
    assert run_table("run", tmp_path / "a.csv", "--filter", "h-infinity")["condition_failed"][1] == 1


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("grid", {"model": "constant-acceleration"}, "holds one or two states"),
        ("finite-memory", {"lag": 2}, "has no smoother"),
        ("h-infinity", {"options": {"theta": 2.0}}, "does not exist for theta"),
        ("general-kalman", {"options": {"correlation": 1.0}}, "smaller than 1"),
        ("kalman", {"options": {"consider": ["bias"]}}, "consider = 'bias'"),
        ("ukf", {"options": {"kappa": -9.0}}, "needs kappa"),
    ],
)
def test_what_cannot_work_is_refused_by_name(name, settings, words):
    with pytest.raises(ConfigError, match=words):
        track([0.0], [1.0], filter=name, **settings)
