"""Changing a track's ring of entries. Late measurements, maneuvers and restarts all come down to rewind and replay."""

import numpy as np

from kalmand.estimation.adaptation.maneuver import reset
from kalmand.estimation.diagnostics.whiteness import pop, push
from kalmand.estimation.interface import Innovation, Observation
from kalmand.jit.decorators import inline, kernel
from kalmand.tracking.kernel.layout import Table, Track, entry_of, rings_of, take_up
from kalmand.tracking.kernel.reporting import PIN_BEGUN, PIN_SERIAL, announce, finalise, mention, pin_of, refine_pin
from kalmand.tracking.kernel.ring.checkpoints import copy_entry, keep, rewind, trial_copy
from kalmand.tracking.kernel.ring.filter_steps import advance
from kalmand_protocols.vocabulary import EventKind


@kernel
def forget_residuals(table: Table, track: Track, first: int) -> None:
    """Take what the entries from `first` on added out of the whiteness window."""
    for index in range(first, track.count):
        entry = entry_of(table, track, index)
        for channel in range(table.whiteness.channels):
            if entry.channels >> channel & 1:
                pop(table.whiteness, track.residuals, channel)
        entry.channels = 0


@kernel
def filter_entry(table: Table, track: Track, index: int, observation: Observation, innovation: Innovation) -> None:
    entry = entry_of(table, track, index)
    advance(table, entry_of(table, track, index - 1), entry, observation, innovation)
    keep(table, track, index)
    if entry.used:
        channels = 0
        for i in range(observation.size):
            channel = observation.component[i]
            if channel < table.whiteness.channels and not np.isnan(innovation.whitened[i]):
                push(table.whiteness, track.residuals, rings_of(track), channel, innovation.whitened[i])
                channels |= 1 << channel
        entry.channels = channels


@kernel
def replay(table: Table, track: Track, first: int, observation: Observation, innovation: Innovation) -> None:
    """Filter and gate the entries from `first` on again. Leaves the newest one's observation and innovation."""
    forget_residuals(table, track, first)
    for index in range(first, track.count):
        filter_entry(table, track, index, observation, innovation)


@kernel
def insert(table: Table, track: Track, index: int) -> None:
    """Move the entry in the free place to `index`."""
    held = trial_copy(table, entry_of(table, track, track.count), 0)
    for later in range(track.count, index, -1):
        copy_entry(table, entry_of(table, track, later - 1), entry_of(table, track, later))
    copy_entry(table, held, entry_of(table, track, index))
    track.count += 1


@inline
def drop_oldest(table: Table, track: Track, count: int) -> None:
    head = track.head + count
    track.head = head if head < table.places else head - table.places
    track.count -= count


@inline
def make_room(table: Table, track: Track) -> None:
    if track.count == table.capacity:
        if track.pin:
            pin = pin_of(table, track)
            # The step that leaves the ring is the one that no rewind can change any more.
            if pin[PIN_BEGUN] or pin[PIN_SERIAL] == entry_of(table, track, 0).serial:
                refine_pin(table, track, pin, 2)
        drop_oldest(table, track, 1)
        if table.spacing:
            track.behind += 1
            if track.behind == table.spacing:
                track.behind, track.checkpoint = 0, (track.checkpoint + 1) % table.checkpoints


@kernel
def close_before(table: Table, track: Track, end: int) -> None:
    """Flush and drop the entries short of `end`, and forget all that was learned from them."""
    for index in range(end):
        finalise(table, track, index, end)
    if track.maneuvering:
        announce(table, track, EventKind.MANEUVER_END, entry_of(table, track, max(end - 1, 0)).t, track.onset, 0, -1)
    drop_oldest(table, track, end)
    for index in range(track.count):
        entry = entry_of(table, track, index)
        entry.channels, entry.boosted = 0, False
    for channel in range(table.whiteness.channels):
        track.residuals.head[channel] = track.residuals.count[channel] = 0
    track.mistuned = False
    reset(track.detector)
    track.maneuvering, track.whiteness_p, track.pin, track.behind = False, np.nan, 0, 0
    track.since_whiteness = track.since_maneuver_check = track.overtaken = track.stale = 0


@kernel
def settle_jump(table: Table, track: Track, confirmed: bool) -> None:
    track.jumped = False
    if confirmed:
        close_before(table, track, track.count)
        track.count = 1
        keep(table, track, 0)
    else:
        finalise(table, track, track.count, track.count + 1)
        rewind(table, track, track.count - 1)


@kernel
def end(table: Table, track: Track) -> None:
    take_up(table, track)
    if track.jumped:
        settle_jump(table, track, True)
    t = entry_of(table, track, track.count - 1).t
    close_before(table, track, track.count)
    mention(table, track, EventKind.ENDED, t)
    track.live = False
    table.live -= 1
