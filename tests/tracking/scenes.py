"""A stream with everything in it, and ways to compare all that comes out."""

import numpy as np

from kalmand import Batch
from kalmand_protocols.vocabulary import RESULT_KINDS


def busy_scene(seed, *, tracks=10, steps=90, axes=2, geodetic=False):
    """Maneuvers, outliers, jumps, late and repeated rows, bad rows and a bad clock."""
    rng = np.random.default_rng(seed)
    turning = np.repeat(
        rng.normal(0, 2, (steps // 15 + 1, tracks, axes)) * (rng.random((steps // 15 + 1, tracks, 1)) < 0.4), 15, axis=0
    )
    z = np.cumsum(np.cumsum(turning[:steps], axis=0) + 10, axis=0) + rng.normal(0, 3, (steps, tracks, axes))
    z[rng.random((steps, tracks)) < 0.02] += 500
    z[steps // 2 :, 0] += 5000
    z, t = z.reshape(-1, axes), np.repeat(np.arange(float(steps)), tracks) + rng.uniform(0, 0.5, steps * tracks)
    ids, n = np.tile([f"t{number}" for number in range(tracks)], steps), steps * tracks
    delay = np.where(rng.random(n) < 0.06, rng.uniform(0, 25, n), 0) * (t > 3)
    rows = np.argsort(t + delay)
    rows = np.repeat(rows, np.where(rng.random(n) < 0.02, 2, 1))
    ids, t, z = ids[rows], t[rows], z[rows]
    z[rng.integers(2 * tracks, n, 4), 0] = np.nan
    t[rng.integers(2 * tracks, n, 2)] += 1e6
    position = {"lat": 70 + z[:, 0] / 1.1e5, "lon": 179.99 + z[:, 1] / 4e4} if geodetic else {"z": z}
    return Batch.of(id=ids.tolist(), t=t, **position)


def join_columns(parts):
    """Messages or results of one topic, as one."""
    rows = [part for part in parts if len(part["id"])]
    per_row = [
        name for name in (rows[0] if rows else ()) if name not in ("names", "modes", "sensor", "v", "seq", "epoch")
    ]
    return {name: np.concatenate([part[name] for part in rows]) for name in per_row}


def columns_of(gathered):
    return {kind: join_columns([getattr(results, kind) for results in gathered]) for kind in RESULT_KINDS}


def assert_same_results(actual, expected):
    """Bit for bit."""
    assert actual.keys() == expected.keys()
    for name, value in expected.items():
        if isinstance(value, dict):
            assert_same_results(actual[name], value)
        else:
            np.testing.assert_array_equal(actual[name], value, err_msg=name)
