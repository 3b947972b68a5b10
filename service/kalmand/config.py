"""The configuration: every key, its type, its default and its meaning."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, PrivateAttr, model_validator

from kalmand.estimation.diagnostics.sensor_health import HealthOptions
from kalmand.estimation.options import ConfigError, NonNegative, Options, Positive, Probability, parse, unknown_name
from kalmand_protocols import CONTROL_ENDPOINT, MEASUREMENTS_ENDPOINT, METRICS_ADDRESS, RESULTS_ENDPOINT

__all__ = ["Config", "ConfigError"]

Frame = Literal["line", "plane", "space", "geo"]
FRAME_AXES: dict[str, int] = {"line": 1, "plane": 2, "space": 3, "geo": 3}
DEFAULT_FILTER = "auto"
MOST_HISTORY = 4096


def _squarable(sigma: float) -> float:
    if not 1e-30 <= sigma <= 1e30:
        raise ValueError("should be between 1e-30 and 1e30")
    return sigma


Count = Annotated[int, Field(ge=1)]
Steps = Annotated[int, Field(ge=0, lt=MOST_HISTORY)]
OneSigma = Annotated[Positive, AfterValidator(_squarable)]
Sigma = OneSigma | list[OneSigma]


class ManeuverConfig(Options):
    enabled: bool | None = None
    """On for the `maneuver` filter; other filters that have a Q may turn it on."""
    boost: Annotated[float, Field(ge=1)] = 100.0
    threshold: Positive = 2.0
    run_length: Annotated[int, Field(ge=1, le=100)] = 2
    rewind: Steps = 5
    hold: Annotated[Steps, Field(ge=1)] = 8


class WhitenessConfig(Options):
    window: Annotated[int, Field(ge=8, le=10_000)] = 100
    lags: Annotated[int, Field(ge=1, le=100)] = 5
    least_samples: Count = 20
    every: Annotated[int, Field(ge=1, le=10_000)] = 10
    level: Probability = 0.05

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.lags < self.least_samples <= self.window:
            raise ValueError(
                f"needs lags < least_samples ≤ window, not {self.lags}, {self.least_samples}, {self.window}"
            )
        return self


class AssociationConfig(Options):
    gate: Probability = 0.9999
    confirm_hits: Count = 3
    confirm_scans: Count = 4
    delete_misses: Count = 4

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.confirm_hits > self.confirm_scans:
            raise ValueError(f"needs confirm_hits ≤ confirm_scans, not {self.confirm_hits} and {self.confirm_scans}")
        return self


class ProfileConfig(Options):
    frame: Frame | None = None
    filter: str = DEFAULT_FILTER
    model: str | dict[str, Any] | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    q: Annotated[NonNegative, Field(le=1e60)] | None = None
    sigma: Sigma | None = None
    velocity_sigma: OneSigma = 0.5
    gate: Probability | Literal["off"] = 0.9999
    lag: Steps = 0
    history: Annotated[Steps, Field(ge=1)] = 15
    """At least this many; more if the lag, rewind, hold or restart need it."""
    restart_after: Annotated[Steps, Field(ge=3)] = 4
    timeout: Positive = 600.0
    coast_after: Positive = 2.0
    maneuver: ManeuverConfig = Field(default_factory=ManeuverConfig)
    whiteness: WhitenessConfig = Field(default_factory=WhitenessConfig)
    association: AssociationConfig = Field(default_factory=AssociationConfig)
    sensor_health: HealthOptions = Field(default_factory=HealthOptions)


class SensorConfig(Options):
    """Other keys are the options of its type, which checks them."""

    model_config = ConfigDict(extra="allow")

    profile: str
    type: str | None = None
    sigma: Sigma | None = None
    velocity_sigma: OneSigma | None = None


class Limits(Options):
    message_bytes: Annotated[int, Field(ge=256)] = 8 * 2**20
    batch_rows: Annotated[int, Field(ge=8)] = 100_000
    nesting: Annotated[int, Field(ge=4, le=1000)] = 16
    id_length: Count = 256
    tracks: Count = 2_000_000
    sensors: Annotated[int, Field(ge=1, le=30_000)] = 4096
    lag: Steps = 256
    scan_detections: Count = 50_000
    reply_bytes: Annotated[int, Field(ge=4096)] = 16 * 2**20
    refinements: Count = 256
    delay: Positive | None = None
    """Refuse messages whose `sent` is older than this many seconds."""


class DaemonConfig(Options):
    measurements: str = MEASUREMENTS_ENDPOINT
    connect: list[str] = Field(default_factory=list)
    results: str = RESULTS_ENDPOINT
    control: str = CONTROL_ENDPOINT
    http: str = METRICS_ADDRESS
    receive_queue: Count = 256
    publish_queue: Count = 2000
    state_dir: str | None = None
    fsync_interval: NonNegative = 1.0
    snapshot_interval: Positive = 300.0
    journal_bytes: Annotated[int, Field(ge=1024)] = 256 * 2**20
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    key: str | None = None
    clients: list[str] = Field(default_factory=list)
    read_only_clients: list[str] = Field(default_factory=list)
    insecure: bool = False


class ClusterConfig(Options):
    """For `kalmand gateway` and `kalmand worker`."""

    servers: list[str] = Field(default_factory=lambda: ["nats://127.0.0.1:4222"], min_length=1)
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9-]{1,32}$")] = "kalmand"
    partitions: Annotated[int, Field(ge=1, le=1024)] = 8
    replicas: Annotated[int, Field(ge=1, le=5)] = 3
    lease: Annotated[float, Field(ge=1, le=3600)] = 3.0
    topics: list[Literal["estimate", "smoothed", "gate", "whiteness", "event"]] | None = None
    relay: list[Annotated[int, Field(ge=0)]] | None = None
    """The partitions whose results this gateway publishes; all if not set."""
    journal_bytes: Annotated[int, Field(ge=4 * 2**20)] = 256 * 2**20
    results_bytes: Annotated[int, Field(ge=4 * 2**20)] = 128 * 2**20
    snapshot_interval: Positive = 30.0
    queue_bytes: Annotated[int, Field(ge=1024)] = 64 * 2**20
    shed_after: NonNegative = 15.0
    user: str | None = None
    password_file: str | None = None
    token_file: str | None = None
    credentials: str | None = None
    tls_ca: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None


class Config(Options):
    defaults: ProfileConfig = Field(default_factory=ProfileConfig)
    profiles: dict[str, ProfileConfig] = Field(default_factory=dict)
    sensors: dict[str, SensorConfig] = Field(default_factory=dict)
    limits: Limits = Field(default_factory=Limits)
    daemon: DaemonConfig = Field(default_factory=DaemonConfig)
    cluster: ClusterConfig = Field(default_factory=ClusterConfig)
    _folder: Path = PrivateAttr(default_factory=Path.cwd)

    @classmethod
    def of(cls, values: Mapping[str, Any], folder: Path | None = None) -> "Config":
        """From the tables of a configuration file. Files that it names are looked for in `folder`."""
        config = parse(cls, values)
        config._folder = (folder or Path()).resolve()
        for name in config.profiles:
            if not re.fullmatch(r"[\w.-]{1,64}", name):
                raise ConfigError(f"profiles.{name!r}: a name is 1 to 64 letters, digits, '_', '.' or '-'")
        for name, sensor in config.sensors.items():
            if sensor.profile not in config.profile_names:
                raise unknown_name(f"sensors.{name}.profile", sensor.profile, config.profile_names)
        return config

    @classmethod
    def load(cls, path: str | Path) -> "Config":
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

    def changed(self, **tables: Mapping[str, Any]) -> "Config":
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


def _overlay(base: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    if "filter" in new and new["filter"] != base.get("filter", DEFAULT_FILTER):
        merged.pop("options", None)  # they were another filter's
    for key, value in new.items():
        joins = key != "model" and isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _overlay(merged[key], value) if joins else value
    return merged
