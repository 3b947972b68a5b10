"""Latency histograms cheap enough for every message, and recent percentiles."""

from bisect import bisect_left
from collections import deque
from itertools import accumulate

import numpy as np

BOUNDS = (*(round(step * 10.0**power, 9) for power in range(-5, 1) for step in (1, 1.5, 2, 3, 5, 7)), 10.0, 60.0)
_MOST_RECENT = 10_000


class Histogram:
    def __init__(self) -> None:
        self.counts = [0] * (len(BOUNDS) + 1)
        self.total = 0.0

    def add(self, seconds: float, count: int = 1) -> None:
        self.counts[bisect_left(BOUNDS, seconds)] += count
        self.total += seconds * count

    def buckets(self) -> list[tuple[str, int]]:
        return list(zip((*map(repr, BOUNDS), "+Inf"), accumulate(self.counts), strict=True))


class Latencies:
    """Each message counts once, with the time that its whole drain spent in the stage."""

    def __init__(self) -> None:
        self.stages = {stage: Histogram() for stage in ("decode", "estimate", "publish", "total", "end_to_end")}
        self._decode, self._estimate, self._publish, self._total, self._end_to_end = self.stages.values()
        self.loop_lag = Histogram()
        self._recent: deque[tuple[float, int]] = deque(maxlen=_MOST_RECENT)

    def add(self, messages: int, decode: float, estimate: float, publish: float) -> None:
        self._decode.add(decode, messages)
        self._estimate.add(estimate, messages)
        self._publish.add(publish, messages)
        self._total.add(decode + estimate + publish, messages)
        self._recent.append((decode + estimate + publish, messages))

    def add_sent(self, now: float, sent_times: list[float]) -> None:
        """A sender's clock can be anything, so a time is held between 0 and an hour."""
        for sent in sent_times:
            self._end_to_end.add(min(now - sent, 3600.0) if sent < now else 0.0)

    def take_percentiles(self) -> dict[str, float | None]:
        """Of the total, since the last call."""
        names, shares = ("p50", "p90", "p99"), (0.5, 0.9, 0.99)
        if not self._recent:
            return dict.fromkeys(names)
        seconds, weights = np.array(self._recent).T
        self._recent.clear()
        return dict(
            zip(names, np.quantile(seconds, shares, weights=weights, method="inverted_cdf").tolist(), strict=True)
        )
