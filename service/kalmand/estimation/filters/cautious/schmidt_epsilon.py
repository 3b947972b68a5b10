"""Schmidt's ε: the Kalman gain plus ε H⁺ R S⁻¹, which leans towards the newest measurement.

The gain comes from the Kalman filter's own covariance. The published one is that of the gain really used.
Where a nonlinear sensor is flat, H⁺ is without bound, so it is damped by how much H changes within the noise.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from kalmand.estimation import gaussian
from kalmand.estimation.gaussian import (
    apply_gain,
    covariance_of,
    extra_of,
    gaussian_filter,
    innovation_covariance,
    judge,
    mean_of,
)
from kalmand.estimation.interface import Innovation, Observation, Setup, call_linearise, dynamics_at, noise
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import (
    add_congruent,
    add_scaled,
    add_symmetric_product,
    cholesky,
    copy,
    divide,
    fill,
    multiply_transposed,
)
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import Matrix, Vector, address_of, matrix, matrix_at, vector, vector_at

_PROBES = (-2.0, -0.76, 0.76, 2.0)  # standard deviations; no period divides them all


class EpsilonOptions(Options):
    epsilon: Annotated[float, Field(ge=0, le=1)] = 0.1


def build(problem: Problem) -> Filter:
    n, epsilon = problem.motion.size, np.array([problem.options(EpsilonOptions).epsilon])
    extra: dict[str, tuple[int, ...]] = {"kalman_covariance": (n, n)}
    return gaussian_filter(problem.motion, extra, start=start, predict=predict, update=update, parameters=epsilon)


@view
def kalman_covariance_of(setup: Setup, estimate: Vector) -> Matrix:
    return matrix_at(address_of(extra_of(setup, estimate)), setup.size, setup.size)


@kernel
def start(setup: Setup, observation: Observation, x: Vector, P: Matrix, estimate: Vector) -> None:
    gaussian.start(setup, observation, x, P, estimate)
    copy(P, kalman_covariance_of(setup, estimate))


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    dynamics, F, Q = dynamics_at(setup.dynamics), matrix(setup.size, setup.size), matrix(setup.size, setup.size)
    call_linearise(dynamics.linearise, (dynamics, mean_of(setup, before), t, dt, mean_of(setup, after), F, Q))
    P, kalman_P = covariance_of(setup, after), kalman_covariance_of(setup, after)
    fill(P, 0.0)
    add_scaled(boost, Q, P)
    copy(P, kalman_P)
    add_congruent(F, covariance_of(setup, before), P)
    add_congruent(F, kalman_covariance_of(setup, before), kalman_P)


@kernel
def add_bending(observation: Observation, x: Vector, H: Matrix, HHt: Matrix) -> None:
    """Add the mean square change of H over the states at which one measurement alone might put the target."""
    m, n = H.shape
    L, R_root, reach, moved, change, y = matrix(m, m), matrix(m, m), matrix(m, m), vector(n), matrix(m, n), vector(m)
    cholesky(HHt, L)
    cholesky(noise(observation), R_root)
    divide(R_root, L, reach)
    for k in range(m):
        for share in _PROBES:
            for j in range(n):
                moved[j] = x[j]
                for i in range(m):
                    moved[j] += share * H[i, j] * reach[k, i]
            linearised_residual(observation, moved, y, change)
            add_scaled(-1.0, H, change)
            for i in range(m):
                for j in range(n):
                    if not math.isfinite(change[i, j]):  # beyond what the sensor can see
                        change[i, j] = H[i, j]
            add_symmetric_product(1.0 / len(_PROBES), change, change, HHt)


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    x, P, kalman_P = mean_of(setup, estimate), covariance_of(setup, estimate), kalman_covariance_of(setup, estimate)
    n, m, R = setup.size, observation.size, noise(observation)
    y, H, PHt, S, L = vector(m), matrix(m, n), matrix(n, m), matrix(m, m), matrix(m, m)
    linearised_residual(observation, x, y, H)
    innovation_covariance(P, H, R, PHt, S)
    if not judge(y, S, observation.threshold, innovation, L):
        gaussian.observe(x, P, observation, innovation)  # rejects it too, and widens P after a near miss
        return
    share, numerator, K, unused = matrix(m, m), matrix(n, m), matrix(n, m), vector(n)
    multiply_transposed(H, H, S)
    if observation.measure:
        add_bending(observation, x, H, S)
    cholesky(S, L)
    divide(R, L, share)  # R (H Hᵀ)⁻¹
    innovation_covariance(kalman_P, H, R, numerator, S)
    cholesky(S, L)
    divide(numerator, L, K)
    copy(x, unused)
    apply_gain(unused, kalman_P, y, H, R, numerator, K)
    for i in range(n):
        for j in range(m):
            for k in range(m):
                numerator[i, j] += vector_at(setup.parameters, 1)[0] * H[k, i] * share[j, k]
    divide(numerator, L, K)
    apply_gain(x, P, y, H, R, PHt, K)
