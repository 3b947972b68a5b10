"""Smoothing for `auto`: Rauch–Tung–Striebel on the mean and covariance over the modes, bank by bank."""

from kalmand.estimation.filters.auto.bank import (
    PLANE_SIZE,
    Bank,
    Rules,
    bank_at,
    bank_axes,
    bank_count,
    bank_of,
    blended,
    combine,
    modes_of,
    rules_at,
    state_index,
)
from kalmand.estimation.filters.auto.predict import FP_AT, MIXED_AT, SCRATCH_SIZE, advance
from kalmand.estimation.interface import Setup, Step, Window, call_moments
from kalmand.estimation.numerics.linalg import add_scaled, cholesky, copy, divide, fill, set_identity
from kalmand.estimation.smoothers.backward import add_correction
from kalmand.jit.decorators import kernel
from kalmand.jit.lanes import lane_matrix_at, lanes_at, total
from kalmand.jit.memory import Matrix, Vector, address_of, integers_at, matrix, vector, vector_at


@kernel
def combine_into(bank: Bank, n: int, axes: int, index: int, x: Vector, P: Matrix) -> None:
    combine(bank, n, axes, index, x, P)


@kernel
def link_bank(
    rules: Rules, bank: Bank, n: int, axes: int, index: int, dt: float, x_next: Vector, P_next: Matrix, cross: Matrix
) -> None:
    size, scratch, after = 3 * n, address_of(vector(SCRATCH_SIZE)), bank_at(address_of(vector(PLANE_SIZE)))
    advance(rules, bank, n, dt, after, scratch)
    combine_into(after, n, axes, index, x_next, P_next)
    mixed, FP = lanes_at(scratch + MIXED_AT, size), lane_matrix_at(scratch + FP_AT, size, size)
    probability, mean, _ = modes_of(after, n)
    for i in range(size):
        a, apart = state_index(axes, index, n, i), mixed[i] - blended(probability[0], mixed[i])
        for j in range(size):
            b = state_index(axes, index, n, j)
            cross[a, b] = total(probability[0] * (FP[j, i] + apart * (mean[j] - x_next[b])))


@kernel
def link(setup: Setup, step: Step, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    before, _, _, dt, _ = step
    rules, axes = rules_at(setup.parameters), setup.axes
    fill(P_next, 0.0)
    fill(cross, 0.0)
    for index in range(bank_count(axes)):
        bank, n = bank_of(before, index), bank_axes(axes, index)
        link_bank(rules, bank, n, axes, index, dt, x_next, P_next, cross)
        if bank.unaimed:  # `moments` adds the velocity's prior, so the link must too
            earlier, later = (bank.waited, 1.0), (bank.waited + dt, 1.0)
            for axis in range(2 * index, 2 * index + n):
                for k in range(4):
                    a, b = axis + axes * (k >> 1), axis + axes * (k & 1)
                    P_next[a, b] += rules.speed_variance * later[k >> 1] * later[k & 1]
                    cross[a, b] += rules.speed_variance * earlier[k >> 1] * later[k & 1]


@kernel
def smooth_bank(setup: Setup, window: Window, index: int, x_all: Vector, P_all: Matrix) -> None:
    n, count = bank_axes(setup.axes, index), window.count
    estimates, t, size = integers_at(window.estimates, count), vector_at(window.times, count), 3 * n
    x, dx, x_next = vector(size), vector(size), vector(size)
    P, dP, P_next = matrix(size, size), matrix(size, size), matrix(size, size)
    cross, L, C = matrix(size, size), matrix(size, size), matrix(size, size)
    newest = bank_of(vector_at(estimates[count - 1], setup.estimate_size), index)
    if newest.unaimed:
        return
    combine_into(newest, n, n, 0, x, P)
    for k in range(count - 2, -1, -1):
        bank, dt = bank_of(vector_at(estimates[k], setup.estimate_size), index), t[k + 1] - t[k]
        copy(x, dx)
        copy(P, dP)
        if bank.unaimed:  # it knew no velocity, so the later state is simply carried back
            set_identity(C)
            for i in range(2 * n):
                C[i, i + n] = -dt
            fill(x, 0.0)
            fill(P, 0.0)
        else:
            link_bank(rules_at(setup.parameters), bank, n, n, 0, dt, x_next, P_next, cross)
            cholesky(P_next, L)
            divide(cross, L, C)
            add_scaled(-1.0, x_next, dx)
            add_scaled(-1.0, P_next, dP)
            combine_into(bank, n, n, 0, x, P)
        add_correction(C, dx, dP, x, P)
    for i in range(size):
        a = state_index(setup.axes, index, n, i)
        x_all[a] = x[i]
        for j in range(size):
            P_all[a, state_index(setup.axes, index, n, j)] = P[i, j]


@kernel
def smooth(setup: Setup, window: Window, x: Vector, P: Matrix) -> None:
    call_moments(setup.moments, (setup, vector_at(integers_at(window.estimates, 1)[0], setup.estimate_size), x, P))
    for index in range(bank_count(setup.axes)):
        smooth_bank(setup, window, index, x, P)
