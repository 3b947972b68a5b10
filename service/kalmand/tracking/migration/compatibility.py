"""Whether tracks that were made under one configuration can go on under another.

They can as long as their stored measurements keep their meaning, or can be turned into plain positions.
"""

from typing import Any

from kalmand.config import ConfigError
from kalmand.tracking.plan import Plan, SensorPlan
from kalmand.tracking.profile import Profile


def fit_of(plan: Plan) -> dict[str, Any]:
    """The settings that give stored numbers their meaning."""
    return {
        "frame": plan.settings.frame,
        "filter": plan.settings.filter,
        "model": plan.filter.motion.name,
        "states": list(plan.filter.motion.names),
        "estimate": {name: list(shape) for name, shape in plan.filter.layout.items()},
        "lag": plan.settings.lag,
        "history": plan.history,
        "whiteness.window": plan.settings.whiteness.window,
        "widest sensor": plan.widest_sensor,
        "inputs": plan.inputs or None,  # as in a state that does not name them
    }


def _sensor_fit(sensor: SensorPlan) -> str:
    return f"{sensor.kind} of {sensor.model.size} components"


def sensor_fits(profile: Profile) -> dict[str, str]:
    return {name: _sensor_fit(profile.plan.sensor(name)) for name in profile.sensors.names}


def changed_sensors(profile: Profile, plan: Plan) -> list[str]:
    """Those whose numbers would mean something else under `plan`."""

    def meaning(sensor: SensorPlan) -> tuple[str, Any]:
        return _sensor_fit(sensor), sensor.measures or (sensor.settings.model_extra or {}).get("measures")

    return [name for name in profile.sensors.names if meaning(profile.plan.sensor(name)) != meaning(plan.sensor(name))]


def check_placement(profile: Profile, plan: Plan | None) -> None:
    """In a cluster, where the tracks would be left behind in their partitions."""
    was = profile.plan.settings.one_partition
    if len(profile) and plan and plan.settings.one_partition != was:
        raise ConfigError(
            f"the profile {plan.name!r} has tracks made with one_partition = {str(was).lower()}, which cannot change"
        )


def check_fit(name: str, before: dict[str, Any], plan: Plan | None, sensors: dict[str, str]) -> Plan:
    """`sensors` are the fits of those that may not change."""
    if plan is None:
        raise ConfigError(f"the profile {name!r} has tracks, but is no longer configured")
    now = fit_of(plan)
    fixed = ("frame", "inputs") if plan.settings.frame else ("frame", "inputs", "states")
    changes = [(key, before.get(key), now[key]) for key in fixed]
    changes += [(f"sensor {sensor!r}", was, _sensor_fit(plan.sensor(sensor))) for sensor, was in sensors.items()]
    for key, was, wanted in changes:
        if was != wanted:
            raise ConfigError(
                f"the profile {name!r} has tracks made with {key} = {was!r}, which cannot change to {wanted!r}"
            )
    return plan


def check_change(profile: Profile, plan: Plan | None) -> Plan:
    """For tracks in memory, whose sensors may change if the profile takes plain positions."""
    can_retire = plan is not None and _takes_positions(profile.plan) and _takes_positions(plan)
    return check_fit(profile.plan.name, fit_of(profile.plan), plan, {} if can_retire else sensor_fits(profile))


def _takes_positions(plan: Plan) -> bool:
    return plan.default_sensor.model.measure is None and plan.default_sensor.model.size == plan.axes
