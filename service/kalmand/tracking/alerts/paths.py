"""The paths that a state and its covariance allow: straight lines, from a fixed, even sample of the Gaussian."""

from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.linalg import cholesky
from kalmand.jit.decorators import inline, kernel, summing
from kalmand.jit.memory import Matrix, Vector, matrix, matrix_at
from kalmand.tracking.alerts.layout import SAMPLES, Watch

SURE, UNSURE = 20.0, 6.0
"""χ² of a velocity: from which it is taken to be motion, and below which it no longer is."""


@cache
def standard_samples() -> NDArray[np.float64]:
    """6 × SAMPLES: Halton's points and their opposites, made to have exactly the unit covariance."""
    normal = NormalDist()

    def halton(number: int, base: int) -> float:
        return (number % base + halton(number // base, base)) / base if number else 0.0

    half = np.array(
        [[normal.inv_cdf(halton(n + 1, base)) for n in range(SAMPLES // 2)] for base in (7, 5, 13, 2, 3, 11)]
    )
    whole = np.hstack([half, -half])
    return np.ascontiguousarray(np.linalg.solve(np.linalg.cholesky(whole @ whole.T / SAMPLES), whole))


@summing
def _scatter(x: Vector, L: Matrix, samples: Matrix, paths: Matrix) -> None:
    for i in range(6):
        for n in range(SAMPLES):
            paths[i, n] = x[i]
        for j in range(i + 1):
            weight = L[i, j]
            if weight:
                for n in range(SAMPLES):
                    paths[i, n] += weight * samples[j, n]


@kernel
def draw_paths(watch: Watch, x: Vector, P: Matrix, paths: Matrix) -> None:
    """Each column of `paths` becomes a position and a velocity."""
    L = matrix(6, 6)
    cholesky(P, L)
    _scatter(x, L, matrix_at(watch.samples, 6, SAMPLES), paths)


@inline
def motion_evidence(x: Vector, P: Matrix) -> float:
    """The speed squared, over its variance."""
    variance = 0.0
    for i in range(3, 6):
        for j in range(3, 6):
            variance += x[i] * P[i, j] * x[j]
    squared = x[3] ** 2 + x[4] ** 2 + x[5] ** 2
    return squared * squared / (variance + 1e-300)
