"""A two-body orbit in Earth-centred inertial axes. White noise of density q on each acceleration covers the rest."""

import math

import numpy as np

from kalmand.estimation.models.functions import bind_function
from kalmand.estimation.models.motion.nonlinear import bind_continuous, flow, linearise_flow
from kalmand.estimation.numerics.linalg import fill
from kalmand.estimation.options import Options, Positive
from kalmand.estimation.parts import Motion, Request
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Address, Vector, address_of, matrix_at, vector_at

EARTH_MU = 3.986004418e14
_UNKNOWN_POSITION_SIGMA = 1e7
_TOLERANCE = 1e-11


class OrbitOptions(Options):
    mu: Positive = EARTH_MU
    initial_speed: Positive = 8000.0
    """The standard deviation of each velocity component before it is measured."""


def build(request: Request) -> Motion:
    options = request.options(OrbitOptions)
    if request.axes not in (0, 3):
        raise request.refuse("an orbit has three axes, so its frame is space")
    Q = np.diag(np.repeat([0.0, 1.0], 3))
    return Motion(
        "orbit",
        ("x", "y", "z", "vx", "vy", "vz"),
        3,
        flow,
        linearise_flow,
        request.q,
        np.zeros(6),
        np.diag(np.repeat([_UNKNOWN_POSITION_SIGMA, options.initial_speed], 3) ** 2),
        lambda: bind_continuous(bind_function(rate, jacobian, np.array([options.mu]), 6), Q, _TOLERANCE),
        linear=False,
        earth_centred=True,
    )


@kernel
def rate(parameters: Address, x: Vector, t: float, dt: float, values: Vector) -> None:
    squared = x[0] * x[0] + x[1] * x[1] + x[2] * x[2]
    pull = vector_at(parameters, 1)[0] / (squared * math.sqrt(squared))
    for i in range(3):
        values[i], values[3 + i] = x[3 + i], -pull * x[i]


@kernel
def jacobian(parameters: Address, x: Vector, t: float, dt: float, values: Vector) -> None:
    squared = x[0] * x[0] + x[1] * x[1] + x[2] * x[2]
    pull, A = vector_at(parameters, 1)[0] / (squared * math.sqrt(squared)), matrix_at(address_of(values), 6, 6)
    fill(A, 0.0)
    for i in range(3):
        A[i, 3 + i] = 1.0
        for j in range(3):
            A[3 + i, j] = pull * (3.0 * x[i] * x[j] / squared - (i == j))
