"""The paths that a state and its covariance allow: straight lines, from a fixed, even sample of the Gaussian."""

from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.numerics.linalg import cholesky
from kalmand.jit.decorators import inline, kernel, summing
from kalmand.jit.memory import Matrix, Vector, matrix, matrix_at
from kalmand.tracking.alerts.layout import SAMPLES, AlertTable, Estimate

SURE, UNSURE = 20.0, 6.0
"""χ² of a velocity: from which it is taken to be motion, and below which it no longer is."""
_BASELINE, _LEARNING = 0.25, 0.2


@cache
def standard_samples() -> NDArray[np.float64]:
    """6 × SAMPLES: Halton's points each beside its opposite, made to have exactly the unit covariance."""
    normal = NormalDist()

    def halton(number: int, base: int) -> float:
        return (number % base + halton(number // base, base)) / base if number else 0.0

    half = np.array(
        [[normal.inv_cdf(halton(n + 1, base)) for n in range(SAMPLES // 2)] for base in (7, 5, 13, 2, 3, 11)]
    )
    whole = np.stack([half, -half], axis=2).reshape(6, SAMPLES)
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
def draw_paths(table: AlertTable, x: Vector, P: Matrix, paths: Matrix) -> None:
    """Each column of `paths` becomes a position and a velocity."""
    L = matrix(6, 6)
    cholesky(P, L)
    _scatter(x, L, matrix_at(table.samples, 6, SAMPLES), paths)


@inline
def _steady_q(P: Matrix, first: int, end: int) -> float:
    """The q at which a constant-velocity filter settles on this covariance, in these axes: P_vv² / 2 P_xv."""
    rates = mixed = 0.0
    for a in range(first, end):
        rates, mixed = rates + P[3 + a, 3 + a], mixed + P[a, 3 + a]
    return rates * rates / (2.0 * mixed * (end - first)) if mixed > 0.0 else np.inf


@kernel
def find_q(table: AlertTable, estimate: Estimate, own_q: float, is_first: bool) -> None:
    """For a filter that finds its q. That allows for maneuvers which may be absent, so go by the covariance, where
    positions alone have shaped it; but by no less than the velocity has really wandered.
    """
    anchor, x, P, axes = estimate.anchor, estimate.state, estimate.cov, min(table.axes, 2)
    age, variance = estimate.t - anchor[0], P[3, 3] + P[4, 4]
    if is_first:
        estimate.seen_q = 0.0
    elif age >= _BASELINE * table.horizon:
        wandered = (x[3] - anchor[1]) ** 2 + (x[4] - anchor[2]) ** 2 - variance - anchor[3]
        estimate.seen_q = max(estimate.seen_q + _LEARNING * (wandered / (axes * age) - estimate.seen_q), 0.0)
    if is_first or not 0.0 <= age < _BASELINE * table.horizon:
        anchor[0], anchor[1], anchor[2], anchor[3] = estimate.t, x[3], x[4], variance
    estimate.q = own_q if estimate.reports_velocity else max(min(own_q, _steady_q(P, 0, axes)), estimate.seen_q)
    estimate.q_up = min(own_q, _steady_q(P, 2, 3))


@inline
def motion_evidence(x: Vector, P: Matrix) -> float:
    """The speed squared, over its variance."""
    variance = 0.0
    for i in range(3, 6):
        for j in range(3, 6):
            variance += x[i] * P[i, j] * x[j]
    squared = x[3] ** 2 + x[4] ** 2 + x[5] ** 2
    return squared * squared / (variance + 1e-300)  # type: ignore[no-any-return]
