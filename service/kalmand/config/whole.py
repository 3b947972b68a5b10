"""A whole configuration: reading it, changing it, and filling in a profile's defaults."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field, PrivateAttr

from kalmand.config.profiles import DEFAULT_FILTER, FRAME_AXES, LARGEST, ProfileConfig, SensorConfig
from kalmand.config.service import ClusterConfig, DaemonConfig, Limits
from kalmand.config.zones import read_zones
from kalmand.estimation.options import ConfigError, Options, parse, unknown_name


class Config(Options):
    defaults: ProfileConfig = Field(default_factory=ProfileConfig)
    profiles: dict[str, ProfileConfig] = Field(default_factory=dict)
    sensors: dict[str, SensorConfig] = Field(default_factory=dict)
    limits: Limits = Field(default_factory=Limits)
    daemon: DaemonConfig = Field(default_factory=DaemonConfig)
    cluster: ClusterConfig = Field(default_factory=ClusterConfig)
    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _zones: dict[str, str] = PrivateAttr(default_factory=dict)

    @classmethod
    def of(cls, values: Mapping[str, Any], folder: Path | None = None) -> Config:
        """From the tables of a configuration file. Files that it names are looked for in `folder`."""
        config = parse(cls, values)
        _check_integers(config.tables(), "")
        config._folder = (folder or Path()).resolve()
        for name in config.profiles:
            if not re.fullmatch(r"[\w.-]{1,64}", name):
                raise ConfigError(f"profiles.{name!r}: a name is 1 to 64 letters, digits, '_', '.' or '-'")
        for name, sensor in config.sensors.items():
            if sensor.profile not in config.profile_names:
                raise unknown_name(f"sensors.{name}.profile", sensor.profile, config.profile_names)
        for where, table in config._profile_tables().items():
            if (given := table.alerts.zones) is not None and given not in config._zones:
                config._zones[given] = read_zones(given, config._folder, f"{where}.alerts.zones")
        return config

    @classmethod
    def load(cls, path: str | Path) -> Config:
        """From a TOML file."""
        raw = Path(path).read_bytes()
        try:
            text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
            return cls.of(tomllib.loads(re.sub(r"\r\n?", "\n", text)), Path(path).parent)
        except UnicodeDecodeError as error:
            line = raw.count(b"\n", 0, error.start) + 1
            raise ConfigError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise ConfigError(f"{path}: not valid TOML: {error}") from None
        except ConfigError as error:
            raise ConfigError(f"{path}: {error}") from None

    def tables(self) -> dict[str, Any]:
        """The keys that were set, as `of` takes them."""
        return self.model_dump(exclude_unset=True)

    def tables_with_zones(self) -> dict[str, Any]:
        """With the zones themselves in place of their files' names, so that no replay or worker needs the files."""
        tables = self.tables()
        for table in (tables.get("defaults", {}), *tables.get("profiles", {}).values()):
            if (given := table.get("alerts", {}).get("zones")) is not None:
                table["alerts"]["zones"] = self._zones[given]
        return tables

    def zones(self, settings: ProfileConfig) -> str | None:
        """A profile's zones as GeoJSON text, as they were when this configuration was read."""
        return None if settings.alerts.zones is None else self._zones[settings.alerts.zones]

    def zone_files(self) -> list[Path]:
        return [self._folder / given for given in self._zones if not given.lstrip().startswith("{")]

    def zones_by_key(self) -> dict[str, str | None]:
        return {f"{where}.alerts.zones": self.zones(table) for where, table in self._profile_tables().items()}

    def _profile_tables(self) -> dict[str, ProfileConfig]:
        return {"defaults": self.defaults} | {f"profiles.{name}": table for name, table in self.profiles.items()}

    def changed(self, **tables: Mapping[str, Any]) -> Config:
        """A copy with some keys replaced: `config.changed(defaults={"q": 2.0})`."""
        values = self.tables()
        return Config.of(
            {**values, **{name: _overlay(values.get(name, {}), new) for name, new in tables.items()}}, self._folder
        )

    @property
    def folder(self) -> Path:
        return self._folder

    @property
    def profile_names(self) -> list[str]:
        return list(dict.fromkeys([*self.profiles, *FRAME_AXES]))

    def profile(self, name: str) -> ProfileConfig:
        """A profile's settings, with the defaults filled in."""
        own = self.profiles[name].model_dump(exclude_unset=True) if name in self.profiles else {}
        if name in FRAME_AXES and own.setdefault("frame", name) != name:
            raise ConfigError(f"profiles.{name}.frame = {own['frame']!r}: a built-in profile keeps its frame")
        return parse(ProfileConfig, _overlay(self.defaults.model_dump(exclude_unset=True), own), f"profiles.{name}")


def _check_integers(value: Any, key: str) -> None:
    """Python reads integers of any size, but TOML, kernels and the journal hold 64 bits."""
    if type(value) is int and not -LARGEST <= value <= LARGEST:
        raise ConfigError(f"{key} = {value}: should be at most {LARGEST} in size")
    inner = (
        value.items() if isinstance(value, dict) else [("", each) for each in value] if isinstance(value, list) else ()
    )
    for name, each in inner:
        _check_integers(each, ".".join(filter(None, (key, str(name)))))


def _overlay(base: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    if "filter" in new and new["filter"] != base.get("filter", DEFAULT_FILTER):
        merged.pop("options", None)  # they were another filter's
    for key, value in new.items():
        joins = key != "model" and isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _overlay(merged[key], value) if joins else value
    return merged
