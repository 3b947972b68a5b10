"""Compiled calls that filter whole rings again: after a sensor's alignment has changed, or the filter itself."""

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.interface import call_start, new_innovation, new_observation, setup_at
from kalmand.jit.decorators import entry as entry_point
from kalmand.jit.memory import STACK, Address, Matrix, address_of, array_type, matrix_at, vector_at
from kalmand.tracking.kernel.layout import entry_of, estimate_of, is_located, table_at, take_up, track_in
from kalmand.tracking.kernel.restarting import carry_on
from kalmand.tracking.kernel.ring.checkpoints import keep, rewind
from kalmand.tracking.kernel.ring.filter_steps import begin
from kalmand.tracking.kernel.ring.history import drop_oldest, replay
from kalmand.tracking.kernel.ring.observations import observe

_SLOTS = array_type("i8", 1, read_only=True)


@entry_point(None, int, _SLOTS, Matrix, STACK)
def seed_tracks(table_address: Address, slots: NDArray[np.int64], states: Matrix, covariances: Matrix) -> None:
    """Start each track's oldest entry from this estimate, and believe the later ones that were used."""
    table, observation = table_at(table_address), new_observation()
    for i in range(len(slots)):
        track, n = track_in(table, slots[i]), table.size
        take_up(table, track)
        x, P = vector_at(address_of(states) + 8 * n * i, n), matrix_at(address_of(covariances) + 8 * n * n * i, n, n)
        oldest = entry_of(table, track, 0)
        observe(table, oldest, x[2], observation)
        call_start(table.start, (setup_at(table.setup), observation, x, P, estimate_of(table, oldest)))
        keep(table, track, 0)
        for index in range(1, track.count):
            entry_of(table, track, index).believed = entry_of(table, track, index).used


@entry_point(None, int, _SLOTS, bool)
def refilter_tracks(table_address: Address, slots: NDArray[np.int64], afresh: bool) -> None:
    """From the oldest entry's estimate or, `afresh`, from its measurement alone."""
    table, observation, innovation = table_at(table_address), new_observation(), new_innovation()
    for slot in slots:
        track = track_in(table, slot)
        take_up(table, track)
        if afresh:
            while track.count > 1 and not (
                entry_of(table, track, 0).used and is_located(table, entry_of(table, track, 0))
            ):
                drop_oldest(table, track, 1)
            track.behind = 0
            if not carry_on(table, track, 0, entry_of(table, track, 0), 1.0, observation):
                begin(table, entry_of(table, track, 0), observation)
            keep(table, track, 0)
        rewind(table, track, 0)
        replay(table, track, 1, observation, innovation)
        if track.jumped:
            begin(table, entry_of(table, track, track.count), observation)
