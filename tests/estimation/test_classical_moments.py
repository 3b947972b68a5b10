import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from kalmand.estimation.classical import Chain, ScalarModel, continuous_moments, kalman, kalman_bucy, reduced_order
from tests.estimation.common import cubic, rms, run

A, B, Q = 0.7, 0.3, 0.5
CUBIC = {"f": lambda x, t: -x - A * x**3, "G": lambda x, t: 1 + B * x**2, "h": lambda x, t: np.sin(x), "Q": Q}
BIASED = {"F": np.array([[0.9, 0.3], [0, 0.8]]), "Q": np.diag([0.5, 0.4]), "H": np.array([[1.0, 1.0]]), "R": 0.2}


def test_with_every_state_the_reduced_order_estimator_is_kalman():
    z = np.random.default_rng(1).normal(size=20)
    z[7] = np.nan
    chain = Chain.of(z, **BIASED, x0=[3, -1], P0=np.diag([2, 3]), B=[[1], [0]], u=np.ones(20))
    for ours, theirs in zip(reduced_order(chain, np.eye(2)), kalman(chain).filtered, strict=True):
        assert_allclose(ours, theirs, atol=1e-9)


def test_the_reduced_order_estimator_is_the_best_regression_on_its_last_estimate_and_the_measurement():
    steps, sources = 12, 36
    draws = np.eye(sources).reshape(steps, 3, sources)  # every quantity as a row of weights on unit noises
    x, z, estimate, variances, rows = np.zeros((2, sources)), [], np.zeros((0, sources)), [], []
    for k in range(steps):
        x = BIASED["F"] @ x + np.sqrt(BIASED["Q"] if k else np.diag([2, 3])) @ draws[k, :2]
        z.append(BIASED["H"] @ x + 0.2**0.5 * draws[k, 2:])
        known = np.vstack([estimate, z[-1]])
        estimate = np.linalg.lstsq(known.T, x[0])[0][np.newaxis] @ known
        rows.append(estimate[0])
        variances.append(np.sum((x[0] - estimate) ** 2))
    noise = np.random.default_rng(2).normal(size=sources)
    chain = Chain.of(np.vstack(z) @ noise, **BIASED, x0=[0, 0], P0=np.diag([2, 3]))
    found = reduced_order(chain, [1, 0])
    assert_allclose(found.state[:, 0], np.array(rows) @ noise, atol=1e-9)
    assert_allclose(found.cov.ravel(), variances, atol=1e-9)
    model = {"name": "linear", "initial_covariance": [2, 3], **{key: BIASED[key] for key in "FQH"}}
    considered = run(np.arange(steps), np.zeros(steps), model, options={"consider": ["x2"]}, sigma=0.2**0.5).verdicts
    assert kalman(chain).filtered.cov[-1, 0, 0] < found.cov[-1].item() < considered.cov[-1, 0, 0]


def test_the_third_order_cumulant_filter_follows_maybecks_example_12_6():
    def rate(t, m):
        m1, m2, m3 = m
        m4 = 3 * m2**2 + 4 * m1 * m3 - 12 * m1**2 * m2 + 6 * m1**4
        m5 = 10 * m2 * m3 + 5 * m1 * m4 - 30 * m1 * m2**2 - 20 * m1**2 * m3 + 60 * m1**3 * m2 - 24 * m1**5
        second = -2 * (m2 + A * m4) + (1 + 2 * B * m2 + B**2 * m4) * Q
        return -m1 - A * m3, second, -3 * (m3 + A * m5) + 3 * (m1 + 2 * B * m3 + B**2 * m5) * Q

    m1, m2, m3 = solve_ivp(rate, (0, 0.6), [1.2, 1.64, 1.2**3 + 0.72], rtol=1e-11, atol=1e-12).y[:, -1]
    found = ScalarModel(**CUBIC, R=1, order=3).filter([np.nan] * 2, [0, 0.6], 1.2, 0.2)[-1]
    assert_allclose(found, [m1, m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3], rtol=1e-6)


@pytest.mark.parametrize("closure", ["cumulant", "quasi-moment"])
def test_more_moments_come_closer_to_the_grid(closure):
    t, z = np.arange(15) / 4, np.random.default_rng(3).uniform(-0.2, 0.9, 15)
    grid = run(t, z, cubic(A, B, Q, 1.2, 0.2), "grid", {"substeps": 200}, sigma=0.4).verdicts
    two, four = (ScalarModel(**CUBIC, R=0.16, order=k, closure=closure).filter(z, t, 1.2, 0.2) for k in (2, 4))
    assert rms(four[:, 0] - grid.state[:, 0]) < 0.5 * rms(two[:, 0] - grid.state[:, 0])
    assert rms(four[:, 1] - grid.cov[:, 0, 0]) < 0.5 * rms(two[:, 1] - grid.cov[:, 0, 0])


@pytest.mark.parametrize("R", [1.0, 1e-10])
def test_on_a_linear_model_the_higher_moments_stay_gaussian(R):
    t, z = np.arange(6.0), np.random.default_rng(4).normal(size=6)
    found = ScalarModel(lambda x, t: -x, lambda x, t: x, 1.0, R).filter(z, t, 0.0, 2.0)
    x, P = kalman(Chain.of(z, F=np.exp(-1), Q=(1 - np.exp(-2)) / 2, H=1, R=R, x0=0, P0=2)).filtered
    assert_allclose(found[:, [0, 1, 3]], np.c_[x, P.ravel(), 3 * P.ravel() ** 2], rtol=1e-5)


@pytest.mark.parametrize("modified", [False, True])
@pytest.mark.parametrize("form", ["truncated", "gaussian", "assumed-density"])
def test_continuous_filters_follow_maybecks_example_12_8(form, modified):
    t, R, x, P = np.arange(50) / 100, 0.2, 1.2, 0.2
    found = continuous_moments(np.cos, t, **CUBIC, R=R, x0=x, P0=P, form=form, modified=modified)
    for now in t[:-1]:
        G, is_whole, fade = 1 + B * x**2, form == "assumed-density", np.exp(-P / 2)
        expected, slope = (np.sin(x) * fade, np.cos(x) * fade) if is_whole else (np.sin(x) * (1 - P / 2), np.cos(x))
        noise = G**2 + (2 * B * x) ** 2 * P + 2 * B * G * P + 3 * B**2 * P**2 * (form != "truncated")
        # The truncated filter's term is −P b ν / R with b = −P sin x / 2, as in (12-111).
        driven = {"truncated": 0.5, "gaussian": -1, "assumed-density": -fade}[form] * P**2 * np.sin(x) * (not modified)
        pull, damping = (np.cos(now) - expected) / R, 1 + 3 * A * x**2 + 3 * A * P * is_whole
        x, P = (
            x + 0.01 * (-x - A * x**3 - 3 * A * x * P + P * slope * pull),
            P + 0.01 * (-2 * damping * P + noise * Q - (P * slope) ** 2 / R + driven * pull),
        )
    assert_allclose([found.state[-1].item(), found.cov[-1].item()], [x, P], rtol=1e-4)


@pytest.mark.parametrize("form", ["truncated", "gaussian", "assumed-density"])
def test_on_a_linear_model_they_are_kalman_bucy(form):
    system, t = np.array([[0, 1], [-2, -0.3]]), np.arange(501) / 1000
    given = {"Q": np.diag([0.1, 0.5]), "R": 0.3, "x0": [1, 0], "P0": np.eye(2)}
    found = continuous_moments(np.cos, t, f=lambda x, t: system @ x, h=lambda x, t: x[0], form=form, **given)
    for ours, theirs in zip(found, kalman_bucy(np.cos, t[::50], A=system, H=[1, 0], **given), strict=True):
        assert_allclose(ours[::50], theirs, atol=3e-3)


def test_on_a_noisy_signal_the_assumed_density_filter_is_near_the_grid():
    dt, R = 0.004, 0.05
    t = np.arange(500) * dt
    z = 0.6 + np.random.default_rng(5).normal(0, np.sqrt(R / dt), len(t))
    grid = run(t, z, cubic(A, B, Q, 1.2, 0.2), "grid", {"substeps": 1}, sigma=(R / dt) ** 0.5).verdicts
    signal = lambda now: z[round(now / dt)]  # noqa: E731
    found = continuous_moments(signal, t, **CUBIC, R=R, x0=1.2, P0=0.2, form="assumed-density")
    assert rms(found.state[1:] - grid.state[:-1]) < 0.1 * np.sqrt(grid.cov.mean())
