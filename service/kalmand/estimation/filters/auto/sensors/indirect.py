"""Dividing the measurement of an indirect sensor, such as a radar, between the banks of `auto`.

The banks keep no covariance between them, so neither may lean on the other's estimate for more than a detail. A
measurement that fixes a point in space is therefore recombined, into rows without height and a row of height alone.
"""

import math

from kalmand.estimation.filters.auto.attempt import Attempt, Fix
from kalmand.estimation.filters.auto.estimate import bank_axes, bank_count, state_index
from kalmand.estimation.filters.auto.smoothing import scatter
from kalmand.estimation.filters.auto.targets.modes import combine
from kalmand.estimation.filters.auto.targets.rows import Rows
from kalmand.estimation.interface import Innovation, Observation, Setup, noise
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import add_congruent, cholesky, copy, fill, multiply, transform, whiten
from kalmand.jit.decorators import Routine, kernel
from kalmand.jit.memory import Matrix, Vector, address_of, matrix, matrix_at, vector, vector_at

_LOUDEST_VOTE, _LEVEL = 9.0, 0.1

INDIRECT = Routine(None, Setup, Observation, Attempt, Attempt)
call_indirect = INDIRECT.caller()


@kernel
def position_weight(H: Matrix, row: int) -> float:
    """1 / |∂z/∂position|² in three dimensions, or 0 for a row that measures a rate."""
    squares = H[row, 0] ** 2 + H[row, 1] ** 2 + H[row, 2] ** 2
    return 0.0 if H[row, 3] or H[row, 4] or H[row, 5] or not squares else 1.0 / squares


@kernel
def height_row(H: Matrix) -> tuple[int, float]:
    """The row that looks most nearly upwards, or −1 if the rows do not fix a point; and its squared sine."""
    best, steepest, count = -1, 0.0, 0
    for row in range(len(H)):
        weight = position_weight(H, row)
        count += weight > 0.0
        if weight * H[row, 2] ** 2 > steepest:
            best, steepest = row, weight * H[row, 2] ** 2
    return best if count >= 3 else -1, steepest


@kernel
def choose_rows(H: Matrix, axes: int, index: int, T: Matrix, rows: Rows) -> bool:
    """The leading rows of T get the combinations of components for this bank. True if both banks get them all."""
    pivot, steepest = height_row(H) if axes == 3 else (-1, 0.0)
    fill(T, 0.0)
    rows.count = 0
    if index and pivot < 0 and steepest < _LEVEL:  # height would only soak up the errors of the other bank
        return True
    for row in range(len(H)):
        if pivot >= 0 and (row == pivot) != (index == 1):
            continue
        T[rows.count, row], rows.source[rows.count] = 1.0, row
        if row == pivot:  # exact for rows at right angles, as a radar's are
            for other in range(len(H)):
                T[0, other] = H[other, 2] * position_weight(H, other)
        elif pivot >= 0:
            T[rows.count, pivot] = -H[row, 2] / H[pivot, 2]
        rows.count += 1
    return pivot < 0


@kernel
def bank_rows(axes: int, index: int, observation: Observation, x: Vector, whole_P: Matrix, attempt: Attempt) -> None:
    """What still depends on the other bank counts as noise."""
    size, n, rows = len(x), bank_axes(axes, index), attempt.rows
    P, whole_y, whole_H = matrix(size, size), vector(observation.size), matrix(observation.size, size)
    copy(whole_P, P)
    linearised_residual(observation, x, whole_y, whole_H)
    space = matrix(observation.size, observation.size)
    attempt.is_shared = choose_rows(whole_H, axes, index, space, rows)
    m = rows.count
    if not m:
        return
    T, H, S, L = matrix_at(address_of(space), m, observation.size), matrix(m, size), matrix(m, m), matrix(m, m)
    y, column, white = vector(m), vector(m), vector(m)
    transform(T, whole_y, y)
    multiply(T, whole_H, H)
    for k in range(3 * n):
        for other in range(size):
            P[state_index(axes, index, n, k), other] = P[other, state_index(axes, index, n, k)] = 0.0
    fill(S, 0.0)
    add_congruent(T, noise(observation), S)
    add_congruent(H, P, S)
    cholesky(S, L)
    whiten(L, y, vector_at(address_of(rows.y), m))
    for k in range(2 * n):
        state = state_index(axes, index, n, k)
        rows.origin[k] = x[state]
        for i in range(m):
            column[i] = H[i, state]
        whiten(L, column, white)
        for i in range(m):
            rows.H[i, k] = white[i]


@kernel
def as_fix(rows: Rows, n: int, fix: Fix) -> None:
    """The nearest point that would give these rows, with its variance at best and how much worse that can be."""
    xx = xy = yy = bx = by = 0.0
    for row in range(rows.count):
        a, b = rows.H[row, 0], rows.H[row, 1] * (n - 1)
        xx, xy, yy, bx, by = xx + a * a, xy + a * b, yy + b * b, bx + a * rows.y[row], by + b * rows.y[row]
    fix.variance, ridge = n / (xx + yy), 1e-6 * (xx + yy) + 1e-100
    determinant = (xx + ridge) * (yy + ridge) - xy * xy
    fix.miss_x, fix.miss_y = ((yy + ridge) * bx - xy * by) / determinant, ((xx + ridge) * by - xy * bx) / determinant
    fix.x, fix.y = rows.origin[0] + fix.miss_x, rows.origin[1] + fix.miss_y
    fix.timing_share = 1.0 - 2.0 * determinant / (xx + yy + 2.0 * ridge) ** 2 if n == 2 else 0.0


@kernel
def indirect_rows(setup: Setup, observation: Observation, level: Attempt, height: Attempt) -> None:
    """Linearised at the prediction."""
    axes, x, P, space = setup.axes, vector(setup.size), matrix(setup.size, setup.size), address_of(vector(42))
    fill(P, 0.0)
    for index in range(bank_count(axes)):
        n = bank_axes(axes, index)
        own_x, own_P = vector_at(space, 3 * n), matrix_at(space + 48, 3 * n, 3 * n)
        combine(address_of((height if index else level).predicted), n, own_x, own_P)
        scatter(axes, index, own_x, own_P, x, P)
    for index in range(bank_count(axes)):
        attempt = height if index else level
        bank_rows(axes, index, observation, x, P, attempt)
        if attempt.rows.count:
            as_fix(attempt.rows, bank_axes(axes, index), attempt.fix)


@kernel
def vote_on_noise(observation: Observation, innovation: Innovation, counts: bool) -> None:
    """An indirect sensor's noise is learned by its pool alone: each residual votes for more of it, or less."""
    innovation.noise_weight = counts
    for i in range(observation.size):
        innovation.noise[i] = noise(observation)[i, i] * math.exp(min(innovation.whitened[i] ** 2, _LOUDEST_VOTE) - 1.0)
