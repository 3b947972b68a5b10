"""`auto`: interacting Singer models that find the process noise, the sensor's noise and the time scale themselves."""

import math

import numpy as np

from kalmand.estimation.filters.adapting.adaptive import for_auto
from kalmand.estimation.filters.auto.bank import (
    Rules,
    bank_axes,
    bank_count,
    bank_of,
    combine,
    layout_of,
    modes_of,
    packed,
    rules_at,
    state_index,
)
from kalmand.estimation.filters.auto.ladder import MODES, SHARE
from kalmand.estimation.filters.auto.predict import predict
from kalmand.estimation.filters.auto.smooth import link, smooth
from kalmand.estimation.filters.auto.update import noise_place, update
from kalmand.estimation.interface import Observation, Setup
from kalmand.estimation.models.motion.kinematic import constant_acceleration
from kalmand.estimation.numerics.linalg import fill
from kalmand.estimation.options import Options
from kalmand.estimation.parts import Filter, Problem, Request
from kalmand.jit.decorators import kernel
from kalmand.jit.lanes import LANES, lane, of, same
from kalmand.jit.memory import Block, Matrix, Vector

_FIRST_Q_IN_METRES = 0.02
_LEAST_Q = 1e-100


def build(problem: Problem) -> Filter:
    problem.options(Options)
    axes = problem.axes
    if problem.motion.name != "constant-velocity":
        return for_auto(problem)
    speed_variance = float(problem.motion.prior_cov[axes, axes])
    motion = constant_acceleration(Request(axes, {"initial_speed": speed_variance**0.5}, problem.where, problem.q))
    log_q = math.log(max(problem.q, _LEAST_Q)) if problem.q_given else np.nan
    return Filter(
        motion,
        layout_of(axes),
        start,
        predict,
        update,
        moments,
        link,
        smooth,
        parameters=Block(Rules, log_q=log_q, in_metres=problem.geodetic, speed_variance=speed_variance),
        published=2 * axes,
        describe=describe,
        columns={"mode_probability": (len(MODES),), "q": (), "sigma": (axes,)},
        labels={"modes": list(MODES)},
        takes_boost=False,
        signals_maneuvers=True,
        estimates_noise=True,
    )


@kernel
def start(setup: Setup, observation: Observation, x: Vector, P: Matrix, estimate: Vector) -> None:
    rules, axes = rules_at(setup.parameters), setup.axes
    fill(estimate, 0.0)
    for index in range(bank_count(axes)):
        bank, n, first = bank_of(estimate, index), bank_axes(axes, index), 2 * index
        probability, mean, covariance = modes_of(bank, n)
        has_velocity = P[axes + first, axes + first] != rules.speed_variance
        bank.unaimed = not (rules.in_metres or observation.measure or has_velocity)
        probability[0] = of(SHARE)
        for i in range(n if bank.unaimed else 2 * n):
            a = state_index(axes, index, n, i)
            mean[i] = same(x[a])
            for j in range(i + 1):
                covariance[packed(i, j)] = same(P[a, state_index(axes, index, n, j)])
        bank.last_position[0], bank.last_position[1] = x[first], x[first + n - 1]
        bank.ladder.r = 0.5 * (P[first, first] + P[first + n - 1, first + n - 1])
        log_q = math.log(_FIRST_Q_IN_METRES) if math.isnan(rules.log_q) else rules.log_q
        bank.ladder.along = bank.ladder.across = log_q
        if observation.measure or (first < observation.size and observation.component[first] == first):
            bank.positions = 1.0
            if not (observation.measure or observation.noise_given):
                noise_place(rules, bank, observation, first)


@kernel
def moments(setup: Setup, estimate: Vector, x: Vector, P: Matrix) -> None:
    axes = setup.axes
    if axes == 3:
        fill(P, 0.0)
    if axes > 1:
        combine(bank_of(estimate, 0), 2, axes, 0, x, P)
    if axes != 2:
        combine(bank_of(estimate, axes // 3), 1, axes, axes // 3, x, P)
    for axis in range(axes):
        bank, rate = bank_of(estimate, axis // 2), axes + axis
        if bank.unaimed:
            variance = rules_at(setup.parameters).speed_variance
            P[axis, axis] += variance * bank.waited**2
            P[axis, rate] = P[rate, axis] = variance * bank.waited
            P[rate, rate] = variance


@kernel
def describe(setup: Setup, estimate: Vector, columns: Vector) -> None:
    bank = bank_of(estimate, 0)
    for mode in range(LANES):
        columns[mode] = lane(modes_of(bank, 1)[0][0], mode)
    columns[LANES] = math.exp(0.5 * (bank.ladder.along + bank.ladder.across))
    for axis in range(setup.axes):
        columns[LANES + 1 + axis] = math.sqrt(bank_of(estimate, axis // 2).ladder.r)
