"""How the hypotheses trade probability over a step, and mix their states: the interacting multiple model.

What ends goes into one pool, and what begins is drawn from it, so the work grows with the number of hypotheses and not
with its square. Only hypotheses near the most probable one join the pool. One that is far off, such as a jump that the
next fix has yet to confirm, stays apart, since no Gaussian could stand for both.
"""

import math

from kalmand.estimation.filters.auto.estimate import (
    LOG_SCALE,
    NEARNESS,
    ODDS,
    SCALE_VARIANCE,
    SWERVE_RATE,
    TINY,
    WEIGHT,
    WILD_RATE,
    Bank,
    copy_hypothesis,
    lanes_of,
    leading,
    packed,
    states_of,
)
from kalmand.estimation.filters.auto.model import (
    BURSTING,
    ENTERING,
    INHERITING,
    LEAVING,
    MOVES,
    RUNG,
    SWERVED,
    SWERVING,
    Rules,
    table_of,
)
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import LANES, Lanes, exp, lane, maximum, minimum, same, scratch, total, where_below, with_lane

_new_state = scratch(9)


@inline
def mix_states(bank: Bank, n: int, pool: Lanes, entering: Lanes) -> None:
    """The third state does not outlive its motion, so what enters has 0 there."""
    (x, P), apart, staying = states_of(bank, n), _new_state(), 1.0 - entering
    for i in range(3 * n):
        apart[i] = (total(pool * x[i]) if i < 2 * n else 0.0) - x[i]
        x[i] += entering * apart[i]
        for j in range(i + 1):
            spread, at = apart[i] * apart[j], packed(i, j)
            pooled = total(pool * (P[at] + spread)) if i < 2 * n else 0.0
            P[at] = staying * (P[at] + entering * spread) + entering * pooled


@kernel
def next_odds(rules: Rules, bank: Bank, n: int, pool: Lanes) -> Lanes:
    """Of each kind of motion to come next. One without a velocity can follow only from a low speed."""
    table, (x, P) = table_of(rules), states_of(bank, n)
    speed_square, known = 0.0, TINY
    for a in range(n):
        speed_square, known = speed_square + total(pool * x[n + a]) ** 2, known + total(pool * P[packed(n + a, n + a)])
    stops = 1.0 / (1.0 + min(speed_square / (rules.model.stopping * known), 1e50) ** 2)
    odds = (lanes_of(bank)[ODDS] + rules.model.odds_weight * table[ENTERING]) * maximum(table[MOVES], same(stops))
    return odds * (1.0 / total(odds))


@kernel
def switch(rules: Rules, bank: Bank, n: int, dt: float) -> Lanes:
    """Returns the share of each hypothesis that is new."""
    table, lanes, steps = table_of(rules), lanes_of(bank), dt / bank.interval
    latest, earlier = lane(lanes[WEIGHT], SWERVING), lane(lanes[WEIGHT], SWERVED)
    if latest > earlier:
        copy_hypothesis(bank, n, SWERVING, SWERVED)
    weight = with_lane(with_lane(lanes[WEIGHT], latest + earlier, SWERVED), 0.0, SWERVING)
    expected = rules.in_metres * dt / (rules.model.swerve_time * (1.0 + bank.fixes / rules.model.wild_weight))
    near, swerves = weight * lanes[NEARNESS], lanes[SWERVE_RATE] * steps + expected
    swerving = near * swerves / (1.0 + swerves)
    leaving = (near - swerving) * maximum(1.0 - exp(-steps * table[LEAVING]), same(TINY))
    pool = leaving * (1.0 / total(leaving))
    arriving = with_lane(total(leaving) * next_odds(rules, bank, n, pool), total(swerving) + TINY, SWERVING)
    lanes[WEIGHT] = maximum(weight - swerving - leaving, same(TINY * TINY)) + arriving
    entering = arriving / lanes[WEIGHT]

    if n == 2:
        mix_states(bank, 2, pool, entering)
    else:
        mix_states(bank, n, pool, entering)
    for row in range(WILD_RATE, NEARNESS):
        lanes[row] += entering * (total(pool * lanes[row]) - lanes[row])
    lanes[NEARNESS] += entering * (1.0 - lanes[NEARNESS])
    # Each kind of motion has its own idea of the scale, and most are drawn towards that of the one before.
    share, apart = entering * table[INHERITING], total(pool * lanes[LOG_SCALE]) - lanes[LOG_SCALE]
    spread = rules.model.inheriting * apart * apart
    pooled = total(pool * (lanes[SCALE_VARIANCE] + spread))
    lanes[SCALE_VARIANCE] = (1.0 - share) * (lanes[SCALE_VARIANCE] + share * spread) + share * pooled
    lanes[LOG_SCALE] += share * apart
    return entering


@kernel
def find_leaders(rules: Rules, bank: Bank, n: int, noise: float) -> None:
    """Say how near each hypothesis is to the most probable. A swerve or a jump leads only if those are a majority."""
    lanes, (x, P) = lanes_of(bank), states_of(bank, n)
    weight = lanes[WEIGHT]
    is_sudden = lane(weight, SWERVING) + lane(weight, SWERVED) + lane(weight, LANES - 1) > 0.5
    first, end = (SWERVING, LANES) if is_sudden else (0, SWERVING)
    leader, distance = first, same(0.0)
    for other in range(first, end):
        leader = other if lane(weight, other) > lane(weight, leader) else leader
    for a in range(n):
        own, apart = lane(P[packed(a, a)], leader), x[a] - lane(x[a], leader)
        # A hypothesis that knows next to nothing is not near to all others for that.
        distance += apart * apart / (own + minimum(P[packed(a, a)], same(rules.model.nearness * (own + noise))) + TINY)
    distance *= 1.0 / (n * rules.model.nearness)
    lanes[NEARNESS] = exp(-distance * distance)


@kernel
def learn_habits(rules: Rules, bank: Bank, n: int) -> None:
    """After a fix: which motions this target goes in for, how hard, and at what speed."""
    model, table, lanes, (x, P), weight = (
        rules.model,
        table_of(rules),
        lanes_of(bank),
        states_of(bank, n),
        leading(bank),
    )
    switches = where_below(table[ENTERING], TINY, same(0.0), weight * table[LEAVING])
    lanes[ODDS] += switches - lanes[ODDS] * (1.0 / model.long_memory)
    bank.slide += model.sliding[0] * total(weight * table[RUNG]) - model.sliding[1] * bank.slide
    bank.slide = min(bank.slide, math.log(model.steady[1] * model.steady[1]))
    memory = min(max(bank.fixes / 3.0, 1.0), model.short_memory)
    bank.calm_scale += (lane(lanes[LOG_SCALE], BURSTING) - bank.calm_scale) / memory
    square = 0.0
    for a in range(n):
        square += total(weight * x[n + a]) ** 2 - total(weight * P[packed(n + a, n + a)])
    square = max(square, 0.0) * (1.0 - lane(weight, SWERVING))
    # A speed that the target has shown it can reach stays possible long after.
    bank.speed_square += (square - bank.speed_square) / (2.0 if square > bank.speed_square else model.long_memory / 2.0)
