import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from kalmand import Batch, Engine
from kalmand.estimation.classical import kalman_bucy
from kalmand.estimation.filters import FILTERS
from tests.estimation.common import MODELS, PYTHON_SPRING, SPRING, batch_of, cubic, engine_for, radar_view, rms, run
from tests.support import cv_matrices, track, wander

SQUARED = {"type": "python", "file": str(MODELS / "cubic.py"), "function": "squared"}
FAMILY = list(FILTERS)[list(FILTERS).index("information") : list(FILTERS).index("grid") + 1]


@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [
        *((name, {}, 1e-6) for name in ("linearized", "ekf", "iterated-ekf", "least-squares", "conditional-mode")),
        *((name, {}, 1e-6) for name in ("ukf", "statistically-linearized", "assumed-density")),
        *(("second-order", {"form": form}, 1e-6) for form in ("gaussian", "truncated", "bias")),
        ("grid", {"substeps": 2}, 1e-3),
        ("particle", {"particles": 20_000}, 0.04),
    ],
)
def test_on_a_linear_model_with_a_full_q_each_is_kalman_and_smooths_like_it(name, options, tolerance):
    rng = np.random.default_rng(1)
    t, z = np.cumsum(rng.uniform(0.1, 0.8, 12)), rng.normal(0, 0.7, 12)
    t[5] = t[4]
    ours, kalman = run(t, z, PYTHON_SPRING, name, options, lag=3), run(t, z, SPRING, lag=3)
    for topic in ("estimate", "smoothed"):
        for column in ("state", "cov"):
            assert_allclose(getattr(ours, topic)[column], getattr(kalman, topic)[column], atol=2 * tolerance)
    assert_allclose(ours.verdicts.nis, kalman.verdicts.nis, atol=2 * tolerance, rtol=tolerance)


def test_the_grid_follows_kalman_from_a_vague_prior():
    t, _, z = wander(2, 60, axes=1, irregular=True)
    ours, kalman = track(t, z, filter="grid").estimate, track(t, z, filter="kalman").estimate
    assert_allclose(ours["state"], kalman["state"], atol=2e-3)
    assert_allclose(ours["cov"], kalman["cov"], rtol=2e-3, atol=1e-6)
    assert abs(ours["skewness"]).max() < 0.01 and abs(ours["kurtosis"]).max() < 0.01


def radar_run(name, options=None, steps=150):
    t, x, _ = wander(3, steps, axes=3, q=0.5)
    position = x[:, :3] + [1500, 3000, 800]
    z = radar_view(position) + np.random.default_rng(3).normal(size=(steps, 3)) * [10, 0.5, 0.5]
    sensor = {"type": "radar", "sigma": [10, 0.5, 0.5]}
    return position, z, run(t, z, None, name, options, sensor=sensor, frame="space", q=0.5).verdicts


def test_the_quick_radar_steps_equal_the_general_ones():
    quick, general = radar_run("ekf")[2], radar_run("iterated-ekf", {"iterations": 1})[2]
    assert_allclose(quick.state, general.state, rtol=1e-10, atol=1e-9)
    assert_allclose(quick.cov, general.cov, rtol=1e-9, atol=1e-9)
    assert_array_equal(quick.cov, quick.cov.mT)


def test_ukf_equals_filterpy_on_a_radar():
    _, z, found = radar_run("ukf", {"alpha": 0.7, "kappa": 1.0}, steps=30)
    F, Q = cv_matrices(1, 0.5, 3)
    points = MerweScaledSigmaPoints(6, 0.7, 2, 1)
    peer = UnscentedKalmanFilter(6, 3, 1, lambda x: radar_view(x[None, :3])[0], lambda x, dt: F @ x, points)
    peer.x, peer.P, peer.Q, peer.R = found.state[0], found.cov[0], Q, np.diag([100, 0.25, 0.25])
    for k in range(1, 30):
        peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # drawn afresh, so that they carry Q
        peer.update(z[k])
        assert_allclose(found.state[k], peer.x, rtol=1e-9, atol=1e-8)
        assert_allclose(found.cov[k], peer.P, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", [name for name in FAMILY if name != "grid"])
def test_each_tracks_a_radar_target_nearly_as_well_as_the_ekf(name):
    options = {"linearized": {"rectify": 2}, "finite-memory": {"window": 25}, "robust": {"bound": 0.002}}.get(name)
    position, _, found = radar_run(name, options)
    assert rms(found.state[10:, :3] - position[10:]) < 1.25 * rms(radar_run("ekf")[2].state[10:, :3] - position[10:])


@pytest.mark.parametrize("name", [name for name in FAMILY if name != "grid"])
def test_each_runs_long_on_geodetic_fixes_without_altitude(name):
    n = 300 if name == "particle" else 12_000
    t, north = np.arange(n) * 5.0, np.random.default_rng(4).normal(0, 10, n)
    batch = Batch.of(id=["a"] * n, t=t, lat=50 + (5 * t + north) / 111_250, lon=np.full(n, -1.0))
    found = Engine(filter=name).process(batch).verdicts
    assert found.status_names.count("started") == 1
    assert rms(found.state[10:, 0] - 50 - 5 * t[10:] / 111_250) * 111_250 < 10


@pytest.mark.parametrize("name", FAMILY)
def test_late_data_and_batch_cuts_change_nothing(name):
    t, _, z = wander(5, 24, axes=1)
    z[15] += 80
    whole = track(t, z, filter=name).verdicts
    assert whole.status_names[15] == "rejected"
    engine, order = Engine(filter=name), [*range(8), 9, 10, 8, *range(11, 24)]
    for row in order:
        last = engine.process(Batch.of(id="a", t=t[row], z=z[row])).verdicts
    assert_array_equal(last.state[0], whole.state[-1])


def test_the_particle_filters_seed_matters():
    t, _, z = wander(5, 5, axes=1)
    first, second = (track(t, z, filter="particle", options={"seed": seed}).verdicts.state for seed in (1, 2))
    assert not np.array_equal(first, second)


def moments_after(name, options, model, dt):
    """Before and after dt, from a measurement that says nothing."""
    engine = engine_for(model, name, options, sigma=1e9)
    engine.process(batch_of([0.0], [0.0]))
    found = engine.predict(dt)["own"]
    return found["state"].item(), found["cov"].item()


@pytest.mark.parametrize(
    ("name", "form"),
    [("second-order", "truncated"), ("second-order", "gaussian"), ("second-order", "bias")]
    + [(name, None) for name in ("assumed-density", "statistically-linearized", "conditional-mode")],
)
def test_propagation_follows_maybecks_examples_12_1_to_12_7(name, form):
    a, b, Q = 0.7, 0.3 * (name not in ("statistically-linearized", "conditional-mode")), 0.5

    def rate(t, y):
        x, P = y
        G, slope = 1 + b * x**2, 1 + 3 * a * x**2
        first = G**2 + (2 * b * x) ** 2 * P
        noise = {"bias": first, "truncated": first + 2 * b * G * P}.get(form, first + 2 * b * G * P + 3 * b**2 * P**2)
        if name == "conditional-mode":
            return -x - a * x**3 + 6 * a * x * P, -2 * slope * P + Q
        return -x - a * x**3 - 3 * a * x * P, -2 * (slope + (0 if form else 3 * a * P)) * P + noise * Q

    expected = solve_ivp(rate, (0, 0.6), [1.2, 0.2], rtol=1e-10, atol=1e-12).y[:, -1]
    assert_allclose(moments_after(name, form and {"form": form}, cubic(a, b, Q, 1.2, 0.2), 0.6), expected, rtol=2e-4)


@pytest.mark.parametrize("kind", ["truncated", "gaussian", "bias", "assumed-density", "statistically-linearized"])
def test_the_update_follows_maybecks_examples_12_1_to_12_7(kind):
    x, P, R, z = 0.8, 0.3, 0.04, 0.5
    if "-" in kind:
        expected, slope = np.sin(x) * np.exp(-P / 2), np.cos(x) * np.exp(-P / 2)
        variance = (1 - np.cos(2 * x) * np.exp(-2 * P)) / 2 - expected**2 if kind == "assumed-density" else slope**2 * P
    else:
        expected, slope = np.sin(x) * (1 - P / 2), np.cos(x)
        variance = slope**2 * P + {"truncated": -1 / 4, "gaussian": 1 / 2, "bias": 0}[kind] * (np.sin(x) * P) ** 2
    gain, choice = P * slope / (variance + R), (kind, {}) if "-" in kind else ("second-order", {"form": kind})
    found = run([0.0], [z], cubic(1, 0, 1, x, P), *choice, sigma=R**0.5).verdicts
    assert_allclose(
        [found.state.item(), found.cov.item()], [x + gain * (z - expected), P - gain * slope * P], rtol=1e-4
    )


def test_the_iterated_updates_find_the_least_cost():
    x, P, R, z = 0.8, 0.3, 0.01, 0.3
    best = minimize_scalar(lambda v: (v - x) ** 2 / P + (z - np.sin(v)) ** 2 / R, (0, 1), tol=1e-12).x

    def found(name, **options):
        result = run([0.0], [z], cubic(1, 0, 1, x, P), name, options, sigma=R**0.5).estimate
        return result["state"].item(), result["cov"].item()

    def newton(at):
        return 1 / (1 / P + (np.cos(at) ** 2 + (z - np.sin(at)) * np.sin(at)) / R)

    assert_allclose(found("iterated-ekf"), [best, 1 / (1 / P + np.cos(best) ** 2 / R)], rtol=1e-5)
    assert_allclose(found("conditional-mode"), [best, newton(best)], rtol=1e-5)
    assert_allclose(found("least-squares"), [best, newton(best)], rtol=1e-5)
    one_step = x + newton(x) * np.cos(x) * (z - np.sin(x)) / R
    assert_allclose(found("least-squares", startup=0), [one_step, newton(x)], rtol=1e-4)


def test_linearized_keeps_to_its_nominal():
    x, P, R, z, nominal = 0.8, 0.3, 0.01, 0.3, 0.2
    found = run([0.0], [z], cubic(1, 0, 1, x, P), "linearized", {"nominal": nominal}, sigma=R**0.5).verdicts
    H = np.cos(nominal)
    assert found.state.item() == pytest.approx(x + P * H / (H * H * P + R) * (z - np.sin(nominal) - H * (x - nominal)))


def test_second_order_is_less_biased_than_the_ekf_on_the_falling_body():
    """Maybeck's Example 12.3, in feet."""
    t, runs = np.arange(31.0), 50
    fall = lambda t, x: [-x[1], -x[2] * x[1] ** 2 * np.exp(-5e-5 * x[0]), 0]  # noqa: E731
    truth = solve_ivp(fall, (0, 30), [3e5, 2e4, 3e-3], t_eval=t, rtol=1e-11, atol=1e-11).y.T
    z = np.hypot(1e5, truth[:, 0]) + np.random.default_rng(6).normal(0, 100, (runs, 31))
    model = {"name": "falling-body", "parameters": {"gravity": 0.0, "decay": 5e-5, "distance": 1e5}}
    model |= {"initial_state": [3e5, 2e4, 3e-5], "initial_covariance": [1e6, 4e6, 1e-4]}
    batch = Batch.of(id=np.repeat(np.arange(runs), 31), t=np.tile(t, runs), z=z.ravel(), sensor="s")
    bias = {}
    for name in ("ekf", "second-order"):
        found = engine_for(model, name, q=0, sigma=100).process(batch).verdicts
        assert found.status_names.count("started") == runs
        bias[name] = abs((found.state.reshape(runs, 31, 3) - truth).mean(axis=0))[12:].mean(axis=0)
    assert (bias["second-order"] < bias["ekf"]).all()


def test_the_grid_settles_at_the_stationary_density_of_fokker_planck():
    a, b, Q, x = 1.0, 0.3, 1.0, np.linspace(-8, 8, 16_001)
    diffusion = Q * (1 + b * x**2) ** 2
    density = np.exp(np.cumsum(-2 * (x + a * x**3) / diffusion) * (x[1] - x[0])) / diffusion
    variance, fourth = (np.average(x**power, weights=density) for power in (2, 4))
    coarse, fine = (
        run(np.arange(6.0), np.zeros(6), cubic(a, b, Q, 1.0, 0.1), "grid", {"substeps": count}, sigma=1e9).estimate
        for count in (40, 200)
    )
    assert abs(fine["cov"][-1].item() - variance) < min(0.3 * abs(coarse["cov"][-1].item() - variance), 0.01 * variance)
    assert fine["kurtosis"][-1].item() == pytest.approx(fourth / variance**2 - 3, abs=0.03)


@pytest.mark.parametrize(("name", "tolerance"), [("grid", 1e-4), ("particle", 0.1)])
def test_a_squared_measurement_leaves_both_modes(name, tolerance):
    x = np.linspace(-12, 12, 200_001)
    density = np.exp(-((x - 0.5) ** 2) / 8 - (9 - x**2) ** 2 / (2 * 0.5**2))
    mean = np.average(x, weights=density)
    variance, third = (np.average((x - mean) ** power, weights=density) for power in (2, 3))
    options, sensor = {"particles": 100_000} if name == "particle" else {}, {**SQUARED, "sigma": 0.5}
    found = run([0.0, 0.02], [9.0, 9.0], cubic(0, 0, 1, 0.5, 4), name, options, sensor=sensor).estimate
    assert_allclose([found["state"][0].item(), found["cov"][0].item()], [mean, variance], rtol=tolerance)
    assert found["cov"][1].item() > 7  # a single mode would have about 0.005
    if name == "grid":
        assert found["skewness"][0].item() == pytest.approx(third / variance**1.5, abs=1e-3)
        assert found["kurtosis"][1].item() < -1


def test_the_particle_filter_approaches_the_grid():
    t, z = np.arange(25) / 4, np.random.default_rng(7).uniform(-0.8, 0.8, 25)

    def means(name, **options):
        return run(t, z, cubic(1.0, 0.3, 1.0, 1.0, 0.5), name, {"substeps": 8, **options}, sigma=0.5).verdicts.state

    few, many = (rms(means("particle", particles=count) - means("grid")) for count in (100, 10_000))
    assert many < 0.25 * few and many < 0.01


def test_kushners_equation_approaches_kalman_bucy():
    dt, model = 0.002, {"name": "linear", "A": -1, "Q": 1, "H": 1, "initial_covariance": 1}
    t = np.arange(1500) * dt
    z = np.sin(t) + np.random.default_rng(8).normal(0, np.sqrt(0.2 / dt), len(t))
    found, bayes = (run(t, z, model, "grid", {"update": way}, sigma=(0.2 / dt) ** 0.5) for way in ("kushner", "bayes"))
    exact = kalman_bucy(lambda t: 0.0, [0, 3], A=-1, H=1, Q=1, R=0.2, x0=0, P0=1).cov[-1].item()
    assert found.verdicts.cov[-500:].mean() == pytest.approx(exact, rel=0.05)
    assert 1e-6 < rms(found.verdicts.state - bayes.verdicts.state) < 0.03
