"""Filters that do less than the Kalman filter: with fewer states, or with one gain."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_are

from kalmand.estimation.parts import Floats
from kalmand.estimation.smoothers.chain import Chain, Estimates


def reduced_order(chain: Chain, C: ArrayLike) -> Estimates:
    """The minimum-variance estimator of C x that remembers nothing but its own estimate.

    Each step predicts the whole state by its regression on that estimate, updates it, and keeps the part C x. Its
    gains depend on no measurement. `cov` is the true covariance of its error.
    """
    keep, (steps, n) = np.atleast_2d(np.asarray(C, float)), chain.d.shape
    if keep.shape[1] != n:
        raise ValueError(f"C has {keep.shape[1]} columns, and the chain {n} states")
    found = Estimates(np.empty((steps, len(keep))), np.empty((steps, len(keep), len(keep))))
    mean, x, explained, P = np.zeros(n), np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
    for k, (F, d, Q, H, z) in enumerate(zip(chain.F, chain.d, chain.Q, chain.H, chain.z, strict=True)):
        shared = explained @ keep.T  # the covariance of the state with the estimate that is kept
        regression = shared @ _inverse(keep @ shared)
        remembered = regression @ shared.T
        x, mean = F @ (mean + regression @ keep @ (x - mean)) + d, F @ mean + d
        P = F @ (P + (explained - remembered)) @ F.T + Q
        S = H @ P @ H.T + np.eye(len(H))
        K = np.linalg.solve(S, H @ P).T
        x, kept = x + K @ (z - H @ x), np.eye(n) - K @ H
        P, explained = kept @ P @ kept.T + K @ K.T, F @ remembered @ F.T + K @ S @ K.T
        found.state[k], found.cov[k] = keep @ x, keep @ P @ keep.T
    return found


def steady_gain(*, F: ArrayLike, H: ArrayLike, Q: ArrayLike, R: ArrayLike) -> tuple[Floats, Floats]:
    """The gain that the Kalman filter settles at, and its covariance before an update."""
    sensor, noise = np.atleast_2d(H), np.atleast_2d(R)
    P = solve_discrete_are(np.atleast_2d(F).T, sensor.T, np.atleast_2d(Q), noise)
    return np.linalg.solve(sensor @ P @ sensor.T + noise, sensor @ P).T, P


def _inverse(spread: Floats) -> Floats:
    """Whatever the units of the states; directions without variance are left out."""
    scale = np.sqrt(np.where(np.diag(spread) > 0, np.diag(spread), 1.0))
    return np.asarray(np.linalg.pinv(spread / np.outer(scale, scale), 1e-13, hermitian=True) / np.outer(scale, scale))
