"""How `auto` keeps an estimate: a `Head`, then one or two banks of hypotheses.

The plane and the height have a bank each, unless a sensor of the profile measures them together, as by an elevation.
A bank has n axes and 3n states: the position, the velocity, and a third that is the acceleration or, for the
hypothesis of lasting error, that error. The position is where the sensor's lasting error makes it appear.
Snapshots store these fields by name.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.filters.auto.model import Rules
from kalmand.jit.decorators import inline
from kalmand.jit.lanes import LANE_BYTES, LANES, LaneArray, Lanes, lane, lanes_at, total, with_lane
from kalmand.jit.memory import CACHE_LINE, Vector, address_of, dtype_of, record_at

Pair = Annotated[NDArray[np.float64], "2f8"]
Count = Annotated[int, "i4"]
SOURCES = 3
TINY = 1e-150
"""Keeps a probability or a divisor above 0."""


class Head:
    is_trace: float
    """0: see `smoothing`."""
    ahead: float
    """Time that has passed beyond the banks'. They catch up when the measurement is known."""
    resting: bool
    conflict: bool


class Level:
    """A variance that is being learned."""

    value: float
    weight: float
    """The information that it rests on."""


class Source:
    """What a bank knows of one sensor's fixes."""

    sensor: Count
    """Its index plus one; 0 for a free place."""
    fixes: Count
    idle: Count
    """How many fixes of other sensors have come since its last."""
    is_stated: bool
    usual: float
    """The usual variance of the noise that comes with its fixes, as that of a position, and the latest."""
    latest: float
    level: Level
    """Its white noise, over the scale."""
    shape: Annotated[NDArray[np.float64], "3f8"]
    """xx, xy and yy of its white noise in the plane, with a determinant of 1."""
    shape_weight: float
    jitter: Level
    log_white_share: float
    """Of a stated variance."""
    lasting: float
    """The variance of its error that averaging does not remove."""
    most_lasting: float
    """How much of the wander of its fixes may be its own."""


class Reports:
    """What a bank knows of reported velocities."""

    noise: Level
    """A factor on their stated variance."""
    lead: Level
    """How much newer than its position a report is."""
    scatter: float
    """The mean square of a step between fixes, less what the reports make it."""
    last: Pair
    last_fix: Pair
    count: Count
    unheard: Count
    """How many more of the latest have been taken for wrong than for right."""


class Bank:
    fixes: Count
    """0 until its axes have been measured."""
    source: Count
    """The place of the last fix's."""
    unscaled: bool
    """Nothing yet says how large the noise is."""
    unaimed: bool
    """Until a second fix gives a velocity. The hypotheses hold none, so that no prior has to suit the scale."""
    swerve_is_open: bool
    """The step that it has just taken has yet to be given its swerve."""
    has_new_source: bool
    """The last fix began another source."""
    was_wrong: bool
    """The last fix bore out the one before, which had been called wild."""
    interval: float
    waited: float
    """Since the last fix."""
    unseen: float
    """Since the last fix that was not wild."""
    slide: float
    """The logarithm of a factor on the steady and turning ladders."""
    calm_scale: float
    """The logarithm of the bursting hypothesis' scale, averaged over its bursts."""
    speed_square: float
    """The usual one."""
    last_fix: Pair
    grain: float
    """The least squared step between two fixes, which may be what they are rounded to."""
    repeats: float
    """The share of fixes that equal the one before."""
    recurrence: float
    other_run: float
    """How many fixes in a row have come from the other source."""
    alternations: float
    """A fading count of how often that source has come back between the target's own fixes."""
    velocity: Pair
    """After the last measurement, and its recent change."""
    change: Pair
    maneuver: float
    log_likelihood: float
    """Of all its measurements, each as it was predicted."""
    reports: Reports


# A bank's lanes. From LOG_SCALE on they belong to a hypothesis, and go with it.
ODDS, WEIGHT, LOG_SCALE, SCALE_VARIANCE, WILD_RATE, WILD_RUN, SWERVE_RATE, NEARNESS, MEAN = range(9)
_LANE_NAMES = ("odds", "weight", "log_scale", "scale_variance", "wild_rate", "wild_run", "swerve_rate", "nearness")


def _whole_lines(size: int) -> int:
    return -(-size // CACHE_LINE) * CACHE_LINE


head_at, bank_at, _source_at = record_at(Head), record_at(Bank), record_at(Source)
_SOURCES_AT, _SOURCE_BYTES = dtype_of(Bank).itemsize, dtype_of(Source).itemsize
_BANKS_AT, _LANES_AT = _whole_lines(dtype_of(Head).itemsize), _whole_lines(_SOURCES_AT + SOURCES * _SOURCE_BYTES)
MOST_LANES = MEAN + 9 + 45 + _LANES_AT // LANE_BYTES + 1
"""Room for a copy of any bank."""


def _laid_out(parts: dict[str, Any], offsets: list[int]) -> np.dtype[Any]:
    return np.dtype({"names": list(parts), "formats": list(parts.values()), "offsets": offsets})


def estimate_dtype(axes: int, first_bank: int) -> np.dtype[Any]:
    def bank(n: int) -> np.dtype[Any]:
        states = [("mean", "f8", (3 * n, LANES)), ("covariance", "f8", (3 * n * (3 * n + 1) // 2, LANES))]
        lanes = np.dtype([*((name, "f8", (LANES,)) for name in _LANE_NAMES), *states])
        parts = {"bank": dtype_of(Bank), "sources": (dtype_of(Source), (SOURCES,)), "hypotheses": lanes}
        return _laid_out(parts, [0, _SOURCES_AT, _LANES_AT])

    parts = {"head": dtype_of(Head), "first": bank(first_bank), **({"height": bank(1)} if first_bank < axes else {})}
    return _laid_out(parts, [0, _BANKS_AT, _BANKS_AT + bank(first_bank).itemsize][: len(parts)])


@inline
def lane_count(n: int) -> int:
    return MEAN + 3 * n + (3 * n * (3 * n + 1) >> 1)


@inline
def bank_bytes(n: int) -> int:
    return _LANES_AT + LANE_BYTES * lane_count(n)


@inline
def bank_count(rules: Rules, axes: int) -> int:
    return 1 if rules.first_bank == axes else 2


@inline
def bank_axes(rules: Rules, index: int) -> int:
    return 1 if index else rules.first_bank


@inline
def bank_of(estimate: Vector, index: int) -> Bank:
    return bank_at(address_of(estimate) + _BANKS_AT + index * bank_bytes(2))


@inline
def source_in(bank: Bank, index: int) -> Source:
    return _source_at(address_of(bank) + _SOURCES_AT + index * _SOURCE_BYTES)


@inline
def lanes_of(bank: Bank) -> LaneArray:
    return lanes_at(address_of(bank) + _LANES_AT)


@inline
def states_of(bank: Bank, n: int) -> tuple[LaneArray, LaneArray]:
    """The mean, and the covariance as `packed` orders it."""
    mean = address_of(bank) + _LANES_AT + LANE_BYTES * MEAN
    return lanes_at(mean), lanes_at(mean + LANE_BYTES * 3 * n)


@inline
def state_index(axes: int, index: int, n: int, i: int) -> int:
    """Where the i-th of a bank's positions and velocities stands among all."""
    return 2 * index + (i if i < n else axes + i - n)


@inline
def packed(i: int, j: int) -> int:
    return (i * (i + 1) >> 1) + j if j <= i else (j * (j + 1) >> 1) + i


@inline
def leading(bank: Bank) -> Lanes:
    """The probabilities of the hypotheses, given that the most probable opinion is right."""
    weight = lanes_of(bank)[WEIGHT] * lanes_of(bank)[NEARNESS]
    return weight * (1.0 / total(weight))


@inline
def copy_hypothesis(bank: Bank, n: int, source: int, target: int) -> None:
    lanes = lanes_of(bank)
    for i in range(LOG_SCALE, lane_count(n)):
        lanes[i] = with_lane(lanes[i], lane(lanes[i], source), target)
