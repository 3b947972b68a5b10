"""A sensor's measurement noise, pooled over its tracks.

The pool is the running geometric mean of what the tracks report, so one track with an odd noise moves it little.
Reports wait until time moves on. Rows with equal times therefore see the same pool, in whatever order they come.
"""

import math

from kalmand.estimation.interface import Components, Innovation, Observation
from kalmand.jit.decorators import Routine, kernel
from kalmand.jit.memory import Vector

_MEMORY = 500.0
"""In reports. A crowd that brings more at one time outweighs the past."""
_MOST_DISAGREEMENT = 1.0
"""The variance of log r among tracks, up to which a new track takes the pool at its word."""


class SensorNoise:
    """Starts as zeros. Snapshots store it by field name."""

    variance: Components
    """The estimate for each component of the full measurement, or 0 where there is none yet. Exported as a metric."""
    disagreement: Components
    weight: Components
    t: float
    """Of the reports that wait."""
    waiting_weight: Components
    waiting_logs: Components
    waiting_squares: Components


# Both are called only for a filter that estimates noise, and a measurement whose noise was not given.
STAMP = Routine(bool, SensorNoise, float, Vector)  # (pool, t, variances): overwrites defaults; true if they are sound
LEARN = Routine(None, SensorNoise, Observation, Innovation)  # once for each measurement, never for a replay
call_stamp, call_learn = STAMP.caller(), LEARN.caller()


@kernel
def commit(pool: SensorNoise, component: int) -> None:
    new = pool.waiting_weight[component]
    mean = pool.waiting_logs[component] / new
    spread = max(pool.waiting_squares[component] / new - mean * mean, 0.0)
    share = new / (pool.weight[component] + new)
    apart = math.log(pool.variance[component]) - mean if share < 1.0 else 0.0
    pool.variance[component] = math.exp(mean + (1.0 - share) * apart)
    pool.disagreement[component] = (1.0 - share) * (pool.disagreement[component] + share * apart**2) + share * spread
    pool.weight[component] = min(pool.weight[component] + new, _MEMORY)
    pool.waiting_weight[component] = pool.waiting_logs[component] = pool.waiting_squares[component] = 0.0


@kernel
def stamp(pool: SensorNoise, t: float, variances: Vector) -> bool:
    is_sound = pool.weight[0] > 0.0 or (t != pool.t and pool.waiting_weight[0] > 0.0)
    for component in range(len(variances)):
        if t != pool.t and pool.waiting_weight[component] > 0.0:
            commit(pool, component)
        if pool.variance[component] > 0.0:
            variances[component] = pool.variance[component]
            is_sound = is_sound and pool.disagreement[component] <= _MOST_DISAGREEMENT
    pool.t = t
    return is_sound


@kernel
def learn(pool: SensorNoise, observation: Observation, innovation: Innovation) -> None:
    """A component whose `noise` is 0 has nothing to report."""
    weight = innovation.noise_weight
    for i in range(observation.size if weight > 0.0 else 0):
        component = observation.component[i]
        if component < observation.full_size and 0.0 < innovation.noise[i] < math.inf:
            level = math.log(innovation.noise[i])
            pool.waiting_weight[component] += weight
            pool.waiting_logs[component] += weight * level
            pool.waiting_squares[component] += weight * level * level
