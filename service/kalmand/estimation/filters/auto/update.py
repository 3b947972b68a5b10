"""What `auto` does with a measurement: try its position on each bank, gate that as a whole, then take its velocity."""

import math

from kalmand.estimation.filters.auto import doubt
from kalmand.estimation.filters.auto.attempt import Attempt, Attempts, Fix, new_attempt
from kalmand.estimation.filters.auto.estimate import (
    PLACE_BYTES,
    Bank,
    Head,
    Rival,
    bank_axes,
    bank_count,
    bank_of,
    head_at,
    mode_bytes,
    modes_at,
    own_modes,
    place_at,
    place_in,
)
from kalmand.estimation.filters.auto.fixes import aim, fix_rows, learn, note_wild, prepare, read_fix, rescale
from kalmand.estimation.filters.auto.forecasts import check_forecast
from kalmand.estimation.filters.auto.model import AGILE, REST, Rules, rules_at
from kalmand.estimation.filters.auto.sensors.indirect import call_indirect, vote_on_noise
from kalmand.estimation.filters.auto.sensors.noise import POOLED_WEIGHT
from kalmand.estimation.filters.auto.sensors.offsets import tell_offset
from kalmand.estimation.filters.auto.sensors.stamps import lateness, note_rounding
from kalmand.estimation.filters.auto.sensors.velocities import compare, take_report
from kalmand.estimation.filters.auto.targets.correction import allow_surprise, correct
from kalmand.estimation.filters.auto.targets.modes import centre, combine, maneuver_chance
from kalmand.estimation.filters.auto.targets.rows import Rows
from kalmand.estimation.filters.auto.targets.time_step import call_step
from kalmand.estimation.filters.auto.targets.trial import FIRST_LENGTH
from kalmand.estimation.filters.auto.tracing import call_trace
from kalmand.estimation.interface import Afterthought, Innovation, Observation, Setup, noise
from kalmand.estimation.numerics.linalg import fill
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import lane
from kalmand.jit.memory import Matrix, Vector, address_of, matrix, move_bytes, vector

_ODD_NIS, _SURPRISING_NIS, _WILD_NIS = 6.0, 20.0, 100.0
_STOPS_ABOVE, _MOVES_BELOW = 0.9, 0.3
_BORNE_OUT = 10.0
_SURELY_WILD = 0.8
_SELDOM_REPEATS = 0.2


@kernel
def read_bank(
    head: Head, bank: Bank, n: int, axes: int, first: int, observation: Observation, attempt: Attempt
) -> None:
    fix = attempt.fix
    attempt.gap, attempt.is_believed = math.inf, observation.believed
    read_fix(bank, n, observation, first, fix)
    if fix.present and not first and observation.digest == head.last_digest:
        fix.squared_step = 0.0
    attempt.reported, attempt.rows.count, attempt.is_shared, attempt.rows.lead = -1, 0, False, 0.0
    for i in range(0 if observation.measure else observation.size - n + 1):
        if observation.component[i] == axes + first and observation.component[i + n - 1] == axes + first + n - 1:
            attempt.reported = i
    if fix.present and attempt.reported >= 0:
        vx, vy = observation.z[attempt.reported], (n - 1) * observation.z[attempt.reported + n - 1]
        dx, dy = fix.x - bank.last_fix[0], (n - 1) * (fix.y - bank.last_fix[1])
        attempt.gap = compare(bank, n, observation.t - bank.last_t, dx if bank.fixes else math.nan, dy, vx, vy)
    elif fix.present:
        bank.reports.last[0] = math.nan


@kernel
def predict_bank(rules: Rules, bank: Bank, n: int, dt: float, is_measured: bool, attempt: Attempt) -> None:
    predicted = address_of(attempt.predicted)
    prepare(rules, bank, n, dt, attempt.fix)
    call_step(rules.step, (rules, bank, n, dt, predicted, address_of(attempt.work)))
    bank.unseen, bank.trial_wait, attempt.is_afresh = bank.unseen + dt, bank.trial_wait + dt, bank.unaimed
    if bank.unaimed and is_measured and bank.unseen > 0.0:
        aim(rules, bank, n, predicted, attempt.fix)


@kernel
def weigh(rival: Rival, bank: Bank, n: int, first: int, observation: Observation, attempt: Attempt) -> float:
    """Update the bank's modes, and return the NIS."""
    fix, rows, predicted = attempt.fix, attempt.rows, address_of(attempt.predicted)
    if not rows.count:
        move_bytes(own_modes(bank), predicted, mode_bytes(n))
        return 0.0
    if not rival.misses and attempt.gap * _BORNE_OUT < fix.miss_x**2 + (n - 1) * fix.miss_y**2:
        attempt.is_believed = True  # two measurements tell of the same swerve
    is_believed = attempt.is_believed or math.isinf(observation.threshold)
    is_sound = is_believed or not bank.fixes or doubt.goes_further(rival, n, first, fix)
    correct(predicted, own_modes(bank), n, 0.0 if is_sound else bank.wild, rows)
    if is_believed and rows.nis > (0.5 if attempt.is_believed else 1.5) * _SURPRISING_NIS and not bank.unscaled:
        squared, nis = (fix.miss_x**2 + (n - 1) * fix.miss_y**2) / n, rows.nis
        allow_surprise(predicted, n, squared, bank.unseen)
        correct(predicted, own_modes(bank), n, 0.0, rows)
        if bank.unseen > 0.25 * bank.interval and bank.fixes > 2:
            bank.believed_q = max(bank.believed_q, squared / bank.unseen**3)
        rows.nis = rows.nis if attempt.is_believed else nis
    if bank.unscaled:
        return float(rows.count)
    freedom = 3.0 + 2.0 * place_at(fix.place).white.weight if fix.present and not observation.noise_given else 0.0
    # A noise known from a few residuals gives Student's tails. A wild fix still counts as wild.
    return freedom * math.log1p(rows.nis / freedom) if 0.0 < freedom < 40.0 and rows.nis < _WILD_NIS else rows.nis


@kernel
def describe_surprise(rules: Rules, bank: Bank, n: int, first: int, attempt: Attempt, surprise: Matrix) -> None:
    fix, x, P = attempt.fix, vector(2 * n), matrix(2 * n, 2 * n)
    combine(address_of(attempt.predicted), n, x, P)
    for a in range(n if attempt.rows.count else 0):
        column, miss = first + a, fix.miss_y if a else fix.miss_x
        surprise[doubt.POSITION, column], surprise[doubt.MISS, column] = fix.y if a else fix.x, miss
        surprise[doubt.VELOCITY, column], surprise[doubt.VELOCITY_VARIANCE, column] = x[n + a], P[n + a, n + a]
        surprise[doubt.NOISE, column] = fix.variance / (1.0 - min(fix.timing_share, 0.999))
        surprise[doubt.AGILITY, column] = centre(bank) * math.exp(rules.model.across_level[AGILE]) / 3.0


@kernel
def reject(
    setup: Setup,
    estimate: Vector,
    observation: Observation,
    attempts: Attempts,
    is_stale: bool,
    innovation: Innovation,
) -> None:
    rules, rival, axes = rules_at(setup.parameters), head_at(address_of(estimate)).rival, setup.axes
    surprise, level = matrix(doubt.SURPRISE_ROWS, axes), bank_of(estimate, 0)
    fill(surprise, math.nan)
    for index in range(bank_count(axes)):
        bank, n, attempt = bank_of(estimate, index), bank_axes(axes, index), attempts[index]
        move_bytes(own_modes(bank), address_of(attempt.predicted), mode_bytes(n))
        describe_surprise(rules, bank, n, 2 * index, attempt, surprise)
        if attempt.rows.count and attempt.rows.nis * bank_count(axes) > observation.threshold:
            note_wild(rules, bank, 0.0 if doubt.is_conflict(rival) or rival.recurrences else 1.0)
    if observation.suspected:
        return
    if is_stale:
        doubt.note_stale(rules, rival, setup.restart_after, innovation.thought)
    else:
        doubt.consider(rules, rival, setup.restart_after, observation.t, level.unseen, surprise, innovation.thought)


@kernel
def tell(rows: Rows, scale: float, innovation: Innovation) -> None:
    for row in range(rows.count):
        innovation.whitened[rows.source[row]] = scale * rows.whitened[row]


@kernel
def conclude(
    rules: Rules, bank: Bank, n: int, first: int, observation: Observation, attempt: Attempt, innovation: Innovation
) -> None:
    """Learn from a position that was used, tell the sensor's pool, and take the velocity."""
    fix, rows, reported = attempt.fix, attempt.rows, attempt.reported
    unseen = bank.unseen
    if rows.count:
        learn(rules, bank, n, observation, first, fix, rows)
    if fix.present:
        place = place_at(fix.place)
        for a in range(first, first + n if place.white.weight > POOLED_WEIGHT and not observation.noise_given else 0):
            innovation.noise[a], innovation.noise_weight = place.white.value, 1.0
    if reported >= 0:
        vx, vy = observation.z[reported], observation.z[reported + n - 1]
        stated = noise(observation)[reported, reported]
        take_report(rules, bank, n, vx, (n - 1) * vy, stated, address_of(attempt.spare), rows)
        rows.source[1], rows.source[0] = reported + 1, reported
        tell(rows, 1.0, innovation)
        innovation.nis += rows.nis
    x = vector(3 * n)
    combine(own_modes(bank), n, x, matrix(0, 0))
    check_forecast(rules, bank, n, unseen, x)
    if bank.fixes > FIRST_LENGTH:
        innovation.maneuver = max(innovation.maneuver, maneuver_chance(own_modes(bank), n))


@kernel
def time_of_fix(head: Head, bank: Bank, n: int, observation: Observation, fix: Fix) -> float:
    """How far the banks must go to reach it. What the fix is late by stays ahead of them."""
    late = 0.0
    if fix.present:
        note_rounding(head, bank, observation.t)
        if head.last_sensor == observation.sensor:
            dx, dy = fix.x - bank.last_fix[0], (n - 1) * (fix.y - bank.last_fix[1])
            late = min(lateness(head.queue, observation.t - bank.last_t, dx, dy), head.ahead)
    dt, head.ahead = head.ahead - late, late
    return dt


@inline
def weigh_position(
    setup: Setup, estimate: Vector, observation: Observation, attempts: Attempts, innovation: Innovation
) -> float:
    """On every bank. Sums the NIS, and returns the probability that the position is wild."""
    rules, rival, innovation.nis, wild = rules_at(setup.parameters), head_at(address_of(estimate)).rival, 0.0, 0.0
    for index in range(bank_count(setup.axes)):
        bank, n, attempt = bank_of(estimate, index), bank_axes(setup.axes, index), attempts[index]
        if attempt.fix.present:
            fix_rows(rules, bank, n, address_of(attempt.predicted), observation, 2 * index, attempt.fix, attempt.rows)
        nis = weigh(rival, bank, n, 2 * index, observation, attempt)
        innovation.nis += 0.0 if index and attempt.is_shared else nis
        wild = max(wild, attempt.rows.wild if attempt.rows.count and not bank.unscaled else 0.0)
        tell(attempt.rows, math.sqrt(nis / (attempt.rows.nis + 1e-300)), innovation)
    for i in range(observation.size):
        innovation.noise[i] = 0.0
        if not observation.measure and observation.component[i] >= setup.axes:
            innovation.whitened[i] = 0.0
    return wild


@inline
def try_other_scales(setup: Setup, estimate: Vector, observation: Observation, attempts: Attempts) -> bool:
    """True if some bank's trial takes over."""
    rules, rival, is_rescaled = rules_at(setup.parameters), head_at(address_of(estimate)).rival, False
    for index in range(bank_count(setup.axes)):
        bank, n, attempt = bank_of(estimate, index), bank_axes(setup.axes, index), attempts[index]
        density = attempt.rows.log_density + attempt.fix.log_scale
        if attempt.rows.nis > _ODD_NIS:
            density = max(density, doubt.log_density_apart(rival, n, 2 * index, attempt.fix))
        if attempt.fix.present and rescale(rules, bank, n, observation.noise_given, attempt.fix, density):
            attempt.is_afresh = is_rescaled = True
            attempt.rows.wild = 0.0
    return is_rescaled


@inline
def accept(
    setup: Setup, estimate: Vector, observation: Observation, attempts: Attempts, innovation: Innovation
) -> None:
    """A position that is used makes the measurement so, whatever its velocity. A velocity alone must pass the gate."""
    rules, has_position = rules_at(setup.parameters), False
    for index in range(bank_count(setup.axes)):
        bank, n = bank_of(estimate, index), bank_axes(setup.axes, index)
        has_position = has_position or attempts[index].rows.count > 0
        conclude(rules, bank, n, 2 * index, observation, attempts[index], innovation)
    if has_position:
        doubt.dismiss(head_at(address_of(estimate)).rival, observation.believed)
        innovation.nis = min(innovation.nis, observation.threshold)
    innovation.used = innovation.nis <= observation.threshold


@inline
def remember(
    setup: Setup, estimate: Vector, observation: Observation, attempts: Attempts, dt: float, thought: Afterthought
) -> None:
    """Keep what the next update and the smoother need, and tell the tracker of rest, conflict and offsets."""
    rules, head, level = rules_at(setup.parameters), head_at(address_of(estimate)), bank_of(estimate, 0)
    resting = lane(modes_at(own_modes(level), 1)[0][0], REST)
    head.resting = resting > (_MOVES_BELOW if head.resting else _STOPS_ABOVE)
    thought.resting, thought.conflict = head.resting, doubt.is_conflict(head.rival)
    if attempts[0].fix.present:
        head.last_interval = observation.t - level.last_t
        head.last_digest, head.last_sensor = observation.digest, observation.sensor
    for index in range(bank_count(setup.axes)):
        bank, n, attempt = bank_of(estimate, index), bank_axes(setup.axes, index), attempts[index]
        if attempt.fix.present:
            bank.last_fix[0], bank.last_fix[1] = observation.z[2 * index], observation.z[2 * index + n - 1]
            bank.last_t = observation.t
            bank.last_place = (attempt.fix.place - address_of(place_in(bank, 0))) // PLACE_BYTES
            tell_offset(bank, n, 2 * index, place_at(attempt.fix.place), thought.offset)
        if observation.trace:
            predicted, work = 0 if attempt.is_afresh else address_of(attempt.predicted), address_of(attempt.work)
            call_trace(setup.trace, (rules, head, bank, index, n, dt, predicted, work, observation.trace))


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    rules, head, axes = rules_at(setup.parameters), head_at(address_of(estimate)), setup.axes
    level, rival, attempts = bank_of(estimate, 0), head.rival, (new_attempt(), new_attempt())
    for index in range(bank_count(axes)):
        read_bank(head, bank_of(estimate, index), bank_axes(axes, index), axes, 2 * index, observation, attempts[index])
    dt = time_of_fix(head, level, bank_axes(axes, 0), observation, attempts[0].fix)
    for index in range(bank_count(axes)):
        is_measured = attempts[index].fix.present or observation.measure != 0
        predict_bank(rules, bank_of(estimate, index), bank_axes(axes, index), dt, is_measured, attempts[index])
    if observation.measure:
        call_indirect(rules.indirect, (setup, observation, attempts[0], attempts[1]))
    wild = weigh_position(setup, estimate, observation, attempts, innovation)

    is_stale = attempts[0].fix.present and level.repeats < _SELDOM_REPEATS and not observation.believed
    is_stale = is_stale and doubt.is_stale(rival, observation.digest, attempts[0].rows.nis > _ODD_NIS)
    is_refused = is_stale and rules.in_metres and not math.isinf(observation.threshold)
    is_likely = innovation.nis <= observation.threshold and wild < (0.5 if rival.misses else _SURELY_WILD)
    used = (is_likely or observation.believed) and not is_refused
    if not (is_stale or observation.suspected or (not used and doubt.is_conflict(rival))):
        used = try_other_scales(setup, estimate, observation, attempts) or used
    if used:
        accept(setup, estimate, observation, attempts, innovation)
    else:
        innovation.used, innovation.nis = False, max(innovation.nis, observation.threshold * 1.001)
        reject(setup, estimate, observation, attempts, is_stale, innovation)
    if observation.measure and not observation.noise_given and level.fixes > 2:
        vote_on_noise(observation, innovation, innovation.used or level.wild > 0.1)
    remember(setup, estimate, observation, attempts, dt, innovation.thought)
