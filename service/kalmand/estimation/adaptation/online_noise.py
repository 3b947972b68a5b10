"""Online estimates of q and R, by three methods. With u = S⁻¹ y:

- `matching` asks that y yᵀ average to S;
- `explicit` solves the explicit likelihood forms, R = mean(e eᵀ + H P⁺ Hᵀ) for the residual e after the update, and
  Q = mean(Δx Δxᵀ + P⁺ − F P Fᵀ). Both say that u uᵀ averages to S⁻¹ where that noise enters. Plain iteration of
  them crawls when the noise is a small part of S, so the steps are scaled up;
- `scoring` follows the exact slope of the likelihood, from the derivatives dx and dP of the estimate by log q.
  Scaling q and R alike only scales P, which gives the slope by log R for nothing.

Only `scoring` sees the correlation of residuals, so only it can tell a wrong q from a wrong R when both are.
"""

import math

from kalmand.estimation.numerics.linalg import (
    add_congruent,
    add_scaled,
    copy,
    divide,
    fill,
    multiply,
    multiply_transposed,
    set_identity,
    transform,
    whiten,
)
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Matrix, Vector, matrix, vector

METHODS = ("scoring", "explicit", "matching")
SCORING, EXPLICIT, MATCHING = range(3)
# The memory starts short and grows slowly, so that a bad first guess is soon forgotten.
FIRST_MEMORY, _MEMORY_GROWTH = 5.0, 0.2
_LARGEST_STEP = math.log(4.0)
_Q_DAMPING, _R_DAMPING = 1.0, 0.05


class Progress:
    log_factor: float
    """On the model's q."""
    q_information: float
    """The recent mean, as `r_information` is."""
    r_information: float
    count: float
    missed: float


@inline
def memory_after(window: float, count: float) -> float:
    return min(FIRST_MEMORY + _MEMORY_GROWTH * count, window)


@inline
def limited(step: float) -> float:
    return min(max(step, -_LARGEST_STEP), _LARGEST_STEP)


@kernel
def component_step(method: int, memory: float, r: float, y: float, u: float, S: float, S_inverse: float) -> float:
    """The change in one component's log r, from its diagonal elements."""
    excess = (y * y - S) / r if method == MATCHING else u * u / S_inverse - 1.0
    return limited(math.log(max(1.0 + excess / memory, 1e-3)))


@kernel
def spread_terms(H: Matrix, A: Matrix, L: Matrix, u: Vector) -> tuple[float, float, float]:
    """With D = H A Hᵀ: uᵀ D u, tr D S⁻¹ and tr (D S⁻¹)²."""
    m = len(u)
    D, DS = matrix(m, m), matrix(m, m)
    fill(D, 0.0)
    add_congruent(H, A, D)
    divide(D, L, DS)
    uDu, trace, square = 0.0, 0.0, 0.0
    for i in range(m):
        trace += DS[i, i]
        for j in range(m):
            uDu, square = uDu + u[i] * D[i, j] * u[j], square + DS[i, j] * DS[j, i]
    return uDu, trace, square


@kernel
def common_steps(
    method: int,
    window: float,
    progress: Progress,
    H: Matrix,
    L: Matrix,
    y: Vector,
    u: Vector,
    Q: Matrix,
    dx: Vector,
    dP: Matrix,
) -> tuple[float, float]:
    """The change in log q, and that in the log of all R. L is the Cholesky factor of S."""
    m = len(y)
    moved, white = vector(m), vector(m)
    transform(H, dx, moved)
    uDu, trace, square = spread_terms(H, dP, L, u)
    excess, shifted = 0.5 * (whiten(L, y, white) - m), whiten(L, moved, white)
    score, information = excess, 0.5 * trace
    if method == EXPLICIT:
        uQu, expected, _ = spread_terms(H, Q, L, u)
        score = 0.5 * m * (uQu / expected - 1.0) if expected > 0.0 else 0.0
    elif method == SCORING:
        score, information = 0.5 * (uDu - trace), shifted + 0.5 * square
        for i in range(m):
            score += u[i] * moved[i]
    memory = memory_after(window, progress.count)
    progress.count += 1.0
    share = 1.0 / min(progress.count, memory)
    progress.q_information += share * (information - progress.q_information)
    progress.r_information += share * (shifted + 0.5 * (m - 2.0 * trace + square) - progress.r_information)
    r_step = (excess - score) / (memory * progress.r_information + _R_DAMPING) if method == SCORING else 0.0
    return limited(score / (memory * progress.q_information + _Q_DAMPING)), limited(r_step)


@kernel
def carry_slopes(H: Matrix, K: Matrix, u: Vector, dx: Vector, dP: Matrix) -> None:
    """Through the update: dx = A (dx + dP Hᵀ u) and dP = A dP Aᵀ, where A = I − K H."""
    n = len(dx)
    A, KH, dPHt, moved, before = matrix(n, n), matrix(n, n), matrix(n, len(u)), vector(n), matrix(n, n)
    multiply(K, H, KH)
    set_identity(A)
    add_scaled(-1.0, KH, A)
    multiply_transposed(dP, H, dPHt)
    transform(dPHt, u, moved)
    add_scaled(1.0, dx, moved)
    transform(A, moved, dx)
    copy(dP, before)
    fill(dP, 0.0)
    add_congruent(A, before, dP)
