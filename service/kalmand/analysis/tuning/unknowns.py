"""What `tune` fits, and where each value stands in a profile's tables."""

import copy
import json
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from kalmand.config import Config
from kalmand.estimation.options import unknown_name
from kalmand.estimation.parts import Floats
from kalmand.tracking.plan import Plan, SensorPlan, plan_profile
from kalmand_protocols import Batch, KalmandError


@dataclass(frozen=True)
class Unknown:
    name: str
    guess: float
    power: int
    """The noise variances go with this power of it. 0 for a parameter of the dynamics, which may have any sign."""
    key: tuple[str, ...]
    """In the tables of a configuration."""
    components: tuple[int, ...] = ()
    """For a sigma: those that share it."""
    sensor: str | None = None
    given: bool = True


@dataclass(frozen=True)
class Subject:
    """One profile and its sensors as a configuration of their own, with the Kalman filter and no add-ons."""

    profile: str
    tables: dict[str, Any]
    folder: Path
    vague: dict[str, Any] = field(default_factory=dict)
    """Keys of the model that make its prior say nothing, while fitting."""
    written: dict[str, Any] = field(default_factory=dict)
    """And those for the result, where the default prior does not suit the data."""
    starting: int = 0
    """How many first measurements of a track only replace such a prior."""

    @classmethod
    def of(cls, config: Config, profile: str, sensors: Collection[str]) -> Subject:
        settings = config.profile(profile).model_dump(exclude_unset=True)
        kept: dict[str, Any] = {
            key: settings[key]
            for key in ("frame", "q", "sigma", "velocity_sigma", "timeout", "gate")
            if key in settings
        }
        model = settings.get("model") or {}
        kept.update(filter="kalman", model={"name": model} if isinstance(model, str) else model)
        configured = config.tables().get("sensors", {})
        own = {
            name: configured.get(name, {"profile": profile})
            for name in sensors
            if name in configured or len(sensors) > 1
        }
        return cls(
            profile, {"profiles": {profile: kept}, "sensors": own, "limits": config.limits.model_dump()}, config.folder
        )

    @property
    def settings(self) -> dict[str, Any]:
        return self.tables["profiles"][self.profile]  # type: ignore[no-any-return]

    def plan(self, **changes: Any) -> Plan:
        model = {**self.vague, **self.settings["model"]}
        tables = {**self.tables, "profiles": {self.profile: {**self.settings, "model": model, **changes}}}
        return plan_profile(Config.of(tables, self.folder), self.profile)

    def at(self, unknowns: Iterable[Unknown], values: Floats) -> Subject:
        """With the unknowns set to these values."""
        tables = copy.deepcopy(self.tables)
        for unknown, value in zip(unknowns, values.tolist(), strict=True):
            table = tables
            for key in unknown.key[:-1]:
                table = table.setdefault(key, {})
            if not unknown.components:
                table[unknown.key[-1]] = value
            for component in unknown.components:
                table["sigma"][component] = value
        return replace(self, tables=tables)


def sensor_of(plan: Plan, name: str) -> SensorPlan:
    return plan.sensors.get(name, plan.default_sensor)


def find_unknowns(
    subject: Subject, batch: Batch, marked: Collection[str] | None, known: Collection[str]
) -> tuple[Subject, list[Unknown]]:
    """The noise, and the model's parameters: the marked ones, or by default all of its `parameters` table."""
    plan, subject = subject.plan(), copy.deepcopy(subject)
    own, model = ("profiles", subject.profile), subject.settings["model"]
    parameters = model.get("parameters", {})
    numbers = {
        key: value for key, value in model.items() if type(value) in (int, float) and key not in ("q", "axes", "step")
    }
    for name in marked or ():
        if name not in parameters and name not in numbers and name not in ("q", "sigma"):
            raise unknown_name("--unknown", name, ["q", "sigma", *parameters, *numbers])
    chosen = list(parameters if marked is None else marked)
    in_noise = set(re.findall(r"[^\W\d]\w*", json.dumps(model.get("Q", ""), ensure_ascii=False))) & set(parameters)
    unknowns = []
    if "q" in chosen or not in_noise & set(chosen):  # it would only multiply those
        key = (*own, "model", "q") if "q" in model else (*own, "q")
        unknowns.append(
            Unknown("q", plan.filter.motion.q or 1.0, 1, key, given="q" in model or "q" in subject.settings)
        )
    for name in dict.fromkeys(chosen):
        if name in parameters:
            power = int(name in in_noise and parameters[name] > 0)
            unknowns.append(Unknown(name, parameters[name], power, (*own, "model", "parameters", name)))
        elif name in numbers:
            unknowns.append(Unknown(name, numbers[name], 0, (*own, "model", name)))
    sigmas = [] if "sigma" in known else _sigmas(subject, plan, batch)
    for name in known:
        if name not in (allowed := ["q", "sigma", *parameters, *(each.name for each in sigmas)]):
            raise unknown_name("--known", name, dict.fromkeys(allowed))
    unknowns = [unknown for unknown in (*unknowns, *sigmas) if unknown.name not in known]
    if not unknowns:
        raise KalmandError("nothing is left to fit: every value is known")
    return subject, unknowns


def _sigmas(subject: Subject, plan: Plan, batch: Batch) -> list[Unknown]:
    """For each sensor with rows that bring no noise of their own. Writes its sigma out as a list in the subject."""
    if batch.cov is not None or batch.z is None:
        return []
    names = np.broadcast_to(np.array(batch.sensor, object), len(batch))
    needs = np.isfinite(batch.z) if batch.sigma is None else np.isfinite(batch.z) & ~(batch.sigma[:, :1] > 0)
    found, sensors = [], list(dict.fromkeys(names.tolist()))
    for name in sensors:
        sensor, seen = sensor_of(plan, name), np.flatnonzero(needs[names == name].any(axis=0)).tolist()
        key = ("sensors", name) if name in plan.sensors else ("profiles", subject.profile)
        groups: dict[str, tuple[int, ...]] = {
            f"_{component + 1}" * (sensor.model.size > 1): (component,) for component in seen
        }
        if sensor.model.measure is None and seen:
            groups = {"": tuple(seen[:2]), **({"_alt" if plan.geodetic else "_z": (2,)} if 2 in seen else {})}
        if groups:
            subject.tables[key[0]][key[1]]["sigma"] = list(sensor.sigma)
        for suffix, components in groups.items():
            label, guess = f"{name}." * (len(sensors) > 1) + "sigma" + suffix, sensor.sigma[components[0]]
            found.append(Unknown(label, guess, 2, (*key, "sigma"), components, name, sensor.noise_given))
    return found
