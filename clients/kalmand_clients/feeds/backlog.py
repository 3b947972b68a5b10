"""A thread that reads a source and dates what arrives, however long the daemon keeps the sender waiting."""

import math
import os
import stat
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator

"""Some lines, or a datagram. An empty one says that the source has been quiet for a moment."""

MOST_BYTES = 32 * 10**6
_OVERHEAD = 100
"""What Python needs to hold a line, besides its text."""
_PIPE_PATIENCE = 60.0


def patience_of(source: str) -> float:
    """For how many seconds a full backlog may hold this source up.

    A file can wait for ever, and a receiver cannot wait at all. A pipe may be either, but only a file would fill the
    backlog within a minute.
    """
    if source != "-" and not os.path.exists(source):
        return 0.0
    mode = os.stat(sys.stdin.fileno() if source == "-" else source).st_mode
    return math.inf if stat.S_ISREG(mode) else 0.0 if stat.S_ISCHR(mode) else _PIPE_PATIENCE


class Backlog[Arrival: (list[str], bytes)]:
    """Iterate to get each arrival with its Unix time. `on_drop` is given each count of lines or datagrams lost."""

    def __init__(self, source: Iterable[Arrival], patience: float, on_drop: Callable[[int], None]) -> None:
        self._source: Iterable[Arrival] = source
        self._waiting: deque[tuple[float, Arrival]] = deque()
        self._patience, self._on_drop, self._bytes = patience, on_drop, 0
        self._changed = threading.Condition()
        self._is_over = False
        self._error: Exception | None = None

    def __iter__(self) -> Iterator[tuple[float, Arrival]]:
        return (oldest for (oldest,) in self.gathered(0))

    def gathered(self, most_bytes: int) -> Iterator[list[tuple[float, Arrival]]]:
        """The oldest arrival, with as many of those that wait behind it as fit."""
        threading.Thread(target=self._read, name="kalmand feed", daemon=True).start()
        try:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting or self._is_over)
                    if not self._waiting:
                        break
                    least = self._bytes - most_bytes
                    oldest = [self._take()]
                    while self._waiting and self._bytes > least:
                        oldest.append(self._take())
                yield oldest
        finally:
            self._end()
        if self._error:
            raise self._error

    def _read(self) -> None:
        try:
            for arrival in self._source:
                now = time.time()
                with self._changed:
                    if self._is_over:
                        return
                    self._add(now, arrival)
        except Exception as error:
            self._error = error
        finally:
            self._end()

    def _add(self, now: float, arrival: Arrival) -> None:
        if not arrival and self._waiting and not self._waiting[-1][1]:
            self._waiting.pop()  # one mark of silence is enough
        self._waiting.append((now, arrival))
        self._bytes += _size(arrival)
        self._changed.notify_all()
        while self._bytes > MOST_BYTES and not self._is_over:
            if (left := self._patience - max(time.time() - self._waiting[0][0], 0.0)) > 0:
                self._changed.wait(min(left, _PIPE_PATIENCE))
            elif lost := self._take()[1]:
                self._on_drop(1 if isinstance(lost, bytes) else len(lost))

    def _take(self) -> tuple[float, Arrival]:
        oldest = self._waiting.popleft()
        self._bytes -= _size(oldest[1])
        self._changed.notify_all()
        return oldest

    def _end(self) -> None:
        with self._changed:
            self._is_over = True
            self._changed.notify_all()


def _size(arrival: list[str] | bytes) -> int:
    return sum(len(part) + _OVERHEAD for part in ([arrival] if isinstance(arrival, bytes) else arrival) if part)
