"""What users would run instead, doing the bare filtering of the standard work and nothing else."""

import numpy as np
from filterpy.kalman import FixedLagSmoother, KalmanFilter
from simdkalman import primitives

from benchmarks.harness import Trial, timed
from benchmarks.workload import BATCH_ROWS, PROCESS_NOISE, SIGMA, F, H, R

_MEASUREMENTS = np.random.default_rng(0).normal(0, SIGMA, (10_000, 3))


def filterpy_kalman() -> Trial:
    """One filter in a loop, so with no lookup and everything in the cache."""
    kalman = KalmanFilter(6, 3)
    kalman.F, kalman.Q, kalman.H, kalman.R = F, PROCESS_NOISE, H, R

    def work() -> None:
        for z in _MEASUREMENTS:
            kalman.predict()
            kalman.update(z)

    return lambda: timed(work, len(_MEASUREMENTS))


def filterpy_fixed_lag(lag: int) -> Trial:
    """It gives means only."""

    def work() -> None:
        smoother = FixedLagSmoother(6, 3, N=lag)
        smoother.F, smoother.Q, smoother.H, smoother.R = F, PROCESS_NOISE, H, R
        for z in _MEASUREMENTS[:3000, :, np.newaxis]:
            smoother.smooth(z)

    return lambda: timed(work, 3000)


def simdkalman() -> Trial:
    """1,000 tracks in step."""

    def work() -> None:
        mean, cov = np.zeros((BATCH_ROWS, 6, 1)), np.tile(np.eye(6), (BATCH_ROWS, 1, 1))
        for z in np.tile(_MEASUREMENTS.reshape(-1, BATCH_ROWS, 3, 1), (5, 1, 1, 1)):
            mean, cov = primitives.update(*primitives.predict(mean, cov, F, PROCESS_NOISE), H, R, z)

    return lambda: timed(work, 5 * len(_MEASUREMENTS))
