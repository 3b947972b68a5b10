"""How fast the archive takes a day of 10 million estimates, and how soon one track's day comes back."""

import resource
import statistics
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import TIME, Figure, report, timed
from kalmand_clients import Result
from kalmand_clients.archive.reading import Archive
from kalmand_clients.archive.recording import Recorder
from kalmand_protocols import Message, decode, encode

TRACKS, SWEEPS, START, DAY = 1000, 10_000, 1_452_556_800, 86_400
NAMES = ["lat", "lon", "alt", "v_east", "v_north", "v_up"]


class _Daemon:
    """In the place of both sockets. Each message is decoded, as it would be, and the time to make it is not counted."""

    def __init__(self) -> None:
        self.stop, self.making = threading.Event(), 0.0
        self._sweeps, self._random = iter(range(SWEEPS)), np.random.default_rng(0)
        self._ids = [f"{235_000_000 + number}" for number in range(TRACKS)]
        self._state = self._random.normal([50, -1, 0, 0, 0, 0], 1, (TRACKS, 6))

    def status(self) -> Message:
        return {"profiles": {}}

    def snapshot(self, profile: str | None) -> Message:
        return {"profiles": {}}

    def receive(self, timeout: float) -> Result | None:
        if (sweep := next(self._sweeps, None)) is None:
            self.stop.set()
            return None
        begun = time.thread_time()
        self._state += self._random.normal(0, 1e-4, self._state.shape)
        cov = np.kron(self._random.uniform(1, 2, (TRACKS, 2, 2)), np.eye(3))
        columns = {
            "id": self._ids,
            "t": np.full(TRACKS, START + sweep * DAY / SWEEPS),
            "names": NAMES,
            "state": self._state,
        }
        payload = encode(columns | {"cov": cov, "maneuver": np.zeros(TRACKS, bool), "existence": np.ones(TRACKS)})
        self.making += time.thread_time() - begun
        return Result("estimate/geo/", decode(payload))


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        daemon, recorder, begun = _Daemon(), Recorder(Path(name), lambda _: None), time.process_time()
        recorder.record(daemon, daemon, daemon.stop)
        rate = recorder.rows / (time.process_time() - begun - daemon.making)
        size = sum(path.stat().st_size for path in Path(name).rglob("*.parquet")) / recorder.rows
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        detail = f"{recorder.rows:,} rows of {size:.0f} bytes, in {peak:.0f} MB of memory"
        yield Figure("rows archived in a second of one core", rate, "", more_is_better=True, noise=TIME, detail=detail)
        archive = Archive(Path(name))
        assert len(archive.past("geo", "235000500", START + DAY)) == SWEEPS
        costs = [
            timed(lambda n=n: archive.past("geo", f"{235_000_000 + n}", START + DAY), 1) for n in range(0, TRACKS, 200)
        ]
        yield Figure("one track's day out of them", statistics.median(costs), "s", noise=TIME)


if __name__ == "__main__":
    report(figures())
