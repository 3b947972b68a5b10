"""A profile's settings, resolved into a filter and sensors. Nothing is compiled yet."""

import math
from dataclasses import dataclass
from functools import cached_property

from kalmand.config import FRAME_AXES, Config, Limits, ProfileConfig, SensorConfig
from kalmand.estimation.filters import build_filter
from kalmand.estimation.interface import MOST_COMPONENTS, MOST_STATES
from kalmand.estimation.models import build_motion, build_sensor
from kalmand.estimation.options import ConfigError
from kalmand.estimation.parts import Filter, Motion, Problem, Request, SensorModel

_GEODETIC_GROUPS = {
    ("x", "y", "z"): ("lat", "lon", "alt"),
    ("vx", "vy", "vz"): ("v_east", "v_north", "v_up"),
    ("ax", "ay", "az"): ("a_east", "a_north", "a_up"),
}
# For filters that cannot find them: unit values, or those of a vessel or vehicle with satellite navigation.
_DEFAULT_Q, _DEFAULT_SIGMA = 1.0, 1.0
_GEODETIC_Q, _GEODETIC_SIGMA = 0.1, 10.0
_MOST_SPACING = 15


@dataclass(frozen=True)
class SensorPlan:
    kind: str
    model: SensorModel
    sigma: tuple[float, ...]
    noise_given: bool
    velocity_sigma: float
    settings: SensorConfig

    @property
    def measures(self) -> list[str]:
        """Of a radar; empty for any other sensor."""
        usual = ["range", "azimuth", "elevation"][: self.model.size]
        return (self.settings.model_extra or {}).get("measures") or usual if self.kind == "radar" else []

    @property
    def is_partial(self) -> bool:
        """Whether a measurement alone leaves open where its target is."""
        if self.kind == "radar":
            return not {"range", "azimuth"} <= {*self.measures}
        return self.model.measure is not None and self.model.locate is None


@dataclass(frozen=True)
class Plan:
    name: str
    settings: ProfileConfig
    limits: Limits
    filter: Filter
    default_sensor: SensorPlan
    sensors: dict[str, SensorPlan]
    names: tuple[str, ...]
    """The published states."""
    vectors: int
    detects_maneuvers: bool
    is_read_whole: bool = False
    """Every entry will be read out, to smooth a whole recording."""
    least_history: int = 0
    """What the sensors' delays have been seen to need."""

    def sensor(self, name: str) -> SensorPlan:
        return self.sensors.get(name, self.default_sensor)

    @property
    def geodetic(self) -> bool:
        return self.settings.frame == "geo"

    @property
    def axes(self) -> int:
        return self.filter.motion.axes

    @property
    def inputs(self) -> int:
        """How many numbers the model takes from a measurement's u."""
        return len(self.filter.motion.inputs)

    @property
    def history(self) -> int:
        settings = self.settings
        needs = [settings.lag, settings.restart_after, settings.maneuver.rewind, settings.maneuver.hold]
        return max(settings.history, self.least_history, 1 + max(needs if self.detects_maneuvers else needs[:2]))

    @property
    def spacing(self) -> int:
        """Entries from one checkpoint to the next; 0 for a filter that needs none."""
        return min(self.history, _MOST_SPACING) if self.filter.working else 0

    @property
    def checkpoints(self) -> int:
        return self.spacing and 1 + (self.spacing - 1 + self.history) // self.spacing

    @property
    def places(self) -> int:
        """In a track's ring."""
        return self.history + max(self.spacing, 1)

    @property
    def keeps_traces(self) -> bool:
        return self.filter.working is not None and (self.settings.lag > 0 or self.is_read_whole)

    @cached_property
    def has_sites(self) -> bool:
        return any(sensor.model.measure for sensor in (self.default_sensor, *self.sensors.values()))

    @cached_property
    def extra_width(self) -> int:
        return sum(math.prod(shape) for shape in self.filter.columns.values())

    @cached_property
    def widest_sensor(self) -> int:
        return max(sensor.model.size for sensor in (self.default_sensor, *self.sensors.values()))


def plan_profiles(config: Config) -> tuple[dict[str, Plan], dict[str, str]]:
    """The profiles that can run, and why each other built-in one cannot: `--filter grid` serves `line` alone."""
    plans, unusable = {}, {}
    wanted = {*config.profiles, *(sensor.profile for sensor in config.sensors.values())}
    for name in config.profile_names:
        try:
            plans[name] = plan_profile(config, name)
        except ConfigError as error:
            if name in wanted:
                raise
            unusable[name] = str(error)
    if not plans:
        raise ConfigError(next(iter(unusable.values())))
    return plans, unusable


def plan_profile(config: Config, name: str) -> Plan:
    settings = config.profile(name)
    where = f"profiles.{name}" if name in config.profiles else "defaults"
    if settings.lag > config.limits.lag:
        raise ConfigError(f"{where}.lag = {settings.lag}: should be at most limits.lag, which is {config.limits.lag}")
    geodetic = settings.frame == "geo"
    q = settings.q if settings.q is not None else _GEODETIC_Q if geodetic else _DEFAULT_Q
    model = {"name": settings.model} if isinstance(settings.model, str) else settings.model or {}
    request = Request(FRAME_AXES.get(settings.frame or "", 0), model, f"{where}.model", q, config.folder)
    motion = build_motion(request)
    if geodetic and motion.earth_centred:
        raise ConfigError(f"{where}.model: {motion.name} has Earth-centred states, so its frame is space, not geo")
    if settings.period and motion.axes != 1:
        raise ConfigError(f"{where}.period = {settings.period}: only a value on a line can wrap round")
    default = _plan_sensor(config, settings, motion, SensorConfig(profile=name), where, where)
    sensors = {
        sensor: _plan_sensor(config, settings, motion, own, f"sensors.{sensor}", where)
        for sensor, own in config.sensors.items()
        if own.profile == name
    }
    problem = Problem(
        motion.axes,
        settings.options,
        f"{where}.options",
        motion.q,
        config.folder,
        inputs=request.inputs,
        filter=settings.filter,
        motion=motion,
        model=model,
        model_given=settings.model is not None,
        q_given=settings.q is not None or "q" in model,
        geodetic=geodetic,
        sensors=tuple(sensor.model for sensor in (default, *sensors.values())),
    )
    built = build_filter(problem)
    detects = settings.filter == "maneuver" if settings.maneuver.enabled is None else settings.maneuver.enabled
    if detects and (built.signals_maneuvers or not built.takes_boost):
        raise problem.refuse("has no Q for maneuver.enabled to raise")
    if settings.lag and built.link is None and built.smooth is None:
        raise problem.refuse(f"has no smoother, so lag must be 0, not {settings.lag}")
    if built.motion.size > MOST_STATES:
        raise problem.refuse(f"would have {built.motion.size} states; the most is {MOST_STATES}")
    names, vectors = built.motion.names[: built.published], 0
    if geodetic:
        for cartesian, local in _GEODETIC_GROUPS.items():
            if names[3 * vectors : 3 * vectors + 3] == cartesian:
                names, vectors = (*names[: 3 * vectors], *local, *names[3 * vectors + 3 :]), vectors + 1
        if vectors < 2:
            raise ConfigError(f"{where}.model: a geodetic profile needs states that begin x y z vx vy vz")
    return Plan(name, settings, config.limits, built, default, sensors, names, vectors, detects)


def _plan_sensor(
    config: Config, settings: ProfileConfig, motion: Motion, own: SensorConfig, where: str, profile_where: str
) -> SensorPlan:
    options = own.model_extra or {}
    if own.type is None and motion.sensor is not None and not options:
        kind, model = motion.name, motion.sensor
    else:
        request = Request(motion.axes, options, where, motion.q, config.folder, motion.names)
        kind = own.type or "position"
        model = build_sensor(kind, request)
    if model.size > MOST_COMPONENTS:
        raise ConfigError(f"{where}: a measurement has {model.size} components; the most is {MOST_COMPONENTS}")
    # The profile's sigma is in the units of its usual measurement, which another type of sensor does not share.
    inherits = own.sigma is None and own.type in (None, "position")
    given = settings.sigma if inherits else own.sigma
    sigma = given or model.sigma or (_GEODETIC_SIGMA if settings.frame == "geo" else _DEFAULT_SIGMA)
    values = (sigma,) * model.size if isinstance(sigma, int | float) else tuple(sigma)
    if len(values) != model.size:
        key = f"{profile_where if inherits else where}.sigma"
        raise ConfigError(f"{key} = {given}: should be one number, or {model.size}: one for each component")
    return SensorPlan(kind, model, values, given is not None, own.velocity_sigma or settings.velocity_sigma, own)
