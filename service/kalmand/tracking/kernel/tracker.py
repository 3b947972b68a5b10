"""The one compiled call that takes a batch."""

import math

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.interface import (
    Innovation,
    Observation,
    call_describe,
    new_innovation,
    new_observation,
    setup_at,
)
from kalmand.estimation.numerics.linalg import fill
from kalmand.jit.decorators import entry as entry_point
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import (
    CACHE_LINE,
    STACK,
    Address,
    Matrix,
    Vector,
    address_of,
    array_at,
    array_type,
    matrix_at,
    on_stack,
    prefetch,
    vector_at,
)
from kalmand.tracking.kernel.intake import Row, fault_of, store
from kalmand.tracking.kernel.layout import (
    TRACK_BYTES,
    UNGATED,
    UPDATED_BYTES,
    Sensor,
    Table,
    Track,
    entry_of,
    estimate_of,
    newest_of,
    rings_of,
    sensor_in,
    table_at,
    take_up,
    track_in,
)
from kalmand.tracking.kernel.ordering import take
from kalmand.tracking.kernel.reporting import finalise, report, report_whiteness
from kalmand.tracking.kernel.restarting import restart
from kalmand.tracking.kernel.ring.checkpoints import NEWEST, foresee_entry
from kalmand.tracking.kernel.ring.filter_steps import is_sound
from kalmand.tracking.kernel.ring.history import close_before, make_room, settle_jump
from kalmand.tracking.kernel.sensors.sensor_clock import true_time
from kalmand.tracking.kernel.sensors.sensor_conduct import note_heard
from kalmand_protocols.vocabulary import NOT_GIVEN, Fault, Status

# Rows of the `scalars` result, and of the `codes` result.
ESTIMATE_TIME, NIS, THRESHOLD, WHITENESS_P, EXISTENCE, SCALARS = range(6)
STATUS, FAULT, MANEUVER, PUBLISH, CODES = range(5)
IS_SURE = PUBLISH
"""As an input, for a detection: association has no doubt that it is the track's."""
MOST_EVENTS_A_ROW = 12
ANSWERED = -2
"""The slot of a row that association has already given its verdict and state."""

_GROUP, _AHEAD = 16, 6
_MOST_PREFETCHED = 16 * CACHE_LINE

new_row = on_stack(Row)
bytes_at = array_at("u1", 1)


@inline
def prefetch_span(address: Address, size: int) -> None:
    for offset in range(0, min(size, _MOST_PREFETCHED), CACHE_LINE):
        prefetch(address + offset)


@kernel
def prefetch_entries(table: Table, track: Track) -> None:
    """Tracks are too many for the cache, so ask for what the next update of this one will touch."""
    if not track.live:
        return
    prefetch_span(address_of(track) + CACHE_LINE, UPDATED_BYTES - CACHE_LINE)
    free = address_of(entry_of(table, track, track.count))
    prefetch_span(free, table.hot_bytes)
    prefetch_span(free + table.measurement_offset, table.entry_bytes - table.measurement_offset)
    for index in range(max(track.count - max(table.lag, 1), 0), track.count):
        prefetch_span(address_of(entry_of(table, track, index)), table.hot_bytes)
    for offset in range(0, 8 * table.estimate_size if table.spacing else 0, CACHE_LINE):
        prefetch(address_of(track) + table.working_offset + offset)
    rule = table.whiteness
    if track.since_whiteness + 1 < rule.every:
        prefetch(rings_of(track) + 4 * rule.channels * track.residuals.head[0])
    else:
        for offset in range(0, 4 * rule.channels * rule.window, CACHE_LINE):
            prefetch(rings_of(track) + offset)


@inline
def fetch_ahead(table: Table, slots: NDArray[np.int64], i: int) -> None:
    """Touch each page of a group of tracks at once, so that the waits for their addresses overlap."""
    for later in range(i + _GROUP if i else 0, min(i + 2 * _GROUP, len(slots))):
        prefetch(address_of(track_in(table, slots[later])))
    for later in range(i + _GROUP // 2, min(i + _GROUP + _GROUP // 2, len(slots))):
        if slots[later] >= 0:
            track = track_in(table, slots[later])
            prefetch(address_of(entry_of(table, track, track.count)))


@kernel
def open_track(table: Table, track: Track, tentative: bool) -> None:
    header = bytes_at(address_of(track), TRACK_BYTES)
    for i in range(TRACK_BYTES):
        header[i] = 0
    close_before(table, track, 0)
    track.live, track.born, track.tentative = True, table.serial, tentative
    track.existence = 1.0
    table.live += 1


@inline
def says_rest(sensor: Sensor, row: Row) -> bool:
    velocity = vector_at(row.velocity, row.velocity_size)
    return bool(velocity[0] ** 2 + velocity[min(len(velocity), 2) - 1] ** 2 < sensor.velocity_variance)


@kernel
def absorb(
    table: Table, track: Track, sensor_index: int, row: Row, observation: Observation, innovation: Innovation
) -> Status:
    """Take one valid row into a live track."""
    table.sensor_count = max(table.sensor_count, sensor_index + 1)
    row.t = row.t if row.is_detection else true_time(table, sensor_index, row.t)
    if track.jumped:
        old, new = entry_of(table, track, track.count - 1).t, entry_of(table, track, track.count).t
        settle_jump(table, track, abs(row.t - new) < abs(row.t - old))
    sensor, entry = sensor_in(table, sensor_index), entry_of(table, track, track.count)
    entry.sensor = sensor_index
    store(table, sensor, row, entry, True)
    if row.is_sure and table.spacing:
        entry.kind |= UNGATED
    has_altitude = table.geodetic and sensor.sees_altitude and row.z_size > 2 and not math.isnan(vector_at(row.z, 3)[2])
    innovation.nis = np.nan
    status = take(table, track, row.is_detection, observation, innovation)
    if status.value > Status.REJECTED.value:
        return status
    track.heard, track.coasting, track.stale = table.clock, False, 0
    track.updates += 1
    if row.velocity_size and not row.is_detection:
        track.reported_rest = (row.t or 1e-300) if says_rest(sensor, row) else 0.0
    track.has_altitude = track.has_altitude or (has_altitude and status != Status.REJECTED)
    return status


@kernel
def conclude(table: Table, track: Track) -> None:
    """What follows once a measurement has its place."""
    if track.jumped:
        return
    if table.lag and track.count > table.lag:
        finalise(table, track, track.count - 1 - table.lag, track.count)
    track.since_whiteness += 1
    if track.since_whiteness >= table.whiteness.every:
        report_whiteness(table, track, entry_of(table, track, track.count - 1).t)
    make_room(table, track)


@inline
def threshold_of(table: Table, observation: Observation, innovation: Innovation) -> float:
    """`auto` goes by the odds of a wild fix. Where the gate says otherwise, this is the NIS at even odds."""
    if not table.spacing or innovation.used == (innovation.nis <= observation.threshold):
        return observation.threshold
    wild = min(max(innovation.findings.wild, 1e-30), 1.0 - 1e-15)
    return max(innovation.nis + 2.0 * math.log((1.0 - wild) / wild), 0.0)


@inline
def count_row(table: Table, sensor: int, status: int) -> None:
    table.status_counts[status] += 1
    table.serial += 1
    if sensor >= 0:
        sensor_in(table, sensor).conduct.rows[status] += 1
        note_heard(sensor_in(table, sensor).conduct, table.clock)


@inline
def has_room(table: Table) -> bool:
    return (
        table.events.count + MOST_EVENTS_A_ROW <= table.events.capacity
        and table.smoothed.count + 3 * table.capacity <= table.smoothed.capacity
        and table.assessments.count < table.assessments.capacity
    )


@inline
def address_of_row(column: Matrix, index: int) -> Address:
    return address_of(column) + index * column.strides[0]


@inline
def point_at_row(
    row: Row,
    i: int,
    geodetic: bool,
    t: Vector,
    z: Matrix,
    sigma: Matrix,
    cov: Matrix,
    velocity: Matrix,
    velocity_sigma: Vector,
    site: Matrix,
    heading: Vector,
    u: Matrix,
) -> None:
    row.t, row.geodetic = t[i], geodetic
    row.z, row.z_size = address_of_row(z, i), z.shape[1]
    row.sigma, row.sigma_size = address_of_row(sigma, i), sigma.shape[1]
    row.cov, row.cov_size = address_of_row(cov, i), cov.shape[1]
    if row.cov_size and vector_at(row.cov, 1)[0] == NOT_GIVEN:
        row.cov_size = 0
    row.velocity, row.velocity_size = address_of_row(velocity, i), velocity.shape[1]
    row.velocity_sigma, row.velocity_sigma_size = address_of_row(velocity_sigma, i), min(len(velocity_sigma), 1)
    row.u, row.u_size = address_of_row(u, i), u.shape[1]
    row.site, row.site_size, row.heading = (
        address_of_row(site, i),
        site.shape[1],
        heading[i] if len(heading) else np.nan,
    )


# Sensors, whether geodetic, then t, z, sigma, cov, velocity, velocity_sigma, site, site_heading and u.
MEASUREMENT_TYPES = (
    array_type("i8", 1, read_only=True),
    bool,
    *(array_type("f8", dimensions, read_only=True) for dimensions in (1, 2, 2, 3, 2, 1, 2, 1, 2)),
)
_RESULT_TYPES = array_type("u1", 2), Matrix, Matrix, Matrix, STACK, Matrix


@entry_point(int, int, int, array_type("i8", 1, read_only=True), bool, *MEASUREMENT_TYPES, *_RESULT_TYPES)
def track_batch(
    table_address: Address,
    first: int,
    slots: NDArray[np.int64],
    tentative: bool,
    sensors: NDArray[np.int64],
    geodetic: bool,
    t: Vector,
    z: Matrix,
    sigma: Matrix,
    cov: Matrix,
    velocity: Matrix,
    velocity_sigma: Vector,
    site: Matrix,
    heading: Vector,
    u: Matrix,
    codes: NDArray[np.uint8],
    scalars: Matrix,
    residuals: Matrix,
    states: Matrix,
    covariances: Matrix,
    columns: Matrix,
) -> int:
    """Take the rows from `first` on, until an outbox is full. Returns the next row.

    An absent column is an empty array, and one sensor may stand for all rows. `codes[FAULT]` comes in with the
    faults that are known already; such a row's slot is −1.
    """
    table, row = table_at(table_address), new_row()
    observation, innovation = new_observation(), new_innovation()
    k, row.is_detection = table.published, tentative
    for i in range(first, len(t)):
        if not has_room(table):
            return i
        table.row = i
        if i % _GROUP == 0:
            fetch_ahead(table, slots, i)
            prefetch_span(address_of_row(z, i + _GROUP), _GROUP * z.strides[0])
            prefetch_span(address_of_row(t, i + _GROUP), _GROUP * t.strides[0])
        if i + _AHEAD < len(t) and slots[i + _AHEAD] >= 0:
            prefetch_entries(table, track_in(table, slots[i + _AHEAD]))
        point_at_row(row, i, geodetic, t, z, sigma, cov, velocity, velocity_sigma, site, heading, u)
        row.is_sure = tentative and codes[IS_SURE, i] != 0
        sensor, track = sensors[min(i, len(sensors) - 1)], track_in(table, slots[i])
        state, spread = vector_at(address_of_row(states, i), k), matrix_at(address_of_row(covariances, i), k, k)
        residual = vector_at(address_of_row(residuals, i), residuals.shape[1])
        extra = vector_at(address_of_row(columns, i), columns.shape[1])

        fill(residual, np.nan)
        scalars[NIS, i] = scalars[THRESHOLD, i] = np.nan
        if slots[i] == ANSWERED:
            fill(extra, np.nan)
            scalars[ESTIMATE_TIME, i] = scalars[WHITENESS_P, i] = scalars[EXISTENCE, i] = np.nan
            codes[PUBLISH, i] = 0
            count_row(table, sensor, codes[STATUS, i])
            continue
        take_up(table, track)
        fault = np.int64(codes[FAULT, i]) or fault_of(table, sensor_in(table, sensor), row).value
        if not fault and not track.live:
            if not row.z_size:
                fault = Fault.SHAPE.value  # a velocity alone cannot start a track
            elif table.live >= table.most_tracks:
                fault = Fault.TRACKS.value
            else:
                open_track(table, track, tentative)
        if fault:
            status = Status.REFUSED if fault >= Fault.ID_LENGTH.value else Status.INVALID
            table.fault_counts[fault] += 1
            fill(state, np.nan)
            fill(spread, np.nan)
            fill(extra, np.nan)
            scalars[ESTIMATE_TIME, i] = scalars[WHITENESS_P, i] = scalars[EXISTENCE, i] = np.nan
            codes[MANEUVER, i] = codes[PUBLISH, i] = 0
        else:
            status = absorb(table, track, sensor, row, observation, innovation)
            newest = newest_of(table, track)
            if status == Status.DUPLICATE and track.frozen:  # no news, so the target is where it is expected by now
                newest = foresee_entry(table, track, NEWEST, row.t)
            report(table, track, newest, state, spread)
            is_stored = status.value <= Status.REJECTED.value
            if is_stored and not track.jumped and not is_sound(state, spread):
                restart(table, track, track.count - 1, True, observation, innovation)
                report(table, track, newest, state, spread)
                status = Status.STARTED
            if is_stored:
                conclude(table, track)
            if is_stored and status != Status.STARTED and not math.isnan(innovation.nis):
                scalars[NIS, i], scalars[THRESHOLD, i] = innovation.nis, threshold_of(table, observation, innovation)
                for j in range(observation.size):
                    if observation.component[j] < len(residual):
                        residual[observation.component[j]] = innovation.whitened[j]
            if table.describe:
                call_describe(table.describe, (setup_at(table.setup), estimate_of(table, newest), extra))
            scalars[ESTIMATE_TIME, i], scalars[WHITENESS_P, i] = newest.t, np.nan if track.jumped else track.whiteness_p
            scalars[EXISTENCE, i] = track.existence
            codes[MANEUVER, i] = track.maneuvering and not track.jumped
            codes[PUBLISH, i] = is_stored and not track.tentative
        codes[STATUS, i], codes[FAULT, i] = status.value, fault
        count_row(table, sensor, status.value)
    return len(t)
