"""From a track's entries to what is published."""

import numpy as np

from kalmand.estimation.diagnostics.whiteness import MISTUNED, P_VALUE, STEP, VARIANCE, assess
from kalmand.estimation.interface import Window, call_moments, call_smooth, new_window, setup_at
from kalmand.estimation.numerics.geodesy import east_in_plane, latitude_longitude, new_chart, roll, stretch, triple
from kalmand.estimation.smoothers.fixed_point import call_refine
from kalmand.jit.decorators import inline, kernel, view
from kalmand.jit.memory import (
    Matrix,
    Vector,
    address_of,
    integers_at,
    matrix,
    matrix_at,
    move_bytes,
    vector,
    vector_at,
)
from kalmand.tracking.kernel.layout import (
    CHART_BYTES,
    ENTRY_BYTES,
    Entry,
    Outbox,
    Table,
    Track,
    chart_of,
    entry_of,
    estimate_of,
    measurement_of,
    rings_of,
    sensor_in,
)
from kalmand.tracking.kernel.ring.checkpoints import rewind, run_on
from kalmand.tracking.kernel.ring.observations import turn_pair
from kalmand_protocols.vocabulary import EventKind

# Every outbox row begins with `table.row` and the time.
ROW, TIME = range(2)
KIND, SINCE, COUNT, SENSOR, OTHER, EVENT_WIDTH = range(2, 8)
SERIAL, SMOOTHED_STATE = range(2, 4)
ASSESSMENT = 2
# A fixed-point smoother's row: the serial and time of its entry, whether that has left the ring, then its chart.
PIN_SERIAL, PIN_TIME, PIN_BEGUN, PIN_CHART = range(4)
PIN_POINT = PIN_CHART + CHART_BYTES // 8


@view
def next_row(table: Table, outbox: Outbox, t: float) -> Vector:
    """The caller keeps it by adding to `outbox.count`."""
    row = vector_at(outbox.rows + 8 * outbox.width * outbox.count, outbox.width)
    row[ROW], row[TIME] = table.row, t
    return row


@kernel
def announce(table: Table, track: Track, kind: EventKind, t: float, since: float, count: int, sensor: int) -> None:
    if not track.tentative:
        row = next_row(table, table.events, t)
        row[KIND], row[SINCE], row[COUNT], row[SENSOR], row[OTHER] = kind.value, since, count, sensor, -1
        table.events.count += 1
        table.event_counts[kind.value] += 1


@inline
def mention(table: Table, track: Track, kind: EventKind, t: float) -> None:
    announce(table, track, kind, t, np.nan, 0, -1)


@kernel
def to_geodetic(table: Table, stored_chart: int, has_altitude: bool, x: Vector, P: Matrix) -> None:
    """In place; x may be just a position."""
    chart, n = new_chart(), len(x)
    move_bytes(address_of(chart), stored_chart, CHART_BYTES)
    roll(chart, x[0], x[1])
    c, s = east_in_plane(triple(chart.normal), triple(chart.axis))
    prior = matrix_at(table.prior_cov, table.size, table.size)
    for first in range(0, min(3 * table.vectors, n), 3):
        turn_pair(x, P, first, c, -s)
        if not has_altitude:  # its variance would grow without end
            up = first + 2
            for j in range(n):
                P[up, j] = P[j, up] = 0.0
            x[up], P[up, up] = 0.0, prior[up, up]
        x[first], x[first + 1] = x[first] * stretch(x[2]), x[first + 1] * stretch(x[2])
    x[0], x[1] = latitude_longitude(triple(chart.normal))


@kernel
def present(table: Table, track: Track, chart: int, x: Vector, P: Matrix, state: Vector, cov: Matrix) -> None:
    """A filter's mean and covariance as they are published. `state` and `cov` may be x and P themselves."""
    if address_of(x) != address_of(state):
        for i in range(len(state)):
            state[i] = x[i]
            for j in range(len(state)):
                cov[i, j] = P[i, j]
    if table.geodetic:
        to_geodetic(table, chart, track.has_altitude, state, cov)
    elif table.period:
        state[0] %= table.period


@kernel
def report(table: Table, track: Track, entry: Entry, state: Vector, cov: Matrix) -> None:
    x, P = state, cov
    if table.published < table.size:
        x, P = vector(table.size), matrix(table.size, table.size)
    call_moments(table.moments, (setup_at(table.setup), estimate_of(table, entry), x, P))
    present(table, track, address_of(chart_of(table, entry)), x, P, state, cov)


@kernel
def look_over(table: Table, track: Track, first: int, count: int, space: Matrix, window: Window) -> None:
    """`space` is 3 × count."""
    window.count, window.estimates = count, address_of(space)
    window.times, window.boosts = window.estimates + 8 * count, window.estimates + 16 * count
    for k in range(count):
        entry = entry_of(table, track, first + k)
        integers_at(window.estimates, count)[k] = address_of(entry) + ENTRY_BYTES
        space[1, k], space[2, k] = entry.t, table.maneuver.boost if entry.boosted else 1.0


@kernel
def finalise(table: Table, track: Track, index: int, end: int) -> None:
    """Publish one entry's smoothed state, unless that is done. It uses up to `lag` later entries, short of `end`."""
    entry = entry_of(table, track, index)
    if entry.final or not table.lag:
        return
    entry.final = True
    if track.tentative:
        return
    count, window, k = min(table.lag + 1, end - index), new_window(), table.published
    look_over(table, track, index, count, matrix(3, count), window)
    row = next_row(table, table.smoothed, entry.t)
    table.smoothed.count += 1
    row[SERIAL] = entry.serial
    state = vector_at(address_of(row) + 8 * SMOOTHED_STATE, k)
    cov = matrix_at(address_of(state) + 8 * k, k, k)
    x, P = state, cov
    if k < table.size:
        x, P = vector(table.size), matrix(table.size, table.size)
    call_smooth(table.smooth, (setup_at(table.setup), window, x, P))
    present(table, track, address_of(chart_of(table, entry)), x, P, state, cov)


@kernel
def retrace(table: Table, track: Track, first: int, window: Window) -> None:
    """Work out the traces that the entries do not keep. For the first entry its estimate serves as well."""
    working, estimates = table.working, integers_at(window.estimates, window.count)
    table.working = table.spare
    rewind(table, track, first)
    estimates[0] = table.spare + 8 * table.estimate_size
    move_bytes(estimates[0], table.spare, 8 * table.estimate_size)
    for k in range(1, window.count):
        estimates[k] = table.traces + 8 * table.trace_size * (k - 1)
    run_on(table, track, first, first + window.count - 1, table.traces)
    table.working = working


@kernel
def refine_pin(table: Table, track: Track, pin: Vector, end: int) -> None:
    """Take the entries short of `end` into a fixed-point smoother, if its time is among or before them."""
    first = 0
    if not pin[PIN_BEGUN]:
        while first < end and entry_of(table, track, first).serial != pin[PIN_SERIAL]:
            first += 1
        if first == end:
            return
        move_bytes(
            address_of(pin) + 8 * PIN_CHART,
            address_of(chart_of(table, entry_of(table, track, first))),
            CHART_BYTES * table.geodetic,
        )
    window = new_window()
    look_over(table, track, first, end - first, matrix(3, end - first), window)
    if table.spacing and not table.keeps_traces:
        retrace(table, track, first, window)
    call_refine(table.refine, (setup_at(table.setup), window, not pin[PIN_BEGUN], address_of(pin) + 8 * PIN_POINT))
    pin[PIN_BEGUN] = 1.0


@view
def pin_of(table: Table, track: Track) -> Vector:
    return vector_at(table.pins + 8 * table.pin_size * (track.pin - 1), table.pin_size)


@kernel
def report_whiteness(table: Table, track: Track, t: float) -> None:
    track.since_whiteness = 0
    row = next_row(table, table.assessments, t)
    result = vector_at(address_of(row) + 8 * ASSESSMENT, len(row) - ASSESSMENT)
    if assess(table.whiteness, track.residuals, rings_of(track), result):
        track.whiteness_p, track.mistuned = result[P_VALUE], result[MISTUNED] > 0.0
        if track.mistuned and track.count > 1:
            newest = entry_of(table, track, track.count - 1)
            result[STEP] = (newest.t - entry_of(table, track, 0).t) / (track.count - 1)
            if not sensor_in(table, newest.sensor).measure:
                result[VARIANCE] = measurement_of(table, newest)[table.components]
        if not track.tentative:
            table.assessments.count += 1
            table.mistuned_counts[0] += track.mistuned
            table.whiteness_counts[int(track.whiteness_p >= table.whiteness.level)] += 1
