"""From a batch of measurements to fitted values, and a configuration that holds them."""

import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from kalmand.analysis.tuning.fitting import Fit, Progress, Task
from kalmand.analysis.tuning.likelihood import fit_likelihood
from kalmand.analysis.tuning.residuals import Residuals, Whiteness, residuals_of
from kalmand.analysis.tuning.sample import Sample, screen
from kalmand.analysis.tuning.unknowns import Subject, Unknown, find_unknowns, suit_prior
from kalmand.analysis.tuning.whitening import fit_whitening
from kalmand.config import Config
from kalmand.estimation.options import unknown_name
from kalmand.tracking.engine import Engine
from kalmand_protocols import Batch, KalmandError

METHODS = {"likelihood": fit_likelihood, "whitening": fit_whitening}
_VAGUE, _WHITE_LEVEL = 0.25, 0.01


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
    def estimates(self) -> dict[str, tuple[float, float]]:
        """Each unknown's value and standard error."""
        pairs = zip(self.fit.values.tolist(), self.fit.errors.tolist(), strict=True)
        return {unknown.name: pair for unknown, pair in zip(self.unknowns, pairs, strict=True)}

    @property
    def cautions(self) -> list[str]:
        found = [] if self.fit.converged else [f"the fit had not settled after {self.fit.rounds} rounds"]
        for unknown, (value, error) in zip(self.unknowns, self.estimates.values(), strict=True):
            if unknown.power and error > _VAGUE * value:
                found.append(f"{unknown.name} cannot be told from 0 in these data: the rest of the noise hides it")
        if self.after.p_value < _WHITE_LEVEL:
            found.append(
                "the residuals are still not white, so no constant noise suits this model and the standard errors are "
                "too small. For targets that maneuver, the filter auto does better"
            )
        return found

    def tables(self, folder: Path) -> dict[str, Any]:
        """The given configuration with the fitted values, for a file in `folder`."""
        name, tables = self.subject.profile, self.config.tables()
        rounded = self.subject.at(self.unknowns, np.array([float(f"{value:.6g}") for value in self.fit.values]))
        own = tables.setdefault("profiles", {}).setdefault(name, {})
        if "filter" not in self.config.profile(name).model_fields_set:
            own["filter"] = "kalman"
        if "initial_speed" in rounded.settings["model"]:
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
    suit_prior(subject, batch)
    progress("looking for wild points")
    sample, first = screen(subject, unknowns, batch)
    task, windows = Task(subject, unknowns, sample, progress), []
    task.require_enough(len(sample.wild) * subject.plan().widest_sensor)
    if not np.nansum(task.residuals(task.point_of(first)).whitened ** 2) and (sample.age > 2).any():
        raise KalmandError("the measurements never leave their prediction, so there is no noise to fit")
    if window is None:
        fit = METHODS[method](task, first)
        if not task.is_noise.all() and (sample.wild.any() or sample.stretch[-1] > len(set(sample.tracks))):
            # Wrong dynamics make good points look wild, so look again with the right ones.
            task = replace(task, sample=screen(subject.at(unknowns, fit.values), unknowns, batch)[0])
            fit = METHODS[method](task, fit.values)
    else:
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
