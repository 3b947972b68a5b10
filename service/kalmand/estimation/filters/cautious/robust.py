"""The guaranteed-cost filter, for a model whose F is off by H₁ Ω E and whose H by H₂ Ω E, for any ‖Ω‖ ≤ 1.

The disturbance H₁ Ω E x may be correlated with the error in any way, as it is when the model is wrong for good. With
m = |E x| + √tr(E P Eᵀ), the sum of the two has a second moment of at most (1 + μ) P + (1 + 1/μ) m² H₁ H₁ᵀ for every
μ > 0. The gain minimises that bound. As m comes from the estimate, the model need not be stable.
"""

import math
from typing import Any, Literal

import numpy as np

from kalmand.estimation import gaussian
from kalmand.estimation.filters.cautious.inflation import ceiling_for, link_by_predicting, multiply_variances
from kalmand.estimation.filters.cautious.robust_riccati import riccati_filter
from kalmand.estimation.gaussian import correct, covariance_of, gaussian_filter, innovation_covariance, mean_of
from kalmand.estimation.interface import PREDICT, Innovation, Observation, Setup, noise
from kalmand.estimation.models.matrices import Matrices, Written
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.estimation.numerics.linalg import add_scaled, copy
from kalmand.estimation.options import NonNegative, Options, Positive
from kalmand.estimation.parts import Filter, Problem
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Address, Block, Matrix, Vector, matrix, matrix_at, record_at, vector, vector_at


class RobustOptions(Options):
    bound: NonNegative = 0.01
    """Without H1 and H2: the share of itself by which E x may change in a second, unmodelled."""
    E: Written = None
    H1: Written = None
    H2: Written = None
    form: Literal["moment", "riccati"] = "moment"
    epsilon: Positive | None = None
    """The scaling of the Riccati form."""


class Uncertainty:
    predict: Address
    rows: int
    E: Address
    process: Address
    """H₁ H₁ᵀ, for a second, or for a step of a discrete model."""
    discrete: bool
    measurement: Address
    width: int
    ceiling: Address


uncertainty_at = record_at(Uncertainty)


def build(problem: Problem) -> Filter:
    options, motion, read = problem.options(RobustOptions), problem.motion, Matrices(problem.where)
    n, m, axes = motion.size, problem.sensors[-1].size, motion.axes
    if options.E is not None:
        E = read.matrix("E", options.E, columns=n)
    elif axes:  # the velocity; a geodetic track may never have its climb measured
        E = np.eye(n)[axes : 2 * axes - problem.geodetic]
    elif options.H1 is not None or options.H2 is not None:
        E = np.eye(n)
    else:  # every state, on the scale of its prior
        scale = np.hypot(motion.prior_mean, np.sqrt(np.diag(motion.prior_cov)))
        E = np.diag(1 / np.where(scale > 0, scale, 1.0))
    usual = options.bound * (options.H2 is None) * np.linalg.pinv(E)
    H1 = usual if options.H1 is None else read.matrix("H1", options.H1, n)
    H2 = np.zeros((m, 1)) if options.H2 is None else read.matrix("H2", options.H2, m)
    if (options.form == "riccati") != (options.epsilon is not None):
        raise problem.refuse("takes epsilon in its riccati form, which needs it, and in no other")
    if options.epsilon:
        if H1.any() and H2.any() and H1.shape[1] != H2.shape[1]:
            raise problem.refuse("needs as many columns in H1 as in H2, since one Ω drives both")
        return riccati_filter(motion, options.epsilon, E, H1, H2)
    fields = {"rows": len(E), "E": E, "process": H1 @ H1.T, "measurement": H2 @ H2.T, "width": m}
    fields |= {"discrete": motion.discrete, "ceiling": ceiling_for(motion)}
    changes: dict[str, Any] = {"update": update} if H2.any() else {}
    return gaussian_filter(
        motion,
        predict=predict,
        link=link_by_predicting,
        parameters=lambda: Block(Uncertainty, predict=PREDICT.address(predict), **fields),
        **changes,
    )


@kernel
def squared_reach(uncertainty: Uncertainty, x: Vector, P: Matrix) -> float:
    """m²"""
    E, squares, trace = matrix_at(uncertainty.E, uncertainty.rows, len(x)), 0.0, 0.0
    for k in range(len(E)):
        total = 0.0
        for i in range(len(x)):
            total += E[k, i] * x[i]
            for j in range(len(x)):
                trace += E[k, i] * P[i, j] * E[k, j]
        squares += total * total
    return (math.sqrt(squares) + math.sqrt(max(trace, 0.0))) ** 2


@kernel
def balance(scale: float, disturbance: Matrix, error: Matrix) -> float:
    """The μ for which the variances grow by the least share of themselves, on average."""
    total = 0.0
    for i in range(len(error)):
        if disturbance[i, i]:
            total += scale * disturbance[i, i] / (error[i, i] + scale * disturbance[i, i])
    return math.sqrt(total / len(error)) if total > 0.0 else 0.0


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    uncertainty, n, P = uncertainty_at(setup.parameters), setup.size, covariance_of(setup, after)
    span, disturbance = 1.0 if uncertainty.discrete and dt > 0.0 else dt * dt, matrix_at(uncertainty.process, n, n)
    scale, widened = (
        span * squared_reach(uncertainty, mean_of(setup, before), covariance_of(setup, before)),
        vector(len(before)),
    )
    gaussian.predict(setup, before, t, dt, boost, after)
    mu = balance(scale, disturbance, P)
    if mu:  # Q is independent of the disturbance, so it is not multiplied
        copy(before, widened)
        multiply_variances(1.0 + mu, vector_at(uncertainty.ceiling, n), covariance_of(setup, widened))
        gaussian.predict(setup, widened, t, dt, boost, after)
        add_scaled((1.0 + 1.0 / mu) * scale, disturbance, P)


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    uncertainty, x, P = uncertainty_at(setup.parameters), mean_of(setup, estimate), covariance_of(setup, estimate)
    n, m, width, scale = len(x), observation.size, uncertainty.width, squared_reach(uncertainty, x, P)
    y, H, R, S, disturbance = vector(m), matrix(m, n), matrix(m, m), matrix(m, m), matrix(m, m)
    linearised_residual(observation, x, y, H)
    for i in range(m):
        for j in range(m):
            a, b = observation.component[i], observation.component[j]
            disturbance[i, j] = matrix_at(uncertainty.measurement, width, width)[a, b] if max(a, b) < width else 0.0
    copy(noise(observation), R)
    innovation_covariance(P, H, R, matrix(n, m), S)
    mu = balance(scale, disturbance, S)
    if mu:
        multiply_variances(1.0 + mu, vector_at(uncertainty.ceiling, n), P)
        add_scaled((1.0 + 1.0 / mu) * scale, disturbance, R)
    correct(x, P, y, H, R, observation.threshold, innovation)
