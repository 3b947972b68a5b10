"""How a bank begins. Without units nothing is assumed of the scale or the speed, until the second fix shows them."""

import math

from kalmand.estimation.filters.auto.estimate import (
    LOG_SCALE,
    NEARNESS,
    SCALE_VARIANCE,
    SWERVE_RATE,
    TINY,
    WEIGHT,
    WILD_RATE,
    Bank,
    lanes_of,
    packed,
    states_of,
)
from kalmand.estimation.filters.auto.measuring.parts import Part
from kalmand.estimation.filters.auto.model import BURSTING, ENTERING, MOVES, Rules, table_of
from kalmand.estimation.interface import Observation
from kalmand.jit.decorators import kernel
from kalmand.jit.lanes import exp, lane, log, same, total
from kalmand.jit.memory import Matrix, Vector

_DIFFUSE = 1e3


@kernel
def begin_bank(rules: Rules, bank: Bank, n: int, observation: Observation, mean: Vector, cov: Matrix) -> None:
    """A bank that is all zeros, from its positions and velocities."""
    model, table, lanes, (x, P) = rules.model, table_of(rules), lanes_of(bank), states_of(bank, n)
    has_units = rules.in_metres or observation.measure != 0
    bank.unaimed = not has_units and cov[n, n] == rules.speed_variance
    bank.unscaled = not (has_units or observation.noise_given or observation.noise_pooled)
    for i in range(n if bank.unaimed else 2 * n):
        kept = same(1.0) if i < n else table[MOVES]
        x[i] = mean[i] * kept
        for j in range(i + 1):
            P[packed(i, j)] = cov[i, j] * kept
    for a in range(min(n, 2)):
        bank.last_fix[a], bank.speed_square = mean[a], bank.speed_square + mean[n + a] ** 2
    bank.fixes, bank.recurrence, bank.reports.noise.value, bank.calm_scale = (
        1,
        model.recurrence,
        1.0,
        math.log(cov[0, 0]),
    )
    is_known = (rules.in_metres or observation.noise_pooled) and not observation.noise_given
    lanes[WEIGHT], lanes[NEARNESS], lanes[LOG_SCALE] = table[ENTERING] + TINY, same(1.0), same(bank.calm_scale)
    if cov[n, n] != rules.speed_variance:  # a reported velocity speaks against the hypotheses that have none
        resting = math.exp(-0.5 * min(bank.speed_square / cov[n, n], 50.0))
        lanes[WEIGHT] *= table[MOVES] + resting * (1.0 - table[MOVES])
        lanes[WEIGHT] *= 1.0 / total(lanes[WEIGHT])
    lanes[SCALE_VARIANCE] = same(model.first_scale[1] if is_known else model.first_scale[0])
    lanes[WILD_RATE], lanes[SWERVE_RATE] = same(model.wild_rate), same(model.swerve_rate)


@kernel
def find_scale(rules: Rules, bank: Bank, n: int, fix: Part) -> None:
    """From the first step. That is all noise to a hypothesis without a velocity, and mostly motion to the others."""
    lanes, P, square = lanes_of(bank), states_of(bank, n)[1], 0.0
    for i in range(fix.count):
        square += fix.y[i] ** 2 / fix.count
    factor = max(square, 1e-60) / (P[0] + exp(lanes[LOG_SCALE])) * (1.0 - 0.97 * table_of(rules)[MOVES])
    for i in range(3 * n * (3 * n + 1) >> 1):
        P[i] *= factor
    lanes[LOG_SCALE] += log(factor)
    bank.unscaled, bank.calm_scale = False, lane(lanes[LOG_SCALE], BURSTING)


@kernel
def aim(rules: Rules, bank: Bank, n: int, fix: Part, report: Part) -> bool:
    """Give the velocity a prior so wide that this measurement alone decides it. False if it cannot."""
    dt, P, variance = bank.unseen, states_of(bank, n)[1], same(0.0)
    for i in range(fix.count if dt > 0.0 and not bank.unscaled else 0):
        variance += (fix.y[i] ** 2 + exp(lanes_of(bank)[LOG_SCALE])) * dt**-2
    for i in range(report.count):
        variance += report.y[i] ** 2 + report.R[i, i]
    is_aimed, variance = lane(variance, 0) > 0.0, _DIFFUSE * variance * table_of(rules)[MOVES]
    for a in range(n):
        P[packed(a, a)] += variance * dt * dt
        P[packed(n + a, a)] += variance * dt
        P[packed(n + a, n + a)] += variance
    return is_aimed
