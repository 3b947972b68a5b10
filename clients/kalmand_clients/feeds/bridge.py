"""Decodes a feed's lines and sends the reports to the daemon."""

import math
import threading
import time
from collections.abc import Iterable

import numpy as np

from kalmand_clients.connection import Unreachable
from kalmand_clients.feeds.report import BadLine, Decoder, Report, sigma_column
from kalmand_clients.notices import Notify
from kalmand_clients.publisher import Publisher

_COMPLAINT_INTERVAL = 10.0


class Bridge:
    def __init__(
        self,
        decoder: Decoder,
        publisher: Publisher,
        tell: Notify,
        *,
        velocity: bool = False,
        receipt_time: bool = False,
    ) -> None:
        self.lines = self.bad_lines = self.reports = 0
        self._decoder = decoder
        self._publisher = publisher
        self._tell = tell
        self._velocity = velocity
        self._receipt_time = receipt_time
        self._last_complaint = -math.inf

    def run(self, source: Iterable[list[str]], stop: threading.Event) -> None:
        """Until the source ends. A daemon that is away is waited for, until `stop`."""
        for lines in source:
            now = time.time()
            reports = [report for line in lines for report in self._decode(line, now)]
            self._send(reports if lines else self._decoder.flush(), stop)
        self._send(self._decoder.flush(), stop)

    def _decode(self, line: str, now: float) -> list[Report]:
        self.lines += 1
        try:
            return self._decoder.decode(line, now)
        except BadLine as error:
            self.bad_lines += 1
            if time.monotonic() - self._last_complaint >= _COMPLAINT_INTERVAL:
                self._last_complaint = time.monotonic()
                self._tell(f"line {self.lines}: {error}: {line[:100]!r} ({self.bad_lines:,} bad so far)")
            return []

    def _send(self, reports: list[Report], stop: threading.Event) -> None:
        if not reports:
            return
        t, lat, lon, alt, speed, course, climb = np.array([report[1:] for report in reports]).T
        columns = {"id": [report.id for report in reports], "t": time.time() if self._receipt_time else t}
        motion = {"speed": speed, "course": course, "climb": climb} if self._velocity else {}
        columns |= sigma_column(reports)
        told = False
        while True:
            try:
                self._publisher.send(lat=lat, lon=lon, alt=alt, **columns, **motion)
                break
            except Unreachable as error:
                if stop.is_set():
                    raise
                if not told:
                    self._tell(f"{error} Waiting for it.")
                told = True
        self.reports += len(reports)
