"""What one picture of 10,000 named vessels costs the daemon: finding the time, predicting, and encoding the pages."""

import statistics
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import TIME, Figure, report
from kalmand import Batch, Engine
from kalmand.serving.pictures import PAGE_ROWS
from kalmand.tracking import inspection
from kalmand.tracking.operator.picture import picture, present
from kalmand_protocols import encode

TRACKS = 10_000


def figures(rounds: int = 15) -> Iterator[Figure]:
    engine, random, ids = Engine(), np.random.default_rng(0), [f"{235_000_000 + n}" for n in range(TRACKS)]
    start, costs = random.uniform([50, -10], [51, -9], (TRACKS, 2)), []
    for t in range(30):
        lat, lon = random.normal(start + 5e-5 * t, 3e-5).T
        engine.process(Batch.of(id=ids, t=t, lat=lat, lon=lon, attributes=None if t else {"name": ids}))
    profile = engine.profile("geo")
    for _ in range(rounds):
        engine.advance(0.1)
        begun = time.thread_time()
        t, names = present(profile), profile.storage.names(inspection.confirmed(profile))
        for first in range(0, TRACKS, PAGE_ROWS):
            encode(picture(profile, inspection.confirmed(profile, names[first : first + PAGE_ROWS]), t))
        costs.append(time.thread_time() - begun)
    yield Figure("a picture of 10,000 tracks, with auto", 1e3 * statistics.median(costs), "ms", noise=TIME)


if __name__ == "__main__":
    report(figures())
