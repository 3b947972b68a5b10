"""Sends live JSON to the daemon, from lines or from a broker's messages."""

import math
import threading
import time
from collections.abc import Iterable

from kalmand_clients.bridges.json_rows import Arrived, JsonRows, Reading
from kalmand_clients.feeds.bridge import Relay
from kalmand_clients.feeds.sources import LineFormat
from kalmand_clients.notices import Notify
from kalmand_clients.publisher import Publisher

JSON_LINES = LineFormat("utf-8", 1 << 22, b'?WATCH={"enable":true,"json":true};\n', may_be_indented=True)
_GATHERED_BYTES, _SHORTEST_ROUND = 500_000, 0.02
"""Reading a table costs much the same for one row as for a hundred, so a busy source is read in larger pieces."""


class Published(str):
    """A message's text, with what its topic says. The fields are those of `Arrived`."""

    id: str | None = None
    sender: str | None = None
    is_old = False


class JsonBridge(Relay):
    def __init__(self, rows: JsonRows, publisher: Publisher, tell: Notify) -> None:
        super().__init__(publisher, tell)
        self.messages = self.bad = self.others = 0
        self._rows = rows
        self._causes: set[str] = set()

    def run(self, source: Iterable[list[str]], stop: threading.Event, patience: float = math.inf) -> None:
        """Until the source ends."""
        for arrivals in self.arrivals(source, patience).gathered(_GATHERED_BYTES):
            begun = time.monotonic()
            first, texts = self.messages + 1, [(now, text) for now, lines in arrivals for text in lines]
            self.messages += len(texts)
            arrived = [_arrived(text, number, now) for number, (now, text) in enumerate(texts, first)]
            reading = self._rows.read(arrived)
            self.others += reading.others
            for place, problem in reading.problems:
                self._report(arrived[reading.numbers[place] - first], problem)
            # A message with several detections is a whole scan. One with a single detection may have more to follow.
            if not arrivals[-1][1] or reading.numbers[-2:] == [self.messages] * 2:
                self._rows.flush(reading)
            self._send(reading, stop)
            stop.wait(max(begun + _SHORTEST_ROUND - time.monotonic(), 0))
        self._rows.flush(reading := Reading())
        self._send(reading, stop)

    def _send(self, reading: Reading, stop: threading.Event) -> None:
        self.send((rows.batch for rows in reading.rows), stop)

    def _report(self, arrived: Arrived, problem: str) -> None:
        self.bad += 1
        where = f"message {arrived.number}" + (f" of {arrived.sender[:100]!r}" if arrived.sender else "")
        text = f"{where}: {problem}: {arrived.text[:100]!r} ({self.bad:,} bad so far)"
        if is_new := len(self._causes) < 10 and problem[:12] not in self._causes:
            self._causes.add(problem[:12])
        (self.tell if is_new else self.complain)(text)

    @property
    def summary(self) -> str:
        others = f", {self.others:,} with no fix" * bool(self.others)
        return f"{self.messages:,} messages, {self.bad:,} bad{others}; {super().summary}"


def _arrived(text: str, number: int, now: float) -> Arrived:
    if isinstance(text, Published):
        return Arrived(text, number, now, text.id, text.sender, text.is_old)
    return Arrived(text, number, now)
