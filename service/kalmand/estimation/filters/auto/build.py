"""`auto` as a filter: what it is made of, and how a track starts."""

from kalmand.estimation.filters.adapting.adaptive import for_auto
from kalmand.estimation.filters.auto import publishing, smoothing
from kalmand.estimation.filters.auto.estimate import (
    bank_axes,
    bank_count,
    bank_of,
    estimate_dtype,
    head_at,
    state_index,
)
from kalmand.estimation.filters.auto.model import MODES, Rules, hypotheses, parameters, rules_at
from kalmand.estimation.filters.auto.starting import begin_bank
from kalmand.estimation.filters.auto.tracing import TRACE, call_trace, new_passage, trace_bank
from kalmand.estimation.filters.auto.update import update
from kalmand.estimation.interface import Observation, Setup
from kalmand.estimation.numerics.linalg import fill
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem, Working
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Block, Matrix, Vector, address_of, matrix_at, vector, vector_at

_LEAST_Q = 1e-100


def build(problem: Problem) -> Filter:
    problem.options(Options)
    axes, prior = problem.axes, problem.motion.prior_cov
    if problem.motion.name != "constant-velocity":
        return for_auto(problem)
    first_bank = axes if any(sensor.measure and sensor.sees_altitude for sensor in problem.sensors) else min(axes, 2)

    def rules() -> Block:
        block = Block(
            Rules,
            table=hypotheses(),
            q=max(problem.q, _LEAST_Q) if problem.q_given else 0.0,
            in_metres=problem.geodetic,
            position_variance=prior[0, 0],
            speed_variance=prior[axes, axes],
            first_bank=first_bank,
        )
        for name, value in parameters().items():
            block["model"][name] = value
        return block

    return Filter(
        problem.motion,
        smoothing.trace_layout(axes, first_bank),
        start,
        predict,
        update,
        publishing.moments,
        smoothing.link,
        smoothing.smooth,
        parameters=rules,
        describe=publishing.describe,
        columns={"mode_probability": (len(MODES),), "q": (), "sigma": (axes,), "stamp_sigma": ()},
        labels={"modes": list(MODES)},
        takes_boost=False,
        signals_maneuvers=True,
        estimates_noise=True,
        working=Working(estimate_dtype(axes, first_bank), lambda: TRACE.address(trace_bank)),
    )


@kernel
def start(setup: Setup, observation: Observation, x: Vector, P: Matrix, estimate: Vector) -> None:
    rules, axes, space, passage = rules_at(setup.parameters), setup.axes, address_of(vector(42)), new_passage()
    fill(estimate, 0.0)
    passage.dt, passage.is_afresh, passage.is_resting = 0.0, True, False
    for index in range(bank_count(rules, axes)):
        bank, n = bank_of(estimate, index), bank_axes(rules, index)
        own_x, own_P = vector_at(space, 2 * n), matrix_at(space + 48, 2 * n, 2 * n)
        for i in range(2 * n):
            own_x[i] = x[state_index(axes, index, n, i)]
            for j in range(2 * n):
                own_P[i, j] = P[state_index(axes, index, n, i), state_index(axes, index, n, j)]
        if not index or own_P[0, 0] != rules.position_variance:  # a height may come later, or never
            begin_bank(rules, bank, n, observation, own_x, own_P)
        if observation.trace:
            call_trace(setup.trace, (rules, bank, index, n, passage, observation.trace))


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    """In place. The step waits for the measurement, which sizes the swerve in it."""
    head_at(address_of(after)).ahead += dt
