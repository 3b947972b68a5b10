"""What a nonlinear function makes of a Gaussian, by a table of points or by Taylor's series.

For x = mean + L ξ, with ξ standard normal, every rule finds g(x) ≈ value + D ξ + e, where e has covariance Ω.
Filters differ only in the rule, and a singular covariance needs no special care.
"""

from kalmand.estimation.interface import Observation, call_propagate, dynamics_at
from kalmand.estimation.models.functions import evaluate, function_at
from kalmand.estimation.models.motion.nonlinear import model_at, noise_root
from kalmand.estimation.models.sensors.residuals import difference, residual
from kalmand.estimation.numerics.linalg import add_scaled, add_symmetric_product, copy, fill
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import (
    Address,
    Matrix,
    Vector,
    matrix,
    on_stack,
    record_at,
    vector,
    vector_at,
)

STEP, RESIDUAL, RATE, NOISE = range(4)


class Integrand:
    """A step of the motion, a measurement's residual, a flow's rate, or one column of its noise's root."""

    kind: int
    subject: Address
    """The `Observation` of a residual; else the `Dynamics`."""
    t: float
    dt: float
    column: int


class Rule:
    count: int
    """Of points; 0 for Taylor's series."""
    points: Address
    weights: Address
    step: float
    """Of the differences that give the series, in standard deviations."""
    spread_share: float
    bias_share: float
    """Ω is `spread_share` times the scatter about the fitted line, plus `bias_share` times the squared bias."""


new_integrand, observation_at = on_stack(Integrand), record_at(Observation)


@kernel
def sample(g: Integrand, x: Vector, value: Vector) -> None:
    if g.kind == RESIDUAL:
        residual(observation_at(g.subject), x, value)
        return
    dynamics = dynamics_at(g.subject)
    if g.kind == STEP:
        call_propagate(dynamics.propagate, (dynamics, x, g.t, g.dt, value))
    elif g.kind == RATE:
        evaluate(function_at(model_at(dynamics.parameters).f), x, g.t, 0.0, value)
    else:
        B = matrix(len(x), model_at(dynamics.parameters).noises)
        noise_root(dynamics, x, g.t, B)
        for i in range(len(x)):
            value[i] = B[i, g.column]


@kernel
def departure(g: Integrand, mean: Vector, L: Matrix, point: Vector, centre: Vector, change: Vector) -> None:
    """g(mean + L point) − centre"""
    x = vector(len(mean))
    copy(mean, x)
    for j in range(len(x)):
        if point[j]:
            for i in range(j, len(x)):
                x[i] += L[i, j] * point[j]
    sample(g, x, change)
    for i in range(len(change)):
        if g.kind == RESIDUAL:
            change[i] = difference(observation_at(g.subject), i, change[i], centre[i])
        else:
            change[i] -= centre[i]


@kernel
def add_outer(scale: float, v: Vector, A: Matrix) -> None:
    for i in range(len(v)):
        for j in range(len(v)):
            A[i, j] += scale * (v[i] * v[j])


@kernel
def by_points(
    rule: Rule, g: Integrand, mean: Vector, L: Matrix, centre: Vector, bias: Vector, D: Matrix, scatter: Matrix
) -> None:
    n, change, weights = len(mean), vector(len(centre)), vector_at(rule.weights, rule.count)
    for k in range(rule.count):
        point = vector_at(rule.points + 8 * n * k, n)
        departure(g, mean, L, point, centre, change)
        add_scaled(weights[k], change, bias)
        add_outer(weights[k], change, scatter)
        for i in range(len(change)):
            for j in range(n):
                D[i, j] += weights[k] * change[i] * point[j]
    add_outer(-1.0, bias, scatter)
    add_symmetric_product(-1.0, D, D, scatter)


@kernel
def by_series(
    rule: Rule, g: Integrand, mean: Vector, L: Matrix, centre: Vector, bias: Vector, D: Matrix, scatter: Matrix
) -> None:
    """The bias is half the trace of the second derivatives, and the scatter half the sum of their squares."""
    n, m, h = len(mean), len(centre), rule.step
    point, above, below, curvature, along = vector(n), vector(m), vector(m), vector(m), matrix(n, m)
    fill(point, 0.0)
    for a in range(n):
        for b in range(a, -1 if rule.spread_share else a - 1, -1):
            point[a] = point[b] = h
            departure(g, mean, L, point, centre, above)
            point[a] = point[b] = -h
            departure(g, mean, L, point, centre, below)
            point[a] = point[b] = 0.0
            for i in range(m):
                curvature[i] = (above[i] + below[i]) / (h * h)
                if a == b:
                    D[i, a], along[a, i] = (above[i] - below[i]) / (2.0 * h), curvature[i]
                    bias[i] += 0.5 * curvature[i]
                else:
                    curvature[i] = 0.5 * (curvature[i] - along[a, i] - along[b, i])
            add_outer(0.5 if a == b else 1.0, curvature, scatter)


@kernel
def expect(rule: Rule, g: Integrand, mean: Vector, L: Matrix, value: Vector, D: Matrix, Omega: Matrix) -> None:
    m = len(value)
    bias, scatter = vector(m), matrix(m, m)
    fill(bias, 0.0)
    fill(scatter, 0.0)
    fill(D, 0.0)
    sample(g, mean, value)
    if rule.count:
        by_points(rule, g, mean, L, value, bias, D, scatter)
    else:
        by_series(rule, g, mean, L, value, bias, D, scatter)
    add_scaled(1.0, bias, value)
    fill(Omega, 0.0)
    add_scaled(rule.spread_share, scatter, Omega)
    add_outer(rule.bias_share, bias, Omega)
