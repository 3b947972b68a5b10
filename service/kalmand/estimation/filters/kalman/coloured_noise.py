"""The Kalman filter for noise that is coloured, or correlated between the process and the measurement.

Noise with a memory joins the state, unpublished, as Gauss–Markov processes of unit variance: the process noise of a
step is √Q e and the coloured measurement noise is √R c, with Cholesky factors. So any Δt, and smoothing, just work.
"""

import math
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy.linalg import block_diag

from kalmand.estimation import gaussian
from kalmand.estimation.filters.kalman.information import has_fix
from kalmand.estimation.gaussian import correct, covariance_of, extra_of, gaussian_filter, mean_of
from kalmand.estimation.interface import Dynamics, Innovation, Observation, Setup, call_linearise, dynamics_at, noise
from kalmand.estimation.models.matrices import Matrices, Written
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import (
    add_symmetric_product,
    cholesky,
    copy,
    divide,
    fill,
    multiply,
    multiply_transposed,
)
from kalmand.estimation.options import NonNegative, Options
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import (
    Address,
    Block,
    Matrix,
    Vector,
    address_of,
    matrix,
    matrix_at,
    record_at,
    vector,
    vector_at,
)


class ColourOptions(Options):
    measurement_tau: NonNegative = 0.0
    """Seconds over which the measurement noise's correlation falls by e."""
    white_share: Annotated[float, Field(ge=0, le=1)] = 0.01
    """Of the variance of coloured measurement noise."""
    process_tau: NonNegative = 0.0
    correlation: Written = 0.0
    """C in Cov(w, v) = √Q C √Rᵀ. A number is the diagonal."""
    correlated_step: Literal["before", "after"] = "before"


class Colour:
    inner: Address
    process_states: int
    measurement_states: int
    process_tau: float
    measurement_tau: float
    acts_later: bool
    width: int
    mixing: Address
    """The whitened measurement noise is this matrix times the added states, plus white noise."""
    prior: Address


colour_at = record_at(Colour)


def build(problem: Problem) -> Filter:
    options, motion, read = problem.options(ColourOptions), problem.motion, Matrices(problem.where)
    n, m = motion.size, problem.sensors[-1].size
    if len(problem.sensors) > 2 and any(sensor.size != m for sensor in problem.sensors[1:]):
        raise problem.refuse("needs sensors that report equally many numbers")
    if isinstance(options.correlation, list):
        C = read.matrix("correlation", options.correlation, n, m)
    else:
        C = read.vector("correlation", options.correlation, 1) * np.eye(n, m)
    process, measurement = n if options.process_tau or C.any() else 0, m if options.measurement_tau else 0
    if not process + measurement:
        return gaussian_filter(motion)
    if np.linalg.norm(C, 2) >= 1:
        raise read.refuse("correlation", "should be smaller than 1 in every direction")
    coloured = math.sqrt(1 - options.white_share) * np.linalg.cholesky(np.eye(m) - C.T @ C)
    mixing, prior = (
        np.hstack([C.T[:, :process], coloured[:, :measurement]]),
        block_diag(motion.prior_cov, np.eye(process + measurement)),
    )

    def bind() -> Block:
        return Block(
            Colour,
            inner=motion.bind(),
            process_states=process,
            measurement_states=measurement,
            process_tau=options.process_tau,
            measurement_tau=options.measurement_tau,
            acts_later=options.correlated_step == "after",
            width=m,
            mixing=mixing,
            prior=prior,
        )

    augmented = replace(
        motion,
        names=(*motion.names, *(f"noise{index + 1}" for index in range(process + measurement))),
        propagate=propagate,
        linearise=linearise,
        prior_mean=np.append(motion.prior_mean, np.zeros(process + measurement)),
        prior_cov=prior,
        parameters=bind,
    )
    return gaussian_filter(augmented, {"sensor": ()}, start=start, update=update, published=n, takes_boost=not process)


@kernel
def linearise(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector, F: Matrix, Q: Matrix) -> None:
    colour = colour_at(dynamics.parameters)
    inner = dynamics_at(colour.inner)
    n, size = inner.size, dynamics.size
    own_F, own_Q, root, drive = matrix(n, n), matrix(n, n), matrix(n, n), matrix(size, size)
    own, own_next = vector_at(address_of(x), n), vector_at(address_of(x_next), n)
    call_linearise(inner.linearise, (inner, own, t, dt, own_next, own_F, own_Q))
    cholesky(own_Q, root)
    fill(F, 0.0)
    fill(Q, 0.0)
    fill(drive, 0.0)
    for i in range(n, size):
        tau = colour.process_tau if i < n + colour.process_states else colour.measurement_tau
        F[i, i] = math.exp(-dt / tau) if dt else 1.0
        drive[i, i], x_next[i] = math.sqrt(1.0 - F[i, i] ** 2), F[i, i] * x[i]
    for i in range(n):
        for j in range(n):
            F[i, j] = own_F[i, j]
            if not colour.process_states:
                Q[i, j] = own_Q[i, j]
                continue
            F[i, n + j] = root[i, j] if colour.acts_later else root[i, j] * F[n + j, n + j]
            drive[i, n + j] = 0.0 if colour.acts_later else root[i, j] * drive[n + j, n + j]
            x_next[i] += F[i, n + j] * x[n + j]
    add_symmetric_product(1.0, drive, drive, Q)


@kernel
def propagate(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector) -> None:
    linearise(dynamics, x, t, dt, x_next, matrix(len(x), len(x)), matrix(len(x), len(x)))


@kernel
def noise_from_states(setup: Setup, observation: Observation, R_root: Matrix, V: Matrix) -> None:
    """The measurement noise is V x, plus white noise. A reported velocity has only that."""
    colour = colour_at(dynamics_at(setup.dynamics).parameters)
    added, rows = colour.process_states + colour.measurement_states, matrix(observation.size, setup.size)
    fill(rows, 0.0)
    for i in range(observation.size):
        if observation.component[i] < min(colour.width, observation.full_size):
            for j in range(added):
                rows[i, setup.size - added + j] = matrix_at(colour.mixing, colour.width, added)[
                    observation.component[i], j
                ]
    cholesky(noise(observation), R_root)
    multiply(R_root, rows, V)


@kernel
def start(setup: Setup, observation: Observation, x: Vector, P: Matrix, estimate: Vector) -> None:
    """The error of a first fix is −K v with K = P Hᵀ R⁻¹, so it is correlated with the noise states."""
    gaussian.start(setup, observation, x, P, estimate)
    extra_of(setup, estimate)[0] = observation.sensor
    colour, n, m = colour_at(dynamics_at(setup.dynamics).parameters), setup.size, observation.size
    if not has_fix(observation, P, matrix_at(colour.prior, n, n)):
        return
    H, V, R_root, PHt, K, KV = matrix(m, n), matrix(m, n), matrix(m, m), matrix(n, m), matrix(n, m), matrix(n, n)
    linearised_residual(observation, x, vector(m), H)
    noise_from_states(setup, observation, R_root, V)
    multiply_transposed(P, H, PHt)
    divide(PHt, R_root, K)
    multiply(K, V, KV)
    for i in range(setup.axes):
        for j in range(dynamics_at(colour.inner).size, n):
            covariance_of(setup, estimate)[i, j] = covariance_of(setup, estimate)[j, i] = -KV[i, j]


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    """The noise states belong to the sensor that started the track. Any other is taken as white."""
    x, n, m = mean_of(setup, estimate), setup.size, observation.size
    y, H, V, R = vector(m), matrix(m, n), matrix(m, n), matrix(m, m)
    linearised_residual(observation, x, y, H)
    copy(noise(observation), R)
    if observation.sensor == extra_of(setup, estimate)[0]:
        noise_from_states(setup, observation, matrix(m, m), V)
        add_symmetric_product(-1.0, V, V, R)
        for i in range(m):
            for j in range(n):
                H[i, j] += V[i, j]
                y[i] -= V[i, j] * x[j]
    correct(x, covariance_of(setup, estimate), y, H, R, observation.threshold, innovation)
