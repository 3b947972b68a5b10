"""One target seen by a radar, with six states: the whole tracker against the peers' bare filters."""

import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from benchmarks.harness import Figure, Trial, report, speedup, timed
from kalmand import Batch, Engine
from kalmand.estimation.parts import Floats

Q_DENSITY, SIGMA, PARTICLES = 0.1, np.array([30.0, 0.1, 0.1]), 1000
START, SPREAD = np.array([20e3, 30e3, 5e3, 30.0, -10.0, 1.0]), np.diag(np.repeat([50.0, 3.0], 3) ** 2)
F = np.kron([[1, 1], [0, 1]], np.eye(3))
Q = Q_DENSITY * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(3))
RADAR = {"sensors": {"radar": {"profile": "space", "type": "radar", "sigma": SIGMA.tolist()}}}
# The same motion as matrices, which has no kernels of its own.
GENERAL = {"name": "linear", "F": F.tolist(), "Q": (Q / Q_DENSITY).tolist(), "initial_covariance": 300.0**2}


def look(x: Floats) -> Floats:
    ground = math.hypot(x[0], x[1])
    return np.array(
        [math.hypot(ground, x[2]), math.degrees(math.atan2(x[0], x[1])), math.degrees(math.atan2(x[2], ground))]
    )


def slope(x: Floats) -> Floats:
    east, north, up = x[:3].tolist()
    ground, distance = math.hypot(east, north), math.hypot(east, north, up)
    turn, tilt = math.degrees(1 / ground**2), math.degrees(1 / distance**2)
    return np.array(
        [
            [east / distance, north / distance, up / distance, 0, 0, 0],
            [turn * north, -turn * east, 0, 0, 0, 0],
            [-tilt * east * up / ground, -tilt * north * up / ground, tilt * ground, 0, 0, 0],
        ]
    )


def looks(count: int) -> Floats:
    straight = (np.append(START[:3] + k * START[3:], START[3:]) for k in range(count))
    return np.array([look(x) for x in straight]) + np.random.default_rng(1).normal(size=(count, 3)) * SIGMA


def ours(name: str, z: Floats, model: Any = None, **options: Any) -> Trial:
    batch = Batch.of(id=["a"] * len(z), t=np.arange(len(z)), z=z, sensor="radar")

    def trial() -> float:
        engine = Engine(RADAR, filter=name, q=Q_DENSITY, options=options, **({"model": model} if model else {}))
        engine.profile("space")
        return timed(lambda: engine.process(batch), len(z))

    return trial


def filterpy(name: str, z: Floats) -> Trial:
    from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

    def work() -> None:
        if name == "ekf":
            peer, models = ExtendedKalmanFilter(6, 3), [slope, look]
        else:
            peer, models = (
                UnscentedKalmanFilter(6, 3, 1, look, lambda x, dt: F @ x, MerweScaledSigmaPoints(6, 1, 2, 0)),
                [],
            )
        peer.x, peer.P, peer.F, peer.Q, peer.R = START.copy(), SPREAD.copy(), F, Q, np.diag(SIGMA**2)
        for row in z[1:]:
            peer.predict()
            peer.update(row, *models)

    return lambda: timed(work, len(z) - 1)


def stone_soup(z: Floats) -> Trial:
    from stonesoup.models.measurement.nonlinear import CartesianToElevationBearingRange
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.predictor.particle import ParticlePredictor
    from stonesoup.resampler.particle import ESSResampler
    from stonesoup.types.array import StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import ParticleState
    from stonesoup.updater.particle import ParticleUpdater

    noise = np.diag(np.append(np.radians(SIGMA[:0:-1]), SIGMA[0]) ** 2)
    sensor = CartesianToElevationBearingRange(ndim_state=6, mapping=(0, 2, 4), noise_covar=noise)
    predictor = ParticlePredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(Q_DENSITY)] * 3))
    updater, begun = ParticleUpdater(sensor, resampler=ESSResampler()), datetime(2020, 1, 1)
    detections = [
        Detection(
            [math.radians(elevation), math.radians(90 - azimuth), distance], timestamp=begun + timedelta(seconds=k)
        )
        for k, (distance, azimuth, elevation) in enumerate(z)
    ]
    cloud = np.random.default_rng(2).multivariate_normal(START, SPREAD, PARTICLES).T[[0, 3, 1, 4, 2, 5]]

    def work() -> None:
        state = ParticleState(StateVectors(cloud), log_weight=np.full(PARTICLES, -math.log(PARTICLES)), timestamp=begun)
        for detection in detections[1:]:
            state = updater.update(SingleHypothesis(predictor.predict(state, timestamp=detection.timestamp), detection))

    return lambda: timed(work, len(z) - 1)


def figures() -> Iterator[Figure]:
    z = looks(10_000)
    for name in ("ekf", "ukf"):
        yield speedup(f"{name} on a radar, against FilterPy", ours(name, z), filterpy(name, z[:500]))
    general = ours("ekf", z, GENERAL)
    yield speedup("ekf on a radar with a general model, against FilterPy", general, filterpy("ekf", z[:500]))
    title = f"particle ({PARTICLES}) on a radar, against Stone Soup"
    yield speedup(title, ours("particle", z[:100], particles=PARTICLES), stone_soup(z[:100]), rounds=3)


if __name__ == "__main__":
    report(figures())
