"""Where a measurement belongs in its track, and what follows from that.

A measurement is one of these, by its time alone, whatever other tracks or the clock say:

- newer than the newest by more than the timeout: a fresh start, kept aside until the next measurement shows
  whether time really jumped or the stamp was wrong;
- at or after the newest: filtered, then watched for a maneuver or a lock-out;
- the same sensor, time and position as a stored one, or a fast craft's last position again: a duplicate;
- inside the stored history: late, so it takes its place and the later ones are replayed. A few of those just
  before the newest may mean that its stamp was wrong: see `wrong_stamps`;
- before it: too late. A few of those in rising order mean that the stream has started over.
"""

import math

from kalmand.estimation.adaptation.sensor_noise import call_learn
from kalmand.estimation.diagnostics.sensor_health import call_watch
from kalmand.estimation.interface import (
    Innovation,
    Observation,
    call_moments,
    new_innovation,
    new_observation,
    setup_at,
)
from kalmand.estimation.numerics.geodesy import east_in_plane, triple
from kalmand.jit.decorators import kernel
from kalmand.jit.memory import Vector, matrix, vector
from kalmand.tracking.kernel.layout import (
    FIRST,
    HAS_POSITION,
    SUSPECTED,
    Entry,
    SensorOffsets,
    Table,
    Track,
    chart_of,
    entry_of,
    estimate_of,
    measurement_of,
    sensor_in,
)
from kalmand.tracking.kernel.maneuvering import watch_for_maneuver
from kalmand.tracking.kernel.reporting import announce, finalise, mention
from kalmand.tracking.kernel.restarting import better_start, restart, think_again, way_out
from kalmand.tracking.kernel.ring.checkpoints import copy_entry, keep, rewind
from kalmand.tracking.kernel.ring.filter_steps import begin
from kalmand.tracking.kernel.ring.history import filter_entry, forget_residuals, insert, replay
from kalmand.tracking.kernel.wrong_stamps import ENOUGH_TO_BELIEVE, newest_has_wrong_stamp, note_superseded
from kalmand_protocols.vocabulary import EventKind, Status

_OFFSET_MEMORY = 50.0
_TOO_FAST_TO_STOP = 30.0  # m/s


@kernel
def note_offsets(table: Table, offsets: SensorOffsets, entry: Entry, found: Vector) -> None:
    if table.geodetic and not math.isnan(found[0]):
        chart = chart_of(table, entry)
        c, s = east_in_plane(triple(chart.normal), triple(chart.axis))
        found[0], found[1] = c * found[0] + s * found[1], c * found[1] - s * found[0]
    for k in range(4):
        if not math.isnan(found[k]):
            offsets.count[k] = min(offsets.count[k] + 1.0, _OFFSET_MEMORY)
            offsets.mean[k] += (found[k] - offsets.mean[k]) / offsets.count[k]


@kernel
def credit_sensor(table: Table, track: Track, entry: Entry, observation: Observation, innovation: Innovation) -> None:
    if track.tentative:  # it may well be clutter
        return
    sensor = sensor_in(table, observation.sensor)
    if table.learn and not observation.noise_given:
        call_learn(table.learn, (sensor.noise, observation, innovation))
    if table.spacing:
        note_offsets(table, sensor.offsets, entry, innovation.thought.offset)
    if table.watch:
        had_failed = sensor.health.failed
        setup, estimate = setup_at(table.setup), estimate_of(table, entry)
        call_watch(
            table.watch, (table.health_rule, sensor.health, track.agreement, setup, estimate, observation, innovation)
        )
        if sensor.health.failed != had_failed:
            kind = EventKind.SENSOR_RECOVERED if had_failed else EventKind.SENSOR_FAILED
            announce(table, track, kind, observation.t, math.nan, 0, observation.sensor)


@kernel
def take_newest(table: Table, track: Track, observation: Observation, innovation: Innovation) -> Status:
    entry = entry_of(table, track, track.count)
    entry.boosted = track.maneuvering and table.maneuver.enabled
    if track.agreement.suspect == entry.sensor + 1:
        entry.kind |= SUSPECTED
    note_superseded(table, track)
    track.count += 1
    filter_entry(table, track, track.count - 1, observation, innovation)
    first = think_again(table, track, observation, innovation) if table.spacing and not entry.used else -1
    watch_for_maneuver(table, track, observation, innovation)
    credit_sensor(table, track, entry, observation, innovation)
    if entry.used and first < 0:
        first = better_start(table, track)
    elif not table.spacing:
        first = way_out(table, track)
    if first < 0:
        return Status.ACCEPTED if entry.used else Status.REJECTED
    restart(table, track, first, True, observation, innovation)
    return Status.STARTED


@kernel
def take_late(table: Table, track: Track, index: int, observation: Observation, innovation: Innovation) -> Status:
    forget_residuals(table, track, index)
    insert(table, track, index)
    entry, following = entry_of(table, track, index), entry_of(table, track, index + 1)
    if index == 0:
        entry.kind, following.kind = entry.kind | FIRST, following.kind & ~FIRST
        begin(table, entry, observation)
        keep(table, track, 0)
    else:
        rewind(table, track, index - 1)
        entry.boosted = following.boosted
        filter_entry(table, track, index, observation, innovation)
        credit_sensor(table, track, entry, observation, innovation)
    replay(table, track, index + 1, new_observation(), new_innovation())
    if index + table.lag < track.count:
        finalise(table, track, index, track.count)
    return Status.LATE if entry.used else Status.REJECTED


@kernel
def take_too_late(table: Table, track: Track, observation: Observation, innovation: Innovation) -> Status:
    entry = entry_of(table, track, track.count)
    is_other = entry.sensor != entry_of(table, track, track.count - 1).sensor
    # A slow sensor beside a prompt one is no new start. But a lone measurement may be the one with the wrong stamp.
    if (is_other and track.count > 1) or not entry.kind & HAS_POSITION:
        return Status.TOO_LATE
    is_rising = entry.t > track.stale_t or (is_other and entry.t == track.stale_t)
    track.stale = track.stale + 1 if track.stale and is_rising else 1
    track.stale_t = entry.t
    if track.stale < ENOUGH_TO_BELIEVE:
        return Status.TOO_LATE
    track.count += 1
    restart(table, track, track.count - 1, False, observation, innovation)
    return Status.STARTED


@kernel
def repeats(table: Table, entry: Entry, other: Entry) -> bool:
    if entry.sensor != other.sensor or (entry.kind ^ other.kind) & HAS_POSITION:
        return False
    sensor, a, b = sensor_in(table, entry.sensor), measurement_of(table, entry), measurement_of(table, other)
    # A feed repeats a stale position beside a newer altitude or speed.
    for i in range(sensor.required if entry.kind & HAS_POSITION else table.components):
        if a[i] != b[i] and not (math.isnan(a[i]) and math.isnan(b[i])):
            return False
    return True


@kernel
def is_stale(table: Table, track: Track, entry: Entry) -> bool:
    """A later copy of the newest position, from a craft too fast to have stopped there. Needs metres, and the gate."""
    if not table.geodetic or not entry.kind & HAS_POSITION or math.isinf(table.thresholds[1]):
        return False
    newest = entry_of(table, track, track.count - 1)
    if sensor_in(table, entry.sensor).measure or not repeats(table, entry, newest):
        return False
    x = vector(table.size)
    call_moments(table.moments, (setup_at(table.setup), estimate_of(table, newest), x, matrix(table.size, table.size)))
    return math.hypot(x[3], x[4]) > _TOO_FAST_TO_STOP


@kernel
def take_earlier(table: Table, track: Track, observation: Observation, innovation: Innovation) -> tuple[Status, bool]:
    """For a time not after the newest. The second result is true if the entry turns out to be the newest after all."""
    entry, index = entry_of(table, track, track.count), track.count
    while index and entry_of(table, track, index - 1).t > entry.t:
        index -= 1
    for earlier in range(index - 1, -1, -1):
        other = entry_of(table, track, earlier)
        if other.t != entry.t:
            break
        if repeats(table, entry, other):
            return Status.DUPLICATE, False
    if index == track.count:
        return Status.ACCEPTED, True
    oldest = entry_of(table, track, 0)
    if not index and not (oldest.kind & FIRST and entry.kind & HAS_POSITION and oldest.t - entry.t <= table.timeout):
        return take_too_late(table, track, observation, innovation), False
    if index == track.count - 1 and newest_has_wrong_stamp(table, track, entry):
        finalise(table, track, index, track.count)
        forget_residuals(table, track, index)
        copy_entry(table, entry, entry_of(table, track, index))
        track.count -= 1
        rewind(table, track, index - 1)
        return Status.ACCEPTED, True
    return take_late(table, track, index, observation, innovation), False


@kernel
def take(table: Table, track: Track, observation: Observation, innovation: Innovation) -> Status:
    """Decide on the entry in the free place."""
    entry = entry_of(table, track, track.count)
    gap = entry.t - entry_of(table, track, track.count - 1).t if track.count else math.inf
    if gap > table.timeout:
        if not entry.kind & HAS_POSITION:
            return Status.TOO_LATE
        entry.kind |= FIRST
        begin(table, entry, observation)
        if track.count:
            track.jumped = True
            announce(table, track, EventKind.RESTARTED, entry.t, entry.t, 1, -1)
        else:
            track.count = 1
            keep(table, track, 0)
            mention(table, track, EventKind.STARTED, entry.t)
        return Status.STARTED
    if gap <= 0.0:
        status, is_newest = take_earlier(table, track, observation, innovation)
        if not is_newest:
            return status
    elif is_stale(table, track, entry):
        return Status.DUPLICATE
    return take_newest(table, track, observation, innovation)
