"""Smoothing a whole interval. The three methods give one answer by different roads."""

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.evaluation import floats, layer_of, row_of
from kalmand.estimation.numerics.linalg import add_scaled, cholesky, copy, divide
from kalmand.estimation.parts import Floats
from kalmand.estimation.smoothers.backward import add_correction
from kalmand.estimation.smoothers.chain import Chain, Estimates, Forward, kalman, times
from kalmand.jit.decorators import entry
from kalmand.jit.memory import STACK, Matrix, matrix, vector

_ROUNDING = 1e-12


def rts(chain: Chain) -> Estimates:
    """Rauch, Tung and Striebel: correct each filtered state by how the next one was corrected."""
    return backward_pass(kalman(chain))[0]


def backward_pass(forward: Forward) -> tuple[Estimates, Floats]:
    """RTS after any filter that gives these moments. Also returns the gain from each step to the one before."""
    smoothed, gains = Estimates(*map(np.copy, forward.filtered)), np.zeros_like(forward.cross)
    x, P, cross = map(floats, (*forward.predicted, forward.cross))
    _backward_pass()(x, P, cross, *smoothed, gains)
    return smoothed, gains


def bryson_frazier(chain: Chain) -> Estimates:
    """Carry the adjoint λ and its covariance Λ backwards. It inverts no covariance of the state."""
    predicted, (x, P), _ = kalman(chain)
    F, H = chain.F, chain.H
    weighted = np.linalg.solve(H @ predicted.cov @ H.mT + np.eye(H.shape[1]), H).mT  # Hᵀ S⁻¹
    pull, information = times(F.mT @ weighted, chain.z - times(H, predicted.state)), F.mT @ weighted @ H @ F
    kept = F - predicted.cov @ weighted @ H @ F  # (I − K H) F
    adjoint, spread = np.zeros_like(x), np.zeros_like(P)
    for k in range(len(x) - 1, 0, -1):
        adjoint[k - 1] = pull[k] + adjoint[k] @ kept[k]
        spread[k - 1] = information[k] + kept[k].T @ spread[k] @ kept[k]
    return Estimates(x + times(P, adjoint), _symmetric(P - P @ spread @ P))


def two_filter(chain: Chain) -> Estimates:
    """Fraser and Potter: join the forward filter with an information filter that runs backwards from nothing."""
    (x, P), (Y, y) = kalman(chain).filtered, _later_information(chain)
    joined = _symmetric(np.linalg.solve(np.eye(x.shape[1]) + P @ Y, P))
    return Estimates(x + times(joined, y - times(Y, x)), joined)


def backward_filter(chain: Chain) -> Estimates:
    """Each state from its own and later measurements, with no prior. NaN while they do not determine it."""
    Y, y = _later_information(chain)
    Y, y = Y + chain.H.mT @ chain.H, y + times(chain.H.mT, chain.z)
    scale = np.sqrt(np.diagonal(Y, axis1=1, axis2=2)).clip(1e-150)[:, np.newaxis]
    known, P = np.linalg.eigvalsh(Y / scale / scale.mT)[:, 0] > _ROUNDING, np.full_like(Y, np.nan)
    P[known] = np.linalg.inv(Y[known])
    return Estimates(times(P, y), P)


def smoothed_input(chain: Chain, smoothed: Estimates) -> Floats:
    """The estimate of the noise w that led up to each step: what moved the state that the model did not know of."""
    return smoothed.state - chain.d - times(chain.F, np.roll(smoothed.state, 1, axis=0))


def fixed_point(forward: Forward, step: int) -> Estimates:
    """The state at one step, as known after that step and after each later one."""
    predicted, filtered = (Estimates(x[step:], P[step:]) for x, P in (forward.predicted, forward.filtered))
    later = Forward(predicted, filtered, forward.cross[step:])
    products = backward_pass(later)[1]
    products[0] = np.eye(products.shape[1])
    for k in range(1, len(products)):
        products[k] = products[k - 1] @ products[k]
    dx, dP = (np.subtract(after, before) for after, before in zip(later.filtered, later.predicted, strict=True))
    dx[0], dP[0] = later.filtered.state[0], later.filtered.cov[0]
    return Estimates(np.cumsum(times(products, dx), axis=0), np.cumsum(products @ dP @ products.mT, axis=0))


def _later_information(chain: Chain) -> tuple[Floats, Floats]:
    """What the measurements after each step say of it: the information Y, and Y x."""
    steps, n = chain.d.shape
    both = np.zeros((steps, n, n + 1))  # Y, then Y x as a last column
    measured, identity = chain.H.mT @ np.concatenate([chain.H, chain.z[:, :, np.newaxis]], axis=2), np.eye(n)
    back = np.zeros((steps, n + 1, n + 1))
    back[:, :n, :n], back[:, :n, n], back[:, n, n] = chain.F, -chain.d, 1.0
    for k in range(steps - 1, 0, -1):
        known = both[k] + measured[k]
        both[k - 1] = chain.F[k].T @ np.linalg.solve(identity + known[:, :n] @ chain.Q[k], known) @ back[k]
    return _symmetric(both[:, :, :n]), both[:, :, n]


def _symmetric(P: NDArray[np.floating]) -> Floats:
    return floats(P + P.mT) / 2


@entry(None, Matrix, STACK, STACK, Matrix, STACK, STACK)
def _backward_pass(x_predicted: Matrix, P_predicted: Floats, cross: Floats, x: Matrix, P: Floats, C: Floats) -> None:
    n = x.shape[1]
    L, dx, dP = matrix(n, n), vector(n), matrix(n, n)
    for k in range(len(x) - 1, 0, -1):
        cholesky(layer_of(P_predicted, k), L)
        divide(layer_of(cross, k), L, layer_of(C, k))
        copy(row_of(x, k), dx)
        copy(layer_of(P, k), dP)
        add_scaled(-1.0, row_of(x_predicted, k), dx)
        add_scaled(-1.0, layer_of(P_predicted, k), dP)
        add_correction(layer_of(C, k), dx, dP, row_of(x, k - 1), layer_of(P, k - 1))
