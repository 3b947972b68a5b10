"""Models, and a plain Kalman filter to check against."""

from pathlib import Path

import numpy as np
from filterpy.kalman import KalmanFilter

from kalmand import Batch, Engine

MODELS = Path(__file__).parent / "models"
CONSTANT = {"name": "linear", "A": 0, "Q": 0, "H": 1}
SPRING_NUMBERS = {"Q": [[0.2, 0.1], [0.1, 0.5]], "initial_state": [1, 0], "initial_covariance": [2, 3]}
SPRING = {"name": "linear", "A": [[0, 1], [-2, -0.3]], "H": [1, 0.5], **SPRING_NUMBERS}
PYTHON_SPRING = {"name": "python", "file": str(MODELS / "spring.py"), "states": ["x1", "x2"], **SPRING_NUMBERS}
GROWTH = {"name": "python", "file": str(MODELS / "growth.py"), "states": ["a", "b"], "Q": 0.04, "initial_covariance": 1}


def cubic(a, b, Q, mean, variance):
    numbers = {"parameters": {"a": a, "b": b}, "Q": Q, "initial_state": mean, "initial_covariance": variance}
    return {"name": "python", "file": str(MODELS / "cubic.py"), "states": ["x"], **numbers}


def engine_for(model, filter="kalman", options=None, sensor=None, **settings):
    profile = {"model": model, "filter": filter, "options": options or {}, "gate": "off", **settings}
    return Engine({"profiles": {"own": profile}, "sensors": {"s": {"profile": "own", **(sensor or {})}}})


def batch_of(t, z, **columns):
    return Batch.of(id=["a"] * len(t), t=t, z=z, sensor="s", **columns)


def run(t, z, model, filter="kalman", options=None, **settings):
    return engine_for(model, filter, options, **settings).process(batch_of(t, z))


def filterpy_run(z, F, Q, H, R, x0, P0):
    """The prior holds just before the first measurement. F and Q are given once, or for each step."""
    n, steps = len(x0), len(z)
    peer = KalmanFilter(n, len(np.atleast_2d(H)))
    peer.x, peer.P, peer.H, peer.R = np.array(x0, float), np.array(P0, float), np.atleast_2d(H), np.atleast_2d(R)
    F, Q = (list(np.broadcast_to(each, (steps, n, n))) for each in (F, Q))
    states, covariances = [], []
    for k in range(steps):
        if k:
            peer.predict(F=F[k], Q=Q[k])
        peer.update(z[k])
        states.append(peer.x.copy())
        covariances.append(peer.P.copy())
    return np.array(states), np.array(covariances)


def radar_view(position):
    east, north, up = position.T
    angles = np.degrees([np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))])
    return np.column_stack([np.linalg.norm(position, axis=1), *angles])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
