"""What a track's ring keeps of each estimate when it is to be smoothed, and the Rauch–Tung–Striebel pass over that.

For each bank: the mean and covariance, what the measurement changed in them, and the smoother's gain back to the
entry before. With the gain stored, a pass takes two small products a step.
"""

from kalmand.estimation.filters.auto.estimate import bank_axes, bank_count, state_index
from kalmand.estimation.filters.auto.model import Rules, rules_at
from kalmand.estimation.interface import Setup, Step, Window, call_moments
from kalmand.estimation.numerics.linalg import add_congruent, add_scaled, copy, fill, multiply, set_identity, transform
from kalmand.jit.decorators import inline, kernel, view
from kalmand.jit.memory import Address, Matrix, Vector, address_of, integers_at, matrix, matrix_at, vector, vector_at

_PLANE_SIZE = 2 * 4 + 3 * 16


def trace_layout(axes: int, first_bank: int) -> dict[str, tuple[int, ...]]:
    layout: dict[str, tuple[int, ...]] = {"is_trace": (), "is_afresh": (2,)}
    parts = {"change": 1, "mean": 1, "covariance_change": 2, "gain": 2, "covariance": 2}
    for name, n in {"first": first_bank, "height": axes - first_bank}.items():
        layout |= {f"{name}_{part}": (2 * n,) * rank for part, rank in parts.items() if n}
    return layout


@view
def parts_of(trace: Address, index: int, size: int) -> tuple[Vector, Vector, Matrix, Matrix, Matrix]:
    """The change in x, and x; the change in P, the gain, and P."""
    at, square = trace + 8 * (3 + index * _PLANE_SIZE), 8 * size * size
    dx, x, at = vector_at(at, size), vector_at(at + 8 * size, size), at + 16 * size
    dP, C = matrix_at(at, size, size), matrix_at(at + square, size, size)
    return dx, x, dP, C, matrix_at(at + 2 * square, size, size)


@view
def afresh_of(trace: Address) -> Vector:
    """For each bank: the estimate owes nothing to the one before, which is best found by carrying it back."""
    return vector_at(trace + 8, 2)


@kernel
def scatter(axes: int, index: int, n: int, own_x: Vector, own_P: Matrix, x: Vector, P: Matrix) -> None:
    """A bank's states, into their places among all."""
    for i in range(2 * n):
        a = state_index(axes, index, n, i)
        x[a] = own_x[i]
        for j in range(2 * n if len(P) else 0):
            P[a, state_index(axes, index, n, j)] = own_P[i, j]


@kernel
def read_trace(rules: Rules, axes: int, trace: Vector, x: Vector, P: Matrix) -> None:
    fill(P, 0.0)
    for index in range(bank_count(rules, axes)):
        _, own_x, _, _, own_P = parts_of(address_of(trace), index, 2 * bank_axes(rules, index))
        scatter(axes, index, bank_axes(rules, index), own_x, own_P, x, P)


@inline
def smooth_bank(window: Window, index: int, size: int, x: Vector, P: Matrix) -> None:
    traces, d, CD = integers_at(window.estimates, window.count), vector(size), matrix(size, size)
    fill(x, 0.0)  # until the end, both are the smoothed less the filtered
    fill(P, 0.0)
    for k in range(window.count - 1, 0, -1):
        dx, own_x, dP, C, own_P = parts_of(traces[k], index, size)
        is_afresh = afresh_of(traces[k])[index]
        if is_afresh:
            dx, dP = own_x, own_P
        for i in range(size):
            d[i] = x[i] + dx[i]
            for j in range(size):
                P[i, j] += dP[i, j]
        for i in range(size):
            x[i] = 0.0
            for j in range(size):
                x[i], CD[i, j] = x[i] + C[i, j] * d[j], 0.0
                for m in range(size):
                    CD[i, j] += C[i, m] * P[m, j]
        for i in range(size):
            for j in range(i + 1):
                P[i, j] = 0.0
                for m in range(size):
                    P[i, j] += CD[i, m] * C[j, m]
                P[j, i] = P[i, j]
        if is_afresh:
            if k == 1:
                return
            _, own_x, _, _, own_P = parts_of(traces[k - 1], index, size)
            add_scaled(-1.0, own_x, x)
            add_scaled(-1.0, own_P, P)
    _, own_x, _, _, own_P = parts_of(traces[0], index, size)
    add_scaled(1.0, own_x, x)
    add_scaled(1.0, own_P, P)


@kernel
def smooth(setup: Setup, window: Window, x: Vector, P: Matrix) -> None:
    rules, space = rules_at(setup.parameters), address_of(vector(42))
    fill(P, 0.0)
    for index in range(bank_count(rules, setup.axes)):
        n = bank_axes(rules, index)
        own_x, own_P = vector_at(space, 2 * n), matrix_at(space + 48, 2 * n, 2 * n)
        if n == 2:  # with a constant size the loops unroll
            smooth_bank(window, index, 4, vector_at(space, 4), matrix_at(space + 48, 4, 4))
        else:
            smooth_bank(window, index, 2 * n, own_x, own_P)
        scatter(setup.axes, index, n, own_x, own_P, x, P)


@kernel
def link(setup: Setup, step: Step, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    """The prediction and the cross covariance that give the stored gain."""
    (before, after, _, dt, _), rules, axes = step, rules_at(setup.parameters), setup.axes
    fill(P_next, 0.0)
    fill(cross, 0.0)
    at, earlier_x, earlier_P = address_of(matrix(5, 36)), vector(setup.size), matrix(setup.size, setup.size)
    call_moments(setup.moments, (setup, before, earlier_x, earlier_P))
    for index in range(bank_count(rules, axes)):
        n = bank_axes(rules, index)
        size = 2 * n
        x, P = vector_at(at, size), matrix_at(at + 8 * 36, size, size)
        F, CP = matrix_at(at + 8 * 72, size, size), matrix_at(at + 8 * 108, size, size)
        dx, own_x, dP, C, own_P = parts_of(address_of(after), index, size)
        if afresh_of(address_of(after))[index]:
            own_x, own_P = vector_at(at + 8 * 144, size), CP
            for i in range(size):
                own_x[i] = earlier_x[state_index(axes, index, n, i)]
                for j in range(size):
                    own_P[i, j] = earlier_P[state_index(axes, index, n, i), state_index(axes, index, n, j)]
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
        scatter(axes, index, n, x, CP, x_next, cross)
        scatter(axes, index, n, x, P, x_next, P_next)


@kernel
def straight(n: int, dt: float, F: Matrix) -> None:
    set_identity(F)
    for a in range(n):
        F[a, n + a] = dt
