"""The offsets of a track's sensors against each other, in position and in time.

The step from one sensor's fix to another's, less the target's own move, is the difference of their offsets.
The modes follow the track's first sensor. What all sensors have in common cannot be found, so the published position
lies among them: with the reference if there is one, else at their mean.
"""

from kalmand.estimation.filters.auto.attempt import Fix
from kalmand.estimation.filters.auto.estimate import PLACES, Bank, Place, packed, place_at, place_in
from kalmand.estimation.filters.auto.model import Rules
from kalmand.estimation.filters.auto.targets.modes import combine
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Address, Vector, address_of, matrix, vector

_CLOCK, _SETTLING = 2, 6
_FURTHEST = 30.0
"""In σ. A first fix further off than this is a surprise, not an offset."""
_ALIKE = 9.0
"""A sensor with up to this many times the best one's variance has an equal say."""
_ORDINARY_NIS = 4.0


@inline
def has_several(bank: Bank) -> bool:
    return place_in(bank, 1).sensor != 0


@kernel
def offset_of(place: Place, axis: int, speed: float, speed_variance: float) -> tuple[float, float]:
    """On one axis, at that speed along it, and the variance."""
    spread, clock = place.spread, place.offset[_CLOCK]
    variance = spread[packed(axis, axis)] + speed * (2.0 * spread[packed(_CLOCK, axis)] + speed * spread[5])
    return place.offset[axis] + clock * speed, max(variance, 0.0) + (spread[5] + clock * clock) * speed_variance


@kernel
def revise(place: Place, axis: int, speed: float, miss: float, variance: float) -> None:
    PH = vector(3)
    for k in range(3):
        PH[k] = place.spread[packed(k, axis)] + place.spread[packed(k, _CLOCK)] * speed
    for k in range(3):
        place.offset[k] += PH[k] * miss / variance
        for j in range(k + 1):
            place.spread[packed(k, j)] -= PH[k] * PH[j] / variance


@kernel
def align(rules: Rules, bank: Bank, n: int, modes: Address, dt: float, clock_error: float, fix: Fix) -> float:
    """Learn from a fix that came `dt` after the last, and take its offset off. Returns the variance of that."""
    own, last, x, P = place_at(fix.place), place_in(bank, bank.last_place), vector(3 * n), matrix(3 * n, 3 * n)
    combine(modes, n, x, P)
    if own.spread[0] < 0.0:
        own.spread[0] = own.spread[2] = rules.model.offset_error**2 * fix.variance
        own.spread[5] = clock_error**2
    noise, doubt = 2.0 * (fix.variance + last.white.value), 0.0  # twice, as each fix serves in two steps
    learns = address_of(last) != fix.place and not (own.is_suspect or last.is_suspect or bank.unaimed)
    for axis in range(n):
        speed, blur = x[n + axis], P[n + axis, n + axis]
        for place in (own, last):
            if learns and place.spread[0] > 0.0:
                place.spread[packed(axis, axis)] += rules.model.offset_drift**2 * place.white.value
        (ours, our_doubt), (theirs, their_doubt) = offset_of(own, axis, speed, blur), offset_of(last, axis, speed, blur)
        if learns:
            moved = dt * (speed - 0.5 * dt * x[2 * n + axis])
            miss = (fix.y if axis else fix.x) - bank.last_fix[axis] - moved - ours + theirs
            variance, newer = (
                noise + blur * dt * dt + our_doubt + their_doubt,
                own if own.spread[0] >= last.spread[0] else last,
            )
            if newer.spread[0] and newer.steps < _SETTLING and miss * miss > _ORDINARY_NIS * variance:
                wider = min(miss * miss, _FURTHEST**2 * noise)
                newer.spread[packed(axis, axis)], variance = newer.spread[packed(axis, axis)] + wider, variance + wider
            variance = 1.0001 * max(variance, miss * miss / _ORDINARY_NIS)
            revise(own, axis, speed, miss, variance)
            revise(last, axis, speed, -miss, variance)
    own.steps, last.steps = min(own.steps + learns, _SETTLING), min(last.steps + learns, _SETTLING)
    for axis in range(n):
        shift, variance = offset_of(own, axis, x[n + axis], P[n + axis, n + axis])
        fix.x, fix.y, doubt = fix.x - shift * (not axis), fix.y - shift * (axis == n - 1), doubt + variance / n
    return doubt


@kernel
def common_offset(bank: Bank, k: int) -> float:
    """Of the published position: on one of the bank's axes or, for k = 2, in time."""
    best, weights, weighted = 1e300, 1e-300, 0.0
    for index in range(PLACES):
        if place_in(bank, index).sensor:
            best = min(best, place_in(bank, index).white.value)
    for index in range(PLACES):
        place = place_in(bank, index)
        if place.is_reference:
            return float(place.offset[k])
        if place.sensor and not place.is_suspect:
            weight = min(_ALIKE * best / place.white.value, 1.0)
            weights, weighted = weights + weight, weighted + weight * place.offset[k]
    return weighted / weights


@kernel
def tell_offset(bank: Bank, n: int, first: int, place: Place, offset: Vector) -> None:
    """Against the published position, in x, y, z and time."""
    for a in range(n if has_several(bank) else 0):
        offset[first + a] = place.offset[a] - common_offset(bank, a)
        if not first:
            offset[3] = place.offset[_CLOCK] - common_offset(bank, _CLOCK)
