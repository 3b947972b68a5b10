"""A fix's noise, and learning it: Fisher scoring on the likelihood of the residuals.

A residual counts by how much of its variance is the sensor's, so a maneuver says little. Its agreement with the
residuals before it tells the two apart: noise taken for motion makes them alternate, and the reverse persist.
"""

import math

from kalmand.estimation.filters.auto.attempt import Fix
from kalmand.estimation.filters.auto.estimate import PLACES, Bank, Echo, Level, Place, place_at, place_in
from kalmand.estimation.filters.auto.model import Rules
from kalmand.estimation.filters.auto.targets.modes import slow_error, white_share
from kalmand.estimation.filters.auto.targets.rows import Rows
from kalmand.estimation.interface import Observation, noise
from kalmand.jit.decorators import inline, kernel

POOLED_WEIGHT, GUESSED_WEIGHT = 6.0, 1.5
"""What a first value counts for, in measured components."""
FIRST_WANDER = 0.1
_FORGOTTEN_AFTER = 30
# Input without noise has no scale of its own. These give it one: shares of a step's length and of a coordinate.
_FINEST_OF_STEP, _FINEST_OF_COORDINATE = 1e-4, 1e-13
_FINEST_METRES, _COARSEST_METRES = 1e-3, 7.62  # 25 ft is the step of an aircraft's altitude
_LEAST_WHITE_SHARE = 1e-3


@kernel
def find_place(bank: Bank, observation: Observation, row: int) -> Place:
    """A new sensor takes a free place, or one that has long been idle. Failing that it shares the first."""
    own, idlest = -1, 0
    for index in range(PLACES):
        place, other = place_in(bank, index), place_in(bank, idlest)
        place.idle = min(place.idle + 1, 30_000)
        if place.sensor == observation.sensor + 1:
            own = index
        if other.sensor and (not place.sensor or place.idle > other.idle):
            idlest = index
    place = place_in(bank, idlest if own < 0 else own)
    if own < 0 and place.sensor and place.idle < _FORGOTTEN_AFTER:
        return place_in(bank, 0)
    if own < 0:
        place.sensor, place.white.value, place.jitter.value = observation.sensor + 1, noise(observation)[row, row], 0.0
        place.white.weight, place.jitter.weight = POOLED_WEIGHT if observation.noise_pooled else 0.0, 0.0
        if bank.fixes and not (observation.noise_pooled or bank.stated):
            place.white.value = bank.r
        for k in range(6):
            place.spread[k] = place.offset[k >> 1] = 0.0
        place.steps = 0
        place.spread[0] = -1.0 if bank.fixes and not observation.aligned else 0.0  # to be set by its first residual
    place.idle, place.is_reference, place.is_suspect = 0, observation.reference, observation.suspected
    return place


@kernel
def set_rows(rows: Rows, n: int, first: int, xx: float, xy: float, yy: float) -> float:
    """For states `first` on, measured with this covariance. Returns the log of the rows' determinant."""
    for k in range(4):
        rows.H[0, k] = rows.H[1, k] = 0.0
    rows.count, rows.y[0], rows.y[1], rows.H[0, first] = n, 0.0, 0.0, 1.0 / math.sqrt(xx)
    if n == 1:
        return math.log(rows.H[0, first])
    rows.H[1, first + 1] = 1.0 / math.sqrt(max(yy - xy * xy / xx, 1e-11 * yy))
    rows.H[1, first] = -xy / xx * rows.H[1, first + 1]
    return math.log(rows.H[0, first] * rows.H[1, first + 1])


@kernel
def turn_rows(rows: Rows, first: int, vx: float, vy: float, along: float, across: float) -> float:
    """As `set_rows` for two axes, with these variances along a direction and across it."""
    speed, (a, b) = math.sqrt(vx * vx + vy * vy), (1.0 / math.sqrt(along), 1.0 / math.sqrt(across))
    c, s = (vx / speed, vy / speed) if speed > 0.0 else (1.0, 0.0)
    for k in range(4):
        rows.H[0, k] = rows.H[1, k] = 0.0
    rows.count, rows.y[0], rows.y[1] = 2, 0.0, 0.0
    rows.H[0, first], rows.H[0, first + 1], rows.H[1, first], rows.H[1, first + 1] = a * c, a * s, -b * s, b * c
    return math.log(a * b)


@kernel
def white_noise(bank: Bank, n: int, observation: Observation, row: int, place: Place) -> tuple[float, float, float]:
    """xx, xy and yy. A stated variance is the total, of which the slow error is no part here."""
    if not observation.noise_given:
        return place.white.value, 0.0, place.white.value
    R, share = noise(observation), 1.0 if observation.noise_pooled else white_share(bank)
    xx, xy, yy = R[row, row], R[row + n - 1, row] * (n - 1), R[row + n - 1, row + n - 1]
    factor = max(share, 1.0 - (1.0 - share) * bank.stated / (0.5 * (xx + yy)))
    return factor * xx, factor * xy, factor * yy


@kernel
def refine(level: Level, score: float, information: float, memory: float, first: float) -> None:
    level.weight = min(level.weight + information, memory)
    level.value *= min(max(1.0 + score / (level.weight + first), 0.3), 3.0)


@kernel
def persistence(echo: Echo, rows: Rows) -> tuple[float, float]:
    """For each row, how its residual agrees with the earlier ones, by the gain that they had. Takes it in."""
    trust = 1.0 - rows.wild
    x, y = trust * rows.whitened[0], trust * rows.whitened[1] if rows.count > 1 else 0.0
    agreement = echo.gain * x * echo.residual[0], echo.gain * y * echo.residual[1]
    echo.residual[0], echo.residual[1] = (
        x + (1.0 - echo.gain) * echo.residual[0],
        y + (1.0 - echo.gain) * echo.residual[1],
    )
    echo.gain = 1.0 - rows.share[rows.count - 1]
    return agreement


@inline
def least_noise(rules: Rules, bank: Bank, fix: Fix) -> float:
    """A reading that flips between two steps of rounding has a quarter of a step squared."""
    grain = min(bank.grain, _COARSEST_METRES**2) if rules.in_metres else bank.grain
    finest = _FINEST_OF_STEP**2 * fix.squared_step + (_FINEST_OF_COORDINATE * fix.x) ** 2 + 1e-60
    return max(_FINEST_METRES**2 if rules.in_metres else finest, 0.25 * grain * min(5.0 * bank.repeats, 1.0) ** 2)


@kernel
def learn_noise(rules: Rules, bank: Bank, n: int, given: bool, fix: Fix, rows: Rows) -> None:
    place, memory = place_at(fix.place), rules.model.noise_memory
    gain = bank.echo.gain
    along, across = persistence(bank.echo, rows)
    scores = (
        rows.excess[0] - rows.share[0] * along * rules.model.echo,
        rows.excess[1] - rows.share[1] * across * rules.model.echo,
    )
    timing, white = fix.timing_share, 1.0 - fix.timing_share
    score, information = white * scores[0], (white * rows.share[0]) ** 2
    if n == 2:
        score, information = score + scores[1], information + rows.share[1] ** 2
    if timing:
        refine(place.jitter, timing * scores[0], (timing * rows.share[0]) ** 2, 0.1 * memory, rules.model.jitter_weight)
    if given and not fix.is_all_white:
        bank.white_share.weight = max(bank.white_share.weight, 1.0)
        refine(bank.white_share, score, information, memory, GUESSED_WEIGHT)
        bank.white_share.value = min(max(bank.white_share.value, _LEAST_WHITE_SHARE), 1.0)
    elif not given:
        refine(place.white, score, information, memory, GUESSED_WEIGHT)
        place.white.value = max(place.white.value, least_noise(rules, bank, fix))
    slow, lasts, _ = slow_error(rules, bank)
    resting, share, excess = rows.at_rest[0], rows.at_rest[1], rows.at_rest[2]
    if resting > 0.5 and slow > 0.0 and gain > 0.0:
        part = min(share * 2.0 * slow * min(bank.unseen / lasts, 0.5) / fix.variance / (gain * (2.0 - gain)), 1.0)
        score = part * (n * excess * gain + 2.0 * (1.0 - gain) * (along + across) / gain * math.sqrt(gain))
        refine(bank.wander, resting * score, resting * n * part * part, 0.25 * memory, GUESSED_WEIGHT)
    # Unless it was stated, slow error is told from slow motion only by being as small as that of satellite navigation.
    most = 1e2 if given else rules.model.slow_error**2 / bank.r if rules.in_metres else 0.0
    bank.wander.value = min(max(bank.wander.value, 1e-2), most)
