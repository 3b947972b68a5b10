"""The records that the kernels of one scan share, and their scratch memory."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import inline, kernel, view
from kalmand.jit.lanes import LANES
from kalmand.jit.memory import Address, Vector, dtype_of, integers_at, record_at, vector_at
from kalmand.tracking.association.kernel.space.points import Point
from kalmand.tracking.association.model import Guess, Model
from kalmand.tracking.kernel.layout import Table, Track, track_in
from kalmand.tracking.scanners import STAGES, Clutter, Learned, Seed, Tally, Traits
from kalmand.tracking.sensor_records import Triple

NEAREST = 6
"""How many detections a target considers, which bounds the work however they are heaped."""
ByCandidate = Annotated[NDArray[np.float64], f"{NEAREST}f8"]
# What becomes of a detection, and of a track.
UNUSED, TRACKED, EXTRA, INITIATES, CONTINUES, CONFIRMS = range(6)
CARRIES_ON, COASTS, ENDS, IS_CONFIRMED, MERGES = range(5)
# The stages of a target's life: a tentative track with one detection or more, and a track that is young or known.
SIGHTED, TENTATIVE, YOUNG, KNOWN = range(STAGES)
_SILENT_INTERVALS = 4.0


class Settings:
    """Of a profile's association and of one sensor. What is 0 is learned, or decided by probability."""

    model: Model
    outside_gate: float
    confirm_at: float
    end_at: float
    confirm_hits: int
    confirm_scans: int
    delete_misses: int
    detection_probability: float
    clutter_density: float
    reach: float
    extent: float
    fastest: float
    sensor_count: int
    """Of `everyones`, up to the last that scans."""
    learned: Address
    everyones: Address
    """For each of the profile's sensors, the address of what it has learned; 0 unless it has sent a scan."""


class Detection:
    point: Point
    """Its covariance is that of its noise, or 0 while that is unknown."""
    score_odds: float
    """How much likelier its score is for a target than for clutter."""
    score: float
    clutter: float
    """The density of detections that nothing explains: clutter, and new targets."""
    cloud: int
    """How many detections stand for one with it, and their mean square distance from it."""
    cloud_square: float
    height_room: float
    """Over which those are spread in height."""
    extras: float
    """The density of tracks' further detections, then the track that gives most of it, and how much."""
    parent: int
    parent_extras: float
    claimed: float
    """The odds that it is some target's first detection of this scan."""
    owner: int
    """The target that takes it, or −1."""
    is_foreseen: bool
    """By a track, with no surprise."""
    is_sure: bool
    """That it is that target's."""
    tentative: float
    """The probability that it is a tentative track's; then the likeliest such, and its probability."""
    likeliest: int
    likeliest_share: float
    # For the assignment:
    price: float
    distance: float
    reached_by: int
    searched: int


class Target:
    """A track or a tentative track, as this sensor would see it."""

    point: Point
    last: Triple
    """Where it was at its last measurement."""
    may_stay: bool
    """Too little is known of its course to rule out that it has none, and takes a step from there as new targets do."""
    stage: int
    existence: float
    visible: float
    """The probability that it is in the sensor's view, if it exists."""
    looked: float
    """The probability that this scan looked where it is."""
    span: float
    """The time over which it may have done something unforeseen."""
    is_held: bool
    """It is known to stay where it is, so it has no surprises, and its filter gets no detection that would move it."""
    leverage: float
    """How many times a detection's noise its position has, beside its covariance."""
    usual_extras: float
    spread: float
    """The variance of its detections about it, beside their noise."""
    candidates: Annotated[NDArray[np.int64], f"{NEAREST}i8"]
    """Its nearest detections, or −1."""
    elbow_room: float
    """The squared distance of the fourth."""
    densities: ByCandidate
    gains: ByCandidate
    """The logarithm of how much likelier each is to be its own than it is to be missed."""
    weights: ByCandidate
    """At first likelihood ratios, in the end probabilities; likewise `missed`."""
    claims: ByCandidate
    missed: float
    taken: int
    neighbour: int
    extras: float
    """How many further detections it has, and the sum of their squared distances."""
    extra_squares: float


class Scan:
    t: float
    sensor: int
    kind: int
    """Of the space that its points lie in."""
    level: int
    """How many of its axes are not a height."""
    has_height: bool
    is_partial: bool
    settings: Address
    learned: Address
    share: float
    """Of a look all round."""
    first_azimuth: float
    site: Point
    detection_probability: float
    births: float
    reach: float
    """The largest squared distance from a target to a detection that it considers."""
    usual_speed: float
    rate_room: float
    """Over which its range rates are spread."""
    noise: float
    """The usual variance of its detections."""
    surprises: Annotated[NDArray[np.float64], f"({STAGES},{LANES})f8"]
    """The probability of each size, by stage."""
    counted: Annotated[NDArray[np.float64], f"({STAGES},{LANES})f8"]
    detection_count: int
    track_count: int
    target_count: int
    """Tracks come first, then the tentative ones."""
    detection_tree: Address
    sound_count: int
    """Of the detections, which are those in the tree."""
    track_tree: Address
    sound_tracks: int
    slots: Address
    detections: Address
    targets: Address
    seeds: Address
    looks: Address
    look_size: int
    new_looks: Address
    next_seeds: Address
    next_looks: Address
    next_count: int
    most_seeds: int
    z: Address
    width: int
    free: Address


scan_at, settings_at, learned_at = record_at(Scan), record_at(Settings), record_at(Learned)
_seed_at, _clutter_at = record_at(Seed), record_at(Clutter)
_detection_at, _target_at = record_at(Detection), record_at(Target)
SCAN_BYTES, SEED_BYTES, CLUTTER_BYTES, DETECTION_BYTES, TARGET_BYTES, TRAITS_BYTES = (
    dtype_of(record).itemsize for record in (Scan, Seed, Clutter, Detection, Target, Traits)
)


def scratch_size(detections: int, targets: int, clutter: int, look_size: int) -> int:
    """In floats: enough for every `take` of a scan."""
    return (
        SCAN_BYTES
        + (DETECTION_BYTES // 8 + look_size + 12) * detections
        + (TARGET_BYTES // 8 + 10) * targets
        + 6 * clutter
    )


@inline
def take(scan: Scan, floats: int) -> Address:
    scan.free += 8 * floats
    return scan.free - 8 * floats


@view
def take_integers(scan: Scan, count: int, value: int) -> NDArray[np.int64]:
    taken = integers_at(take(scan, count), count)
    for i in range(count):
        taken[i] = value
    return taken


@inline
def model_of(scan: Scan) -> Model:
    return settings_at(scan.settings).model


@inline
def detection_in(scan: Scan, index: int) -> Detection:
    return _detection_at(scan.detections + index * DETECTION_BYTES)


@inline
def target_in(scan: Scan, index: int) -> Target:
    return _target_at(scan.targets + index * TARGET_BYTES)


@inline
def seed_in(seeds: Address, index: int) -> Seed:
    return _seed_at(seeds + index * SEED_BYTES)


@inline
def clutter_in(clutter: Address, index: int) -> Clutter:
    return _clutter_at(clutter + index * CLUTTER_BYTES)


@view
def look_in(scan: Scan, looks: Address, index: int) -> Vector:
    return vector_at(looks + 8 * index * scan.look_size, scan.look_size)


@kernel
def other_scanner(scan: Scan, sensor: int) -> Address:
    """Of what another sensor has learned; 0 for −1, for this one, and for one that does not scan any more."""
    if sensor < 0 or sensor == scan.sensor:
        return 0
    other = integers_at(settings_at(scan.settings).everyones, sensor + 1)[sensor]
    is_silent = other and 0.0 < _SILENT_INTERVALS * learned_at(other).interval < scan.t - learned_at(other).t
    return 0 if is_silent else other


@inline
def track_of(table: Table, scan: Scan, index: int) -> Track:
    return track_in(table, integers_at(scan.slots, scan.track_count)[index])


@inline
def rate(tally: Tally, guess: Guess) -> float:
    return float((tally.events + guess[0] * guess[1]) / (tally.chances + guess[1]))


@inline
def count(tally: Tally, events: float, chances: float, memory: float) -> None:
    kept = memory / (memory + chances)
    tally.events, tally.chances = kept * (tally.events + events), kept * (tally.chances + chances)
