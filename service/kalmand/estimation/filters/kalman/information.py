"""The information filter: it keeps Y = P⁻¹, which may be 0, so a track can start with no prior.

Until the measurements determine a state, the model's prior variance stands in for it in what is published and gated,
but never enters Y.
"""

import numpy as np

from kalmand.estimation import gaussian
from kalmand.estimation.gaussian import mean_of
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
    multiply,
    set_identity,
    transform,
)
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import Address, Block, Matrix, Vector, address_of, matrix, matrix_at, record_at, vector

_ROUNDING = 1e-11  # a pivot this small beside its diagonal is no information


class InformationOptions(Options):
    prior: bool = True


class Prior:
    covariance: Address
    used: bool


prior_at = record_at(Prior)


def build(problem: Problem) -> Filter:
    motion, n = problem.motion, problem.motion.size
    prior = Block(Prior, covariance=motion.prior_cov, used=problem.options(InformationOptions).prior)
    try:
        np.linalg.cholesky(motion.prior_cov)
    except np.linalg.LinAlgError:
        raise problem.refuse("cannot hold a state that is known exactly; raise initial_covariance") from None
    layout: dict[str, tuple[int, ...]] = {"state": (n,), "information": (n, n)}
    return Filter(motion, layout, start, predict, update, moments, gaussian.link, parameters=prior)


@view
def information_of(setup: Setup, estimate: Vector) -> Matrix:
    return matrix_at(address_of(estimate) + 8 * setup.size, setup.size, setup.size)


@kernel
def invert(A: Matrix, inverse: Matrix) -> None:
    n = len(A)
    L, identity = matrix(n, n), matrix(n, n)
    cholesky(A, L)
    set_identity(identity)
    divide(identity, L, inverse)
    for i in range(n):
        for j in range(i):
            inverse[j, i] = inverse[i, j]


@kernel
def covariance(setup: Setup, Y: Matrix, P: Matrix) -> bool:
    """False if the prior had to stand in for some state."""
    n, complete = setup.size, True
    prior, filled, rest = matrix_at(prior_at(setup.parameters).covariance, n, n), matrix(n, n), matrix(n, n)
    copy(Y, filled)
    copy(Y, rest)
    for j in range(n):
        if rest[j, j] <= _ROUNDING * Y[j, j]:
            filled[j, j] += 1.0 / prior[j, j]
            complete = False
            continue
        for i in range(j + 1, n):
            for k in range(j + 1, n):
                rest[i, k] -= rest[i, j] * rest[j, k] / rest[j, j]
    invert(filled, P)
    return complete


@kernel
def solve(A: Matrix, B: Matrix) -> None:
    """B = A⁻¹ B by Gauss–Jordan elimination, which spoils A."""
    n = len(A)
    for j in range(n):
        pivot = j
        for i in range(j + 1, n):
            if abs(A[i, j]) > abs(A[pivot, j]):
                pivot = i
        scale = 1.0 / A[pivot, j]
        for k in range(n):
            A[pivot, k], A[j, k] = A[j, k], A[pivot, k] * scale
            B[pivot, k], B[j, k] = B[j, k], B[pivot, k] * scale
        for i in range(n):
            factor = A[i, j] if i != j else 0.0
            for k in range(n):
                A[i, k] -= factor * A[j, k]
                B[i, k] -= factor * B[j, k]


@kernel
def add_measurement(observation: Observation, x: Vector, Y: Matrix, pull: Vector) -> None:
    """Y += Hᵀ R⁻¹ H, and pull = Hᵀ R⁻¹ y."""
    n, m = len(x), observation.size
    y, H, Ht, weighted, L = vector(m), matrix(m, n), matrix(n, m), matrix(n, m), matrix(m, m)
    linearised_residual(observation, x, y, H)
    for i in range(m):
        for j in range(n):
            Ht[j, i] = H[i, j]
    cholesky(noise(observation), L)
    divide(Ht, L, weighted)
    add_symmetric_product(1.0, weighted, Ht, Y)
    transform(weighted, y, pull)


@kernel
def has_fix(observation: Observation, P: Matrix, prior: Matrix) -> bool:
    """Whether the P that a track starts from holds its first measurement. If not, an update follows."""
    return not observation.measure or P[0, 0] != prior[0, 0]


@kernel
def start(setup: Setup, observation: Observation, x: Vector, P: Matrix, estimate: Vector) -> None:
    prior, Y = prior_at(setup.parameters), information_of(setup, estimate)
    copy(x, estimate)
    if prior.used:
        invert(P, Y)
        return
    fill(Y, 0.0)
    if has_fix(observation, P, matrix_at(prior.covariance, len(x), len(x))):
        add_measurement(observation, x, Y, vector(len(x)))


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    dynamics, n, Y = dynamics_at(setup.dynamics), setup.size, information_of(setup, after)
    F, Q, A, B = matrix(n, n), matrix(n, n), matrix(n, n), matrix(n, n)
    call_linearise(dynamics.linearise, (dynamics, mean_of(setup, before), t, dt, mean_of(setup, after), F, Q))
    if covariance(setup, information_of(setup, before), A):
        fill(B, 0.0)
        add_scaled(boost, Q, B)
        add_congruent(F, A, B)
        invert(B, Y)
        return
    # Y = (I + M Q)⁻¹ M with M = F⁻ᵀ Y F⁻¹, which needs no inverse of Y or Q.
    for i in range(n):
        for j in range(n):
            A[i, j] = F[j, i]
    set_identity(B)
    solve(A, B)
    fill(Y, 0.0)
    add_congruent(B, information_of(setup, before), Y)
    multiply(Y, Q, B)
    set_identity(A)
    add_scaled(boost, B, A)
    solve(A, Y)
    for i in range(n):
        for j in range(i):
            Y[i, j] = Y[j, i] = 0.5 * (Y[i, j] + Y[j, i])


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    x, Y, n = mean_of(setup, estimate), information_of(setup, estimate), setup.size
    P, pull, step = matrix(n, n), vector(n), vector(n)
    complete = covariance(setup, Y, P)
    copy(x, step)
    gaussian.observe(step, P, observation, innovation)  # for the gate alone
    if innovation.used:
        add_measurement(observation, x, Y, pull)
        covariance(setup, Y, P)
        transform(P, pull, step)
        add_scaled(1.0, step, x)
    elif complete:
        invert(P, Y)


@kernel
def moments(setup: Setup, estimate: Vector, x: Vector, P: Matrix) -> None:
    copy(mean_of(setup, estimate), x)
    covariance(setup, information_of(setup, estimate), P)
