"""The record that the kernels of one scan share, and their scratch memory."""

import numpy as np
from numpy.typing import NDArray

from kalmand.jit.decorators import inline, kernel, view
from kalmand.jit.memory import (
    CACHE_LINE,
    Address,
    Vector,
    address_of,
    dtype_of,
    integers_at,
    prefetch,
    record_at,
    vector_at,
)
from kalmand.tracking.kernel.layout import TRACK_BYTES, Table, Track, track_in
from kalmand.tracking.scanners import Clutter, Learned, Seed, Tally

NEAREST = 6
"""How many detections a track or seed considers, which bounds the work however they are heaped."""
MEMORY = 500.0
"""Of what a sensor learns, in chances."""
AHEAD = 4
"""How many records ahead a loop fetches."""
_SILENT_INTERVALS = 4.0
# What becomes of a detection, and of a track.
UNUSED, TRACKED, EXTRA, SOWN, GROWN, CONFIRMS = range(6)
CARRIES_ON, COASTS, ENDS, IS_CONFIRMED, MERGES = range(5)


class Settings:
    """Of a profile's association and of one sensor. What is 0 is learned, or decided by probability."""

    gate: float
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
    aligns: bool
    sensor_count: int
    """Of `everyones`, up to the last that scans."""
    learned: Address
    everyones: Address
    """For each of the profile's sensors, the address of what it has learned; 0 unless it has sent a scan."""


class Scan:
    t: float
    sensor: int
    kind: int
    """Of the space that its points lie in."""
    dimensions: int
    is_partial: bool
    is_noise_given: bool
    is_noise_known: bool
    settings: Address
    learned: Address
    detection_probability: float
    births: float
    """The density of new targets, over that of clutter."""
    roughness: float
    """A variance that is added to every detection's."""
    least_noise: float
    """The variance by which the sensors differ on where a target is."""
    height_range: float
    """Over which the scan's detections are spread."""
    detection_count: int
    track_count: int
    seed_count: int
    detection_tree: Address
    sound_count: int
    """Of the detections, which are those in the tree."""
    order: Address
    """The detections' numbers, neighbours together."""
    neighbours: Address
    """For each track the nearest other, or −1."""
    slots: Address
    detections: Address
    tracks: Address
    seeds: Address
    looks: Address
    look_size: int
    children: Address
    """The next scan's seeds."""
    child_looks: Address
    child_count: int
    most_children: int
    free: Address
    # For each detection:
    new_looks: Address
    z: Address
    width: int
    states: Address
    """Of its verdict."""
    covariances: Address
    clutter: Address
    """Its density there."""
    clumps: Address
    """How many count as one false alarm with it, since they lie as close as the parts of a target."""
    extras: Address
    """The density of tracks' further detections, then the track that gives most of it, and how much."""
    hosts: Address
    host_shares: Address
    # For each track and then each seed, a row of `NEAREST`:
    paired: Address
    """A detection, or −1."""
    weights: Address
    """At first likelihood ratios, in the end probabilities."""
    doubts: Address
    """Of tracks alone: a density that is added to that of everything else."""
    missing: Address
    """One for each, likewise: of having no detection."""


scan_at, settings_at, learned_at = record_at(Scan), record_at(Settings), record_at(Learned)
_seed_at, _clutter_at = record_at(Seed), record_at(Clutter)
SCAN_BYTES, SEED_BYTES, CLUTTER_BYTES = (dtype_of(record).itemsize for record in (Scan, Seed, Clutter))


def scratch_size(detections: int, tracks: int, seeds: int, clutter: int, look_size: int) -> int:
    """In floats: enough for every `take` of a scan."""
    return SCAN_BYTES + (60 + look_size) * detections + (48 + 7 * NEAREST) * (tracks + seeds) + 8 * clutter


@inline
def take(scan: Scan, floats: int) -> Address:
    scan.free += 8 * floats
    return scan.free - 8 * floats


@view
def take_floats(scan: Scan, count: int, value: float) -> Vector:
    taken = vector_at(take(scan, count), count)
    for i in range(count):
        taken[i] = value
    return taken


@view
def take_integers(scan: Scan, count: int, value: int) -> NDArray[np.int64]:
    taken = integers_at(take(scan, count), count)
    for i in range(count):
        taken[i] = value
    return taken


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
def fetch_track(table: Table, scan: Scan, index: int) -> None:
    """Ahead of its use: the rows of many tracks do not fit in the cache."""
    if 0 <= index < scan.track_count:
        for offset in range(0, TRACK_BYTES, CACHE_LINE):
            prefetch(address_of(track_of(table, scan, index)) + offset)


@view
def by_detection(scan: Scan, address: Address) -> Vector:
    return vector_at(address, scan.detection_count)


@view
def pairs_of(scan: Scan, row: int) -> tuple[NDArray[np.int64], Vector]:
    return integers_at(scan.paired + 8 * NEAREST * row, NEAREST), vector_at(scan.weights + 8 * NEAREST * row, NEAREST)


@inline
def rate(tally: Tally, first: float, worth: float) -> float:
    """With a first guess that is worth so many chances."""
    return (tally.events + first * worth) / (tally.chances + worth)


@inline
def count(tally: Tally, events: float, chances: float, memory: float) -> None:
    kept = memory / (memory + chances)
    tally.events, tally.chances = kept * (tally.events + events), kept * (tally.chances + chances)
