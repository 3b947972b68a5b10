"""Dividing the measurement of an indirect sensor, such as a radar, between the banks of `auto`.

The banks keep no covariance between them, so neither may lean on the other's estimate for more than a detail. A
measurement that fixes a point in space is therefore recombined, into rows without height and a row of height alone.
"""

from kalmand.estimation.filters.auto.bank import bank_axes, state_index
from kalmand.estimation.filters.auto.correct import Rows
from kalmand.estimation.interface import Observation, Setup, call_moments, noise
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import add_congruent, cholesky, fill, multiply, transform, whiten
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Matrix, Vector, address_of, matrix, matrix_at, vector, vector_at


@kernel
def position_weight(H: Matrix, row: int) -> float:
    """1 / |∂z/∂position|² in three dimensions, or 0 for a row that measures a rate."""
    squares = H[row, 0] ** 2 + H[row, 1] ** 2 + H[row, 2] ** 2
    return 0.0 if H[row, 3] or H[row, 4] or H[row, 5] or not squares else 1.0 / squares


@kernel
def height_row(H: Matrix) -> int:
    """The row that looks most nearly upwards, or −1 if the rows do not fix a point."""
    best, steepest, count = -1, 0.0, 0
    for row in range(len(H)):
        weight = position_weight(H, row)
        count += weight > 0.0
        if weight * H[row, 2] ** 2 > steepest:
            best, steepest = row, weight * H[row, 2] ** 2
    return best if count >= 3 else -1


@kernel
def choose_rows(H: Matrix, axes: int, index: int, T: Matrix, rows: Rows) -> None:
    """The leading rows of T get the combinations of components for this bank."""
    pivot = height_row(H) if axes == 3 else -1
    fill(T, 0.0)
    rows.count, rows.positions, rows.is_shared = 0, 0, pivot < 0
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


@kernel
def indirect_rows(setup: Setup, estimate: Vector, observation: Observation, index: int, rows: Rows) -> None:
    """Linearised at the prediction. What still depends on the other bank counts as noise."""
    axes, size, n = setup.axes, setup.size, bank_axes(setup.axes, index)
    x, P, whole_y, whole_H = vector(size), matrix(size, size), vector(observation.size), matrix(observation.size, size)
    call_moments(setup.moments, (setup, estimate, x, P))
    linearised_residual(observation, x, whole_y, whole_H)
    space = matrix(observation.size, observation.size)
    choose_rows(whole_H, axes, index, space, rows)
    m = rows.count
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
