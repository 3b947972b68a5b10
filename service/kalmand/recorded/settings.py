"""What a configuration tells the reader, and what a recording tells the configuration."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kalmand.config import FRAME_AXES, Config, ProfileConfig, SensorConfig
from kalmand.config.profiles import DEFAULT_FILTER
from kalmand.recorded.radars import radars_of
from kalmand_clients.notices import Notify, notify
from kalmand_protocols import DEFAULT_SENSOR, Batch

if TYPE_CHECKING:
    from kalmand_clients.recordings import ReadOptions

_LEAST_STEPS, _SLOW_SHARE, _STEPS_A_TIMEOUT = 3, 0.5, 20


def options_for(config: Config, options: ReadOptions, accuracy: bool | None) -> ReadOptions:
    """Unasked, speed and course go only to the default filter, which finds out how far to trust them.

    Likewise, a source's own accuracy does not overrule a sigma that the user has set.
    """
    profiles = [config.profile(name) for name in config.profiles] or [config.defaults]
    weighs = all(profile.filter == DEFAULT_FILTER and profile.model is None for profile in profiles)
    tables: list[ProfileConfig | SensorConfig] = [config.defaults, *config.profiles.values(), *config.sensors.values()]
    return replace(
        options,
        accuracy=all(table.sigma is None for table in tables) if accuracy is None else accuracy,
        sensors={name: _measured(config, name) for name in config.sensors},
        radars=radars_of(config) | dict(options.radars),
        velocity=False if options.velocity is None and not weighs else options.velocity,
    )


def _measured(config: Config, name: str) -> tuple[str, ...]:
    """The roles of a file's columns that a sensor takes; none if its model has a measurement of its own."""
    sensor = config.sensors[name]
    profile = config.profile(sensor.profile)
    axes = FRAME_AXES.get(profile.frame or "", 0)
    if sensor.type in ("radar", "station"):
        measures = (sensor.model_extra or {}).get("measures")
        return (
            tuple(map(str, measures)) if isinstance(measures, list) else ("range", "azimuth", "elevation")[: axes or 3]
        )
    if sensor.type not in (None, "position") or (
        sensor.type is None and isinstance(profile.model, dict) and profile.frame != "geo"
    ):
        return ()
    return ("lat", "lon", "alt") if profile.frame == "geo" else ("x", "y", "z")[:axes]


def fitted_to(config: Config, sample: Batch, tell: Notify = notify) -> Config:
    """The configuration for a recording that begins with these rows. Each change is told."""
    return _with_timeout(_with_profile(config, sample, tell), sample, tell)


def _with_profile(config: Config, sample: Batch, tell: Notify) -> Config:
    """A configuration's only profile takes the rows that name no sensor, if they have its shape."""
    names = {sample.sensor} if isinstance(sample.sensor, str) else set(sample.sensor)
    configured = list(dict.fromkeys([*config.profiles, *(sensor.profile for sensor in config.sensors.values())]))
    strangers = sorted(names - set(config.sensors))
    usual = "geo" if sample.geodetic else {1: "line", 2: "plane", 3: "space"}.get(sample.width)
    if not strangers or not configured or usual in configured:
        return config
    if len(configured) == 1 and strangers == [DEFAULT_SENSOR]:
        frame = config.profile(configured[0]).frame
        if frame == usual or (
            frame != "geo" and not sample.geodetic and not _measured_is_position(config, configured[0])
        ):
            tell(f"the rows go to the configuration's only profile, {configured[0]!r}")
            return config.changed(sensors={DEFAULT_SENSOR: {"profile": configured[0]}})
    if usual and names == {DEFAULT_SENSOR}:
        advice = f"--sensor names one of {', '.join(config.sensors)}" if config.sensors else "[sensors.NAME] picks one"
        tell(f"the rows go to the built-in profile {usual!r}, and none to {', '.join(map(repr, configured))}; {advice}")
    elif usual:
        whose, others = (", ".join(map(repr, some[:5])) for some in (strangers, configured))
        tell(f"no [sensors] table names {whose}, so those rows go to the built-in profile {usual!r}, not to {others}")
    return config


def _measured_is_position(config: Config, name: str) -> bool:
    profile = config.profile(name)
    return profile.frame is not None and not isinstance(profile.model, dict)


def _with_timeout(config: Config, sample: Batch, tell: Notify) -> Config:
    """With hours between fixes, every row would start a new track, unless the user has set a timeout."""
    if "timeout" in config.defaults.model_fields_set:
        return config
    tracks = np.unique(np.array(sample.id, object), return_inverse=True)[1] if sample.id else np.zeros(len(sample))
    order = np.lexsort((sample.t, tracks))
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(sample.t[order])[np.diff(tracks[order]) == 0]
    steps = steps[(steps > 0) & (steps < 1e15)]
    if len(steps) < _LEAST_STEPS or (usual := float(np.median(steps))) < _SLOW_SHARE * config.defaults.timeout:
        return config
    tell(f"a fix comes about every {usual:g} s, so timeout = {_STEPS_A_TIMEOUT * usual:g} (a daemon needs that set)")
    return config.changed(defaults={"timeout": _STEPS_A_TIMEOUT * usual})
