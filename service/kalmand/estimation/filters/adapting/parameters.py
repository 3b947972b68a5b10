"""The Kalman filter that also estimates its model's parameters θ, by recursive maximum likelihood (Maybeck 10.4, 10.6).

Beside x and P it carries their derivatives by θ, found by running a nudged filter for each parameter. They give each
measurement's score s and information J¹. Then J = λ J + J¹ and θ += J⁻¹ s, and x moves with θ along its derivative.
θ counts in the prior's standard deviations from the configured values.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Annotated, Any

from pydantic import Field

from kalmand.estimation import gaussian
from kalmand.estimation.filters.kalman.information import invert
from kalmand.estimation.gaussian import (
    apply_gain,
    covariance_of,
    extra_of,
    gaussian_filter,
    innovation_covariance,
    judge,
    mean_of,
)
from kalmand.estimation.interface import Innovation, Observation, Setup, Step, dynamics_at, noise
from kalmand.estimation.models.sensors.residuals import difference, linearised_residual
from kalmand.estimation.models.varying import REACH, bind_dials, check_unknown, turn
from kalmand.estimation.numerics.linalg import (
    add_scaled,
    add_symmetric_product,
    cholesky,
    copy,
    divide,
    fill,
    multiply,
    multiply_transposed,
    set_identity,
)
from kalmand.estimation.options import Options, Positive
from kalmand.estimation.parts import Filter, Problem, bound
from kalmand.jit.decorators import kernel, view
from kalmand.jit.memory import (
    Address,
    Block,
    Matrix,
    Vector,
    address_of,
    matrix,
    matrix_at,
    record_at,
    vector,
    vector_at,
)

_NUDGE = 1e-4
_FIRST_MEMORY, _MEMORY_GROWTH = 10.0, 0.5  # what was learned at wrong values must fade


class ParameterOptions(Options):
    unknown: Annotated[dict[str, Positive], Field(min_length=1, max_length=8)]
    """The standard deviation of each, about its value in the model's `parameters`."""
    window: Annotated[float, Field(ge=_FIRST_MEMORY)] = 1000.0
    """The measurements over which an estimate fades."""


class Search:
    count: int
    window: float
    dials: Address
    values: Address
    sigmas: Address


search_at = record_at(Search)


def build(problem: Problem) -> Filter:
    options, n = problem.options(ParameterOptions), problem.motion.size
    unknown = dict(sorted(options.unknown.items()))
    values, sigmas = check_unknown(problem, unknown)

    @cache
    def bind_once() -> Any:
        return bound(problem.motion.parameters)

    motion, p = replace(problem.motion, parameters=bind_once), len(unknown)
    columns: dict[str, tuple[int, ...]] = {f"parameter_{name}{end}": () for name in unknown for end in ("", "_sigma")}
    if len(columns) < 2 * p:
        raise problem.refuse("cannot publish a parameter whose name is another's with _sigma after it")
    extra: dict[str, tuple[int, ...]] = {f"offset_{name}": () for name in unknown}
    extra |= {"offset_covariance": (p, p), "slopes": (p, n * (n + 1)), "updates": ()}
    if len(extra) < p + 3:
        raise problem.refuse("cannot estimate a parameter named covariance")
    fields = {"count": p, "window": options.window, "values": values, "sigmas": sigmas}
    return gaussian_filter(
        motion,
        extra,
        start=start,
        predict=predict,
        update=update,
        moments=moments,
        link=link,
        describe=describe,
        parameters=lambda: Block(Search, dials=bind_dials(problem, motion, unknown), **fields),
        columns=columns,
        tabulated=tuple(columns),
    )


@view
def parts_of(setup: Setup, estimate: Vector) -> tuple[Vector, Matrix, Matrix]:
    """θ, J⁻¹, and for each parameter the derivative of x and P."""
    p, at = search_at(setup.parameters).count, address_of(extra_of(setup, estimate))
    return (
        vector_at(at, p),
        matrix_at(at + 8 * p, p, p),
        matrix_at(at + 8 * p * (p + 1), p, setup.size * (setup.size + 1)),
    )


@view
def row(rows: Matrix, k: int) -> Vector:
    return vector_at(address_of(rows) + k * rows.strides[0], rows.shape[1])


@kernel
def nudged(setup: Setup, estimate: Vector, k: int, own: Vector) -> None:
    """Set the model, and `own` x and P, to θ with a nudge to its k-th; to θ itself for k = −1."""
    theta, _, slopes = parts_of(setup, estimate)
    moved = vector(len(theta))
    copy(theta, moved)
    copy(vector_at(address_of(estimate), len(own)), own)
    if k >= 0:
        moved[k] += _NUDGE
        add_scaled(_NUDGE, row(slopes, k), own)
    turn(search_at(setup.parameters).dials, moved)


@kernel
def restore(setup: Setup) -> None:
    """Others use the model too."""
    turn(search_at(setup.parameters).dials, vector(0))


@kernel
def to_slope(centre: Vector, nudged: Vector) -> None:
    for i in range(len(nudged)):
        nudged[i] = (nudged[i] - centre[i]) / _NUDGE


@kernel
def start(setup: Setup, observation: Observation, x: Vector, P: Matrix, estimate: Vector) -> None:
    gaussian.start(setup, observation, x, P, estimate)
    _, doubt, _ = parts_of(setup, estimate)
    set_identity(doubt)


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    copy(before, after)
    _, _, slopes = parts_of(setup, after)
    own = vector(slopes.shape[1])
    for k in range(-1, len(slopes)):
        nudged(setup, before, k, own)
        gaussian.predict(setup, own, t, dt, boost, row(slopes, k) if k >= 0 else vector_at(address_of(after), len(own)))
        if k >= 0:
            to_slope(after, row(slopes, k))
    restore(setup)


@kernel
def add_doubt(doubt: Matrix, slopes: Matrix, first: Matrix, P: Matrix) -> None:
    """P += Σ J⁻¹ᵢⱼ firstᵢ slopesⱼᵀ, over the leading numbers of their rows."""
    for i in range(len(doubt)):
        for j in range(len(doubt)):
            for a in range(len(P)):
                for b in range(len(P)):
                    P[a, b] += doubt[i, j] * (first[i, a] * slopes[j, b])


@kernel
def moments(setup: Setup, estimate: Vector, x: Vector, P: Matrix) -> None:
    _, doubt, slopes = parts_of(setup, estimate)
    gaussian.moments(setup, estimate, x, P)
    add_doubt(doubt, slopes, slopes, P)
    for i in range(len(P)):
        for j in range(i):
            P[j, i] = P[i, j]


@kernel
def link(setup: Setup, step: Step, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    before, _, t, dt, boost = step
    n, predicted = setup.size, vector(setup.estimate_size)
    (_, doubt, earlier), (_, _, later) = parts_of(setup, before), parts_of(setup, predicted)
    own, F = vector(n * (n + 1)), matrix(n, n)
    nudged(setup, before, -1, own)
    x, P = mean_of(setup, own), covariance_of(setup, own)
    gaussian.propagate_gaussian(dynamics_at(setup.dynamics), x, P, t, dt, boost, x_next, P_next, F)
    multiply_transposed(P, F, cross)
    predict(setup, before, t, dt, boost, predicted)
    moments(setup, predicted, x_next, P_next)
    add_doubt(doubt, later, earlier, cross)


@kernel
def corrected(setup: Setup, observation: Observation, own: Vector, y: Vector, S: Matrix) -> None:
    """The Kalman update, whatever the gate says."""
    n, m, x, P = setup.size, observation.size, mean_of(setup, own), covariance_of(setup, own)
    H, PHt, K, L = matrix(m, n), matrix(n, m), matrix(n, m), matrix(m, m)
    linearised_residual(observation, x, y, H)
    innovation_covariance(P, H, noise(observation), PHt, S)
    cholesky(S, L)
    divide(PHt, L, K)
    apply_gain(x, P, y, H, noise(observation), PHt, K)


@kernel
def scoring(y: Vector, S: Matrix, dy: Matrix, dS: Matrix, score: Matrix, information: Matrix) -> None:
    """With u = S⁻¹ y: s = ½ (uᵀ S′ u − tr S′ S⁻¹) − uᵀ y′, and J += y′ᵀ S⁻¹ y′ + ½ tr S′ S⁻¹ S′ S⁻¹."""
    p, m = dy.shape
    L, u, weighted, ratios = matrix(m, m), matrix(1, m), matrix(p, m), matrix(p * m, m)
    cholesky(S, L)
    divide(matrix_at(address_of(y), 1, m), L, u)
    divide(dy, L, weighted)
    divide(matrix_at(address_of(dS), p * m, m), L, ratios)
    add_symmetric_product(1.0, weighted, dy, information)
    fill(score, 0.0)
    for k in range(p):
        for i in range(m):
            score[k, 0] -= u[0, i] * dy[k, i] + 0.5 * ratios[k * m + i, i]
            for j in range(m):
                score[k, 0] += 0.5 * u[0, i] * dS[k, i * m + j] * u[0, j]
                for other in range(p):
                    information[k, other] += 0.5 * ratios[k * m + i, j] * ratios[other * m + j, i]


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    (theta, doubt, slopes), m, last = parts_of(setup, estimate), observation.size, len(estimate) - 1
    p, size = slopes.shape
    own, others, y, dy, S, dS = vector(size), matrix(p, size), vector(m), matrix(p, m), matrix(m, m), matrix(p, m * m)
    nudged(setup, estimate, -1, own)
    corrected(setup, observation, own, y, S)
    for k in range(p):
        nudged(setup, estimate, k, row(others, k))
        corrected(setup, observation, row(others, k), row(dy, k), matrix_at(address_of(row(dS, k)), m, m))
        to_slope(own, row(others, k))
        to_slope(vector_at(address_of(S), m * m), row(dS, k))
        for i in range(m):
            dy[k, i] = difference(observation, i, dy[k, i], y[i]) / _NUDGE
    restore(setup)
    wide = matrix(m, m)
    copy(S, wide)
    add_doubt(doubt, dy, dy, wide)
    if not judge(y, wide, observation.threshold, innovation, matrix(m, m)):
        return
    J, score, step = matrix(p, p), matrix(p, 1), matrix(p, 1)
    lost = 1.0 / min(_FIRST_MEMORY + _MEMORY_GROWTH * estimate[last], search_at(setup.parameters).window)
    invert(doubt, J)
    for i in range(p):  # it fades towards the prior's, so that doubt stays bounded where the data say nothing
        for j in range(p):
            J[i, j] += lost * ((i == j) - J[i, j])
    scoring(y, S, dy, dS, score, J)
    invert(J, doubt)
    multiply(doubt, score, step)
    copy(own, vector_at(address_of(estimate), size))
    copy(others, slopes)
    for k in range(p):
        change = min(max(theta[k] + min(max(step[k, 0], -1.0), 1.0), -REACH), REACH) - theta[k]
        theta[k] += change
        add_scaled(change, mean_of(setup, row(slopes, k)), mean_of(setup, estimate))
    estimate[last] += 1.0


@kernel
def describe(setup: Setup, estimate: Vector, columns: Vector) -> None:
    search, (theta, doubt, _) = search_at(setup.parameters), parts_of(setup, estimate)
    values, sigmas = vector_at(search.values, len(theta)), vector_at(search.sigmas, len(theta))
    for k in range(len(theta)):
        columns[2 * k], columns[2 * k + 1] = values[k] + sigmas[k] * theta[k], sigmas[k] * math.sqrt(doubt[k, k])
