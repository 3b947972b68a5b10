"""The coordinated turn: the velocity in the x-y plane turns at a rate ω, and white acceleration acts on each axis.

ω is in degrees a second, anticlockwise from above. It is a last state, `turn_rate`, unless `rate` fixes it.
"""

import math
from dataclasses import replace

import numpy as np

from kalmand.estimation.interface import Dynamics
from kalmand.estimation.models.motion.kinematic import KinematicOptions, kinematic_motion
from kalmand.estimation.numerics.linalg import fill, set_identity, transform
from kalmand.estimation.options import NonNegative, Positive
from kalmand.estimation.parts import Motion, Request
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Matrix, Vector, matrix, vector_at

_RADIANS = math.pi / 180.0
_SMALL_ANGLE = 1e-2


class TurnOptions(KinematicOptions):
    rate: float | None = None
    """A known ω, which makes the model linear."""
    q_turn: NonNegative = 0.1
    """The density of the white noise that drives ω, in deg²/s³."""
    initial_turn_rate: Positive = 3.0
    """The standard deviation of ω at first."""


def build(request: Request) -> Motion:
    options = request.options(TurnOptions)
    if request.axes < 2:
        raise request.refuse("coordinated-turn needs a frame of two axes or more: plane, space or geo")
    parameters = np.array([options.rate or 0.0, options.q_turn])
    motion = kinematic_motion("coordinated-turn", request, options, 2, propagate, linearise, parameters)
    if options.rate is not None:
        return motion
    return replace(
        motion,
        names=(*motion.names, "turn_rate"),
        prior_mean=np.zeros(motion.size + 1),
        prior_cov=np.diag([*np.diag(motion.prior_cov), options.initial_turn_rate**2]),
        linear=False,
    )


@kernel
def arc(angle: float) -> tuple[float, float, float, float]:
    """sin θ / θ and (1 − cos θ) / θ, and their derivatives."""
    square = angle * angle
    if abs(angle) < _SMALL_ANGLE:
        along, across = 1.0 - square / 6 * (1.0 - square / 20), angle / 2 * (1.0 - square / 12 * (1.0 - square / 30))
        return along, across, -angle / 3 * (1.0 - square / 10), 0.5 - square / 8 * (1.0 - square / 18)
    along, across = math.sin(angle) / angle, 2.0 * math.sin(angle / 2) ** 2 / angle
    return along, across, (math.cos(angle) - along) / angle, (math.sin(angle) - across) / angle


@kernel
def linearise(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector, F: Matrix, Q: Matrix) -> None:
    axes, parameters = dynamics.axes, vector_at(dynamics.parameters, 2)
    vx, vy, rate = axes, axes + 1, 2 * axes
    angle = (x[rate] if dynamics.size > rate else parameters[0]) * _RADIANS * dt
    c, s = math.cos(angle), math.sin(angle)
    along, across, d_along, d_across = arc(angle)
    set_identity(F)
    fill(Q, 0.0)
    for axis in range(axes):
        speed, growth = axes + axis, dynamics.q * dt
        F[axis, speed] = dt
        Q[axis, axis], Q[speed, speed] = growth * dt * dt / 3, growth
        Q[axis, speed] = Q[speed, axis] = growth * dt / 2
    F[0, vx], F[0, vy], F[1, vx], F[1, vy] = dt * along, -dt * across, dt * across, dt * along
    F[vx, vx], F[vx, vy], F[vy, vx], F[vy, vy] = c, -s, s, c
    transform(F, x, x_next)
    if dynamics.size > rate:
        by_rate = _RADIANS * dt
        F[0, rate] = by_rate * dt * (d_along * x[vx] - d_across * x[vy])
        F[1, rate] = by_rate * dt * (d_across * x[vx] + d_along * x[vy])
        F[vx, rate], F[vy, rate] = -by_rate * x_next[vy], by_rate * x_next[vx]
        Q[rate, rate] = parameters[1] * dt


@kernel
def propagate(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector) -> None:
    linearise(dynamics, x, t, dt, x_next, matrix(len(x), len(x)), matrix(len(x), len(x)))
