"""A profile's `alerts` table, checked against its states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kalmand.config import Config, ConfigError
from kalmand.config.zones import Polygon, polygons_by_name
from kalmand.tracking.alerts.outlines import build_trees
from kalmand.tracking.plan import Plan, plan_profiles


@dataclass(frozen=True)
class Rules:
    plan: Plan
    zones_text: str | None

    @cached_property
    def zones(self) -> dict[str, list[Polygon]]:
        return polygons_by_name(self.zones_text) if self.zones_text else {}

    @cached_property
    def trees(self) -> tuple[NDArray[np.float64], int]:
        return build_trees(list(self.zones.values()), self.plan.geodetic)

    def check(self, where: str) -> None:
        plan = self.plan
        if not plan.axes or len(plan.names) < 2 * plan.axes or plan.settings.period:
            raise ConfigError(f"{where}: needs states that begin with a position and its velocity, and no period")
        if self.zones and plan.axes < 2:
            raise ConfigError(f"{where}.zones: a track on a line cannot be in a polygon")
        for name, polygons in self.zones.items() if plan.geodetic else ():
            for x, y in (np.array(ring).T for polygon in polygons for ring in polygon):
                if abs(x).max() > 360 or abs(y).max() > 90:
                    raise ConfigError(f"{where}.zones: {name!r} is not in degrees of longitude, then latitude")
                if ((abs(np.diff(x)) > 180) & (abs(np.diff(x)) < 360)).any():
                    raise ConfigError(
                        f"{where}.zones: an edge of {name!r} spans more than 180° of longitude; "
                        "cut the polygon at the antimeridian, or count on past 180"
                    )


def plan_with_alerts(config: Config) -> tuple[dict[str, Plan], dict[str, str], dict[str, Rules]]:
    """As `plan_profiles`, and the rules of the profiles that have alerts."""
    (plans, unusable), rules = plan_profiles(config), {}
    wanted = {*config.profiles, *(sensor.profile for sensor in config.sensors.values())}
    for name, plan in list(plans.items()):
        if plan.settings.alerts.approach_distance or plan.settings.alerts.zones:
            own = Rules(plan, config.zones(plan.settings))
            try:
                own.check(f"profiles.{name}.alerts" if name in config.profiles else "defaults.alerts")
                rules[name] = own
            except ConfigError as error:
                if name in wanted or len(plans) == 1:
                    raise
                unusable[name] = str(error)
                del plans[name]
    return plans, unusable, rules
