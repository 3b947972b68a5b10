"""`auto` on random worlds: any mover, at any scale, through any sensor and clock. None was used to fit it."""

import numpy as np
import pytest
from scipy.stats import chi2

from benchmarks import worlds
from kalmand import Engine

SETTLING = 20


def best_simple_error(world):
    """The least RMS error of a constant-velocity or random-walk Kalman filter, with its q chosen in hindsight."""
    z, steps = world.z, np.diff(world.t, prepend=world.t[0]) / np.median(np.diff(world.t))
    q, moves = (each.reshape(-1, 1) for each in np.meshgrid(10.0 ** np.arange(-7, 4, 0.5), [0, 1]))
    x, v, pxx, pxv, pvv, squares = np.tile(z[0], (len(q), 1)), 0.0, 1e6, 0.0, 1e4 * moves, 0.0
    for row, dt in enumerate(steps):
        x, pxx = x + dt * v, pxx + 2 * dt * pxv + dt**2 * pvv + q * np.where(moves, dt**3 / 3, dt)
        pxv, pvv = pxv + dt * pvv + moves * q * dt**2 / 2, pvv + moves * q * dt
        gain, miss = np.array([pxx, pxv]) / (pxx + 1), z[row] - x
        x, v, pxx, pxv, pvv = x + gain[0] * miss, v + gain[1] * miss, gain[0], gain[1], pvv - gain[1] * pxv
        squares += (row >= SETTLING) * ((x - world.truth[row]) ** 2).sum(axis=1)
    return np.sqrt(squares.min() / (len(z) - SETTLING))


@pytest.fixture(scope="module")
def scores():
    rng, found = np.random.default_rng(2718), []
    for world in (worlds.draw(rng) for _ in range(200)):
        rows, axes = Engine(timeout=1e12).process(world.batch()).verdicts, world.truth.shape[1]
        error, cov = (world.position(rows.state) - world.truth)[SETTLING:], rows.cov[SETTLING:, :axes, :axes]
        distance = np.sum(error * np.linalg.solve(cov, error[..., None])[..., 0], axis=1)
        ratio = np.sqrt(np.mean(np.sum(error**2, axis=1))) / best_simple_error(world)
        is_hidden = not world.is_stated and any(part in world.name for part in ("lasting", "bursting", "reflected"))
        found.append((ratio, np.mean(distance < chi2.ppf(0.95, axes)), np.mean(distance > 100) > 0.01, is_hidden))
    return np.transpose(found)


def test_it_is_level_with_a_filter_tuned_in_hindsight(scores):
    assert np.median(scores[0]) < 1.02 and np.percentile(scores[0], 95) < 2


def test_its_regions_hold_the_truth(scores):
    """But for error that lasts and is not stated, which the fixes cannot show."""
    _, inside, is_misled, _ = scores[:, scores[3] == 0]
    assert 0.9 < inside.mean() < 0.98 and np.mean(inside < 0.75) < 0.05 and is_misled.mean() < 0.03
