import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm
from scipy.signal import cont2discrete

from kalmand import ConfigError, Engine
from kalmand.estimation.classical import discretise
from kalmand.estimation.evaluation import transitions
from tests.estimation.common import GROWTH, PYTHON_SPRING, SPRING, batch_of, engine_for, filterpy_run, run
from tests.support import ROOT, run_table, track, wander


def step(model, x, t, dt, **settings):
    dynamics = engine_for(model, **settings).plans["own"].filter.motion.bind()
    return [each[0] for each in transitions(dynamics, np.array([x], float), np.array([t]), np.array([dt]))]


@pytest.mark.parametrize("dt", [0.0, 1e-6, 0.3, 7.0])
def test_discretisation_equals_scipy(dt):
    A, B, G = np.random.default_rng(1).normal(size=(3, 4, 4))
    A -= np.eye(4)
    found = discretise(A, G @ G.T, dt, B[:, :2])
    F, input_matrix, *_ = cont2discrete((A, B[:, :2], np.eye(4), np.zeros((4, 2))), dt)
    Q = quad_vec(lambda s: expm(A * s) @ G @ G.T @ expm(A * s).T, 0, dt, epsrel=1e-12)[0]
    for ours, theirs in zip(found, (F, Q, input_matrix), strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-13 * abs(theirs).max())


def test_a_stiff_model_crosses_a_long_gap():
    assert_allclose(discretise(-1000.0, 4.0, 500.0).Q, [[4 / 2000]])


def test_a_scheduled_input_switches_inside_a_step():
    model = {**SPRING, "B": [0, 1], "u": [2, -1], "u_times": [1.0, 1.5]}
    x = np.array([1.0, 2.0])
    for u, length in ((0, 0.5), (2, 0.5), (-1, 1.0)):
        x = solve_ivp(lambda t, x, u=u: SPRING["A"] @ x + [0, u], (0, length), x, rtol=1e-12, atol=1e-12).y[:, -1]
    assert_allclose(step(model, [1, 2], 0.5, 2.0)[0], x, rtol=1e-9)


def test_a_discrete_model_takes_whole_steps():
    F, x, Q = np.array([[0.9, 0.1], [0, 0.8]]), np.array([1.0, 2.0]), np.zeros((2, 2))
    model = {"name": "linear", "F": F, "step": 0.1, "G": [0, 2], "B": [1, 0], "u": 3, "H": [1, 0]}
    found = step(model, x, 0.0, 1.1001)
    for _ in range(11):
        x, Q = F @ x + [3, 0], F @ Q @ F.T + np.diag([0, 4])
    for ours, theirs in zip(found, (x, np.linalg.matrix_power(F, 11), Q), strict=True):
        assert_allclose(ours, theirs, rtol=1e-12)


def test_a_linear_model_equals_filterpy():
    rng = np.random.default_rng(2)
    t, z = np.cumsum(rng.uniform(0.1, 1, 40)), rng.normal(size=40)
    F, Q, _ = zip(*(discretise(SPRING["A"], SPRING["Q"], dt) for dt in np.diff(t, prepend=0)), strict=True)
    x, P = filterpy_run(z, F, Q, SPRING["H"], 0.25, [1, 0], np.diag([2, 3]))
    found = run(t, z, SPRING, sigma=0.5).verdicts
    assert_allclose(found.state, x, atol=1e-9)
    assert_allclose(found.cov, P, atol=1e-9)


def test_matrices_with_parameters_serve_a_built_in_profile():
    t, _, z = wander(1, 30, axes=1, irregular=True)
    model = {"name": "linear", "A": [[0, "0.5*two"], [0, "-drag"]], "G": [0, 1], "initial_covariance": 9e4}
    found = track(t, z, filter="kalman", model={**model, "parameters": {"two": 2.0, "drag": 0.0}})
    assert_allclose(found.verdicts.state, track(t, z, filter="kalman").verdicts.state, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": [[0, 1], [0]]}, "A should be a list of rows of equal length"),
        ({"A": [[0, 1], [0, "-k"]]}, "A has the entry '-k'"),
        ({"H": [1, 0, 0]}, "H is 1 × 3, and should have 2 columns"),
        ({"Q": [[1, 2], [2, 1]]}, "Q is a covariance"),
        ({"F": 1}, "either A"),
        ({"u": 1}, "B is needed"),
        ({"states": ["t", "v"]}, "another column"),
        ({"H": None}, "needs H"),
    ],
)
def test_a_wrong_matrix_is_named(change, words):
    with pytest.raises(ConfigError, match=words):
        engine_for({**SPRING, **change})


def test_the_integrated_flow_equals_the_exact_one():
    for ours, exact in zip(step(PYTHON_SPRING, [1, 2], 0, 5.0), step(SPRING, [1, 2], 0, 5.0), strict=True):
        assert_allclose(ours, exact, atol=1e-7)


def test_a_discrete_python_model_repeats_its_step():
    x, F = np.array([1.0, 2.0]), np.eye(2)
    for t in (4.0, 4.5, 5.0):
        F = [[0.9, 0.2 * np.cos(x[1])], [0.1, 0.8]] @ F
        x = np.array([0.9 * x[0] + 0.2 * np.sin(x[1]) + 0.1 * np.cos(t), 0.8 * x[1] + 0.1 * x[0]])
    found = step({**GROWTH, "step": 0.5}, [1, 2], 4.0, 1.5)
    assert_allclose(found[0], x, rtol=1e-13)
    assert_allclose(found[1], F, rtol=1e-13)


def test_the_falling_body_follows_scipy_and_its_derivative():
    def fall(x):
        rate = lambda t, x: [-x[1], 9.80665 - x[2] * x[1] ** 2 * np.exp(-1.64e-4 * x[0]), 0]  # noqa: E731
        return solve_ivp(rate, (0, 6), x, method="DOP853", rtol=1e-13, atol=1e-13).y[:, -1]

    x = np.array([50_000, 6000, 3e-3])
    moved, F, _ = step("falling-body", x, 0, 6.0)
    assert_allclose(moved, fall(x), rtol=1e-7)
    assert_allclose(
        F.T, [(fall(x + d) - fall(x - d)) / (2 * d.sum()) for d in np.diag(1e-4 * x)], rtol=1e-5, atol=1e-12
    )


def test_the_worked_example_finds_its_sensors_bias():
    folder = ROOT / "examples" / "models"
    table = run_table("run", folder / "pendulum.csv", "--config", folder / "pendulum.toml")
    assert table["sigma_bias"][-1] < 0.003
    assert abs(table["bias"][-1] - 0.15) < 3 * table["sigma_bias"][-1]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def rate(x)\n", r"own.py, line 1: expected ':'"),
        ("import nothing_like_it\n", "line 1: ModuleNotFoundError"),
        ("def rate(x):\n    return x[0], x[0]\n", "rate returns 2 numbers, and should return 1"),
        ("def rate(x):\n    return x[3]\n", "line 2: rate fails at the initial state: IndexError"),
        ("def rate(x, p):\n    return p.mass\n", "line 2: .*mass"),
        ("def rate(x, u):\n    return u\n", "should take the state, then any of t, dt and p"),
        ("def rate(x):\n    x[0]\n", "should return a number"),
        ("def other(x):\n    return x\n", "should define either rate"),
        (
            "import statistics\ndef rate(x):\n    return statistics.fmean(x)\n",
            "line 3: rate cannot be compiled: .*fmean",
        ),
    ],
)
def test_a_wrong_python_file_is_explained(tmp_path, source, words):
    (tmp_path / "own.py").write_text(source + "def measure(x):\n    return x[0]\n")
    with pytest.raises(ConfigError, match=words):
        run([0.0], [1.0], {"name": "python", "file": str(tmp_path / "own.py"), "states": ["x"]})


def test_a_function_that_raises_in_service_restarts_its_track(tmp_path):
    (tmp_path / "own.py").write_text("def rate(x):\n    return x[7] if x[0] > 5 else 0.0\n")
    model = {"name": "python", "file": str(tmp_path / "own.py"), "states": ["x"]}
    config = {"profiles": {"own": {"model": {**model, "axes": 0}, "filter": "ekf"}}}
    with pytest.raises(ConfigError, match="needs measure"):
        Engine(config)
    (tmp_path / "own.py").write_text((tmp_path / "own.py").read_text() + "def measure(x):\n    return x\n")
    found = engine_for(model).process(batch_of([0, 1, 2], [9.0, 1.0, 1.0])).verdicts
    assert found.status_names == ["started", "started", "accepted"]
    assert_allclose(found.state[1:], 1.0, atol=1e-5)
