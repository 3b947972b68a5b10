"""Estimation from a measurement that is a function of time. Q and R are spectral densities."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_bvp, solve_ivp
from scipy.linalg import solve_continuous_are

from kalmand.estimation.parts import Floats
from kalmand.estimation.smoothers.chain import Estimates

Field = Callable[[Floats, float], ArrayLike]
"""A function of the state and the time."""
Signal = Callable[[float], ArrayLike]

_STEP, _NESTED_STEP = 6e-6, 1e-3


class SmoothedPath(NamedTuple):
    state: Floats
    model_error: Floats
    """The w in ẋ = f + w."""


@dataclass(frozen=True)
class ContinuousModel:
    """ẋ = f(x, t) + w and z = h(x, t) + v, estimated by least squares after Gura and Henrikson.

    The cost is |x(t₀) − x0|² over P0, plus the integral of |w|² over Q and |v|² over R.
    """

    f: Field
    h: Field
    Q: ArrayLike
    R: ArrayLike
    f_jacobian: Field | None = None
    h_jacobian: Field | None = None
    tolerance: float = 1e-8

    def filter(self, z: Signal, x0: ArrayLike, P0: ArrayLike, times: ArrayLike, curvature: bool = True) -> Estimates:
        """At each of `times`, of which the first is t₀. Without `curvature` it is the extended Kalman–Bucy filter."""
        start = np.atleast_1d(np.asarray(x0, float))
        n, Q, weight = len(start), np.atleast_2d(self.Q), np.linalg.inv(np.atleast_2d(self.R))

        def rate(t: float, y: Floats) -> Floats:
            x, P = y[:n], y[n:].reshape(n, n)
            F, H = _slope(self.f, self.f_jacobian, x, t), _slope(self.h, self.h_jacobian, x, t)
            if curvature:
                information = -_differences(lambda at, t: self._pull(z, weight, at, t), x, t, _NESTED_STEP)
            else:
                information = H.T @ weight @ H
            spread = F @ P + (Q - P @ information @ P) / 2
            return np.append(np.asarray(self.f(x, t)) + P @ self._pull(z, weight, x, t), spread + spread.T)

        path = self._integrate(rate, np.append(start, P0), times)
        return Estimates(path[:, :n], path[:, n:].reshape(-1, n, n))

    def model_error(self, z: Signal, filtered: Estimates, times: ArrayLike) -> Floats:
        """The filter's running estimate of w."""
        weight = np.linalg.inv(np.atleast_2d(self.R))
        return np.array([P @ self._pull(z, weight, x, t) for x, P, t in zip(*filtered, np.ravel(times), strict=True)])

    def smooth(self, z: Signal, x0: ArrayLike, P0: ArrayLike, times: ArrayLike) -> SmoothedPath:
        """The path of least cost.

        Its equations are unstable in both directions of time, so collocation solves them, from the filter's path.
        """
        mesh, guess = np.asarray(times, float), self.filter(z, x0, P0, times, curvature=False).state.T
        n, Q, weight = len(guess), np.atleast_2d(self.Q), np.linalg.inv(np.atleast_2d(self.R))

        def rate(t: float, y: Floats) -> Floats:
            x, adjoint = y[:n], y[n:]
            F = _slope(self.f, self.f_jacobian, x, t)
            return np.append(self.f(x, t) - Q @ adjoint, self._pull(z, weight, x, t) - F.T @ adjoint)

        solution = solve_bvp(
            lambda ts, ys: np.transpose([rate(t, y) for t, y in zip(ts, ys.T, strict=True)]),
            lambda first, last: np.append(first[:n] - x0 + np.atleast_2d(P0) @ first[n:], last[n:]),
            mesh,
            np.vstack([guess, np.zeros_like(guess)]),
            tol=np.sqrt(self.tolerance),
            max_nodes=100 * len(mesh) + 1000,
        )
        if not solution.success:
            raise ArithmeticError(f"the smoother did not converge: {solution.message}")
        path = solution.sol(mesh).T
        return SmoothedPath(path[:, :n], -path[:, n:] @ Q)

    def predict(self, x: ArrayLike, times: ArrayLike) -> Floats:
        """From the state x at the first of `times`."""
        return self._integrate(lambda t, y: np.atleast_1d(self.f(y, t)), np.atleast_1d(x), times)

    def _pull(self, z: Signal, weight: Floats, x: Floats, t: float) -> Floats:
        """Hᵀ R⁻¹ (z − h)"""
        residual = np.atleast_1d(np.subtract(z(t), self.h(x, t)))
        return np.asarray(_slope(self.h, self.h_jacobian, x, t).T @ weight @ residual)

    def _integrate(self, rate: Callable[[float, Floats], Floats], start: Floats, times: ArrayLike) -> Floats:
        mesh = np.asarray(times, float)
        if mesh.ndim != 1 or len(mesh) < 2 or not (np.diff(mesh) > 0).all():
            raise ValueError("times should be two or more numbers that rise")
        # No step may pass over a feature of the signal that the times are close enough to show.
        limits = {"rtol": self.tolerance, "atol": 1e-3 * self.tolerance, "max_step": np.diff(mesh).max()}
        solution = solve_ivp(rate, mesh[[0, -1]], start.astype(float), t_eval=mesh, **limits)
        if not solution.success:
            raise ArithmeticError(f"the integration failed: {solution.message}")
        return np.asarray(solution.y.T)


def kalman_bucy(
    z: Signal,
    times: ArrayLike,
    *,
    A: ArrayLike,
    H: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    drive: Signal = lambda t: 0.0,
) -> Estimates:
    """For ẋ = A x + drive(t) + w and z = H x + v, at each of `times`. The drive is B u."""
    system, sensor = np.atleast_2d(A), np.atleast_2d(H)
    model = ContinuousModel(
        lambda x, t: system @ x + drive(t), lambda x, t: sensor @ x, Q, R, lambda x, t: system, lambda x, t: sensor
    )
    return model.filter(z, x0, P0, times, curvature=False)


def steady_kalman_bucy(*, A: ArrayLike, H: ArrayLike, Q: ArrayLike, R: ArrayLike) -> tuple[Floats, Floats]:
    """The gain and the covariance that `kalman_bucy` settles at."""
    sensor, noise = np.atleast_2d(H), np.atleast_2d(R)
    P = solve_continuous_are(np.atleast_2d(A).T, sensor.T, np.atleast_2d(Q), noise)
    return np.linalg.solve(noise, sensor @ P).T, P


def _slope(function: Field, jacobian: Field | None, x: Floats, t: float) -> Floats:
    return np.atleast_2d(jacobian(x, t)) if jacobian else _differences(function, x, t, _STEP)


def _differences(function: Field, x: Floats, t: float, share: float) -> Floats:
    steps = share * np.maximum(abs(x), 0.1)
    changes = [np.atleast_1d(np.subtract(function(x + move, t), function(x - move, t))) for move in np.diag(steps)]
    return np.asarray(np.transpose(changes) / (2 * steps))
