"""From the modes to what is published."""

import math

from kalmand.estimation.filters.auto.estimate import (
    MOST_MODE_LANES,
    Bank,
    Head,
    bank_axes,
    bank_count,
    bank_of,
    head_at,
    modes_at,
    own_modes,
    packed,
    place_in,
)
from kalmand.estimation.filters.auto.forecasts import size_region, temper
from kalmand.estimation.filters.auto.model import REST, Rules, rules_at
from kalmand.estimation.filters.auto.sensors.offsets import common_offset, has_several
from kalmand.estimation.filters.auto.smoothing import read_trace, scatter
from kalmand.estimation.filters.auto.targets.modes import centre, combine, slow_error
from kalmand.estimation.filters.auto.targets.time_step import WORK_SIZE, call_step
from kalmand.estimation.interface import Setup
from kalmand.estimation.numerics.linalg import fill
from kalmand.jit.decorators import kernel
from kalmand.jit.lanes import LANES, lane
from kalmand.jit.memory import Address, Matrix, Vector, address_of, matrix, matrix_at, vector, vector_at


@kernel
def remove_sensor_errors(
    rules: Rules, bank: Bank, n: int, modes: Address, is_resting: bool, scale: float, x: Vector, P: Matrix
) -> None:
    """From where the target appears to where it is. While it rests it is where that mode has it, with no speed.

    `scale` is that of P over the modes' own covariance.
    """
    probability, mean, covariance = modes_at(modes, n)
    slow, _, known = slow_error(rules, bank)
    resting = lane(probability[0], REST)
    for a in range(n):
        error, at = lane(mean[2 * n + a], REST), 2 * n + a
        x[a] -= resting * error
        if len(P):
            at_rest = scale * lane(covariance[packed(at, at)] - 2.0 * covariance[packed(at, a)], REST)
            P[a, a] += resting * at_rest + (1.0 - resting) * (known * slow + resting * error * error)
        if is_resting:
            shift = lane(mean[a], REST) - error - x[a]
            if len(P):
                P[a, a] += shift * shift
                P[n + a, n + a] += x[n + a] ** 2
            x[a], x[n + a], x[at] = x[a] + shift, 0.0, 0.0
        if has_several(bank):
            x[a] += common_offset(bank, a) + common_offset(bank, 2) * x[n + a]
    for a in range(n if len(P) else 0):  # the slow error is shared, so the apparent position's correlations overstate
        for j in range(len(P)):
            bound = 0.7 * math.sqrt(P[a, a] * P[j, j])
            if j != a and slow * resting > 0.1 * P[a, a] and abs(P[a, j]) > bound:
                P[a, j] = P[j, a] = math.copysign(bound, P[a, j])


@kernel
def bank_moments(rules: Rules, head: Head, bank: Bank, n: int, is_level: bool, x: Vector, P: Matrix) -> None:
    modes, later, work = own_modes(bank), address_of(vector(MOST_MODE_LANES * LANES)), address_of(vector(WORK_SIZE))
    if head.ahead > 0.0 and len(P):
        call_step(rules.step, (rules, bank, n, head.ahead, later, work))
        modes = later
    combine(modes, n, x, P)
    scale = 1.0
    if modes == later:
        scale = size_region(rules, bank, modes, n, head.ahead, x, P)
        temper(rules, bank, n, head.ahead, x)
    remove_sensor_errors(rules, bank, n, modes, head.resting and is_level, scale, x, P)
    for a in range(n):
        if not len(P):
            x[a] += head.ahead * x[n + a]
        elif bank.unaimed:
            waited = bank.unseen + head.ahead
            P[a, a] += rules.speed_variance * waited * waited
            P[a, n + a] = P[n + a, a] = rules.speed_variance * waited
            P[n + a, n + a] = rules.speed_variance


@kernel
def span_rival(head: Head, axes: int, interval: float, P: Matrix) -> None:
    """The mean stays with the track, and the covariance takes in the chance that the rejected fixes are right."""
    rival, apart = head.rival, vector(2 * axes)
    elapsed = max(rival.unseen, interval)  # two sensors that differ at almost one time show no great speed
    for a in range(axes):
        miss = 0.0 if math.isnan(rival.miss[a]) else rival.miss[a]
        apart[axes + a] = miss / elapsed if rival.unseen > 0.0 else 0.0
        apart[a] = miss + head.ahead * apart[axes + a]
    for i in range(2 * axes):
        for j in range(2 * axes):
            P[i, j] += rival.chance * apart[i] * apart[j] * (1.0 if (i < axes) == (j < axes) else 0.5)
        P[i, i] *= 1.0 + 1e-9


@kernel
def moments(setup: Setup, estimate: Vector, x: Vector, P: Matrix) -> None:
    rules, head, axes = rules_at(setup.parameters), head_at(address_of(estimate)), setup.axes
    if head.is_trace:
        read_trace(axes, estimate, x, P)
        return
    fill(P, 0.0)
    own_x, own_P = vector(6), matrix(6, 6)
    for index in range(bank_count(axes)):
        n = bank_axes(axes, index)
        side = 3 * n if len(P) else 0
        mean, covariance = vector_at(address_of(own_x), 3 * n), matrix_at(address_of(own_P), side, side)
        bank_moments(rules, head, bank_of(estimate, index), n, index == 0, mean, covariance)
        scatter(axes, index, mean, covariance, x, P)
    if head.rival.chance and len(P):
        span_rival(head, axes, bank_of(estimate, 0).interval, P)


@kernel
def describe(setup: Setup, estimate: Vector, columns: Vector) -> None:
    bank = bank_of(estimate, 0)
    for mode in range(LANES):
        columns[mode] = lane(modes_at(own_modes(bank), 1)[0][0], mode)
    columns[LANES] = centre(bank)
    for axis in range(setup.axes):
        bank = bank_of(estimate, axis // 2)
        columns[LANES + 1 + axis] = math.sqrt(bank.stated or bank.r)
    bank = bank_of(estimate, 0)
    columns[LANES + 1 + setup.axes] = math.sqrt(place_in(bank, bank.last_place).jitter.value) * (setup.axes > 1)
