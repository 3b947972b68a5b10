"""Sends chunks to the daemon at the pace at which they were logged."""

import math
import threading
import time
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kalmand_clients.publisher import Publisher
from kalmand_clients.recordings.chunk import Chunk
from kalmand_protocols.columns import Floats

__all__ = ["Schedule", "replay"]

_FAULT = 86400.0
"""A step of the clock that is longer than this is a fault, and takes no time."""
_RESTART = 5.0
"""A lasting step back that is longer than this is a new start."""
_TICK = 0.02
"""The shortest wait, so that a dense recording goes in batches."""


class Schedule:
    """When each row is due, in seconds from the start. A wild timestamp delays nothing."""

    def __init__(self, speed: float, longest_pause: float) -> None:
        self._speed = speed
        self._longest_pause = longest_pause
        self._latest = math.nan
        self._due = 0.0

    def due(self, clock: Floats) -> Floats:
        due = np.full(len(clock), self._due)
        if not (timed := np.isfinite(clock)).any():
            return due
        # A running median leaves rising times as they are, and removes a stray one or two.
        before = clock[timed][0] if math.isnan(self._latest) else self._latest
        padded = np.concatenate([[before] * 2, clock[timed], [clock[timed][-1]] * 2])
        due[timed] = [self._advance(t) for t in np.sort(sliding_window_view(padded, 5))[:, 2].tolist()]
        return np.maximum.accumulate(due)

    def _advance(self, t: float) -> float:
        step = t - self._latest
        if 0 < step < _FAULT:
            self._due += min(step / self._speed, self._longest_pause)
        if not -_RESTART < step < 0:
            self._latest = t
        return self._due


def replay(
    chunks: Iterable[Chunk],
    publisher: Publisher,
    speed: float = 1.0,
    *,
    longest_pause: float = 10.0,
    stop: threading.Event | None = None,
) -> int:
    """Send every row, `speed` times as fast as it was logged (`math.inf`: at once). Returns how many were sent."""
    stop = stop or threading.Event()
    schedule = Schedule(speed, longest_pause)
    publisher.connect()
    start, sent = time.monotonic(), 0
    for chunk in chunks:
        batch = chunk.batch
        clock = chunk.clock if len(chunk) else np.array([math.nan])
        due = np.zeros(len(clock)) if math.isinf(speed) else schedule.due(clock)
        first = 0
        while first < len(due):
            wait = due[first] - (time.monotonic() - start)
            if stop.wait(max(wait, _TICK) if wait > 0 else 0):
                return sent
            end = max(first + 1, int(np.searchsorted(due, time.monotonic() - start, "right")))
            end = len(due) if batch.id is None else end  # a scan goes whole
            publisher.send_batch(part := batch.take(slice(first, end)))
            sent, first = sent + len(part), end
    return sent
