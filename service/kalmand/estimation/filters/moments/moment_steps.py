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
from kalmand.estimation.models.motion.nonlinear import (
    add_noise,
    add_transpose,
    has_state_noise,
    is_flow,
    model_at,
    square_in,
    steps_within,
)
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
from kalmand.estimation.parts import Filter, Problem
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
    state_noise: bool


class Passage:
    """What the rate of the moments is given."""

    dynamics: Address
    rule: Address
    boost: float


matching_at, rule_at = record_at(Matching), record_at(Rule)
passage_at, new_passage = record_at(Passage), on_stack(Passage)


def matching_filter(problem: Problem, rule: Block, continuous: bool = True) -> Filter:
    """With `continuous`, or noise that depends on the state, a flow's moments follow differential equations."""
    motion = problem.motion

    def bind() -> Block:
        state_noise = has_state_noise(motion)
        rate = moment_rate if is_flow(motion) and (continuous or state_noise) else None
        return Block(Matching, rule=rule, rate=DERIVATIVE.address(rate), state_noise=state_noise)

    changes: dict[str, Any] = {} if motion.linear else {"predict": predict, "link": link}
    if any(sensor.measure and not sensor.linear for sensor in problem.sensors):
        changes["update"] = update
    return gaussian_filter(motion, parameters=bind, **changes)


@kernel
def add_expected_noise(rule: Rule, subject: Address, x: Vector, L: Matrix, t: float, scale: float, P: Matrix) -> None:
    """P += scale · E[G Q Gᵀ]"""
    n, g = len(x), new_integrand()
    D, Omega, column = matrix(n, n), matrix(n, n), vector(n)
    g.kind, g.subject, g.t = NOISE, subject, t
    for index in range(model_at(dynamics_at(subject).parameters).noises):
        g.column = index
        expect(rule, g, x, L, column, D, Omega)
        if not (rule.count or rule.spread_share or rule.bias_share):  # only the mean is of second order
            sample(g, x, column)
        add_outer(scale, column, P)
        add_symmetric_product(scale, D, D, P)
        add_scaled(scale, Omega, P)


@kernel
def moment_rate(context: Address, t: float, y: Vector, rate: Vector) -> None:
    """d mean = E f and dP = Cov(f, x) + Cov(x, f) + E[G Q Gᵀ]. For smoothing, y also holds Cov(x at first, x)."""
    passage = passage_at(context)
    dynamics, rule, g = dynamics_at(passage.dynamics), rule_at(passage.rule), new_integrand()
    model, n = model_at(dynamics.parameters), dynamics.size
    x, P_rate = vector_at(address_of(y), n), square_in(rate, n, 0)
    L, D, Omega = matrix(n, n), matrix(n, n), matrix(n, n)
    cholesky(square_in(y, n, 0), L)
    g.kind, g.subject, g.t = RATE, passage.dynamics, t
    expect(rule, g, x, L, vector_at(address_of(rate), n), D, Omega)
    multiply_transposed(D, L, P_rate)
    if len(y) > n * (n + 1):
        divide(P_rate, L, D)
        multiply_transposed(square_in(y, n, 1), D, square_in(rate, n, 1))
    add_transpose(P_rate)
    if model.G:
        add_expected_noise(rule, passage.dynamics, x, L, t, passage.boost, P_rate)
    else:
        add_noise(dynamics, x, t, passage.boost, P_rate)


@kernel
def add_if_positive(Omega: Matrix, S: Matrix) -> None:
    """A truncated series, or a negative weight, can take more variance away than there is."""
    total, L = matrix(len(S), len(S)), matrix(len(S), len(S))
    copy(S, total)
    add_scaled(1.0, Omega, total)
    if cholesky(total, L) or not cholesky(S, L):
        copy(total, S)


@kernel
def step_by_step(setup: Setup, t: float, dt: float, boost: float, x: Vector, P: Matrix, cross: Matrix) -> None:
    """In place, for a discrete model whose noise depends on the state: each step's noise needs the spread before it."""
    rule, model, n = (
        rule_at(matching_at(setup.parameters).rule),
        model_at(dynamics_at(setup.dynamics).parameters),
        len(x),
    )
    L, D, Omega, slope, earlier = matrix(n, n), matrix(n, n), matrix(n, n), matrix(n, n), matrix(n, n)
    before, g = vector(n), new_integrand()
    count, length = steps_within(model, dt, x)
    for k in range(count):
        g.kind, g.subject, g.t, g.dt = STEP, setup.dynamics, t + k * length, length
        copy(x, before)
        cholesky(P, L)
        expect(rule, g, before, L, x, D, Omega)
        fill(P, 0.0)
        add_expected_noise(rule, setup.dynamics, before, L, g.t, boost * (length if model.per_second else 1.0), P)
        add_symmetric_product(1.0, D, D, P)
        add_if_positive(Omega, P)
        if len(cross):
            multiply_transposed(D, L, earlier)
            divide(earlier, L, slope)
            copy(cross, earlier)
            multiply_transposed(earlier, slope, cross)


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
    if matching.state_noise:
        copy(x, x_next)
        copy(P, P_next)
        if len(cross):
            copy(P, cross)
        step_by_step(setup, t, dt, boost, x_next, P_next, cross)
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
