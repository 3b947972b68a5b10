"""Filters for a scalar state that carry more than two moments.

The density is a Gaussian times the Hermite series Σ qₖ Heₖ(u) / k!, where u is the standardised state and the qₖ are
its quasi-moments. Those up to the filter's order follow from its moments. `quasi-moment` takes the rest as 0;
`cumulant` takes the higher cumulants as 0, which implies more of them.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from numpy.polynomial import hermite_e
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from kalmand.estimation.parts import Floats

Function = Callable[[Floats, float], ArrayLike]
"""Of an array of values of the state, and the time."""

_HIGHEST_ORDER, _IMPLIED_TERMS, _NODES, _MOST_CALLS = 8, 4, 40, 50_000
_REACH, _POINTS, _ZOOMS, _NEGLIGIBLE = 10.0, 2001, 8, 1e-14


@dataclass(frozen=True)
class ScalarModel:
    """dx = f dt + G dβ in Itô's sense, where β has the density Q, and z = h + v with the variance R."""

    f: Function
    h: Function
    Q: float
    R: float
    G: Function = lambda x, t: 1.0
    order: int = 4
    closure: Literal["cumulant", "quasi-moment"] = "cumulant"

    def __post_init__(self) -> None:
        if not 2 <= self.order <= _HIGHEST_ORDER or self.closure not in ("cumulant", "quasi-moment"):
            raise ValueError(f"order should be 2 to {_HIGHEST_ORDER}, and closure cumulant or quasi-moment")

    def filter(self, z: ArrayLike, times: ArrayLike, x0: float, P0: float) -> Floats:
        """A row for each time: the mean, then the central moments from the second on. NaN in z is missing.

        The state is Gaussian just before the first measurement.
        """
        measured, t = np.ravel(np.asarray(z, float)), np.ravel(np.asarray(times, float))
        if len(measured) != len(t) or (np.diff(t) < 0).any() or not P0 > 0:
            raise ValueError("give a z for each time, times in order, and a P0 above 0")
        gaussian = [(k % 2 == 0) * P0 ** (k / 2) * math.prod(range(k - 1, 0, -2)) for k in range(2, self.order + 1)]
        moments, found = np.array([x0, *gaussian], float), np.empty((len(t), self.order))
        for k in range(len(t)):
            if k and t[k] > t[k - 1]:
                moments = self._predict(moments, t[k - 1], t[k])
            found[k] = moments = moments if np.isnan(measured[k]) else self._update(moments, measured[k], t[k])
        return found

    def _series(self, moments: Floats, u: Floats) -> Floats:
        """The density over that of the Gaussian."""
        standard = np.append([1.0, 0.0], moments[1:] / moments[1] ** (np.arange(2, self.order + 1) / 2))
        terms = _hermite_terms(self.order) @ standard
        if self.closure == "cumulant":  # the series is exp of that of the cumulants, as power series
            logs, terms = _logarithm(terms), np.append(terms, np.zeros(_IMPLIED_TERMS))
            for k in range(self.order + 1, len(terms)):
                terms[k] = sum(j * logs[j] * terms[k - j] for j in range(1, self.order + 1)) / k
        return np.asarray(hermite_e.hermeval(u, terms))

    def _predict(self, moments: Floats, start: float, end: float) -> Floats:
        u, weights = _quadrature()
        powers = np.arange(2, self.order + 1)[:, np.newaxis]

        def rate(t: float, y: Floats) -> Floats:
            apart, mass = np.sqrt(y[1]) * u, weights * self._series(y, u)
            f = np.broadcast_to(self.f(y[0] + apart, t), u.shape)
            noise = self.Q * np.square(self.G(y[0] + apart, t))
            changes = powers * apart ** (powers - 2) * (apart * (f - mass @ f) + (powers - 1) / 2 * noise)
            return np.append(mass @ f, changes @ mass)

        # Each moment is integrated over its power of σ, so that one tolerance serves however σ changes.
        def scaled_rate(t: float, y: Floats) -> Floats:
            if next(calls) > _MOST_CALLS:
                raise ArithmeticError(f"the moments broke down after t = {start:g}; try a lower order")
            now = _from_scaled(y)
            change, orders = rate(start + t, now), np.arange(3, self.order + 1)
            growth = change[1] / now[1]
            return np.append([change[0], growth], change[2:] / now[1] ** (orders / 2) - orders / 2 * y[2:] * growth)

        calls, shapes = itertools.count(), moments[2:] / moments[1] ** (np.arange(3, self.order + 1) / 2)
        limits = np.append(1e-8 * np.sqrt(moments[1]), np.full(self.order - 1, 1e-9))
        with np.errstate(all="ignore"):  # a trial step may be far too long
            first = np.r_[moments[0], np.log(moments[1]), shapes]
            solution = solve_ivp(scaled_rate, (0.0, end - start), first, rtol=1e-8, atol=limits)
        if not solution.success:
            raise ArithmeticError(f"the moments broke down after t = {start:g}; try a lower order")
        return _from_scaled(solution.y[:, -1])

    def _update(self, moments: Floats, z: float, t: float) -> Floats:
        """By Bayes' rule, on points that close in on the result. Where the series dips below 0, it counts as 0."""
        u = np.linspace(-_REACH, _REACH, _POINTS)
        for _ in range(_ZOOMS):
            x, series = moments[0] + np.sqrt(moments[1]) * u, self._series(moments, u)
            logs = np.where(series > 0, -0.5 * (u**2 + np.square(z - np.asarray(self.h(x, t))) / self.R), -np.inf)
            mass = series.clip(0) * np.exp(logs - logs.max())
            first, last = np.flatnonzero(mass > _NEGLIGIBLE * mass.max())[[0, -1]]
            if last - first > _POINTS // 10:
                break
            u = np.linspace(u[max(first - 1, 0)], u[min(last + 1, _POINTS - 1)], _POINTS)
        mean = np.average(x, weights=mass)
        return np.array([mean, *(np.average((x - mean) ** k, weights=mass) for k in range(2, self.order + 1))])


def _from_scaled(y: Floats) -> Floats:
    return np.r_[y[0], np.append(1.0, y[2:]) * np.exp(y[1] * np.arange(2, len(y) + 1) / 2)]  # type: ignore[no-any-return]


@cache
def _quadrature() -> tuple[Floats, Floats]:
    nodes, weights = hermite_e.hermegauss(_NODES)
    return nodes, weights / weights.sum()


@cache
def _hermite_terms(order: int) -> Floats:
    """Row k gives qₖ / k! from the standardised moments."""
    rows = [hermite_e.herme2poly([0] * k + [1]) / math.factorial(k) for k in range(order + 1)]
    return np.array([np.pad(row, (0, order + 1 - len(row))) for row in rows])


def _logarithm(terms: Floats) -> Floats:
    """Of a power series that begins with 1."""
    logs = np.zeros_like(terms)
    for k in range(1, len(terms)):
        logs[k] = terms[k] - sum(j * logs[j] * terms[k - j] for j in range(1, k)) / k
    return logs
