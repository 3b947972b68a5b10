"""One bank's part in an update: predict to the fix, weigh it, and learn from it."""

import math

from kalmand.estimation.filters.auto.attempt import Fix
from kalmand.estimation.filters.auto.estimate import PLACES, Bank, modes_at, own_modes, packed, place_at, place_in
from kalmand.estimation.filters.auto.model import Rules
from kalmand.estimation.filters.auto.sensors.noise import (
    find_place,
    learn_noise,
    least_noise,
    refine,
    set_rows,
    turn_rows,
    white_noise,
)
from kalmand.estimation.filters.auto.sensors.offsets import align, has_several
from kalmand.estimation.filters.auto.targets.modes import MOVING, heading, learn_background, recentre
from kalmand.estimation.filters.auto.targets.rows import Rows
from kalmand.estimation.filters.auto.targets.trial import FIRST_LENGTH, judge, take_over, try_fix
from kalmand.estimation.interface import Observation, noise
from kalmand.jit.decorators import kernel
from kalmand.jit.lanes import of, total
from kalmand.jit.memory import Address, address_of

_DIFFUSE = 1e3
_SUDDEN_MEMORY, _LEAST_SUDDENNESS = 5.0, 0.01
_USUAL_MEMORY, _LONGEST_INTERVAL, _SHORT_INTERVAL = 10.0, 4.0, 3.0
_REPEAT_MEMORY, _FEW_WILD, _MOST_WILD = 32.0, 0.015, 0.3
_TRUST_IN_A_SUSPECT = 0.01
_INTERVALS_OF_JITTER, _CLOCK_OVER_JITTER = 0.3, 5.0
_SCALED_AFTER, _SAME_SCALE, _ODDS_OF_WORSE = 6, 3.0, 1.5


@kernel
def read_fix(bank: Bank, n: int, observation: Observation, first: int, fix: Fix) -> None:
    """`first` is the bank's first axis."""
    fix.present = not observation.measure and first < observation.size and observation.component[first] == first
    fix.timing_share, fix.squared_step = 0.0, math.inf
    fix.is_all_white = observation.noise_given and observation.noise_pooled
    if fix.present:
        fix.x, fix.y = observation.z[first], observation.z[first + n - 1]
        fix.place = address_of(find_place(bank, observation, first))
        fix.squared_step = (fix.x - bank.last_fix[0]) ** 2 + (n - 1) * (fix.y - bank.last_fix[1]) ** 2


@kernel
def prepare(rules: Rules, bank: Bank, n: int, dt: float, fix: Fix) -> None:
    """What a young track can only set once it knows when its next fix is, and how far."""
    if bank.fixes < FIRST_LENGTH and bank.unseen + dt > _SHORT_INTERVAL * bank.interval:
        # The first guess at q rests on the interval, so a short first one must not stand.
        if math.isnan(rules.log_q) and not rules.in_metres:
            level = math.log(bank.r) + rules.model.first_level
            if bank.interval:
                level = bank.along + 3.0 * math.log(bank.interval)
            bank.along = bank.across = level - 3.0 * math.log(bank.unseen + dt)
        bank.interval = bank.unseen + dt


@kernel
def aim(rules: Rules, bank: Bank, n: int, modes: Address, fix: Fix) -> None:
    """Give the velocity a prior so wide, by the fix's own scale, that the fix alone decides it."""
    dt, covariance = bank.unseen, modes_at(modes, n)[2]
    variance = _DIFFUSE * (fix.squared_step + bank.r) / (dt * dt) if fix.present else rules.speed_variance
    for axis in range(n):
        covariance[packed(axis, axis)] += variance * dt * dt
        covariance[packed(n + axis, axis)] += variance * dt * of(MOVING)
        covariance[packed(n + axis, n + axis)] += variance * of(MOVING)
    bank.unaimed = False


@kernel
def fix_rows(
    rules: Rules, bank: Bank, n: int, modes: Address, observation: Observation, first: int, fix: Fix, rows: Rows
) -> None:
    """The rows of a direct sensor's position, against the predicted modes. Jitter is noise along the velocity."""
    place = place_at(fix.place)
    xx, xy, yy = white_noise(bank, n, observation, first, place)
    if observation.noise_given:
        place.white.value = 0.5 * (xx + yy)
    if observation.suspected and not first:
        xx, xy, yy = xx / _TRUST_IN_A_SUSPECT, xy / _TRUST_IN_A_SUSPECT, yy / _TRUST_IN_A_SUSPECT
    fix.variance = 0.5 * (xx + yy)
    jitter = rules.model.stamp_error * (1.0 if rules.in_metres else _INTERVALS_OF_JITTER * bank.interval)
    if has_several(bank) and not bank.unscaled:
        clock = _CLOCK_OVER_JITTER * rules.model.stamp_error * (1.0 if rules.in_metres else bank.interval)
        doubt = align(rules, bank, n, modes, observation.t - bank.last_t, 0.0 if first else clock, fix)
        xx, yy = xx + doubt, yy + doubt
    vx, vy, norm = heading(modes, n)
    place.jitter.value = min(
        max(place.jitter.value or jitter**2, 1e-4 * jitter**2), max(bank.interval, 20.0 * jitter) ** 2
    )
    if n == 2 and xx == yy and not xy:
        added = place.jitter.value * (vx * vx + vy * vy) ** 2 / norm
        fix.log_scale, fix.timing_share = turn_rows(rows, 0, vx, vy, xx + added, xx), added / (xx + added)
    else:
        fix.log_scale = set_rows(rows, n, 0, xx, xy, yy)
    for k in range(4):
        rows.origin[k] = 0.0
    rows.origin[n - 1], rows.origin[0], rows.source[1], rows.source[0] = fix.y, fix.x, first + 1, first
    probability, mean, _ = modes_at(modes, n)
    fix.miss_x, fix.miss_y = total(probability[0] * (fix.x - mean[0])), total(probability[0] * (fix.y - mean[n - 1]))


@kernel
def note_wild(rules: Rules, bank: Bank, chance: float) -> None:
    memory = min(rules.model.noise_memory, 0.25 * rules.model.noise_memory + bank.fixes)
    bank.wild = min(max(bank.wild + (chance - bank.wild) / memory, rules.model.wild), _MOST_WILD)


@kernel
def learn(rules: Rules, bank: Bank, n: int, observation: Observation, first: int, fix: Fix, rows: Rows) -> None:
    """From a fix that was used."""
    is_repeat = fix.squared_step == 0.0
    note_wild(rules, bank, rows.wild)
    if fix.present:
        bank.repeats += (is_repeat - bank.repeats) / min(bank.fixes + 2.0, _REPEAT_MEMORY)
        bank.grain = bank.grain if is_repeat else min(bank.grain or math.inf, fix.squared_step)
    share = 1.0 / min(bank.fixes + 1.0, _USUAL_MEMORY)
    bank.interval += min(share, 0.5) * (min(bank.unseen, _LONGEST_INTERVAL * bank.interval) - bank.interval)
    # A repeated reading is rounded or stale, and would make every scale shrink without end.
    if not (is_repeat or bank.unscaled or observation.suspected) and bank.fixes >= 2 and bank.interval:
        if fix.present and math.isnan(rules.log_q):
            learn_background(rules, bank, n, rows)
        if fix.present:
            learn_noise(rules, bank, n, observation.noise_given, fix, rows)
        refine(
            bank.suddenness, rows.sudden[0] * rows.sudden[1], rows.sudden[0], _SUDDEN_MEMORY, rules.model.sudden_weight
        )
        bank.suddenness.value = max(bank.suddenness.value, _LEAST_SUDDENNESS)
        if math.isnan(rules.log_q):
            recentre(rules, bank, own_modes(bank), n)
    if fix.variance < math.inf and not observation.suspected:
        bank.r = 1.0 / ((1.0 - share) / bank.r + share / fix.variance)
    if fix.present and observation.noise_given:
        stated = 0.5 * (noise(observation)[first, first] + noise(observation)[first + n - 1, first + n - 1])
        usual = 1.0 / ((1.0 - share) / (bank.stated or stated) + share / stated)
        if stated > _SAME_SCALE * usual:  # a poorer source: what it adds is white until that is disproved
            bank.white_share.value = 1.0 - (1.0 - bank.white_share.value) * bank.stated / usual
            bank.white_share.weight *= bank.stated / usual
        bank.stated = usual
    elif bank.stated and fix.variance < bank.stated:
        bank.stated = 0.0
    bank.believed_q *= 1.0 - 1.0 / rules.model.noise_memory
    bank.fixes, bank.unseen = min(bank.fixes + (not (is_repeat and bank.unscaled)), 30_000), 0.0


@kernel
def rescale(rules: Rules, bank: Bank, n: int, given: bool, fix: Fix, log_density: float) -> bool:
    """Give a fix to the trial, used or not. True if the trial then takes over."""
    if not fix.squared_step and not bank.unscaled:
        return False
    is_due = try_fix(bank, n, fix.x, fix.y, 1.0 if bank.unscaled else fix.variance / bank.r, log_density)
    if not (is_due or (bank.unscaled and bank.trial_fixes >= 2)):
        return False
    odds, weight, r, log_q = judge(bank, n, bank.r if fix.is_all_white else least_noise(rules, bank, fix))
    if bank.fixes > 2 * FIRST_LENGTH and bank.wild < _FEW_WILD:  # a rough road is likelier than a sensor gone bad
        odds -= _ODDS_OF_WORSE * min(max(math.log(r / bank.r), 0.0), 5.0)
    if bank.unscaled and bank.trial_fixes == 2:  # until there is a residual, the first step is a better unit than any
        r = fix.squared_step or bank.r
        log_q = math.log(r / bank.interval**3) + rules.model.first_level
    elif not bank.unscaled and (odds < rules.model.odds_to_rescale or bank.repeats > 0.5):
        return False
    if given and r > _SAME_SCALE * bank.stated:
        return False
    take_over(rules, bank, n, weight, r)
    factor = r / bank.r
    is_other_noise = bank.unscaled or not 1.0 / _SAME_SCALE < factor < _SAME_SCALE
    if math.isnan(rules.log_q):
        # A calm stretch proves little, unless what seemed to be motion was noise.
        least = (
            -math.inf
            if bank.unscaled or factor > _SAME_SCALE
            else 0.5 * (bank.along + bank.across) + min(math.log(factor), 0.0) - 1.0
        )
        bank.along = bank.across = max(log_q, least)
        bank.background[0] = bank.background[1] = -math.inf
    if is_other_noise:
        factor = min(factor, bank.stated / bank.r) if given else factor
        bank.r, information = bank.r * factor, 0.25 * n * (bank.trial_fixes - 2)
        bank.white_share.value, bank.white_share.weight = bank.r / bank.stated if given else 1.0, information
        for index in range(PLACES):
            place = place_in(bank, index)
            place.white.value, place.white.weight = bank.r if bank.unscaled else place.white.value * factor, information
        fix.variance = bank.r
    bank.unscaled = bank.unscaled and (bank.fixes < _SCALED_AFTER or not bank.grain)
    return True
