"""What the likelihood says away from its peak: whether an unknown might be 0, and whether there are other peaks."""

from dataclasses import dataclass, replace

import numpy as np

from kalmand.analysis.tuning.fitting import Fit, Task
from kalmand.analysis.tuning.likelihood import maximise
from kalmand.analysis.tuning.residuals import Residuals
from kalmand.estimation.options import ConfigError
from kalmand.estimation.parts import Floats

_BEYOND_DOUBT = 10.0  # standard errors
_NEXT_TO_NOTHING = 1e-12  # of a variance
_POINTS, _ERRORS_SHOWN, _WIDEST_FACTOR = 25, 4.0, 100.0


@dataclass(frozen=True)
class Ambiguity:
    """Log likelihoods along one unknown, with the others at their estimates, counted from that of the fit."""

    values: Floats
    expected: Floats
    """The ambiguity function: the mean over recordings, if the fit is the truth."""
    observed: Floats


def ratios_against_zero(task: Task, fit: Fit) -> dict[str, float]:
    """Twice the log likelihood that is lost when an unknown is 0 and the rest are fitted again, for doubtful ones."""
    doubtful, found = np.flatnonzero(~(abs(fit.values) > _BEYOND_DOUBT * fit.errors)), {}
    best = maximise(task, task.point_of(fit.values))[1] if len(doubtful) else None
    for index in doubtful.tolist():
        assert best is not None
        unknown, others = task.unknowns[index], np.arange(len(fit.values)) != index
        zero = fit.values[index] * _NEXT_TO_NOTHING ** (1 / unknown.power) if unknown.power else 0.0
        subject = task.subject.at([unknown], np.array([zero]))
        rest = replace(task, subject=subject, unknowns=[each for each in task.unknowns if each is not unknown])
        # A level that the fit took to nothing may be needed again, and has no slope down there.
        first = np.where(task.is_noise, np.maximum(fit.values, fit.errors.clip(max=1e4 * abs(fit.values))), fit.values)
        try:
            held = maximise(rest, rest.point_of(first[others]))[1]
        except ConfigError:  # the model does not allow 0
            continue
        if held.count == best.count:
            found[unknown.name] = max(2 * (best.log_likelihood - held.log_likelihood), 0.0)
    return found


def ambiguity(task: Task, fit: Fit, index: int) -> Ambiguity:
    """The expected loss is the sum, over the measurements, of the divergence between the two filters' predictions."""
    value, error, across = fit.values[index], fit.errors[index], np.linspace(-1, 1, _POINTS)
    if task.is_noise[index]:
        values = value * np.exp(across * min(_ERRORS_SHOWN * error / value, np.log(_WIDEST_FACTOR)))
    else:
        values = value + across * max(_ERRORS_SHOWN * error, abs(value))
    here, (expected, observed) = task.residuals(task.point_of(fit.values)), np.full((2, _POINTS), np.nan)
    for k, trial in enumerate(values.tolist()):
        try:
            there = task.residuals(task.point_of(np.where(np.arange(len(fit.values)) == index, trial, fit.values)))
        except ConfigError:
            continue
        if there.count == here.count:
            expected[k], observed[k] = -_divergence(here, there), there.log_likelihood - here.log_likelihood
    return Ambiguity(values, expected, observed)


def _divergence(true: Residuals, other: Residuals) -> float:
    ratio = true.sigma / other.sigma
    return float(np.nansum(ratio**2 + (true.whitened * ratio - other.whitened) ** 2 - 1 - 2 * np.log(ratio))) / 2
