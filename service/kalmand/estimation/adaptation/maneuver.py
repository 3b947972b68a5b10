"""Maneuver detection: a run of large residuals of one sign on one axis, whether the gate passed them or not."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.interface import CHANNELS, Innovation, Observation
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import on_stack

# From one measurement to the next, a maneuver's NIS changes by a factor within these. A wild point's does not.
_LEAST_GROWTH, _MOST_GROWTH = 0.25, 10.0


class ManeuverRule:
    enabled: bool
    threshold: float
    run_length: int
    rewind: int
    hold: int
    boost: float


class Detector:
    previous_nis: float
    runs: Annotated[NDArray[np.int8], f"{CHANNELS}i1"]
    """On each axis, how many large residuals of one sign came last, with that sign."""
    previous_rejected: bool


new_detector = on_stack(Detector)


@kernel
def reset(detector: Detector) -> None:
    detector.previous_nis, detector.previous_rejected = 0.0, False
    for channel in range(CHANNELS):
        detector.runs[channel] = 0


@kernel
def detect(rule: ManeuverRule, detector: Detector, observation: Observation, innovation: Innovation) -> int:
    """Take in one residual. Returns the length of the run that declares a maneuver, or 0."""
    if detector.previous_rejected or not innovation.used:
        previous = detector.previous_nis
        if not _LEAST_GROWTH * previous <= innovation.nis <= _MOST_GROWTH * previous:
            reset(detector)
    detector.previous_nis, detector.previous_rejected = innovation.nis, not innovation.used
    longest = 0
    for i in range(observation.size):
        channel = observation.component[i]
        if channel < CHANNELS:
            sign = int(innovation.whitened[i] > rule.threshold) - int(innovation.whitened[i] < -rule.threshold)
            run = min(max(sign * detector.runs[channel], 0) + abs(sign), 100)
            detector.runs[channel] = sign * run
            longest = max(longest, run)
    return longest if longest >= rule.run_length else 0
