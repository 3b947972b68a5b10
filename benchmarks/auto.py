"""`auto` against FilterPy's two-model IMM, on 3-D tracks."""

from collections.abc import Iterator
from itertools import count

import numpy as np
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import IMMEstimator, KalmanFilter

from benchmarks.harness import SEEDED, Figure, Trial, report, slowdown, speedup, timed
from kalmand import Batch, Engine

TRACKS, BATCH, SIGMA = 10_000, 1_000, 10.0
_SETTLING_SCANS, _PEER_UPDATES = 20, 500


def ours(engine: Engine) -> Trial:
    rng, ids, times = np.random.default_rng(0), [f"t{index}" for index in range(TRACKS)], count()
    velocity = rng.normal(0, 100, (TRACKS, 3))

    def scan() -> float:
        t = float(next(times))
        whole = Batch(ids, np.full(TRACKS, t), t * velocity + rng.normal(0, SIGMA, velocity.shape))
        batches = [whole.take(slice(first, first + BATCH)) for first in range(0, TRACKS, BATCH)]
        return timed(lambda: [engine.process(batch).profile for batch in batches], TRACKS)

    for _ in range(_SETTLING_SCANS):
        scan()
    return scan


def filterpy_imm() -> Trial:
    filters = [KalmanFilter(6, 3) for _ in range(2)]
    for each, q in zip(filters, (1.0, 100.0), strict=True):
        each.F, each.H, each.R = np.kron([[1, 1], [0, 1]], np.eye(3)), np.eye(3, 6), SIGMA**2 * np.eye(3)
        each.Q = np.kron(Q_continuous_white_noise(2, 1.0, q), np.eye(3))
    imm = IMMEstimator(filters, np.array([0.5, 0.5]), np.array([[0.95, 0.05], [0.05, 0.95]]))
    measurements = np.random.default_rng(0).normal(0, SIGMA, (_PEER_UPDATES, 3))

    def loop() -> None:
        for z in measurements:
            imm.predict()
            imm.update(z)

    return lambda: timed(loop, _PEER_UPDATES)


def figures() -> Iterator[Figure]:
    peer, engine = filterpy_imm(), Engine(filter="auto")
    plain = ours(engine)
    yield speedup("auto, nothing given, against FilterPy's two-model IMM", plain, peer)
    yield slowdown("auto, time at lag 10 over that without", ours(Engine(filter="auto", lag=10)), plain, rounds=15)
    for frame in ("plane", "space"):
        size = engine.profile(frame).storage.dtype.itemsize / 1000
        yield Figure(f"auto, memory a track ({frame})", size, "KB", noise=SEEDED)
    yield speedup("imm, two models, against FilterPy's", ours(Engine(filter="imm", sigma=SIGMA)), peer)


if __name__ == "__main__":
    report(figures())
