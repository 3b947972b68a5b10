"""A body that falls straight down through an exponential atmosphere, seen in range by a radar to one side.

The states are the altitude h, the downward speed v and the unknown constant `drag`, which is ρ₀ C_D A / 2m:
ḣ = −v and v̇ = gravity − drag · v² · exp(−decay · h).
"""

import math

import numpy as np
from pydantic import Field

from kalmand.estimation.models.functions import bind_function, measure
from kalmand.estimation.models.matrices import Matrices, Written
from kalmand.estimation.models.motion.nonlinear import bind_continuous, flow, linearise_flow
from kalmand.estimation.numerics.linalg import fill
from kalmand.estimation.options import NonNegative, Options
from kalmand.estimation.parts import Motion, Request, SensorModel
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Address, Vector, address_of, matrix_at, vector_at

GRAVITY, DECAY, DISTANCE, HEIGHT = range(4)
_TOLERANCE = 1e-8
_RANGE_SIGMA = 30.0


class Constants(Options):
    gravity: float = 9.80665
    decay: NonNegative = 1.64e-4
    distance: NonNegative = 30_000.0
    """From the radar to the line of fall."""
    height: float = 0.0
    """Of the radar."""


class FallingOptions(Options):
    parameters: Constants = Field(default_factory=Constants)
    Q: Written = (0.0, 1.0, 0.0)
    initial_state: Written = (90_000.0, 6000.0, 3e-3)
    initial_covariance: Written = (1e6, 4e5, 1e-6)


def build(request: Request) -> Motion:
    options, read = request.options(FallingOptions), Matrices(request.where)
    constants, Q = np.array(list(options.parameters.model_dump().values())), read.covariance("Q", options.Q, 3)
    return Motion(
        "falling-body",
        ("altitude", "speed", "drag"),
        0,
        flow,
        linearise_flow,
        request.q,
        read.vector("initial_state", options.initial_state, 3),
        read.covariance("initial_covariance", options.initial_covariance, 3),
        lambda: bind_continuous(bind_function(rate, jacobian, constants, 3), Q, _TOLERANCE),
        linear=False,
        own_prior=True,
        sensor=SensorModel(
            1, measure, parameters=lambda: bind_function(slant, None, constants, 3), sigma=(_RANGE_SIGMA,)
        ),
    )


@kernel
def rate(parameters: Address, x: Vector, t: float, dt: float, values: Vector) -> None:
    p = vector_at(parameters, 4)
    values[0], values[1], values[2] = -x[1], p[GRAVITY] - x[2] * x[1] * abs(x[1]) * math.exp(-p[DECAY] * x[0]), 0.0


@kernel
def jacobian(parameters: Address, x: Vector, t: float, dt: float, values: Vector) -> None:
    decay, A = vector_at(parameters, 4)[DECAY], matrix_at(address_of(values), 3, 3)
    flux = abs(x[1]) * math.exp(-decay * x[0])
    fill(A, 0.0)
    A[0, 1], A[1, 0], A[1, 1], A[1, 2] = -1.0, decay * x[2] * x[1] * flux, -2.0 * x[2] * flux, -x[1] * flux


@kernel
def slant(parameters: Address, x: Vector, t: float, dt: float, values: Vector) -> None:
    p = vector_at(parameters, 4)
    values[0] = math.hypot(p[DISTANCE], x[0] - p[HEIGHT])
