"""Whether a sensor's residuals have gone bad."""

from kalmand.estimation.compiled import Routine, kernel
from kalmand.estimation.interface import Innovation, Observation
from kalmand.estimation.memory import Address, Block
from kalmand.estimation.options import Options


class HealthOptions(Options):
    """A profile's `sensor_health` table."""

    enabled: bool = True


class SensorHealth:
    """Starts as zeros. Snapshots store it by field name."""

    failed: bool


def health_rule(options: HealthOptions) -> Block | None:
    """What `watch` finds at `rule`."""
    return None


# (rule, health, observation, innovation), once for each measurement. The tracker reports a change of `failed`.
WATCH = Routine(None, int, SensorHealth, Observation, Innovation)
call_watch = WATCH.caller()


@kernel
def watch(rule: Address, health: SensorHealth, observation: Observation, innovation: Innovation) -> None:
    pass
