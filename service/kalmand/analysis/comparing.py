"""Scoring filters on one recording."""

import time
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from kalmand.analysis.smoothing import plan_for, rows_by_track
from kalmand.config import Config
from kalmand.estimation.evaluation import BoundSensor, residuals
from kalmand.estimation.models.sensors.radar import lacks
from kalmand.estimation.numerics.geodesy import FLATTENING, SEMI_MAJOR_AXIS
from kalmand.estimation.parts import Floats
from kalmand.tracking.engine import Engine
from kalmand.tracking.plan import Plan
from kalmand.tracking.results import Columns
from kalmand_protocols import Batch, KalmandError, Status

__all__ = ["Score", "as_columns", "score", "with_filter"]

_SETTLING = 5  # measurements at the start of a track that are not scored
_MOST_PREDICTIONS = 3000
_ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class Score:
    """NaN stands for what the recording cannot show."""

    filter: str
    prediction_median: float
    """Of the distance from a measurement to where the filter expected it."""
    prediction_p95: float
    truth_rms: float
    mean_nis: float
    """For each measured number, so about 1 when the filter's covariance is right."""
    white_share: float
    """Of the whiteness tests that passed."""
    rejected_share: float
    restarts: int
    microseconds: float
    """For each measurement."""


def with_filter(config: Config, name: str) -> Config:
    """Every profile with this filter. Options stay only where they were written for it."""
    profiles = {
        profile: {"filter": name} for profile, own in config.profiles.items() if "filter" in own.model_fields_set
    }
    tables = config.changed(defaults={"filter": name}).tables()
    for profile, own in tables.get("profiles", {}).items():
        own.update(profiles.get(profile, {}))
        if config.profile(profile).filter != name:
            own.pop("options", None)
    return Config.of(tables, config.folder)


def score(config: Config, batch: Batch, truth: Floats | None = None) -> Score:
    """Rows are fed in the order given. `truth` has the true position for each."""
    engine = Engine(config)
    plan = plan_for(engine, batch)
    if batch.z is None:
        raise KalmandError("the recording has no positions to score against")
    ages = np.empty(len(batch), np.intp)
    for rows in rows_by_track(batch):
        ages[rows] = np.arange(len(rows))
    misses = _prediction_errors(engine, plan, batch, np.flatnonzero(ages >= _SETTLING))  # this also compiles

    engine, parts, seconds = Engine(config), [], 0.0
    engine.profile(plan.name)
    for first in range(0, len(batch), _ROWS_AT_ONCE):
        part = batch.take(slice(first, first + _ROWS_AT_ONCE))
        begun = time.thread_time()
        results = engine.process(part)
        seconds += time.thread_time() - begun
        found = results.verdicts
        assert found is not None
        degrees = np.sum(~np.isnan(found.residual), axis=1)
        if batch.velocity is not None and plan.axes:
            degrees += np.sum(~np.isnan(np.asarray(part.velocity)), axis=1)
        nis = found.nis / degrees.clip(1)
        parts.append((found.status, nis, found.state, results.whiteness["white"], results.event["kind"]))
    status, nis, state, white, events = (np.concatenate(column) for column in zip(*parts, strict=True))
    current = np.isin(status, (Status.STARTED, Status.ACCEPTED, Status.REJECTED)) & (ages >= _SETTLING)
    errors = np.empty(0)
    if truth is not None and (truth.shape[1] <= max(plan.axes, 1) or plan.geodetic or not plan.axes):
        width = min(truth.shape[1], state.shape[1])
        errors = _distances(state[current, :width], truth[current, :width], plan.geodetic)
    median, p95 = np.percentile(misses, [50, 95]).tolist() if len(misses) else (np.nan, np.nan)
    return Score(
        plan.settings.filter,
        prediction_median=median,
        prediction_p95=p95,
        truth_rms=_mean(errors**2) ** 0.5,
        mean_nis=_mean(nis[current & (status == Status.ACCEPTED)]),
        white_share=_mean(white),
        rejected_share=_mean(status[status <= Status.REJECTED] == Status.REJECTED),
        restarts=int(np.sum(events == "restarted")),
        microseconds=1e6 * seconds / len(batch),
    )


def as_columns(scores: list[Score]) -> Columns:
    table = {field.name: [getattr(each, field.name) for each in scores] for field in fields(Score)}
    return {name: values if name == "filter" else np.array(values) for name, values in table.items()}


def _prediction_errors(engine: Engine, plan: Plan, batch: Batch, candidates: NDArray[np.intp]) -> Floats:
    """On a sample of rows that is the same for every filter. Rejected ones count, or gating would pay."""
    assert batch.id is not None and batch.z is not None
    rows = np.sort(np.random.default_rng(0).permutation(candidates)[:_MOST_PREDICTIONS])
    profile, done = engine.profile(plan.name), 0
    expected = np.full((len(rows), len(plan.names)), np.nan)
    for index, row in enumerate(rows.tolist()):
        if row > done:
            engine.process(batch.take(slice(done, row)))
        done, slot = row, profile.storage.slots.get(batch.id[row])
        if slot is not None and 0 < batch.t[row] - profile.read(np.array([slot]))[0][0] <= plan.settings.timeout:
            expected[index] = profile.read(np.array([slot]), t=float(batch.t[row]))[1][0]
    sample = batch.take(rows)
    assert sample.z is not None
    errors, senders = np.full(len(rows), np.nan), np.broadcast_to(np.array(sample.sensor, object), len(rows))
    if plan.axes and len(rows):
        located = profile.locate(sample)[0]
        if sample.geodetic:
            located[np.isnan(sample.z[:, 2]), 2] = np.nan
        for name in set(senders):
            if lacks(plan.sensors.get(name, plan.default_sensor).model):
                located[senders == name] = np.nan
        errors = _distances(expected[:, : plan.axes], located, plan.geodetic)
    if np.isnan(errors).all() and not plan.geodetic:  # no sensor gives a position, so compare in what is measured
        for name in set(senders):
            sensor, own = BoundSensor(plan.sensors.get(name, plan.default_sensor).model), senders == name
            own &= np.isfinite(sample.z).all(axis=1) & (sample.z.shape[1] == sensor.model.size)
            if own.any():
                observations = sensor.observations(sample.t[own], sample.z[own], np.ones(1))
                errors[own] = np.linalg.norm(residuals(observations, expected[own], whitened=False)[0], axis=1)
    return np.compress(np.isfinite(errors), errors)


def _distances(estimated: Floats, other: Floats, geodetic: bool) -> Floats:
    if not geodetic:
        return np.asarray(np.linalg.norm(estimated - other, axis=1))
    level = np.linalg.norm(_on_ellipsoid(estimated) - _on_ellipsoid(other), axis=1)
    return np.asarray(np.hypot(level, np.nan_to_num(estimated[:, 2] - other[:, 2]) if other.shape[1] > 2 else 0.0))


def _on_ellipsoid(positions: Floats) -> Floats:
    (lat, lon), squash = np.radians(positions[:, :2]).T, (1 - FLATTENING) ** 2
    radius = SEMI_MAJOR_AXIS / np.sqrt(1 - (1 - squash) * np.sin(lat) ** 2)
    return np.asarray(radius * [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), squash * np.sin(lat)]).T


def _mean(values: NDArray[np.float64] | NDArray[np.bool_]) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else np.nan
