"""What `auto` does with a measurement: try it on each bank, gate it as a whole, and then let the banks learn."""

import math

from kalmand.estimation.adaptation.track_noise import (
    FIRST_TIMING,
    GUESSED_WEIGHT,
    POOLED_WEIGHT,
    place_of,
)
from kalmand.estimation.filters.auto.bank import (
    YOUNG,
    Bank,
    Rules,
    bank_axes,
    bank_count,
    bank_of,
    heading,
    modes_of,
    packed,
    rules_at,
)
from kalmand.estimation.filters.auto.correct import (
    Rows,
    add_timing_noise,
    correct,
    direct_rows,
    new_rows,
)
from kalmand.estimation.filters.auto.indirect import indirect_rows
from kalmand.estimation.filters.auto.learn import (
    change_unit,
    learn,
    make_room,
    maneuver_chance,
    match_noise,
    note_miss,
    squared_step,
)
from kalmand.estimation.interface import Innovation, Observation, Setup, noise
from kalmand.estimation.numerics.linalg import copy
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Vector, vector

_DIFFUSE = 1e3
_LEAST_FREEDOM, _SETTLED, _WILD_NIS = 3.0, 20.0, 100.0
_TRUST_IN_A_SUSPECT = 0.1
"""Divides its standard deviation."""


@inline
def noise_place(rules: Rules, bank: Bank, observation: Observation, row: int) -> int:
    weight = GUESSED_WEIGHT if rules.in_metres or bank.positions > 2.0 else 0.0
    return place_of(
        bank.noise,
        observation.sensor,
        noise(observation)[row, row],
        POOLED_WEIGHT if observation.noise_pooled else weight,
    )


@kernel
def aim(rules: Rules, bank: Bank, n: int, rows: Rows) -> None:
    """Give the velocity a prior so wide, by the measurement's own scale, that the measurement alone decides it."""
    dt, variance = bank.waited, 0.0
    if dt > 0.0:
        variance = (squared_step(bank, n, rows) + bank.ladder.r) / (dt * dt) if rows.positions else 0.0
        variance = variance or rules.speed_variance / _DIFFUSE
    for row in range(rows.count):
        for k in range(n, 2 * n):
            if rows.H[row, k]:
                variance = max(variance, rows.origin[k] ** 2 + 1.0 / rows.H[row, k] ** 2)
    covariance = modes_of(bank, n)[2]
    for axis in range(n):
        covariance[packed(axis, axis)] += _DIFFUSE * variance * dt * dt
        covariance[packed(n + axis, axis)] += _DIFFUSE * variance * dt
        covariance[packed(n + axis, n + axis)] += _DIFFUSE * variance
    bank.unaimed = variance == 0.0


@kernel
def try_bank(setup: Setup, before: Vector, estimate: Vector, observation: Observation, index: int, rows: Rows) -> int:
    """Correct one bank. Returns the place of the noise that it is learning, or −1."""
    rules, bank, n, place = rules_at(setup.parameters), bank_of(estimate, index), bank_axes(setup.axes, index), -1
    rows.timing_share = 0.0
    if observation.measure:
        indirect_rows(setup, before, observation, index, rows)
    else:
        row = 2 * index
        if not observation.noise_given and row < observation.size and observation.component[row] == row:
            place = noise_place(rules, bank, observation, row)
        direct_rows(observation, setup.axes, index, n, bank.noise.variance[place] if place >= 0 else 0.0, rows)
        if place >= 0 and bank.unaimed and not bank.noise.weight[place] and squared_step(bank, n, rows):
            # Until a residual gives a unit, the first step is a better one than any default.
            change_unit(rules, bank, n, place, squared_step(bank, n, rows) / bank.noise.variance[place])
            direct_rows(observation, setup.axes, index, n, bank.noise.variance[place], rows)
        if rules.in_metres and place >= 0 and n == 2:
            vx, vy, _ = heading(bank)
            bank.noise.timing = bank.noise.timing or FIRST_TIMING
            add_timing_noise(vx, vy, bank.noise.timing, bank.noise.variance[place], rows)
    rows.is_indirect, rows.is_judged = observation.measure != 0, place < 0 or bank.noise.weight[place] > 0.0
    if rows.count:
        if not index and observation.suspected:
            for row in range(rows.count):
                rows.y[row] *= _TRUST_IN_A_SUSPECT
                for k in range(2 * n):
                    rows.H[row, k] *= _TRUST_IN_A_SUSPECT
        if bank.unaimed:
            aim(rules, bank, n, rows)
        correct(bank, n, rows)
        rows.freedom = (
            _LEAST_FREEDOM + 2.0 * bank.noise.weight[place] if place >= 0 and bank.positions < _SETTLED else 0.0
        )
    return place


@inline
def nis_of(rows: Rows) -> float:
    if not (rows.count and rows.is_judged):
        return float(rows.count)
    # A noise known from a few residuals gives Student's tails. A wild point still counts as wild.
    is_doubtful = rows.freedom and rows.nis < _WILD_NIS
    return rows.freedom * math.log1p(rows.nis / rows.freedom) if is_doubtful else rows.nis


@kernel
def tell(bank: Bank, rows: Rows, place: int, innovation: Innovation) -> None:
    """One bank's part of the innovation."""
    scale = 1.0 if rows.is_judged else math.sqrt(rows.count / (rows.nis + 1e-300))
    for row in range(rows.count):
        innovation.whitened[rows.source[row]] = rows.whitened[row] * scale
        if row < rows.positions and place >= 0 and innovation.used and bank.noise.weight[place] > YOUNG:
            innovation.noise[rows.source[row]], innovation.noise_weight = bank.noise.variance[place], 1.0


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    rules, banks = rules_at(setup.parameters), bank_count(setup.axes)
    before, both, places = vector(len(estimate)), (new_rows(), new_rows()), (-1, -1)
    both[1].count = 0
    copy(estimate, before)
    for attempt in range(2):
        places = (try_bank(setup, before, estimate, observation, 0, both[0]), -1)
        if banks == 2:
            places = (places[0], try_bank(setup, before, estimate, observation, 1, both[1]))
        innovation.nis = nis_of(both[0]) + (0.0 if both[0].is_shared else nis_of(both[1]))
        innovation.used = innovation.nis <= observation.threshold
        if innovation.used:
            break
        widened = False
        for index in range(banks):
            bank, rows, n = bank_of(before, index), both[index], bank_axes(setup.axes, index)
            if nis_of(rows) * banks > observation.threshold and not observation.suspected:
                place = noise_place(rules, bank, observation, 2 * index) if places[index] >= 0 else -1
                if not attempt and make_room(rules, bank, n, rows, place):
                    widened = True
                else:
                    note_miss(bank, place)
        copy(before, estimate)
        if not widened:
            break
    for i in range(observation.size):
        innovation.noise[i] = 0.0
    for index in range(banks - 1, -1, -1):
        bank, n = bank_of(estimate, index), bank_axes(setup.axes, index)
        if innovation.used and both[index].count:
            innovation.maneuver = max(innovation.maneuver, maneuver_chance(bank, n, bank.waited))
            if index or not observation.suspected:
                learn(rules, bank, n, both[index], places[index])
        if both[index].count:
            tell(bank, both[index], places[index], innovation)
    if observation.measure and not observation.noise_given:
        match_noise(bank_of(estimate, 0), observation, innovation)
