"""Whole tracks smoothed by a filter's own densities, which are too large to keep for a whole recording."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.analysis.whole_track import Stored, TrackReader
from kalmand.estimation.interface import SMOOTH, call_smooth, new_window, setup_at
from kalmand.estimation.parts import Floats
from kalmand.estimation.smoothers.chain import Estimates
from kalmand.jit.decorators import entry
from kalmand.jit.memory import Address, Matrix, Vector, address_of, array_type
from kalmand.tracking.plan import Plan
from kalmand.tracking.profile import Profile
from kalmand.tracking.results import Results
from kalmand_protocols import Batch, Status

MOST_BYTES = 2**28
"""Of densities in hand. Of a longer track the earlier half is smoothed by the later half, and let go."""


def smooths_densities(plan: Plan) -> bool:
    return plan.settings.filter in ("grid", "particle") and plan.filter.smooth is not None


class DensityReader(TrackReader):
    """Smooths as it reads. With a time `at`, it refines the state nearest that time instead, by `each` later row."""

    def __init__(self, plan: Plan, at: float | None = None, each: bool = False) -> None:
        super().__init__(plan, observations=True)
        self.profile = self._tap = _Tap(self.profile.plan, plan.history, at, each)
        self.refinements: dict[int, tuple[int, Estimates]] = {}
        """By the place of the refined state in what was last read: how many entries took part, and the result."""

    def read(self, batch: Batch, tracks: list[NDArray[np.intp]], status: NDArray[np.uint8]) -> Stored:
        self._tap.done, self._tap.smoothed, self._tap.refinements = 0, [], self.refinements
        self.refinements.clear()
        return super().read(batch, tracks, status)

    @property
    def smoothed(self) -> Estimates:
        """Of what was last read."""
        return Estimates(*map(np.concatenate, zip(*self._tap.smoothed, strict=True)))


class _Tap(Profile):
    """Copies one track's entries out of the ring as they are made. They come in time order."""

    def __init__(self, plan: Plan, revisable: int, at: float | None, each: bool) -> None:
        super().__init__(plan)
        self._revisable, self._at, self._each, self._count = revisable, at, each, 0
        self._held: list[Any] = []
        self._last_gone, self.done = np.inf, 0
        self.smoothed: list[Estimates] = []
        self.refinements: dict[int, tuple[int, Estimates]] = {}

    def process(self, batch: Batch, results: Results) -> None:
        super().process(batch, results)
        assert results.verdicts is not None
        if new := int(np.sum(results.verdicts.status <= Status.REJECTED)):
            (slot,), again = self.storage.slots.values(), min(self._revisable, len(self._held))
            ring = self.storage.rows()["entries"][slot]
            places = np.arange(self._count - again, self._count + new) % len(ring)
            self._held[len(self._held) - again :] = [ring[place : place + 1].copy() for place in places.tolist()]
            self._count += new
            if len(self._held) > max(MOST_BYTES // ring.itemsize, 2 * self._revisable):
                self._let_go(len(self._held) // 2)

    def end(self, slots: NDArray[np.int64], results: Results) -> None:
        self._let_go(len(self._held))
        self._count = 0
        super().end(slots, results)

    def _let_go(self, count: int) -> None:
        for first, end in self._stretches():
            if first < count and self._at is None:
                self.smoothed.append(self._smooth(first, end, min(end, count) - first))
            elif first < count and self._at is not None:
                t = np.array([each["entry"]["t"][0] for each in self._held[first:end]])
                point = first + int(np.argmin(abs(t - self._at)))
                if point < count and self._at <= t[-1] and (t[0] <= self._at or self._last_gone <= self._at):
                    ends = range(point + 1, end + 1) if self._each else [end]
                    found = zip(*(self._smooth(point, through, 1) for through in ends), strict=True)
                    self.refinements[self.done + point] = end - point, Estimates(*map(np.concatenate, found))
        self._last_gone = self._held[count - 1]["entry"]["t"][0] if count < len(self._held) else np.inf
        del self._held[:count]
        self.done += count

    def _stretches(self) -> Iterator[tuple[int, int]]:
        entries = [each["entry"][0] for each in self._held]
        starts = [k for k, each in enumerate(entries) if not k or (each["used"] and np.isnan(each["nis"]))]
        return pairwise([*starts, len(entries)])

    def _smooth(self, first: int, end: int, wanted: int) -> Estimates:
        held, n = self._held[first:end], self.plan.filter.motion.size
        estimates = np.array([each["estimate"].ctypes.data for each in held], np.int64)
        entries = np.concatenate([each["entry"] for each in held])
        boosts = np.where(entries["boosted"], self.plan.settings.maneuver.boost, 1.0)
        x, P, routine = np.empty(wanted * n), np.empty((wanted * n, n)), SMOOTH.address(self.plan.filter.smooth)
        _smooth()(self.table["setup"], routine, estimates, np.array(entries["t"]), boosts, x, P)
        return Estimates(x.reshape(wanted, n), P.reshape(wanted, n, n))


@entry(None, int, int, array_type("i8", 1), Vector, Vector, Vector, Matrix)
def _smooth(
    setup: Address, routine: Address, estimates: NDArray[np.int64], t: Floats, boosts: Floats, x: Vector, P: Matrix
) -> None:
    window = new_window()
    window.count, window.estimates = len(t), address_of(estimates)
    window.times, window.boosts = address_of(t), address_of(boosts)
    call_smooth(routine, (setup_at(setup), window, x, P))
