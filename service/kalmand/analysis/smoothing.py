"""Smoothing every track of a recording over its whole length, or at one time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from kalmand.analysis.densities import DensityReader, smooths_densities
from kalmand.analysis.whole_track import Stored, TrackReader
from kalmand.estimation.evaluation import residuals, transitions
from kalmand.estimation.filters.kalman import relinearising
from kalmand.estimation.parts import Floats
from kalmand.estimation.smoothers import interval
from kalmand.estimation.smoothers.chain import Chain, Estimates, Forward, kalman, times
from kalmand.tracking.engine import Engine
from kalmand.tracking.kernel.layout import FIRST
from kalmand.tracking.plan import Plan
from kalmand.tracking.results import Columns
from kalmand_protocols import STATUS_NAMES, Batch, KalmandError
from kalmand_protocols.states import state_columns

__all__ = ["Method", "Smoothed", "smooth", "smooth_at"]

Method = Literal["rts", "bryson-frazier", "two-filter", "least-squares"]
Rows = NDArray[np.intp]

_METHODS = {"rts": interval.rts, "bryson-frazier": interval.bryson_frazier, "two-filter": interval.two_filter}
_KALMAN = ("kalman", "ekf", "maneuver")
_GAUSSIAN = (*_KALMAN, "linearized", "iterated-ekf", "least-squares", "conditional-mode", "ukf", "second-order")
_ROWS_AT_ONCE = 20_000
_MOST_LOOPS, _SETTLED = 100, 1e-5  # standard deviations
_GEODETIC_INPUTS = {"lat": "north", "lon": "east", "alt": "up"}


@dataclass
class Smoothed:
    """One row for each measurement, in the order given. A row that is invalid or a duplicate is NaN."""

    id: list[str]
    t: Floats
    status: NDArray[np.uint8]
    names: tuple[str, ...]
    state: Floats
    cov: Floats
    input: Floats
    """For each second of the step up to this row, how far each state moved beyond what the model explains."""
    filtered: Floats
    converged: bool = True

    def columns(self) -> Columns:
        table: Columns = {"id": self.id, "t": self.t, "status": np.take(STATUS_NAMES, self.status).tolist()}
        inputs = {
            f"input_{_GEODETIC_INPUTS.get(name, name)}": own for name, own in zip(self.names, self.input.T, strict=True)
        }
        return table | _state_columns(self.names, Estimates(self.state, self.cov)) | inputs


def smooth(engine: Engine, batch: Batch, method: Method = "rts") -> Smoothed:
    """The Engine gives the settings alone; its tracks are not touched. Rows may come in any order."""
    plan, size = plan_for(engine, batch), len(batch)
    reader, k = _reader(plan, method), len(plan.names)
    state, inputs, filtered = np.full((3, size, k), np.nan)
    cov, status = np.full((size, k, k), np.nan), np.empty(size, np.uint8)
    result = Smoothed(list(batch.id or ()), batch.t, status, plan.names, state, cov, inputs, filtered)
    for stored in _stored(reader, batch, status):
        problem = _Problem(reader, stored)
        if method == "least-squares":
            smoothed, converged = problem.least_squares()
            result.converged &= converged
        elif isinstance(reader, DensityReader):
            smoothed = reader.smoothed
        elif len(stored.observations):
            smoothed = _shifted(_METHODS[method](problem.as_filtered()), stored.forward.filtered.state)
        else:
            smoothed = interval.backward_pass(stored.forward)[0]
        state[stored.rows], cov[stored.rows] = reader.present(stored, slice(None), smoothed)
        filtered[stored.rows] = reader.present(stored, slice(None), stored.forward.filtered).state
        inputs[stored.rows] = problem.inputs(smoothed)
    return result


def smooth_at(engine: Engine, batch: Batch, t: float, each: bool = False) -> Columns:
    """The fixed-point estimate, at its measurement nearest t, of each track that was live then.

    `through` is the time of the last measurement taken in. With `each` there is a row for every later measurement.
    """
    plan, tables = plan_for(engine, batch), []
    reader = DensityReader(plan, t, each) if smooths_densities(plan) else _reader(plan, "rts")
    for stored in _stored(reader, batch, np.empty(len(batch), np.uint8)):
        for point, through, refined in _refinements(reader, stored, t):
            shown, at = slice(None) if each else slice(-1, None), stored.entries["t"]
            places = np.full(len(through[shown]), point)
            found = reader.present(stored, places, Estimates(refined.state[shown], refined.cov[shown]))
            table = {
                "id": [(batch.id or [])[stored.rows[point]]] * len(places),
                "t": at[places],
                "through": through[shown],
            }
            tables.append(table | _state_columns(plan.names, found))
    if not tables:
        known = batch.t[np.isfinite(batch.t)]
        span = f"; the recording runs from {known.min():.15g} to {known.max():.15g}" if len(known) else ""
        raise KalmandError(f"no track covers t = {t:.15g}{span}")
    joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0] if name != "id"}
    return {"id": [name for table in tables for name in table["id"]], **joined}


def _refinements(reader: TrackReader, stored: Stored, t: float) -> Iterator[tuple[int, Floats, Estimates]]:
    """For each stretch that covers t: its nearest entry, the times from there on, and the state after each."""
    whole, at, offset = stored.forward, stored.entries["t"], np.zeros_like(stored.forward.filtered.state)
    if len(stored.observations) and not isinstance(reader, DensityReader):
        whole, offset = kalman(_Problem(reader, stored).as_filtered()), whole.filtered.state
    for first, end in pairwise([*np.flatnonzero(stored.starts).tolist(), len(at)]):
        if at[first] <= t <= at[end - 1]:
            point = first + int(np.argmin(abs(at[first:end] - t)))
            if isinstance(reader, DensityReader):
                count, refined = reader.refinements[point]
                yield point, at[point : point + count], refined
                continue
            predicted, filtered = (Estimates(x[:end], P[:end]) for x, P in (whole.predicted, whole.filtered))
            refined = interval.fixed_point(Forward(predicted, filtered, whole.cross[:end]), point)
            yield point, at[point:end], _shifted(refined, offset[point])


def plan_for(engine: Engine, batch: Batch) -> Plan:
    """Of the one profile that a recording with ids feeds."""
    if batch.id is None:
        raise KalmandError("the detections have no ids; give them some with `kalmand run --scans` first")
    profiles = sorted(set(engine.routes(batch).values()))
    if len(profiles) != 1:
        raise KalmandError(
            f"the recording feeds the profiles {', '.join(profiles)}; give it one profile's sensors at a time"
        )
    return engine.plans[profiles[0]]


def rows_by_track(batch: Batch) -> list[Rows]:
    """Each track's rows in time order."""
    numbers: dict[str, int] = {}
    owners = np.array([numbers.setdefault(name, len(numbers)) for name in batch.id or ()], np.intp)
    order = np.lexsort((batch.t, owners))
    return np.split(order, np.flatnonzero(np.diff(owners[order])) + 1) if len(order) else []


def _reader(plan: Plan, method: str) -> TrackReader:
    name = plan.settings.filter
    plain = name in _KALMAN and not plan.settings.options
    if method not in (*_METHODS, "least-squares"):
        raise KalmandError(f"no method {method!r}; there are {', '.join(_METHODS)} and least-squares")
    if plan.filter.link is None:
        raise KalmandError(f"the filter {name!r} has no smoother; choose another with --filter")
    if method == "least-squares" and name not in _GAUSSIAN:
        raise KalmandError(f"least-squares smoothing starts from one of {', '.join(_GAUSSIAN)}, not from {name!r}")
    if method not in ("rts", "least-squares") and not plain:
        raise KalmandError(f"{method} needs one of {', '.join(_KALMAN)} without options; rts also works with {name!r}")
    if smooths_densities(plan):
        return DensityReader(plan)
    return TrackReader(plan, observations=plain or method == "least-squares")


def _stored(reader: TrackReader, batch: Batch, status: NDArray[np.uint8]) -> Iterator[Stored]:
    tracks, first, rows = rows_by_track(batch), 0, 0
    for end, track in enumerate(tracks, 1):
        rows += len(track)
        if rows >= _ROWS_AT_ONCE or end == len(tracks):
            stored, first, rows = reader.read(batch, tracks[first:end], status), end, 0
            if len(stored.rows):
                yield stored


def _shifted(estimates: Estimates, offset: Floats) -> Estimates:
    return Estimates(estimates.state + offset, estimates.cov)


def _state_columns(names: tuple[str, ...], estimates: Estimates) -> Columns:
    return state_columns(names, estimates.state, estimates.cov, geodetic=names[0] == "lat")


class _Problem:
    """Stored tracks as a chain of departures from a path."""

    def __init__(self, reader: TrackReader, stored: Stored) -> None:
        self.reader, self.stored, self.plan, self.starts = reader, stored, reader.profile.plan, stored.starts
        self.dt = np.where(self.starts, 0.0, np.diff(stored.entries["t"], prepend=0.0))

    def step(self, path: Floats) -> tuple[Floats, Floats, Floats]:
        earlier = np.where(self.starts[:, np.newaxis], path, np.roll(path, 1, axis=0))
        t, driven = self.stored.entries["t"] - self.dt, (self.plan.filter.motion.inputs, self.stored.u)
        return transitions(self.reader.setup.kept("dynamics"), earlier, t, self.dt, driven)

    def as_filtered(self) -> Chain:
        """Linearised as the extended Kalman filter does it."""
        return self.chain(self.stored.forward.filtered.state, at_prediction=True)

    def chain(self, path: Floats, at_prediction: bool) -> Chain:
        entries, starts, filtered = self.stored.entries, self.starts, self.stored.forward.filtered
        predicted, F, Q = self.step(path)
        Q[entries["boosted"]] *= self.plan.settings.maneuver.boost
        F[starts], predicted[starts], Q[starts] = 0.0, filtered.state[starts], filtered.cov[starts]
        measured = entries["used"] & ~starts
        if not at_prediction:  # a first measurement that only updated the prior is linearised afresh too
            sensors, motion = self.reader.profile.sensors.records[entries["sensor"]], self.plan.filter.motion
            again = starts & (entries["kind"] & FIRST != 0) & (sensors["measure"] != 0) & (sensors["locate"] == 0)
            predicted[again], Q[again], measured[again] = motion.prior_mean, motion.prior_cov, True
        at = predicted if at_prediction and self.plan.filter.update is not relinearising.update else path
        y, H = residuals(self.stored.observations, at)
        y[~measured], H[~measured] = 0.0, 0.0
        return Chain(F, predicted - path, Q, H, y + times(H, at - path))

    def least_squares(self) -> tuple[Estimates, bool]:
        """Filter and smooth about the last smoothed path until it stays put, and the cost is then stationary."""
        filtered, share, last = self.stored.forward.filtered, 1.0, np.inf
        best = _shifted(interval.rts(self.as_filtered()), filtered.state)
        for _ in range(_MOST_LOOPS):
            change, cov = interval.rts(self.chain(best.state, at_prediction=False))
            if not np.isfinite(change).all():
                break
            sigma = np.sqrt(np.diagonal(cov, axis1=1, axis2=2).clip(0)) + 1e-9 * abs(best.state) + 1e-300
            size = float(abs(change / sigma).max())
            share, last = share / 2 if size > last else min(1.25 * share, 1.0), size
            best = Estimates(best.state + share * change, cov)
            if size < _SETTLED:
                return best, True
        return best, False

    def inputs(self, smoothed: Estimates) -> Floats:
        unexplained = smoothed.state - self.step(smoothed.state)[0]
        inputs = unexplained[:, : len(self.plan.names)] / np.where(self.dt > 0, self.dt, np.nan)[:, np.newaxis]
        for first in range(0, 3 * self.plan.vectors, 3):  # turned to east, north and up as a velocity is
            pair = Estimates(np.hstack([smoothed.state[:, :3], inputs[:, first : first + 3]]), smoothed.cov[:, :6, :6])
            turned = self.reader.present(self.stored, slice(None), pair).state[:, 3:]
            inputs[:, first : first + 3] = turned if first else turned[:, [1, 0, 2]]
        return inputs
