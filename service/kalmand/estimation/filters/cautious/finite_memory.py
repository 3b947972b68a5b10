"""The estimate from the last N measurements alone.

Each measurement starts a Kalman filter from a vague prior. The oldest one is published, and ends when it is N
measurements old. All are linearised at its estimate. Unlike subtracting old information, this is stable, and allows Q.

A nonlinear model holds only near its estimate, so there a filter starts no vaguer than the model's own prior.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from kalmand.estimation.filters.cautious.inflation import VAGUE
from kalmand.estimation.gaussian import correct, covariance_of, gaussian_filter, mean_of, observe
from kalmand.estimation.interface import (
    Innovation,
    Observation,
    Setup,
    call_linearise,
    dynamics_at,
    new_innovation,
    noise,
)
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import add_congruent, add_scaled, copy, fill
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import Vector, address_of, matrix, move_bytes, vector, vector_at


class MemoryOptions(Options):
    window: Annotated[int, Field(ge=2, le=500)] = 10


def build(problem: Problem) -> Filter:
    window, motion = problem.options(MemoryOptions).window, problem.motion
    n, widest = motion.size, max(sensor.size for sensor in problem.sensors)
    if window * widest < n:
        raise problem.refuse(f"cannot find {n} states from a window of {window} measurements")
    prior = np.diag(motion.prior_cov)
    return gaussian_filter(
        motion,
        {"younger": (window - 1, n * (n + 1)), "younger_count": ()},
        predict=predict,
        update=update,
        link=None,
        parameters=VAGUE * np.maximum(prior, 1.0) if motion.linear else prior.copy(),
    )


@view
def member(setup: Setup, estimate: Vector, index: int) -> Vector:
    size = setup.size * (setup.size + 1)
    return vector_at(address_of(estimate) + 8 * size * index, size)


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    dynamics, n = dynamics_at(setup.dynamics), setup.size
    x_next, F, Q = vector(n), matrix(n, n), matrix(n, n)
    call_linearise(dynamics.linearise, (dynamics, mean_of(setup, before), t, dt, x_next, F, Q))
    copy(before, after)
    for index in range(int(before[len(before) - 1]) + 1):
        old, new = member(setup, before, index), member(setup, after, index)
        for i in range(n):
            new[i] = x_next[i]
            for j in range(n):
                new[i] += F[i, j] * (old[j] - before[j])
        fill(covariance_of(setup, new), 0.0)
        add_scaled(boost, Q, covariance_of(setup, new))
        add_congruent(F, covariance_of(setup, old), covariance_of(setup, new))


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    n, m, last = setup.size, observation.size, len(estimate) - 1
    at, y, own_y, H, ignored = vector(n), vector(m), vector(m), matrix(m, n), new_innovation()
    copy(mean_of(setup, estimate), at)
    observe(mean_of(setup, estimate), covariance_of(setup, estimate), observation, innovation)
    if not innovation.used:
        return
    linearised_residual(observation, at, y, H)
    fresh, count, first = vector(n * (n + 1)), int(estimate[last]) + 1, 1
    fill(fresh, 0.0)
    for i in range(n):
        variance, ceiling = covariance_of(setup, estimate)[i, i], vector_at(setup.parameters, n)[i]
        fresh[i], covariance_of(setup, fresh)[i, i] = at[i], min(VAGUE * variance, max(ceiling, variance))
    if count == last // len(fresh):
        count, first = count - 1, 0
        move_bytes(address_of(estimate), address_of(member(setup, estimate, 1)), 8 * len(fresh) * count)
    copy(fresh, member(setup, estimate, count))
    estimate[last] = count
    for index in range(first, count + 1):
        own = member(setup, estimate, index)
        for i in range(m):
            own_y[i] = y[i]
            for j in range(n):
                own_y[i] += H[i, j] * (at[j] - own[j])
        correct(mean_of(setup, own), covariance_of(setup, own), own_y, H, noise(observation), math.inf, ignored)
