"""One step backwards for a density of any shape: p(x | all) = Σ over later states x⁺ of p(x⁺ | all) p(x | x⁺, past).

Each point of the filtered density is a narrow Gaussian, a *parent*, for which p(x | x⁺) is a Kalman update by x⁺.
Unlike bare points, parents can explain a later state when Q is small or singular.
"""

import math

import numpy as np

from kalmand.estimation.filters.density.cloud import row, weighted_moments
from kalmand.estimation.interface import Setup, call_linearise, dynamics_at
from kalmand.estimation.numerics.linalg import (
    add_congruent,
    add_scaled,
    add_symmetric_product,
    cholesky,
    copy,
    fill,
    multiply_transposed,
    transform,
    whiten,
)
from kalmand.estimation.parts import Problem
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import Address, Block, Matrix, Vector, matrix, matrix_at, record_at, vector, vector_at

_UNLIKELY = 20.0  # below the likeliest parent, in log probability
_ROUNDING = 1e-10  # of a state: the least width of a parent


class Parents:
    """Scratch for smoothing."""

    states: int
    count: int
    filtered: Address
    """The weights of the parents. `smoothed` are those given the later states, and `chances` given one."""
    smoothed: Address
    chances: Address
    scales: Address
    """The log of a weight over the width of its prediction."""
    means: Address
    predictions: Address
    roots: Address
    """Of each prediction's covariance. The residual of a later state, whitened by it, is e."""
    gains: Address
    """Cov(x, e)"""
    spreads: Address
    """Cov(x | e)"""
    sums: Address
    squares: Address
    """Of e."""
    later: int
    later_weights: Address
    later_points: Address


parents_at = record_at(Parents)


def is_gaussian(problem: Problem) -> bool:
    """Then a mean and a covariance are the whole density, and the shared backward pass is exact."""
    return problem.motion.linear and all(sensor.measure is None or sensor.linear for sensor in problem.sensors)


def bind_parents(n: int, most: int, later: int) -> Block:
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("filtered", "smoothed", "chances", "scales"), (most,))
    shapes |= dict.fromkeys(("means", "predictions", "sums"), (most, n))
    shapes |= dict.fromkeys(("roots", "gains", "spreads", "squares"), (most, n, n))
    shapes |= {"later_weights": (later,), "later_points": (later, n)}
    return Block(Parents, states=n, later=later, **{name: np.zeros(shape) for name, shape in shapes.items()})


@view
def vector_of(parents: Parents, first: Address, k: int) -> Vector:
    return vector_at(first + 8 * parents.states * k, parents.states)


@view
def matrix_of(parents: Parents, first: Address, k: int) -> Matrix:
    return matrix_at(first + 8 * parents.states**2 * k, parents.states, parents.states)


@view
def later_of(parents: Parents) -> tuple[Vector, Matrix]:
    return vector_at(parents.later_weights, parents.later), matrix_at(
        parents.later_points, parents.later, parents.states
    )


@kernel
def match(weights: Vector, points: Matrix, x: Vector, P: Matrix) -> None:
    """Move and stretch the points to this mean and covariance."""
    n = len(x)
    mean, spread, own, wanted, white = vector(n), matrix(n, n), matrix(n, n), matrix(n, n), vector(n)
    weighted_moments(weights, points, mean, spread)
    cholesky(spread, own)
    cholesky(P, wanted)
    for k in range(len(weights)):
        add_scaled(-1.0, mean, row(points, k))
        whiten(own, row(points, k), white)
        transform(wanted, white, row(points, k))
        add_scaled(1.0, x, row(points, k))


@kernel
def carry_parents(
    setup: Setup, parents: Parents, x: Vector, P: Matrix, B: Matrix, t: float, dt: float, boost: float
) -> None:
    """Give the filtered points the covariance B, keeping x and P, and predict each. Lost ones get no weight."""
    n, dynamics, weights = setup.size, dynamics_at(setup.dynamics), vector_at(parents.filtered, parents.count)
    F, Q, S, BFt, total = matrix(n, n), matrix(n, n), matrix(n, n), matrix(n, n), 0.0
    copy(P, S)
    add_scaled(-1.0, B, S)
    match(weights, matrix_at(parents.means, parents.count, n), x, S)
    for i in range(n):
        B[i, i] += (_ROUNDING * x[i]) ** 2
    for k in range(parents.count):
        if not weights[k]:
            continue
        mean, prediction = vector_of(parents, parents.means, k), vector_of(parents, parents.predictions, k)
        L, G = matrix_of(parents, parents.roots, k), matrix_of(parents, parents.gains, k)
        call_linearise(dynamics.linearise, (dynamics, mean, t, dt, prediction, F, Q))
        fill(S, 0.0)
        add_scaled(boost, Q, S)
        add_congruent(F, B, S)
        cholesky(S, L)
        multiply_transposed(B, F, BFt)
        scale = math.log(weights[k])
        for i in range(n):
            whiten(L, row(BFt, i), row(G, i))
            scale -= math.log(L[i, i]) if L[i, i] > 0.0 else 0.0
            if not math.isfinite(prediction[i] + S[i, i]):
                weights[k] = 0.0
        vector_at(parents.scales, parents.count)[k], total = scale, total + weights[k]
        copy(B, matrix_of(parents, parents.spreads, k))
        add_symmetric_product(-1.0, G, G, matrix_of(parents, parents.spreads, k))
    for k in range(parents.count):
        weights[k] /= total


@kernel
def surprise(parents: Parents, k: int, point: Vector, enough: float, e: Vector) -> float:
    """Half the square of e. It stops short, and so does e, once that is over `enough`."""
    L, prediction, half = matrix_of(parents, parents.roots, k), vector_of(parents, parents.predictions, k), 0.0
    for i in range(len(e)):
        total = point[i] - prediction[i]
        for j in range(i):
            total -= L[i, j] * e[j]
        e[i] = total / L[i, i] if L[i, i] > 0.0 else 0.0
        half += 0.5 * e[i] * e[i]
        if half > enough:
            break
    return half


@kernel
def credit(parents: Parents, weight: float, point: Vector) -> None:
    """Share one later state among the parents."""
    count, e, best, total = parents.count, vector(parents.states), -math.inf, 0.0
    filtered, smoothed = vector_at(parents.filtered, count), vector_at(parents.smoothed, count)
    chances, scales = vector_at(parents.chances, count), vector_at(parents.scales, count)
    for k in range(count):
        chances[k] = -math.inf
        if filtered[k]:
            chances[k] = scales[k] - surprise(parents, k, point, scales[k] - best + _UNLIKELY, e)
            best = max(best, chances[k])
    for k in range(count):
        chances[k] = math.exp(chances[k] - best) if chances[k] > best - _UNLIKELY else 0.0
        total += chances[k]
    for k in range(count):
        if chances[k]:
            share = weight * chances[k] / total
            sums, squares = vector_of(parents, parents.sums, k), matrix_of(parents, parents.squares, k)
            surprise(parents, k, point, math.inf, e)
            smoothed[k] += share
            for i in range(len(e)):
                sums[i] += share * e[i]
                for j in range(i + 1):
                    squares[i, j] += share * e[i] * e[j]


@kernel
def pull_back(parents: Parents, x: Vector, P: Matrix) -> None:
    """Turn `smoothed`, `means` and `spreads` into the smoothed density, whose moments are x and P."""
    n, count, (weights, points) = parents.states, parents.count, later_of(parents)
    smoothed, moved, within = vector_at(parents.smoothed, count), vector(n), matrix(n, n)
    fill(smoothed, 0.0)
    fill(vector_at(parents.sums, count * n), 0.0)
    fill(vector_at(parents.squares, count * n * n), 0.0)
    fill(within, 0.0)
    for j in range(len(weights)):
        if weights[j]:
            credit(parents, weights[j], row(points, j))
    for k in range(count):
        if smoothed[k]:
            e, scatter = vector_of(parents, parents.sums, k), matrix_of(parents, parents.squares, k)
            G, spread = matrix_of(parents, parents.gains, k), matrix_of(parents, parents.spreads, k)
            for i in range(n):
                e[i] /= smoothed[k]
                for j in range(i + 1):
                    scatter[i, j] = scatter[j, i] = scatter[i, j] / smoothed[k] - e[i] * e[j]
            transform(G, e, moved)
            add_scaled(1.0, moved, vector_of(parents, parents.means, k))
            add_congruent(G, scatter, spread)
            add_scaled(smoothed[k], spread, within)
    weighted_moments(smoothed, matrix_at(parents.means, count, n), x, P)
    add_scaled(1.0, within, P)


@kernel
def link_moments(parents: Parents, x: Vector, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    """The true moments of a step, which give the best smoother that is linear in the later state."""
    n, weights = parents.states, vector_at(parents.filtered, parents.count)
    weighted_moments(weights, matrix_at(parents.predictions, parents.count, n), x_next, P_next)
    own = matrix(n, n)
    fill(cross, 0.0)
    for k in range(parents.count):
        if weights[k]:
            mean, prediction = vector_of(parents, parents.means, k), vector_of(parents, parents.predictions, k)
            L = matrix_of(parents, parents.roots, k)
            add_symmetric_product(weights[k], L, L, P_next)
            multiply_transposed(matrix_of(parents, parents.gains, k), L, own)
            for i in range(n):
                for j in range(n):
                    cross[i, j] += weights[k] * (own[i, j] + (mean[i] - x[i]) * (prediction[j] - x_next[j]))
