"""Comparing a state with a measurement, whatever the sensor and whichever components are present."""

import math

from kalmand.estimation.interface import Observation, call_measure
from kalmand.estimation.numerics.linalg import fill
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Matrix, Vector, matrix, vector


@inline
def difference(observation: Observation, i: int, a: float, b: float) -> float:
    """a − b in the i-th present component, the short way round for an angle."""
    if observation.angles >> observation.component[i] & 1:
        return a - b - 360.0 * math.floor((a - b) / 360.0 + 0.5)
    return a - b


@kernel
def residual(observation: Observation, x: Vector, y: Vector) -> None:
    """y = z − h(x)"""
    expected = x
    if observation.measure:
        expected = vector(observation.full_size)
        call_measure(observation.measure, (observation, x, expected, matrix(0, len(x))))
    for i in range(observation.size):
        y[i] = difference(observation, i, observation.z[i], expected[observation.component[i]])


@kernel
def linearised_residual(observation: Observation, x: Vector, y: Vector, H: Matrix) -> None:
    """y = z − h(x), and H = ∂h/∂x."""
    if not observation.measure:
        fill(H, 0.0)
        for i in range(observation.size):
            y[i] = observation.z[i] - x[observation.component[i]]
            H[i, observation.component[i]] = 1.0
        return
    expected, full = vector(observation.full_size), matrix(observation.full_size, len(x))
    fill(full, 0.0)
    call_measure(observation.measure, (observation, x, expected, full))
    for i in range(observation.size):
        y[i] = difference(observation, i, observation.z[i], expected[observation.component[i]])
        for j in range(len(x)):
            H[i, j] = full[observation.component[i], j]
