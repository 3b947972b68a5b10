"""Follows the daemon into an archive. One thread receives and another writes, with a bounded number of rows between."""

import math
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

from kalmand_clients.archive import layout
from kalmand_clients.archive.gathering import Gathering, Waiting
from kalmand_clients.archive.tables import TABLE_OF
from kalmand_clients.archive.writing import Writer
from kalmand_clients.connection import Unreachable
from kalmand_clients.control import Control, Refused
from kalmand_clients.notices import Complaints, Notify
from kalmand_clients.subscriber import Subscriber
from kalmand_protocols import KalmandError

QUEUE = 256
"""Messages that may wait in this process while the disk is slow. The daemon holds more, and then drops them."""
_WRITE_SECONDS, _MOST_ROWS = 2.0, 100_000
_JOIN_SECONDS, _PRUNE_SECONDS, _SNAPSHOT_SECONDS = 0.5, 60.0, 30.0
_POLL, _SILENCE, _LAST_CALL = 0.1, 5.0, 2.0


def topics(profile: str | None) -> list[str]:
    """Statistics come every second, and so show a restart or a silence even with no measurements."""
    return ["stats/", *(f"{kind}/" + (f"{profile}/" if profile else "") for kind in TABLE_OF)]


class Recorder:
    def __init__(self, root: Path, tell: Notify, keep_days: float | None = None) -> None:
        self.rows = 0
        """Written so far."""
        self._root, self._tell, self._keep_days = root, tell, keep_days
        self._prune_at, self._gaps = -math.inf, Complaints(tell)

    def record(self, results: Subscriber, control: Control, stop: threading.Event, profile: str | None = None) -> None:
        try:
            with closing(Writer(self._root, self._tell)) as writer, ThreadPoolExecutor(1, "archive") as thread:
                gathering = Gathering(layout.profiles_in(self._root))
                gathering.describe(control.status(), control.snapshot(profile), time.time())
                self._tell(f"archiving to {self._root}")
                writing: Future[None] = thread.submit(self._write, writer, [])
                for _ in self._gather(gathering, results, control, stop, profile):
                    writing.result()
                    writing = thread.submit(self._write, writer, gathering.hand_over())
                writing.result()
                self._write(writer, gathering.hand_over(), is_last=True)
        except OSError as error:
            raise KalmandError(
                f"cannot write to the archive {self._root}: {error.strerror or error}. What it holds is whole; "
                "make room, or give --keep-days"
            ) from None

    def _gather(
        self, gathering: Gathering, results: Subscriber, control: Control, stop: threading.Event, profile: str | None
    ) -> Iterator[None]:
        """Yields whenever it is time to write. After the stop, what has come already is still taken."""
        heard = written_at = time.monotonic()
        end, snapshot_at, needs_snapshot, is_away = math.inf, -math.inf, False, False
        while (now := time.monotonic()) < end:
            if stop.is_set():
                end = min(end, now + _LAST_CALL)
            if result := results.receive(_POLL):
                heard, is_away = now, False
                gathering.take(result, time.time())
                needs_snapshot |= result.restarted or (result.missed > 0 and result.kind in ("attributes", "event"))
                if result.missed and result.kind != "stats":
                    self._gaps.add(f"{result.missed:,} messages of {result.topic} were missed; the gap is recorded")
            elif end < math.inf:
                return
            elif now - heard > _SILENCE and not is_away:
                self._tell(f"{results.silence()} The archive goes on when it is back.")
                is_away = True
            if needs_snapshot and not is_away and now >= snapshot_at:
                snapshot_at = now + _SNAPSHOT_SECONDS
                with suppress(Unreachable, Refused):
                    gathering.describe(control.status(), control.snapshot(profile), time.time())
                    needs_snapshot = False
            if now - written_at >= _WRITE_SECONDS or gathering.rows >= _MOST_ROWS:
                written_at = now
                yield

    def _write(self, writer: Writer, waiting: list[Waiting], is_last: bool = False) -> None:
        if self._keep_days and time.monotonic() >= self._prune_at and not is_last:  # first, in case the disk is full
            self._prune_at = time.monotonic() + _PRUNE_SECONDS
            writer.prune(self._keep_days, time.time())
        for each in waiting:
            for rows in each.tables():
                writer.add(each.table, each.profile, rows, time.monotonic())
                self.rows += len(rows)
        if self._keep_days and is_last:
            writer.prune(self._keep_days, time.time())
        end = time.monotonic() + _JOIN_SECONDS
        while writer.join_some(math.inf if is_last else time.monotonic()) and time.monotonic() < end:
            pass
