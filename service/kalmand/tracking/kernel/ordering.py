"""Where a measurement belongs in its track, and what follows from that.

Once `restamping` has said when it was made, a measurement is one of these, by its time alone:

- newer than the newest by more than the timeout: a fresh start, kept aside until the next measurement shows
  whether time really jumped or the stamp was wrong;
- at or after the newest: filtered, then watched for a maneuver or a lock-out;
- the same sensor, time and position as a stored one, or a stale position (see `screening`): a duplicate;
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
    new_innovation,
    new_observation,
    setup_at,
)
from kalmand.jit.decorators import kernel
from kalmand.tracking.kernel.faults.restamping import follow_clock, follows_own, spread_out
from kalmand.tracking.kernel.faults.screening import drop_false_altitude, is_stale, note_surprise, repeats
from kalmand.tracking.kernel.faults.wrong_stamps import ENOUGH_TO_BELIEVE, newest_has_wrong_stamp, note_superseded
from kalmand.tracking.kernel.layout import (
    FIRST,
    HAS_POSITION,
    SUSPECTED,
    VIEWS,
    Entry,
    Table,
    Track,
    entry_of,
    estimate_of,
    is_located,
    measurement_of,
    sensor_in,
)
from kalmand.tracking.kernel.maneuvering import watch_for_maneuver
from kalmand.tracking.kernel.reporting import announce, finalise, mention
from kalmand.tracking.kernel.restarting import better_start, restart, start_elsewhere, way_out
from kalmand.tracking.kernel.ring.checkpoints import copy_entry, keep, rewind
from kalmand.tracking.kernel.ring.filter_steps import begin
from kalmand.tracking.kernel.ring.history import filter_entry, forget_residuals, insert, replay
from kalmand.tracking.kernel.sensors.offsets import learn_offsets
from kalmand.tracking.kernel.sensors.sensor_conduct import note_measurement, note_overdue
from kalmand_protocols.vocabulary import EventKind, Status


@kernel
def credit_sensor(table: Table, track: Track, entry: Entry, observation: Observation, innovation: Innovation) -> None:
    if track.tentative:  # it may well be clutter
        return
    sensor = sensor_in(table, observation.sensor)
    note_measurement(table, track, observation.sensor, entry.t, innovation.nis, observation.size)
    if table.learn and not observation.noise_given:
        call_learn(table.learn, (sensor.noise, observation, innovation))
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
def follows_another(table: Table, track: Track, entry: Entry) -> bool:
    """For a rejected fix that names its track. If only detections speak against it, they were another target's."""
    if track.scans or sensor_in(table, entry.sensor).scans or not is_located(table, entry):
        return False
    for index in range(track.count - 1):
        other = entry_of(table, track, index)
        if other.used and not sensor_in(table, other.sensor).scans:
            return False
    for view in range(VIEWS if track.views.sensor[0] else 0):
        track.views.visible[view] = 0.0
    return bool(track.views.sensor[0])


@kernel
def take_newest(table: Table, track: Track, observation: Observation, innovation: Innovation) -> Status:
    entry = entry_of(table, track, track.count)
    entry.boosted = track.maneuvering and table.maneuver.enabled
    if track.agreement.suspect == entry.sensor + 1:
        entry.kind |= SUSPECTED
    note_superseded(table, track)
    track.count += 1
    filter_entry(table, track, track.count - 1, observation, innovation)
    first = -1 if entry.used else start_elsewhere(table, track, innovation.findings.restart_with)
    if table.spacing and innovation.findings.revised:
        announce(table, track, EventKind.REPROCESSED, entry.t, entry_of(table, track, track.count - 2).t, 2, -1)
    watch_for_maneuver(table, track, observation, innovation)
    credit_sensor(table, track, entry, observation, innovation)
    if table.spacing and table.sensor_count > 1:
        learn_offsets(table, track, innovation.findings.noise)
    if not entry.used or entry.nis > 2.0 * observation.size + 2.0:
        note_surprise(table, track, entry)
    if not entry.used and follows_another(table, track, entry):
        first = track.count - 1
    elif entry.used and first < 0:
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
        if is_other:
            note_overdue(table, track, sensor_in(table, entry.sensor).conduct, entry.t)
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
def take(table: Table, track: Track, is_detection: bool, observation: Observation, innovation: Innovation) -> Status:
    """Decide on the entry in the free place. A detection's stamp is its scan's, which has been judged as a whole."""
    entry = entry_of(table, track, track.count)
    if track.count and not is_detection and follows_own(table, track, entry):
        if track.rhythm.stepped or entry.t < entry_of(table, track, track.count - 1).t + track.rhythm.late:
            follow_clock(table, track, entry)
        spread_out(table, track, entry)
    else:
        track.rhythm.late = 0.0
    if table.geodetic and measurement_of(table, entry)[2] == 0.0 and not sensor_in(table, entry.sensor).measure:
        drop_false_altitude(table, track, entry)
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
    elif not is_detection and is_stale(table, track, entry):
        return Status.DUPLICATE
    return take_newest(table, track, observation, innovation)
