"""From a batch of measurements to fitted values, and a configuration that holds them."""

import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kalmand.analysis.tuning.evidence import Ambiguity, ambiguity, ratios_against_zero
from kalmand.analysis.tuning.fitting import Fit, Progress, Task
from kalmand.analysis.tuning.likelihood import fit_likelihood
from kalmand.analysis.tuning.residuals import Residuals, Whiteness, residuals_of
from kalmand.analysis.tuning.sample import Sample, screen
from kalmand.analysis.tuning.units import suit_units
from kalmand.analysis.tuning.unknowns import Subject, Unknown, find_unknowns
from kalmand.analysis.tuning.whitening import fit_whitening
from kalmand.config import Config
from kalmand.estimation.options import unknown_name
from kalmand.tracking.engine import Engine
from kalmand_protocols import Batch, KalmandError

METHODS = {"likelihood": fit_likelihood, "whitening": fit_whitening}
_WHITE_LEVEL, _MOST_REVIEWS = 0.01, 3
# The likelihood ratio that a true 0 passes one time in twenty. A noise cannot be negative, which halves its chances.
_CHANCE_RATIO, _CHANCE_RATIO_OF_NOISE = 3.841, 2.706


@dataclass(frozen=True)
class Tuning:
    config: Config
    subject: Subject
    """With the fitted values."""
    method: str
    unknowns: list[Unknown]
    fit: Fit
    sample: Sample
    residuals: Residuals
    before: Whiteness
    after: Whiteness
    windows: list[tuple[float, Fit]]
    """For a fit over the last N measurements: the time of each window's end, and its fit."""

    @property
    def _task(self) -> Task:
        return Task(self.subject, self.unknowns, self.sample, lambda _: None)

    @cached_property
    def against_zero(self) -> dict[str, float]:
        """The likelihood ratio, 2 log Λ, of each unknown that lies within ten standard errors of 0."""
        return ratios_against_zero(self._task, self.fit)

    @property
    def estimates(self) -> dict[str, tuple[float, float]]:
        """Each unknown's value and standard error."""
        pairs = zip(self.fit.values.tolist(), self.fit.errors.tolist(), strict=True)
        return {unknown.name: pair for unknown, pair in zip(self.unknowns, pairs, strict=True)}

    @property
    def cautions(self) -> list[str]:
        found = [] if self.fit.converged else [f"the fit had not settled after {self.fit.rounds} rounds"]
        for unknown in self.unknowns:
            chance = _CHANCE_RATIO_OF_NOISE if unknown.power else _CHANCE_RATIO
            if self.against_zero.get(unknown.name, chance) < chance:
                reason = "the rest of the noise hides it" if unknown.power else "the model fits as well without it"
                found.append(f"{unknown.name} cannot be told from 0 in these data: {reason}")
        if self.after.p_value < _WHITE_LEVEL:
            found.append(
                "the residuals are still not white, so no constant noise suits this model and the standard errors are "
                "too small. For targets that maneuver, the filter auto does better"
            )
        return found

    def ambiguity(self, name: str) -> Ambiguity:
        if name not in self.estimates:
            raise unknown_name("unknown", name, self.estimates)
        return ambiguity(self._task, self.fit, list(self.estimates).index(name))

    def tables(self, folder: Path) -> dict[str, Any]:
        """The given configuration with the fitted values, for a file in `folder`."""
        name, tables = self.subject.profile, self.config.tables()
        rounded = self.subject.at(self.unknowns, np.array([float(f"{value:.6g}") for value in self.fit.values]))
        own = tables.setdefault("profiles", {}).setdefault(name, {})
        if "filter" not in self.config.profile(name).model_fields_set:
            own["filter"] = "kalman"
        rounded.settings["model"].update(rounded.written)
        if rounded.written:
            own["model"] = rounded.settings["model"]
        for unknown in self.unknowns:
            group, owner, key = unknown.key[:3]
            source = rounded.tables[group][owner]
            target = tables.setdefault(group, {}).setdefault(owner, {"profile": name})
            target[key] = source[key][0] if key == "sigma" and len(set(source[key])) == 1 else source[key]
        return _portable(tables, self.config.folder, folder)  # type: ignore[no-any-return]


def _portable(value: Any, old: Path, new: Path) -> Any:
    """Without empty settings, which TOML cannot say, and with models' files still found from the new folder."""
    if isinstance(value, list):
        return [_portable(each, old, new) for each in value]
    if not isinstance(value, dict):
        return value
    table = {key: _portable(each, old, new) for key, each in value.items() if each not in (None, {})}
    if isinstance(table.get("file"), str) and not os.path.isabs(table["file"]) and old != new.resolve():
        table["file"] = str(old / table["file"])
    return table


def tune(
    batch: Batch,
    config: Config | None = None,
    *,
    method: str = "likelihood",
    unknown: Collection[str] | None = None,
    known: Collection[str] = (),
    window: int | None = None,
    progress: Progress = lambda _: None,
) -> Tuning:
    """Fit q, each sensor's sigma, and the model's `unknown` parameters (by default all), except those `known`.

    With a `window`, fit that many measurements at a time as they would arrive; the result is the last window's.
    """
    config = config or Config.of({})
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if batch.id is None:
        raise KalmandError("tune needs measurements with ids; scans of detections have none")
    if not len(batch):
        raise KalmandError("too little data: there are no measurements")
    routes = Engine(config).routes(batch)
    profile, *others = sorted(set(routes.values()))
    if others:
        raise KalmandError(
            f"the measurements feed the profiles {profile} and {' and '.join(others)}; tune one at a time"
        )
    given = Subject.of(config, profile, routes)
    subject, unknowns = find_unknowns(given, batch, unknown, known)
    subject, unknowns = suit_units(subject, unknowns, batch)
    given, guessed = replace(subject, tables=given.tables), [each for each in unknowns if not each.given]
    progress("looking for wild points")
    screening, first = screen(subject.at(guessed, np.array([each.guess for each in guessed])), unknowns, batch)
    sample = screening.sample()
    task, windows = Task(subject, unknowns, sample, progress), []
    task.require_enough(len(sample.wild) * subject.plan().widest_sensor)
    if not np.nansum(task.residuals(task.point_of(first)).whitened ** 2) and (sample.age > 2).any():
        raise KalmandError("the measurements never leave their prediction, so there is no noise to fit")
    if window is None:
        fit = METHODS[method](task, first)
        fitted_on = screening
        if sample.wild.any() or sample.stretch[-1] > len(set(sample.tracks)):
            # Wrong guesses make good points look wild, so look again with the fitted values.
            screening = screen(subject.at(unknowns, fit.values), unknowns, batch)[0]
        for _ in range(_MOST_REVIEWS):
            screening = screening.reviewed(subject.at(unknowns, fit.values))
            if screening.equals(fitted_on):
                break
            task, fitted_on = replace(task, sample=screening.sample()), screening
            fit = METHODS[method](task, fit.values)
    else:
        sample = screening.reviewed(subject.at(unknowns, first)).sample()
        by_time = np.argsort(sample.batch.t, kind="stable")
        for end in reversed(range(len(by_time), min(window, len(by_time)) - 1, -max(window // 2, 1))):
            task = replace(task, sample=sample.take(np.sort(by_time[max(end - window, 0) : end])))
            fit = METHODS[method](task, first)
            windows.append((float(sample.batch.t[by_time[end - 1]]), fit))
            first = np.where(task.is_noise, np.maximum(fit.values, np.minimum(fit.errors, first)), fit.values)
    tuned = subject.at(unknowns, fit.values)
    residuals = residuals_of(tuned, task.sample)
    before, after = residuals_of(given, task.sample).whiteness(task.sample), residuals.whiteness(task.sample)
    return Tuning(config, tuned, method, unknowns, fit, task.sample, residuals, before, after, windows)
