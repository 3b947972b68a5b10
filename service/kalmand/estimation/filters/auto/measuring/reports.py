"""The parts of a measurement beside its fix: a reported velocity, a range rate, a height.

Their noise does not follow the scale. That of a reported velocity is learned as a factor on the stated one.
Under one hypothesis reports have nothing to do with the target, as when it reverses or the unit is wrong.
"""

import math

from kalmand.estimation.filters.auto.estimate import TINY, WEIGHT, Bank, lanes_of, leading, packed
from kalmand.estimation.filters.auto.measuring.noise import refine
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
from kalmand.estimation.filters.auto.model import DEAF, Rules
from kalmand.estimation.interface import Observation
from kalmand.jit.decorators import kernel
from kalmand.jit.lanes import LaneArray, Lanes, exp, lane, log, same, total, with_lane


@kernel
def learn_lead(rules: Rules, bank: Bank, observation: Observation, fix: Part, report: Part) -> None:
    """The step between two fixes is their mean reported velocity times dt, less the lead times its change.

    No filter takes part in this regression, so none can mislead it.
    """
    reports, dt, change, along, miss = bank.reports, bank.waited, 0.0, 0.0, 0.0
    for a in range(min(fix.count, report.count, 2)):
        position, velocity = observation.z[fix.row[a]], observation.z[report.row[a]]
        gap, turned = (
            position - reports.last_fix[a] - 0.5 * dt * (velocity + reports.last[a]),
            velocity - reports.last[a],
        )
        change, along, miss = (
            change + turned * turned,
            along - gap * turned,
            miss + (gap + reports.lead.value * turned) ** 2,
        )
        reports.last_fix[a], reports.last[a] = position, velocity
    reports.count = min(reports.count + 1, int(rules.model.short_memory))
    if reports.count > 1 and 0.0 < dt < 2.0 * bank.interval:
        if reports.count > 3 and change * dt * dt > reports.scatter:
            weight = change * dt * dt / (change * dt * dt + 10.0 * reports.scatter)
            reports.lead.weight = min(reports.lead.weight + weight, rules.model.short_memory)
            seen = min(max(along / change, -2.0 * dt), 2.0 * dt)
            reports.lead.value += weight * (seen - reports.lead.value) / (reports.lead.weight + 2.0)
        reports.scatter += (miss - reports.scatter) / min(reports.count - 1, 12)


@kernel
def take_report(
    rules: Rules, bank: Bank, n: int, part: Part, chance: Lanes, is_rate: bool, is_learned: bool, work: LaneArray
) -> None:
    """`chance` is the probability that it is wild, before it is seen."""
    model, lanes, m, leaders, one = rules.model, lanes_of(bank), part.count, leading(bank), same(1.0)
    project(bank, n, part, work)
    (near_nis, near_root), (far_nis, far_root) = (
        solve(m, one, work, ORDINARY),
        solve(m, model.heavy_variance * one, work, HEAVY),
    )
    near, far = (1.0 - model.heavy_share) * exp(-0.5 * near_nis), model.heavy_share * exp(-0.5 * far_nis)
    ordinary, heavy, spread = (1.0 - chance) * near_root * near, (1.0 - chance) * (far_root * far + TINY), one
    for i in range(m):
        spread += work[HPH + packed(i, i)] * (1.0 / m)
    anywhere = wild_density(m, work, math.exp(total(leaders * log(spread))), model.wild_from, model.wild_span)
    likelihood, prior = ordinary + heavy + chance * anywhere, lanes[WEIGHT] * (1.0 / total(lanes[WEIGHT]))
    hears = with_lane(one, 0.0, DEAF) if is_rate else one
    ordinary, heavy = hears * ordinary / likelihood, hears * heavy / likelihood
    heard = total(hears * prior * likelihood) / total(hears * prior)
    part.wild = 1.0 - total(prior * likelihood * (ordinary + heavy)) / total(hears * prior * likelihood)
    weight = prior * (hears * likelihood + (1.0 - hears) * (model.trust * heard))
    lanes[WEIGHT] = weight * (1.0 / total(weight)) + TINY
    bank.log_likelihood += math.log(total(weight)) - log_root_determinant(part)
    summarise(part, work, leaders, one, total(prior * (near + far)))
    if is_learned:
        add_score(part, work, ORDINARY, lanes[WEIGHT] * ordinary, one)
        add_score(part, work, HEAVY, model.heavy_variance * lanes[WEIGHT] * heavy, one)
        excess = share = 0.0
        for i in range(m):
            excess, share = excess + part.excess[i, i], share + part.share[i, i]
        refine(bank.reports.noise, excess, share * share / m, model.long_memory)
        is_deaf = lane(lanes[WEIGHT], DEAF) > 0.5
        # If they are wild, or have long been at odds with the fixes, then that is what their noise is like.
        bank.reports.unheard = max(bank.reports.unheard + (1 if is_deaf else -1), 0)
        if is_deaf and (
            part.wild > 0.5 or bank.reports.unheard > min(5.0 + (bank.fixes / 16.0) ** 2, 3.0 * model.short_memory)
        ):
            bank.reports.noise.value, bank.reports.noise.weight = 3.0 * bank.reports.noise.value, 0.0
        bank.reports.noise.value = min(max(bank.reports.noise.value, 1e-3), 1e12)
    correct(bank, n, m, ordinary, heavy, one, work)
