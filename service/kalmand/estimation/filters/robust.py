"""The guaranteed-cost filter, for a model whose F is off by H₁ Ω E and whose H by H₂ Ω E, for any ‖Ω‖ ≤ 1.

With X = P + x xᵀ and any λ for which λ I − E X Eᵀ is positive, the error is bounded by widening P by
P Eᵀ (λ I − E X Eᵀ)⁻¹ E P, and Q by λ H₁ H₁ᵀ or R by λ H₂ H₂ᵀ. X is conditional on the data, so the model need not be
stable.
"""

import math
from typing import Any

import numpy as np

from kalmand.estimation.compiled import kernel
from kalmand.estimation.gaussian import correct, covariance_of, extra_of, gaussian_filter, mean_of, propagate_gaussian
from kalmand.estimation.inflation import describe_extra, link_by_predicting
from kalmand.estimation.interface import PREDICT, Innovation, Observation, Setup, dynamics_at, noise
from kalmand.estimation.linalg import (
    add_scaled,
    add_symmetric_product,
    cholesky,
    copy,
    divide,
    multiply,
    multiply_transposed,
    transform,
)
from kalmand.estimation.memory import Address, Block, Matrix, Vector, matrix, matrix_at, record_at, vector
from kalmand.estimation.models.matrices import Matrices, Written
from kalmand.estimation.options import NonNegative, Options, Positive
from kalmand.estimation.parts import Filter, Problem
from kalmand.estimation.sensing import linearised_residual


class RobustOptions(Options):
    bound: NonNegative = 0.02
    """Without H1 and H2: the share of itself by which E x may change in a second, unmodelled."""
    E: Written = None
    H1: Written = None
    H2: Written = None
    scaling: Positive | None = None
    """1/λ. By default λ is chosen at each step to make the bound tight."""


class Uncertainty:
    predict: Address
    rows: int
    E: Address
    process: Address
    """H₁ H₁ᵀ, for a step of one second."""
    process_size: float
    measurement: Address
    measurement_size: float
    width: int
    scaling: float
    discrete: bool


uncertainty_at = record_at(Uncertainty)


def build(problem: Problem) -> Filter:
    options, motion, read = problem.options(RobustOptions), problem.motion, Matrices(problem.where)
    n, m, axes = motion.size, problem.sensors[-1].size, motion.axes
    if options.E is not None:
        E = read.matrix("E", options.E, columns=n)
    else:  # the velocity; a geodetic track may never have its climb measured
        E = np.eye(n)[axes : 2 * axes - problem.geodetic] if axes else np.eye(n)
    H1 = (
        options.bound * (options.H2 is None) * np.linalg.pinv(E)
        if options.H1 is None
        else read.matrix("H1", options.H1, n)
    )
    H2 = np.zeros((m, 1)) if options.H2 is None else read.matrix("H2", options.H2, m)
    fields = {"process_size": np.sum(H1**2), "measurement_size": np.sum(H2**2), "scaling": options.scaling}
    fields |= {"rows": len(E), "E": E, "process": H1 @ H1.T, "measurement": H2 @ H2.T, "width": m}
    changes: dict[str, Any] = {"update": update} if H2.any() else {}
    return gaussian_filter(
        motion,
        {"condition_failed": ()},
        predict=predict,
        link=link_by_predicting,
        parameters=lambda: Block(Uncertainty, predict=PREDICT.address(predict), discrete=motion.discrete, **fields),
        describe=describe_extra,
        columns={"condition_failed": ()},
        tabulated=("condition_failed",),
        **changes,
    )


@kernel
def widen(uncertainty: Uncertainty, size: float, x: Vector, P: Matrix, failed: Vector) -> float:
    """Widen P, and return λ. `size` is the sum of the squares in H₁ or H₂."""
    n, r = len(x), uncertainty.rows
    E, Ex, PEt, moment = matrix_at(uncertainty.E, r, n), vector(r), matrix(n, r), matrix(r, r)
    transform(E, x, Ex)
    multiply_transposed(P, E, PEt)
    multiply(E, PEt, moment)
    trace, squares = 0.0, 0.0
    for i in range(r):
        trace += moment[i, i] + Ex[i] * Ex[i]
        for j in range(n):
            squares += PEt[j, i] ** 2
    room, L, gain = matrix(r, r), matrix(r, r), matrix(n, r)
    tightest = trace + math.sqrt(squares / size)
    level = 1.0 / uncertainty.scaling if uncertainty.scaling else tightest
    while True:
        for i in range(r):
            for j in range(r):
                room[i, j] = level * (i == j) - moment[i, j] - Ex[i] * Ex[j]
        if cholesky(room, L) or level == tightest or math.isnan(level):
            break
        level, failed[0] = tightest, 1.0
    divide(PEt, L, gain)
    add_symmetric_product(1.0, gain, PEt, P)
    return level


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    uncertainty, n, failed = uncertainty_at(setup.parameters), setup.size, extra_of(setup, after)
    x, P, P_next, level = mean_of(setup, before), matrix(n, n), covariance_of(setup, after), 0.0
    span = 1.0 if uncertainty.discrete and dt > 0.0 else dt * dt
    copy(covariance_of(setup, before), P)
    failed[0] = 0.0
    if span * uncertainty.process_size > 0.0:
        level = widen(uncertainty, span * uncertainty.process_size, x, P, failed)
    propagate_gaussian(dynamics_at(setup.dynamics), x, P, t, dt, boost, mean_of(setup, after), P_next, matrix(n, n))
    add_scaled(level * span, matrix_at(uncertainty.process, n, n), P_next)


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    uncertainty, x, P = uncertainty_at(setup.parameters), mean_of(setup, estimate), covariance_of(setup, estimate)
    m, width = observation.size, uncertainty.width
    y, H, R = vector(m), matrix(m, len(x)), matrix(m, m)
    linearised_residual(observation, x, y, H)
    level = widen(uncertainty, uncertainty.measurement_size, x, P, extra_of(setup, estimate))
    for i in range(m):
        for j in range(m):
            a, b = observation.component[i], observation.component[j]
            added = matrix_at(uncertainty.measurement, width, width)[a, b] if max(a, b) < width else 0.0
            R[i, j] = noise(observation)[i, j] + level * added
    correct(x, P, y, H, R, observation.threshold, innovation)
