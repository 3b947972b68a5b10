"""The tables that say how to track: `defaults`, `profiles` and `sensors`."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from kalmand.estimation.diagnostics.sensor_health import HealthOptions
from kalmand.estimation.options import NonNegative, Options, Positive, Probability

Frame = Literal["line", "plane", "space", "geo"]
FRAME_AXES: dict[str, int] = {"line": 1, "plane": 2, "space": 3, "geo": 3}
DEFAULT_FILTER = "auto"
MOST_HISTORY = 4096


def _squarable(sigma: float) -> float:
    if not 1e-30 <= sigma <= 1e30:
        raise ValueError("should be between 1e-30 and 1e30")
    return sigma


LARGEST = 2**63 - 1
"""Of TOML's integers, and of those that kernels and messages hold."""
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
    confirm_at: Probability = 0.95
    end_at: Probability = 0.3
    confirm_hits: Count = 3
    """With `confirm_scans` or `delete_misses`: where they are set, counts decide in place of existence."""
    confirm_scans: Count = 4
    delete_misses: Count = 4

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.confirm_hits > self.confirm_scans:
            raise ValueError(f"needs confirm_hits ≤ confirm_scans, not {self.confirm_hits} and {self.confirm_scans}")
        if self.end_at >= self.confirm_at:
            raise ValueError(f"needs end_at < confirm_at, not {self.end_at} and {self.confirm_at}")
        return self


class AlertsConfig(Options):
    approach_distance: Annotated[float, Field(ge=1e-6, le=1e9)] | None = None
    approach_time: Annotated[float, Field(ge=1e-3, le=1e7)] = 60.0
    """How far to look ahead, for zones too."""
    zones: str | None = None
    """The path of a GeoJSON file, or its text."""
    probability: Annotated[float, Field(ge=0.05, le=0.99)] = 0.5
    """From which an alert is raised."""
    least_speed: NonNegative = 0.5
    """What moves or closes more slowly than this is taken to be at rest."""
    interval: Positive | None = None
    """A track is looked at no oftener. By default a twentieth of `approach_time`, and at most 10 s."""


class ProfileConfig(Options):
    frame: Frame | None = None
    filter: str = DEFAULT_FILTER
    model: str | dict[str, Any] | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    q: Annotated[NonNegative, Field(le=1e60)] | None = None
    sigma: Sigma | None = None
    velocity_sigma: OneSigma = 0.5
    period: Positive | None = None
    """For a value that wraps round, such as 360 for a heading."""
    gate: Probability | Literal["off"] = 0.9999
    lag: Steps = 0
    history: Annotated[Steps, Field(ge=1)] = 15
    """At least this many; more if the lag, rewind, hold or restart need it."""
    restart_after: Annotated[Steps, Field(ge=3)] = 4
    timeout: Positive = 600.0
    coast_after: Positive = 2.0
    picture_interval: Annotated[float, Field(ge=0.01, le=3600)] = 1.0
    maneuver: ManeuverConfig = Field(default_factory=ManeuverConfig)
    whiteness: WhitenessConfig = Field(default_factory=WhitenessConfig)
    association: AssociationConfig = Field(default_factory=AssociationConfig)
    sensor_health: HealthOptions = Field(default_factory=HealthOptions)
    alerts: AlertsConfig = Field(default_factory=AlertsConfig)
    one_partition: bool = False
    """In a cluster, all its tracks live where its scans go."""


class SensorConfig(Options):
    """Other keys are the options of its type, which checks them."""

    model_config = ConfigDict(extra="allow")

    profile: str
    type: str | None = None
    sigma: Sigma | None = None
    velocity_sigma: OneSigma | None = None
    reference: bool = False
    """It has no offset: the others' are measured against it."""
    align: bool = True
    detection_probability: Probability | None = None
    clutter_density: Positive | None = None
    """False detections a scan, in each unit of area."""
    reach: Positive | None = None
    extent: Positive | None = None
    """The standard deviation of one target's detections."""

    @property
    def aligns(self) -> bool:
        return self.align and not self.reference
