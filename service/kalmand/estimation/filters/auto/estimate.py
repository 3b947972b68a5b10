"""How `auto` keeps an estimate: a `Head`, a bank of modes for x and y, and another for z.

A bank has n = 1 or 2 axes, and 3n states in the order position, velocity, acceleration. Its modes are the lanes of
every number. The position is where a sensor's slow error makes it appear. A target at rest has no acceleration, so
that mode keeps the slow error in its place. Snapshots store these fields by name.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import inline
from kalmand.jit.lanes import LANE_BYTES, LANES, LaneArray, lanes_at
from kalmand.jit.memory import Vector, address_of, dtype_of, record_at

Pair = Annotated[NDArray[np.float64], "2f8"]
Triple = Annotated[NDArray[np.float64], "3f8"]
Count = Annotated[int, "i2"]
Rough = Annotated[float, "f4"]
RoughPair = Annotated[NDArray[np.float32], "2f4"]
PLACES, ODD_KEPT = 3, 4


class Level:
    """A variance that is being learned."""

    value: float
    weight: float
    """The information that it rests on."""


class Echo:
    """The whitened residuals so far, faded as the filter forgets them, and its latest gain."""

    residual: Pair
    gain: float


class Rival:
    """What the rejected fixes would mean, were they true."""

    position: Triple
    velocity: Triple
    miss: Triple
    """Its last fix, less the prediction then."""
    odd: Annotated[NDArray[np.float64], f"{ODD_KEPT}f8"]
    """A digest of each of the last fixes that the quiet modes did not expect."""
    stale: float
    """That of a position that the sensor keeps falling back to."""
    t: float
    interval: float
    unseen: float
    """How long the track had gone without a fix, at its last."""
    since: float
    """The time of the first of the `explained` fixes."""
    chance: Rough
    real: Rough
    """Fading counts of the surprises that proved real, and wrong."""
    wrong: Rough
    misses: Count
    """Fixes rejected in a row."""
    explained: Count
    """The last of them that one jump or swerve explains."""
    chain: Count
    """Fixes that lie on a smooth path of their own."""
    turns: Count
    """How often the track was fed between them."""
    idle: Count
    recurrences: Count
    """Of the stale position, with good fixes between."""


class Queue:
    """How one sensor's fixes were delivered."""

    step: Pair
    """The mean from one fix to the next."""
    period: float
    backlog: float
    seconds: float
    open_seconds: float
    """Of the delivery that may still go on."""
    fixes: Rough
    open_fixes: Rough
    moved: float
    """The sum of step · mean step over fixes that came close behind another; `expected` is that of mean step²."""
    expected: float


class Head:
    is_trace: float
    """0: see `smoothing`."""
    ahead: float
    """Time that has passed beyond the banks'. They catch up when the measurement is known."""
    last_digest: float
    last_interval: float
    last_sensor: Count
    resting: bool
    in_whole_minutes: bool
    rival: Rival
    queue: Queue


class Place:
    """What a track knows of one sensor."""

    white: Level
    jitter: Level
    """Of its stamps."""
    sensor: Count
    """Its index plus one; 0 for a free place."""
    idle: Count
    steps: Count
    """To or from another sensor's fix."""
    is_reference: bool
    is_suspect: bool
    offset: Annotated[NDArray[np.float32], "3f4"]
    """On the bank's two axes, and of its clock, against the track's first sensor."""
    spread: Annotated[NDArray[np.float32], "6f4"]


class Reports:
    """What a track knows of reported velocities."""

    along: Level
    """Factors on their stated variance."""
    across: Level
    echo: Echo
    last: Pair
    gap: Pair
    """The mean step of the positions less what the reports say, along the reported course and across it."""
    scatter: float
    interval: float
    count: float
    lag: Pair
    """The weighted sum of how old the reports have seemed, and of the weights."""
    bias: float
    """Squared."""


class Hindsight:
    """The state a few fixes ago, and how such states' accelerations have lasted, along the track and across it."""

    position: Pair
    velocity: Pair
    swerves: Pair
    """The means of the squared change of velocity from one check to the next, and of its square."""
    acceleration: RoughPair
    lasted: RoughPair
    expected: RoughPair
    checks: Rough
    age: Rough


class Bank:
    along: float
    """log q, where q is the density of the white acceleration that would wander as far."""
    across: float
    background: Pair
    """log q of what never lets up, such as gusts or waves, along the track and across it."""
    believed_q: float
    """What the largest recent surprise that proved real would have taken."""
    suddenness: Level
    """A factor on the model's `sudden_q`."""
    r: float
    """The usual variance of a fix's white noise."""
    stated: float
    """The usual stated variance; 0 when none is."""
    interval: float
    age: float
    """In response times."""
    unseen: float
    """The time since a fix was used."""
    white_share: Level
    """Of a stated variance."""
    wander: Level
    """A factor on how fast the slow error changes."""
    echo: Echo
    last_fix: Pair
    """Used or not; with its time, and its sensor's place."""
    last_t: float
    grain: float
    """The least squared step between two fixes, which may be what they are rounded to."""
    trial_odds: float
    """The log density of the fixes that the trial has seen, under the modes."""
    trial_wait: float
    repeats: Rough
    """The share of fixes that equal the one before."""
    wild: Rough
    fixes: Count
    trial_fixes: Count
    last_place: Count
    unaimed: bool
    """Until a second fix gives a velocity. The modes hold none, so that no prior has to suit the scale."""
    unscaled: bool
    """Nothing yet says how large the noise is."""
    reports: Reports
    hindsight: Hindsight


head_at, bank_at, place_at = record_at(Head), record_at(Bank), record_at(Place)
HEAD_BYTES, PLACE_BYTES, _PLACES_AT = (dtype_of(record).itemsize for record in (Head, Place, Bank))
MODES_AT = _PLACES_AT + PLACES * PLACE_BYTES


def _bank_dtype(n: int) -> np.dtype[Any]:
    lanes = {"probability": 1, "mean": 3 * n, "covariance": 3 * n * (3 * n + 1) // 2, "trial": 2 * n + 5}
    parts = [(name, "f8", (count, LANES)) for name, count in lanes.items()]
    return np.dtype([("scales", dtype_of(Bank)), ("places", dtype_of(Place), (PLACES,)), *parts])


def estimate_dtype(axes: int) -> np.dtype[Any]:
    banks = {1: {"line": 1}, 2: {"plane": 2}, 3: {"plane": 2, "height": 1}}[axes]
    return np.dtype([("head", dtype_of(Head)), *((name, _bank_dtype(n)) for name, n in banks.items())])


PLANE_BYTES = _bank_dtype(2).itemsize
MOST_MODE_LANES = 1 + 6 + 21


@inline
def bank_count(axes: int) -> int:
    return 2 if axes == 3 else 1


@inline
def bank_axes(axes: int, index: int) -> int:
    return 2 if axes > 1 and index == 0 else 1


@inline
def bank_of(estimate: Vector, index: int) -> Bank:
    return bank_at(address_of(estimate) + HEAD_BYTES + index * PLANE_BYTES)


@inline
def place_in(bank: Bank, index: int) -> Place:
    return place_at(address_of(bank) + _PLACES_AT + index * PLACE_BYTES)


@inline
def state_index(axes: int, index: int, n: int, i: int) -> int:
    """Where a bank's i-th state stands among all states."""
    return (i >> (n - 1)) * axes + 2 * index + (i & (n - 1))


@inline
def packed(i: int, j: int) -> int:
    return (i * (i + 1) >> 1) + j if j <= i else (j * (j + 1) >> 1) + i


@inline
def mode_bytes(n: int) -> int:
    return LANE_BYTES * (28 if n == 2 else 10)


@inline
def modes_at(address: int, n: int) -> tuple[LaneArray, LaneArray, LaneArray]:
    """The probability (an array of one), the mean and the packed covariance."""
    return lanes_at(address), lanes_at(address + LANE_BYTES), lanes_at(address + LANE_BYTES * (1 + 3 * n))


@inline
def own_modes(bank: Bank) -> int:
    return address_of(bank) + MODES_AT
