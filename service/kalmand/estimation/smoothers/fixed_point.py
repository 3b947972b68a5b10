"""The fixed-point smoother: one past state, refined by each later measurement.

With B the product of the smoother gains since that time, each step adds B times what its update changed.
"""

from kalmand.estimation.interface import Setup, Window
from kalmand.estimation.numerics.linalg import copy, multiply, set_identity
from kalmand.estimation.smoothers.backward import add_correction, smoother_gain, window_moments
from kalmand.jit.decorators import Routine, kernel
from kalmand.jit.memory import Address, matrix, matrix_at, vector, vector_at

REFINE = Routine(None, Setup, Window, bool, int)
call_refine = REFINE.caller()


@kernel
def refine(setup: Setup, window: Window, begin: bool, point: Address) -> None:
    """Take in every step of the window. `point` holds x, P and B; `begin` sets it to the window's first estimate."""
    n = setup.size
    x, P, B = vector_at(point, n), matrix_at(point + 8 * n, n, n), matrix_at(point + 8 * n * (n + 1), n, n)
    if begin:
        window_moments(setup, window, 0, x, P)
        set_identity(B)
    dx, dP, C, BC = vector(n), matrix(n, n), matrix(n, n), matrix(n, n)
    for k in range(window.count - 1):
        window_moments(setup, window, k + 1, dx, dP)
        smoother_gain(setup, window, k, dx, dP, C)
        multiply(B, C, BC)
        copy(BC, B)
        add_correction(B, dx, dP, x, P)
