"""The steps of the filters that match moments by a rule of `expectation`. Linear parts take the Kalman steps."""

from typing import Any

from kalmand.estimation import gaussian
from kalmand.estimation.filters.moments.expectation import (
    NOISE,
    RATE,
    RESIDUAL,
    STEP,
    Rule,
    add_outer,
    expect,
    new_integrand,
    sample,
)
from kalmand.estimation.gaussian import covariance_of, gaussian_filter, mean_of
from kalmand.estimation.interface import Innovation, Observation, Setup, Step, call_linearise, dynamics_at, noise
from kalmand.estimation.models.motion.nonlinear import add_noise, add_transpose, is_flow, model_at, square_in
from kalmand.estimation.numerics.integrator import DERIVATIVE, integrate
from kalmand.estimation.numerics.linalg import (
    add_congruent,
    add_scaled,
    add_symmetric_product,
    cholesky,
    copy,
    divide,
    fill,
    multiply_transposed,
    set_identity,
    transform,
)
from kalmand.estimation.parts import Filter, Kernel, Problem
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import (
    Address,
    Block,
    Matrix,
    Vector,
    address_of,
    matrix,
    on_stack,
    record_at,
    vector,
    vector_at,
)


class Matching:
    rule: Address
    rate: Address
    """Of the moments of a continuous model; 0 to apply the rule to whole steps."""


class Passage:
    """What the rate of the moments is given."""

    dynamics: Address
    rule: Address
    boost: float


matching_at, rule_at = record_at(Matching), record_at(Rule)
passage_at, new_passage = record_at(Passage), on_stack(Passage)


def matching_filter(problem: Problem, rule: Block, continuous: bool = True) -> Filter:
    """With `continuous`, the moments of a continuous model follow differential equations."""
    rate = moment_rate if continuous and is_flow(problem.motion) else None
    changes: dict[str, Any] = {} if problem.motion.linear else {"predict": predict, "link": link}
    if any(sensor.measure and not sensor.linear for sensor in problem.sensors):
        changes["update"] = update
    return gaussian_filter(problem.motion, parameters=lambda: bind_matching(rule, rate), **changes)


def bind_matching(rule: Block | None, rate: Kernel | None) -> Block:
    return Block(Matching, rule=rule, rate=DERIVATIVE.address(rate))


@kernel
def moment_rate(context: Address, t: float, y: Vector, rate: Vector) -> None:
    """d mean = E f and dP = Cov(f, x) + Cov(x, f) + E[G Q Gᵀ]. For smoothing, y also holds Cov(x at first, x)."""
    passage = passage_at(context)
    dynamics, rule, g = dynamics_at(passage.dynamics), rule_at(passage.rule), new_integrand()
    model, n = model_at(dynamics.parameters), dynamics.size
    x, P_rate = vector_at(address_of(y), n), square_in(rate, n, 0)
    L, D, Omega, column = matrix(n, n), matrix(n, n), matrix(n, n), vector(n)
    cholesky(square_in(y, n, 0), L)
    g.kind, g.subject, g.t = RATE, passage.dynamics, t
    expect(rule, g, x, L, vector_at(address_of(rate), n), D, Omega)
    multiply_transposed(D, L, P_rate)
    if len(y) > n * (n + 1):
        divide(P_rate, L, D)
        multiply_transposed(square_in(y, n, 1), D, square_in(rate, n, 1))
    add_transpose(P_rate)
    if not model.G:
        add_noise(dynamics, x, t, passage.boost, P_rate)
        return
    for index in range(model.noises):
        g.kind, g.column = NOISE, index
        expect(rule, g, x, L, column, D, Omega)
        if not (rule.count or rule.spread_share or rule.bias_share):  # only the mean is of second order
            sample(g, x, column)
        add_outer(passage.boost, column, P_rate)
        add_symmetric_product(passage.boost, D, D, P_rate)
        add_scaled(passage.boost, Omega, P_rate)


@kernel
def add_if_positive(Omega: Matrix, S: Matrix) -> None:
    """A truncated series, or a negative weight, can take more variance away than there is."""
    total, L = matrix(len(S), len(S)), matrix(len(S), len(S))
    copy(S, total)
    add_scaled(1.0, Omega, total)
    if cholesky(total, L) or not cholesky(S, L):
        copy(total, S)


@kernel
def carry(
    setup: Setup, before: Vector, t: float, dt: float, boost: float, x_next: Vector, P_next: Matrix, cross: Matrix
) -> None:
    """`cross` has no rows when it is not wanted."""
    matching, dynamics, n = matching_at(setup.parameters), dynamics_at(setup.dynamics), setup.size
    x, P = mean_of(setup, before), covariance_of(setup, before)
    if matching.rate or dt == 0.0:
        y, passage = vector(n * (1 + 2 * n)), new_passage()
        passage.dynamics, passage.rule, passage.boost = setup.dynamics, matching.rule, boost
        copy(x, y)
        copy(P, square_in(y, n, 0))
        copy(P, square_in(y, n, 1))
        if dt:
            wanted, tolerance = (
                vector_at(address_of(y), n * (1 + n) + cross.size),
                model_at(dynamics.parameters).tolerance,
            )
            integrate(matching.rate, address_of(passage), wanted, t, dt, tolerance)
        copy(vector_at(address_of(y), n), x_next)
        copy(square_in(y, n, 0), P_next)
        if len(cross):
            copy(square_in(y, n, 1), cross)
        return
    L, D, Omega, g = matrix(n, n), matrix(n, n), matrix(n, n), new_integrand()
    call_linearise(dynamics.linearise, (dynamics, x, t, dt, x_next, D, Omega))
    fill(P_next, 0.0)
    add_scaled(boost, Omega, P_next)
    cholesky(P, L)
    g.kind, g.subject, g.t, g.dt = STEP, setup.dynamics, t, dt
    expect(rule_at(matching.rule), g, x, L, x_next, D, Omega)
    add_symmetric_product(1.0, D, D, P_next)
    add_if_positive(Omega, P_next)
    if len(cross):
        multiply_transposed(L, D, cross)


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    carry(setup, before, t, dt, boost, mean_of(setup, after), covariance_of(setup, after), matrix(0, 0))


@kernel
def link(setup: Setup, step: Step, x_next: Vector, P_next: Matrix, cross: Matrix) -> None:
    before, _, t, dt, boost = step
    carry(setup, before, t, dt, boost, x_next, P_next, cross)


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    """The Kalman update of ξ, whose prior is standard normal, and which the measurement sees through −D."""
    x, P, n, m = mean_of(setup, estimate), covariance_of(setup, estimate), setup.size, observation.size
    L, y, D, Omega, R, g = matrix(n, n), vector(m), matrix(m, n), matrix(m, m), matrix(m, m), new_integrand()
    cholesky(P, L)
    g.kind, g.subject = RESIDUAL, address_of(observation)
    expect(rule_at(matching_at(setup.parameters).rule), g, x, L, y, D, Omega)
    copy(noise(observation), R)
    add_if_positive(Omega, R)
    negated, spread, step = vector(n), matrix(n, n), vector(n)
    fill(negated, 0.0)
    set_identity(spread)
    gaussian.correct(negated, spread, y, D, R, observation.threshold, innovation)
    transform(L, negated, step)
    add_scaled(-1.0, step, x)
    fill(P, 0.0)
    add_congruent(L, spread, P)
