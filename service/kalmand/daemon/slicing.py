"""Working through batches in turns, so that a slow one keeps nobody from an answer.

Results do not depend on how a batch is cut. A scan cannot be cut. One that comes before its kernels are compiled
is held, and so is all that follows it, as results do depend on the order.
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
_MOST_HELD_ROWS, _MOST_HELD_BATCHES = 500_000, 50_000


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
        self._holds_scans = False
        self.held_rows = 0
        """Those that came while a scan was held, with its own. The Engine has yet to find room for them."""

    @property
    def is_busy(self) -> bool:
        """If so, the journal is ahead of the Engine: nothing else may change it, and no snapshot be taken."""
        return bool(self._waiting)

    @property
    def is_full(self) -> bool:
        """If so, input should wait with its senders. Behind a held scan there is room, so that no queue overflows."""
        if self._is_held:
            return self.held_rows >= _MOST_HELD_ROWS or len(self._waiting) >= _MOST_HELD_BATCHES
        return self.is_busy

    @property
    def _is_held(self) -> bool:
        return self._holds_scans and bool(self._waiting) and self._waiting[0][0].id is None

    def hold_scans(self) -> None:
        self._holds_scans = True

    def release_scans(self) -> None:
        self._holds_scans = False
        if self._waiting and self._next is None:
            self._next = asyncio.get_running_loop().call_later(0, self._take_turn)

    def add(self, batches: list[Batch], ceilings: Mapping[str, int]) -> None:
        """Does a turn's work at once, which is nearly always all of it."""
        for batch in batches:
            self._waiting.append((batch, ceilings))
        if self._next is None:
            self._take_turn()
        if self._waiting and (self._holds_scans or self.held_rows):
            self.held_rows += sum(map(len, batches))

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
        while self._waiting and not self._is_held:
            self._take_slice()
            if self._waiting and time.perf_counter() > end:
                self._next = asyncio.get_running_loop().call_later(_REST_SECONDS, self._take_turn)
                return
        if not self._waiting:
            self.held_rows = 0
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
