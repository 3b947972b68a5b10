"""What a rejected fix may mean. It is a question that the next fixes answer.

- They come back to the track: it was wild.
- They go on from it as after one jump or swerve, which physics allows: it is believed, and the track is replayed.
- They go on along a smooth path of their own, and no longer feed the track: the track restarts there.
- They take turns with the track's: a second target has the same id.
- They repeat it exactly, from a sensor that does not otherwise repeat itself: it is a stale position.
"""

import math

from kalmand.estimation.filters.auto.attempt import Fix
from kalmand.estimation.filters.auto.estimate import ODD_KEPT, Rival
from kalmand.estimation.filters.auto.model import Rules
from kalmand.estimation.interface import Afterthought
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Matrix

# The rows of a `surprise`, which has a column for each axis; NaN for an axis that was not measured.
POSITION, MISS, VELOCITY, NOISE, VELOCITY_VARIANCE, AGILITY, SURPRISE_ROWS = range(7)
_FITS, _SHARP = 14.0, 200.0
"""A χ², and how many of its variances a rival must lie from the track for its fit to mean anything."""
_LEAST_SWERVE, _MOST_SWERVE, _BENDING = 0.0, 4.0, 0.1
_CONFLICT_CHAIN, _CONFLICT_TURNS = 4, 2
_LOST, _LONG_LOST, _MOST_COUNTED = 15, 40, 30_000
_MANY_WILD, _FAR_JUMP = 0.05, 1e6
_LEAST_CHANCE, _SURPRISES_KEPT = 0.03, 0.9


@inline
def is_conflict(rival: Rival) -> bool:
    return rival.chain >= _CONFLICT_CHAIN and rival.turns >= _CONFLICT_TURNS


@kernel
def is_stale(rival: Rival, digest: float, is_odd: bool) -> bool:
    """A fix that equals an earlier odd one to the last digit, and so makes its position known as stale."""
    for k in range(ODD_KEPT - 1, -1, -1):
        if digest == rival.odd[k] and is_odd:
            rival.stale = digest
    if is_odd and digest != rival.stale:
        for k in range(ODD_KEPT - 1, 0, -1):
            rival.odd[k] = rival.odd[k - 1]
        rival.odd[0] = digest
    return digest == rival.stale


@kernel
def log_density_apart(rival: Rival, n: int, first: int, fix: Fix) -> float:
    """Of a fix as one of many that are wild: around the track, or around the last such. Less (2π)^(n/2)."""
    squares = fix.miss_x**2 + (n - 1) * fix.miss_y**2
    if rival.chain:
        near = (fix.x - rival.position[first]) ** 2 + (n - 1) * (fix.y - rival.position[first + n - 1]) ** 2
        squares = near if near < squares else squares
    return math.log(_MANY_WILD) - 0.5 * n * math.log(squares + 9.0 * n * fix.variance)


@kernel
def goes_further(rival: Rival, n: int, first: int, fix: Fix) -> bool:
    """Whether a fix lies beyond the rejected one before it. If a mode can explain it, then it is not wild."""
    x, y = rival.miss[first], (n - 1) * rival.miss[first + n - 1]
    return fix.present and rival.explained > 0 and fix.miss_x * x + fix.miss_y * y > x * x + y * y


@kernel
def dismiss(rival: Rival, was_believed: bool) -> None:
    """A fix has been used."""
    if was_believed or (rival.misses and rival.chance):
        rival.real = _SURPRISES_KEPT * rival.real + was_believed
        rival.wrong = _SURPRISES_KEPT * rival.wrong + (not was_believed)
    rival.misses = rival.explained = 0
    rival.chance, rival.idle = 0.0, min(rival.idle + 1, _MOST_COUNTED)
    if was_believed or rival.idle > _LONG_LOST:
        rival.chain = rival.turns = 0


@kernel
def fits(rival: Rival, dt: float, surprise: Matrix) -> tuple[bool, bool]:
    """Whether a fix follows from the rival's last by one jump or swerve, and whether it continues the rival's path."""
    growth = size = step = apart = 0.0
    for a in range(surprise.shape[1]):
        if not math.isnan(surprise[MISS, a] + rival.miss[a]):
            growth += (surprise[MISS, a] - rival.miss[a]) * rival.miss[a] / surprise[NOISE, a]
            size += rival.miss[a] ** 2 / surprise[NOISE, a]
            step += (rival.velocity[a] * dt) ** 2
    longer, again = dt / (rival.unseen or dt or 1.0), dt / (rival.interval or dt or 1.0)
    growth = min(max(growth / (size + 1e-300), _LEAST_SWERVE), _MOST_SWERVE * longer)
    as_swerve = as_path = 0.0
    for a in range(surprise.shape[1]):
        if not math.isnan(surprise[MISS, a] + rival.miss[a]):
            r, moved = surprise[NOISE, a], surprise[AGILITY, a] * dt**3
            variance = r * (1.0 + (1.0 + growth) ** 2) + surprise[VELOCITY_VARIANCE, a] * dt * dt + moved
            as_swerve += (surprise[MISS, a] - (1.0 + growth) * rival.miss[a]) ** 2 / variance
            variance = r * (1.0 + (1.0 + again) ** 2 + again * again) + moved + _BENDING**2 * step
            as_path += (surprise[POSITION, a] - rival.position[a] - rival.velocity[a] * dt) ** 2 / variance
            apart += surprise[MISS, a] ** 2 / variance
    is_elsewhere = size > _FAR_JUMP and growth < _BENDING * longer  # no motion to learn from: a restart suits it
    return as_swerve < _FITS and not is_elsewhere, as_path < _FITS and (apart > _SHARP or not rival.idle)


@kernel
def is_possible(rules: Rules, unseen: float, surprise: Matrix) -> bool:
    squares = 0.0
    for a in range(surprise.shape[1]):
        if not math.isnan(surprise[MISS, a]):
            squares += max(abs(surprise[MISS, a]) - 5.0 * math.sqrt(surprise[NOISE, a]), 0.0) ** 2
    return not rules.in_metres or 2.0 * math.sqrt(squares) <= rules.model.hardest * unseen * unseen


@kernel
def note_stale(rules: Rules, rival: Rival, enough: int, thought: Afterthought) -> None:
    rival.recurrences = min(rival.recurrences + (not rival.misses), _MOST_COUNTED)
    rival.misses, rival.explained, rival.chance = min(rival.misses + 1, _MOST_COUNTED), 0, 0.0
    if not rules.in_metres and rival.misses >= (_LONG_LOST if rival.recurrences else enough):
        thought.restart_with = 1  # a reading may well go to a new value and stay


@kernel
def consider(
    rules: Rules, rival: Rival, enough: int, t: float, unseen: float, surprise: Matrix, thought: Afterthought
) -> None:
    """A fix was rejected. `enough` of them on one path restart the track."""
    dt = t - rival.t
    swerves, continues = fits(rival, dt, surprise) if rival.chain else (False, False)
    rival.misses = min(rival.misses + 1, _MOST_COUNTED)
    if is_conflict(rival) and not continues:
        rival.explained = 0
        if rival.misses >= _LOST:
            thought.restart_with = 1
        return
    if swerves and rival.explained:
        rival.explained += 1
    else:
        rival.explained, rival.since = is_possible(rules, unseen, surprise), t
    if rival.chain >= 2 and not continues:
        rival.chain, rival.turns = 1, 0
    rival.turns = min(rival.turns + (rival.chain > 0 and rival.idle > 0), _MOST_COUNTED)
    rival.chain, gain = min(rival.chain + 1, _MOST_COUNTED), 1.0 if rival.chain < 3 else 0.5
    for a in range(surprise.shape[1]):
        seen = (surprise[POSITION, a] - rival.position[a]) / dt if rival.chain > 1 and dt > 0.0 else math.nan
        rival.velocity[a] = (
            surprise[VELOCITY, a] if math.isnan(seen) else rival.velocity[a] + gain * (seen - rival.velocity[a])
        )
        rival.position[a], rival.miss[a] = surprise[POSITION, a], surprise[MISS, a]
    rival.t, rival.interval, rival.unseen, rival.idle = t, dt, unseen, 0

    real = (rival.real + 0.5) / (rival.real + rival.wrong + 1.0)
    rival.chance = 0.5 if rival.explained > 1 or min(rival.chain, rival.misses) > 2 else 0.5 * real * rival.explained
    rival.chance = 0.0 if is_conflict(rival) else max(rival.chance, _LEAST_CHANCE)
    if is_conflict(rival):
        if rival.misses >= _LOST:
            thought.restart_with = 1
    elif rival.explained >= (2 if real > 0.2 else 3):
        thought.believe_from = rival.since
    elif min(rival.chain, rival.misses) >= enough:
        thought.restart_with = enough
    elif rival.misses >= max(_LOST, 2 * enough):
        thought.restart_with = 1
