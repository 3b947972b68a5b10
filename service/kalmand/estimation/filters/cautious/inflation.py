"""For the filters that trust their model less than the Kalman filter does, and so keep P larger."""

import math

import numpy as np

from kalmand.estimation import gaussian
from kalmand.estimation.gaussian import covariance_of, extra_of, mean_of
from kalmand.estimation.interface import Setup, Step, call_predict
from kalmand.estimation.numerics.linalg import (
    add_symmetric_product,
    cholesky,
    copy,
    divide,
    fill,
    multiply,
    set_identity,
)
from kalmand.estimation.parts import Floats, Motion
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Matrix, Vector, address_of, integers_at, matrix, vector, vector_at

VAGUE = 1e6
"""A variance this many times another says next to nothing beside it, and still leaves ten digits."""


def ceiling_for(motion: Motion) -> Floats:
    return VAGUE * np.maximum(np.diag(motion.prior_cov), 1.0)


@kernel
def multiply_variances(factor: float, ceiling: Vector, P: Matrix) -> None:
    """P = factor · P, but no state is taken past its ceiling: one that is never measured would overflow."""
    growth = vector(len(P))
    for i in range(len(P)):
        growth[i] = math.sqrt(min(factor, max(ceiling[i] / P[i, i], 1.0)))
    for i in range(len(P)):
        for j in range(len(P)):
            P[i, j] *= growth[i] * growth[j]


@kernel
def remove_information(M: Matrix, margin: float, P: Matrix) -> bool:
    """P = (P⁻¹ − M)⁻¹, unless that would leave some direction no more than `margin` of its information."""
    n = len(P)
    L, Lt, LtM, left, root = matrix(n, n), matrix(n, n), matrix(n, n), matrix(n, n), matrix(n, n)
    cholesky(P, L)
    for i in range(n):
        for j in range(n):
            Lt[i, j] = L[j, i]
    multiply(Lt, M, LtM)
    set_identity(left)
    add_symmetric_product(-1.0, LtM, Lt, left)
    for i in range(n):
        left[i, i] -= margin
    if not cholesky(left, root):
        return False
    for i in range(n):
        left[i, i] += margin
    cholesky(left, root)
    divide(L, root, Lt)
    fill(P, 0.0)
    add_symmetric_product(1.0, Lt, L, P)
    return True


@kernel
def link_by_predicting(setup: Setup, step: Step, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    """Takes what a filter adds to P as process noise. The filter's parameters begin with the address of `predict`."""
    before, _, t, dt, boost = step
    gaussian.link(setup, step, x_next, P_next, cross)
    predicted = vector(setup.estimate_size)
    call_predict(integers_at(setup.parameters, 1)[0], (setup, before, t, dt, boost, predicted))
    copy(mean_of(setup, predicted), x_next)
    copy(covariance_of(setup, predicted), P_next)


@kernel
def describe_extra(setup: Setup, estimate: Vector, columns: Vector) -> None:
    """Publish the first numbers after the covariance."""
    copy(vector_at(address_of(extra_of(setup, estimate)), len(columns)), columns)
