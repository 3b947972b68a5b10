"""The time step of `auto`: mix the modes, then carry each forward with its own Singer model.

A mode that is left hands its estimate to a common pool, from which every mode draws by its share. That is the
interacting multiple model filter for a chain whose next mode does not depend on the one that was left.
"""

import math

from kalmand.estimation.filters.auto.bank import (
    HEAD_BYTES,
    YOUNG,
    Bank,
    Rules,
    bank_of,
    blended,
    heading,
    modes_of,
    packed,
    rules_at,
)
from kalmand.estimation.filters.auto.ladder import (
    ACROSS_LEVEL,
    ACROSS_MEMORY,
    ALONG_LEVEL,
    ALONG_MEMORY,
    FIRST_LEVEL,
    LEAVING_RATE,
    SHARE,
    response_time,
    width,
)
from kalmand.estimation.interface import Setup
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import (
    LANE_BYTES,
    LaneArray,
    Lanes,
    exp,
    lane_matrix_at,
    lanes_at,
    of,
    total,
    where_below,
)
from kalmand.jit.memory import Address, Vector, address_of, move_bytes, vector

# Scratch of one step, in lanes: the mixed mean, F times the mixed covariance, and the workings.
MIXED_AT, FP_AT, _P_AT, _F_AT, _SINGER_AT, _SCRATCH_LANES = (LANE_BYTES * at for at in (0, 6, 42, 78, 90, 108))
SCRATCH_SIZE = _SCRATCH_LANES // 8
_SERIES_BELOW = 0.02
_LAG_OF_A_DOUBTFUL_TURN = 4.0
_MOST_TURN = 1.0
_SHORT_INTERVAL = 3.0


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


@inline
def mix(bank: Bank, n: int, step: float, x: LaneArray, P: LaneArray) -> Lanes:
    """The estimate that each mode starts from, after `step` response times. Returns the modes' probabilities."""
    probability, mean, covariance = modes_of(bank, n)
    rate = of(LEAVING_RATE) / (1.0 + 2.0 * step * of(LEAVING_RATE))
    leaving, entering = rate * probability[0], rate * of(SHARE)
    source = leaving * (1.0 / total(leaving))
    arrived = entering * (step * total(leaving) / total(entering))
    predicted = probability[0] - step * leaving + arrived
    share = arrived / predicted
    for i in range(3 * n):
        x[i] = mean[i] - blended(source, mean[i])
        for j in range(i + 1):
            own, spread = covariance[packed(i, j)], x[i] * x[j]
            P[i, j] = P[j, i] = (1.0 - share) * (own + share * spread) + share * total(source * (own + spread))
    for i in range(3 * n):
        x[i] = mean[i] - share * x[i]
    return predicted


@kernel
def steer(bank: Bank, dt: float, along: LaneArray, across: LaneArray, F: LaneArray) -> tuple[float, float]:
    """F's acceleration columns for two axes. Returns xx and xy of the projection on the direction of travel.

    The acceleration turns with the velocity. A doubtful one is estimated short and late, so it is turned further.
    """
    probability, mean, covariance = modes_of(bank, 2)
    weight = probability[0]
    vx, vy, norm = heading(bank)
    ax, ay = total(weight * mean[4]), total(weight * mean[5])
    variance = total(weight * (covariance[packed(4, 4)] + covariance[packed(5, 5)]))
    haste = 1.0 + _LAG_OF_A_DOUBTFUL_TURN * variance / (variance + ax * ax + ay * ay + 1e-300)
    turn = min(max(haste * dt * (vx * ay - vy * ax) / norm, -_MOST_TURN), _MOST_TURN)
    xx, xy = 0.5 + 0.5 * (vx * vx - vy * vy) / norm, vx * vy / norm
    for i in range(3):
        tangent = turn / (6 - 2 * i)  # of half the mean angle at which the acceleration acts on this state
        scale = 1.0 / (1.0 + tangent * tangent)
        c, s = (1.0 - tangent * tangent) * scale, 2.0 * tangent * scale
        extra = along[i] - across[i]
        a, b, d = across[i] + extra * xx, extra * xy, along[i] - extra * xx
        F[2 * i, 0], F[2 * i, 1] = c * a - s * b, c * b - s * d
        F[2 * i + 1, 0], F[2 * i + 1, 1] = s * a + c * b, s * b + c * d
    return xx, xy


@inline
def carried(n: int, dt: float, F: LaneArray, i: int, x: LaneArray) -> Lanes:
    """The i-th element of F x."""
    value = F[i, 0] * x[2 * n]
    if n == 2:
        value += F[i, 1] * x[5]
    if i < n:
        value += dt * x[i + n]
    return value + x[i] if i < 2 * n else value


@inline
def advance(rules: Rules, before: Bank, n: int, dt: float, after: Bank, scratch: Address) -> None:
    move_bytes(address_of(after), address_of(before), HEAD_BYTES)
    ladder, size = after.ladder, 3 * n
    after.waited += dt
    if after.positions < YOUNG and dt > _SHORT_INTERVAL * ladder.interval:
        # The first guess at q rests on the interval, so a short first one must not stand.
        if math.isnan(rules.log_q) and not rules.in_metres:
            level = math.log(ladder.r) + FIRST_LEVEL
            if ladder.interval:
                level = ladder.along + 3.0 * math.log(ladder.interval)
            ladder.along = ladder.across = level - 3.0 * math.log(dt)
        ladder.interval = dt
    T, apart = response_time(ladder) if ladder.interval else 1.0, width(ladder)
    x, FP = lanes_at(scratch + MIXED_AT, size), lane_matrix_at(scratch + FP_AT, size, size)
    P, F = lane_matrix_at(scratch + _P_AT, size, size), lane_matrix_at(scratch + _F_AT, size, n)
    along, across = lanes_at(scratch + _SINGER_AT, 9), lanes_at(scratch + _SINGER_AT + 9 * LANE_BYTES, 9)
    probability, mean, covariance = modes_of(after, n)
    probability[0] = mix(before, n, dt / T, x, P)
    span = 0.0 if before.unaimed else dt
    singer(span, T * of(ALONG_MEMORY), exp(ladder.along + apart * of(ALONG_LEVEL)), along)
    xx, xy = 1.0, 0.0
    if n == 2:
        singer(span, T * of(ACROSS_MEMORY), exp(ladder.across + apart * of(ACROSS_LEVEL)), across)
        xx, xy = steer(before, dt, along, across, F)
    else:
        F[0, 0], F[1, 0], F[2, 0] = along[0], along[1], along[2]
    for j in range(size):
        mean[j] = carried(n, dt, F, j, x)
        column = lanes_at(address_of(P) + LANE_BYTES * size * j, size)
        for i in range(size):
            FP[i, j] = carried(n, dt, F, i, column)
    for i in range(size):
        row = lanes_at(address_of(FP) + LANE_BYTES * size * i, size)
        for j in range(i + 1):
            term = 3 + packed(i >> (n - 1), j >> (n - 1))
            Q = along[term]
            if n == 2:
                extra = Q - across[term]
                Q = extra * xy if (i ^ j) & 1 else Q - extra * xx if i & 1 else across[term] + extra * xx
            covariance[packed(i, j)] = carried(n, dt, F, j, row) + Q


@kernel
def predict(setup: Setup, before: Vector, t: float, dt: float, boost: float, after: Vector) -> None:
    rules, scratch = rules_at(setup.parameters), address_of(vector(SCRATCH_SIZE))
    if setup.axes > 1:
        advance(rules, bank_of(before, 0), 2, dt, bank_of(after, 0), scratch)
    if setup.axes != 2:
        advance(rules, bank_of(before, setup.axes // 3), 1, dt, bank_of(after, setup.axes // 3), scratch)
