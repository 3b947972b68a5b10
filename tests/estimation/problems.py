"""Seeded runs of each built-in model and of two classic nonlinear ones, simulated without kalmand."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from kalmand import Batch
from tests.estimation.common import MODELS, SPRING, engine_for, radar_view

MU, SPIN, RADIUS = 3.986004418e14, 7.292115146706979e-5, 6378e3


@dataclass(frozen=True)
class Runs:
    model: object
    settings: dict
    t: np.ndarray
    truth: np.ndarray
    """[run, step, state]"""
    z: np.ndarray

    @property
    def batch(self):
        runs, steps, m = self.z.shape
        return Batch.of(
            id=np.repeat(np.arange(runs), steps), t=np.tile(self.t, runs), z=self.z.reshape(-1, m), sensor="s"
        )

    def engine(self, name, options=None, **settings):
        return engine_for(self.model, name, options, **{"gate": 0.999, **self.settings, **settings})

    def errors(self, state):
        return state.reshape(*self.truth.shape[:2], -1)[:, :, : self.truth.shape[2]] - self.truth

    def nees(self, state, cov):
        """Of each state on its own."""
        variances = np.diagonal(cov, axis1=1, axis2=2).reshape(*self.truth.shape[:2], -1)
        return self.errors(state) ** 2 / variances[:, :, : self.truth.shape[2]]


def flow(rng, rate, x, density, t, substeps=20):
    """The midpoint rule for all runs at once, with a kick of noise in each substep. x is [state, run]."""
    path, h = [x], (t[1] - t[0]) / substeps
    for _ in t[1:]:
        for _ in range(substeps):
            x = x + h * np.array(rate(x + h / 2 * np.array(rate(x))))
            x = x + np.sqrt(h * np.array(density))[:, None] * rng.normal(size=x.shape)
        path.append(x)
    return np.transpose(path, (2, 0, 1))


def drawn(rng, mean, variances, runs):
    return rng.normal(mean, np.sqrt(variances), (runs, len(mean))).T


def kinematic(rng, runs, name):
    t, order, model = np.arange(60.0), 3 if name in ("constant-acceleration", "singer") else 2, {"name": name}
    q, start = 0.01 if order == 3 else 0.2, [3000, 4000, 10, -5, 0, 0][: 2 * order]
    A = np.eye(2 * order, k=2) - np.diag([0, 0, 0, 0, 0.05, 0.05][: 2 * order]) * (name == "singer")
    rate, density, spread = (lambda x: A @ x), [0] * (2 * order - 2) + [q, q], [1e4, 1e4, 25, 25, 0.1, 0.1][: 2 * order]
    if name == "coordinated-turn":
        rate = lambda x: [x[2], x[3], -np.radians(x[4]) * x[3], np.radians(x[4]) * x[2], 0 * x[4]]  # noqa: E731
        start, density, spread = [3000, 4000, 40, -20, 0], [*density, 0.1], [*spread, 4]
    truth = flow(rng, rate, drawn(rng, start, spread, runs), density, t)
    z = truth[:, :, :2] + rng.normal(0, 5, (runs, len(t), 2))
    return Runs(model, {"frame": "plane", "q": q, "sigma": 5}, t, truth, z)


def spring(rng, runs):
    t, model = np.arange(60) / 4, {**SPRING, "Q": [0.2, 0.5]}
    truth = flow(rng, lambda x: np.array(SPRING["A"]) @ x, drawn(rng, [1, 0], [2, 3], runs), model["Q"], t)
    return Runs(model, {"q": 1, "sigma": 0.3}, t, truth, truth @ [[1], [0.5]] + rng.normal(0, 0.3, (runs, len(t), 1)))


def falling_body(rng, runs):
    t, start, spread = np.arange(60) / 2, [90_000, 6000, 3e-3], [1e6, 4e5, 1e-6]
    x = drawn(rng, start, spread, runs)
    x[2] = x[2].clip(1e-3)
    rate = lambda x: [-x[1], 9.80665 - x[2] * x[1] ** 2 * np.exp(-1.64e-4 * x[0]), 0 * x[2]]  # noqa: E731
    truth = flow(rng, rate, x, [0, 1, 0], t, 100)
    z = np.hypot(30_000, truth[:, :, :1]) + rng.normal(0, 30, (runs, len(t), 1))
    return Runs("falling-body", {"q": 1, "sigma": 30}, t, truth, z)


def orbit(rng, runs):
    t, sigma = 10.0 * np.arange(40), [100, 0.01, 0.01]
    x = drawn(rng, [6950e3, -1000e3, 400e3, 1000, 7000, 2000], [1e9] * 3 + [1e4] * 3, runs)
    rate = lambda x: [*x[3:], *(-MU * x[:3] / np.linalg.norm(x[:3], axis=0) ** 3)]  # noqa: E731
    truth, c, s = flow(rng, rate, x, [0] * 3 + [1e-4] * 3, t, 100), np.cos(SPIN * t), np.sin(SPIN * t)
    X, Y, Z = np.moveaxis(truth[:, :, :3], 2, 0)
    local = np.stack([c * Y - s * X, Z, c * X + s * Y - RADIUS], axis=2)
    z = radar_view(local.reshape(-1, 3)).reshape(local.shape) + rng.normal(0, sigma, local.shape)
    station = {"type": "station", "site": [0, 0], "sidereal_time": 0, "earth_radius": RADIUS, "sigma": sigma}
    return Runs("orbit", {"q": 1e-4, "sensor": station}, t, truth, z)


def pendulum(rng, runs):
    t, numbers = np.arange(100) / 20, {"Q": [0, 0.01], "initial_state": [1.5, 0], "initial_covariance": [0.1, 0.1]}
    truth = flow(rng, lambda x: [x[1], -9.81 * np.sin(x[0])], drawn(rng, [1.5, 0], [0.1, 0.1], runs), numbers["Q"], t)
    model = {"name": "python", "file": str(MODELS / "pendulum.py"), "states": ["angle", "rate"], **numbers}
    z = np.sin(truth[:, :, :1]) + rng.normal(0, 0.1**0.5, (runs, len(t), 1))
    return Runs(model, {"q": 1, "sigma": 0.1**0.5}, t, truth, z)


def growth_step(x, t):
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t)


def squared_growth(rng, runs):
    t, path = np.arange(50.0), [rng.normal(0.1, 5**0.5, runs)]
    for now in t[:-1]:
        path.append(growth_step(path[-1], now) + rng.normal(0, 10**0.5, runs))
    truth, numbers = np.transpose(path)[:, :, None], {"Q": 10, "initial_state": 0.1, "initial_covariance": 5}
    model = {"name": "python", "file": str(MODELS / "squared_growth.py"), "states": ["s"], **numbers}
    return Runs(model, {"q": 1, "sigma": 1, "gate": "off"}, t, truth, truth**2 / 20 + rng.normal(size=truth.shape))


_OTHERS = {"linear": spring, "falling-body": falling_body, "orbit": orbit, "python": pendulum, "growth": squared_growth}


@cache
def runs_of(name, runs=20, seed=0):
    rng = np.random.default_rng(seed)
    return _OTHERS[name](rng, runs) if name in _OTHERS else kinematic(rng, runs, name)
