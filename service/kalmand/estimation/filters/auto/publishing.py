"""From the hypotheses to what is published.

The mean is that of the most probable opinion, so it never lies between the track and a wild fix. The covariance is the
mean square distance from there under all the hypotheses, so it spans what is still plausible.
"""

import math

from kalmand.estimation.filters.auto.estimate import (
    LOG_SCALE,
    MOST_LANES,
    TINY,
    WEIGHT,
    Bank,
    bank_at,
    bank_axes,
    bank_bytes,
    bank_count,
    bank_of,
    head_at,
    lanes_of,
    leading,
    packed,
    source_in,
    states_of,
)
from kalmand.estimation.filters.auto.measuring.noise import heaviness, lasting_error
from kalmand.estimation.filters.auto.model import (
    ACCELERATES,
    ACCELERATION,
    BURSTING,
    ERROR,
    IS_AGILE,
    IS_STEADY,
    IS_SUDDEN,
    LASTING,
    MODES,
    REST,
    ROUGHNESS,
    WALK,
    Rules,
    rules_at,
    table_of,
)
from kalmand.estimation.filters.auto.motion import motion_unit, new_square, propagate, swerve
from kalmand.estimation.filters.auto.smoothing import read_trace, scatter
from kalmand.estimation.filters.auto.switching import switch
from kalmand.estimation.interface import Setup
from kalmand.estimation.numerics.linalg import fill
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import (
    LaneArray,
    Lanes,
    exp,
    lane,
    minimum,
    place_of,
    same,
    scratch,
    total,
    where_below,
    with_lane,
)
from kalmand.jit.memory import Matrix, Vector, address_of, matrix, matrix_at, move_bytes, vector, vector_at

new_bank, _new_state = scratch(MOST_LANES), scratch(6)
_MODES = len(MODES)


@kernel
def sensors_share(rules: Rules, bank: Bank) -> Lanes:
    """Of the lasting hypothesis' third state. What no sensor can be held to is the target's own wander."""
    variance = math.exp(lane(lanes_of(bank)[LOG_SCALE], LASTING)) * lane(table_of(rules)[ERROR], LASTING)
    return with_lane(same(0.0), min(lasting_error(rules, bank)[1] / variance, 1.0), LASTING)


@inline
def target_mean(x: LaneArray, n: int, share: Lanes, i: int) -> Lanes:
    return x[i] - share * x[2 * n + i] if i < n else x[i]


@inline
def _combine(bank: Bank, n: int, share: Lanes, for_mean: Lanes, weight: Lanes, mean: Vector, cov: Matrix) -> None:
    (x, P), apart = states_of(bank, n), _new_state()
    for i in range(2 * n):
        mean[i] = total(for_mean * target_mean(x, n, share, i))
        apart[i] = target_mean(x, n, share, i) - mean[i]
        for j in range(i + 1 if len(cov) else 0):
            own = P[packed(i, j)] - share * P[packed(i, 2 * n + j)] if j < n else P[packed(i, j)]
            if i < n:
                own -= share * (P[packed(2 * n + i, j)] - share * P[packed(2 * n + i, 2 * n + j)])
            cov[i, j] = cov[j, i] = total(weight * (own + apart[i] * apart[j]))


@kernel
def combine(bank: Bank, n: int, share: Lanes, for_mean: Lanes, weight: Lanes, mean: Vector, cov: Matrix) -> None:
    """The target's position and velocity, and their mean square distance from that. `cov` may be empty."""
    if n == 2:
        _combine(bank, 2, share, for_mean, weight, mean, cov)
    else:
        _combine(bank, n, share, for_mean, weight, mean, cov)


@kernel
def unseen_variance(rules: Rules, bank: Bank, share: Lanes) -> float:
    """Of the position, from what the fixes cannot show: error that lasts, and noise far finer than the motion."""
    table, lanes, source = table_of(rules), lanes_of(bank), source_in(bank, bank.source)
    scale, lasting = exp(lanes[LOG_SCALE]), lasting_error(rules, bank)[0]
    step = scale * (table[WALK] + 0.25 * math.exp(bank.slide) * (table[ROUGHNESS] + table[ACCELERATION]))
    hidden = minimum(rules.model.hidden_noise * step, same(source.usual if source.is_stated else math.inf))
    seen = minimum(share * share * scale * table[ERROR], same(lasting))
    return total(lanes[WEIGHT] * (hidden + lasting - seen)) if source.sensor else 0.0


@kernel
def bank_moments(rules: Rules, bank: Bank, n: int, ahead: float, is_resting: bool, x: Vector, P: Matrix) -> None:
    if not bank.fixes:
        fill(x, 0.0)
        fill(P, 0.0)
        for a in range(n if len(P) else 0):
            P[a, a], P[n + a, n + a] = rules.position_variance, rules.speed_variance
        return
    if ahead > 0.0 and len(P):
        later = bank_at(place_of(new_bank(), 0))
        move_bytes(address_of(later), address_of(bank), bank_bytes(n))
        bank, later.interval = later, later.interval or ahead
        propagate(rules, bank, n, ahead, switch(rules, bank, n, ahead), new_square())
        swerve(rules, bank, n, ahead, 0, 0.0, 0.0)
    share = sensors_share(rules, bank)
    combine(bank, n, share, leading(bank), lanes_of(bank)[WEIGHT], x, P)
    unseen = unseen_variance(rules, bank, share) if len(P) else 0.0
    for a in range(n):
        if not len(P):
            x[a] += ahead * x[n + a]
            continue
        P[a, a] += unseen
        if is_resting:  # the most probable velocity is then none at all
            P[n + a, n + a], x[n + a] = P[n + a, n + a] + x[n + a] ** 2, 0.0
        if bank.unaimed:
            waited = bank.unseen + ahead
            P[a, a] += rules.speed_variance * waited * waited
            P[a, n + a] = P[n + a, a] = rules.speed_variance * waited
            P[n + a, n + a] = rules.speed_variance


@kernel
def moments(setup: Setup, estimate: Vector, x: Vector, P: Matrix) -> None:
    rules, head, axes = rules_at(setup.parameters), head_at(address_of(estimate)), setup.axes
    if head.is_trace:
        read_trace(rules, axes, estimate, x, P)
        return
    if rules.first_bank == axes:
        bank_moments(rules, bank_of(estimate, 0), axes, head.ahead, head.resting, x, P)
        return
    fill(P, 0.0)
    own_x, own_P = vector(4), matrix(4, 4)
    for index in range(bank_count(rules, axes)):
        n = bank_axes(rules, index)
        side = 2 * n if len(P) else 0
        mean, covariance = vector_at(address_of(own_x), 2 * n), matrix_at(address_of(own_P), side, side)
        bank_moments(rules, bank_of(estimate, index), n, head.ahead, head.resting and not index, mean, covariance)
        scatter(axes, index, n, mean, covariance, x, P)


@kernel
def resting_shares(rules: Rules, bank: Bank, n: int) -> Lanes:
    """1 for a hypothesis under which the target rests: nothing moves but what may be the sensor's lasting error."""
    table, (x, P), most = table_of(rules), states_of(bank, n), lasting_error(rules, bank)[1]
    wander, speed_square, known = (
        exp(lanes_of(bank)[LOG_SCALE]) * (table[WALK] + table[ERROR] / rules.model.lasting_memory),
        same(0.0),
        same(0.0),
    )
    for a in range(n, n + min(n, 2)):
        speed_square, known = speed_square + x[a] * x[a], known + P[packed(a, a)]
    still = where_below(speed_square - 4.0 * known, TINY, same(1.0), same(0.0))
    is_error = where_below(wander, TINY, same(0.0), where_below(wander, most, still, same(0.0)))
    return with_lane(
        with_lane(is_error, 1.0, REST), lane(is_error, BURSTING) * (bank.speed_square < lane(known, BURSTING)), BURSTING
    )


@kernel
def describe(setup: Setup, estimate: Vector, columns: Vector) -> None:
    rules, bank = rules_at(setup.parameters), bank_of(estimate, 0)
    table, n, leaders, (x, _) = table_of(rules), rules.first_bank, leading(bank), states_of(bank, rules.first_bank)
    resting, along = resting_shares(rules, bank, n), same(1.0)
    if n > 1:
        speed, push = x[n] * x[n] + x[n + 1] * x[n + 1], x[2 * n] * x[2 * n] + x[2 * n + 1] * x[2 * n + 1]
        forwards = x[n] * x[2 * n] + x[n + 1] * x[2 * n + 1]
        along = minimum(forwards * forwards / (speed * push + TINY * TINY), along)
    weight = lanes_of(bank)[WEIGHT]
    moving = weight * (1.0 - resting)
    columns[0], columns[1] = total(moving * table[IS_STEADY]), total(moving * table[ACCELERATES] * (1.0 - along))
    columns[2], columns[3] = total(moving * table[ACCELERATES] * along), total(moving * table[IS_AGILE])
    columns[4], columns[5] = total(weight * resting), total(moving * table[IS_SUDDEN])
    density = total(
        leaders * motion_unit(rules, bank) * (table[ROUGHNESS] + table[ACCELERATION] + rules.model.steady[0])
    )
    columns[_MODES] = rules.q or density / (bank.interval or 1.0) ** 3
    columns[_MODES + 1 + setup.axes] = math.sqrt(source_in(bank, bank.source).jitter.value)
    for axis in range(setup.axes):
        bank = bank_of(estimate, int(axis >= n))
        source, variance = source_in(bank, bank.source), math.exp(total(leading(bank) * lanes_of(bank)[LOG_SCALE]))
        if source.sensor:
            variance = (
                source.usual
                if source.is_stated
                else variance * source.level.value * source.shape[2 * (axis & 1)] * heaviness(rules)
            )
        columns[_MODES + 1 + axis] = math.sqrt(variance)
