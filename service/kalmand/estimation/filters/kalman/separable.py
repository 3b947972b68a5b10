"""The constant-velocity Kalman filter as one 2 × 2 filter an axis.

Axes stay independent until a measurement with correlated noise couples them. From then on that track keeps the
covariances between its axes too, and takes the general steps.
"""

import math

from kalmand.estimation.diagnostics.gate import widening
from kalmand.estimation.gaussian import link, observe
from kalmand.estimation.interface import Innovation, Observation, Setup, Window, dynamics_at, noise
from kalmand.estimation.numerics.linalg import fill
from kalmand.estimation.parts import Filter, Motion
from kalmand.estimation.smoothers.backward import smooth as smooth_coupled
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Matrix, Vector, address_of, integers_at, matrix, matrix_at, vector, vector_at

Axis = tuple[float, float, float, float, float]
"""Position, velocity, and the covariance's pp, pv and vv."""


def separable_filter(motion: Motion) -> Filter:
    axes = motion.axes
    layout = {"coupled": (), "axes": (axes, 5), "between_axes": (axes * (axes - 1) // 2, 2, 2)}
    return Filter(motion, layout, start, predict, update, moments, link, smooth, hot_size=1 + 5 * axes)


@inline
def load(estimate: Vector, axis: int) -> Axis:
    at = 1 + 5 * axis
    return estimate[at], estimate[at + 1], estimate[at + 2], estimate[at + 3], estimate[at + 4]


@inline
def store(estimate: Vector, axis: int, value: Axis) -> None:
    at = 1 + 5 * axis
    estimate[at], estimate[at + 1], estimate[at + 2], estimate[at + 3], estimate[at + 4] = value


@inline
def predicted(value: Axis, dt: float, q: float) -> Axis:
    p, v, pp, pv, vv = value
    growth = q * dt
    return p + dt * v, v, pp + dt * (2 * pv + dt * (vv + growth * (1 / 3))), pv + dt * (vv + 0.5 * growth), vv + growth


@inline
def swapped(value: Axis) -> Axis:
    p, v, pp, pv, vv = value
    return v, p, vv, pv, pp


@inline
def corrected(value: Axis, y: float, r: float) -> Axis:
    """After measuring the first state. Written without a subtraction that could turn a variance negative."""
    p, v, pp, pv, vv = value
    w = 1.0 / (pp + r)
    return p + pp * w * y, v + pv * w * y, pp * r * w, pv * r * w, (max(pp * vv - pv * pv, 0.0) + vv * r) * w


@inline
def smoothed(value: Axis, later: Axis, dt: float, q: float) -> Axis:
    """One step back: C = P Fᵀ (F P Fᵀ + Q)⁻¹."""
    p, v, pp, pv, vv = value
    next_p, next_v, a, b, c = predicted(value, dt, q)
    determinant = a * c - b * b
    w = 1.0 / determinant if determinant > 0.0 else 0.0
    top, bottom = pp + dt * pv, pv + dt * vv
    c00, c01, c10, c11 = (
        (top * c - pv * b) * w,
        (pv * a - top * b) * w,
        (bottom * c - vv * b) * w,
        (vv * a - bottom * b) * w,
    )
    dp, dv, da, db, dc = later[0] - next_p, later[1] - next_v, later[2] - a, later[3] - b, later[4] - c
    e0, e1 = c00 * da + c01 * db, c00 * db + c01 * dc
    return (
        p + c00 * dp + c01 * dv,
        v + c10 * dp + c11 * dv,
        pp + e0 * c00 + e1 * c01,
        pv + e0 * c10 + e1 * c11,
        vv + (c10 * da + c11 * db) * c10 + (c10 * db + c11 * dc) * c11,
    )


@inline
def spread_axis(value: Axis, axis: int, x: Vector, P: Matrix) -> None:
    rate = len(x) // 2 + axis
    x[axis], x[rate], P[axis, axis], P[axis, rate], P[rate, rate] = value
    P[rate, axis] = value[3]


@inline
def spread_axes(estimate: Vector, axes: int, x: Vector, P: Matrix) -> None:
    mean, covariance = vector_at(address_of(x), 2 * axes), matrix_at(address_of(P), 2 * axes, 2 * axes)
    fill(covariance, 0.0)
    for axis in range(axes):
        spread_axis(load(estimate, axis), axis, mean, covariance)


@kernel
def moments(setup: Setup, estimate: Vector, x: Vector, P: Matrix) -> None:
    axes = setup.axes
    if axes == 3:  # the same, unrolled
        spread_axes(estimate, 3, x, P)
    else:
        spread_axes(estimate, axes, x, P)
    if estimate[0]:
        at = 1 + 5 * axes
        for a in range(axes):
            for b in range(a):
                for k in range(4):
                    i, j = a + axes * (k // 2), b + axes * (k % 2)
                    P[i, j] = P[j, i] = estimate[at + k]
                at += 4


@kernel
def start(setup: Setup, observation: Observation, x: Vector, P: Matrix, estimate: Vector) -> None:
    axes = setup.axes
    estimate[0], at = 0.0, 1 + 5 * axes
    for a in range(axes):
        store(estimate, a, (x[a], x[axes + a], P[a, a], P[a, axes + a], P[axes + a, axes + a]))
        for b in range(a):
            for k in range(4):
                estimate[at + k] = P[a + axes * (k // 2), b + axes * (k % 2)]
                if estimate[at + k]:
                    estimate[0] = 1.0
            at += 4


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    q = boost * dynamics_at(setup.dynamics).q
    after[0] = before[0]
    for axis in range(setup.axes):
        store(after, axis, predicted(load(before, axis), dt, q))
    if before[0]:
        for at in range(1 + 5 * setup.axes, len(before), 4):
            pp, pv, vp, vv = before[at], before[at + 1], before[at + 2], before[at + 3]
            after[at], after[at + 1], after[at + 2], after[at + 3] = (
                pp + dt * (pv + vp + dt * vv),
                pv + dt * vv,
                vp + dt * vv,
                vv,
            )


@kernel
def update_coupled(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    x, P = vector(setup.size), matrix(setup.size, setup.size)
    moments(setup, estimate, x, P)
    was_coupled = estimate[0]
    observe(x, P, observation, innovation)
    start(setup, observation, x, P, estimate)
    estimate[0] = max(estimate[0], was_coupled)


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    if estimate[0] or not observation.diagonal:
        update_coupled(setup, estimate, observation, innovation)
        return
    axes, R, nis = setup.axes, noise(observation), 0.0
    trial = vector(16)
    for axis in range(axes):
        store(trial, axis, load(estimate, axis))
    for i in range(observation.size):
        is_rate = observation.component[i] >= axes
        axis = observation.component[i] - axes * is_rate
        value = swapped(load(trial, axis)) if is_rate else load(trial, axis)
        y = observation.z[i] - value[0]
        innovation.whitened[i] = y / math.sqrt(value[2] + R[i, i])
        nis += innovation.whitened[i] ** 2
        value = corrected(value, y, R[i, i])
        store(trial, axis, swapped(value) if is_rate else value)
    innovation.nis, innovation.used = nis, nis <= observation.threshold
    if innovation.used:
        for axis in range(axes):
            store(estimate, axis, load(trial, axis))
    else:
        scale = widening(nis, observation.threshold, observation.size)
        for axis in range(axes):
            for at in range(3 + 5 * axis, 6 + 5 * axis):
                estimate[at] += scale * (estimate[at] - trial[at])  # K S Kᵀ is what the update would have removed


@kernel
def smooth(setup: Setup, window: Window, x: Vector, P: Matrix) -> None:
    count, size = window.count, setup.estimate_size
    estimates, t, boosts = (
        integers_at(window.estimates, count),
        vector_at(window.times, count),
        vector_at(window.boosts, count),
    )
    newest = vector_at(estimates[count - 1], size)
    if newest[0]:
        smooth_coupled(setup, window, x, P)
        return
    q, later = dynamics_at(setup.dynamics).q, vector(16)
    for axis in range(setup.axes):
        store(later, axis, load(newest, axis))
    for k in range(count - 2, -1, -1):
        estimate, dt, density = vector_at(estimates[k], size), t[k + 1] - t[k], q * boosts[k + 1]
        for axis in range(setup.axes):
            store(later, axis, smoothed(load(estimate, axis), load(later, axis), dt, density))
    spread_axes(later, setup.axes, x, P)
