"""The scales of a recording, which stand in for defaults that assume metres and seconds."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from kalmand.analysis.tuning.unknowns import Subject, Unknown, sensor_of
from kalmand.estimation.adaptation.residual_probe import step_matrices
from kalmand.estimation.models.motion.kinematic import KINEMATIC
from kalmand.estimation.parts import Floats, SensorModel
from kalmand.tracking.plan import Plan
from kalmand_protocols import Batch

_USUAL_SPEEDS, _USUAL_STATES = (0.01, 500.0), (1e-2, 3e3)
_VAGUE = 100.0  # a prior this many times as wide as the data moves no estimate by more than 1e-4
_TO_SIGMA = 1.4826  # from a median size


def observed(model: SensorModel, states: int) -> Floats:
    """H of a direct or linear sensor."""
    if model.measure is None:
        return np.eye(model.size, states)
    return np.asarray(model.parameters)[1:].reshape(model.size, -1)


def suit_units(subject: Subject, unknowns: list[Unknown], batch: Batch) -> tuple[Subject, list[Unknown]]:
    """A prior that says nothing, unless the user gave one, and first guesses of the noise that was not given."""
    plan, senders = subject.plan(), np.broadcast_to(np.array(batch.sensor, object), len(batch))
    motion, sensors = plan.filter.motion, [sensor_of(plan, name).model for name in dict.fromkeys(senders.tolist())]
    subject = replace(subject, starting=motion.size // motion.axes if motion.name in (*KINEMATIC, "orbit") else 0)
    if batch.z is None:
        return subject, unknowns
    steps, changes, own_rows = _changes(batch, senders)
    if not len(steps) or not np.nansum(abs(changes)) or plan.geodetic:
        return subject, unknowns
    if motion.name != "constant-velocity":  # for which the filter that screens finds the noise at any scale
        unknowns = [_with_sigma(each, changes, senders[own_rows]) for each in unknowns]
    if any(sensor.measure and not sensor.linear for sensor in sensors):
        return subject, unknowns
    dt, moves = float(np.median(steps)), np.nan_to_num(abs(changes)).max(axis=1)
    if motion.name in KINEMATIC:
        subject = _with_speed(subject, (moves / steps)[moves > 0], dt)
    H = np.vstack([observed(sensor, motion.size) for sensor in sensors])
    if motion.name == "linear" and "initial_covariance" not in subject.settings["model"]:
        move = float(np.median(moves[moves > 0]))
        subject = _with_spread(subject, _views(H, one_step(plan, dt)[0]), batch.z, move, len(sensors))
    if motion.name != "constant-velocity":
        F, Q = one_step(plan, dt)
        wander = sum(np.trace(view @ Q @ view.T) for view in _views(H, F)) / (motion.q or 1.0) / len(H)
        if 0 < wander < math.inf:
            q = _roughness(changes) ** 2 / wander
            unknowns = [
                replace(each, guess=q) if each.name == "q" and not each.given and q else each for each in unknowns
            ]
    return subject, unknowns


def _changes(batch: Batch, senders: Any) -> tuple[Floats, Floats, Any]:
    """The time and the change from one measurement of a track and sensor to the next, and the later one's row."""
    assert batch.z is not None
    tracks, sensors = (np.unique(np.array(names, object), return_inverse=True)[1] for names in (batch.id, senders))
    order = np.lexsort((batch.t, tracks, sensors))
    with np.errstate(all="ignore"):
        steps, changes = np.diff(batch.t[order]), np.diff(batch.z[order], axis=0)
    good = (np.diff(tracks[order]) == 0) & (np.diff(sensors[order]) == 0) & (steps > 0) & np.isfinite(steps)
    return steps[good], np.where(np.isfinite(changes), changes, np.nan)[good], order[1:][good]


def _roughness(changes: Floats) -> float:
    """The white noise that would explain the second differences; 0 if there are none."""
    bends = abs(np.diff(changes, axis=0))
    return _TO_SIGMA * float(np.median(bends[bends > 0])) / math.sqrt(6) if (bends > 0).any() else 0.0


def _with_sigma(unknown: Unknown, changes: Floats, senders: Any) -> Unknown:
    if unknown.given or not unknown.components:
        return unknown
    found = _roughness(changes[senders == unknown.sensor][:, list(unknown.components)])
    return replace(unknown, guess=found or unknown.guess)


def one_step(plan: Plan, dt: float) -> tuple[Floats, Floats]:
    """F and Q."""
    motion = plan.filter.motion
    dynamics, (F, Q) = motion.bind(), np.empty((2, motion.size, motion.size))
    step_matrices()(dynamics.address, dt, np.array(motion.prior_mean, float), F, Q)
    return F, Q


def _views(H: Floats, F: Floats) -> Floats:
    """How each of the next few measurements depends on the state."""
    return np.array([H @ np.linalg.matrix_power(F, k) for k in range(len(F))])


def _with_speed(subject: Subject, speeds: Floats, dt: float) -> Subject:
    model, usual, fastest = subject.settings["model"], float(np.median(speeds)), float(np.quantile(speeds, 0.9))
    scales = {"initial_speed": 1.0} | ({"initial_acceleration": 1 / dt} if subject.starting > 2 else {})
    scales = {key: scale for key, scale in scales.items() if key not in model}
    suits = _USUAL_SPEEDS[0] < usual < _USUAL_SPEEDS[1]
    written = {} if suits else {key: float(f"{10 * usual * scale:.1g}") for key, scale in scales.items()}
    return replace(subject, vague={key: _VAGUE * fastest * scale for key, scale in scales.items()}, written=written)


def _with_spread(subject: Subject, views: Floats, z: Floats, move: float, sensors: int) -> Subject:
    """Each state is scaled by how strongly the first few measurements show it."""
    strength = abs(views).max(axis=(0, 1))
    if not (np.isfinite(strength).all() and strength.any()):
        return subject
    strength[strength == 0] = strength[strength > 0].min()
    known, scaled, n = np.isfinite(z), views / strength, len(strength)
    ranks = [np.linalg.matrix_rank(scaled[: k + 1].reshape(-1, n)) for k in range(n)]
    usual, mean = (np.quantile(abs(z[known]), 0.95) + move) / strength, np.zeros(n)
    if z.shape[1] == views.shape[1] and "initial_state" not in subject.settings["model"]:
        # A prior wide enough to reach data that lie far from 0 would leave the filter no digits.
        centre = [np.median(each[own]) if own.any() else 0.0 for each, own in zip(z.T, known.T, strict=True)]
        mean = np.linalg.lstsq(scaled.reshape(-1, n), np.tile(centre, n))[0] / strength
        z = z - (views[0] @ mean)
    width = _VAGUE * (np.quantile(abs(z[known]), 0.95) / 10 + 10 * move) / strength
    prior = {"initial_state": mean.tolist(), "initial_covariance": (width**2).tolist()}
    suits = _USUAL_STATES[0] < usual.max() < _USUAL_STATES[1]
    written = {} if suits else {key: value for key, value in prior.items() if key not in subject.settings["model"]}
    return replace(subject, vague=prior, written=written, starting=sensors * (1 + ranks.index(ranks[-1])))
