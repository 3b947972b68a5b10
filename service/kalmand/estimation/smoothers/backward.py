"""The Rauch–Tung–Striebel pass over stored estimates.

The fixed-lag smoother runs it afresh over each window. The forward recursion that would save that work is
numerically unstable.
"""

from kalmand.estimation.interface import Setup, Step, Window, call_link, call_moments, drive
from kalmand.estimation.numerics.linalg import add_congruent, add_scaled, cholesky, copy, divide, transform
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import Matrix, Vector, address_of, integers_at, matrix, matrix_at, vector, vector_at


@view
def step_in(setup: Setup, window: Window, k: int) -> Step:
    """From estimate k to the next; for the last, a step of no length. The model is given its input."""
    count, size, following = window.count, setup.estimate_size, min(k + 1, window.count - 1)
    estimates, t = integers_at(window.estimates, count), vector_at(window.times, count)
    before, after = vector_at(estimates[k], size), vector_at(estimates[following], size)
    drive(setup, estimates[following])
    return before, after, t[k], t[following] - t[k], vector_at(window.boosts, count)[following]


@kernel
def keep_if_wanted(k: int, x: Vector, P: Matrix, states: Vector, covariances: Matrix) -> None:
    """For a smoother that gives as many of a window's first estimates as there is room for, one below another."""
    n = len(x)
    if k * n < len(states):
        copy(x, vector_at(address_of(states) + 8 * n * k, n))
        copy(P, matrix_at(address_of(covariances) + 8 * n * n * k, n, n))


@kernel
def smoother_gain(setup: Setup, window: Window, k: int, x: Vector, P: Matrix, C: Matrix) -> None:
    """The gain C of the step from estimate k to k + 1. The prediction for k + 1 is subtracted from x and P."""
    n = setup.size
    x_next, P_next, cross, L = vector(n), matrix(n, n), matrix(n, n), matrix(n, n)
    call_link(setup.link, (setup, step_in(setup, window, k), x_next, P_next, cross))
    cholesky(P_next, L)
    divide(cross, L, C)
    add_scaled(-1.0, x_next, x)
    add_scaled(-1.0, P_next, P)


@kernel
def add_correction(C: Matrix, dx: Vector, dP: Matrix, x: Vector, P: Matrix) -> None:
    """x += C dx and P += C dP Cᵀ"""
    step = vector(len(x))
    transform(C, dx, step)
    add_scaled(1.0, step, x)
    add_congruent(C, dP, P)


@kernel
def window_moments(setup: Setup, window: Window, k: int, x: Vector, P: Matrix) -> None:
    estimate = vector_at(integers_at(window.estimates, window.count)[k], setup.estimate_size)
    call_moments(setup.moments, (setup, estimate, x, P))


@kernel
def smooth(setup: Setup, window: Window, x: Vector, P: Matrix) -> None:
    n = setup.size
    C, other_x, other_P = matrix(n, n), vector(n), matrix(n, n)
    if window.count % 2 == 0:  # the two pairs swap at each step, and the caller's must come last
        x, P, other_x, other_P = other_x, other_P, x, P
    window_moments(setup, window, window.count - 1, x, P)
    for k in range(window.count - 2, -1, -1):
        smoother_gain(setup, window, k, x, P, C)
        window_moments(setup, window, k, other_x, other_P)
        add_correction(C, x, P, other_x, other_P)
        x, P, other_x, other_P = other_x, other_P, x, P
