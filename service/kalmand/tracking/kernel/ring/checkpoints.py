"""For a filter with a working estimate: getting back to the estimate after an earlier entry.

The filter is deterministic, so running it from a checkpoint over the stored entries gives that estimate bit for bit.
"""

from kalmand.estimation.interface import new_innovation, new_observation
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Address, address_of, move_bytes
from kalmand.tracking.kernel.layout import Entry, Table, Track, entry_at, entry_of, newest_of, take_up
from kalmand.tracking.kernel.ring.filter_steps import advance, predict

NEWEST = -1


@inline
def copy_entry(table: Table, source: Entry, target: Entry) -> None:
    move_bytes(address_of(target), address_of(source), table.entry_bytes)


@inline
def trial_in(table: Table, which: int) -> Entry:
    return entry_at(table.trial + (which & 1) * table.entry_bytes)


@inline
def trial_copy(table: Table, entry: Entry, which: int) -> Entry:
    """A copy to try things on, in one of two places."""
    trial = trial_in(table, which)
    copy_entry(table, entry, trial)
    return trial


@inline
def checkpoint_of(table: Table, track: Track, number: int) -> Address:
    place = (track.checkpoint + number) % table.checkpoints
    return address_of(track) + table.working_offset + 8 * table.estimate_size * (1 + place)


@kernel
def keep(table: Table, track: Track, index: int) -> None:
    """The working estimate is now that of this entry."""
    if table.spacing and (track.behind + index) % table.spacing == 0:
        number = (track.behind + index) // table.spacing
        move_bytes(checkpoint_of(table, track, number), table.working, 8 * table.estimate_size)


@kernel
def run_on(table: Table, track: Track, first: int, last: int, traces: Address) -> None:
    """From the estimate of entry `first` to that of `last`, changing no entry. `traces` gets one for each step."""
    observation, innovation = new_observation(), new_innovation()
    for index in range(first + 1, last + 1):
        table.trace_at = traces + 8 * table.trace_size * (index - first - 1) if traces else -1
        advance(
            table,
            entry_of(table, track, index - 1),
            trial_copy(table, entry_of(table, track, index), 0),
            observation,
            innovation,
        )
    table.trace_at = 0


@kernel
def rewind(table: Table, track: Track, index: int) -> None:
    """Make the working estimate that of this entry."""
    if table.spacing:
        number = (track.behind + index) // table.spacing
        move_bytes(table.working, checkpoint_of(table, track, number), 8 * table.estimate_size)
        run_on(table, track, number * table.spacing - track.behind, index, 0)


@kernel
def work_on_spare(table: Table, track: Track) -> None:
    """So that a look at the track changes nothing."""
    take_up(table, track)
    if table.spacing:
        move_bytes(table.spare, table.working, 8 * table.estimate_size)
        table.working = table.spare


@kernel
def foresee_entry(table: Table, track: Track, index: int, at_time: float) -> Entry:
    """An entry of the track, or a trial one that it predicts if `at_time` is later."""
    entry = newest_of(table, track) if index == NEWEST else entry_of(table, track, index)
    work_on_spare(table, track)
    if table.spacing and 0 <= index < track.count:
        rewind(table, track, index)
    if at_time > entry.t:
        previous, entry = entry, trial_copy(table, entry, 0)
        entry.t, entry.boosted = at_time, track.maneuvering and table.maneuver.enabled
        predict(table, previous, entry)
    return entry
