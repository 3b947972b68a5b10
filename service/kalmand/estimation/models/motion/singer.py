"""Singer's model: on each axis ȧ = −a/τ + w, where w has density q. The acceleration's variance is q τ / 2."""

import math

import numpy as np

from kalmand.estimation.interface import Dynamics
from kalmand.estimation.models.motion.kinematic import KinematicOptions, kinematic_motion, repeat_on_axes
from kalmand.estimation.numerics.linalg import add_congruent, copy, transform
from kalmand.estimation.options import Positive
from kalmand.estimation.parts import Motion, Request
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Matrix, Vector, matrix, vector, vector_at

# Five-point Gauss–Legendre on [0, 1], exact to rounding over a step of up to τ/10.
_NODES, _WEIGHTS = (
    tuple((part + shift) / 2) for part, shift in zip(np.polynomial.legendre.leggauss(5), (1, 0), strict=True)
)
_SHORT_STEP = 0.1


class SingerOptions(KinematicOptions):
    tau: Positive = 20.0
    """Seconds over which an acceleration is forgotten."""


def build(request: Request) -> Motion:
    options = request.options(SingerOptions)
    return kinematic_motion("singer", request, options, 3, propagate, linearise, np.array([options.tau]))


@kernel
def response(tau: float, dt: float) -> tuple[float, float, float]:
    """Position, velocity and acceleration, dt after a unit acceleration."""
    u = dt / tau
    lost = -math.expm1(-u)
    if u > _SHORT_STEP:
        return tau * tau * (u - lost), tau * lost, 1.0 - lost
    series = 1.0  # the closed form cancels here
    for k in range(11, 2, -1):
        series = 1.0 - u * series / k
    return 0.5 * dt * dt * series, tau * lost, 1.0 - lost


@kernel
def axis_transition(tau: float, dt: float, F: Matrix) -> None:
    F[0, 0], F[0, 1], F[1, 0], F[1, 1], F[2, 0], F[2, 1] = 1.0, dt, 0.0, 1.0, 0.0, 0.0
    F[0, 2], F[1, 2], F[2, 2] = response(tau, dt)


@kernel
def axis_noise(tau: float, dt: float, Q: Matrix) -> None:
    """Q for q = 1, integrated over a short step that is then doubled. The closed form cancels at small dt."""
    doublings = 0
    while dt > _SHORT_STEP * tau and doublings < 200:
        dt, doublings = 0.5 * dt, doublings + 1
    g, F, half = vector(3), matrix(3, 3), matrix(3, 3)
    for node in range(len(_NODES)):
        g[0], g[1], g[2] = response(tau, dt * _NODES[node])
        for i in range(3):
            for j in range(3):
                Q[i, j] = (Q[i, j] if node else 0.0) + dt * _WEIGHTS[node] * (g[i] * g[j])
    for _ in range(doublings):
        axis_transition(tau, dt, F)
        copy(Q, half)
        add_congruent(F, half, Q)
        dt *= 2.0


@kernel
def propagate(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector) -> None:
    axes = dynamics.axes
    to_position, to_velocity, kept = response(vector_at(dynamics.parameters, 1)[0], dt)
    for axis in range(axes):
        velocity, acceleration = x[axes + axis], x[2 * axes + axis]
        x_next[axis] = x[axis] + dt * velocity + to_position * acceleration
        x_next[axes + axis] = velocity + to_velocity * acceleration
        x_next[2 * axes + axis] = kept * acceleration


@kernel
def linearise(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector, F: Matrix, Q: Matrix) -> None:
    tau, block = vector_at(dynamics.parameters, 1)[0], matrix(3, 3)
    axis_transition(tau, dt, block)
    repeat_on_axes(block, 1.0, F)
    axis_noise(tau, dt, block)
    repeat_on_axes(block, dynamics.q, Q)
    transform(F, x, x_next)
