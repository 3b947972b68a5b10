"""Maximum likelihood by Fisher scoring, with Cramér–Rao standard errors.

The filter turns the measurements into independent residuals y with deviations σ. With w = y / σ, and ′ for the
derivative by the unknowns:

    score = Σ (w² − 1) (log σ)′ − w y′ / σ        information = Σ 2 (log σ)′ (log σ)′ᵀ + y′ y′ᵀ / σ²
"""

import numpy as np

from kalmand.analysis.tuning.fitting import HIDDEN, MOST_ROUNDS, Fit, Task
from kalmand.analysis.tuning.residuals import Residuals
from kalmand.estimation.options import ConfigError
from kalmand.estimation.parts import Floats

_NUDGE = 1e-5
_ENOUGH_GAIN = 1e-4
"""In log likelihood, where a move of one standard error costs a half."""
_GAIN_A_RESIDUAL = 1e-11  # a short recording is cheap to fit to every printed digit
_LONGEST_LOG_STEP, _HALVINGS = 2.0, 20


def fit_likelihood(task: Task, first: Floats) -> Fit:
    task.require_enough(task.residuals(task.point_of(first)).count)
    point, here, rounds, gain = maximise(task, task.point_of(first))
    return task.answer(point, _slopes(task, point, here)[1], rounds, gain <= _ENOUGH_GAIN)


def maximise(task: Task, point: Floats) -> tuple[Floats, Residuals, int, float]:
    """The best point and its residuals, the rounds that it took, and what the last of them gained."""
    here, rounds, gain = task.residuals(point), 0, np.inf
    while len(point) and gain > min(_ENOUGH_GAIN, _GAIN_A_RESIDUAL * here.count) and rounds < MOST_ROUNDS:
        rounds += 1
        task.progress(f"round {rounds}: log likelihood {here.log_likelihood:.2f}")
        score, information = _slopes(task, point, here)
        free = ~(task.is_noise & (score < 0) & (np.diag(information) < HIDDEN))
        score, information = score * free, information * np.outer(free, free)
        # A level far too low has almost no information, and its plain step would be without bound.
        ridge = np.where(task.is_noise, np.abs(score) / _LONGEST_LOG_STEP, 0.0) + 1e-9 * np.diag(information)
        scale = np.sqrt(np.diag(information) + ridge) + 1e-150
        step = np.linalg.lstsq((information + np.diag(ridge)) / np.outer(scale, scale), score / scale)[0] / scale
        better, there = _climb(task, point, step, here)
        point, here, gain = better, there, there.log_likelihood - here.log_likelihood
    return point, here, rounds, gain


def _slopes(task: Task, point: Floats, here: Residuals) -> tuple[Floats, Floats]:
    counts = np.isfinite(here.whitened)
    w, sigma = here.whitened[counts], here.sigma[counts]
    by_mean, by_spread = np.empty((2, len(point), len(w)))
    for index, nudge in enumerate(_NUDGE * np.where(task.is_noise | (point == 0), 1.0, np.abs(point))):
        there = task.residuals(point + nudge * np.eye(len(point))[index])
        ratio = there.sigma[counts] / sigma
        by_mean[index] = np.nan_to_num(there.whitened[counts] * ratio - w) / nudge
        by_spread[index] = np.nan_to_num(np.log(ratio)) / nudge
    return by_spread @ (w * w - 1) - by_mean @ w, 2 * by_spread @ by_spread.T + by_mean @ by_mean.T


def _climb(task: Task, point: Floats, step: Floats, here: Residuals) -> tuple[Floats, Residuals]:
    """Halve the step while that is needed, or helps. Heavy tails make the full one overshoot."""
    best = point, here
    for halving in range(_HALVINGS):
        trial = point + step / 2**halving
        try:
            there = task.residuals(trial)
        except ConfigError:  # the model does not allow such values
            continue
        if there.count == here.count and there.log_likelihood > best[1].log_likelihood:
            best = trial, there
        elif best[1] is not here or abs(there.log_likelihood - here.log_likelihood) < _GAIN_A_RESIDUAL * here.count:
            break
    return best
