"""Working through batches in turns, so that a slow one keeps nobody from an answer.

Results do not depend on how a batch is cut. A scan cannot be cut.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Mapping

from kalmand.serving.monitoring.logs import Complaints
from kalmand.serving.pace import Pace
from kalmand_protocols import Batch

_SLICE_SECONDS, _TURN_SECONDS, _REST_SECONDS = 0.2, 0.05, 0.002
_FEW_ROWS = 8


class Slicer:
    def __init__(
        self,
        process: Callable[[Batch, Mapping[str, int]], None],
        first_guess: Callable[[Batch], tuple[str, int]],
        caught_up: Callable[[], None],
        complaints: Complaints,
    ) -> None:
        """`first_guess` gives a batch's profile, and how many of its rows to try at once."""
        self._process, self._first_guess, self._caught_up = process, first_guess, caught_up
        self._complaints = complaints
        self._waiting: deque[tuple[Batch, Mapping[str, int]]] = deque()
        self._pace, self._idle = Pace(_SLICE_SECONDS), asyncio.Event()
        self._next: asyncio.TimerHandle | None = None

    @property
    def is_busy(self) -> bool:
        """If so, the journal is ahead of the Engine: nothing else may change it, and no snapshot be taken."""
        return bool(self._waiting)

    def add(self, batches: list[Batch], ceilings: Mapping[str, int]) -> None:
        """Does a turn's work at once, which is nearly always all of it."""
        for batch in batches:
            self._waiting.append((batch, ceilings))
        if self._next is None:
            self._take_turn()

    async def wait(self) -> None:
        while self._waiting:
            self._idle.clear()
            await self._idle.wait()

    def finish(self) -> None:
        if self._next:
            self._next.cancel()
        while self._waiting:
            self._take_slice()

    def _take_turn(self) -> None:
        end = time.perf_counter() + _TURN_SECONDS
        while self._waiting:
            self._take_slice()
            if self._waiting and time.perf_counter() > end:
                self._next = asyncio.get_running_loop().call_later(_REST_SECONDS, self._take_turn)
                return
        if self._next:
            self._next = None
            self._idle.set()  # first, so that those who wait come before the next batch
            self._caught_up()

    def _take_slice(self) -> None:
        batch, ceilings = self._waiting.popleft()
        try:
            if len(batch) <= _FEW_ROWS or batch.id is None:
                self._process(batch, ceilings)
                return
            profile, guess = self._first_guess(batch)
            if len(batch) > (most := self._pace.rows.setdefault(profile, max(guess, _FEW_ROWS))):
                self._waiting.appendleft((batch.take(slice(most, None)), ceilings))
                batch = batch.take(slice(most))
            begun = time.thread_time()  # not the wall clock: other load is no reason to cut a batch
            self._process(batch, ceilings)
            self._pace.learn(profile, len(batch), time.thread_time() - begun)
        except Exception:
            self._complaints.add("internal", "an unexpected error; the daemon goes on", trace=True)
