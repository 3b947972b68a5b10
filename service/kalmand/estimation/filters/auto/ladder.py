"""The four modes of `auto`, and the online estimate of the process noise that they stand around.

Each mode is a Singer model with its own noise along the track and across it. Nothing here has a unit. Noise levels
are ratios to the centre q, and times are multiples of the filter's own response time T = (r · interval / q)^¼. The
centre moves until the modes are in use as often as `SHARE` says.

The numbers were found by a search on simulated aircraft, ships and cars, and then rounded.
"""

import math

from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import Lanes, lane, of, total

MODES = ("steady", "turning", "changing speed", "agile")
STEADY, TURNING, CHANGING_SPEED, AGILE = range(4)
SHARE = (0.46, 0.26, 0.255, 0.025)
LEAVING_RATE = (0.06, 0.23, 0.18, 0.11)
ALONG_LEVEL, ALONG_MEMORY = (-7.0, -2.5, 0.5, 5.0), (0.1, 0.25, 1.6, 4.5)
ACROSS_LEVEL, ACROSS_MEMORY = (-4.0, 3.0, -3.0, 4.0), (5.5, 7.0, 2.2, 2.3)

# Levels of log(q · interval³ / r).
FIRST_LEVEL, _LOWEST_LEVEL, _HIGHEST_LEVEL = -8.0, -22.0, 20.0
# In m²/s³: from a moored ship, to an agile mode that pulls several g, or half a g upwards.
_LEVELS_IN_METRES = math.log(1e-5), math.log(30.0)
_HIGHEST_FOR_HEIGHT = math.log(0.3)
_FIRST_WIDENING, _WIDENING_FADES = 0.8, 7.0
_LASTING_GAIN, _FIRST_GAIN, _FIRST_AGE, _SPARSE_GAIN = 0.012, 0.5, 4.0, 0.3
_AGILE_HASTE, _AGILE_PUSH, _AGILE_RENEWAL = 2.0, 3.0, 0.3
_TIE = 0.03


class Ladder:
    along: float
    """log q, where q is the density of the white acceleration that would wander as far."""
    across: float
    r: float
    """The usual variance of a measured position."""
    interval: float
    """The usual time between measured positions; 0 until there was one."""
    age: float
    """In response times, as `evidence` is."""
    evidence: float
    """What the centre rests on. A surprise takes some of it away."""


@inline
def response_time(ladder: Ladder) -> float:
    """Never much under the interval: nothing quicker can be seen."""
    q = math.exp(0.5 * (ladder.along + ladder.across))
    return math.sqrt(math.sqrt(ladder.r * ladder.interval / q + (ladder.interval * ladder.interval) ** 2))


@inline
def width(ladder: Ladder) -> float:
    """A new track's modes stand further apart, because its centre is a guess."""
    return 1.0 + _FIRST_WIDENING / (1.0 + ladder.age / _WIDENING_FADES)


@inline
def shift(ladder: Ladder, log_factor: float) -> None:
    ladder.along += log_factor
    ladder.across += log_factor


@kernel
def recentre(ladder: Ladder, probability: Lanes, dt: float, heading_known: float, axes: int, in_metres: bool) -> None:
    """Move the centre after a measurement. Without a heading, along and across cannot be told apart."""
    agile = lane(probability, AGILE)
    step = dt / response_time(ladder) * (1.0 + _AGILE_HASTE * agile)
    step /= 1.0 + step
    excess = (probability - of(SHARE)) * width(ladder)
    ladder.age += step
    ladder.evidence = (ladder.evidence + step) / (1.0 + _AGILE_RENEWAL * step * agile * agile)
    gain = step * (_LASTING_GAIN + _SPARSE_GAIN * step**3 + _FIRST_GAIN / (ladder.evidence + _FIRST_AGE))
    along = total(excess * of(ALONG_LEVEL))
    across = total(excess * of(ACROSS_LEVEL)) if axes == 2 else along
    common = 0.5 * (along + across) + _AGILE_PUSH * agile * agile
    apart = 0.5 * heading_known * (along - across) - _TIE * (ladder.along - ladder.across)
    unit = math.log(ladder.r / ladder.interval**3)
    low, high = _LEVELS_IN_METRES if in_metres else (unit + _LOWEST_LEVEL, unit + _HIGHEST_LEVEL)
    if in_metres and axes == 1:
        high = _HIGHEST_FOR_HEIGHT
    ladder.along = max(min(ladder.along + gain * (common + apart), high), low)
    ladder.across = max(min(ladder.across + gain * (common - apart), high), low)
