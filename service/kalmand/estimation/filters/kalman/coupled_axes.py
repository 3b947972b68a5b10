"""Quicker steps for a constant-velocity target seen by a radar, whose covariance is correlated across the axes."""

from kalmand.estimation import gaussian
from kalmand.estimation.gaussian import covariance_of
from kalmand.estimation.interface import Innovation, Observation, Setup, dynamics_at, noise
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import cholesky, whiten
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Vector, address_of, matrix, matrix_at, vector, vector_at

_N, _M = 6, 3  # as constants, they unroll every loop
_MILD = 1e4  # while S is under this many times R, subtracting from P loses too few digits to need Joseph's form


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    axes, P, P_next = setup.axes, covariance_of(setup, before), covariance_of(setup, after)
    for i in range(axes):
        vi = axes + i
        after[i], after[vi] = before[i] + dt * before[vi], before[vi]
        for j in range(axes):
            vj, gained = axes + j, boost * dynamics_at(setup.dynamics).q * dt if i == j else 0.0
            P_next[i, j] = P[i, j] + dt * ((P[i, vj] + P[vi, j]) + dt * (P[vi, vj] + gained / 3.0))
            P_next[i, vj] = P_next[vj, i] = P[i, vj] + dt * (P[vi, vj] + 0.5 * gained)
            P_next[vi, vj] = P[vi, vj] + gained


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    if setup.size != _N or observation.size != _M or not ordinary_update(estimate, observation, innovation):
        gaussian.update(setup, estimate, observation, innovation)


@kernel
def ordinary_update(estimate: Vector, observation: Observation, innovation: Innovation) -> bool:
    """With B = L⁻¹ H P: x += Bᵀ L⁻¹ y and P −= Bᵀ B. False, with nothing changed, unless it is mild and accepted."""
    P, R = matrix_at(address_of(estimate) + 8 * _N, _N, _N), noise(observation)
    y, H, B, S, L = vector(_M), matrix(_M, _N), matrix(_M, _N), matrix(_M, _M), matrix(_M, _M)
    linearised_residual(observation, vector_at(address_of(estimate), _N), y, H)
    for i in range(_M):
        for j in range(_N):
            total = 0.0
            for k in range(_N):
                total += H[i, k] * P[k, j]
            B[i, j] = total
        for j in range(_M):
            total = R[i, j]
            for k in range(_N):
                total += B[i, k] * H[j, k]
            S[i, j] = total
        if not S[i, i] < _MILD * R[i, i]:
            return False
    whitened = vector_at(address_of(innovation.whitened), _M)
    definite = cholesky(S, L)
    innovation.nis = whiten(L, y, whitened)
    innovation.used = definite and innovation.nis <= observation.threshold
    if not innovation.used:
        return False
    for i in range(_M):
        scale = 1.0 / L[i, i]
        for j in range(_N):
            for k in range(i):
                B[i, j] -= L[i, k] * B[k, j]
            B[i, j] *= scale
    for i in range(_N):
        for k in range(_M):
            estimate[i] += B[k, i] * whitened[k]
        for j in range(_N):
            P[i, j] -= B[0, i] * B[0, j] + B[1, i] * B[1, j] + B[2, i] * B[2, j]
    return True
