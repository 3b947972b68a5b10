"""Whether a sensor's residuals have gone bad: their windowed likelihood, with a time to declare.

Under the model, −2 log likelihood is the NIS plus a constant, so the test is on the recent mean NIS a component. The
window fades, and runs over all the sensor's tracks. Each NIS is capped, so that a few wild points are no failure.
Where a track's sensors disagree, the suspect counts as at the cap, and the others are excused.
"""

from typing import Annotated

from pydantic import Field

from kalmand.estimation.diagnostics.agreement import Agreement, check_agreement
from kalmand.estimation.interface import Innovation, Observation, Setup
from kalmand.estimation.options import NonNegative, Options
from kalmand.jit.decorators import Routine, kernel
from kalmand.jit.memory import Address, Block, Vector, record_at

_CAP = 2.5
"""Times the threshold. With the defaults, over a quarter of the measurements must be wild to reach that."""


class HealthOptions(Options):
    """A profile's `sensor_health` table."""

    enabled: bool = True
    window: Annotated[int, Field(ge=1, le=1_000_000)] = 20
    """In measurements."""
    threshold: Annotated[float, Field(gt=1)] = 4.0
    """On the mean NIS a component, which is 1 for a sound sensor."""
    declare_after: NonNegative = 5.0
    """Seconds for which the threshold must be passed, to fail; or the mean be halfway back to 1, to recover."""


class Rule:
    window: float
    threshold: float
    declare_after: float


class SensorHealth:
    """Starts as zeros. Snapshots store it by field name."""

    failed: bool
    excess: float
    """The windowed mean NIS a component, less 1."""
    changing: bool
    """The mean speaks against `failed`, and has done from `since` on."""
    since: float


rule_at = record_at(Rule)


def health_rule(options: HealthOptions) -> Block | None:
    """What `watch` finds at `rule`."""
    return Block(Rule, **options.model_dump(exclude={"enabled"}))


# Once for each measurement, with its track's agreement and the estimate after it.
# The tracker reports a change of `failed`.
WATCH = Routine(None, int, SensorHealth, Agreement, Setup, Vector, Observation, Innovation)
call_watch = WATCH.caller()


@kernel
def watch(
    rule: Address,
    health: SensorHealth,
    agreement: Agreement,
    setup: Setup,
    estimate: Vector,
    observation: Observation,
    innovation: Innovation,
) -> None:
    limits, level = rule_at(rule), innovation.nis / observation.size
    check_agreement(agreement, setup, estimate, observation)
    if not level >= 0.0 or (agreement.suspect and agreement.suspect != observation.sensor + 1):
        return
    cap = _CAP * limits.threshold
    health.excess += ((cap if agreement.suspect else min(level, cap)) - 1.0 - health.excess) / limits.window
    allowed = limits.threshold - 1.0
    is_changing = health.excess < 0.5 * allowed if health.failed else health.excess > allowed
    if is_changing and (not health.changing or observation.t < health.since - limits.declare_after):
        health.since = observation.t
    health.changing = is_changing
    if is_changing and observation.t - health.since >= limits.declare_after:
        health.failed, health.changing = not health.failed, False
