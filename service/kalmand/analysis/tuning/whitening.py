"""Mehra's method: choose Q and R so that the filter's residuals come out white.

Under a fixed gain K, with A = F (I − K H), the residuals' autocovariances are linear in the true Q and R:

    P = A P Aᵀ + Q + F K R Kᵀ Fᵀ        C₀ = H P Hᵀ + R        Cₖ = H Aᵏ⁻¹ F (P Hᵀ − K C₀)

Each round solves these for the unknowns by least squares, and filters again with the gain that follows.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.optimize import lsq_linear

from kalmand.analysis.tuning.fitting import HIDDEN, MOST_ROUNDS, Fit, Task
from kalmand.analysis.tuning.residuals import LAGS
from kalmand.analysis.tuning.units import observed, one_step
from kalmand.analysis.tuning.unknowns import sensor_of
from kalmand.estimation.parts import Floats
from kalmand_protocols import KalmandError

_EVEN_WITHIN, _EVEN_SHARE = 0.05, 0.9
_LARGEST_FACTOR, _SETTLED = 10.0, 0.01
"""A round's change of a variance; and the change, in standard errors, at which to stop."""


def fit_whitening(task: Task, first: Floats) -> Fit:
    point = task.point_of(first)
    residuals = task.residuals(point)
    task.require_enough(residuals.count)
    dt, powers = _even_step(task), np.array([unknown.power for unknown in task.unknowns])
    seen = np.flatnonzero(np.isfinite(residuals.whitened).any(axis=0))
    rounds, settled = 0, False
    while not settled and rounds < MOST_ROUNDS:
        rounds += 1
        lagged = np.array([residuals.covariance_at(task.sample, lag) for lag in range(LAGS + 1)])
        found, pairs = lagged[:, :, seen][:, :, :, seen].swapaxes(0, 1)
        found[0] -= np.eye(len(seen))
        pairs[0] /= 2  # white residuals give each element a variance of 1 / pairs, and twice that at lag 0
        weights = np.sqrt(pairs).ravel()
        design = _autocovariance_slopes(task, point, dt, seen).reshape(len(point), -1) * weights
        information = design @ design.T
        covariance = task.covariance(information)
        lowest = np.where(np.diag(information) < HIDDEN, 0.0, 1 / _LARGEST_FACTOR - 1)
        factor = 1 + lsq_linear(design.T, found.ravel() * weights, (lowest, _LARGEST_FACTOR - 1), method="bvls").x
        settled = bool((np.abs(factor - 1) < _SETTLED * np.sqrt(np.diag(covariance))).all())
        point = point + np.log(factor) / powers
        residuals = task.residuals(point)
        task.progress(f"round {rounds}: log likelihood {residuals.log_likelihood:.2f}")
    return task.answer(point, information * np.outer(powers, powers), rounds, settled)


def _refuse(reason: str) -> KalmandError:
    return KalmandError(f"--method whitening {reason}; --method likelihood has no such limit")


def _even_step(task: Task) -> float:
    batch, plan = task.sample.batch, task.subject.plan()
    sensors = {batch.sensor} if isinstance(batch.sensor, str) else set(batch.sensor)
    if not task.is_noise.all():
        names = ", ".join(unknown.name for unknown in task.unknowns if not unknown.power)
        raise _refuse(f"fits noise levels only, so {names} must be held with --known")
    own_noise = batch.cov is not None or (batch.sigma is not None and (batch.sigma[~task.sample.wild] > 0).any())
    if len(sensors) > 1 or batch.velocity is not None or own_noise:
        raise _refuse("needs one sensor, without velocities or a noise that changes from row to row")
    model = sensor_of(plan, sensors.pop()).model
    if not plan.filter.motion.linear or not (model.measure is None or model.linear):
        raise _refuse("needs a linear model and sensor")
    steps = np.diff(batch.t)[task.sample.age[1:] > 0]
    dt = float(np.median(steps))
    if not dt or np.mean(np.abs(steps - dt) <= _EVEN_WITHIN * dt) < _EVEN_SHARE:
        raise _refuse("needs measurements at even times")
    return dt


def _matrices(task: Task, point: Floats, dt: float, seen: NDArray[np.intp]) -> tuple[Floats, Floats, Floats, Floats]:
    """F, Q, H and R, for the states that the measurements depend on."""
    plan, name = task.subject_at(point).plan(), task.sample.batch.sensor
    motion, sensor = plan.filter.motion, sensor_of(plan, name if isinstance(name, str) else name[0])
    (F, Q), H = one_step(plan, dt), observed(sensor.model, motion.size)
    matters = H[seen].any(axis=0)
    for _ in range(motion.size):
        matters |= F[matters].any(axis=0)
    block = np.ix_(matters, matters)
    return F[block], Q[block], H[seen][:, matters], np.diag(np.square(sensor.sigma)[seen])


def _autocovariance_slopes(task: Task, point: Floats, dt: float, seen: NDArray[np.intp]) -> Floats:
    """[unknown, lag]: the change in the whitened residuals' autocovariance if its true variance were doubled."""
    F, Q, H, R = _matrices(task, point, dt, seen)
    unit = np.trace(R) + np.trace(H @ Q @ H.T)
    try:
        P = unit * solve_discrete_are(F.T, H.T, Q / unit, R / unit)
    except np.linalg.LinAlgError, ValueError:
        raise _refuse("needs a filter that settles to a steady gain, which this one does not") from None
    S = H @ P @ H.T + R
    K, whiten = np.linalg.solve(S, H @ P).T, np.linalg.inv(np.linalg.cholesky(S))
    A, slopes = F - F @ K @ H, []
    for index, unknown in enumerate(task.unknowns):
        _, more_Q, _, more_R = _matrices(task, point + np.log(2) / unknown.power * np.eye(len(point))[index], dt, seen)
        dP = solve_discrete_lyapunov(A, more_Q - Q + F @ K @ (more_R - R) @ K.T @ F.T, method="bilinear")
        lags = [H @ dP @ H.T + more_R - R]
        carried = F @ (dP @ H.T - K @ lags[0])
        for _ in range(LAGS):
            lags.append(H @ carried)
            carried = A @ carried
        slopes.append(whiten @ np.array(lags) @ whiten.T)
    return np.array(slopes)
