"""`auto` as a filter: what it is made of, and how a track starts."""

import math

import numpy as np

from kalmand.estimation.filters.adapting.adaptive import for_auto
from kalmand.estimation.filters.auto import publishing, smoothing
from kalmand.estimation.filters.auto.estimate import (
    bank_axes,
    bank_count,
    bank_of,
    estimate_dtype,
    head_at,
    modes_at,
    own_modes,
    packed,
    state_index,
)
from kalmand.estimation.filters.auto.model import MODES, REST, Rules, by_mode, parameters, rules_at
from kalmand.estimation.filters.auto.sensors.indirect import INDIRECT, indirect_rows
from kalmand.estimation.filters.auto.sensors.noise import FIRST_WANDER, find_place
from kalmand.estimation.filters.auto.targets.modes import MOVING
from kalmand.estimation.filters.auto.targets.time_step import STEP, step
from kalmand.estimation.filters.auto.targets.trial import try_fix
from kalmand.estimation.filters.auto.tracing import TRACE, call_trace, trace_bank
from kalmand.estimation.filters.auto.update import update
from kalmand.estimation.interface import Observation, Setup
from kalmand.estimation.models.motion.kinematic import constant_acceleration
from kalmand.estimation.numerics.linalg import fill
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem, Request, Working
from kalmand.jit.decorators import kernel
from kalmand.jit.lanes import of, same, total, with_lane
from kalmand.jit.memory import Block, Matrix, Vector, address_of

_LEAST_Q = 1e-100


def build(problem: Problem) -> Filter:
    problem.options(Options)
    axes = problem.axes
    if problem.motion.name != "constant-velocity":
        return for_auto(problem)
    speed_variance = float(problem.motion.prior_cov[axes, axes])
    motion = constant_acceleration(Request(axes, {"initial_speed": speed_variance**0.5}, problem.where, problem.q))

    def rules() -> Block:
        block = Block(
            Rules,
            log_q=math.log(max(problem.q, _LEAST_Q)) if problem.q_given else np.nan,
            in_metres=problem.geodetic,
            speed_variance=speed_variance,
            step=STEP.address(step),
            indirect=INDIRECT.address(indirect_rows if any(sensor.measure for sensor in problem.sensors) else None),
        )
        for name, value in parameters().items():
            block["model"][name] = value
        return block

    return Filter(
        motion,
        smoothing.trace_layout(axes),
        start,
        predict,
        update,
        publishing.moments,
        smoothing.link,
        smoothing.smooth,
        parameters=rules,
        published=2 * axes,
        describe=publishing.describe,
        columns={"mode_probability": (len(MODES),), "q": (), "sigma": (axes,), "stamp_sigma": ()},
        labels={"modes": list(MODES)},
        takes_boost=False,
        signals_maneuvers=True,
        estimates_noise=True,
        working=Working(estimate_dtype(axes), lambda: TRACE.address(trace_bank)),
    )


@kernel
def start(setup: Setup, observation: Observation, x: Vector, P: Matrix, estimate: Vector) -> None:
    rules, head, axes = rules_at(setup.parameters), head_at(address_of(estimate)), setup.axes
    fill(estimate, 0.0)
    head.last_digest, head.last_sensor = observation.digest, observation.sensor
    head.in_whole_minutes = rules.in_metres and not observation.t % 60.0
    head.rival.stale = np.nan
    fill(head.rival.odd, np.nan)
    for index in range(bank_count(axes)):
        bank, n, first = bank_of(estimate, index), bank_axes(axes, index), 2 * index
        probability, mean, covariance = modes_at(own_modes(bank), n)
        has_velocity = P[axes + first, axes + first] != rules.speed_variance
        bank.unaimed = not (rules.in_metres or observation.measure or has_velocity)
        usual = with_lane(by_mode(rules.model.entering) / by_mode(rules.model.leaving), 1e-9, REST)
        probability[0] = usual * (1.0 / total(usual))
        for i in range(n if bank.unaimed else 2 * n):
            a, kept = state_index(axes, index, n, i), same(1.0) if i < n else of(MOVING)
            mean[i] = x[a] * kept
            for j in range(i + 1):
                covariance[packed(i, j)] = P[a, state_index(axes, index, n, j)] * kept
        bank.last_fix[0], bank.last_fix[1] = x[first], x[first + n - 1]
        bank.background[0] = bank.background[1] = -math.inf
        bank.last_t = observation.t
        xx, xy, yy = P[first, first], (n - 1) * P[first + n - 1, first], P[first + n - 1, first + n - 1]
        # A bearing says nothing of range, and that is no measure of its noise.
        bank.r = 2.0 * max(xx * yy - xy * xy, 1e-12 * xx * yy) / (xx + yy) if observation.measure else 0.5 * (xx + yy)
        bank.along = bank.across = math.log(rules.model.first_q) if math.isnan(rules.log_q) else rules.log_q
        bank.wild, bank.wander.value = rules.model.wild, 1.0 if observation.noise_given else FIRST_WANDER
        bank.suddenness.value = bank.white_share.value = bank.reports.along.value = bank.reports.across.value = 1.0
        bank.reports.last[0] = x[axes + first] if has_velocity else np.nan
        bank.reports.last[1] = x[axes + first + n - 1] * (n - 1)
        if observation.measure:
            bank.fixes, bank.stated = 1, 0.0
        elif first < observation.size and observation.component[first] == first:
            find_place(bank, observation, first)
            try_fix(bank, n, x[first], x[first + n - 1], 1.0, 0.0)
            bank.fixes, bank.stated = 1, bank.r * observation.noise_given
            bank.unscaled = not (rules.in_metres or observation.noise_given or observation.noise_pooled)
        if observation.trace:
            call_trace(setup.trace, (rules, head, bank, index, n, 0.0, 0, 0, observation.trace))


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    """In place. The step waits for the measurement, which may turn out to be older than its stamp."""
    head_at(address_of(after)).ahead += dt
