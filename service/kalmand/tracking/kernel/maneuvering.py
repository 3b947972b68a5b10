"""Entering and leaving a maneuver."""

import math

from kalmand.estimation.adaptation.maneuver import detect, new_detector, reset
from kalmand.estimation.interface import Innovation, Observation, new_innovation, new_observation
from kalmand.jit.decorators import kernel
from kalmand.tracking.kernel.layout import Table, Track, entry_of
from kalmand.tracking.kernel.reporting import announce, mention
from kalmand.tracking.kernel.ring.checkpoints import trial_copy
from kalmand.tracking.kernel.ring.filter_steps import advance
from kalmand.tracking.kernel.ring.history import replay
from kalmand_protocols.vocabulary import EventKind

# For a filter that gives a probability of maneuver; apart, so that events do not flicker.
_LIKELY, _UNLIKELY = 0.8, 0.2


@kernel
def change_mode(table: Table, track: Track, onset: float) -> None:
    t = entry_of(table, track, track.count - 1).t
    track.maneuvering, track.since_maneuver_check = not track.maneuvering, 0
    if track.maneuvering:
        track.onset = onset
    announce(
        table, track, EventKind.MANEUVER_START if track.maneuvering else EventKind.MANEUVER_END, t, track.onset, 0, -1
    )
    reset(track.detector)


@kernel
def declare(table: Table, track: Track, run: int, observation: Observation, innovation: Innovation) -> None:
    """Give the last `rewind` measurements the high Q, and filter them again."""
    first = max(track.count - table.maneuver.rewind, 1)
    change_mode(table, track, entry_of(table, track, max(track.count - run, 1)).t)
    if first < track.count:
        for index in range(first, track.count):
            entry_of(table, track, index).boosted = True
        replay(table, track, first, observation, innovation)
        since, t = entry_of(table, track, first).t, entry_of(table, track, track.count - 1).t
        announce(table, track, EventKind.REPROCESSED, t, since, track.count - first, -1)


@kernel
def low_q_would_do(table: Table, track: Track) -> bool:
    """Try the low Q on the last `hold` measurements. Under the high Q the residuals look fine either way."""
    observation, innovation, detector = new_observation(), new_innovation(), new_detector()
    reset(detector)
    first = max(track.count - table.maneuver.hold, 1)
    previous, nis, freedom = entry_of(table, track, first - 1), 0.0, 0
    for index in range(first, track.count):
        trial = trial_copy(table, entry_of(table, track, index), index)
        was_used, trial.boosted = trial.used, False
        advance(table, previous, trial, observation, innovation)
        if detect(table.maneuver, detector, observation, innovation):
            return False
        if was_used:
            nis, freedom = nis + innovation.nis, freedom + observation.size
        previous = trial
    return nis <= freedom + 2.0 * math.sqrt(2.0 * freedom)


@kernel
def watch_for_maneuver(table: Table, track: Track, observation: Observation, innovation: Innovation) -> None:
    """After the newest entry was filtered. A declaration replaces the observation and innovation."""
    if table.spacing:
        findings = innovation.findings
        if findings.resting != track.resting:
            mention(table, track, EventKind.STOPPED if findings.resting else EventKind.MOVING, observation.t)
        if findings.conflict and not track.conflicted:
            announce(table, track, EventKind.ID_CONFLICT, observation.t, math.nan, 0, observation.sensor)
        track.resting, track.conflicted = findings.resting, findings.conflict
    if table.signals_maneuvers:
        if innovation.used and (
            innovation.maneuver < _UNLIKELY if track.maneuvering else innovation.maneuver > _LIKELY
        ):
            change_mode(table, track, observation.t)
    elif track.maneuvering:
        track.since_maneuver_check += 1
        if track.since_maneuver_check >= table.maneuver.hold:
            track.since_maneuver_check = 0
            if not table.maneuver.enabled or low_q_would_do(table, track):
                change_mode(table, track, track.onset)
    elif table.maneuver.enabled:
        run = detect(table.maneuver, track.detector, observation, innovation)
        if run:
            declare(table, track, run, observation, innovation)
