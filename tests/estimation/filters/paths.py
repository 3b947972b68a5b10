"""Made-up paths, and scores on real ones."""

import numpy as np

from kalmand import Batch, Engine


def straight_turn_straight(n=600, start=200, end=260):
    """100 m/s, with one turn of 5 m/s²."""
    t = np.arange(float(n))
    heading = np.cumsum(np.where((t > start) & (t < end), 0.05, 0))
    return t, np.cumsum(100 * np.column_stack([np.cos(heading), np.sin(heading)]), axis=0)


def noisy(truth, sigma, seed=0):
    return truth + sigma * np.random.default_rng(seed).normal(size=truth.shape)


def rms(estimate, truth, first=30):
    return np.sqrt(np.mean(np.sum((estimate[first:, : truth.shape[1]] - truth[first:]) ** 2, axis=1)))


def interleaved(t, z):
    """A batch of the tracks in z (track × time × axis), in time order."""
    ids = [str(index) for index in range(len(z))]
    return Batch.of(id=ids * len(t), t=np.repeat(t, len(z)), z=z.swapaxes(0, 1).reshape(-1, z.shape[2]))


def events(results, prefix):
    found = results.event
    rows = zip(found["kind"], found["t"].tolist(), found["sensor"], strict=True)
    return [row for row in rows if row[0].startswith(prefix)]


def smoothed_track(t, z, **settings):
    """Filtered and smoothed states, and the smoothed covariances."""
    engine = Engine(**settings)
    results = engine.process(Batch.of(id=["a"] * len(t), t=t, z=z))
    parts = [each.smoothed for each in (results, *engine.flush())]
    return results.verdicts.state, *(np.concatenate([part[key] for part in parts]) for key in ("state", "cov"))
