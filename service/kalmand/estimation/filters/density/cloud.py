"""Weighted particles in an estimate: after the mean and covariance come the random state, weights and particles."""

import math

from kalmand.estimation.gaussian import covariance_of, extra_of, mean_of
from kalmand.estimation.interface import Setup
from kalmand.estimation.numerics.linalg import cholesky, copy, fill
from kalmand.estimation.numerics.randomness import fill_normal, uniform
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import (
    Address,
    Matrix,
    Vector,
    address_of,
    matrix,
    matrix_at,
    record_at,
    vector,
    vector_at,
)


class Cloud:
    count: int
    seed: float
    resample_below: float
    roughening: float
    bandwidth: float
    linear: bool
    substeps: int
    """0 for a model that is not a flow."""
    state_noise: bool
    spare: Address
    misfits: Address
    chosen: Address
    parents: Address


cloud_at = record_at(Cloud)


@view
def weights_of(setup: Setup, estimate: Vector) -> Vector:
    return vector_at(address_of(extra_of(setup, estimate)) + 8, cloud_at(setup.parameters).count)


@view
def particles_of(setup: Setup, estimate: Vector) -> Matrix:
    count = cloud_at(setup.parameters).count
    return matrix_at(address_of(extra_of(setup, estimate)) + 8 * (1 + count), count, setup.size)


@view
def row(rows: Matrix, index: int) -> Vector:
    return vector_at(address_of(rows) + index * rows.strides[0], rows.shape[1])


@kernel
def weighted_moments(weights: Vector, points: Matrix, mean: Vector, spread: Matrix) -> None:
    n = len(mean)
    fill(mean, 0.0)
    fill(spread, 0.0)
    for k in range(len(weights)):
        for i in range(n if weights[k] else 0):
            mean[i] += weights[k] * points[k, i]
    for k in range(len(weights)):
        for i in range(n if weights[k] else 0):
            weighted = weights[k] * (points[k, i] - mean[i])
            for j in range(i + 1):
                spread[i, j] += weighted * (points[k, j] - mean[j])
    for i in range(n):
        for j in range(i):
            spread[j, i] = spread[i, j]


@kernel
def summarise(setup: Setup, estimate: Vector) -> None:
    x, P = mean_of(setup, estimate), covariance_of(setup, estimate)
    weighted_moments(weights_of(setup, estimate), particles_of(setup, estimate), x, P)


@kernel
def jitter(random: Vector, scale: float, root: Matrix, x: Vector) -> None:
    draws = vector(root.shape[1])
    fill_normal(random, draws)
    for i in range(len(x)):
        for j in range(len(draws)):
            x[i] += scale * root[i, j] * draws[j]


@kernel
def draw(weights: Vector, offset: float, chosen: Vector) -> None:
    """Indices, by systematic sampling."""
    passed, source, parent = 0.0, 0, 0
    for k in range(len(chosen)):
        while passed < (k + offset) / len(chosen) and source < len(weights):
            parent = source if weights[source] else parent
            passed, source = passed + weights[source], source + 1
        chosen[k] = parent


@kernel
def resample(setup: Setup, estimate: Vector, roughening: float) -> None:
    """The cloud shrinks as much as the jitter spreads it, so its mean and covariance stay."""
    weights, particles, random = weights_of(setup, estimate), particles_of(setup, estimate), extra_of(setup, estimate)
    count, n = particles.shape
    x, old, L = mean_of(setup, estimate), matrix_at(cloud_at(setup.parameters).spare, count, n), matrix(n, n)
    cholesky(covariance_of(setup, estimate), L)
    copy(particles, old)
    kept, chosen = math.sqrt(1.0 - roughening**2), vector_at(cloud_at(setup.parameters).chosen, count)
    draw(weights, uniform(random), chosen)
    for k in range(count):
        for i in range(n):
            particles[k, i] = x[i] + kept * (old[int(chosen[k]), i] - x[i])
        jitter(random, roughening, L, row(particles, k))
    fill(weights, 1.0 / count)
