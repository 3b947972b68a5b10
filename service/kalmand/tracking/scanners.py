"""What a profile keeps for association, beside its tracks. Snapshots store these records by field name."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.memory import dtype_of
from kalmand_protocols.vocabulary import NOT_GIVEN

RINGS, SECTORS, LOOKS, SIDES, MOST_LOST = 32, 8, 3, 16, 64
Triple = Annotated[NDArray[np.float64], "3f8"]
Sides = Annotated[NDArray[np.float64], f"{SIDES}f8"]
Cover = Annotated[NDArray[np.float32], f"({RINGS},{SECTORS})f4"]


class Tally:
    """A fading count of events, and of the chances that they had."""

    events: float
    chances: float


class Lost:
    """The tracks that a sensor has ended lately, in a ring. A target that comes back gets its id again."""

    count: int
    number: Annotated[NDArray[np.int64], f"{MOST_LOST}i8"]
    """Of the id; 0 for a free place."""
    hits: Annotated[NDArray[np.int64], f"{MOST_LOST}i8"]
    t: Annotated[NDArray[np.float64], f"{MOST_LOST}f8"]
    ground: Annotated[NDArray[np.float64], f"({MOST_LOST},3)f8"]
    velocity: Annotated[NDArray[np.float64], f"({MOST_LOST},3)f8"]
    variance: Annotated[NDArray[np.float64], f"({MOST_LOST},2)f8"]
    """Of the position, and of the velocity."""


class Learned:
    """Of one sensor that scans. Starts as zeros."""

    scans: int
    t: float
    interval: float
    heard: float
    """The Engine's clock at its last scan."""
    detections: Tally
    """Of targets that were in view."""
    births: Tally
    """Of detections that no track explained."""
    returns: Tally
    """Of well-known tracks that it had lost for several scans, and that then came back or ended."""
    false_starts: Tally
    """Of its tracks, which either became well known or ended before."""
    roughness: Tally
    """Its squared residuals, less what the tracks and the noise account for. A target's parts take turns to show."""
    is_rough: bool
    lasting: Tally
    """The products of successive residuals, on tracks that another sensor has in view too."""
    usual: float
    """The variance of its last detection that a track took."""
    spreads: Tally
    """The logarithms of its well-known tracks' variances, over its noise."""
    speeds: Tally
    """The logarithms of those of its well-known tracks."""
    residual: Tally
    """For a partial sensor: the sums of its residuals, of their squares, and of what the tracks add to those."""
    squares: float
    expected_squares: float
    centre: Triple
    """Of its cover: its latest site, or else the middle of its first detections."""
    seen: Cover
    """By half octaves of range and by bearing: detections of targets that another sensor had in view."""
    there: Cover
    edges: Sides
    """How far its detections have been from the centre, in each direction."""
    edges_stood: Sides
    """For how many scans each has stood still."""
    limits: Tally
    """Of tracks beyond the edges: how often they were missed."""
    lost: Lost
    aligned_at: int
    """`scans` when it was last compared with the other sensors, and how many scans to wait."""
    align_after: int
    is_misaligned: bool


class Seed:
    """A few detections of one sensor that may be a new target. Most are clutter, so it is kept small."""

    number: int
    """Of its id; 0 until a verdict needs one."""
    existence: float
    squares: float
    """Of its residuals, each over its share of the noise's variance."""
    freedom: float
    hits: int
    scans: int
    misses: int
    t: Annotated[NDArray[np.float64], f"{LOOKS}f8"]
    """Of its last detections, newest first."""
    ground: Annotated[NDArray[np.float64], f"({LOOKS},3)f8"]
    height: float


class Clutter:
    ground: Triple
    weight: float
    """The probability that it was no target's."""
    scan: int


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
