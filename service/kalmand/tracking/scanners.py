"""What a profile keeps for association, beside its tracks. Snapshots store these records by field name."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.lanes import LANES
from kalmand.jit.memory import dtype_of
from kalmand.tracking.sensor_records import Triple
from kalmand_protocols.vocabulary import NOT_GIVEN

LOOKS, MOST_LOST, STAGES = 3, 64, 4


class Traits:
    """What tells targets apart beside their position. All zeros when nothing does."""

    size: Triple
    label: float
    """A number for the attribute `class`."""
    rate: float
    """Of the range. It is known if it has a variance."""
    rate_variance: float


class Tally:
    """A fading count of events, and of the chances that they had."""

    events: float
    chances: float


class Lost:
    """Where targets have lately gone out of a sensor's view, in a ring, and whether they came back."""

    count: int
    number: Annotated[NDArray[np.int64], f"{MOST_LOST}i8"]
    """Of the id, which a target that comes back gets again; else 0."""
    returned: Annotated[NDArray[np.float64], f"{MOST_LOST}f8"]
    t: Annotated[NDArray[np.float64], f"{MOST_LOST}f8"]
    ground: Annotated[NDArray[np.float64], f"({MOST_LOST},3)f8"]
    velocity: Annotated[NDArray[np.float64], f"({MOST_LOST},3)f8"]
    variance: Annotated[NDArray[np.float64], f"({MOST_LOST},2)f8"]
    """Of the position, and of the velocity."""


class Learned:
    """Of one sensor that scans. Starts as zeros. The tallies are those of `association.model`."""

    scans: int
    looks: float
    """How often it has looked all round; a scan of a sector counts for its share."""
    t: float
    interval: float
    """From one look at a place to the next."""
    pace: Tally
    heard: float
    """The Engine's clock at its last scan."""
    detections: Tally
    births: Tally
    vanishings: Tally
    fleeting: Tally
    aimless: Tally
    returns: Tally
    reappearances: Tally
    extras: Tally
    scores: Tally
    spacing: Tally
    """The logarithms of the speeds that would take a target to the furthest detection that it considers."""
    top_speed: float
    """Of the largest surprise; 0 until there has been a pair."""
    surprises: Annotated[NDArray[np.float64], f"({STAGES},{LANES})f8"]
    """For each stage of a track's life: how often its detection lay off by each size."""
    residual: Tally
    """For a partial sensor: the sum of its residuals, and of the variances that the tracks and the noise give them."""
    track_variance: float
    noise_variance: float
    lost: Lost
    aligned_at: int
    """`scans` when it was last compared with the other sensors, and how many scans to wait."""
    align_after: int
    is_misaligned: bool


class Seed:
    """A tentative track: a few detections of one sensor. Most are clutter, so it has no filter yet."""

    number: int
    """Of its id; 0 until a verdict needs one."""
    existence: float
    hits: int
    scans: int
    misses: int
    t: Annotated[NDArray[np.float64], f"{LOOKS}f8"]
    """Of its last detections, newest first."""
    ground: Annotated[NDArray[np.float64], f"({LOOKS},3)f8"]
    height: float
    traits: Traits
    extras: float
    """Once it is confirmed as a cloud: its further detections, and their variance."""
    extent: float


class Clutter:
    """A detection that nothing explained."""

    ground: Triple
    height: float
    weight: float
    """The probability of that."""
    scan: float
    """The sensor's `looks` before it."""


def look_dtype(components: int) -> np.dtype[Any]:
    """A detection as it was sent, with what is absent as NaN."""
    return np.dtype([("z", "f8", (components,)), ("sigma", "f8", (components,)), ("site", "f8", (3,))])


@dataclass
class Scanner:
    learned: NDArray[Any]
    seeds: NDArray[Any]
    looks: NDArray[Any]
    """The last detections of each seed, from which its track starts."""
    clutter: NDArray[Any]
    """The latest, oldest first."""

    @classmethod
    def new(cls, components: int) -> Scanner:
        return cls(
            np.zeros(1, dtype_of(Learned)),
            np.zeros(0, dtype_of(Seed)),
            np.zeros((0, LOOKS), look_dtype(components)),
            np.zeros(0, dtype_of(Clutter)),
        )

    def for_width(self, components: int) -> Scanner:
        """For a profile whose widest sensor has so many components."""
        looks, shared = np.zeros(self.looks.shape, look_dtype(components)), min(components, self.looks["z"].shape[-1])
        looks["z"], looks["sigma"], looks["site"] = np.nan, NOT_GIVEN, self.looks["site"]
        for name in ("z", "sigma"):
            looks[name][..., :shared] = self.looks[name][..., :shared]
        return replace(self, looks=looks)


@dataclass
class Alignment:
    """How well the sensors' offsets are known. The offsets themselves are in their records."""

    sensors: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    covariance: NDArray[np.float64] = field(default_factory=lambda: np.zeros((0, 0)))
    is_widened: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, np.bool_))
    """For each sensor: an offset far beyond its noise has been allowed for."""
    withheld: NDArray[np.float64] = field(default_factory=lambda: np.zeros((0, 5)))
    """The estimate less the offsets in use, which leave out causes that the data do not call for."""

    def without(self, sensor: int) -> Alignment:
        stays = self.sensors != sensor
        rows = stays.repeat(self.withheld.shape[1])
        return Alignment(
            self.sensors[stays], self.covariance[rows][:, rows], self.is_widened[stays], self.withheld[stays]
        )
