"""The standard work: 3-D tracks with text ids, in shuffled order, in batches of 1,000."""

from collections.abc import Iterator
from typing import Any

import msgpack
import numpy as np

from benchmarks.harness import Trial, timed
from kalmand import Batch, Engine

TRACKS, BATCH_ROWS = 10_000, 1000
Q, SIGMA = 1.0, 10.0
F = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(3))
PROCESS_NOISE = Q * np.kron([[1 / 3, 1 / 2], [1 / 2, 1.0]], np.eye(3))
H, R = np.eye(3, 6), SIGMA**2 * np.eye(3)


class Fleet:
    """Targets that follow the constant-velocity model. Each sweep measures every one once, a second later."""

    def __init__(self, tracks: int = TRACKS, seed: int = 0) -> None:
        self._random = np.random.default_rng(seed)
        self._ids = np.array([f"track-{number:07}" for number in range(tracks)], object)
        self._state = self._random.normal(size=(tracks, 6)) * np.repeat([1e4, 100], 3)
        self.t = 0.0

    def sweep(self) -> Iterator[Batch]:
        random, count = self._random, len(self._ids)
        self.t += 1
        self._state = self._state @ F.T + random.normal(size=(count, 6)) @ np.linalg.cholesky(PROCESS_NOISE).T
        z, order = self._state[:, :3] + random.normal(0, SIGMA, (count, 3)), random.permutation(count)
        for rows in np.split(order, range(BATCH_ROWS, count, BATCH_ROWS)):
            # New strings, as a decoder makes them: their hashes are not cached.
            ids = msgpack.unpackb(msgpack.packb(self._ids[rows].tolist()))
            yield Batch(ids, np.full(len(rows), self.t), z[rows])


def settled_engine(fleet: Fleet | None = None, sweeps: int = 110, **settings: Any) -> tuple[Engine, Fleet]:
    """After enough sweeps to fill every history and whiteness window."""
    engine, fleet = Engine(**{"filter": "maneuver", "q": Q, "sigma": SIGMA} | settings), fleet or Fleet()
    for _ in range(sweeps):
        for batch in fleet.sweep():
            engine.process(batch)
    return engine, fleet


def engine_trial(engine: Engine, fleet: Fleet, sweeps: int = 10, kinds: tuple[str, ...] = ("estimate",)) -> Trial:
    """Ten sweeps hold one whiteness test of every track."""

    def work(batch: Batch) -> None:
        results = engine.process(batch)
        for kind in kinds:
            getattr(results, kind)

    def trial() -> float:
        costs = [timed(lambda: work(batch), len(batch)) for _ in range(sweeps) for batch in fleet.sweep()]  # noqa: B023
        return sum(costs) / len(costs)

    return trial
