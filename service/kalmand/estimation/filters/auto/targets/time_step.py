"""The time step: mix the modes, then carry each forward with its own Singer model.

A mode that ends hands its estimate to a common pool, from which every mode draws by its odds. That is the interacting
multiple model filter for a chain whose next mode does not depend on the one that ended, but for what follows a rest.
"""

import math

from kalmand.estimation.filters.auto.estimate import Bank, modes_at, own_modes, packed
from kalmand.estimation.filters.auto.model import REST, SUDDEN, Rules, by_mode
from kalmand.estimation.filters.auto.targets.modes import MOVING, blended, centre, heading, mode_scales, slow_error
from kalmand.jit.decorators import Routine, inline, kernel
from kalmand.jit.lanes import (
    LANE_BYTES,
    LANES,
    LaneArray,
    Lanes,
    exp,
    lane,
    lanes_at,
    of,
    same,
    total,
    where_below,
    with_lane,
)
from kalmand.jit.memory import Address, address_of, vector

# The workings of one step, in lanes: the mixed mean, F times the mixed covariance, and the rest.
MIXED_AT, FP_AT, _P_AT, _F_AT, _SINGER_AT, _WORK_BYTES = (LANE_BYTES * at for at in (0, 6, 42, 78, 90, 108))
WORK_SIZE = _WORK_BYTES // 8
_AFTER_A_REST = (0.0, 0.0, 0.6, 0.3, 0.0, 0.1)
_SERIES_BELOW, _MOST_TURN = 0.02, 1.5

STEP = Routine(None, Rules, Bank, int, float, int, int)  # (rules, bank, n, dt, the modes after it, workings)
call_step = STEP.caller()


@kernel
def singer(dt: float, tau: Lanes, q: Lanes, terms: LaneArray) -> None:
    """The response of position, velocity and acceleration to a unit acceleration, then the packed Q."""
    x = dt / tau
    e = exp(0.0 - x)
    lost, x3, half = 1.0 - e, x * x * x, 0.5 * q * tau
    # The closed forms cancel on a short step.
    moved = where_below(x, _SERIES_BELOW, x * x * (0.5 - x * (1 / 6 - x * (1 / 24))), x - lost)
    pp = 1.0 - e * e + 2.0 * x * (1.0 - x - 2.0 * e) + x3 * (2 / 3)
    pp = where_below(x, _SERIES_BELOW, x3 * x * x * (1 / 10 - x * (1 / 18 - x * (5 / 252))), pp)
    pa = where_below(x, _SERIES_BELOW, x3 * (1 / 3 - x * (1 / 3 - x * (11 / 60))), 1.0 - e * e - 2.0 * x * e)
    vv = where_below(x, _SERIES_BELOW, x3 * (2 / 3 - x * (0.5 - x * (7 / 30))), 2.0 * (x - lost) - lost * lost)
    terms[0], terms[1], terms[2] = tau * tau * moved, tau * lost, e
    terms[3], terms[4], terms[5] = half * tau * tau * pp, half * tau * moved * moved, half * vv
    terms[6], terms[7], terms[8] = half * pa, 0.5 * q * lost * lost, 0.5 * q / tau * lost * (1.0 + e)


@kernel
def motion_terms(rules: Rules, bank: Bank, dt: float, tau: Lanes, q: Lanes, fade: float, terms: LaneArray) -> None:
    """Singer's terms for one direction. At rest the slow error takes the place of the acceleration."""
    singer(0.0 if bank.unaimed else dt, tau / (1.0 + tau * (rules.in_metres / fade)), q, terms)
    slow, memory, known = slow_error(rules, bank)
    kept = 1.0 / (1.0 + dt / memory)
    change = slow * (1.0 - kept * kept)
    terms[0], terms[1], terms[2] = (
        with_lane(terms[0], kept - 1.0, REST),
        terms[1] * of(MOVING),
        with_lane(terms[2], kept, REST),
    )
    terms[3] = with_lane(terms[3] + known * change, change, REST)
    terms[6], terms[8] = with_lane(terms[6], change, REST), with_lane(terms[8], change, REST)


@kernel
def switch(rules: Rules, bank: Bank, n: int, dt: float, T: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Each mode's share of the pool, its new probability, and how much of that comes from the pool."""
    model, (probability, mean, covariance) = rules.model, modes_at(own_modes(bank), n)
    rate = by_mode(model.leaving) * (dt / T + 1e-30)
    ending = probability[0] * rate / (1.0 + rate)
    pooled = total(ending)
    source, reach, stop = (
        ending * (1.0 / pooled),
        model.stopping * centre(bank) * lane(T, REST),
        0.0 if bank.unaimed else 1.0,
    )
    moving = source * of(MOVING)
    moving = moving * (1.0 / total(moving))
    for axis in range(n, 2 * n):
        speed = total(moving * mean[axis])
        spread = reach + total(moving * (covariance[packed(axis, axis)] + (mean[axis] - speed) * (mean[axis] - speed)))
        stop *= math.sqrt(reach / spread) * math.exp(-0.5 * speed * speed / spread)
    odds = with_lane(by_mode(model.entering), model.entering[REST] * stop, REST)
    rested = lane(source, REST)
    arriving = pooled * ((1.0 - rested) / total(odds) * odds + rested * of(_AFTER_A_REST))
    hazard = dt / (dt + model.sudden_time) if rules.in_metres else 0.0
    arriving = with_lane(arriving * (1.0 - hazard), lane(arriving, SUDDEN) * (1.0 - hazard) + hazard, SUDDEN)
    after = (1.0 - hazard) * probability[0] / (1.0 + rate) + arriving + 1e-200
    return source, after, arriving / after


@inline
def mix(bank: Bank, n: int, source: Lanes, share: Lanes, slow: float, x: LaneArray, P: LaneArray) -> None:
    """The estimate that each mode starts from. A rest starts with no speed, and with a slow error that is unknown."""
    _, mean, covariance = modes_at(own_modes(bank), n)
    size, moving, apart = 3 * n, of(MOVING), lanes_at(address_of(vector(6 * LANES)))
    for i in range(size):
        handed = mean[i] if i < 2 * n else mean[i] * moving
        pool = blended(source, handed)
        apart[i], x[i] = handed - pool, (same(pool) if i < n else pool * moving) - mean[i]
        for j in range(i + 1):
            own = covariance[packed(i, j)]
            pool = total(source * ((own if i < 2 * n else own * moving) + apart[i] * apart[j]))
            drawn = with_lane(same(pool), pool if i < n else slow if i == j >= 2 * n else 0.0, REST)
            P[packed(i, j)] = (1.0 - share) * (own + share * x[i] * x[j]) + share * drawn
    for i in range(size):
        x[i] = mean[i] + share * x[i]


@kernel
def steer(
    rules: Rules, bank: Bank, course: tuple[float, float, float], along: LaneArray, across: LaneArray, F: LaneArray
) -> tuple[float, float]:
    """F's acceleration columns for two axes. Returns xx and xy of the projection on the direction of travel.

    The acceleration turns with the velocity, for as long as it lasts.
    """
    _, mean, covariance = modes_at(own_modes(bank), 2)
    vx, vy, norm = course
    variance = covariance[packed(4, 4)] + covariance[packed(5, 5)]
    lead = 1.0 + rules.model.turn_lead * variance / (variance + mean[4] * mean[4] + mean[5] * mean[5] + 1e-300)
    turn = lead * across[1] * (vx / norm * mean[5] - vy / norm * mean[4])
    turn = turn / (1.0 + turn * turn * (0.25 / _MOST_TURN**2))
    xx, xy = 0.5 + 0.5 * (vx * vx - vy * vy) / norm, vx * vy / norm
    for i in range(3):
        tangent = turn * (1.0 / (6 - 2 * i))  # of half the mean angle at which the acceleration acts on this state
        scale = 1.0 / (1.0 + tangent * tangent)
        c, s = (1.0 - tangent * tangent) * scale, 2.0 * tangent * scale
        extra = along[i] - across[i]
        a, b, d = across[i] + extra * xx, extra * xy, along[i] - extra * xx
        F[4 * i], F[4 * i + 1] = c * a - s * b, c * b - s * d
        F[4 * i + 2], F[4 * i + 3] = s * a + c * b, s * b + c * d
    return xx, xy


@inline
def carried(n: int, dt: float, F: LaneArray, i: int, x: LaneArray) -> Lanes:
    """The i-th element of F x."""
    value = F[n * i] * x[2 * n]
    if n == 2:
        value += F[2 * i + 1] * x[5]
    if i < n:
        value += dt * x[i + n]
    return value + x[i] if i < 2 * n else value


@inline
def step_axes(rules: Rules, bank: Bank, n: int, dt: float, after: Address, work: Address) -> None:
    model, size = rules.model, 3 * n
    x, FP, P, F = lanes_at(work + MIXED_AT), lanes_at(work + FP_AT), lanes_at(work + _P_AT), lanes_at(work + _F_AT)
    along, across = lanes_at(work + _SINGER_AT), lanes_at(work + _SINGER_AT + 9 * LANE_BYTES)
    vx, vy, norm = heading(own_modes(bank), n)
    q_along, q_across, T = mode_scales(rules, bank, dt, (vx * vx + vy * vy) / math.sqrt(norm))
    source, predicted, share = switch(rules, bank, n, dt, T)
    mix(bank, n, source, share, slow_error(rules, bank)[0], x, P)
    motion_terms(rules, bank, dt, T * by_mode(model.along_memory), q_along, model.along_fade, along)
    xx, xy = 1.0, 0.0
    if n == 2:
        motion_terms(rules, bank, dt, T * by_mode(model.across_memory), q_across, model.across_fade, across)
        xx, xy = steer(rules, bank, (vx, vy, norm), along, across, F)
    else:
        F[0], F[1], F[2] = along[0], along[1], along[2]
    probability, mean, covariance = modes_at(after, n)
    probability[0], column = predicted, lanes_at(work + _P_AT + 21 * LANE_BYTES)
    for j in range(size):
        mean[j] = carried(n, dt, F, j, x)
        for i in range(size):
            column[i] = P[packed(i, j)]
        for i in range(size):
            FP[size * i + j] = carried(n, dt, F, i, column)
    for i in range(size):
        row = lanes_at(work + FP_AT + LANE_BYTES * size * i)
        for j in range(i + 1):
            term = 3 + packed(i >> (n - 1), j >> (n - 1))
            Q = along[term]
            if n == 2:
                extra = Q - across[term]
                Q = extra * xy if (i ^ j) & 1 else Q - extra * xx if i & 1 else across[term] + extra * xx
            covariance[packed(i, j)] = carried(n, dt, F, j, row) + Q


@kernel
def step(rules: Rules, bank: Bank, n: int, dt: float, after: Address, work: Address) -> None:
    if n == 2:
        step_axes(rules, bank, 2, dt, after, work)
    else:
        step_axes(rules, bank, 1, dt, after, work)
