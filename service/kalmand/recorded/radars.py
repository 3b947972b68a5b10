"""A configuration's radars, as the reader of ASTERIX must know them."""

from kalmand.config import FRAME_AXES, Config, ConfigError
from kalmand_clients.feeds.earth import Place, Radar


def radars_of(config: Config) -> dict[str, Radar]:
    radars = {}
    for name, sensor in config.sensors.items():
        if sensor.type != "radar":
            continue
        frame, own = config.profile(sensor.profile).frame, sensor.model_extra or {}
        axes = FRAME_AXES.get(frame or "", 3)
        try:
            measures = tuple(map(str, own.get("measures") or ("range", "azimuth", "elevation")[:axes]))
            site = Place(*map(float, own["site"])) if "site" in own else None
        except TypeError, ValueError:
            raise ConfigError(f"sensors.{name}: `site` is two or three numbers, and `measures` a list") from None
        radars[name] = Radar(site, measures) if frame == "geo" else Radar(site or Place(0, 0), measures, axes)
    return radars
