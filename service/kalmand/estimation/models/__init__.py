"""Motion and sensor models, by the names that a configuration uses. A module is imported only when it is used."""

from collections.abc import Mapping
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

from kalmand.estimation.options import unknown_name
from kalmand.estimation.parts import Motion, Request, SensorModel

MOTIONS = {
    "constant-velocity": "motion.kinematic:constant_velocity",
    "constant-acceleration": "motion.kinematic:constant_acceleration",
    "singer": "motion.singer:build",
    "coordinated-turn": "motion.turn:build",
    "linear": "linear:build",
    "python": "python:build",
    "orbit": "motion.orbit:build",
    "falling-body": "motion.falling_body:build",
}

SENSORS = {
    "position": "sensors.position:build",
    "radar": "sensors.radar:build",
    "linear": "linear:build_sensor",
    "python": "python:build_sensor",
    "station": "sensors.station:build",
}


def build_motion(request: Request) -> Motion:
    """`request.values` is a model's table: its `name`, its options and, for one of several, its own `q`."""
    values = dict(request.values)
    name, q = values.pop("name", "constant-velocity"), values.pop("q", request.q)
    if isinstance(q, bool) or not isinstance(q, int | float) or not 0 <= q < float("inf"):
        raise request.refuse(f"q = {q!r}: should be a number, 0 or more")
    motion: Motion = _builder(MOTIONS, name, f"{request.where}.name")(replace(request, values=values, q=float(q)))
    return motion


def build_sensor(kind: str, request: Request) -> SensorModel:
    sensor: SensorModel = _builder(SENSORS, kind, f"{request.where}.type")(request)
    return sensor


def _builder(registry: Mapping[str, str], name: object, key: str) -> Any:
    if not isinstance(name, str) or name not in registry:
        raise unknown_name(key, str(name), registry)
    return resolve_name(f"{__name__}.{registry[name]}")
