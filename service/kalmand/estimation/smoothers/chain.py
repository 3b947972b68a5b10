"""A linear problem written out step by step, and the Kalman filter along it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmand.estimation.evaluation import floats, layer_of, row_of
from kalmand.estimation.gaussian import correct
from kalmand.estimation.interface import MOST_COMPONENTS, new_innovation
from kalmand.estimation.numerics.linalg import (
    add_congruent,
    add_scaled,
    copy,
    multiply_transposed,
    set_identity,
    transform,
)
from kalmand.estimation.parts import Floats
from kalmand.jit.decorators import entry
from kalmand.jit.memory import STACK, Matrix, matrix, vector

_MOST_STATES = 200  # the kernels keep a few matrices on the stack


class Estimates(NamedTuple):
    """Means and covariances, usually one for each step."""

    state: Floats
    cov: Floats


class Forward(NamedTuple):
    predicted: Estimates
    """The one-step predictor: each state from the measurements before it."""
    filtered: Estimates
    cross: Floats
    """The covariance of the filtered state before with each predicted one."""


@dataclass(frozen=True)
class Chain:
    """x[k] = F[k] x[k−1] + d[k] + w with Cov w = Q[k], and z[k] = H[k] x[k] + v with Cov v = I.

    A step with F = 0 starts afresh from the prior (d, Q), as the first must. A row of zeros in H measures nothing.
    """

    F: Floats
    d: Floats
    Q: Floats
    H: Floats
    z: Floats

    @classmethod
    def of(
        cls,
        z: ArrayLike,
        *,
        F: ArrayLike,
        Q: ArrayLike,
        H: ArrayLike,
        R: ArrayLike,
        x0: ArrayLike,
        P0: ArrayLike,
        B: ArrayLike | None = None,
        u: ArrayLike | None = None,
    ) -> Chain:
        """z has a row for each step, NaN where it is missing. x0 and P0 hold just before the first.

        A matrix, or u, is given once or for each step. Entry k of F, Q, B and u leads up to step k.
        """
        measured, mean = np.array(z, float).reshape(len(np.asarray(z)), -1), np.atleast_1d(np.asarray(x0, float))
        (steps, m), n = measured.shape, len(mean)
        if (B is None) != (u is None):
            raise ValueError("give B and u together")

        def each(name: str, values: ArrayLike, *shape: int) -> Floats:
            array = np.atleast_2d(np.asarray(values, float))
            if array.shape not in (shape, (steps, *shape)):
                raise ValueError(f"{name} has the shape {array.shape}, not {shape} or {(steps, *shape)}")
            return np.array(np.broadcast_to(array, (steps, *shape)))

        transition, spread, d = each("F", F, n, n), each("Q", Q, n, n), np.zeros((steps, n))
        if B is not None and u is not None:
            inputs = np.atleast_2d(B).shape[-1]
            d += times(each("B", B, n, inputs), np.broadcast_to(np.reshape(u, (-1, inputs)), (steps, inputs)))
        transition[0], d[0], spread[0] = 0.0, mean, each("P0", P0, n, n)[0]
        present = ~np.isnan(measured)[:, :, np.newaxis]
        root = np.linalg.cholesky(np.where(present & present.mT, each("R", R, m, m), np.eye(m)))
        both = np.concatenate([each("H", H, m, n), measured[:, :, np.newaxis]], axis=2)
        whitened = floats(np.linalg.solve(root, np.where(present, both, 0.0)))
        return cls(transition, d, spread, whitened[:, :, :n], whitened[:, :, n])


def times(A: Floats, x: Floats) -> Floats:
    """A x for each step."""
    return np.asarray(np.einsum("...ij,...j->...i", A, x))


def kalman(chain: Chain) -> Forward:
    steps, m, n = chain.H.shape
    shapes = [array.shape for array in (chain.F, chain.d, chain.Q, chain.z)]
    if shapes != [(steps, n, n), (steps, n), (steps, n, n), (steps, m)]:
        raise ValueError(f"F, d, Q and z have the shapes {shapes}, which do not fit an H of {chain.H.shape}")
    if m > MOST_COMPONENTS or n > _MOST_STATES:
        raise ValueError(f"a chain has at most {_MOST_STATES} states and {MOST_COMPONENTS} numbers in a measurement")
    predicted, filtered = (Estimates(np.empty((steps, n)), np.empty((steps, n, n))) for _ in range(2))
    cross = np.empty((steps, n, n))
    F, d, Q, H, z = map(floats, (chain.F, chain.d, chain.Q, chain.H, chain.z))
    _kalman()(F, d, Q, H, z, *predicted, *filtered, cross)
    return Forward(predicted, filtered, cross)


@entry(None, STACK, Matrix, STACK, STACK, Matrix, Matrix, STACK, Matrix, STACK, STACK)
def _kalman(
    F: Floats,
    d: Matrix,
    Q: Floats,
    H: Floats,
    z: Matrix,
    x_predicted: Matrix,
    P_predicted: Floats,
    x: Matrix,
    P: Floats,
    cross: Floats,
) -> None:
    n, m, innovation = d.shape[1], z.shape[1], new_innovation()
    y, R, moved = vector(m), matrix(m, m), vector(n)
    set_identity(R)
    for k in range(len(d)):
        mean, spread = row_of(x, k), layer_of(P, k)
        copy(row_of(d, k), mean)
        copy(layer_of(Q, k), spread)
        copy(layer_of(F, k), layer_of(cross, k))
        if k:
            transform(layer_of(F, k), row_of(x, k - 1), moved)
            add_scaled(1.0, moved, mean)
            add_congruent(layer_of(F, k), layer_of(P, k - 1), spread)
            multiply_transposed(layer_of(P, k - 1), layer_of(F, k), layer_of(cross, k))
        copy(mean, row_of(x_predicted, k))
        copy(spread, layer_of(P_predicted, k))
        transform(layer_of(H, k), mean, y)
        for i in range(m):
            y[i] = z[k, i] - y[i]
        correct(mean, spread, y, layer_of(H, k), R, math.inf, innovation)
