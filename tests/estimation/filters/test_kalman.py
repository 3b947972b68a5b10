import numpy as np
import pytest
from scipy.stats import chi2

from kalmand import Batch, Engine
from tests.estimation.reference import CONSTANT_ACCELERATION, CONSTANT_VELOCITY, Reference, assert_close, van_loan
from tests.support import track, wander

MODELS = {
    "constant-velocity": CONSTANT_VELOCITY,
    "constant-acceleration": CONSTANT_ACCELERATION,
    "singer": CONSTANT_ACCELERATION - np.diag([0, 0, 1 / 20]),
}


@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("model", MODELS)
def test_equals_filterpy_with_irregular_steps(model, axes):
    t, _, z = wander(axes, 120, axes=axes, sigma=5, irregular=True)
    t[60:] += 45  # longer than Singer's τ
    results = track(t, z, filter="kalman", model=model, q=0.7, sigma=5, gate="off")
    reference = Reference(t, z, 0.7, 25.0, MODELS[model])
    assert_close(results.estimate["state"], reference.x)
    assert_close(results.estimate["cov"], reference.P)
    assert_close(results.gate["residual"], reference.whitened)
    assert_close(results.gate["nis"], (reference.whitened**2).sum(axis=1))


@pytest.mark.parametrize("first_correlated", [0, 20])
def test_correlated_noise_equals_filterpy(first_correlated):
    t, _, z = wander(4, 60, axes=3, sigma=3, irregular=True)
    roots = np.random.default_rng(5).normal(size=(60, 3, 3))
    R = roots @ roots.transpose(0, 2, 1) + 4 * np.eye(3)
    R[:first_correlated] *= np.eye(3)
    R[40:] *= np.eye(3)
    results = track(t, z, columns={"cov": R}, filter="kalman", q=1, gate="off", lag=4)
    reference = Reference(t, z, 1.0, R)
    assert_close(results.estimate["state"], reference.x)
    assert_close(results.estimate["cov"], reference.P)
    assert_close(results.smoothed["cov"][1:], [reference.smoothed(k, k + 4)[1] for k in range(1, 56)])


@pytest.mark.parametrize("model", MODELS)
def test_nees_and_nis_lie_inside_their_chi_square_bounds(model):
    rng, runs, A = np.random.default_rng(1), 2000, MODELS[model]
    engine, size = Engine(filter="kalman", model=model, q=0.5, sigma=4, gate="off"), 2 * len(A)
    x, t = rng.normal(size=(runs, size)) * np.repeat([1, 300, 30][: len(A)], 2), 0.0
    for dt in rng.uniform(0.2, 3, 25):
        F, Q = van_loan(A, dt, 0.5, 2)
        x, t = x @ F.T + rng.multivariate_normal(np.zeros(size), Q, runs), t + dt
        results = engine.process(Batch.of(id=list(range(runs)), t=t, z=x[:, :2] + rng.normal(0, 4, (runs, 2))))
    error = results.estimate["state"] - x
    nees = np.einsum("ni,nij,nj", error, np.linalg.inv(results.estimate["cov"]), error).sum()
    for total, freedom in ((nees, runs * size), (results.gate["nis"].sum(), runs * 2)):
        assert chi2.ppf(0.001, freedom) < total < chi2.ppf(0.999, freedom)


@pytest.mark.parametrize("model", ["constant-velocity", "constant-acceleration"])
@pytest.mark.parametrize("sigma", [1e-4, 1e3])
def test_covariance_stays_symmetric_and_positive_in_a_long_run(model, sigma):
    rng = np.random.default_rng(2)
    t = np.cumsum(10 ** rng.uniform(-3, 1, 100_000))
    cov = sigma**2 * np.array([[1, 0.999], [0.999, 1]])
    z = rng.multivariate_normal([0, 0], cov, len(t))
    results = track(t, z, columns={"cov": cov}, filter="kalman", model=model, q=1e-6, gate="off")
    P = results.estimate["cov"]
    assert set(results.gate["status"][1:]) == {"accepted"}
    assert (P.transpose(0, 2, 1) == P).all()
    scale = np.sqrt(np.einsum("nii->ni", P))
    assert np.linalg.eigvalsh(P / scale[:, :, None] / scale[:, None, :])[5:].min() > 0
