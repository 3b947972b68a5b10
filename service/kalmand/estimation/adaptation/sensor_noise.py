"""A sensor's measurement noise, pooled over its tracks."""

from kalmand.estimation.compiled import Routine, kernel
from kalmand.estimation.interface import Components, Innovation, Observation
from kalmand.estimation.memory import Vector


class SensorNoise:
    """Starts as zeros. Snapshots store it by field name."""

    variance: Components
    """The estimate for each component of the full measurement, or 0 where there is none yet. Exported as a metric."""


# Both are called only for a filter that estimates noise, and a measurement whose noise was not given.
STAMP = Routine(None, SensorNoise, float, Vector)  # (pool, t, variances): may overwrite the sensor's defaults
LEARN = Routine(None, SensorNoise, Observation, Innovation)  # once for each measurement, never for a replay
call_stamp, call_learn = STAMP.caller(), LEARN.caller()


@kernel
def stamp(pool: SensorNoise, t: float, variances: Vector) -> None:
    for component in range(len(variances)):
        if pool.variance[component] > 0.0:
            variances[component] = pool.variance[component]


@kernel
def learn(pool: SensorNoise, observation: Observation, innovation: Innovation) -> None:
    pass
