"""The iterated filter-smoother: each update also smooths the state before it, and linearises the step there again.

It seeks the most probable pair of states, where `iterated-ekf` alone trusts the prediction's mean and covariance.
"""

import math

from kalmand.estimation import gaussian
from kalmand.estimation.filters.kalman import iterated
from kalmand.estimation.filters.kalman.iterated import IteratedOptions, bind_search, search_at
from kalmand.estimation.gaussian import covariance_of, extra_of, gaussian_filter, mean_of, propagate_gaussian
from kalmand.estimation.interface import Innovation, Observation, Setup, Step, dynamics_at, new_innovation
from kalmand.estimation.numerics.linalg import add_scaled, cholesky, copy, divide, multiply_transposed, transform
from kalmand.estimation.parts import Filter, Motion
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import Matrix, Vector, address_of, matrix, vector, vector_at


def build(motion: Motion, options: IteratedOptions) -> Filter:
    n = motion.size
    extra: dict[str, tuple[int, ...]] = {"earlier": (n * (n + 1),), "linearised_at": (n,), "step": (3,)}
    return gaussian_filter(motion, extra, predict=predict, update=update, link=link, parameters=bind_search(options))


@view
def parts_of(setup: Setup, estimate: Vector) -> tuple[Vector, Vector, Vector]:
    """The estimate before, where the step from it is linearised, and that step's t, dt and boost."""
    at, n = address_of(extra_of(setup, estimate)), setup.size
    return vector_at(at, n * (n + 1)), vector_at(at + 8 * n * (n + 1), n), vector_at(at + 8 * n * (n + 2), 3)


@kernel
def carry(
    setup: Setup, earlier: Vector, at: Vector, step: Vector, x_next: Vector, P_next: Matrix, cross: Matrix
) -> None:
    x, P, F = mean_of(setup, earlier), covariance_of(setup, earlier), matrix(setup.size, setup.size)
    propagate_gaussian(dynamics_at(setup.dynamics), at, P, step[0], step[1], step[2], x_next, P_next, F)
    multiply_transposed(P, F, cross)
    for i in range(len(x)):
        for j in range(len(x)):
            x_next[i] += F[i, j] * (x[j] - at[j])


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    gaussian.predict(setup, before, t, dt, boost, after)
    earlier, at, step = parts_of(setup, after)
    copy(vector_at(address_of(before), len(earlier)), earlier)
    copy(mean_of(setup, before), at)
    step[0], step[1], step[2] = t, dt, boost


@kernel
def link(setup: Setup, step: Step, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    _, after, _, _, _ = step
    earlier, at, taken = parts_of(setup, after)
    carry(setup, earlier, at, taken, x_next, P_next, cross)


@kernel
def settle(setup: Setup, estimate: Vector, observation: Observation, at: Vector) -> bool:
    """Move `at` to the smoothed earlier state. Steps that do not shrink are damped. False if it does not settle."""
    search, n, (earlier, _, step) = search_at(setup.parameters), setup.size, parts_of(setup, estimate)
    trial, moved, change, cross, L, C = (
        vector(len(earlier)),
        vector(n),
        vector(n),
        matrix(n, n),
        matrix(n, n),
        matrix(n, n),
    )
    x, P, ignored, share, last = mean_of(setup, trial), covariance_of(setup, trial), new_innovation(), 1.0, math.inf
    for _ in range(search.iterations):
        carry(setup, earlier, at, step, x, P, cross)
        cholesky(P, L)
        divide(cross, L, C)
        copy(x, moved)
        iterated.update(setup, trial, observation, ignored)
        add_scaled(-1.0, x, moved)
        transform(C, moved, change)
        size = 0.0
        for i in range(n):
            change[i], variance = earlier[i] - change[i] - at[i], covariance_of(setup, earlier)[i, i]
            size += change[i] ** 2 / variance if variance > 0.0 else 0.0
        share, last = 0.5 * share if size > 0.8 * last else share, size
        add_scaled(share, change, at)
        if size <= search.tolerance**2:
            return True
    return last < 1.0


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    (earlier, at, step), threshold, n = parts_of(setup, estimate), observation.threshold, setup.size
    own, trial, best = vector_at(address_of(estimate), len(earlier)), vector(len(earlier)), vector(n)
    copy(at, best)
    observation.threshold = math.inf
    settled = step[1] > 0.0 and settle(setup, estimate, observation, best)
    observation.threshold = threshold
    if settled:
        carry(setup, earlier, best, step, mean_of(setup, trial), covariance_of(setup, trial), matrix(n, n))
        iterated.update(setup, trial, observation, innovation)
    if settled and innovation.used:
        copy(trial, own)
        copy(best, at)
    else:  # a wild point must not move the prediction
        iterated.update(setup, own, observation, innovation)
