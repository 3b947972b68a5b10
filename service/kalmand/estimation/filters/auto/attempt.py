"""The records that one update works with."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.filters.auto.estimate import MOST_MODE_LANES
from kalmand.estimation.filters.auto.targets.rows import Rows
from kalmand.estimation.filters.auto.targets.time_step import WORK_SIZE
from kalmand.jit.lanes import LANES
from kalmand.jit.memory import Address, on_stack


class Fix:
    """The position in a measurement, as one bank sees it."""

    present: bool
    x: float
    """Less the sensor's offset. For an indirect sensor, the point that its residual stands for."""
    y: float
    miss_x: float
    miss_y: float
    variance: float
    """Of its white noise, as the mean over the axes."""
    is_all_white: bool
    """A detection may be of any part of its target, or of none, however little the last ones scattered."""
    place: Address
    squared_step: float
    timing_share: float
    """Of the first row's noise, the part that comes from the time stamp."""
    log_scale: float
    """Of the rows' determinant."""


class Attempt:
    """One bank's try at a measurement."""

    fix: Fix
    rows: Rows
    is_shared: bool
    """The other bank has the same components, so only one NIS counts."""
    is_afresh: bool
    is_believed: bool
    gap: float
    """The square of what its reported velocities leave unexplained of the step to it."""
    reported: int
    """The row of its velocity in the observation, or −1."""
    spare: Annotated[NDArray[np.float64], f"{MOST_MODE_LANES * LANES}f8"]
    predicted: Annotated[NDArray[np.float64], f"{MOST_MODE_LANES * LANES}f8"]
    work: Annotated[NDArray[np.float64], f"{WORK_SIZE}f8"]


Attempts = tuple[Attempt, Attempt]
"""For x and y, and for z."""
new_attempt = on_stack(Attempt)
