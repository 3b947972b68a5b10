"""The parts of a sensor's record that it learns, whether it sends ids or scans. Snapshots store them by field name."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Triple = Annotated[NDArray[np.float64], "3f8"]
STAMPS_KEPT = 8


class SensorOffsets:
    """How well a sensor that sends ids is aligned: see `kernel.offsets`."""

    estimate: Triple
    """Of the first three of `ALIGNED`."""
    covariance: Annotated[NDArray[np.float64], "(3,3)f8"]
    evidence: float
    scatter: float
    """The variance of one comparison with another sensor."""
    comparisons: float
    recent: Annotated[NDArray[np.float64], "2f8"]
    """The mean of the last few, in standard deviations."""


class ScanStamps:
    """Of a sensor's latest scans."""

    t: Annotated[NDArray[np.float64], f"{STAMPS_KEPT}f8"]
    """Newest first."""
    count: int
    doubted: bool
    """The last scan was set aside, and is not among them."""


class Typical:
    mean: float
    spread: float
    """The mean deviation from it."""


class Clock:
    """See `kernel.sensor_clock`. A turn is a run of rows with no other sensor's between them."""

    step: float
    """What is taken off its stamps."""
    latest: float
    serial: int
    """Of its last turn, among those of all the profile's sensors."""
    turns: int
    turn_began: float
    gap: Typical
    skew: Typical
    suspected: float
    """A step that its next turn may confirm, or 0."""
    turns_stepped: int
    """Since the clock was last true."""


class Conduct:
    """The evidence on its health: see `kernel.sensor_conduct`."""

    rows: Annotated[NDArray[np.int64], "8i8"]
    """By status."""
    heard: float
    """The Engine's clock at its last message, the longest silence of late, and how many it has had."""
    longest_silence: float
    silences: int
    mean_nis: float
    judged: float
    """How many measurements that rests on."""
    misfit: float
    """The share of its last few measurements that surprised their tracks, or that tracks waited for in vain."""
    calm: int
    """How many have come while that was low."""
    onset: float
    """When it last rose, and whether that was before any other sensor's did."""
    was_first: bool
    revisit: float
    """The usual time from one of its measurements of a target to the next."""
    samples: float
    log_scatter: Triple
    """Of the variance that each component shows, and has shown of late."""
    log_recent: Triple
    log_excess: float
    """The mean of those over the stated variances, or else over its own usual mean."""
    log_usual: float
    zigzag: float
    """How often its errors turn about from one measurement to the next: 0.73 for noise, and under 0.5 for motion."""
    usual_hits: float
    """How many tracks a look used to find, and how many looks in a row have found none."""
    empty_looks: float
    verdict: int
    """As last announced: a place in `HEALTHS`."""
    history_needed: int
    """To take its measurements that came too late, and how many of those there have been of late."""
    overdue: float
