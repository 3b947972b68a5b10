"""One track's estimate of its sensors' noise: Fisher scoring on the likelihood of its residuals.

The filter weighs each residual by how much of its variance is the sensor's, so a maneuver, which raises the
filter's own share, says little here. A rejected measurement says nothing until rejections become common.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import inline, kernel

SENSORS_KEPT = 3
POOLED_WEIGHT, GUESSED_WEIGHT = 6.0, 1.5
"""What a first value counts for, in measured components."""
FIRST_TIMING, _LEAST_TIMING, _MOST_TIMING = 0.1**2, 0.005**2, 2.0**2
_TIMING_MEMORY = 30.0
_MOST_WEIGHT, _DOUBTED_WEIGHT = 400.0, 3.0
_TREND_MEMORY = 12.0
_FAR_TOO_HIGH, _FAR_TOO_LOW = -0.75, 2.5

BySensor = Annotated[NDArray[np.float64], f"{SENSORS_KEPT}f8"]


class TrackNoise:
    sensor: BySensor
    """The sensor's index plus one; 0 for a free place."""
    variance: BySensor
    weight: BySensor
    """0 while the variance is only a stand-in."""
    trend: float
    """The recent mean of residual² / expected − 1."""
    timing: float
    """The variance of the time stamps, which a moving target turns into noise along its track. 0 if not estimated."""
    timing_weight: float
    grain: float
    """The square of the least change seen in an altitude, which may be the step that it is rounded to."""


@kernel
def place_of(noise: TrackNoise, sensor: int, variance: float, weight: float) -> int:
    """Where a sensor's estimate is. A new sensor starts at `variance`, in the place that knows least."""
    weakest = 0
    for place in range(SENSORS_KEPT):
        if noise.sensor[place] == sensor + 1:
            return place
        if (noise.sensor[place] > 0.0, noise.weight[place]) < (noise.sensor[weakest] > 0.0, noise.weight[weakest]):
            weakest = place
    noise.sensor[weakest], noise.variance[weakest] = sensor + 1, variance
    noise.weight[weakest] = weight
    return weakest


@inline
def doubt(noise: TrackNoise, place: int) -> None:
    noise.weight[place] = min(noise.weight[place], _DOUBTED_WEIGHT)


@kernel
def refine(noise: TrackNoise, place: int, score: float, information: float, floor: float) -> float:
    """Take one measurement's Σ s · (w² − 1) and Σ s², where s = r / S. Returns the factor by which r changed."""
    noise.trend += (score - information * noise.trend) / _TREND_MEMORY
    if not _FAR_TOO_HIGH < noise.trend < _FAR_TOO_LOW:
        doubt(noise, place)
    noise.weight[place] = min(noise.weight[place] + information, _MOST_WEIGHT)
    factor = min(max(1.0 + score / noise.weight[place], 0.25), 4.0)
    factor = max(factor, floor / noise.variance[place])
    noise.variance[place] *= factor
    return factor


@kernel
def refine_timing(noise: TrackNoise, score: float, information: float) -> None:
    noise.timing_weight += information - noise.timing_weight / _TIMING_MEMORY
    factor = min(max(1.0 + score / (noise.timing_weight + GUESSED_WEIGHT), 0.5), 3.0)
    noise.timing = min(max(noise.timing * factor, _LEAST_TIMING), _MOST_TIMING)
