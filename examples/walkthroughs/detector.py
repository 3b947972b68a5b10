"""Stands in for a detector on a video of three people. It misses some boxes and invents others."""

from collections.abc import Iterator

import numpy as np

RATE = 25
"""Frames a second."""
_STARTS = np.array([[60, 180], [580, 260], [100, 400]])  # the centres, in pixels
_VELOCITIES = np.array([[85, 20], [-80, -15], [60, -10]])  # pixels a second
_SIZES = np.array([[40, 100], [44, 110], [50, 125]])
_HIDDEN = range(70, 82)  # the frames in which the third person is behind a pillar


def frames(count: int = 150) -> Iterator[np.ndarray]:
    """For each frame, a row of left, top, right, bottom and score for each box."""
    random = np.random.default_rng(1)
    for frame in range(count):
        seen = (random.random(3) < 0.92) & [True, True, frame not in _HIDDEN]
        false = random.poisson(0.3)
        centres = np.vstack([(_STARTS + _VELOCITIES * frame / RATE)[seen], random.uniform(0, (640, 480), (false, 2))])
        sizes = np.vstack([_SIZES[seen], random.uniform(20, 80, (false, 2))])
        scores = np.r_[random.uniform(0.6, 0.95, seen.sum()), random.uniform(0.2, 0.5, false)]
        corners = random.normal(np.hstack([centres - sizes / 2, centres + sizes / 2]), 2)
        yield np.column_stack([corners, scores])
