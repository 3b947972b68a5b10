"""What reprocessing gains: the same detector with and without it, on targets that turn."""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import SEEDED, Figure, report
from kalmand import Batch, Engine

_RUNS, _STEPS, _SIGMA = 500, 120, 10.0


def peak_error(rewind: int, acceleration: float) -> float:
    """The mean over runs of the largest position error: 100 m/s, a turn of 20 s, a fix a second."""
    t = np.arange(float(_STEPS))
    heading = acceleration / 100 * np.clip(t - 50, 0, 20)
    truth = np.cumsum(100 * np.c_[np.cos(heading), np.sin(heading)], axis=0)
    z = truth + np.random.default_rng(0).normal(0, _SIGMA, (_RUNS, _STEPS, 2))
    batch = Batch.of(id=np.repeat(np.arange(_RUNS), _STEPS), t=np.tile(t, _RUNS), z=z.reshape(-1, 2))
    state = Engine(filter="maneuver", q=0.3, sigma=_SIGMA, maneuver={"rewind": rewind}).process(batch).estimate["state"]
    return float(np.linalg.norm(state[:, :2].reshape(z.shape) - truth, axis=2)[:, 20:].max(axis=1).mean())


def figures() -> Iterator[Figure]:
    for acceleration in (2, 5):
        again, once = peak_error(5, acceleration), peak_error(0, acceleration)
        name = f"peak error in a turn at {acceleration} m/s², reprocessed over not"
        yield Figure(name, again / once, noise=SEEDED, detail=f"{again:.0f} m against {once:.0f} m")


if __name__ == "__main__":
    report(figures())
