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
from kalmand.tracking.kernel.ring.filter_steps import advance, begin, resume
from kalmand.tracking.kernel.ring.history import close_before, replay
from kalmand_protocols.vocabulary import EventKind

_UNJUDGED, _ENOUGH_TO_COMPARE, _FAR_SURER = 3, 6, 100.0
_SLACKS = (10.0, 100.0, 1e4, 1e6)


@kernel
def carry_on(table: Table, track: Track, index: int, entry: Entry, slack: float, observation: Observation) -> bool:
    """Begin `entry`, which is that at `index` or a copy, without a prior that held only where the track began.

    A rejected entry's estimate is the last good one, predicted to its time. One that has blown up is passed over.
    """
    if table.own_prior and not entry.kind & FIRST:
        for source in range(index, -1, -1):
            if resume(table, entry_of(table, track, source), entry, slack, observation):
                return True
    return False


@kernel
def restart(
    table: Table, track: Track, first: int, in_flight: bool, observation: Observation, innovation: Innovation
) -> None:
    """Begin the track again at entry `first`. It is not `in_flight` if its stream has started over."""
    oldest = entry_of(table, track, first)
    has_begun = False
    if in_flight and table.own_prior:
        slack = least_slack(table, track, first) if first < track.count - 1 else 0.0  # one entry is no evidence
        has_begun = carry_on(table, track, first, oldest, max(slack, 1.0), observation)
    close_before(table, track, first)
    if not has_begun:
        begin(table, oldest, observation)
    keep(table, track, 0)
    if track.count > 1:
        entry_of(table, track, 1).kind |= UNGATED
        replay(table, track, 1, observation, innovation)
    announce(table, track, EventKind.RESTARTED, entry_of(table, track, track.count - 1).t, oldest.t, track.count, -1)


@kernel
def agree(table: Table, track: Track, first: int, slack: float) -> bool:
    """Would a new track take all entries from `first` on? The second sets the velocity, however high."""
    observation, innovation = new_observation(), new_innovation()
    previous = trial_copy(table, entry_of(table, track, first), first)
    if not carry_on(table, track, first, previous, slack, observation):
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
def least_slack(table: Table, track: Track, first: int) -> float:
    """With which the entries from `first` on agree, or 0. More than they need could make a nonlinear model blow up."""
    for k in range(len(_SLACKS) if table.own_prior else 1):
        if agree(table, track, first, _SLACKS[k]):
            return _SLACKS[k]
    return 0.0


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
    if first >= 0 and least_slack(table, track, first):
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
    do_agree = least_slack(table, track, _UNJUDGED) > 0.0
    is_surer = do_agree and _FAR_SURER * position_variance(table, trial_in(table, newest)) < ours
    rewind(table, track, newest)  # the trial has used the working estimate
    return _UNJUDGED if is_surer else -1


@kernel
def start_elsewhere(table: Table, track: Track, count: int) -> int:
    """The entry to restart from so as to follow the last `count` rejected positions, or −1."""
    first, needs_a_place = -1, False
    for index in range(track.count if count else 0):  # a bearing starts it only for want of better
        needs_a_place = needs_a_place or is_located(table, entry_of(table, track, index))
    for index in range(track.count - 1, 0, -1):
        entry = entry_of(table, track, index)
        if count and not entry.used and (is_located(table, entry) if needs_a_place else entry.kind & HAS_POSITION != 0):
            first, count = index, count - 1
    return first
