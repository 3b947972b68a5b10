"""What `auto` does with a measurement: step each bank to its time, then weigh its parts one after another."""

import math

from kalmand.estimation.filters.auto.estimate import (
    TINY,
    WEIGHT,
    WILD_RUN,
    Bank,
    bank_axes,
    bank_bytes,
    bank_count,
    bank_of,
    head_at,
    lanes_of,
    leading,
    packed,
    source_in,
    state_index,
    states_of,
)
from kalmand.estimation.filters.auto.measuring.fixes import take_fix
from kalmand.estimation.filters.auto.measuring.noise import (
    find_source,
    heaviness,
    learn_lasting,
    learn_noise,
    log_white,
    set_noise,
)
from kalmand.estimation.filters.auto.measuring.parts import FIX, HEIGHT, RATE, Part, new_part, new_work, select, whiten
from kalmand.estimation.filters.auto.measuring.reports import learn_lead, take_report
from kalmand.estimation.filters.auto.model import SWERVING, Rules, rules_at
from kalmand.estimation.filters.auto.motion import new_square, propagate, swerve
from kalmand.estimation.filters.auto.publishing import new_bank, resting_shares
from kalmand.estimation.filters.auto.starting import aim, begin_bank, find_scale
from kalmand.estimation.filters.auto.switching import find_leaders, learn_habits, switch
from kalmand.estimation.filters.auto.tracing import Passage, call_trace, new_passage
from kalmand.estimation.interface import Innovation, Observation, Setup, noise
from kalmand.estimation.models.sensors.residuals import linearised_residual
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import LaneArray, lane, minimum, place_of, same, total, with_lane
from kalmand.jit.memory import Address, Vector, address_of, matrix, move_bytes, vector

Parts = tuple[Part, Part, Part]
_STOPS_ABOVE, _MOVES_BELOW = 0.9, 0.3
_ALTERNATIONS_OF_A_CONFLICT = 2.5
_FIXES_TO_POOL = 8


@inline
def keep_copy(bank: Bank, n: int, copy: Address) -> None:
    if copy:
        move_bytes(copy, address_of(bank), bank_bytes(n))


@kernel
def step(rules: Rules, bank: Bank, n: int, passage: Passage, cross: LaneArray) -> None:
    dt = passage.dt
    keep_copy(bank, n, passage.before)
    bank.waited, bank.unseen, passage.cross = bank.waited + dt, bank.unseen + dt, 0
    if dt > 0.0 and bank.fixes:
        if bank.fixes < _FIXES_TO_POOL and bank.waited > 3.0 * bank.interval:  # the first fixes came in a bunch
            bank.interval = min(bank.waited, 30.0 * bank.interval) if bank.fixes > 2 and bank.interval else bank.waited
        bank.interval = bank.interval or dt
        entering = switch(rules, bank, n, dt)
        keep_copy(bank, n, passage.mixed)
        propagate(rules, bank, n, dt, entering, cross)
        passage.cross = place_of(cross, 0)


@kernel
def size_swerve(rules: Rules, bank: Bank, n: int, dt: float, parts: Parts, fix_noise: float) -> None:
    """By the part that is the greatest surprise. A swerve may date from any time since the last sound fix."""
    (x, P), lead, span = states_of(bank, n), bank.reports.lead.value, bank.unseen if parts[FIX].count else dt
    lanes, reach = lanes_of(bank), span * span / 3.0 - lead * span + lead * lead
    lanes[WEIGHT] *= with_lane(same(1.0), min(span / dt, 1.0 / lane(lanes[WEIGHT], SWERVING)), SWERVING)
    rows, most, miss, known = 0, -1.0, 0.0, 0.0
    for kind in range(3):
        part, nis, own_miss, own_known = parts[kind], 0.0, 0.0, 0.0
        for i in range(part.count):
            y, variance, gain = part.y[i], fix_noise if kind == FIX else 1.0, TINY
            for k in range(part.columns):
                y, gain = (
                    y - part.H[i, k] * (lane(x[k], SWERVING) - part.centre[k]),
                    gain + part.H[i, k] ** 2 * (reach if k < n else 1.0),
                )
                for j in range(part.columns):
                    variance += part.H[i, k] * lane(P[packed(k, j)], SWERVING) * part.H[i, j]
            nis, own_miss, own_known = nis + y * y / variance, own_miss + y * y / gain, own_known + variance / gain
        if part.count and nis > most:
            rows, most, miss, known = part.count, nis, own_miss, own_known / part.count
    swerve(rules, bank, n, span, 0 if bank.unaimed else rows, miss, known)


@kernel
def note_step(rules: Rules, bank: Bank, n: int, observation: Observation, fix: Part) -> bool:
    """True if the fix repeats the last. That says it is rounded, and would make the scale shrink without end."""
    square = 0.0
    for a in range(0 if observation.measure else fix.count):
        square += (observation.z[fix.row[a]] - bank.last_fix[a]) ** 2
        bank.last_fix[a] = observation.z[fix.row[a]]
    is_repeat = not observation.measure and (not square or (observation.repeats and not fix.row[0]))
    bank.repeats += (is_repeat - bank.repeats) / min(bank.fixes + 2.0, rules.model.short_memory)
    if square and not is_repeat:
        bank.grain = min(bank.grain or math.inf, square)
    return is_repeat


@kernel
def weigh(rules: Rules, bank: Bank, n: int, observation: Observation, parts: Parts, passage: Passage) -> None:
    """Update a bank that has been stepped, and set each part's NIS and probability of being wild."""
    (fix, report, height), model, lanes, work, rate = parts, rules.model, lanes_of(bank), new_work(), vector(3)
    is_gated, is_reported = not math.isinf(observation.threshold), report.count > 0 and not observation.measure
    source, noises, is_repeat, was_unscaled = source_in(bank, bank.source), same(1.0), False, bank.unscaled
    if fix.count:
        source, is_repeat = find_source(rules, bank, observation, fix), note_step(rules, bank, n, observation, fix)
        if is_reported:
            learn_lead(rules, bank, observation, fix, report)
        else:
            bank.reports.count, bank.reports.last[0], bank.reports.last[1] = 0, 0.0, 0.0
        if bank.unscaled and not is_repeat:
            find_scale(rules, bank, n, fix)
    is_aimed_now = bank.unaimed and aim(rules, bank, n, fix, report)
    passage.is_afresh = is_aimed_now or was_unscaled
    if fix.count:
        noises = set_noise(rules, bank, n, observation, source, fix, rate)
    for i in range(report.count if is_reported else 0):
        report.R[i, i] *= bank.reports.noise.value
    whiten(report)
    whiten(height)
    if bank.swerve_is_open:
        size_swerve(rules, bank, n, passage.dt, parts, lane(noises, SWERVING))
    keep_copy(bank, n, passage.predicted)

    wild, white, was_wild = (
        same(0.0),
        math.exp(total(leading(bank) * log_white(bank, source))) if source.sensor else 0.0,
        lanes[WILD_RUN],
    )
    if fix.count:
        is_judged = not (bank.unaimed or was_unscaled)
        teaches = is_judged and not (is_repeat or observation.suspected)
        wild = take_fix(rules, bank, n, source, fix, noises, is_gated and is_judged, is_judged, teaches, work)
        if teaches:
            learn_noise(rules, bank, observation, source, fix, rate, white)
    bank.unaimed = bank.unaimed and not is_aimed_now
    for kind in (HEIGHT, RATE):
        if parts[kind].count:  # what comes with a wild fix is most likely wild too
            chance = (model.rarest + 0.9 * wild) * (1.0 * is_gated)
            take_report(rules, bank, n, parts[kind], chance, kind == RATE, kind == RATE and is_reported, work)
    fix.wild = total(lanes[WEIGHT] * wild)
    bank.was_wrong = (
        fix.count > 0
        and fix.wild < 0.5
        and bank.unseen > 1.5 * bank.waited
        and total(lanes[WEIGHT] * minimum(was_wild, same(1.0))) < 0.5
    )
    find_leaders(rules, bank, n, white)
    if fix.count:
        if not was_unscaled:
            learn_habits(rules, bank, n)
        learn_lasting(rules, bank, observation, source, fix.count)
        bank.fixes = min(bank.fixes + (not bank.unscaled), 1 << 30)
        memory = min(max(bank.fixes, 2), model.short_memory)
        bank.interval += (min(bank.waited, 4.0 * bank.interval) - bank.interval) / memory
        bank.interval = bank.interval if bank.interval > 1e-30 else 0.0
        bank.unseen, bank.waited = bank.unseen * fix.wild, 0.0


@kernel
def velocity_change(rules: Rules, bank: Bank, n: int, known_before: float) -> float:
    """The probability that the velocity is changing by more than it can be measured to.

    Its changes are summed over the time in which the filter forgets them, and compared with its variance.
    """
    weight, (x, P), change, known, speed = leading(bank), states_of(bank, n), 0.0, TINY, 0.0
    for a in range(n, n + min(n, 2)):
        known += total(weight * P[packed(a, a)])
    kept = min(known / known_before, 1.0)
    for a in range(min(n, 2)):
        velocity = total(weight * x[n + a])
        bank.change[a] = kept * bank.change[a] + velocity - bank.velocity[a]
        bank.velocity[a], change, speed = velocity, change + bank.change[a] ** 2, speed + velocity**2
    ratio = change / (rules.model.maneuver_size * known + rules.model.maneuver_share**2 * speed)
    bank.maneuver = max(ratio / (1.0 + ratio), rules.model.maneuver_lasting * kept**0.25 * bank.maneuver) * (
        bank.fixes > _FIXES_TO_POOL
    )
    return bank.maneuver


@kernel
def tell(
    rules: Rules, bank: Bank, observation: Observation, parts: Parts, decides: bool, innovation: Innovation
) -> None:
    """The part that `decides` gives the measurement its verdict. A wild one beside it has no residual."""
    for kind in range(3):
        part = parts[kind]
        if part.count and decides:
            innovation.used, innovation.findings.wild = part.wild < 0.5, part.wild
        if part.count and (decides or part.wild < 0.5):
            innovation.nis, decides = innovation.nis + part.nis, False
            for i in range(part.count):
                innovation.whitened[part.row[i]] = part.y[i]
    fix, source = parts[FIX], source_in(bank, bank.source)
    white = heaviness(rules) * math.exp(total(leading(bank) * log_white(bank, source))) if fix.count else 0.0
    if fix.count and not fix.row[0]:
        innovation.findings.noise = white
    if fix.count and bank.fixes > _FIXES_TO_POOL and not observation.noise_given:
        innovation.noise_weight = 1.0
        for i in range(fix.count):
            row, own = fix.row[i], white
            if observation.measure:  # the pool keeps the shape of its noise, and each residual votes for more or less
                own *= noise(observation)[row, row] / source.usual * math.exp(min(fix.y[i] ** 2, 9.0) - 1.0)
            innovation.noise[row] = own


@kernel
def conclude(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    rules, head, bank, findings = (
        rules_at(setup.parameters),
        head_at(address_of(estimate)),
        bank_of(estimate, 0),
        innovation.findings,
    )
    resting = total(lanes_of(bank)[WEIGHT] * resting_shares(rules, bank, rules.first_bank))
    head.resting = not (bank.unaimed or bank.unscaled) and resting > (_MOVES_BELOW if head.resting else _STOPS_ABOVE)
    head.conflict = bank.alternations > (0.5 if head.conflict else _ALTERNATIONS_OF_A_CONFLICT)
    findings.resting, findings.conflict, findings.revised = head.resting, head.conflict, bank.was_wrong
    # A source that has taken turns with the target's own must stay far longer before it is believed.
    if bank.other_run >= setup.restart_after * (4 if bank.alternations > 0.5 else 1) and not observation.suspected:
        findings.restart_with = setup.restart_after


@inline
def start_height(rules: Rules, bank: Bank, observation: Observation) -> None:
    for row in range(0 if observation.measure else observation.size):
        if observation.component[row] == 2:
            x, P = vector(2), matrix(2, 2)
            x[0], x[1], P[0, 1], P[1, 0] = observation.z[row], 0.0, 0.0, 0.0
            P[0, 0], P[1, 1] = noise(observation)[row, row], rules.speed_variance
            begin_bank(rules, bank, 1, observation, x, P)


@kernel
def update(setup: Setup, estimate: Vector, observation: Observation, innovation: Innovation) -> None:
    rules, head, axes, size = rules_at(setup.parameters), head_at(address_of(estimate)), setup.axes, setup.size
    x, y, H = vector(size), vector(observation.size), matrix(observation.size, size)
    parts, passage, cross, decides = (new_part(), new_part(), new_part()), new_passage(), new_square(), True
    passage.before = passage.mixed = passage.predicted = 0
    if observation.trace:
        passage.before, passage.mixed = place_of(new_bank(), 0), place_of(new_bank(), 0)
        passage.predicted = place_of(new_bank(), 0)
    passage.dt, head.ahead, innovation.nis, innovation.used, innovation.findings.wild = head.ahead, 0.0, 0.0, True, 0.0
    for i in range(observation.size):
        innovation.whitened[i], innovation.noise[i] = math.nan, 0.0
    for index in range(bank_count(rules, axes)):
        bank, n = bank_of(estimate, index), bank_axes(rules, index)
        passage.is_afresh = not bank.fixes
        if bank.fixes:
            step(rules, bank, n, passage, cross)
            read_centre(rules, estimate, axes, x)
            linearised_residual(observation, x, y, H)
            for kind in range(3):
                select(observation, axes, index, n, kind, x, y, H, parts[kind])
                parts[kind].count *= innovation.used  # the height of a wild position is no better
            known = velocity_variance(bank, n)
            weigh(rules, bank, n, observation, parts, passage)
            tell(rules, bank, observation, parts, decides, innovation)
            decides = decides and not (parts[FIX].count or parts[RATE].count or parts[HEIGHT].count)
            if not index:
                innovation.maneuver = velocity_change(rules, bank, n, known)
                conclude(setup, estimate, observation, innovation)
        elif innovation.used:
            start_height(rules, bank, observation)
        if observation.trace:
            passage.is_resting = head.resting and not index
            call_trace(setup.trace, (rules, bank, index, n, passage, observation.trace))


@inline
def velocity_variance(bank: Bank, n: int) -> float:
    variance = TINY
    for a in range(n, n + min(n, 2)):
        variance += total(leading(bank) * states_of(bank, n)[1][packed(a, a)])
    return variance


@kernel
def read_centre(rules: Rules, estimate: Vector, axes: int, x: Vector) -> None:
    """Where a measurement is linearised."""
    for index in range(bank_count(rules, axes)):
        bank, n = bank_of(estimate, index), bank_axes(rules, index)
        weight = leading(bank) if bank.fixes else same(0.0)
        for i in range(2 * n):
            x[state_index(axes, index, n, i)] = total(weight * states_of(bank, n)[0][i])
