"""What to change in a mistuned filter, from the autocovariance of its residuals (after Mehra, 1970).

In the steady state a filter's gain K is fixed, and its prediction error follows e′ = F (I − K H) e + w − F K v. So
the residuals' autocovariance is linear in the true noises, Cₖ = a Aₖ + b Bₖ, where a and b are the true q and σ² over
the filter's own. Least squares gives a and b. A and B depend on the tracking index q Δt²ⁿ⁻¹ / σ² alone.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

ORDERS = {"constant-velocity": 2, "constant-acceleration": 3}
"""The models whose factors can be estimated, with their states on each axis."""

_RIGHT_Q, _RIGHT_VARIANCE = 5.0, 2.0
"""Within these factors a setting is left alone."""
_LEAST_FACTOR = 0.01
"""A noise this far below the filter's leaves no trace in the residuals, so it may be smaller still."""
_CUT_NIS = 1.5
"""From here on a gate hides the largest residuals, so the factors come out too small."""
_STANDARD_ERRORS = 2.5
_LASTING = "error that lasts from one fix to the next"


def fixed_filter_advice(covariances: Floats, samples: Floats, index: Floats, order: int, is_gated: bool) -> list[str]:
    """For each row of autocovariances from lag 0, with its number of residuals and its filter's tracking index."""
    steps, places = np.unique(np.round(10 * np.clip(np.log10(index), -10, 6)), return_inverse=True)
    bases = np.array([_basis(10 ** (step / 10), order, covariances.shape[1]) for step in steps.tolist()])[places]
    weights = np.where(np.arange(covariances.shape[1]), 1.0, 0.5)  # lag 0 scatters twice as much
    inverse = np.linalg.pinv(np.einsum("nik,njk,k->nij", bases, bases, weights))
    factors = np.einsum("nij,njk,nk->ni", inverse, bases, covariances * weights)
    errors = covariances[:, :1] * np.sqrt(np.einsum("nii->ni", inverse) / samples[:, np.newaxis])
    rows = zip(factors.tolist(), errors.tolist(), covariances[:, :2].tolist(), strict=True)
    return [_from_factors(found, error, first, is_gated) for found, error, first in rows]


def _from_factors(factors: list[float], errors: list[float], covariances: list[float], is_gated: bool) -> str:
    (q, variance), (q_error, variance_error), (nis, lagged) = factors, errors, covariances
    # Smooth noise looks like little noise on a lively target. But a filter that lags has large residuals.
    if lagged > 0 and nis < 1.0 and q > max(_RIGHT_Q / 2, 1 + q_error) and variance < 1:
        return f"{_LASTING}: use the filter auto, or general-kalman with measurement_tau"
    is_cut = is_gated and nis > _CUT_NIS
    changes = [
        _change("q", q, q_error, _RIGHT_Q, 1.0, is_cut),
        _change("sigma", variance, variance_error, _RIGHT_VARIANCE, 0.5, is_cut),
    ]
    if not any(changes) and lagged > 0 and q > 1:  # a short window leaves q in doubt, but the lag is there
        changes = [_change("q", q, 0.0, 1.0, 1.0, is_cut)]
    return "; ".join(filter(None, changes)) or general_advice(nis, lagged / max(nis, 1e-300))


def _change(name: str, factor: float, error: float, right: float, power: float, is_cut: bool) -> str:
    """Empty if the setting is near enough, or the residuals cannot tell."""
    if 1 / right < factor < right or abs(factor - 1) < _STANDARD_ERRORS * error:
        return ""
    if factor > 1:
        return f"{name} is too small: multiply it by {_rounded(factor**power)}" + " or more" * is_cut
    if factor > _STANDARD_ERRORS * error:
        return f"{name} is too large: divide it by {_rounded(factor**-power)}"
    return (
        f"{name} is too large: divide it by {_rounded(max(1 / _LEAST_FACTOR, 1 / max(error, 1e-12)) ** power)} or more"
    )


def general_advice(nis: float, correlation: float) -> str:
    """For any model, from a component's mean NIS and the correlation at lag 1."""
    if abs(correlation) < 0.2:
        way, verb, factor = ("small", "multiply", nis) if nis > 1 else ("large", "divide", 1 / max(nis, 1e-12))
        return f"q and sigma are too {way}: {verb} q by {_rounded(factor)}, and sigma by {_rounded(math.sqrt(factor))}"
    if correlation > 0:
        return "q is too small: raise it" if nis > 1 else f"sigma is too large: lower it; or there is {_LASTING}"
    return "sigma is too small: raise it" if nis > 1 else "q is too large: lower it"


def adapting_filter_advice(nis: float, correlation: float, is_sigma_given: bool) -> str:
    """For a filter that finds q by itself."""
    if correlation > 0.2:
        return f"{_LASTING}, as when a sensor smooths its positions: send its raw fixes, or fewer of them"
    if is_sigma_given and nis > 1:
        return f"sigma is too small: multiply it by {_rounded(max(math.sqrt(nis), 2.0))}, or leave it unset"
    return "the fixes jump about more than expected: check their time stamps, and that each source has its own name"


@lru_cache(1024)
def _basis(index: float, order: int, count: int) -> Floats:
    """A and B, over the variance that the filter expects of a residual. Time counts steps, and σ is 1."""
    from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov  # only a mistuned filter waits for SciPy

    states = range(order)
    F = np.array([[1 / math.factorial(j - i) if j >= i else 0.0 for j in states] for i in states])
    reach = np.arange(order)[::-1]
    Q = index * np.outer(F[:, -1], F[:, -1]) / (reach[:, np.newaxis] + reach + 1)
    P = solve_discrete_are(F.T, np.eye(order, 1), Q, np.eye(1))
    gain = F @ P[:, 0] / (P[0, 0] + 1)
    closed = F - np.outer(gain, np.eye(order)[0])
    basis = np.empty((2, count))
    for row, (drive, r) in zip(basis, ((Q, 0.0), (np.outer(gain, gain), 1.0)), strict=True):
        error = solve_discrete_lyapunov(closed, drive)
        row[0], cross = error[0, 0] + r, closed @ error[:, 0] - r * gain
        for lag in range(1, count):
            row[lag], cross = cross[0], closed @ cross
    return np.asarray(basis / (P[0, 0] + 1))


def _rounded(factor: float) -> str:
    """To what one window of residuals can tell."""
    return np.format_float_positional(factor, 2 if factor < 3 else 1, fractional=False, trim="-")
