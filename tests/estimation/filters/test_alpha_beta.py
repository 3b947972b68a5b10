import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from kalmand import ConfigError, Engine
from tests.estimation.reference import CONSTANT_ACCELERATION, CONSTANT_VELOCITY, van_loan
from tests.support import track, wander


def gains(filter, q, sigma, dt=1.0, last_dt=None, **settings):
    """α, β and γ, as a settled filter's answer to a unit residual shows them."""
    last_dt = last_dt or dt
    t = np.r_[dt * np.arange(300), dt * 299 + last_dt]
    results = track(t, np.r_[np.zeros(300), 1.0], filter=filter, q=q, sigma=sigma, gate="off", **settings)
    state = results.estimate["state"][-1]
    return state * [1, last_dt, 2 * last_dt**2][: len(state)]


def riccati_gains(A, q, sigma, dt):
    F, Q = van_loan(A, dt, q, 1)
    P = solve_discrete_are(F.T, np.eye(len(A), 1), Q, sigma**2)
    return P[:, 0] / (P[0, 0] + sigma**2) * [1, dt, 2 * dt**2][: len(A)]


def test_printed_gains():
    np.testing.assert_allclose(gains("alpha-beta", 0.5, 10), [0.31344, 0.05859], atol=5e-6)
    np.testing.assert_allclose(gains("alpha-beta-gamma", 1e-4, 10), [0.18127, 0.01811, 0.00181], atol=5e-6)


def test_beta_tends_to_its_limit_as_q_grows():
    np.testing.assert_allclose(gains("alpha-beta", 1e12, 1), [1, 3 - np.sqrt(3)], atol=1e-6)


@pytest.mark.parametrize("last_dt", [0.1, 0.7, 3.0, 20.0])
@pytest.mark.parametrize(
    ("filter", "A"), [("alpha-beta", CONSTANT_VELOCITY), ("alpha-beta-gamma", CONSTANT_ACCELERATION)]
)
def test_gains_follow_the_step(filter, A, last_dt):
    np.testing.assert_allclose(gains(filter, 0.5, 10, last_dt=last_dt), riccati_gains(A, 0.5, 10, last_dt), rtol=1e-6)


def test_kalatas_index():
    step = np.array([[2.0], [2.0]])  # a constant acceleration over Δt = 2
    P = solve_discrete_are(np.array([[1, 0], [2, 1]]), np.eye(2, 1), step @ step.T * 3 / 2, 25)
    expected = P[:, 0] / (P[0, 0] + 25) * [1, 2]
    np.testing.assert_allclose(gains("alpha-beta", 3, 5, dt=2, options={"index": "kalata"}), expected, rtol=1e-9)


def test_given_gains_are_used_from_the_first_step():
    results = track([0, 2], [0, 1], filter="alpha-beta", options={"alpha": 0.5, "beta": 0.1})
    np.testing.assert_allclose(results.estimate["state"][1], [0.5, 0.05])


@pytest.mark.parametrize(
    ("filter", "options"),
    [
        ("alpha-beta", {"alpha": 1.2, "beta": 0.1}),
        ("alpha-beta", {"alpha": 0.5, "beta": 2.0}),
        ("alpha-beta", {"alpha": 0.0, "beta": 0.1}),
        ("alpha-beta-gamma", {"alpha": 0.5, "beta": 0.1, "gamma": 0.14}),
    ],
)
def test_unstable_gains_are_refused(filter, options):
    with pytest.raises(ConfigError, match="is stable for"):
        Engine(filter=filter, options=options)


@pytest.mark.parametrize("filter", ["alpha-beta", "alpha-beta-gamma"])
def test_covariance_is_honest_and_smoothing_helps(filter):
    t, x, z = wander(3, 4000, axes=3, q=0.5, sigma=10, irregular=True)
    results = track(t, z, filter=filter, q=0.5 if filter == "alpha-beta" else 0.02, sigma=10, lag=8)
    error = results.estimate["state"][:, :3] - x[:, :3]
    assert 0.7 < np.mean(error**2 / np.einsum("nii->ni", results.estimate["cov"])[:, :3]) < 1.15
    assert np.std(results.smoothed["state"][:, :3] - x[:-8, :3]) < 0.7 * np.std(error)
