"""Starting a track afresh from stored measurements that agree with each other: after a lock-out or a wild start."""

from kalmand.estimation.interface import (
    Innovation,
    Observation,
    call_moments,
    new_innovation,
    new_observation,
    setup_at,
)
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import matrix, vector
from kalmand.tracking.kernel.layout import (
    FIRST,
    HAS_POSITION,
    NOISE_GIVEN,
    UNGATED,
    Entry,
    Table,
    Track,
    entry_of,
    estimate_of,
    is_located,
)
from kalmand.tracking.kernel.reporting import announce
from kalmand.tracking.kernel.ring.checkpoints import keep, rewind, trial_copy, trial_in
from kalmand.tracking.kernel.ring.filter_steps import advance, begin
from kalmand.tracking.kernel.ring.history import close_before, replay
from kalmand_protocols.vocabulary import EventKind

_UNJUDGED, _ENOUGH_TO_COMPARE, _FAR_SURER = 3, 6, 100.0


@kernel
def restart(table: Table, track: Track, first: int, observation: Observation, innovation: Innovation) -> None:
    """Begin the track again at entry `first`."""
    close_before(table, track, first)
    oldest = entry_of(table, track, 0)
    begin(table, oldest, observation)
    keep(table, track, 0)
    if track.count > 1:
        entry_of(table, track, 1).kind |= UNGATED
        replay(table, track, 1, observation, innovation)
    announce(table, track, EventKind.RESTARTED, entry_of(table, track, track.count - 1).t, oldest.t, track.count, -1)


@kernel
def agree(table: Table, track: Track, first: int) -> bool:
    """Would a new track take all entries from `first` on? The second sets the velocity, however high."""
    observation, innovation = new_observation(), new_innovation()
    previous = trial_copy(table, entry_of(table, track, first), first)
    begin(table, previous, observation)
    for index in range(first + 1, track.count):
        trial = trial_copy(table, entry_of(table, track, index), index)
        trial.boosted = False
        if index == first + 1:
            trial.kind |= UNGATED
        advance(table, previous, trial, observation, innovation)
        if not trial.used:
            return False
        previous = trial
    return True


@kernel
def way_out(table: Table, track: Track) -> int:
    """The entry to restart from after a rejection, or −1 to carry on."""
    rejected, first, newest = 0, -1, -1
    for index in range(track.count - 1, -1, -1):
        entry = entry_of(table, track, index)
        if entry.kind & HAS_POSITION:
            if entry.used:
                newest = -1
                break
            rejected += 1
            if rejected == 1:
                newest = index
            if rejected == table.restart_after:
                first = index
    if first >= 0 and agree(table, track, first):
        return first
    return newest if rejected > table.restart_after else -1  # the whole history was rejected: nothing to keep


@kernel
def position_variance(table: Table, entry: Entry) -> float:
    P, total = matrix(table.size, table.size), 0.0
    call_moments(table.moments, (setup_at(table.setup), estimate_of(table, entry), vector(table.size), P))
    for axis in range(table.axes):
        total += P[axis, axis]
    return total


@inline
def better_start(table: Table, track: Track) -> int:
    """The entry to restart a young track from, or −1.

    A filter that must find the noise cannot gate its first measurements, and takes a wild one for the noise. That
    shows once a start without them is far surer of itself.
    """
    if track.count != _UNJUDGED + _ENOUGH_TO_COMPARE or not table.learn or table.geodetic:
        return -1
    oldest, newest = entry_of(table, track, 0), track.count - 1
    if oldest.kind & (FIRST | NOISE_GIVEN) != FIRST or not is_located(table, entry_of(table, track, _UNJUDGED)):
        return -1
    ours = position_variance(table, entry_of(table, track, newest))
    is_surer = agree(table, track, _UNJUDGED) and _FAR_SURER * position_variance(table, trial_in(table, newest)) < ours
    rewind(table, track, newest)  # the trial has used the working estimate
    return _UNJUDGED if is_surer else -1


@kernel
def think_again(table: Table, track: Track, observation: Observation, innovation: Innovation) -> int:
    """Do what a filter that keeps its own doubts asks for. Returns the entry to restart from, or −1."""
    thought, first, found = innovation.thought, -1, 0
    for index in range(track.count - 1, 0, -1):
        entry = entry_of(table, track, index)
        if not (entry.t >= thought.believe_from or found < thought.restart_with):
            break
        if not entry.used and (is_located(table, entry) if thought.restart_with else entry.kind & HAS_POSITION != 0):
            first, found = index, found + 1
    if first < 0 or thought.restart_with:
        return first
    for index in range(first, track.count):
        entry_of(table, track, index).believed = True
    rewind(table, track, first - 1)
    replay(table, track, first, observation, innovation)
    announce(
        table, track, EventKind.REPROCESSED, observation.t, entry_of(table, track, first).t, track.count - first, -1
    )
    return -1
