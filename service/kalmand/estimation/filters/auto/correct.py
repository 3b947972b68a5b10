"""The Kalman update of one of `auto`'s banks, and the NIS of its mixture."""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.filters.auto.bank import Bank, modes_of, packed
from kalmand.estimation.interface import MOST_COMPONENTS, Components, Observation, noise
from kalmand.jit.decorators import inline, kernel
from kalmand.jit.lanes import LANES, exp, lanes_at, least, same, sqrt, total
from kalmand.jit.memory import address_of, on_stack, vector

# A measurement counts as no finer than this share of the prediction's variance, so rounding leaves P positive.
_FINEST = 1e-11
_LEAST_PROBABILITY = 1e-12


class Rows:
    """A measurement as one bank sees it: y = H (state − origin) + noise of unit variance."""

    count: int
    positions: int
    """How many leading rows are the bank's position, for a direct sensor."""
    source: Annotated[NDArray[np.int64], f"{MOST_COMPONENTS}i8"]
    """The row's place in the observation."""
    y: Components
    H: Annotated[NDArray[np.float64], f"({MOST_COMPONENTS},4)f8"]
    origin: Annotated[NDArray[np.float64], "4f8"]
    is_indirect: bool
    is_shared: bool
    """The other bank has the same components, so only one NIS counts."""
    is_judged: bool
    """False while the noise has no scale by which a residual could be large."""
    freedom: float
    """Of the estimate of the noise, while the track is young; else 0."""
    timing_share: float
    """Of the first row's noise, the part that comes from its time stamp."""
    # What `correct` found:
    nis: float
    best_nis: float
    """Of the mode that fits best."""
    whitened: Components
    score: float
    """With `information`, what the position says of its noise; see `track_noise.refine`."""
    information: float
    timing_score: float
    timing_information: float


new_rows = on_stack(Rows)


@kernel
def direct_rows(observation: Observation, axes: int, index: int, n: int, variance: float, rows: Rows) -> None:
    """The components that measure this bank. A `variance` above 0 replaces the noise of the position."""
    R, count = noise(observation), 0
    rows.positions, rows.is_shared = 0, False
    for k in range(4):
        rows.origin[k] = 0.0
    for i in range(observation.size):
        is_rate = observation.component[i] >= axes
        axis = observation.component[i] - axes * is_rate - 2 * index
        if not 0 <= axis < n:
            continue
        state, own = axis + n * is_rate, R[i, i] if is_rate or variance <= 0.0 else variance
        for k in range(4):
            rows.H[count, k] = 0.0
        rows.origin[state], rows.y[count], rows.source[count] = observation.z[i], 0.0, i
        # Within a bank only a pair of neighbours can be correlated: x with y, or their rates.
        if axis and count and not observation.diagonal and (is_rate or variance <= 0.0):
            shared = R[i, i - 1] * rows.H[count - 1, state - 1]
            own = max(own - shared * shared, _FINEST * own)
            rows.H[count, state - 1] = -shared * rows.H[count - 1, state - 1] / math.sqrt(own)
        rows.H[count, state] = 1.0 / math.sqrt(own)
        rows.positions += not is_rate
        count += 1
    rows.count = count


@kernel
def add_timing_noise(vx: float, vy: float, timing: float, variance: float, rows: Rows) -> None:
    """Turn the two rows of a position to lie along the velocity and across it, and widen the first."""
    speed = math.sqrt(vx * vx + vy * vy)
    if speed > 0.0:
        added = timing * speed * speed
        along, across = 1.0 / (speed * math.sqrt(variance + added)), 1.0 / (speed * math.sqrt(variance))
        rows.H[0, 0], rows.H[0, 1], rows.H[1, 0], rows.H[1, 1] = along * vx, along * vy, -across * vy, across * vx
        rows.timing_share = added / (variance + added)


@inline
def correct_axes(bank: Bank, n: int, rows: Rows) -> None:
    probability, mean, covariance = modes_of(bank, n)
    prior, PH = probability[0], lanes_at(address_of(vector(6 * LANES)), 3 * n)
    nis, score, information, density, squares = same(0.0), same(0.0), same(0.0), same(1.0), 0.0
    timing_score, timing_information = score, information
    for row in range(rows.count):
        y, S = same(rows.y[row]), same(0.0)
        for i in range(3 * n):
            PH[i] = same(0.0)
            for k in range(2 * n):
                PH[i] += covariance[packed(i, k)] * rows.H[row, k]
        for k in range(2 * n):
            y -= (mean[k] - rows.origin[k]) * rows.H[row, k]
            S += PH[k] * rows.H[row, k]
        inverse = 1.0 / (1.0 + S * (1.0 + _FINEST))
        for i in range(3 * n):
            K = PH[i] * inverse
            mean[i] += K * y
            for j in range(i + 1):
                covariance[packed(i, j)] -= K * PH[j]
        root = sqrt(inverse)
        w = y * root
        nis, density = nis + w * w, density * root
        if row < rows.positions:
            share = inverse if row else inverse * (1.0 - rows.timing_share)
            score, information = score + share * (w * w - 1.0), information + share * share
            if not row:
                timing_score, timing_information = (
                    (inverse - share) * (w * w - 1.0),
                    (inverse - share) * (inverse - share),
                )
        rows.whitened[row] = total(prior * w)
        squares += rows.whitened[row] ** 2
    rows.best_nis = least(nis)
    tail = prior * exp(0.5 * (rows.best_nis - nis))
    # The NIS of the one Gaussian under which a residual this far out is as rare as under the mixture.
    rows.nis = max(rows.best_nis - 2.0 * math.log(total(tail)), 0.0)
    posterior = tail * density
    posterior = posterior * (1.0 / total(posterior)) + _LEAST_PROBABILITY
    probability[0] = posterior * (1.0 / total(posterior))
    rows.score, rows.information = total(probability[0] * score), total(probability[0] * information)
    rows.timing_score = total(probability[0] * timing_score)
    rows.timing_information = total(probability[0] * timing_information)
    stretch = math.sqrt(rows.nis / squares) if squares > 0.0 else 0.0
    for row in range(rows.count):
        rows.whitened[row] *= stretch


@kernel
def correct(bank: Bank, n: int, rows: Rows) -> None:
    """Update every mode and its probability in place, one row at a time."""
    if n == 2:
        correct_axes(bank, 2, rows)
    else:
        correct_axes(bank, 1, rows)
