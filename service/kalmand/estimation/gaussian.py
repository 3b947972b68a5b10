"""The steps of the (extended) Kalman filter, for estimates that begin with a mean and a full covariance."""

from dataclasses import replace
from typing import Any

from kalmand.estimation.diagnostics.gate import widening
from kalmand.estimation.interface import (
    Dynamics,
    Innovation,
    Observation,
    Setup,
    Step,
    call_linearise,
    call_moments,
    dynamics_at,
    noise,
)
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
    whiten,
)
from kalmand.estimation.parts import Filter, Motion
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import Matrix, Vector, address_of, matrix, matrix_at, vector, vector_at


def gaussian_filter(motion: Motion, extra: dict[str, tuple[int, ...]] | None = None, **changes: Any) -> Filter:
    """The extended Kalman filter with some steps replaced. `extra` parts start at 0, and predicting copies them."""
    layout = {"state": (motion.size,), "covariance": (motion.size, motion.size), **(extra or {})}
    return replace(Filter(motion, layout, start, predict, update, moments, link), **changes)


@view
def mean_of(setup: Setup, estimate: Vector) -> Vector:
    return vector_at(address_of(estimate), setup.size)


@view
def covariance_of(setup: Setup, estimate: Vector) -> Matrix:
    return matrix_at(address_of(estimate) + 8 * setup.size, setup.size, setup.size)


@view
def extra_of(setup: Setup, estimate: Vector) -> Vector:
    used = setup.size * (setup.size + 1)
    return vector_at(address_of(estimate) + 8 * used, len(estimate) - used)


@kernel
def propagate_gaussian(
    dynamics: Dynamics,
    x: Vector,
    P: Matrix,
    t: float,
    dt: float,
    boost: float,
    x_next: Vector,
    P_next: Matrix,
    F: Matrix,
) -> None:
    """x_next = f(x), P_next = F P Fᵀ + boost · Q"""
    Q = matrix(len(x), len(x))
    call_linearise(dynamics.linearise, (dynamics, x, t, dt, x_next, F, Q))
    fill(P_next, 0.0)
    add_scaled(boost, Q, P_next)
    add_congruent(F, P, P_next)


@kernel
def judge(y: Vector, S: Matrix, threshold: float, innovation: Innovation, L: Matrix) -> bool:
    """Whiten the residual and gate it. L receives the Cholesky factor of S."""
    cholesky(S, L)
    innovation.nis = whiten(L, y, vector_at(address_of(innovation.whitened), len(y)))
    innovation.used = innovation.nis <= threshold
    return innovation.used


@kernel
def apply_gain(x: Vector, P: Matrix, y: Vector, H: Matrix, R: Matrix, PHt: Matrix, K: Matrix) -> None:
    """x += K y and P = (I − K H) P (I − K H)ᵀ + K R Kᵀ. Joseph's form holds for any gain, and keeps P positive."""
    n, m = K.shape
    for i in range(n):
        for k in range(m):
            x[i] += K[i, k] * y[k]
        for j in range(n):
            total = P[i, j]
            for k in range(m):
                total -= K[i, k] * PHt[j, k]
            P[i, j] = total
    rest, KR = matrix(n, m), matrix(n, m)
    multiply_transposed(P, H, rest)
    multiply_transposed(K, R, KR)
    add_scaled(-1.0, KR, rest)
    add_symmetric_product(-1.0, rest, K, P)


@kernel
def innovation_covariance(P: Matrix, H: Matrix, R: Matrix, PHt: Matrix, S: Matrix) -> None:
    """PHt = P Hᵀ and S = H P Hᵀ + R"""
    multiply_transposed(P, H, PHt)
    for i in range(len(S)):
        for j in range(i + 1):
            total = R[i, j]
            for k in range(len(P)):
                total += H[i, k] * PHt[k, j]
            S[i, j] = S[j, i] = total


@kernel
def correct(x: Vector, P: Matrix, y: Vector, H: Matrix, R: Matrix, threshold: float, innovation: Innovation) -> None:
    """The gated Kalman update, in place."""
    m, n = H.shape
    PHt, K, S, L = matrix(n, m), matrix(n, m), matrix(m, m), matrix(m, m)
    innovation_covariance(P, H, R, PHt, S)
    used = judge(y, S, threshold, innovation, L)
    divide(PHt, L, K)
    if used:
        apply_gain(x, P, y, H, R, PHt, K)
    else:
        add_symmetric_product(widening(innovation.nis, threshold, m), K, PHt, P)


@kernel
def observe(x: Vector, P: Matrix, observation: Observation, innovation: Innovation) -> None:
    """The gated update, linearised at x."""
    y, H = vector(observation.size), matrix(observation.size, len(x))
    linearised_residual(observation, x, y, H)
    correct(x, P, y, H, noise(observation), observation.threshold, innovation)


@kernel
def start(setup: Setup, observation: Observation, x: Vector, P: Matrix, estimate: Vector) -> None:
    copy(x, mean_of(setup, estimate))
    copy(P, covariance_of(setup, estimate))
    fill(extra_of(setup, estimate), 0.0)


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    x, P, F = mean_of(setup, before), covariance_of(setup, before), matrix(setup.size, setup.size)
    x_next, P_next = mean_of(setup, after), covariance_of(setup, after)
    propagate_gaussian(dynamics_at(setup.dynamics), x, P, t, dt, boost, x_next, P_next, F)
    copy(extra_of(setup, before), extra_of(setup, after))


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    observe(mean_of(setup, estimate), covariance_of(setup, estimate), observation, innovation)


@kernel
def moments(setup: Setup, estimate: Vector, x: Vector, P: Matrix) -> None:
    copy(mean_of(setup, estimate), x)
    copy(covariance_of(setup, estimate), P)


@kernel
def link(setup: Setup, step: Step, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    """Linearised at the earlier estimate. It reads that through `moments`, so it serves any layout."""
    before, _, t, dt, boost = step
    n = setup.size
    x, P, F = vector(n), matrix(n, n), matrix(n, n)
    call_moments(setup.moments, (setup, before, x, P))
    propagate_gaussian(dynamics_at(setup.dynamics), x, P, t, dt, boost, x_next, P_next, F)
    multiply_transposed(P, F, cross)
