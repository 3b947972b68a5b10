"""Getting out of gate lock-out, by starting afresh from rejected measurements that agree with each other."""

from kalmand.estimation.compiled import kernel
from kalmand.estimation.interface import Innovation, Observation, new_innovation, new_observation
from kalmand.tracking.history import close_before, replay, trial_copy
from kalmand.tracking.layout import HAS_POSITION, UNGATED, Table, Track, entry_of
from kalmand.tracking.reporting import announce
from kalmand.tracking.stepping import advance, begin
from kalmand_protocols.vocabulary import EventKind


@kernel
def restart(table: Table, track: Track, first: int, observation: Observation, innovation: Innovation) -> None:
    """Begin the track again at entry `first`."""
    close_before(table, track, first)
    oldest = entry_of(table, track, 0)
    begin(table, oldest, observation)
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
