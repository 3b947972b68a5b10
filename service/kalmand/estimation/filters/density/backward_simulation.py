"""The particle filter's smoother: states drawn from the last cloud are drawn back through the earlier ones."""

from kalmand.estimation.filters.density.cloud import (
    cloud_at,
    draw,
    jitter,
    particles_of,
    row,
    weighted_moments,
    weights_of,
)
from kalmand.estimation.filters.density.parents import (
    carry_parents,
    later_of,
    link_moments,
    match,
    matrix_of,
    parents_at,
    pull_back,
)
from kalmand.estimation.gaussian import covariance_of, extra_of, mean_of, moments
from kalmand.estimation.interface import Setup, Step, Window
from kalmand.estimation.numerics.linalg import add_scaled, cholesky, copy, fill
from kalmand.estimation.numerics.randomness import stir, uniform
from kalmand.estimation.smoothers.backward import keep_if_wanted, step_in
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Matrix, Vector, matrix, matrix_at, vector, vector_at

MOST_PARENTS = 3000
_NARROWEST = 0.02  # of a parent, in standard deviations of the cloud


@kernel
def thin(weights: Vector, points: Matrix, offset: float, few_weights: Vector, few: Matrix) -> None:
    if len(few) == len(points):
        copy(weights, few_weights)
        copy(points, few)
        return
    draw(weights, offset, few_weights)
    for k in range(len(few)):
        copy(row(points, int(few_weights[k])), row(few, k))
    fill(few_weights, 1.0 / len(few))


@kernel
def carry(setup: Setup, estimate: Vector, t: float, dt: float, boost: float) -> None:
    """A parent is as wide as the filter's own roughening."""
    cloud, n, P = cloud_at(setup.parameters), setup.size, covariance_of(setup, estimate)
    parents, B = parents_at(cloud.parents), matrix(n, n)
    parents.count = min(cloud.count, MOST_PARENTS)
    weights, means = vector_at(parents.filtered, parents.count), matrix_at(parents.means, parents.count, n)
    thin(weights_of(setup, estimate), particles_of(setup, estimate), 0.5, weights, means)
    fill(B, 0.0)
    add_scaled(max(cloud.roughening, _NARROWEST) ** 2, P, B)
    carry_parents(setup, parents, mean_of(setup, estimate), P, B, t, dt, boost)


@kernel
def link(setup: Setup, step: Step, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    before, _, t, dt, boost = step
    carry(setup, before, t, dt, boost)
    link_moments(parents_at(cloud_at(setup.parameters).parents), mean_of(setup, before), x_next, P_next, cross)


@kernel
def is_close(weights: Vector, paths: Matrix, P: Matrix) -> bool:
    """If not, they have missed or overdrawn a rare mode, and stretching them would spoil the others."""
    spread, close = matrix(len(P), len(P)), True
    weighted_moments(weights, paths, vector(len(P)), spread)
    for i in range(len(P)):
        close = close and 0.8 * P[i, i] < spread[i, i] < 1.25 * P[i, i]
    return close


@kernel
def smooth(setup: Setup, window: Window, states: Vector, covariances: Matrix) -> None:
    parents, n = parents_at(cloud_at(setup.parameters).parents), setup.size
    weights, paths = later_of(parents)
    x, P, L, random = vector(n), matrix(n, n), matrix(n, n), vector(1)
    last, _, t, _, _ = step_in(setup, window, window.count - 1)
    random[0] = extra_of(setup, last)[0]
    stir(random, t)
    thin(weights_of(setup, last), particles_of(setup, last), uniform(random), weights, paths)
    moments(setup, last, x, P)
    keep_if_wanted(window.count - 1, x, P, states, covariances)
    for k in range(window.count - 2, -1, -1):
        before, _, t, dt, boost = step_in(setup, window, k)
        if dt:
            if n > 2 or is_close(weights, paths, P):  # a few draws misjudge a covariance
                match(weights, paths, x, P)
            carry(setup, before, t, dt, boost)
            pull_back(parents, x, P)
            draw(vector_at(parents.smoothed, parents.count), uniform(random), weights)
            for j in range(len(paths)):
                copy(row(matrix_at(parents.means, parents.count, n), int(weights[j])), row(paths, j))
                cholesky(matrix_of(parents, parents.spreads, int(weights[j])), L)
                jitter(random, 1.0, L, row(paths, j))
            fill(weights, 1.0 / len(paths))
        keep_if_wanted(k, x, P, states, covariances)
