import numpy as np
import pytest
from filterpy.kalman import rts_smoother
from numpy.testing import assert_allclose
from scipy.optimize import least_squares as scipy_least_squares

from kalmand.estimation.classical import (
    Chain,
    ContinuousModel,
    RecursiveLeastSquares,
    backward_filter,
    bryson_frazier,
    discretise,
    fixed_point,
    kalman,
    kalman_bucy,
    least_squares,
    rts,
    simulate_sde,
    smoothed_input,
    steady_kalman_bucy,
    two_filter,
    unbiased_gain,
)
from tests.estimation.common import SPRING, filterpy_run, run

rng = np.random.default_rng(1)
F, Q, B = discretise(SPRING["A"], SPRING["Q"], 0.4, [0, 1])
Z, DESIGN = rng.normal(size=(40, 2)), rng.normal(size=(40, 3))
SYSTEM = {"F": F, "Q": Q, "H": [[1, 0.5], [0, 1]], "R": [[1, 0.3], [0.3, 2]], "x0": [1, 0], "P0": np.diag([2, 3])}
CONTINUOUS = {"A": SPRING["A"], "H": SPRING["H"], "Q": SPRING["Q"], "R": 0.1}


def test_batch_recursive_and_unbiased_least_squares_equal_lstsq():
    z, sigma = Z[:, 0], 1 + abs(Z[:, 1])
    fit = RecursiveLeastSquares(3)
    for k in range(40):
        fit.add(DESIGN[k], z[k], sigma[k] ** 2)
        assert fit.determined == (k >= 2)
        expected = np.linalg.lstsq((DESIGN / sigma[:, None])[: k + 1], (z / sigma)[: k + 1])[0]
        if fit.determined:
            assert_allclose(fit.estimate().state, expected, atol=1e-12)
    assert_allclose(least_squares(DESIGN, z).state, np.linalg.lstsq(DESIGN, z)[0], atol=1e-12)
    assert_allclose(least_squares(DESIGN, z, np.diag(sigma**2)).state, expected, atol=1e-12)
    assert_allclose(least_squares(DESIGN, z, sigma**2).cov, np.linalg.inv(DESIGN.T / sigma**2 @ DESIGN), atol=1e-12)
    assert_allclose(unbiased_gain(DESIGN, sigma**2) @ np.c_[z, DESIGN], np.c_[expected, np.eye(3)], atol=1e-12)
    with pytest.raises(ValueError, match="do not determine"):
        least_squares([[1, 2], [2, 4]], [1, 2])


def test_forgetting_weighs_by_age():
    fit, weights = RecursiveLeastSquares(3, forgetting=0.81), 0.9 ** np.arange(39, -1, -1)
    for row, value in zip(DESIGN, Z[:, 0], strict=True):
        fit.add(row, value)
    assert_allclose(fit.estimate().state, np.linalg.lstsq(DESIGN * weights[:, None], Z[:, 0] * weights)[0])


def test_the_filter_and_one_step_predictor_equal_filterpy():
    (x, P), found = filterpy_run(Z, **SYSTEM), kalman(Chain.of(Z, **SYSTEM))
    assert_allclose(found.filtered.state, x, atol=1e-12)
    assert_allclose(found.predicted.state[1:], x[:-1] @ F.T, atol=1e-12)
    assert_allclose(found.predicted.cov[1:], F @ P[:-1] @ F.T + Q, atol=1e-12)


def test_the_backward_filter_is_kalman_on_reversed_time_with_no_prior():
    back, system = np.linalg.inv(F), {**SYSTEM, "H": [1, 0.5], "R": 1}
    x, P = filterpy_run(Z[::-1, 0], **{**system, "F": back, "Q": back @ Q @ back.T, "P0": 1e9 * np.eye(2)})
    found = backward_filter(Chain.of(Z[:, 0], **system))
    assert np.isnan(found.state[-1]).all()
    assert_allclose(found.state[:-1], x[:0:-1], atol=1e-6)
    assert_allclose(found.cov[:-1], P[:0:-1], rtol=1e-5)


@pytest.mark.parametrize("method", [rts, bryson_frazier, two_filter])
def test_each_smoother_equals_filterpy(method):
    x, P, *_ = rts_smoother(*filterpy_run(Z, **SYSTEM), [F] * 40, [Q] * 40)
    found = method(Chain.of(Z, **SYSTEM))
    assert_allclose(found.state, x, atol=1e-10)
    assert_allclose(found.cov, P, atol=1e-10)


@pytest.mark.parametrize("method", [rts, bryson_frazier, two_filter])
def test_with_an_input_and_gaps_each_gives_the_least_squares_noise(method):
    z, u, root = Z[:12, 0].copy(), Z[:12, 1], np.linalg.cholesky(Q)
    z[[3, 4]] = np.nan

    def path(unknown):
        x = [[1, 0] + np.sqrt([2, 3]) * unknown[:2]]
        for k in range(1, 12):
            x.append(F @ x[-1] + B[:, 0] * u[k] + root @ unknown[2 * k : 2 * k + 2])
        return np.array(x)

    best = scipy_least_squares(lambda v: np.append(v, np.nan_to_num(z - path(v) @ [1, 0.5])), np.zeros(24)).x
    chain = Chain.of(z, **{**SYSTEM, "H": [1, 0.5], "R": 1}, B=B, u=u)
    assert_allclose(method(chain).state, path(best), atol=1e-6)
    assert_allclose(smoothed_input(chain, method(chain))[1:], best.reshape(-1, 2)[1:] @ root.T, atol=1e-6)


def test_the_fixed_point_smoother_equals_rts_on_the_data_so_far():
    found = fixed_point(kalman(Chain.of(Z, **SYSTEM)), 7)
    for end in (8, 9, 20, 40):
        for ours, theirs in zip(found, rts(Chain.of(Z[:end], **SYSTEM)), strict=True):
            assert_allclose(ours[end - 8], theirs[7], atol=1e-12)


@pytest.mark.parametrize("method", [rts, bryson_frazier, two_filter])
def test_maybecks_examples_8_1_to_8_3(method):
    oscillator = discretise([[0, 1], [-36, -2 * 0.16 * 6]], 0, 0.1, [0, 1])

    def variances(Qd, R):
        noise = Qd * oscillator.B @ oscillator.B.T
        chain = Chain.of(np.zeros(101), F=oscillator.F, Q=noise, H=[1, 0], R=R, x0=[0, 0], P0=np.eye(2))
        return kalman(chain).filtered.cov, method(chain).cov

    def gain(Qd, R):
        filtered, smoothed = variances(Qd, R)
        assert np.linalg.eigvalsh(filtered - smoothed).min() > -1e-12
        assert_allclose(smoothed[-1], filtered[-1], rtol=1e-9)
        return np.diag(filtered[50] / smoothed[50])

    assert gain(1e-2, 1e-4)[1] > gain(1e-2, 1e-4)[0] > 1  # the driven state gains most
    assert gain(10, 1e-4)[1] > gain(1, 1e-4)[1] > gain(1e-2, 1e-4)[1]
    assert gain(1e-4, 10).max() < 1.001
    filtered, smoothed = variances(0, 1e-4)  # without noise, smoothing only carries the last estimate back
    back = np.linalg.matrix_power(np.linalg.inv(oscillator.F), 50)
    assert_allclose(smoothed[50], back @ filtered[-1] @ back.T, rtol=1e-6)


def test_kalman_bucy_is_the_limit_of_kalman():
    exact = kalman_bucy(np.sin, [0, 2], **CONTINUOUS, x0=[1, 0], P0=np.diag([2, 3]), drive=lambda t: np.array([0, 1]))
    errors = []
    for dt in (1e-2, 1e-3, 1e-4):
        t = np.linspace(0, 2, round(2 / dt) + 1)
        found = run(t, np.sin(t), {**SPRING, "B": [0, 1], "u": 1}, sigma=(0.1 / dt) ** 0.5).verdicts
        errors.append(max(abs(found.state[-1] - exact.state[-1]).max(), abs(found.cov[-1] - exact.cov[-1]).max()))
    assert errors[2] < 0.15 * errors[1] < 0.15**2 * errors[0] < 1e-3
    settled = kalman_bucy(np.sin, [0, 20], **CONTINUOUS, x0=[1, 0], P0=np.eye(2)).cov[-1]
    assert_allclose(steady_kalman_bucy(**CONTINUOUS)[1], settled, rtol=1e-6)


def test_continuous_least_squares_is_kalman_bucy_when_linear():
    model, t = ContinuousModel(lambda x, t: SPRING["A"] @ x, lambda x, t: x @ SPRING["H"], SPRING["Q"], 0.1), [0, 1, 2]
    found, exact = (
        model.filter(np.sin, [1, 0], np.eye(2), t),
        kalman_bucy(np.sin, t, **CONTINUOUS, x0=[1, 0], P0=np.eye(2)),
    )
    assert_allclose(found.state, exact.state, atol=1e-6)
    assert_allclose(found.cov, exact.cov, atol=1e-6)
    assert_allclose(model.predict([1, 2], [0, 0.4])[-1], F @ [1, 2], atol=1e-7)
    pull = (np.sin(t) - exact.state @ SPRING["H"]) / 0.1
    assert_allclose(model.model_error(np.sin, found, t), exact.cov @ SPRING["H"] * pull[:, None], atol=1e-5)


def test_the_continuous_smoother_minimises_the_cost():
    model, t = ContinuousModel(lambda x, t: -x - x**3, lambda x, t: np.sin(x), 0.5, 0.1), np.linspace(0, 2, 101)
    z, dt = lambda t: 0.5 * np.cos(t), t[1]

    def terms(x):
        middle = (x[1:] + x[:-1]) / 2
        w, v = np.diff(x) / dt + middle + middle**3, z(t[1:] - dt / 2) - np.sin(middle)
        return np.concatenate([(x[:1] - 0.8) / 0.2**0.5, w * (dt / 0.5) ** 0.5, v * (dt / 0.1) ** 0.5])

    best, found = scipy_least_squares(terms, np.zeros(101)).x, model.smooth(z, 0.8, 0.2, t[::5])
    assert_allclose(found.state[:, 0], best[::5], atol=2e-4)
    assert_allclose(found.model_error[1:-1, 0], (np.gradient(best, dt) + best + best**3)[5:-1:5], atol=2e-3)
    assert model.filter(z, 0.8, 0.2, t).state[-1, 0] == pytest.approx(best[-1], abs=0.01)


@pytest.mark.parametrize("sense", ["ito", "stratonovich"])
def test_the_moments_of_geometric_brownian_motion(sense):
    mu, sigma, paths = 0.1, 0.4, 40_000
    x = simulate_sde(
        lambda x, t: mu * x, lambda x, t: sigma * x, 1, [0, 1], sense=sense, paths=paths, substeps=100, seed=2
    )
    growth = mu + (sense == "stratonovich") * sigma**2 / 2
    for power, exact in ((1, np.exp(growth)), (2, np.exp(2 * growth + sigma**2))):
        values = x[-1, :, 0] ** power
        assert abs(values.mean() - exact) < 3.5 * values.std() / np.sqrt(paths)


def test_one_noise_may_drive_two_states():
    x = simulate_sde(lambda x, t: 0.0, lambda x, t: np.array([[[1.0], [2.0]]]), [0, 0], [0, 1, 2], paths=5, seed=3)
    assert x[-1].all()
    assert_allclose(x[:, :, 1], 2 * x[:, :, 0])
