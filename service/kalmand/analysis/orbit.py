"""An orbit from a station's range, azimuth and elevation. Lengths are metres, and axes Earth-centred inertial."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmand.estimation.classical.least_squares import least_squares
from kalmand.estimation.evaluation import OBSERVATION, BoundSensor, fixes, residuals, transitions
from kalmand.estimation.models.motion.orbit import EARTH_MU
from kalmand.estimation.parts import Floats
from kalmand.estimation.smoothers.chain import Chain, Estimates, kalman
from kalmand.tracking.plan import Plan
from kalmand_protocols import NOT_GIVEN, Batch, KalmandError

__all__ = ["Elements", "Method", "Orbit", "determine_orbit", "elements", "herrick_gibbs"]

Method = Literal["differential-correction", "iterated-ekf"]

_SETTLED = 0.01  # standard deviations
_START_ARC = math.radians(5)  # beyond it, the series behind Herrick–Gibbs loses more than noise costs
_FIRST_SPAN, _SPAN_GROWTH = 600.0, 3.0
_RESET = np.diag(np.repeat([1e6, 1e4], 3) ** 2)


@dataclass(frozen=True)
class Orbit:
    epoch: float
    state: Floats
    cov: Floats
    converged: bool
    iterations: Floats
    """The state at the epoch: at the start, then after each iteration."""
    misfits: Floats
    """For each of those, the root mean square of the residuals, in standard deviations."""
    rows: NDArray[np.intp]
    """Of the batch that were used, in time order."""
    residuals: Floats
    """Measured less fitted, for each of those rows."""
    sigma: Floats
    """Of each measurement."""
    mu: float


@dataclass(frozen=True)
class Elements:
    semi_major_axis: float
    """Negative for an open orbit."""
    eccentricity: float
    inclination: float
    perigee: float
    """From the centre."""
    period: float


def herrick_gibbs(t: ArrayLike, positions: ArrayLike, mu: float = EARTH_MU) -> Floats:
    """The velocity at the second of three positions that lie a few degrees apart or less."""
    (first, second), r = np.diff(np.asarray(t, float)), np.asarray(positions, float)
    spans = np.array([first * (first + second), first * second, second * (first + second)])
    weights = np.array([-second, second - first, first]) * (1 / spans + mu / (12 * np.linalg.norm(r, axis=1) ** 3))
    return np.asarray(weights @ r)


def elements(state: Floats, mu: float = EARTH_MU) -> Elements:
    r, v = state[:3], state[3:]
    momentum, axis = np.cross(r, v), float(1 / (2 / np.linalg.norm(r) - v @ v / mu))
    eccentricity = float(np.linalg.norm(np.cross(v, momentum) / mu - r / np.linalg.norm(r)))
    inclination = math.degrees(math.atan2(math.hypot(*momentum[:2]), momentum[2]))
    period = math.tau * math.sqrt(axis**3 / mu) if axis > 0 else math.inf
    return Elements(axis, eccentricity, inclination, float(momentum @ momentum) / (mu * (1 + eccentricity)), period)


def determine_orbit(
    plan: Plan,
    batch: Batch,
    method: Method = "differential-correction",
    *,
    epoch: float | None = None,
    start: ArrayLike | None = None,
    iterations: int = 25,
) -> Orbit:
    """Fit one orbit to all rows. `plan` is one of `Engine.plans`, with the orbit model and station sensors.

    The epoch is by default the first measurement's time, and the start, a state at the epoch, comes from Herrick–Gibbs.
    """
    fit = _Fit(plan, batch, epoch)
    improve = {"differential-correction": fit.correct, "iterated-ekf": fit.pass_both_ways}.get(method)
    if improve is None:
        raise KalmandError(f"no method {method!r}; there are differential-correction and iterated-ekf")
    with np.errstate(all="ignore"):  # a fit that diverges says so by its result
        states, cov, converged = _iterate(improve, fit.start() if start is None else np.array(start, float), iterations)
        paths = [fit.path(state, fit.epoch, fit.t)[0] for state in states]
        squares = np.array([np.sum(residuals(fit.observations, path)[0] ** 2) for path in paths])
        packed, misses = residuals(fit.observations, paths[-1], whitened=False)[0], np.full(fit.present.shape, np.nan)
    misses[fit.present] = packed[np.arange(packed.shape[1]) < fit.observations["size"][:, np.newaxis]]
    misfits = np.sqrt(squares / fit.present.sum())
    return Orbit(fit.epoch, states[-1], cov, converged, np.array(states), misfits, fit.rows, misses, fit.sigma, fit.mu)


def _iterate(improve: Callable[[Floats], Estimates], start: Floats, most: int) -> tuple[list[Floats], Floats, bool]:
    states, cov = [start], np.full((6, 6), np.nan)
    for _ in range(most):
        try:
            state, cov = improve(states[-1])
        except ValueError:  # not finite, or no longer determined
            break
        if not np.isfinite(state).all():
            break
        states.append(state)
        if (abs(state - states[-2]) < _SETTLED * np.sqrt(np.diag(cov))).all():
            return states, cov, True
    return states, cov, False


class _Fit:
    def __init__(self, plan: Plan, batch: Batch, epoch: float | None) -> None:
        if plan.filter.motion.name != "orbit":
            raise KalmandError(f"the profile {plan.name!r} should have model = 'orbit'")
        if batch.z is None or batch.geodetic or batch.z.shape[1] < 2:
            raise KalmandError("an orbit needs columns of range, azimuth and elevation; name them with --column")
        valid = np.isfinite(batch.t) & np.isfinite(batch.z[:, :2]).all(axis=1) & ~np.isinf(batch.z).any(axis=1)
        if batch.sigma is not None:
            valid &= ((batch.sigma > 0) & (batch.sigma < np.inf) | (batch.sigma == NOT_GIVEN)).all(axis=1)
        if batch.fault is not None:
            valid &= batch.fault == 0
        self.rows = np.flatnonzero(valid)[np.argsort(batch.t[valid], kind="stable")]
        self.t, z = batch.t[self.rows], batch.z[self.rows]
        if len(np.unique(self.t)) < 3:
            raise KalmandError("an orbit needs valid measurements at three times or more")
        self.epoch = float(self.t[0]) if epoch is None else epoch
        self.mu = float(plan.settings.model.get("mu", EARTH_MU)) if isinstance(plan.settings.model, dict) else EARTH_MU
        self.dynamics = replace(plan.filter.motion, q=0.0).bind()
        self.present, self.sigma = ~np.isnan(z), np.empty_like(z)
        self.observations, self.positions, self._sensors = np.empty(len(z), OBSERVATION), np.empty((len(z), 3)), []
        senders = np.broadcast_to(np.array(batch.sensor, object), len(batch))[self.rows]
        for name in set(senders):
            sensor, own = plan.sensors.get(name), senders == name
            if sensor is None or sensor.model.locate is None or sensor.model.size < z.shape[1]:
                raise KalmandError(f"the sensor {name!r} is not a station that measures {z.shape[1]} numbers")
            self.sigma[own] = sensor.sigma[: z.shape[1]]
            if batch.sigma is not None:
                given = batch.sigma[self.rows[own]]
                self.sigma[own] = np.where(given == NOT_GIVEN, self.sigma[own], given)
            self._sensors.append(BoundSensor(sensor.model))
            self.observations[own] = self._sensors[-1].observations(self.t[own], z[own], self.sigma[own])
            self.positions[own] = fixes(self.observations[own], sensor.model, 6)[:, :3]

    def step(self, x: Floats, begin: float, end: float) -> tuple[Floats, Floats]:
        moved, F, _ = transitions(self.dynamics, x[np.newaxis], np.array([begin]), np.array([end - begin]))
        return moved[0], F[0]

    def path(self, x: Floats, begin: float, t: Floats) -> tuple[Floats, Floats]:
        """The states at the times t, and their derivatives by x."""
        states, slopes, slope = np.empty((len(t), 6)), np.empty((len(t), 6, 6)), np.eye(6)
        for k, end in enumerate(t.tolist()):
            (x, F), begin = self.step(x, begin, end), end
            states[k], slopes[k] = x, (slope := F @ slope)
        return states, slopes

    def correct(
        self, x: Floats, begin: float | None = None, rows: NDArray[np.bool_] | slice = slice(None)
    ) -> Estimates:
        """One Gauss–Newton step for the state at `begin`."""
        states, slopes = self.path(x, self.epoch if begin is None else begin, self.t[rows])
        y, H = residuals(self.observations[rows], states)
        change, cov = least_squares((H @ slopes).reshape(-1, 6), y.ravel())
        return Estimates(x + change, cov)

    def pass_both_ways(self, x: Floats) -> Estimates:
        """The EKF forwards, then back to the epoch. Each pass starts with a vague covariance, as it brings no news."""
        now = self.epoch
        for order in (range(len(self.t)), range(len(self.t) - 1, -1, -1)):
            P = _RESET
            for k in order:
                (x, F), now = self.step(x, now, self.t[k]), self.t[k]
                y, H = residuals(self.observations[k : k + 1], x[np.newaxis])
                found = kalman(Chain(np.zeros((1, 6, 6)), np.zeros((1, 6)), (F @ P @ F.T)[np.newaxis], H, y)).filtered
                x, P = x + found.state[0], found.cov[0]
        x, F = self.step(x, now, self.epoch)
        return Estimates(x, F @ P @ F.T)

    def start(self) -> Floats:
        """Herrick–Gibbs on a short arc. For a long recording that is then fitted to ever more of it."""
        usable = np.flatnonzero(self.present[:, :3].sum(axis=1) == 3)
        usable = usable[np.unique(self.t[usable], return_index=True)[1]]
        if len(usable) < 3:
            raise KalmandError("a Herrick–Gibbs start needs three measurements with elevation; give --start instead")
        t, r = self.t[usable], self.positions[usable]
        reach = t + _START_ARC * np.sqrt(np.linalg.norm(r, axis=1) ** 3 / self.mu)
        ends = np.maximum(np.searchsorted(t, reach, "right") - 1, np.arange(len(t)) + 2)[:-2]
        first = int(np.argmin(abs(np.log((t[ends] - t[:-2]) / (reach - t)[:-2])).round(1)))
        three = [first, (first + ends[first]) // 2, ends[first]]
        x, middle = np.append(r[three[1]], herrick_gibbs(t[three], r[three], self.mu)), float(t[three[1]])
        away, span = abs(self.t - middle), max(_FIRST_SPAN, float(t[three[2]] - t[three[0]]))
        while span < away.max():
            near = away <= span
            states, _, converged = _iterate(lambda state, near=near: self.correct(state, middle, near), x, 10)  # type: ignore[misc]
            x, span = states[-1] if converged else x, max(_SPAN_GROWTH * span, away[~near].min())
        return self.step(x, middle, self.epoch)[0]
