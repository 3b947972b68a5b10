"""Weighing a fix: it is the target's, from another source, or wild. Each hypothesis learns its scale from it.

The scale's posterior is inverse gamma, so a residual follows Student's t, and the covariance grows with the scale.
The other source, such as a second target under the same id or a reflection, has the lane ELSEWHERE. That lane's weight
is the probability that the target itself has jumped there.
"""

import math

from kalmand.estimation.filters.auto.estimate import (
    LOG_SCALE,
    NEARNESS,
    SCALE_VARIANCE,
    SOURCES,
    SWERVE_RATE,
    TINY,
    WEIGHT,
    WILD_RATE,
    WILD_RUN,
    Bank,
    Source,
    copy_hypothesis,
    lanes_of,
    leading,
    packed,
    source_in,
    states_of,
)
from kalmand.estimation.filters.auto.measuring.noise import log_white
from kalmand.estimation.filters.auto.measuring.parts import (
    HEAVY,
    HPH,
    ORDINARY,
    Part,
    add_score,
    correct,
    log_root_determinant,
    project,
    solve,
    summarise,
    wild_density,
)
from kalmand.estimation.filters.auto.model import BURSTING, DRIFT, ELSEWHERE, SWERVING, Rules, table_of
from kalmand.estimation.filters.auto.motion import plausibility
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import LaneArray, Lanes, exp, lane, log, same, sqrt, total, where_below, with_lane
from kalmand.jit.memory import Vector, vector

_FAR_APART = 1e3
"""The NIS beyond which no Gaussian can stand for both verdicts on a fix, so a hypothesis keeps the likelier."""


@inline
def chance_of_wild(rules: Rules, bank: Bank) -> Lanes:
    """Before the fix is seen. Wild fixes come in runs. A swerve is what makes one real, so it has none."""
    lanes = lanes_of(bank)
    run = lanes[WILD_RUN] / (lanes[WILD_RUN] + rules.model.wild_run)
    return with_lane(run + (1.0 - run) * (lanes[WILD_RATE] + rules.model.rarest), 0.0, SWERVING)


@inline
def keep_likelier(wild: Lanes, nis: Lanes) -> Lanes:
    minor = 1.0 / (1.0 + nis * nis * _FAR_APART**-2)
    kept = where_below(wild, 0.5, minor * wild, wild)
    return kept / (kept + where_below(wild, 0.5, 1.0 - wild, minor * (1.0 - wild)))


@kernel
def learn_rates(rules: Rules, bank: Bank, wild: Lanes) -> None:
    """Each hypothesis counts by its own verdicts, so a count is undone when the hypothesis that made it loses."""
    model, lanes = rules.model, lanes_of(bank)
    lanes[WILD_RATE] += (wild - lanes[WILD_RATE]) * (1.0 / min(bank.fixes + model.wild_weight, model.long_memory))
    lanes[WILD_RUN] = wild * (1.0 + lanes[WILD_RUN])
    swerved = with_lane(same(model.swerve_rate), 1.0, SWERVING)
    lanes[SWERVE_RATE] += (swerved - lanes[SWERVE_RATE]) * (1.0 / model.short_memory)


@kernel
def start_other_source(rules: Rules, bank: Bank, n: int, velocity: Vector) -> None:
    """At the fix, where the swerve has gone, and with about the velocity that was predicted."""
    copy_hypothesis(bank, n, SWERVING, ELSEWHERE)
    (x, P), spread = states_of(bank, n), rules.speed_variance if rules.in_metres else bank.speed_square
    for i in range(n, 3 * n):
        x[i] = with_lane(x[i], velocity[i - n] if i < 2 * n else 0.0, ELSEWHERE)
        for j in range(i + 1):
            variance = velocity[i] + spread if i == j and i < 2 * n else 0.0
            P[packed(i, j)] = with_lane(P[packed(i, j)], variance, ELSEWHERE)


@kernel
def note_other_source(bank: Bank, wild: float, recurs: float) -> None:
    """`recurs` is the probability that the fix, if wild, is from the source of the earlier ones."""
    bank.recurrence += wild * (0.01 + 0.9 * recurs - bank.recurrence) / 7.0
    if wild < 0.5:
        bank.other_run, bank.alternations = 0.0, 0.98 * bank.alternations
    elif recurs < 0.5:
        bank.other_run = 1.0
    else:
        bank.alternations, bank.other_run = bank.alternations + (not bank.other_run), bank.other_run + 1.0


@kernel
def spare_velocity(bank: Bank, n: int, before: Vector, growth: float) -> None:
    """A burst is the sensor's, so under that hypothesis the velocity and its variance do not grow with the scale."""
    (x, P), factor = states_of(bank, n), 1.0 / math.sqrt(growth)
    for i in range(n, 2 * n):
        x[i] = with_lane(x[i], before[i - n] + factor * (lane(x[i], BURSTING) - before[i - n]), BURSTING)
        for j in range(i + 1):
            P[packed(i, j)] *= with_lane(same(1.0), factor if j < n else factor * factor, BURSTING)


@kernel
def learn_scale(bank: Bank, m: int, freedom: Lanes, ordinary: Lanes, heavy: Lanes, near: Lanes, far: Lanes) -> None:
    """`near` and `far` are the logarithms of its growth if the noise is ordinary, and heavy."""
    lanes = lanes_of(bank)
    ordinary, heavy = with_lane(ordinary, 0.0, SWERVING), with_lane(heavy, 0.0, SWERVING)  # it was made to fit
    growth, used = ordinary * near + heavy * far, ordinary + heavy
    spread = ordinary * near * near + heavy * far * far - growth * growth
    lanes[SCALE_VARIANCE] += used * (2.0 / (freedom + float(m)) - lanes[SCALE_VARIANCE]) + spread
    lanes[LOG_SCALE] += growth


@kernel
def take_fix(
    rules: Rules,
    bank: Bank,
    n: int,
    source: Source,
    part: Part,
    noise: Lanes,
    is_gated: bool,
    is_judged: bool,
    teaches: bool,
    work: LaneArray,
) -> Lanes:
    """Returns the probability that it is wild, under each hypothesis. Only a fix that `teaches` changes the scale."""
    model, lanes, (x, P), m, leaders = rules.model, lanes_of(bank), states_of(bank, n), part.count, leading(bank)
    project(bank, n, part, work)
    (near_nis, near_root), (far_nis, far_root) = (
        solve(m, noise, work, ORDINARY),
        solve(m, model.heavy_variance * noise, work, HEAVY),
    )
    # A burst lasts from fix to fix only while it is seen, or a run of wild fixes would leave room for any.
    lanes[SCALE_VARIANCE] += where_below(lanes[WILD_RUN], 0.5, table_of(rules)[DRIFT], same(model.scale_drift))
    freedom, prior, spread = 2.0 / lanes[SCALE_VARIANCE], lanes[WEIGHT] * (1.0 / total(lanes[WEIGHT])), noise
    near, far = log(1.0 + 0.5 * near_nis * lanes[SCALE_VARIANCE]), log(1.0 + 0.5 * far_nis * lanes[SCALE_VARIANCE])
    peak = same(1.0) if m == 2 else sqrt(1.0 + 0.275 * lanes[SCALE_VARIANCE])  # Student's, over the normal's
    peak, power = 1.0 / peak if m == 1 else peak * peak * peak, -0.5 * (freedom + float(m))
    near_tail, far_tail = (1.0 - model.heavy_share) * exp(power * near), model.heavy_share * exp(power * far)
    ordinary, own = peak * near_root * near_tail + TINY, peak * (near_root * near_tail + far_root * far_tail) + TINY
    for i in range(m):
        spread += work[HPH + packed(i, i)] * (1.0 / m)

    anywhere = wild_density(m, work, math.exp(total(leaders * log(spread))), model.wild_from, model.wild_span)
    apart, chance = 1.0 - lane(lanes[NEARNESS], ELSEWHERE), chance_of_wild(rules, bank) * (1.0 * is_gated)
    recurring, scattered = bank.recurrence * lane(own, ELSEWHERE) * apart, (1.0 - bank.recurrence) * anywhere
    other = chance * with_lane(same(recurring), 0.0, ELSEWHERE)
    likelihood = (1.0 - chance) * own + chance * scattered + other
    if not is_judged:  # a prior that was made to fit the fix says nothing of the hypotheses
        weight, evidence = prior, 1.0
    else:
        weight, evidence = prior * likelihood, total(prior * likelihood)
        bank.log_likelihood += math.log(evidence) - log_root_determinant(part)
    wild = 1.0 - (1.0 - chance) * own / likelihood
    # Under any hypothesis a fix may be the other source's, and that is how likely it is to teach that lane.
    taught = (lane(weight * (1.0 - wild), ELSEWHERE) + total(prior * other)) / evidence
    used = 1.0 - keep_likelier(
        with_lane(wild, apart * (1.0 - taught) + (1.0 - apart) * lane(wild, ELSEWHERE), ELSEWHERE), near_nis
    )
    ordinary = used * ordinary / own

    doubted, recurs = total(leaders * wild * likelihood), recurring / (recurring + total(leaders * scattered) + TINY)
    miss, reach = 0.0, bank.unseen**2 / 3.0 + TINY
    for i in range(m):
        slope = TINY
        for a in range(n):
            slope += part.H[i, a] ** 2
        miss += part.y[i] ** 2 / (slope * m * reach)
    jump = model.jump_rate * plausibility(rules, bank, bank.unseen, miss) + model.wild_rate * (bank.fixes == 1)
    is_new = bank.unseen > 0.0 and doubted * (1.0 - recurs) > 0.3 * total(leaders * likelihood)
    is_new = is_new and max(jump * total(leaders * anywhere), model.rarest * evidence) > lane(
        weight * (1.0 - wild), ELSEWHERE
    )
    elsewhere = jump * total(leaders * anywhere) if is_new else lane(weight, ELSEWHERE) + jump * recurs * doubted
    weight = with_lane(weight, elsewhere, ELSEWHERE)
    lanes[WEIGHT] = weight * (1.0 / total(weight)) + TINY

    tail = near_tail * (1.0 + near_nis / freedom) + far_tail * (1.0 + far_nis / freedom)
    if m != 2:
        tail = (1.0 - model.heavy_share) * exp(-0.5 * freedom * near) + model.heavy_share * exp(-0.5 * freedom * far)
    summarise(part, work, leaders, noise, total(prior * tail))
    growth, velocity, own_velocity = same(1.0), vector(2 * n), vector(n)
    if teaches:
        expected, before = log(1.0 + 0.5 * m * lanes[SCALE_VARIANCE]), log_white(bank, source)
        add_score(
            part, work, ORDINARY, with_lane(lanes[WEIGHT] * ordinary * noise, 0.0, SWERVING), exp(expected - near)
        )
        # Another sensor's noise is for its level to learn, unless so many take turns that none keeps its place.
        if not bank.source or source.fixes == 1 < bank.fixes - SOURCES or source_in(bank, 0).idle > model.short_memory:
            learn_scale(bank, m, freedom, ordinary, used - ordinary, near - expected, far - expected)
        growth = exp(log_white(bank, source) - before)
    for a in range(n):
        own_velocity[a], velocity[a] = lane(x[n + a], BURSTING), part.centre[n + a]
        velocity[n + a] = total(with_lane(leaders, 0.0, SWERVING) * P[packed(n + a, n + a)]) if is_new else 0.0
    correct(bank, n, m, ordinary, used - ordinary, growth, work)
    spare_velocity(bank, n, own_velocity, lane(growth, BURSTING))
    learn_rates(rules, bank, wild)
    bank.has_new_source = is_new
    if is_new:
        start_other_source(rules, bank, n, velocity)
        wild = with_lane(wild, 0.0, ELSEWHERE)
    note_other_source(bank, total(lanes[WEIGHT] * wild), recurs)
    return wild
