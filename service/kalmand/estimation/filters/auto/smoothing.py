"""What a track's ring keeps of each estimate when it is to be smoothed, and the Rauch–Tung–Striebel pass over that.

For each bank: the mean and covariance, what the measurement changed in them, and the smoother's gain back to the
entry before. With the gain stored, a pass takes two small products a step.
"""

from kalmand.estimation.filters.auto.estimate import bank_axes, bank_count, state_index
from kalmand.estimation.interface import Setup, Step, Window, call_moments
from kalmand.estimation.numerics.linalg import add_congruent, add_scaled, copy, fill, multiply, set_identity, transform
from kalmand.jit.decorators import inline, kernel, view
from kalmand.jit.memory import Address, Matrix, Vector, address_of, integers_at, matrix, matrix_at, vector, vector_at

_PLANE_SIZE = 2 * 6 + 3 * 36
_MODE_DOUBT = 0.7
"""One gain stands for all the modes, so the pass claims too much. The covariance grows by this times what it claims."""


def trace_layout(axes: int) -> dict[str, tuple[int, ...]]:
    layout: dict[str, tuple[int, ...]] = {"is_trace": (), "is_afresh": (2,)}
    for name, size in {1: {"line": 3}, 2: {"plane": 6}, 3: {"plane": 6, "height": 3}}[axes].items():
        for part, rank in (("change", 1), ("covariance_change", 2), ("gain", 2), ("mean", 1), ("covariance", 2)):
            layout[f"{name}_{part}"] = (size,) * rank
    return layout


@view
def parts_of(trace: Address, index: int, size: int) -> tuple[Vector, Matrix, Matrix, Vector, Matrix]:
    """The change in x and in P, the gain, x and P."""
    at, line, square = trace + 8 * (3 + index * _PLANE_SIZE), 8 * size, 8 * size * size
    change, gain = matrix_at(at + line, size, size), matrix_at(at + line + square, size, size)
    end = at + line + 2 * square
    return vector_at(at, size), change, gain, vector_at(end, size), matrix_at(end + line, size, size)


@view
def afresh_of(trace: Address) -> Vector:
    """For each bank: the estimate owes nothing to the one before, which is best found by carrying it back."""
    return vector_at(trace + 8, 2)


@kernel
def scatter(axes: int, index: int, own_x: Vector, own_P: Matrix, x: Vector, P: Matrix) -> None:
    """A bank's states, into their places among all."""
    n = bank_axes(axes, index)
    for i in range(3 * n):
        a = state_index(axes, index, n, i)
        x[a] = own_x[i]
        for j in range(3 * n if len(P) else 0):
            P[a, state_index(axes, index, n, j)] = own_P[i, j]


@kernel
def read_trace(axes: int, trace: Vector, x: Vector, P: Matrix) -> None:
    fill(P, 0.0)
    for index in range(bank_count(axes)):
        _, _, _, own_x, own_P = parts_of(address_of(trace), index, 3 * bank_axes(axes, index))
        scatter(axes, index, own_x, own_P, x, P)


@inline
def product(size: int, A: Matrix, B: Matrix, transposed: bool, C: Matrix) -> None:
    """C = A B or A Bᵀ, unrolled for a constant size."""
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += A[i, k] * (B[j, k] if transposed else B[k, j])
            C[i, j] = total


@inline
def smooth_bank(window: Window, index: int, size: int, x: Vector, P: Matrix) -> None:
    traces, d, CD = integers_at(window.estimates, window.count), vector(size), matrix(size, size)
    fill(x, 0.0)  # until the end, both are the smoothed less the filtered
    fill(P, 0.0)
    for k in range(window.count - 1, 0, -1):
        dx, dP, C, own_x, own_P = parts_of(traces[k], index, size)
        is_afresh = afresh_of(traces[k])[index]
        if is_afresh:
            dx, dP = own_x, own_P
        for i in range(size):
            d[i] = x[i] + dx[i]
            for j in range(size):
                P[i, j] += dP[i, j]
        product(size, C, P, False, CD)
        product(size, CD, C, True, P)
        for i in range(size):
            x[i] = 0.0
            for j in range(size):
                x[i] += C[i, j] * d[j]
        if is_afresh:
            if k == 1:
                return
            _, _, _, own_x, own_P = parts_of(traces[k - 1], index, size)
            add_scaled(-1.0, own_x, x)
            add_scaled(-1.0, own_P, P)
    _, _, _, own_x, own_P = parts_of(traces[0], index, size)
    add_scaled(1.0, own_x, x)
    add_scaled(1.0, own_P, P)
    add_scaled(_MODE_DOUBT * max(1.0 - P[0, 0] / (own_P[0, 0] + 1e-300), 0.0), P, P)


@kernel
def smooth(setup: Setup, window: Window, x: Vector, P: Matrix) -> None:
    plane_x, plane_P, line_x, line_P = vector(6), matrix(6, 6), vector(3), matrix(3, 3)
    fill(P, 0.0)
    if setup.axes > 1:
        smooth_bank(window, 0, 6, plane_x, plane_P)
        scatter(setup.axes, 0, plane_x, plane_P, x, P)
    if setup.axes != 2:
        smooth_bank(window, setup.axes // 3, 3, line_x, line_P)
        scatter(setup.axes, setup.axes // 3, line_x, line_P, x, P)


@kernel
def link(setup: Setup, step: Step, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    """The prediction and the cross covariance that give the stored gain."""
    before, after, _, dt, _ = step
    fill(P_next, 0.0)
    fill(cross, 0.0)
    space, earlier_x, earlier_P = matrix(5, 36), vector(setup.size), matrix(setup.size, setup.size)
    call_moments(setup.moments, (setup, before, earlier_x, earlier_P))
    for index in range(bank_count(setup.axes)):
        n = bank_axes(setup.axes, index)
        size, at = 3 * n, address_of(space)
        x, P = vector_at(at, size), matrix_at(at + 8 * 36, size, size)
        F, CP = matrix_at(at + 8 * 72, size, size), matrix_at(at + 8 * 108, size, size)
        dx, dP, C, own_x, own_P = parts_of(address_of(after), index, size)
        if afresh_of(address_of(after))[index]:
            own_x, own_P = vector_at(at + 8 * 144, size), CP
            for i in range(size):
                own_x[i] = earlier_x[state_index(setup.axes, index, n, i)]
                for j in range(size):
                    own_P[i, j] = earlier_P[state_index(setup.axes, index, n, i), state_index(setup.axes, index, n, j)]
            straight(n, dt, F)
            transform(F, own_x, x)
            fill(P, 0.0)
            add_congruent(F, own_P, P)
        else:
            copy(own_x, x)
            copy(own_P, P)
            add_scaled(-1.0, dx, x)
            add_scaled(-1.0, dP, P)
        multiply(C, P, CP)
        scatter(setup.axes, index, x, CP, x_next, cross)
        scatter(setup.axes, index, x, P, x_next, P_next)


@kernel
def straight(n: int, dt: float, F: Matrix) -> None:
    set_identity(F)
    for a in range(n):
        F[a, n + a] = dt
