"""The compiled models, called from Python on whole arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.interface import (
    LOCATE,
    MEASURE,
    Observation,
    call_linearise,
    call_locate,
    dynamics_at,
    noise,
)
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import cholesky, copy, fill, whiten
from kalmand.estimation.parts import Floats, SensorModel, bound
from kalmand.jit.decorators import entry, view
from kalmand.jit.memory import (
    STACK,
    Address,
    Block,
    Matrix,
    Vector,
    address_of,
    dtype_of,
    matrix,
    matrix_at,
    record_at,
    vector,
    vector_at,
)

OBSERVATION = dtype_of(Observation)
OBSERVATION_BYTES = OBSERVATION.itemsize
Observations = NDArray[Any]

observation_at = record_at(Observation)


def floats(values: Any) -> Floats:
    """As a compiled entry takes them."""
    return np.require(values, np.float64, ("C", "W"))


def transitions(
    dynamics: Block, x: Floats, t: Floats, dt: Floats, driven: tuple[Floats, Floats] | None = None
) -> tuple[Floats, Floats, Floats]:
    """The next state, F and Q for each row of x. `driven` is the model's `inputs`, and a u for each row."""
    inputs, u = driven or (np.empty(0), np.empty((len(x), 0)))
    rows, n = x.shape
    found = np.empty((rows, n)), np.empty((rows, n, n)), np.empty((rows, n, n))
    _transitions()(dynamics.address, floats(x), floats(t), floats(dt), inputs, floats(u), *found)
    return found


def residuals(observations: Observations, x: Floats, whitened: bool = True) -> tuple[Floats, Floats]:
    """z − h(x) and H for each row of x, padded with zeros. Whitened, their noise has unit variance."""
    (rows, n), m = x.shape, max(int(observations["size"].max(initial=0)), 1)
    y, H, given = np.zeros((rows, m)), np.zeros((rows, m, n)), np.ascontiguousarray(observations)
    _residuals()(given.ctypes.data, floats(x), whitened, y, H)
    return y, H


def fixes(observations: Observations, sensor: SensorModel, states: int) -> Floats:
    """The state that each measurement gives alone; NaN where it does not say."""
    x, given = np.full((len(observations), states), np.nan), np.ascontiguousarray(observations)
    _fixes()(given.ctypes.data, LOCATE.address(sensor.locate), x)
    return x


class BoundSensor:
    """Makes the `Observation` records of a sensor that needs no chart. They are good while it lives."""

    def __init__(self, model: SensorModel) -> None:
        self.model = model
        self._block = Block(Observation, measure=MEASURE.address(model.measure), parameters=bound(model.parameters))
        self._block.set(full_size=model.size, angles=sum(1 << place for place in model.angles), rotation=np.eye(3))
        self._block.set(offset=np.negative(model.site))

    def observations(self, t: Floats, z: Floats, sigma: Floats) -> Observations:
        """A NaN in z is a component that was not measured."""
        records, m = np.repeat(self._block.array, len(t)), z.shape[1]
        present = np.argsort(np.isnan(z), axis=1, kind="stable")
        records["t"], records["size"], records["component"][:, :m] = t, np.sum(~np.isnan(z), axis=1), present
        records["z"][:, :m] = np.take_along_axis(z, present, 1)
        for i, variance in enumerate(np.take_along_axis(np.broadcast_to(sigma, z.shape), present, 1).T ** 2):
            rows = np.flatnonzero(i < records["size"])
            records["R"][rows, i * (records["size"][rows] + 1)] = variance[rows]
        return records


@view
def row_of(rows: Matrix, index: int) -> Vector:
    return vector_at(address_of(rows) + index * rows.strides[0], rows.shape[1])


@view
def layer_of(stack: Floats, index: int) -> Matrix:
    return matrix_at(address_of(stack) + index * stack.strides[0], stack.shape[1], stack.shape[2])


@entry(None, int, Matrix, Vector, Vector, Vector, Matrix, Matrix, STACK, STACK)
def _transitions(
    address: Address, x: Matrix, t: Vector, dt: Vector, inputs: Vector, u: Matrix, x_next: Matrix, F: Floats, Q: Floats
) -> None:
    dynamics = dynamics_at(address)
    for k in range(len(x)):
        copy(row_of(u, k), inputs)
        call_linearise(
            dynamics.linearise, (dynamics, row_of(x, k), t[k], dt[k], row_of(x_next, k), layer_of(F, k), layer_of(Q, k))
        )


@entry(None, int, Matrix, bool, Matrix, STACK)
def _residuals(address: Address, x: Matrix, whitened: bool, y: Matrix, H: Floats) -> None:
    n, space, column = x.shape[1], vector(y.shape[1] ** 2), vector(y.shape[1])
    for k in range(len(x)):
        observation = observation_at(address + k * OBSERVATION_BYTES)
        m = observation.size
        if not m:
            continue
        own_y, own_H = vector_at(address_of(row_of(y, k)), m), matrix_at(address_of(layer_of(H, k)), m, n)
        linearised_residual(observation, row_of(x, k), own_y, own_H)
        if whitened:
            L = matrix_at(address_of(space), m, m)
            cholesky(noise(observation), L)
            whiten(L, own_y, own_y)
            for j in range(n):
                for i in range(m):
                    column[i] = own_H[i, j]
                whiten(L, column, column)
                for i in range(m):
                    own_H[i, j] = column[i]


@entry(None, int, int, Matrix)
def _fixes(address: Address, locate: Address, x: Matrix) -> None:
    P = matrix(x.shape[1], x.shape[1])
    for k in range(len(x)):
        fill(P, 0.0)
        call_locate(locate, (observation_at(address + k * OBSERVATION_BYTES), row_of(x, k), P))
