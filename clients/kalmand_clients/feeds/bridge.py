"""Decodes a feed and sends the reports to the daemon."""

import math
import threading
import time
from collections.abc import Iterable
from itertools import groupby

import numpy as np

from kalmand_clients.connection import Unreachable
from kalmand_clients.feeds.backlog import Backlog
from kalmand_clients.feeds.report import BadLine, Decoder, Report, attribute_columns
from kalmand_clients.notices import Notify
from kalmand_clients.publisher import Publisher
from kalmand_protocols import NOT_GIVEN, Batch

_COMPLAINT_INTERVAL = 10.0


class Relay:
    """The sending half of every feed."""

    def __init__(self, publisher: Publisher, tell: Notify) -> None:
        self.reports = self.dropped = 0
        self._publisher = publisher
        self.tell = tell
        self._last_complaint = -math.inf

    def complain(self, text: str) -> None:
        if time.monotonic() - self._last_complaint >= _COMPLAINT_INTERVAL:
            self._last_complaint = time.monotonic()
            self.tell(text)

    def arrivals[Arrival: (list[str], bytes)](self, source: Iterable[Arrival], patience: float) -> Backlog[Arrival]:
        """What a source gives, with the time at which it came, even while `send` waits. See `backlog.patience_of`."""
        return Backlog(source, patience, self._count_dropped)

    def _count_dropped(self, count: int) -> None:
        self.dropped += count
        self.complain(f"the daemon is not keeping up, so the oldest input is dropped ({self.dropped:,} so far)")

    @property
    def summary(self) -> str:
        return f"sent {self.reports:,} reports" + (f"; dropped {self.dropped:,} unread" if self.dropped else "")

    def send(self, batches: Iterable[Batch], stop: threading.Event) -> None:
        """A daemon that is away is waited for, until `stop`."""
        for part in (part for batch in batches for part in batch.by_sensor()):
            told = False
            while True:
                try:
                    self._publisher.send_batch(part)
                    break
                except Unreachable as error:
                    if stop.is_set():
                        raise
                    if not told:
                        self.tell(f"{error} Waiting for it.")
                    told = True
            self.reports += len(part)


class Bridge(Relay):
    """For feeds of lines."""

    def __init__(
        self,
        decoder: Decoder,
        publisher: Publisher,
        tell: Notify,
        *,
        velocity: bool = False,
        receipt_time: bool = False,
    ) -> None:
        super().__init__(publisher, tell)
        self.lines = self.bad_lines = 0
        self._decoder = decoder
        self._velocity = velocity
        self._receipt_time = receipt_time

    def run(self, source: Iterable[list[str]], stop: threading.Event, patience: float = math.inf) -> None:
        """Until the source ends."""
        now = time.time()
        for now, lines in self.arrivals(source, patience):
            reports = [report for line in lines for report in self._decode(line, now)]
            self.send(self._batches(reports if lines else self._decoder.flush(), now), stop)
        self.send(self._batches(self._decoder.flush(), now), stop)

    def _decode(self, line: str, now: float) -> list[Report]:
        self.lines += 1
        try:
            return self._decoder.decode(line, now)
        except BadLine as error:
            self.bad_lines += 1
            self.complain(f"line {self.lines}: {error}: {line[:100]!r} ({self.bad_lines:,} bad so far)")
            return []

    def _batches(self, reports: list[Report], now: float) -> list[Batch]:
        return [self._batch(list(run), now) for _, run in groupby(reports, lambda report: report.is_static)]

    def _batch(self, reports: list[Report], now: float) -> Batch:
        values = np.array([report[1:] for report in reports])
        t = np.full(len(reports), now) if self._receipt_time else values[:, 0]
        batch = Batch([report.id for report in reports], t, None, geodetic=True)
        batch.attributes = attribute_columns([{**report.attributes, **report.implied} for report in reports])
        if reports[0].is_static:
            return batch
        batch.z, sigma = values[:, 1:4], np.array([report.sigma for report in reports])
        batch.sigma = np.where(sigma > 0, sigma, NOT_GIVEN) if (sigma > 0).any() else None
        if self._velocity:
            speed, course, climb = values[:, 4], np.radians(values[:, 5]), values[:, 6]
            batch.velocity = np.column_stack([speed * np.sin(course), speed * np.cos(course), climb])
        return batch
