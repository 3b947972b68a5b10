"""Updates that seek the least of J = |x − x̄|² over P + |z − h(x)|² over R.

`iterated-ekf` takes Gauss–Newton steps. `least-squares`, after Gura and Henrikson, takes one Newton step, which
counts the curvature of h. `conditional-mode` finds the least as the first does, and its spread as the second does.
"""

import math
from typing import Annotated, Any

from pydantic import Field

from kalmand.estimation.filters.cautious.inflation import describe_extra, remove_information
from kalmand.estimation.gaussian import correct, covariance_of, extra_of, gaussian_filter, mean_of
from kalmand.estimation.interface import Innovation, Observation, Setup, noise
from kalmand.estimation.models.sensors.residuals import linearised_residual, residual
from kalmand.estimation.numerics.linalg import add_scaled, cholesky, copy, divide, fill, transform, whiten
from kalmand.estimation.options import Options, Positive
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Address, Block, Matrix, Vector, address_of, matrix, matrix_at, record_at, vector

_HALVINGS = 12
_CURVATURE_STEP = 0.01  # standard deviations
_LEAST_INFORMATION = 0.1  # nearer than this to a saddle of J, its curvature is not used


class IteratedOptions(Options):
    iterations: Annotated[int, Field(ge=1, le=1000)] = 20
    tolerance: Positive = 1e-4
    """Stop at a step of fewer standard deviations than this."""


class SmoothingOptions(IteratedOptions):
    smooth_back: bool = False
    """Makes it the iterated filter-smoother."""


class LeastSquaresOptions(IteratedOptions):
    startup: Annotated[int, Field(ge=0)] = 5
    """How many of a track's first updates are iterated."""


class Search:
    rule: Address
    rate: Address
    """With a rate, these two are all that `moment_steps` reads of a `Matching`."""
    iterations: int
    tolerance: float
    startup: int
    curvature: bool


search_at = record_at(Search)


def build(problem: Problem) -> Filter:
    options = problem.options(SmoothingOptions)
    if options.smooth_back:
        from kalmand.estimation.filters.kalman import filter_smoother  # which is made of this module's kernels

        return filter_smoother.build(problem.motion, options)
    return gaussian_filter(problem.motion, update=update, parameters=bind_search(options))


def build_least_squares(problem: Problem) -> Filter:
    options, n = problem.options(LeastSquaresOptions), problem.motion.size
    return gaussian_filter(
        problem.motion,
        {"model_error": (n,), "updates": ()},
        update=update,
        parameters=bind_search(options, startup=options.startup, curvature=True),
        describe=describe_extra,
        columns={"model_error": (n,)},
        tabulated=("model_error",),
    )


def bind_search(options: IteratedOptions, **fields: Any) -> Block:
    return Block(Search, iterations=options.iterations, tolerance=options.tolerance, **fields)


@kernel
def cost(observation: Observation, x: Vector, prior: Vector, P_root: Matrix, R_root: Matrix) -> float:
    y, moved, scratch = vector(observation.size), vector(len(x)), vector(len(x) + observation.size)
    residual(observation, x, y)
    copy(x, moved)
    add_scaled(-1.0, prior, moved)
    return whiten(R_root, y, scratch) + whiten(P_root, moved, scratch)


@kernel
def curvature(observation: Observation, x: Vector, P: Matrix, R_root: Matrix, M: Matrix) -> None:
    """M = Σ (R⁻¹ y)ₖ ∂²hₖ/∂x², by differences of H."""
    n, m = len(x), observation.size
    y, weights, moved, above, below = vector(m), matrix(1, m), vector(n), matrix(m, n), matrix(m, n)
    residual(observation, x, y)
    divide(matrix_at(address_of(y), 1, m), R_root, weights)
    fill(M, 0.0)
    copy(x, moved)
    for j in range(n):
        step = _CURVATURE_STEP * math.sqrt(P[j, j])
        if step > 0.0:
            moved[j] = x[j] + step
            linearised_residual(observation, moved, y, above)
            moved[j] = x[j] - step
            linearised_residual(observation, moved, y, below)
            moved[j] = x[j]
            for i in range(n):
                for k in range(m):
                    half = weights[0, k] * (above[k, i] - below[k, i]) / (4.0 * step)
                    M[i, j] += half
                    M[j, i] += half


@kernel
def correct_about(
    at: Vector, x: Vector, P: Matrix, observation: Observation, threshold: float, innovation: Innovation
) -> None:
    """The Kalman update of x and P, with the measurement linearised at another state."""
    y, H = vector(observation.size), matrix(observation.size, len(x))
    linearised_residual(observation, at, y, H)
    for i in range(len(y)):
        for j in range(len(x)):
            y[i] += H[i, j] * (at[j] - x[j])
    correct(x, P, y, H, noise(observation), threshold, innovation)


@kernel
def descend(
    search: Search, x: Vector, P: Matrix, observation: Observation, R_root: Matrix, innovation: Innovation, best: Vector
) -> None:
    """Gauss–Newton from `best`. A step that raises J is halved."""
    n = len(x)
    P_root, trial, spread = matrix(n, n), vector(n), matrix(n, n)
    cholesky(P, P_root)
    least = cost(observation, best, x, P_root, R_root)
    for _ in range(search.iterations):
        copy(x, trial)
        copy(P, spread)
        correct_about(best, trial, spread, observation, math.inf, innovation)
        found = math.inf
        for _ in range(_HALVINGS):
            found = cost(observation, trial, x, P_root, R_root)
            if found <= least:
                break
            for j in range(n):
                trial[j] = 0.5 * (trial[j] + best[j])
        if not found <= least:
            return
        settled = True
        for j in range(n):
            settled = settled and (trial[j] - best[j]) ** 2 <= search.tolerance**2 * spread[j, j]
        copy(trial, best)
        least = found
        if settled:
            return


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    search, n, m = search_at(setup.parameters), setup.size, observation.size
    x, P, kept = mean_of(setup, estimate), covariance_of(setup, estimate), extra_of(setup, estimate)
    prior, best, R_root = vector(n), vector(n), matrix(m, m)
    copy(x, prior)
    copy(x, best)
    cholesky(noise(observation), R_root)
    iterates = observation.measure != 0 and search.iterations > 1 and (not len(kept) or kept[n] < search.startup)
    if iterates:
        descend(search, x, P, observation, R_root, innovation, best)
    correct_about(best, x, P, observation, observation.threshold, innovation)
    if innovation.used and iterates:
        copy(best, x)
    if innovation.used and search.curvature and observation.measure:
        M, step, pull = matrix(n, n), vector(n), vector(n)
        curvature(observation, best, P, R_root, M)
        if remove_information(M, _LEAST_INFORMATION, P):  # the Gauss–Newton step d becomes d + P M d
            copy(x, step)
            add_scaled(-1.0, best, step)
            transform(M, step, pull)
            transform(P, pull, step)
            add_scaled(1.0, step, x)
    if len(kept):
        for j in range(n):
            kept[j] = x[j] - prior[j]
        kept[n] += innovation.used
