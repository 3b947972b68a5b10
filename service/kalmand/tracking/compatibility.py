"""Whether tracks that were made under one configuration can go on under another."""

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
    plan = profile.plan
    return {name: _sensor_fit(plan.sensors.get(name, plan.default_sensor)) for name in profile.sensors.names}


def check_placement(profile: Profile, plan: Plan | None) -> None:
    """In a cluster, where the tracks would be left behind in their partitions."""
    was = profile.plan.settings.one_partition
    if len(profile) and plan and plan.settings.one_partition != was:
        raise ConfigError(
            f"the profile {plan.name!r} has tracks made with one_partition = {str(was).lower()}, which cannot change"
        )


def check_fit(name: str, before: dict[str, Any], plan: Plan | None, sensors: dict[str, str]) -> None:
    if plan is None:
        raise ConfigError(f"the profile {name!r} has tracks, but is no longer configured")
    changes = [(key, before.get(key), now) for key, now in fit_of(plan).items()]
    changes += [
        (f"sensor {sensor!r}", was, _sensor_fit(plan.sensors.get(sensor, plan.default_sensor)))
        for sensor, was in sensors.items()
    ]
    for key, was, now in changes:
        if was != now:
            raise ConfigError(
                f"the profile {name!r} has tracks made with {key} = {was!r}, which cannot change to {now!r}"
            )
