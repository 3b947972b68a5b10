"""How a bank of `auto` learns its scales, from the measurements that it uses and from those that it rejects.

The gate must not starve a filter whose scales are wrong, and a wild point must not set them. So one rejection
changes almost nothing. The next measurement is let in if it lies further out in the same direction, as a maneuver's
would. When rejections are common, an unknown noise is raised.

`place` is where the bank keeps the noise that it is learning, or −1 when the noise was given.
"""

import math

import numpy as np

from kalmand.estimation.adaptation.track_noise import (
    POOLED_WEIGHT,
    doubt,
    refine,
    refine_timing,
)
from kalmand.estimation.filters.auto.bank import (
    YOUNG,
    Bank,
    Rules,
    heading,
    modes_of,
    packed,
    scale_covariance,
)
from kalmand.estimation.filters.auto.correct import (
    Rows,
)
from kalmand.estimation.filters.auto.ladder import AGILE, recentre, shift
from kalmand.estimation.interface import Innovation, Observation, noise
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import lane, of, same, total

_SAME_POSITION = 1e-9
_INTERVAL_MEMORY, _LONGEST_INTERVAL = 10.0, 4.0
_MISS_MEMORY, _COMMON_MISSES = 16.0, 0.35
_WILD_MEMORY, _WILD_TIMES = 200.0, 0.005
_LEAST_GROWTH, _MOST_GROWTH, _ALIGNED = 1.2, 10.0, 0.9
_AGILE_AFTER_A_MISS = 0.1
_CORRELATION_MEMORY, _TOO_JUMPY, _TOO_SLUGGISH, _CORRELATION_GAIN = 16.0, -0.3, 0.5, 3.0
_NOISE_MATTERS, _NOISE_SHOWS, _FAIR_SIZE = 0.02, 0.15, 0.5
_SWERVE_MEMORY, _SWERVE_SCALE, _CALM_MEMORY = 1.5, 4.0, 200.0
_LAGGING, _LARGE, _CATCHING_UP = 0.25, 1.5, 0.7
_LOUDEST_VOTE = 9.0
# Noise-free input has no scale of its own. These give it one: shares of a step's length and of a coordinate.
_FINEST_OF_STEP, _FINEST_OF_COORDINATE = 1e-4, 1e-13
_FINEST_METRES = 0.3
_COARSEST_ALTITUDE, _NOISE_OF_ROUNDING = 7.62, 1 / 4  # 25 ft; the variance when a reading flips between two steps


@inline
def squared_step(bank: Bank, n: int, rows: Rows) -> float:
    dx, dy = rows.origin[0] - bank.last_position[0], (rows.origin[1] - bank.last_position[1]) * (n - 1)
    return float(dx * dx + dy * dy)


@kernel
def rescale(rules: Rules, bank: Bank, n: int, factor: float) -> None:
    """Change the unit of variance. The gains stay as they are."""
    scale_covariance(bank, n, same(factor))
    if math.isnan(rules.log_q):
        shift(bank.ladder, math.log(factor))


@kernel
def change_unit(rules: Rules, bank: Bank, n: int, place: int, factor: float) -> None:
    bank.noise.variance[place] *= factor
    bank.ladder.r *= factor
    rescale(rules, bank, n, factor)


@kernel
def note_direction(bank: Bank, n: int, rows: Rows) -> None:
    """Compare a miss with the last. It is judged by the velocity if that was measured, which shows a maneuver first."""
    dx, dy = rows.y[0], rows.y[1] if rows.count > 1 else 0.0  # an indirect sensor's, whitened
    if not rows.is_indirect:
        probability, mean, _ = modes_of(bank, n)
        first = n if rows.count > rows.positions else 0
        dx = total(probability[0] * (rows.origin[first] - mean[first]))
        dy = total(probability[0] * (rows.origin[first + 1] - mean[first + 1])) if n == 2 else 0.0
    x, y = bank.last_miss[0], bank.last_miss[1]
    along, earlier = dx * x + dy * y, x * x + y * y
    grows = _LEAST_GROWTH * earlier < along < _MOST_GROWTH * earlier
    is_aligned = along * along > _ALIGNED**2 * earlier * (dx * dx + dy * dy)
    bank.growing_misses = bank.growing_misses + 1.0 if bank.misses and grows and is_aligned else 0.0
    bank.last_miss[0], bank.last_miss[1] = dx, dy


@kernel
def make_room(rules: Rules, bank: Bank, n: int, rows: Rows, place: int) -> bool:
    """After a miss: widen the bank until the measurement fits, if the misses show that it should. True if so."""
    note_direction(bank, n, rows)
    is_guess = bank.misses > 0.0 and bank.positions < YOUNG and not rules.in_metres
    # Where wild points are about, two of them line up now and then. Bad altitudes often do.
    is_wary = bank.wild_rate > _WILD_TIMES or bank.misses > 2.0 or (rules.in_metres and n == 1)
    if not is_guess and bank.growing_misses < (2.0 if is_wary else 1.0):
        return False
    factor, bank.misses = max(rows.best_nis / rows.count, 1.0), 0.0
    if is_guess and place >= 0:
        doubt(bank.noise, place)
        change_unit(rules, bank, n, place, factor)
        return True
    favour_agile(bank, 0.5)
    scale_covariance(bank, n, of((1.0, 1.0, 1.0, 2.0 * factor)))
    if math.isnan(rules.log_q):
        shift(bank.ladder, (1.0 if is_guess else 0.7) * math.log(factor))
        bank.ladder.evidence = 0.0
    return True


@inline
def favour_agile(bank: Bank, share: float) -> None:
    probability = modes_of(bank, 1)[0]
    probability[0] = (1.0 - share) * probability[0] + of((0.0, 0.0, 0.0, share))


@kernel
def note_miss(bank: Bank, place: int) -> None:
    bank.misses += 1.0
    bank.miss_rate += (1.0 - bank.miss_rate) / _MISS_MEMORY
    if bank.wild_rate <= _WILD_TIMES:
        favour_agile(bank, _AGILE_AFTER_A_MISS)
    if bank.miss_rate > _COMMON_MISSES and place >= 0:
        bank.noise.variance[place] *= 4.0
        doubt(bank.noise, place)


@kernel
def correlation_push(bank: Bank, rows: Rows) -> float:
    """The change in log(q / r) that residuals far from white call for.

    Noise taken for motion makes them alternate, and motion taken for noise makes them persist. Their size alone
    fits either mistake.
    """
    x, y = rows.whitened[0], rows.whitened[1] if rows.count > 1 else 0.0
    a, b = bank.last_whitened[0], bank.last_whitened[1]
    agreement = 2.0 * (x * a + y * b) / (x * x + y * y + a * a + b * b + 1e-300)
    bank.correlation += (agreement - bank.correlation) / _CORRELATION_MEMORY
    bank.last_whitened[0], bank.last_whitened[1] = x, y
    return _CORRELATION_GAIN * float(bank.correlation - min(max(bank.correlation, _TOO_JUMPY), _TOO_SLUGGISH))


@kernel
def learn_noise(rules: Rules, bank: Bank, n: int, rows: Rows, place: int, step: float, push: float) -> None:
    noise = bank.noise
    floor = _FINEST_OF_STEP**2 * step + (_FINEST_OF_COORDINATE * rows.origin[0]) ** 2 + 1e-60
    if rules.in_metres:
        floor = _FINEST_METRES**2
    if rules.in_metres and n == 1:  # a steady climb through rounded altitudes looks free of noise
        noise.grain = min(noise.grain or _COARSEST_ALTITUDE**2, step)
        floor = max(floor, _NOISE_OF_ROUNDING * noise.grain)
    if rows.timing_share:
        refine_timing(noise, rows.timing_score, rows.timing_information)
    if noise.weight[place]:
        # Scoring sees to a noise that shows in the residuals, unless it is so high that the track lags.
        if (push < 0.0 and rows.information < _NOISE_SHOWS * n) or (push > 0.0 and rows.information > _NOISE_MATTERS):
            noise.variance[place] = max(noise.variance[place] * math.exp(-push), floor)
            noise.weight[place] = min(noise.weight[place], 10.0 * POOLED_WEIGHT)
        score = min(rows.score, 0.0) if bank.correlation > _LAGGING else rows.score  # a lag is not noise
        factor = refine(noise, place, score, rows.information, floor)
        if bank.positions < 4.0 * YOUNG and not rules.in_metres:  # all that the bank knows was in the old unit
            rescale(rules, bank, n, factor ** (1.0 - bank.positions / (4.0 * YOUNG)))
    elif bank.positions >= 2.0:  # the first residual that says anything: it alone sets the scale
        noise.weight[place] = 0.5 * rows.positions
        change_unit(rules, bank, n, place, max(rows.nis / rows.count, floor / noise.variance[place]))


@kernel
def learn(rules: Rules, bank: Bank, n: int, rows: Rows, place: int) -> None:
    """After a measurement was used."""
    ladder, precision, dt = bank.ladder, 0.0, bank.waited
    bank.wild_rate += (bank.misses - bank.wild_rate) / _WILD_MEMORY
    bank.misses, bank.miss_rate = 0.0, bank.miss_rate * (1.0 - 1.0 / _MISS_MEMORY)
    for row in range(rows.count):
        for k in range(n):
            precision += rows.H[row, k] ** 2 / n
    if not precision > 0.0:
        return
    bank.waited = 0.0
    step = squared_step(bank, n, rows) if rows.positions else np.inf
    bank.last_position[0], bank.last_position[1] = rows.origin[0], rows.origin[1]
    if step <= _SAME_POSITION * ladder.r and (rules.in_metres or step == 0.0):
        return  # a repeated reading is rounded or stale, and would make every scale shrink without end
    share = 1.0 / min(max(bank.positions, 1.0), _INTERVAL_MEMORY)
    ladder.r = 1.0 / ((1.0 - share) / ladder.r + share * precision)
    ladder.interval += min(share, 0.5) * (min(dt, _LONGEST_INTERVAL * ladder.interval) - ladder.interval)
    is_scaled = place < 0 or bank.noise.weight[place] > 0.0
    # Two sensors that disagree make residuals alternate too, which says nothing of the scales.
    push = correlation_push(bank, rows) if is_scaled and dt > 0.0 else 0.0
    if place >= 0:
        learn_noise(rules, bank, n, rows, place, step, push)
    if not math.isnan(rules.log_q):
        ladder.age += 1.0
    elif ladder.interval and is_scaled and bank.positions >= 2.0:
        known = 0.0
        if n == 2:
            vx, vy, norm = heading(bank)
            known = (vx * vx + vy * vy) / norm
        # Small residuals persist too, on any smooth path. More q would only overstate the error.
        shift(ladder, push if rows.nis > _FAIR_SIZE * rows.count else min(push, 0.0))
        if bank.correlation > _LAGGING and rows.nis > _LARGE * rows.count:  # even the agile mode may be too slow
            shift(ladder, _CATCHING_UP * lane(modes_of(bank, n)[0][0], AGILE))
        recentre(ladder, modes_of(bank, n)[0][0], dt, known, n, rules.in_metres)
    bank.positions += not bank.unaimed


@kernel
def maneuver_chance(bank: Bank, n: int, dt: float) -> float:
    """After a measurement was used. Modes come and go on a straight course too, so they do not say.

    A maneuver is a change of velocity that stands out from the velocity's usual error.
    """
    probability, mean, covariance = modes_of(bank, n)
    variance, squares, interval = 1e-300, 0.0, bank.ladder.interval
    for axis in range(n, 2 * n):
        variance += total(probability[0] * covariance[packed(axis, axis)]) / n
    memory = min(1.0 + 0.25 * max(bank.positions - YOUNG, 0.0), _CALM_MEMORY)
    bank.usual_log_variance += (math.log(variance) - bank.usual_log_variance) / memory
    usual = math.exp(bank.usual_log_variance)
    T = max((bank.ladder.r * interval / usual) ** (1 / 3), interval, 1e-300)  # the response time that goes with it
    kept = 1.0 / (1.0 + dt / (_SWERVE_MEMORY * T)) if bank.positions > YOUNG else 0.0
    for axis in range(n):
        velocity = total(probability[0] * mean[n + axis])
        bank.swerve[axis] = kept * (bank.swerve[axis] + velocity - bank.last_velocity[axis])
        bank.last_velocity[axis] = velocity
        squares += bank.swerve[axis] ** 2
    return squares / (squares + _SWERVE_SCALE * usual)


@kernel
def match_noise(bank: Bank, observation: Observation, innovation: Innovation) -> None:
    """An indirect sensor's noise is learned by its pool alone: each residual votes for more of it, or less."""
    if bank.positions > 2.0 and (innovation.used or bank.miss_rate > 0.5 * _COMMON_MISSES):
        innovation.noise_weight = 1.0
        for i in range(observation.size):
            vote = min(innovation.whitened[i] ** 2, _LOUDEST_VOTE) - 1.0
            innovation.noise[i] = noise(observation)[i, i] * math.exp(vote)
