"""The one integrator: Dormand and Prince's Runge–Kutta pair of orders 5 and 4, which chooses its own steps."""

import math

import numpy as np

from kalmand.estimation.numerics.linalg import copy, fill
from kalmand.jit.decorators import Routine, kernel
from kalmand.jit.memory import Address, Vector, address_of, matrix, vector, vector_at

DERIVATIVE = Routine(None, int, float, Vector, Vector)  # (context, t, y, dy/dt)
call_derivative = DERIVATIVE.caller()

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_STAGES = 7
_SMALL = 1e-3  # below this size a number's error counts absolutely, not relatively
# Bounds on the work that one measurement can cause.
_MOST_TRIES, _SHORTEST = 20_000, 1e-12


@kernel
def integrate(derivative: Address, context: Address, y: Vector, t: float, dt: float, tolerance: float) -> None:
    """Carry y from t to t + dt, forwards or backwards. A solution that blows up, or is too stiff, comes out as NaN."""
    if dt == 0.0:
        return
    n = len(y)
    slopes, trial = matrix(_STAGES, n), vector(n)
    first, last = vector_at(address_of(slopes), n), vector_at(address_of(slopes) + 8 * n * (_STAGES - 1), n)
    call_derivative(derivative, (context, t, y, first))
    done, h = 0.0, dt
    for _ in range(_MOST_TRIES):
        is_last = abs(h) >= abs(dt - done)
        if is_last:
            h = dt - done
        for stage in range(1, _STAGES):
            for i in range(n):
                slope = 0.0
                for earlier in range(stage):
                    slope += _WEIGHTS[stage, earlier] * slopes[earlier, i]
                trial[i] = y[i] + h * slope
            found = vector_at(address_of(slopes) + 8 * n * stage, n)
            call_derivative(derivative, (context, t + (done + _NODES[stage] * h), trial, found))
        squares = 0.0
        for i in range(n):
            slope = 0.0
            for stage in range(_STAGES):
                slope += _ERROR[stage] * slopes[stage, i]
            squares += (h * slope / (max(abs(y[i]), abs(trial[i])) + _SMALL)) ** 2
        error = math.sqrt(squares / n) / tolerance
        if error <= 1.0:
            copy(trial, y)
            if is_last:
                return
            copy(last, first)
            done += h
        h *= min(max(0.9 * math.pow(error, -0.2), 0.1), 5.0) if error < math.inf else 0.1
        if abs(h) < _SHORTEST * abs(dt):
            break
    fill(y, math.nan)
