"""The bootstrap particle filter, with systematic resampling.

A measurement far sharper than the cloud, as a new track's second is, would leave one particle. It is taken in by
powers of its likelihood instead, with the cloud resampled and roughened between them.
"""

import math
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from kalmand.estimation.filters.density.backward_simulation import MOST_PARENTS, link, smooth
from kalmand.estimation.filters.density.cloud import (
    Cloud,
    cloud_at,
    jitter,
    particles_of,
    resample,
    row,
    summarise,
    weighted_moments,
    weights_of,
)
from kalmand.estimation.filters.density.parents import bind_parents, is_gaussian
from kalmand.estimation.gaussian import covariance_of, extra_of, gaussian_filter, judge, mean_of
from kalmand.estimation.interface import (
    MOST_COMPONENTS,
    Dynamics,
    Innovation,
    Observation,
    Setup,
    call_linearise,
    call_propagate,
    dynamics_at,
    noise,
)
from kalmand.estimation.models.motion.nonlinear import is_flow, model_at, noise_root
from kalmand.estimation.models.sensors.residuals import difference, residual
from kalmand.estimation.numerics.linalg import add_scaled, cholesky, copy, fill, whiten
from kalmand.estimation.numerics.randomness import stir
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import (
    Block,
    Matrix,
    Vector,
    matrix,
    matrix_at,
    vector,
    vector_at,
)

_COLLAPSE, _STAGE_SHARE, _MOST_STAGES = 0.1, 0.4, 60  # shares of the particles that still count
_LIGHT_ROUGHENING = 0.02
_PARTICLES_A_PATH, _FEWEST_PATHS, _MOST_PATHS = 4, 50, 500  # of the smoother

Share = Annotated[float, Field(ge=0, le=1)]


class ParticleOptions(Options):
    particles: Annotated[int, Field(ge=50, le=100_000)] = 1000
    seed: Annotated[int, Field(ge=0, lt=2**53)] = 0
    resample_below: Share = 0.5
    roughening: Share | None = None
    """The jitter after resampling, in standard deviations of the cloud."""
    substeps: Annotated[int, Field(ge=1, le=1000)] = 4
    """Of the noise of a continuous nonlinear model."""


def build(problem: Problem) -> Filter:
    options, motion = problem.options(ParticleOptions), problem.motion
    count, n = options.particles, motion.size
    bandwidth = (4 / (count * (n + 2))) ** (1 / (n + 4))  # best for a Gaussian
    usual = bandwidth if n > 2 else _LIGHT_ROUGHENING
    cloud = Block(
        Cloud,
        count=count,
        seed=options.seed,
        resample_below=options.resample_below,
        roughening=usual if options.roughening is None else options.roughening,
        bandwidth=bandwidth,
        linear=motion.linear,
        substeps=options.substeps * is_flow(motion),
        state_noise=motion.name == "python",
        spare=np.zeros(count * max(n, MOST_COMPONENTS)),
        misfits=np.zeros(count),
        chosen=np.zeros(count),
    )
    extra: dict[str, tuple[int, ...]] = {"random": (), "weights": (count,), "particles": (count, n)}
    built = gaussian_filter(motion, extra, start=start, predict=predict, update=update, parameters=cloud)
    if is_gaussian(problem):
        return built
    paths = int(np.clip(count // _PARTICLES_A_PATH, _FEWEST_PATHS, _MOST_PATHS))
    cloud.set(parents=bind_parents(n, min(count, MOST_PARENTS), paths))
    return replace(built, link=link, smooth=smooth)


@kernel
def start(setup: Setup, observation: Observation, x: Vector, P: Matrix, estimate: Vector) -> None:
    random, particles, L = extra_of(setup, estimate), particles_of(setup, estimate), matrix(len(x), len(x))
    random[0] = cloud_at(setup.parameters).seed
    stir(random, observation.t)
    stir(random, observation.z[0])
    cholesky(P, L)
    for k in range(len(particles)):
        copy(x, row(particles, k))
        jitter(random, 1.0, L, row(particles, k))
    fill(weights_of(setup, estimate), 1.0 / len(particles))
    copy(x, mean_of(setup, estimate))
    copy(P, covariance_of(setup, estimate))


@kernel
def diffuse(dynamics: Dynamics, substeps: int, random: Vector, t: float, dt: float, boost: float, x: Vector) -> None:
    """Follow the flow, with a kick of noise in the middle of each substep."""
    h, moved, root = dt / substeps, vector(len(x)), matrix(len(x), model_at(dynamics.parameters).noises)
    for k in range(substeps + 1):
        length = h if 0 < k < substeps else 0.5 * h
        call_propagate(dynamics.propagate, (dynamics, x, t, length, moved))
        copy(moved, x)
        t += length
        if k < substeps:
            noise_root(dynamics, x, t, root)
            jitter(random, math.sqrt(boost * h), root, x)


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    copy(before, after)
    if dt == 0.0:
        return
    cloud, dynamics, n = cloud_at(setup.parameters), dynamics_at(setup.dynamics), setup.size
    random, weights, old = extra_of(setup, after), weights_of(setup, after), particles_of(setup, before)
    x, x_next, F, Q, root, total = mean_of(setup, before), vector(n), matrix(n, n), matrix(n, n), matrix(n, n), 0.0
    if not cloud.substeps:
        call_linearise(dynamics.linearise, (dynamics, x, t, dt, x_next, F, Q))
        cholesky(Q, root)
    for k in range(cloud.count):
        particle = row(particles_of(setup, after), k)
        if cloud.substeps:
            diffuse(dynamics, cloud.substeps, random, t, dt, boost, particle)
        else:
            if cloud.linear:
                for i in range(n):
                    particle[i] = x_next[i]
                    for j in range(n):
                        particle[i] += F[i, j] * (old[k, j] - x[j])
            elif cloud.state_noise:
                call_linearise(dynamics.linearise, (dynamics, row(old, k), t, dt, particle, F, Q))
                cholesky(Q, root)
            else:
                call_propagate(dynamics.propagate, (dynamics, row(old, k), t, dt, particle))
            jitter(random, math.sqrt(boost), root, particle)
        for i in range(n):
            if not math.isfinite(particle[i]):
                weights[k] = 0.0
        total += weights[k]
    for k in range(cloud.count):
        weights[k] /= total
    summarise(setup, after)


@kernel
def compare(setup: Setup, estimate: Vector, observation: Observation, residuals: Matrix, misfits: Vector) -> None:
    """Each particle's residual, and minus its log-likelihood, counted from the best particle's."""
    particles, weights, m = particles_of(setup, estimate), weights_of(setup, estimate), observation.size
    L, whitened, least = matrix(m, m), vector(m), math.inf
    cholesky(noise(observation), L)
    for k in range(len(weights)):
        residual(observation, row(particles, k), row(residuals, k))
        misfits[k] = 0.5 * whiten(L, row(residuals, k), whitened)
        if not (weights[k] and misfits[k] < math.inf):
            misfits[k] = math.inf
            fill(row(residuals, k), 0.0)
        least = min(least, misfits[k])
    for k in range(len(weights)):
        misfits[k] -= least


@kernel
def reweigh(weights: Vector, misfits: Vector, power: float, result: Vector) -> float:
    """Returns the effective share of the particles."""
    total, squares = 0.0, 0.0
    for k in range(len(weights)):
        result[k] = weights[k] * math.exp(-power * misfits[k])
        total += result[k]
    for k in range(len(weights)):
        result[k] /= total
        squares += result[k] * result[k]
    return 1.0 / (squares * len(weights))


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    cloud, weights, m = cloud_at(setup.parameters), weights_of(setup, estimate), observation.size
    residuals, misfits = matrix_at(cloud.spare, cloud.count, m), vector_at(cloud.misfits, cloud.count)
    y, S = vector(m), matrix(m, m)
    compare(setup, estimate, observation, residuals, misfits)
    for k in range(cloud.count if observation.angles else 0):  # keep angles on one side of their wrap
        for i in range(m):
            residuals[k, i] = residuals[0, i] + difference(observation, i, residuals[k, i], residuals[0, i])
    weighted_moments(weights, residuals, y, S)
    for i in range(m):
        y[i] = difference(observation, i, y[i], 0.0)
    add_scaled(1.0, noise(observation), S)
    if not judge(y, S, observation.threshold, innovation, matrix(m, m)):
        return
    trial, left = vector_at(cloud.spare, cloud.count), 1.0
    for stage in range(_MOST_STAGES):
        power, share = left, reweigh(weights, misfits, left, trial)
        if share < _COLLAPSE and stage < _MOST_STAGES - 1:
            while share < _STAGE_SHARE and power > 1e-30:
                power *= 0.5 if share > _COLLAPSE else 0.125
                share = reweigh(weights, misfits, power, trial)
        copy(trial, weights)
        summarise(setup, estimate)
        if power == left:
            if share < cloud.resample_below:
                resample(setup, estimate, cloud.roughening)
            return
        left -= power
        resample(setup, estimate, max(cloud.roughening, cloud.bandwidth))
        compare(setup, estimate, observation, residuals, misfits)
