"""Memory for each track, cost at a million tracks, the pause of a snapshot, and start-up."""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

from benchmarks.harness import SEEDED, TIME, Figure, report, speedup, timed
from benchmarks.workload import Fleet, engine_trial, settled_engine
from kalmand.serving.journal.snapshots import BackgroundSnapshot
from tests.support import DaemonProcess


def memory_and_snapshot() -> Iterator[Figure]:
    settled_engine(Fleet(1000), 2, lag=10)
    fleet = Fleet(tracks := 100_000)
    before = psutil.Process().memory_info().rss
    engine, _ = settled_engine(fleet, lag=10)
    yield Figure(
        "memory of a track, maneuver, lag 10",
        (psutil.Process().memory_info().rss - before) / tracks / 1000,
        "KB",
        noise=SEEDED,
    )

    def batch_times() -> list[float]:
        return [timed(lambda: engine.process(batch), 1) for batch in fleet.sweep()]  # noqa: B023

    usual, pauses, meanwhile = np.median(batch_times()), [], []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(3):
            begun = time.perf_counter()
            snapshot = BackgroundSnapshot(Path(folder, "snapshot"), engine, 0)
            pauses.append(time.perf_counter() - begun)
            while not snapshot.finished():
                meanwhile += batch_times()
            duration, size = time.perf_counter() - begun, snapshot.path.stat().st_size
    detail = (
        f"{size / 1e6:.0f} MB in {duration:.1f} s, during which a batch takes {np.median(meanwhile) * 1e3:.1f} ms "
        f"(at worst {max(meanwhile) * 1e3:.0f} ms) rather than {usual * 1e3:.1f} ms"
    )
    yield Figure("pause for a snapshot of 100,000 tracks", max(pauses) * 1e3, "ms", noise=TIME, detail=detail)


def a_million_tracks() -> Figure:
    if psutil.virtual_memory().available < 10e9:
        raise SystemExit("the benchmark of a million tracks needs 10 GB of free memory")
    few, many = engine_trial(*settled_engine()), engine_trial(*settled_engine(Fleet(1_000_000)))
    ratio = speedup("", few, many, rounds=3)
    return Figure("cost of an update at 1,000,000 tracks, over that at 10,000", ratio.value, detail=ratio.detail)


def start_up() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
        for name in ("serve: until ready, with an empty cache", "serve: until ready at a later start"):
            daemon = DaemonProcess(folder)
            try:
                yield Figure(name, timed(daemon.start, 1), "s", noise=TIME)
            finally:
                daemon.kill()


def figures() -> Iterator[Figure]:
    yield from memory_and_snapshot()
    yield a_million_tracks()
    yield from start_up()


if __name__ == "__main__":
    report(figures())
