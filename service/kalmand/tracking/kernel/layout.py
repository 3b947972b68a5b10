"""How a profile's tracks lie in memory.

A track is one row: a `Track`, its rings of residuals, then a ring of entries. An entry is an `Entry`, the filter's
estimate after that measurement, the measurement itself and, if geodetic, a chart. The ring is in time order and always
has one free place, where the next measurement is written before anything is decided about it.

A filter with a working estimate (`parts.Working`) has that and its checkpoints after the ring. Its ring also keeps the
entries back to the oldest checkpoint, behind the first that counts.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.adaptation.maneuver import Detector, ManeuverRule
from kalmand.estimation.adaptation.sensor_noise import SensorNoise
from kalmand.estimation.diagnostics.agreement import Agreement
from kalmand.estimation.diagnostics.sensor_health import SensorHealth
from kalmand.estimation.diagnostics.whiteness import Residuals, WhitenessRule
from kalmand.estimation.interface import MOST_COMPONENTS, Components
from kalmand.estimation.numerics.geodesy import Chart, chart_at
from kalmand.jit.decorators import inline, view
from kalmand.jit.memory import Address, Matrix, Vector, address_of, dtype_of, matrix_at, record_at, vector_at
from kalmand.tracking.sensor_records import Clock, Conduct, ScanStamps, SensorOffsets

Short = Annotated[int, "i2"]
Medium = Annotated[int, "i4"]
Rough = Annotated[float, "f4"]


VIEWS = 4


class Views:
    """The scanning sensors that have seen a track lately."""

    sensor: Annotated[NDArray[np.int16], f"{VIEWS}i2"]
    """Its index plus one; 0 for a free place."""
    visible: Annotated[NDArray[np.float32], f"{VIEWS}f4"]
    """The probability that the target, if it is real, is not hidden from it."""
    extras: Annotated[NDArray[np.float32], f"{VIEWS}f4"]
    """How many further detections the target gives it in a scan."""


class Rhythm:
    """How the fixes of a track's latest sensor come: see `restamping`."""

    stamp: float
    late: Rough
    """The newest one's stamp, less its time."""
    stepped: float
    """By how much the clock stepped just before it."""
    step: Annotated[NDArray[np.float64], "2f8"]
    """The mean from one fix to the next."""
    interval: Rough
    seconds: Rough
    fixes: Rough
    open_seconds: Rough
    """Of the bunch that may still go on."""
    open_fixes: Rough
    moved: Rough
    """How many usual steps the `bunched` fixes have made, which came close behind another."""
    bunched: Rough


class Track:
    head: Short
    count: Short
    live: bool
    jumped: bool
    """The free place holds a fresh start from a time far ahead, which the next measurement confirms or discards."""
    maneuvering: bool
    coasting: bool
    has_altitude: bool
    tentative: bool
    """Made from a scan, and not yet confirmed."""
    residuals: Residuals
    since_whiteness: Short
    since_maneuver_check: Short
    overtaken: Short
    """How many measurements in a row came in just before the newest."""
    stale: Short
    """How many in a row, in rising order, were too late."""
    behind: Short
    """How many entries before the first lie at or after the oldest checkpoint."""
    heard: float
    """The Engine's clock at the last measurement."""
    updates: int
    whiteness_p: float
    detector: Detector
    born: int
    pin: Medium
    """1 + the number of its fixed-point smoother, or 0."""
    existence: Annotated[float, "f4"]
    mistuned: bool
    """By its latest whiteness test."""
    checkpoint: Short
    """Which is the oldest."""
    resting: bool
    conflicted: bool
    agreement: Agreement
    scans: Medium
    """How many scans it has lived through; 0 for a track whose measurements name it."""
    leading: Annotated[int, "u2"]
    """A bit for each sensor, modulo 16, whose stamps run ahead of the other sensors'."""
    rhythm: Rhythm
    frozen: Short
    """How many stale positions have come in a row."""
    is_rounded: bool
    """It has repeated a position while at rest."""
    has_fallen_back: bool
    fallback: float
    """The digest of a surprising position that may come again, or 0."""
    reported_rest: float
    """When its own sender last said that it is at rest; 0 once it has said otherwise."""
    # An ordinary update reads nothing from here on.
    onset: float
    stale_t: float
    size: Annotated[NDArray[np.float32], "3f4"]
    """The filtered extent along each axis; 0 where it is unknown."""
    misses: Medium
    hits: Medium
    views: Views
    extent: Rough
    """The variance of its further detections about it; 0 until it is known."""
    extent_weight: Rough
    cloud_odds: Rough
    """The log odds that the detections around it are all its own."""
    label: Rough
    """Its class, and by how many detections that leads."""
    label_lead: Short
    neighbour: int
    """`born` of the nearest track, and the log odds that the two are one target."""
    same_odds: Rough


class Entry:
    t: float
    serial: int
    """Counts the profile's measurements."""
    nis: float
    sensor: Short
    channels: Annotated[int, "u1"]
    """A bit for each ring of residuals that it added to."""
    used: bool
    boosted: bool
    """The step up to it has the high Q."""
    final: bool
    """Its smoothed state has been published."""
    kind: Annotated[int, "u1"]
    repeats: bool
    """Its position is that of its sensor's last."""


# Bits of `Entry.kind`.
NOISE_GIVEN, CORRELATED, UNGATED, FIRST, HAS_POSITION, NOISE_POOLED, SUSPECTED, HAS_SITE = (
    1 << bit for bit in range(8)
)


ALIGNED = ("x", "y", "clock", "range", "azimuth")
X_OFFSET, Y_OFFSET, CLOCK_OFFSET, RANGE_OFFSET, AZIMUTH_OFFSET = range(5)


class Sensor:
    size: int
    required: int
    """How many leading components a measurement must have."""
    measure: Address
    locate: Address
    parameters: Address
    angles: int
    sees_altitude: bool
    noise_given: bool
    variance: Components
    velocity_variance: float
    site: Annotated[NDArray[np.float64], "3f8"]
    range_at: int
    """The component that is a range, or −1; likewise an azimuth and a range rate."""
    azimuth_at: int
    rate_at: int
    is_partial: bool
    """A measurement alone does not say where its target is."""
    alignment: Annotated[NDArray[np.float64], "5f8"]
    """What is taken off its measurements: see `ALIGNED`."""
    aligns: bool
    reference: bool
    scans: bool
    """It has sent a scan, so its offsets are found over all tracks."""
    offsets: SensorOffsets
    noise: SensorNoise
    health: SensorHealth
    stamps: ScanStamps
    clock: Clock
    conduct: Conduct


class Outbox:
    """Rows of floats that kernels append, and Python takes away."""

    rows: Address
    width: int
    count: int
    capacity: int


class Table:
    """All that a kernel needs to know of a profile."""

    tracks: Address
    track_bytes: int
    ring_offset: int
    entry_bytes: int
    hot_bytes: int
    measurement_offset: int
    chart_offset: int
    site_offset: int
    """0 in a profile that has direct sensors alone."""
    input_offset: int
    input_count: int
    period: float
    capacity: int
    """The most entries that count, with the free one."""
    places: int
    """In a ring of entries."""
    spacing: int
    """Entries from one checkpoint to the next; 0 for a filter without a working estimate."""
    checkpoints: int
    working_offset: int
    working: Address
    """The working estimate in use: that of the track that was taken up last, or `spare`."""
    spare: Address
    trace_size: int
    keeps_traces: bool
    trace_at: Address
    """Where the next trace goes, if not into its entry."""
    traces: Address
    """Room for those of a whole ring."""
    components: int
    correlated: int
    """How many leading components may have correlated noise."""
    size: int
    published: int
    vectors: int
    """How many leading groups of three states turn with a chart."""
    axes: int
    estimate_size: int
    geodetic: bool
    signals_maneuvers: bool
    setup: Address
    start: Address
    predict: Address
    update: Address
    moments: Address
    describe: Address
    smooth: Address
    refine: Address
    stamp: Address
    learn: Address
    watch: Address
    health_rule: Address
    prior_mean: Address
    prior_cov: Address
    own_prior: bool
    """The prior holds only where a track begins."""
    sensors: Address
    sensor_count: int
    latest_sensor: int
    """Plus one; 0 until it is known."""
    has_overdue: bool
    """A measurement has come too late for want of history."""
    pins: Address
    pin_size: int
    trial: Address
    """Room for two entries."""
    thresholds: Annotated[NDArray[np.float64], f"{MOST_COMPONENTS + 1}f8"]
    lag: int
    timeout: float
    coast_after: float
    restart_after: int
    most_tracks: int
    maneuver: ManeuverRule
    whiteness: WhitenessRule
    events: Outbox
    smoothed: Outbox
    assessments: Outbox
    row: int
    """Which row of the caller's list is being worked on."""
    clock: float
    serial: int
    live: int
    status_counts: Annotated[NDArray[np.int64], "8i8"]
    event_counts: Annotated[NDArray[np.int64], "16i8"]
    whiteness_counts: Annotated[NDArray[np.int64], "2i8"]
    """Not white, then white."""
    mistuned_counts: Annotated[NDArray[np.int64], "1i8"]
    fault_counts: Annotated[NDArray[np.int64], "16i8"]


TRACK_BYTES, ENTRY_BYTES, SENSOR_BYTES, CHART_BYTES = (
    dtype_of(kind).itemsize for kind in (Track, Entry, Sensor, Chart)
)
UPDATED_BYTES = dtype_of(Track).fields["onset"][1]  # type: ignore[index]
table_at, _track_at, entry_at, _sensor_at = record_at(Table), record_at(Track), record_at(Entry), record_at(Sensor)


@inline
def track_in(table: Table, slot: int) -> Track:
    return _track_at(table.tracks + slot * table.track_bytes)


@inline
def sensor_in(table: Table, index: int) -> Sensor:
    return _sensor_at(table.sensors + index * SENSOR_BYTES)


@inline
def entry_of(table: Table, track: Track, index: int) -> Entry:
    """Counted from the oldest. `track.count` is the free place."""
    place = track.head + index
    if place >= table.places:
        place -= table.places
    elif place < 0:
        place += table.places
    return entry_at(address_of(track) + table.ring_offset + place * table.entry_bytes)


@inline
def newest_of(table: Table, track: Track) -> Entry:
    """The entry whose estimate was published last."""
    return entry_of(table, track, track.count - 1 + track.jumped)


@inline
def rings_of(track: Track) -> Address:
    return address_of(track) + TRACK_BYTES


@view
def estimate_of(table: Table, entry: Entry) -> Vector:
    """A working estimate is that of the entry only while the caller sees to it: see `checkpoints`."""
    return vector_at(table.working if table.spacing else address_of(entry) + ENTRY_BYTES, table.estimate_size)


@inline
def take_up(table: Table, track: Track) -> None:
    table.working = address_of(track) + table.working_offset


@view
def measurement_of(table: Table, entry: Entry) -> Vector:
    """The components (NaN where absent), their variances, then the lower triangle of covariances."""
    size = 2 * table.components + table.correlated * (table.correlated - 1) // 2
    return vector_at(address_of(entry) + table.measurement_offset, size)


@view
def inputs_of(table: Table, entry: Entry) -> Matrix:
    """Two rows: the u of the step up to this entry, and u as it was sent, with NaN where the last one holds."""
    return matrix_at(address_of(entry) + table.input_offset, 2, table.input_count)


@view
def site_of(table: Table, entry: Entry) -> Vector:
    own = address_of(entry) + table.site_offset
    return vector_at(own if entry.kind & HAS_SITE else address_of(sensor_in(table, entry.sensor).site), 3)


@inline
def is_located(table: Table, entry: Entry) -> bool:
    return entry.kind & HAS_POSITION != 0 and not sensor_in(table, entry.sensor).is_partial


@inline
def chart_of(table: Table, entry: Entry) -> Chart:
    return chart_at(address_of(entry) + table.chart_offset)
