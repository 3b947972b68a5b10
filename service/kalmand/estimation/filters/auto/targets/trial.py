"""A fresh estimate of the scales, begun again every few fixes, in case the learned ones are far off.

Learning by small steps cannot leave a wrong explanation that fits, such as noise taken for motion. So plain
constant-velocity filters run beside the modes, one lane for each ratio of q to r. They work in units of the unknown r,
which is then integrated out. When they explain the latest fixes far better than the modes did, they take over.
"""

import math

from kalmand.estimation.filters.auto.estimate import Bank, mode_bytes, modes_at, own_modes, packed
from kalmand.estimation.filters.auto.model import REST, Rules, by_mode
from kalmand.estimation.filters.auto.targets.modes import MOVING, blended
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import LANES, LaneArray, Lanes, exp, lane, lanes_at, least, of, same, total, with_lane

# q · interval³ / r, and the log odds of each beforehand.
_RATIOS, _ODDS = (1e-6, 3e-4, 1e-2, 0.3, 10.0, 300.0), (-1.0, -0.5, 0.0, -0.5, -1.5, -2.5)
_LOG_RATIOS = tuple(map(math.log, _RATIOS))
_PP, _PV, _VV, _SQUARES, _VOLUME, _MEAN = range(6)
FIRST_LENGTH, _LENGTH, _JUDGED_EVERY = 8, 16, 4
_SCALE_RANGE = 4.0
"""The log odds against any one scale, and any one lane."""


@inline
def trial_of(bank: Bank, n: int) -> LaneArray:
    return lanes_at(own_modes(bank) + mode_bytes(n))


@kernel
def try_fix(bank: Bank, n: int, x: float, y: float, noise: float, log_density: float) -> bool:
    """`noise` is relative to the usual, and `log_density` is the modes'. True if it is time to judge."""
    trial, dt = trial_of(bank, n), bank.trial_wait
    if bank.trial_fixes >= (FIRST_LENGTH if bank.fixes <= FIRST_LENGTH else _LENGTH):
        bank.trial_fixes = 0
    if bank.trial_fixes == 1 and not dt > 0.0:
        return False
    bank.trial_fixes, bank.trial_wait = bank.trial_fixes + 1, 0.0
    if bank.trial_fixes == 1:
        trial[_PP], trial[_PV], trial[_VV], trial[_SQUARES], trial[_VOLUME] = (
            same(noise), same(0.0), same(0.0), same(0.0), same(1.0)
        )  # fmt: skip
        trial[_MEAN], trial[_MEAN + 2 * n - 2], bank.trial_odds = same(y), same(y), 0.0
        trial[_MEAN], trial[_MEAN + 1], trial[_MEAN + 2 * n - 1] = same(x), same(0.0), same(0.0)
        return False
    q = of(_RATIOS) * (dt / (bank.interval or dt) ** 3)
    pp = trial[_PP] + dt * (2.0 * trial[_PV] + dt * (trial[_VV] + q * (1 / 3)))
    pv, vv = trial[_PV] + dt * (trial[_VV] + 0.5 * q), trial[_VV] + q
    inverse = 1.0 / (pp + noise)
    gain, rate_gain = pp * inverse, pv * inverse
    trial[_PP], trial[_PV], trial[_VV] = noise * gain, noise * rate_gain, vv - pv * rate_gain
    if bank.trial_fixes == 2:  # nothing is known of the velocity
        gain, rate_gain, inverse = same(1.0), same(1.0 / dt), same(0.0)
        trial[_PP], trial[_PV], trial[_VV] = same(noise), same(noise / dt), (pp + noise) * (1.0 / (dt * dt))
    else:
        trial[_VOLUME] = trial[_VOLUME] * inverse + 1e-280
        bank.trial_odds += log_density
    for axis in range(n):
        at = _MEAN + 2 * axis
        miss = (y if axis else x) - trial[at] - dt * trial[at + 1]
        trial[at], trial[at + 1] = trial[at] + dt * trial[at + 1] + gain * miss, trial[at + 1] + rate_gain * miss
        trial[_SQUARES] += miss * miss * inverse
    return bank.trial_fixes % _JUDGED_EVERY == 0 and bank.trial_fixes > _JUDGED_EVERY


@kernel
def judge(bank: Bank, n: int, least_r: float) -> tuple[float, Lanes, float, float]:
    """The log odds against the modes, the probability of each lane, and r and log q by them."""
    trial, freedom = trial_of(bank, n), n * max(bank.trial_fixes - 2, 1)
    log_r, cost = same(0.0), same(0.0)
    for k in range(LANES):
        level = math.log(lane(trial[_SQUARES], k) / freedom + least_r)
        log_r = with_lane(log_r, level, k)
        cost = with_lane(cost, 0.5 * (freedom * (level + 1.0) - n * math.log(lane(trial[_VOLUME], k))), k)
    cost -= of(_ODDS)
    weight = exp(least(cost) - cost)
    weight = weight * (1.0 / total(weight))
    log_q = total(weight * (log_r + of(_LOG_RATIOS))) - 3.0 * math.log(bank.interval)
    return -least(cost) - _SCALE_RANGE - bank.trial_odds, weight, math.exp(total(weight * log_r)), log_q


@kernel
def take_over(rules: Rules, bank: Bank, n: int, weight: Lanes, r: float) -> None:
    """Every mode starts again from the trial's estimate."""
    trial, (probability, mean, covariance) = trial_of(bank, n), modes_at(own_modes(bank), n)
    usual = with_lane(by_mode(rules.model.entering) / by_mode(rules.model.leaving), 1e-9, REST)
    probability[0] = usual * (1.0 / total(usual))
    for k in range(3 * n * (3 * n + 1) >> 1):
        covariance[k] = same(0.0)
    for axis in range(n):
        position, velocity = trial[_MEAN + 2 * axis], trial[_MEAN + 2 * axis + 1]
        p, v = blended(weight, position), blended(weight, velocity)
        mean[axis], mean[n + axis], mean[2 * n + axis] = same(p), v * of(MOVING), same(0.0)
        position, velocity = position - p, velocity - v
        covariance[packed(axis, axis)] = same(total(weight * (r * trial[_PP] + position * position)))
        covariance[packed(n + axis, axis)] = total(weight * (r * trial[_PV] + position * velocity)) * of(MOVING)
        covariance[packed(n + axis, n + axis)] = total(weight * (r * trial[_VV] + velocity * velocity)) * of(MOVING)
    bank.unaimed, bank.age, bank.wild = False, 0.0, rules.model.wild
    bank.trial_odds = math.inf  # it has had its say
