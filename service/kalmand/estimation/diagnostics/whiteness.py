"""Whiteness of a sliding window of normalised residuals.

Each axis gives a Ljung–Box statistic n (n + 2) Σ ρₖ² / (n − k). The axes are independent once whitened, so the
statistics add, and so do their degrees of freedom. On a short window each runs a little above its χ² law, which would
add up too, so a sum of several is first brought to that law's mean and variance.

That test finds a correlation of 0.2, which costs nothing. A filter is *mistuned* only if the fault is large as well.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.interface import CHANNELS
from kalmand.estimation.numerics.linalg import fill
from kalmand.jit.decorators import inline, kernel, summing
from kalmand.jit.memory import Address, Vector, address_of, array_at, vector, vector_at

SAMPLES, P_VALUE, OUTSIDE_FRACTION, MEAN_NIS, AXES, MISTUNED, STEP, VARIANCE, AUTOCORRELATION = range(9)
"""Places in the result of `assess`. Its caller adds the time step and the measurement's variance, for the advice."""

_LARGE_CORRELATION, _STANDARD_ERRORS = 0.35, 3.0
"""At lag 1. A q that is wrong by a factor of 3 gives about 0.1, and one that is 100 times too small 0.6."""
_LARGE_IF_ADAPTING = 0.5
"""A filter that tunes itself has no q to mend, so only a quarter of the residuals' variance left to gain is news."""
_LARGE_NIS, _SMALL_NIS = 2.5, 0.2
"""For each component. A gate keeps the mean from rising much further."""

_STRIDE = 32
"""What one turn of a vectorised loop takes; a remainder would go one by one."""

singles_at = array_at("f4", 2)


class WhitenessRule:
    window: int
    channels: int
    lags: int
    least_samples: int
    every: int
    level: float
    estimates_noise: bool
    """Such a filter allows for error that lasts, so its residuals may rightly be small."""


class Residuals:
    """Where each axis stands in its ring. The rings themselves are `window` × `channels` singles."""

    head: Annotated[NDArray[np.int16], f"{CHANNELS}i2"]
    count: Annotated[NDArray[np.int16], f"{CHANNELS}i2"]


@inline
def push(rule: WhitenessRule, residuals: Residuals, rings: Address, channel: int, value: float) -> None:
    head = residuals.head[channel]
    singles_at(rings, rule.window, rule.channels)[head, channel] = min(max(value, -1e18), 1e18)
    residuals.head[channel] = head + 1 if head + 1 < rule.window else 0
    residuals.count[channel] = min(residuals.count[channel] + 1, rule.window)


@inline
def pop(rule: WhitenessRule, residuals: Residuals, channel: int) -> None:
    if residuals.count[channel]:
        residuals.count[channel] -= 1
        residuals.head[channel] = (residuals.head[channel] or rule.window) - 1


@kernel
def chi_square_tail(statistic: float, freedom: int) -> float:
    half = 0.5 * statistic
    order = 0.5 if freedom % 2 else 0.0
    tail = math.erfc(math.sqrt(half)) if order else 0.0
    term = math.exp(-half) * (2.0 * math.sqrt(half / math.pi) if order else 1.0)
    for _ in range(freedom // 2):
        tail += term
        order += 1.0
        term *= half / order
    return min(tail, 1.0)


@inline
def widen(stored: NDArray[np.float32], first: int, count: int, channel: int, target: Address) -> None:
    """Copy a stretch of one ring."""
    series = vector_at(target, count)
    for i in range(count):
        series[i] = stored[np.uint64(first + i), np.uint64(channel)]


@summing
def centre(series: Vector, n: int, padded: int) -> float:
    """Subtract the mean of the first n from them, and return it. The others are zeros."""
    total = 0.0
    for i in range(padded):
        total += series[i]
    mean = total / n
    for i in range(padded):
        series[i] -= mean if i < n else 0.0
    return mean


@summing
def lagged_product(series: Vector, n: int, lag: int) -> float:
    total = 0.0
    for i in range(n):
        total += series[i] * series[np.uint64(i + lag)]
    return total


@inline
def is_mistuned(rule: WhitenessRule, result: Vector) -> bool:
    nis, chance = result[MEAN_NIS] / result[AXES], 1.0 / math.sqrt(result[SAMPLES] * result[AXES])
    if nis < _SMALL_NIS:
        return not rule.estimates_noise
    correlation: float = abs(result[AUTOCORRELATION])
    large = _LARGE_IF_ADAPTING if rule.estimates_noise else _LARGE_CORRELATION
    return correlation > max(large, _STANDARD_ERRORS * chance) or float(nis) > _LARGE_NIS


@kernel
def assess(rule: WhitenessRule, residuals: Residuals, rings: Address, result: Vector) -> bool:
    """Fill in the result. False while no axis has enough samples."""
    stored = singles_at(rings, rule.window, rule.channels)
    series = vector(rule.window + rule.lags + _STRIDE)
    fill(result, 0.0)
    statistic, axes = 0.0, 0
    for channel in range(rule.channels):
        n = int(residuals.count[channel])
        if n < rule.least_samples:
            continue
        wrapped = max(n - residuals.head[channel], 0)
        widen(stored, rule.window - wrapped, wrapped, channel, address_of(series))
        widen(stored, residuals.head[channel] - n + wrapped, n - wrapped, channel, address_of(series) + 8 * wrapped)
        padded = (n + _STRIDE - 1) // _STRIDE * _STRIDE  # whole vectors, with zeros past the end
        for i in range(n, padded + rule.lags):
            series[np.uint64(i)] = 0.0
        mean = centre(series, n, padded)
        power = lagged_product(series, padded, 0)
        scale = 1.0 / power if power > 0.0 else 0.0
        axes += 1
        result[SAMPLES] = max(result[SAMPLES], n)
        result[MEAN_NIS] += power / n + mean * mean
        for lag in range(1, rule.lags + 1):
            rho = lagged_product(series, padded, lag) * scale
            statistic += n * (n + 2.0) * rho * rho / (n - lag)
            result[AUTOCORRELATION + lag - 1] += rho
            result[OUTSIDE_FRACTION] += n * rho * rho > 1.96**2
    if not axes:
        return False
    for lag in range(rule.lags):
        result[AUTOCORRELATION + lag] /= axes
    result[OUTSIDE_FRACTION] /= axes * rule.lags
    freedom = axes * rule.lags
    if axes > 1:
        excess = 1.0 / result[SAMPLES]
        spread = math.sqrt(1.0 + (1.5 * rule.lags - 3.0) * excess)
        statistic = max(freedom + (statistic - freedom * (1.0 + 0.9 * excess)) / spread, 0.0)
    result[P_VALUE], result[AXES] = chi_square_tail(statistic, freedom), axes
    result[MISTUNED] = is_mistuned(rule, result)
    return True
