"""Forecasts, which the modes alone make too bold: they are fitted to the next fix, not to the next minute.

Each track checks how much of its acceleration has lasted so far, and forecasts with that share of it. The region is
the one that the modes fill to 95%, within what the target's speed allows.
"""

import math

from kalmand.estimation.filters.auto.estimate import Bank, modes_at, own_modes, packed
from kalmand.estimation.filters.auto.model import Rules
from kalmand.estimation.filters.auto.sensors.velocities import lag_of
from kalmand.estimation.filters.auto.targets.modes import combine
from kalmand.estimation.numerics.linalg import add_scaled
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import exp, same, total
from kalmand.jit.memory import Address, Matrix, Vector, matrix, vector

_OUTSIDE, _NARROWEST, _WIDEST = 0.04, 0.1, 2.0
_REGION = -math.log(0.05)
_FIXES_TO_CHECK, _CHECKS_KEPT, _FIRST_CHECKS = 4.0, 0.97, 4.0
_SLOWEST = 1.5  # m/s
_CHECKS_A_SWERVE = 2.0  # one that straddles two checks is twice what each of them sees


@inline
def direction(vx: float, vy: float) -> tuple[float, float]:
    speed = math.sqrt(vx * vx + vy * vy)
    return (vx / speed, vy / speed) if speed > 0.0 else (1.0, 0.0)


@kernel
def check_forecast(rules: Rules, bank: Bank, n: int, dt: float, x: Vector) -> None:
    """After a fix, with the mean. Every few, compare where the target is with where it was heading."""
    past, lead = bank.hindsight, max(-lag_of(bank), 0.0)
    past.age += dt
    if past.age < _FIXES_TO_CHECK * bank.interval:
        return
    age, (c, s) = past.age, direction(past.velocity[0], past.velocity[1])
    ex = x[0] - past.position[0] - age * past.velocity[0]
    ey = (n - 1) * (x[n - 1] - past.position[1]) - age * past.velocity[1]
    for k in range(n if past.acceleration[0] else 0):
        fade = (rules.model.across_fade if k else rules.model.along_fade) if rules.in_metres else age
        ux, uy = (-s, c) if k else (c, s)
        expected = (ux * past.acceleration[0] + uy * past.acceleration[1]) * age * age / (2.0 + age / fade)
        lasted = min(max((ux * ex + uy * ey) / (expected or 1.0), -1.0), 2.0)
        past.lasted[k] = _CHECKS_KEPT * past.lasted[k] + abs(expected) * lasted
        past.expected[k] = _CHECKS_KEPT * past.expected[k] + abs(expected)
    if past.acceleration[0]:
        change = (x[n] - past.velocity[0]) ** 2 + (n - 1) * (x[2 * n - 1] - past.velocity[1]) ** 2
        share = 1.0 / (_CHECKS_KEPT * past.checks + 1.0)
        past.swerves[0] += share * (change - past.swerves[0])
        past.swerves[1] += share * (change * change - past.swerves[1])
    past.checks, past.age = _CHECKS_KEPT * past.checks + (past.acceleration[0] != 0.0), 0.0
    for a in range(n):
        past.position[a], past.velocity[a], past.acceleration[a] = x[a], x[n + a] + lead * x[2 * n + a], x[2 * n + a]


@kernel
def temper(rules: Rules, bank: Bank, n: int, ahead: float, x: Vector) -> None:
    """Draw the modes' forecast x towards dead reckoning from the newest velocity that is known."""
    past, now, lead = bank.hindsight, vector(3 * n), min(max(-lag_of(bank), 0.0), ahead)
    combine(own_modes(bank), n, now, matrix(0, 0))
    c, s = direction(now[n], (n - 1) * now[2 * n - 1])
    extra = vector(2)
    for order in range(2):
        for a in range(n):
            velocity = now[n + a] + lead * now[2 * n + a]
            extra[a] = x[order * n + a] - (velocity if order else now[a] + ahead * velocity)
        for k in range(n):
            ux, uy = (-s, c) if k else (c, s)
            seen = past.lasted[k] / past.expected[k] if past.expected[k] else 0.0
            share = (past.checks * seen + _FIRST_CHECKS * rules.model.lasting) / (past.checks + _FIRST_CHECKS)
            beyond = ux * extra[0] + (n - 1) * uy * extra[n - 1]
            if lead and beyond * (ux * now[2 * n] + (n - 1) * uy * now[3 * n - 1]) < 0.0:
                share = 0.0  # an acceleration that fades early must not undo what was reported
            lost = (1.0 - min(max(share, 0.0), 1.0)) * beyond
            x[order * n] -= lost * ux
            x[order * n + n - 1] -= (n - 1) * lost * uy


@kernel
def size_region(rules: Rules, bank: Bank, modes: Address, n: int, ahead: float, x: Vector, P: Matrix) -> float:
    """A rare swerve can make up most of the variance. Scale P to the 95% region of the modes, and return the scale."""
    probability, mean, covariance = modes_at(modes, n)
    spread = same(1e-300)
    for a in range(n):
        spread += covariance[packed(a, a)] + (mean[a] - x[a]) * (mean[a] - x[a])
    whole = total(probability[0] * spread)
    steepness, scale = _REGION * whole / spread, _NARROWEST
    for _ in range(6):  # Newton's method on the logarithm of the probability outside, which is convex
        outside = probability[0] * exp(0.0 - scale * steepness)
        scale += math.log(total(outside) / _OUTSIDE) * total(outside) / total(outside * steepness)
        scale = min(max(scale, _NARROWEST), _WIDEST)
    if rules.in_metres and n == 2:
        now, known = vector(4), matrix(4, 4)
        combine(own_modes(bank), n, now, known)
        reach = rules.model.straying**2 * (now[2] ** 2 + now[3] ** 2 + _SLOWEST**2) / _REGION
        scale = min(
            scale, 2.0 * (known[0, 0] + known[1, 1] + (0.5 * reach + known[2, 2] + known[3, 3]) * ahead**2) / whole
        )
    add_scaled(scale - 1.0, P, P)
    past = bank.hindsight
    if past.checks > _FIRST_CHECKS and past.swerves[1] > 0.0:
        # The two means give the size and the number of the swerves that this target makes, calm as it may be now.
        size = past.swerves[1] / (2.0 * past.swerves[0])
        number = past.swerves[0] / size * max(ahead / (_FIXES_TO_CHECK * bank.interval) - 1.0, 0.0)
        outside = math.log(max(min(number, 1.0) / _OUTSIDE, 1.0))
        size *= _CHECKS_A_SWERVE
        narrowest = 0.5 * (P[0, 0] + P[n - 1, n - 1] - math.hypot(P[0, 0] - P[n - 1, n - 1], 2 * (n - 1) * P[0, n - 1]))
        lacking = max(size * ahead * ahead / 3.0 * outside / _REGION / n - narrowest, 0.0)
        for a in range(n):
            P[a, a] += lacking
    return scale
