"""Lets any filter lock on when its prediction is too far off to linearise the sensor there.

A satellite's second fix lies many kilometres from its first, and a track from one bearing has a guess for its range.
The most probable state is then sought as `iterated-ekf` does, and the filter is shown the sensor's tangent there.
Otherwise it sees the sensor as it is.
"""

import math
from dataclasses import replace

import numpy as np

from kalmand.estimation.filters.kalman.iterated import IteratedOptions, bind_search, cost, descend, search_at
from kalmand.estimation.interface import (
    MEASURE,
    UPDATE,
    Innovation,
    Observation,
    Setup,
    call_measure,
    call_moments,
    call_update,
    new_innovation,
    noise,
)
from kalmand.estimation.models.sensors.residuals import difference, linearised_residual, residual
from kalmand.estimation.numerics.linalg import cholesky, copy, fill, whiten
from kalmand.estimation.parts import Filter, bound
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import (
    Address,
    Block,
    Matrix,
    Vector,
    address_of,
    dtype_of,
    matrix,
    matrix_at,
    on_stack,
    record_at,
    vector,
    vector_at,
)

_HARMLESS = 0.1**2  # an error of linearisation, in variances of the noise
_FAR_OFF = 10.0**2
# In standard deviations. A guessed range is one of them, so the steps close in on ±1, where the site is.
_SHARES = np.outer(1 - np.append(0.7 ** np.arange(1, 16), [-1.0, -2.0]), [1, -1]).ravel()


class Header:
    """Lies just before the filter's own parameters, so that its other steps need not know of it."""

    update: Address
    tangent: Address
    search: Address
    own: Address


class Tangent:
    states: int
    at: Address
    value: Address
    slope: Address


header_at, tangent_at, new_tangent = record_at(Header), record_at(Tangent), on_stack(Tangent)
_HEADER_BYTES = dtype_of(Header).itemsize


class _Headed(Block):
    def __init__(self, built: Filter) -> None:
        own, search = bound(built.parameters), bind_search(IteratedOptions())
        super().__init__(
            Header, update=UPDATE.address(built.update), tangent=MEASURE.address(tangent), search=search, own=own
        )
        body = b"" if own is None else (own.array if isinstance(own, Block) else own).tobytes()
        self._both = np.frombuffer(self.array.tobytes() + body, np.uint8).copy()
        self.address = self._both.ctypes.data + _HEADER_BYTES


def relinearising(built: Filter) -> Filter:
    return replace(built, update=update, parameters=lambda: _Headed(built))


@kernel
def tangent(observation: Observation, x: Vector, z: Vector, H: Matrix) -> None:
    line = tangent_at(observation.parameters)
    at, slope = vector_at(line.at, line.states), matrix_at(line.slope, len(z), line.states)
    copy(vector_at(line.value, len(z)), z)
    for i in range(len(z)):
        for j in range(min(line.states, len(x))):
            z[i] += slope[i, j] * (x[j] - at[j])
            if len(H):
                H[i, j] = slope[i, j]


@kernel
def bend(observation: Observation, x: Vector, other: Vector, R_root: Matrix) -> float:
    """How far the tangent at x is off at the other state, as a NIS."""
    m = observation.size
    y, missed, H = vector(m), vector(m), matrix(m, len(x))
    linearised_residual(observation, x, y, H)
    residual(observation, other, missed)
    for i in range(m):
        missed[i] -= y[i]
        for j in range(len(x)):
            missed[i] += H[i, j] * (other[j] - x[j])
    return whiten(R_root, missed, y)


@kernel
def scan(observation: Observation, x: Vector, P: Matrix, axes: int, R_root: Matrix, best: Vector) -> None:
    """A start for the descent, along the position's widest direction. From far out, its first step would overshoot."""
    n, widest = len(x), 0
    trial, P_root = vector(n), matrix(n, n)
    copy(x, best)
    cholesky(P, P_root)
    least = cost(observation, x, x, P_root, R_root)
    for axis in range(axes):
        widest = axis if P[axis, axis] > P[widest, widest] else widest
    for share in _SHARES:
        if share * share + _FAR_OFF < least:
            for j in range(n):
                trial[j] = x[j] + share * P[j, widest] / math.sqrt(P[widest, widest])
            found = cost(observation, trial, x, P_root, R_root)
            if found < least:
                least = found
                copy(trial, best)


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    header, n, m = header_at(setup.parameters - _HEADER_BYTES), setup.size, observation.size
    measure, parameters, angles = observation.measure, observation.parameters, observation.angles
    x, P, best, y, R_root = vector(n), matrix(n, n), vector(n), vector(m), matrix(m, m)
    value, slope, line = vector(observation.full_size), matrix(observation.full_size, n), new_tangent()
    if measure:
        call_moments(setup.moments, (setup, estimate, x, P))
        cholesky(noise(observation), R_root)
        residual(observation, x, y)
    # Near the prediction a search does harm: it draws a track of bearings to their site, where any bearing fits.
    if measure and whiten(R_root, y, y) > _FAR_OFF:
        scan(observation, x, P, setup.axes, R_root, best)
        descend(search_at(header.search), x, P, observation, R_root, new_innovation(), best)
        if bend(observation, x, best, R_root) > _HARMLESS:
            fill(slope, 0.0)
            call_measure(measure, (observation, best, value, slope))
            line.states, line.at, line.value, line.slope = n, address_of(best), address_of(value), address_of(slope)
            for i in range(m):  # a straight line does not wrap round
                component = observation.component[i]
                value[component] = observation.z[i] - difference(observation, i, observation.z[i], value[component])
            observation.measure, observation.parameters, observation.angles = header.tangent, address_of(line), 0
    call_update(header.update, (setup, estimate, observation, innovation))
    observation.measure, observation.parameters, observation.angles = measure, parameters, angles
