"""Constant velocity and constant acceleration: on each axis, white noise of density q drives the last derivative."""

import numpy as np

from kalmand.estimation.interface import Dynamics
from kalmand.estimation.numerics.linalg import fill, transform
from kalmand.estimation.options import Options, Positive
from kalmand.estimation.parts import Kernel, Motion, Parameters, Request
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Matrix, Vector, matrix

UNKNOWN_POSITION_SIGMA = 1e4
KINEMATIC = ("constant-velocity", "constant-acceleration", "singer", "coordinated-turn")
"""The models that take `KinematicOptions`. Their prior is no claim about a target."""


class KinematicOptions(Options):
    initial_speed: Positive = 300.0
    """The standard deviation of each velocity component before it is measured."""
    initial_acceleration: Positive = 30.0


def constant_velocity(request: Request) -> Motion:
    return kinematic_motion("constant-velocity", request, request.options(KinematicOptions), 2, propagate, linearise)


def constant_acceleration(request: Request) -> Motion:
    options = request.options(KinematicOptions)
    return kinematic_motion("constant-acceleration", request, options, 3, propagate, linearise)


def kinematic_motion(
    name: str,
    request: Request,
    options: KinematicOptions,
    order: int,
    propagate: Kernel,
    linearise: Kernel,
    parameters: Parameters = None,
) -> Motion:
    """A model whose states are the position and its first `order` − 1 derivatives."""
    axes = request.axes
    if not axes:
        raise request.refuse(f"{name} needs the profile's frame: line, plane, space or geo")
    names = tuple(prefix + axis for prefix in ("", "v", "a")[:order] for axis in "xyz"[:axes])
    sigma = np.repeat([UNKNOWN_POSITION_SIGMA, options.initial_speed, options.initial_acceleration][:order], axes)
    return Motion(
        name, names, axes, propagate, linearise, request.q, np.zeros(len(names)), np.diag(sigma**2), parameters
    )


@kernel
def repeat_on_axes(block: Matrix, scale: float, full: Matrix) -> None:
    """full = scale · block ⊗ I"""
    axes = len(full) // len(block)
    fill(full, 0.0)
    for i in range(len(block)):
        for j in range(len(block)):
            for axis in range(axes):
                full[i * axes + axis, j * axes + axis] = scale * block[i, j]


@kernel
def propagate(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector) -> None:
    n, axes = dynamics.size, dynamics.axes
    for i in range(n):
        rate = x[i + axes] if i + axes < n else 0.0
        curvature = x[i + 2 * axes] if i + 2 * axes < n else 0.0
        x_next[i] = x[i] + dt * (rate + 0.5 * dt * curvature)


@kernel
def linearise(dynamics: Dynamics, x: Vector, t: float, dt: float, x_next: Vector, F: Matrix, Q: Matrix) -> None:
    order = dynamics.size // dynamics.axes
    taylor = (1.0, dt, 0.5 * dt * dt)
    step, spread = matrix(order, order), matrix(order, order)
    for i in range(order):
        for j in range(order):
            a, b = order - 1 - i, order - 1 - j
            step[i, j] = taylor[j - i] if j >= i else 0.0
            spread[i, j] = taylor[a] * taylor[b] * dt / (a + b + 1)
    repeat_on_axes(step, 1.0, F)
    repeat_on_axes(spread, dynamics.q, Q)
    transform(F, x, x_next)
