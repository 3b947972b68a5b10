"""Carrying every hypothesis over a step of time, by one equation whose terms the table turns on and off.

    dp = v dt + walk + de       dv = a dt + roughness       da = (iω − 1/τ) a dt + …       de = −e/τ dt + …

In the plane the acceleration is a complex number, which turns with the velocity at the rate ω that it causes.
Where reported velocities are newer than the positions by a lead, v is the newer one, and p changes by dp − lead · dv.
"""

import math

from kalmand.estimation.filters.auto.estimate import (
    LOG_SCALE,
    TINY,
    WEIGHT,
    Bank,
    lanes_of,
    leading,
    packed,
    states_of,
)
from kalmand.estimation.filters.auto.model import (
    ACCELERATES,
    ACCELERATION,
    BURSTING,
    DEAF,
    ERROR,
    LASTING,
    MEMORY,
    MOVES,
    ROUGHNESS,
    SWERVING,
    WALK,
    Rules,
    table_of,
)
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import LaneArray, Lanes, exp, lane, same, scratch, total, with_lane

new_square = scratch(81)
_new_transition, _new_row = scratch(8), scratch(9)
# The transition: what the velocity adds to the position and to itself, then the real and the imaginary part of what
# the third state adds to the position, the velocity and itself.
_PV, _VV, _PA, _VA, _AA = 0, 1, 2, 4, 6


@inline
def transform(F: LaneArray, n: int, x: LaneArray, at: int) -> None:
    """x ← F x, for the 3n lanes from `at` on."""
    third = at + 2 * n
    turned = -x[third + 1] if n > 1 else same(0.0), x[third] if n > 1 else same(0.0)
    for a in range(n):
        own, across = x[third + a], turned[0] if a == 0 else turned[1] if a == 1 else same(0.0)
        x[at + a] += F[_PV] * x[at + n + a] + F[_PA] * own + F[_PA + 1] * across
        x[at + n + a] = F[_VV] * x[at + n + a] + F[_VA] * own + F[_VA + 1] * across
        x[third + a] = F[_AA] * own + F[_AA + 1] * across


@inline
def carry(F: LaneArray, bank: Bank, n: int, cross: LaneArray) -> None:
    """x ← F x and P ← F P Fᵀ. Row i of `cross` gets the covariance of state i before with each state after."""
    (x, P), size, row = states_of(bank, n), 3 * n, _new_row()
    transform(F, n, x, 0)
    for i in range(size):
        for j in range(size):
            cross[size * i + j] = P[packed(i, j)]
        transform(F, n, cross, size * i)
    for i in range(size):
        for j in range(size):
            row[j] = cross[size * j + i]
        transform(F, n, row, 0)
        for j in range(i + 1):
            P[packed(i, j)] = row[j]


@kernel
def set_transition(rules: Rules, dt: float, lead: float, decay: Lanes, turn: Lanes, kept: Lanes, F: LaneArray) -> None:
    """With z = decay + i · turn, the (1, 2) Padé approximant of eᶻ, which stays bounded over any gap."""
    table = table_of(rules)
    real, imaginary = (
        1.0 - decay * (2.0 / 3.0) + (decay * decay - turn * turn) * (1.0 / 6.0),
        turn * (decay - 2.0) * (1.0 / 3.0),
    )
    size = table[ACCELERATES] / (real * real + imaginary * imaginary)
    real, imaginary = real * size, -imaginary * size
    for row, constant, slope, unit in (
        (_AA, 1.0, 1.0 / 3.0, 1.0),
        (_VA, 1.0, -1.0 / 6.0, dt),
        (_PA, 0.5, -1.0 / 6.0, dt * dt),
    ):
        above, beside = unit * (constant + slope * decay), unit * slope * turn
        F[row], F[row + 1] = above * real - beside * imaginary, above * imaginary + beside * real
    F[_PA] = with_lane(F[_PA] - lead * F[_VA], lane(kept, LASTING) - 1.0, LASTING)
    F[_PA + 1] -= lead * F[_VA + 1]
    F[_AA], F[_VV], F[_PV] = with_lane(F[_AA], lane(kept, LASTING), LASTING), table[MOVES], dt * table[MOVES]


@inline
def add_velocity_change(bank: Bank, n: int, dt: float, variance: Lanes) -> None:
    """Of that variance, at any time within the last dt."""
    P, lead = states_of(bank, n)[1], bank.reports.lead.value
    for a in range(n):
        P[packed(a, a)] += variance * (dt * dt / 3.0 - lead * dt + lead * lead)
        P[packed(n + a, a)] += variance * (0.5 * dt - lead)
        P[packed(n + a, n + a)] += variance


@inline
def motion_unit(rules: Rules, bank: Bank) -> Lanes:
    """The variance that the table's accelerations are multiples of. A given q is that of the middle rung."""
    if rules.q:
        return same(rules.q * bank.interval**3 / lane(table_of(rules)[ROUGHNESS], DEAF))
    return exp(with_lane(lanes_of(bank)[LOG_SCALE] + bank.slide, bank.calm_scale, BURSTING))


@kernel
def propagate(rules: Rules, bank: Bank, n: int, dt: float, entering: Lanes, cross: LaneArray) -> None:
    """All but the swerve, whose size waits for the measurement."""
    model, table, (x, P), interval = rules.model, table_of(rules), states_of(bank, n), bank.interval
    scale, unit, steps = exp(lanes_of(bank)[LOG_SCALE]), motion_unit(rules, bank) * interval**-2, dt / interval
    decay = -steps / table[MEMORY] - table[ACCELERATES] * (rules.in_metres * dt / model.turn_time)
    kept, error = exp(decay), scale * table[ERROR]
    renewed = 1.0 - kept * kept
    drawn = unit * interval**-2 * table[ACCELERATION] * (entering + (1.0 - entering) * renewed)
    turn = same(0.0)
    for a in range(2 * n, 3 * n):
        P[packed(a, a)] += entering * error + (drawn if n == 1 or a < 2 * n + 2 else model.turn_along * drawn)
    if n > 1:
        vx, vy, third = x[n], x[n + 1], 2 * n
        # A direction that is not known is neither along the track nor across it.
        known = 1.0 / (vx * vx + vy * vy + P[packed(n, n)] + P[packed(n + 1, n + 1)] + 1e-9 * unit + TINY)
        less = (1.0 - model.turn_along) * drawn * known
        P[packed(third, third)] -= less * vx * vx
        P[packed(third + 1, third)] -= less * vx * vy
        P[packed(third + 1, third + 1)] -= less * vy * vy
        turn = dt * table[ACCELERATES] * (vx * x[third + 1] - vy * x[third]) * known
    F = _new_transition()
    set_transition(rules, dt, bank.reports.lead.value, decay, turn, kept, F)
    if n == 2:
        carry(F, bank, 2, cross)
    else:
        carry(F, bank, n, cross)
    add_velocity_change(bank, n, dt, steps * unit * table[ROUGHNESS])
    slip = (model.slip * interval) ** 2 * (bank.reports.last[0] ** 2 + bank.reports.last[1] ** 2)
    walk, error = steps * (scale * table[WALK] + slip * table[MOVES]), error * renewed
    for a in range(n):
        P[packed(a, a)] += walk + error
        P[packed(2 * n + a, a)] += error
        P[packed(2 * n + a, 2 * n + a)] += error
    bank.swerve_is_open = True


@inline
def usual_swerve(rules: Rules, bank: Bank, dt: float) -> float:
    """The variance of the change of velocity."""
    model, push = rules.model, (rules.model.push * dt) ** 2
    return model.swerve_size * bank.speed_square + rules.in_metres * push / (1.0 + push / model.sprint**2)


@inline
def plausibility(rules: Rules, bank: Bank, dt: float, variance: float) -> float:
    """Of a change of velocity of that variance within dt: by physics, or else by all that the track has shown."""
    model = rules.model
    if not rules.in_metres:
        shown = bank.speed_square + math.exp(total(leading(bank) * lanes_of(bank)[LOG_SCALE])) / (dt * dt + TINY)
        return max(1.0 / (1.0 + min(variance / (model.farthest**2 * shown + TINY), 1e50)) ** 2, TINY)
    beyond = variance / ((model.hardest * dt) ** 2 + TINY) + variance / (model.fastest**2 + bank.speed_square)
    return max(1.0 / (1.0 + min(beyond, 1e50)) ** 2, TINY)


@kernel
def swerve(rules: Rules, bank: Bank, n: int, dt: float, rows: int, miss: float, known: float) -> None:
    """Give the swerving hypothesis its change of velocity, which came within dt. Its size is usual, or any at all.

    `miss` is the squared change that would explain so many rows of a measurement, and `known` the variance on each
    that needs none. One Gaussian of the size that they favour stands for both cases, with the weight that they give.
    """
    model, lanes, usual = rules.model, lanes_of(bank), usual_swerve(rules, bank, dt)
    weight, variance = lane(lanes[WEIGHT], SWERVING), usual
    if rows:
        fitted = miss / rows + known
        odds = (
            model.any_size + model.smaller * usual / (usual + fitted) + 1.0 / ((bank.fixes + 1.0) ** 3 * weight)
        ) * plausibility(rules, bank, dt, fitted)
        odds /= 1.0 + model.wild_from * known / fitted
        ordinary = math.exp(log_density(rows, miss, known + usual) - log_density(rows, miss, known + fitted))
        variance = (ordinary * usual + odds * fitted) / (ordinary + odds)
        gain = log_density(rows, miss, known + fitted) - log_density(rows, miss, known + variance)
        weight *= (ordinary + odds) * math.exp(min(gain, 100.0))
    lanes[WEIGHT], bank.swerve_is_open = with_lane(lanes[WEIGHT], weight, SWERVING), False
    add_velocity_change(bank, n, dt, with_lane(same(0.0), variance, SWERVING))


@inline
def log_density(rows: int, square: float, variance: float) -> float:
    return -0.5 * (square / variance + rows * math.log(variance))
