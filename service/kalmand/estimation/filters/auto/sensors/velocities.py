"""Reported speed and course: their noise is learned, and they lose their weight where the positions contradict them."""

import math

from kalmand.estimation.filters.auto.estimate import Bank, Reports, mode_bytes, modes_at, own_modes, packed
from kalmand.estimation.filters.auto.model import Rules
from kalmand.estimation.filters.auto.sensors.noise import GUESSED_WEIGHT, persistence, refine, set_rows, turn_rows
from kalmand.estimation.filters.auto.targets.correction import correct
from kalmand.estimation.filters.auto.targets.modes import MOVING
from kalmand.estimation.filters.auto.targets.rows import Rows
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import of, total
from kalmand.jit.memory import Address, move_bytes

_LONG_GAP, _CLEAR, _LAG_KEPT = 2.0, 10.0, 0.98
_DOUBTED, _PLAUSIBLE, _SWERVING = 0.2, 0.3, (0.0, 0.0, 0.0, 0.5, 0.0, 0.5)
_MEMORY, _SIGNIFICANT, _FAR_BELOW = 12.0, 6.0, 50.0
_WILD, _LEAST_FACTOR, _NOISE_MEMORY = 0.01, 0.01, 50.0


@inline
def lag_of(bank: Bank) -> float:
    """How much older than its position a report is. It shows whenever the velocity changes."""
    return float(bank.reports.lag[0] / (bank.reports.lag[1] + 2.0))


@kernel
def compare(bank: Bank, n: int, dt: float, dx: float, dy: float, vx: float, vy: float) -> float:
    """Check a report against the step to its fix, and return the squared gap. No filter takes part, to be misled."""
    reports: Reports = bank.reports
    ux, uy = 0.5 * (vx + reports.last[0]), 0.5 * (vy + reports.last[1])
    ax, ay = vx - reports.last[0], vy - reports.last[1]
    reports.last[0], reports.last[1] = vx, vy
    if not dt > 0.0 or math.isnan(ux + dx):
        return math.inf
    lag, change = lag_of(bank), ax * ax + ay * ay
    if dt < _LONG_GAP * bank.interval and change * dt * dt > reports.scatter:
        seen = min(max(((dx - ux * dt) * ax + (dy - uy * dt) * ay) / change, -2.0 * dt), 2.0 * dt)
        weight = change * dt * dt / (change * dt * dt + _CLEAR * reports.scatter)
        reports.lag[0], reports.lag[1] = _LAG_KEPT * reports.lag[0] + weight * seen, _LAG_KEPT * reports.lag[1] + weight
    dx, dy = dx - lag * ax, dy - lag * ay
    speed = math.sqrt(ux * ux + uy * uy)
    c, s = (ux / speed, uy / speed) if speed > 0.0 else (1.0, 0.0)
    along, across = c * dx + s * dy - speed * dt, c * dy - s * dx
    reports.count = min(reports.count + 1.0, _MEMORY)
    share = 1.0 / reports.count
    apart = (along - reports.gap[0]) ** 2 + (across - reports.gap[1]) ** 2 if share < 1.0 else 4.0 * n * bank.r
    reports.scatter += share * (apart - reports.scatter)
    if 2.0 < reports.count < _MEMORY:  # the first value was a guess, which may be far too large
        reports.scatter = min(reports.scatter, _FAR_BELOW * apart)
    reports.gap[0] += share * (along - reports.gap[0])
    reports.gap[1] += share * (across - reports.gap[1])
    reports.interval += share * (dt - reports.interval)
    chance = _SIGNIFICANT * 0.5 * share * reports.scatter
    bias = max(reports.gap[0] ** 2 + reports.gap[1] ** 2 - chance, 0.0) / reports.interval**2
    if bias > 4.0 * reports.bias:  # the velocity that they have led to is no better
        for axis in range(n, 2 * n):
            modes_at(own_modes(bank), n)[2][packed(axis, axis)] += bias * of(MOVING)
    reports.bias = bias
    return float(along * along + across * across)


@kernel
def take_report(
    rules: Rules, bank: Bank, n: int, vx: float, vy: float, stated: float, spare: Address, rows: Rows
) -> None:
    reports = bank.reports
    along, across, added = (
        stated * reports.along.value,
        stated * reports.across.value,
        rules.model.distrust * reports.bias,
    )
    if n == 2:
        turn_rows(rows, 2, vx, vy, along + added, across + added)
    else:
        set_rows(rows, 1, 1, along + added, 0.0, 0.0)
    for k in range(4):
        rows.origin[k] = 0.0
    rows.origin[2 * n - 1], rows.origin[n] = vy, vx
    if bank.unaimed:
        bank.unaimed = False
        for axis in range(n, 2 * n):
            modes_at(own_modes(bank), n)[2][packed(axis, axis)] += 1e3 * (vx * vx + vy * vy + along) * of(MOVING)
    rows.lead = -lag_of(bank)
    move_bytes(spare, own_modes(bank), mode_bytes(n))
    correct(spare, own_modes(bank), n, _WILD, rows)
    agreement = persistence(reports.echo, rows)
    for row in range(n):
        level, own = (reports.across, across) if row else (reports.along, along)
        part = own / (own + added)
        score = rows.excess[row] + rows.share[row] * (rows.wild - 2.0 * agreement[row])
        refine(level, part * score, (part * rows.share[row]) ** 2, _NOISE_MEMORY, GUESSED_WEIGHT)
        level.value = min(max(level.value, _LEAST_FACTOR), 1e12)
    if rows.wild > _DOUBTED and rules.in_metres:
        probability, mean, _ = modes_at(spare, n)
        squared = (
            total(probability[0] * (vx - mean[n])) ** 2 + (n - 1) * total(probability[0] * (vy - mean[2 * n - 1])) ** 2
        )
        if squared < (_PLAUSIBLE * rules.model.hardest * bank.interval) ** 2:  # a swerve shows here first
            allow_swerve(spare, n, squared / n, bank.interval)
            correct(spare, own_modes(bank), n, 0.0, rows)


@kernel
def allow_swerve(modes: Address, n: int, squared_change: float, dt: float) -> None:
    """Widen the prediction to take so large a change of velocity, as the work of an acceleration since the last fix."""
    probability, _, covariance = modes_at(modes, n)
    probability[0], agile = 0.5 * (probability[0] + of(_SWERVING)), squared_change * of(_SWERVING) * 2.0
    for a in range(n, 2 * n):
        covariance[packed(a, a)] += agile
        covariance[packed(n + a, a)] += agile * (0.5 / dt)
        covariance[packed(n + a, n + a)] += agile * (1.0 / (dt * dt))
