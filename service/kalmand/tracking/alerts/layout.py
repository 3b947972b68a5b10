"""The records that alerts keep. Snapshots store `Estimate` and `Alert` by field name."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import inline
from kalmand.jit.memory import Address, dtype_of, record_at

MOST_ALERTS, MOST_APPROACHES = 32, 24
"""Of one track at once."""
LEVELS = 64
SAMPLES = 128
# A change's row: the two slots, or a slot and −1 − the zone's number, and then the columns of the topic.
SLOT, OTHER, TIME, ACTIVE, TIME_TO, DISTANCE, PROBABILITY, CHANGE_WIDTH = range(8)

Medium = Annotated[int, "i4"]
Single = Annotated[float, "f4"]
Three = Annotated[NDArray[np.float64], "3f8"]


class Estimate:
    """A track's estimate at its last review, in three axes whatever its frame."""

    t: float
    lasts: float
    """For how long a new alert may rest on it; 0 for a track that has not been reviewed."""
    ground: Three
    """x and y, or the point of the ellipsoid below it."""
    drift: Three
    """The horizontal velocity, in the axes of `ground`."""
    height: float
    has_height: bool
    reports_velocity: bool
    serial: int
    """Of the measurement. It breaks ties, which slots cannot, as they change with a restart."""
    q: float
    q_up: float
    seen_q: float
    """From how its velocity has wandered so far."""
    anchor: Annotated[NDArray[np.float64], "4f8"]
    """An earlier time, with the horizontal velocity and its variance then."""
    east: Three
    north: Three
    state: Annotated[NDArray[np.float64], "6f8"]
    """As published, with longitude before latitude."""
    cov: Annotated[NDArray[np.float64], "(6,6)f8"]


class Alert:
    """An active one. Both tracks of an approach have a copy."""

    other: Medium
    time_to: Single
    distance: Single
    probability: Single
    t: float
    calm_since: float
    """NaN while the danger lasts."""
    acknowledged: bool


class Ball:
    """All that a track's path can reach, and its place in the index."""

    x: float
    y: float
    z: float
    radius: float
    """0 while it is not in the index."""
    cell: int
    serial: int
    """That of its `Estimate`."""
    level: Medium
    """Plus `LEVELS` for a track at rest."""
    later: Medium
    """The next slot in its bucket, plus one."""
    earlier: Medium
    alerts: Medium
    """How many the track has."""
    reviewed: float
    """The time of its `Estimate`, or NaN: so most rows touch this record alone."""


class AlertTable:
    """All that a kernel needs to know of a profile's alerts."""

    estimates: Address
    alerts: Address
    balls: Address
    slots: int
    buckets: Address
    mask: int
    side: float
    """Of the smallest cells; at least twice `reach`."""
    in_level: Annotated[NDArray[np.int64], f"{2 * LEVELS}i8"]
    widest: Annotated[NDArray[np.float64], f"{2 * LEVELS}f8"]
    """No ball of a level has a larger radius."""
    axes: int
    geodetic: bool
    distance: float
    """0 if approaches are not watched."""
    reach: float
    """No pair whose expected paths stay further apart than this has the probability to raise an alert."""
    horizon: float
    interval: float
    probability: float
    least_speed: float
    timeout: float
    q: float
    q_column: int
    """Where the filter publishes a q of its own, or −1."""
    samples: Address
    nodes: Address
    """The trees of `zones`."""
    zone_nodes: int
    changes: Address
    change_count: int
    most_changes: int


ESTIMATE_BYTES, ALERT_BYTES, BALL_BYTES = (dtype_of(kind).itemsize for kind in (Estimate, Alert, Ball))
table_at, _estimate_at, _alert_at, _ball_at = (
    record_at(AlertTable),
    record_at(Estimate),
    record_at(Alert),
    record_at(Ball),
)


@inline
def estimate_of(table: AlertTable, slot: int) -> Estimate:
    return _estimate_at(table.estimates + slot * ESTIMATE_BYTES)


@inline
def alert_of(table: AlertTable, slot: int, index: int) -> Alert:
    return _alert_at(table.alerts + (slot * MOST_ALERTS + index) * ALERT_BYTES)


@inline
def ball_of(table: AlertTable, slot: int) -> Ball:
    return _ball_at(table.balls + slot * BALL_BYTES)
