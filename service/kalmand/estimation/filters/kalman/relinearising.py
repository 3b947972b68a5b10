"""Lets any filter lock on when its prediction is too far off to linearise the sensor there.

A satellite's second fix lies many kilometres from its first. The most probable state is then sought as `iterated-ekf`
does, and the filter is shown the sensor's tangent at that state. Otherwise it sees the sensor as it is.
"""

from dataclasses import replace

import numpy as np

from kalmand.estimation.filters.kalman.iterated import IteratedOptions, bind_search, descend, search_at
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
from kalmand.estimation.models.sensors.residuals import linearised_residual, residual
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
        for j in range(line.states):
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
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    header, n, m = header_at(setup.parameters - _HEADER_BYTES), setup.size, observation.size
    measure, parameters = observation.measure, observation.parameters
    x, P, best, R_root = vector(n), matrix(n, n), vector(n), matrix(m, m)
    value, slope, line = vector(observation.full_size), matrix(observation.full_size, n), new_tangent()
    if measure:
        call_moments(setup.moments, (setup, estimate, x, P))
        copy(x, best)
        cholesky(noise(observation), R_root)
        descend(search_at(header.search), x, P, observation, R_root, new_innovation(), best)
        if bend(observation, x, best, R_root) > _HARMLESS:
            fill(slope, 0.0)
            call_measure(measure, (observation, best, value, slope))
            line.states, line.at, line.value, line.slope = n, address_of(best), address_of(value), address_of(slope)
            observation.measure, observation.parameters = header.tangent, address_of(line)
    call_update(header.update, (setup, estimate, observation, innovation))
    observation.measure, observation.parameters = measure, parameters
