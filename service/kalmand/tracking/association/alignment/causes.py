"""Which kinds of offset are large.

To turn two radars alike is to move one of them, so the data leave the offsets open. But sensors are seldom wrong in
every way at once, and of the explanations that fit, the one with the fewest causes is the likeliest to be true.
"""

from itertools import product

import numpy as np

from kalmand.tracking.results import Floats

_CAUSE_OF = np.array([0, 0, 1, 2, 3])
"""For each of `ALIGNED`."""
_LOG_ODDS_SMALL = np.array([2.0, 2.0, 1.0, 0.0])
_CHOICES = np.array(list(product((False, True), repeat=4)))


def simplest(offsets: Floats, covariance: Floats, small: Floats, large: Floats) -> Floats:
    """From offsets that were estimated as if all could be `large`. Each argument but one has a row for each sensor."""
    mean, narrow, wide = offsets.ravel(), small.ravel() ** 2, large.ravel() ** 2
    held = np.tile(_CHOICES[:, _CAUSE_OF], len(offsets)) & (wide > 0)
    # Each choice measures those that it holds as 0. Its odds are Savage and Dickey's: the posterior over the prior.
    S = np.where(held[:, :, None] & held[:, None, :], covariance + np.diag(narrow), np.eye(len(mean)))
    pulls = np.linalg.solve(S, (held * mean)[..., None])[..., 0]
    costs = pulls @ mean + np.linalg.slogdet(S)[1] - np.log(np.where(held, wide + narrow, 1.0)).sum(axis=1)
    best = (_CHOICES @ _LOG_ODDS_SMALL - 0.5 * costs).argmax()
    return (mean - covariance @ pulls[best]).reshape(offsets.shape)  # type: ignore[no-any-return]
