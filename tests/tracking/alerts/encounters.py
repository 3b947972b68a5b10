"""Seeded pairs of targets that pass each other, far from every other pair, and what really became of them."""

from dataclasses import dataclass

import numpy as np

from kalmand import Batch, Engine

APART = 50_000.0


@dataclass
class Encounters:
    paths: np.ndarray
    """Seconds × pairs × 2 × (x, y)."""
    measured: np.ndarray

    @classmethod
    def seeded(cls, seed, pairs, q, sigma, miss, seconds=240):
        """They would be closest after two thirds of the time, up to `miss` apart, if they did not wander."""
        rng = np.random.default_rng(seed)
        course = rng.uniform(0, 2 * np.pi, (pairs, 1)) + [0, 1] * rng.uniform(0.6, 2 * np.pi - 0.6, (pairs, 1))
        velocity = rng.uniform(4, 10, (pairs, 2, 1)) * np.stack([np.cos(course), np.sin(course)], axis=-1)
        closing = velocity[:, 1] - velocity[:, 0]
        meeting = np.zeros((pairs, 2, 2)) + APART * np.array(divmod(np.arange(pairs), 40)).T[:, None]
        across = closing[:, ::-1] * [1, -1] / np.linalg.norm(closing, axis=1, keepdims=True)
        meeting[:, 1] += rng.uniform(-miss, miss, (pairs, 1)) * across
        a, b = rng.normal(size=(2, seconds, pairs, 2, 2)) * np.sqrt(q)
        steps = velocity + np.cumsum(a, axis=0) - a / 2 + b / np.sqrt(12)
        paths = meeting - 2 * seconds / 3 * velocity + np.cumsum(steps, axis=0)
        return cls(paths, paths + rng.normal(0, sigma, paths.shape))

    def batches(self):
        ids = [f"{pair}{side}" for pair in range(self.paths.shape[1]) for side in "ab"]
        return [Batch(ids, np.full(len(ids), float(t)), z.reshape(-1, 2)) for t, z in enumerate(self.measured)]

    def closest(self, pair, start=0, seconds=10**6):
        return np.linalg.norm(np.diff(self.paths[int(start) : int(start) + seconds + 1, pair], axis=1), axis=2).min()


def rows_of(gathered, kind="alert"):
    """A dict for each row of a topic."""
    parts = [getattr(each, kind) for results in gathered for each in (results, *results.others) if each.has(kind)]
    return [dict(zip(part, row, strict=True)) for part in parts for row in zip(*part.values(), strict=True)]


def alerts_of(batches, config=None, **defaults):
    engine = Engine(config, **defaults)
    return rows_of([engine.process(batch) for batch in batches])
