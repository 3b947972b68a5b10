"""Seeded maneuvering targets, seen by a sensor that is noisy, sometimes wrong, sometimes silent and sometimes late."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand_clients.recordings.chunk import Chunk
from kalmand_protocols import DEFAULT_SENSOR, Batch, KalmandError
from kalmand_protocols.columns import Floats

__all__ = ["Scenario", "SimulatedChunk", "simulate"]

_EQUATOR_RADIUS = 6378137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3
_LONGEST_STEP = 0.5
_SILENCE_STEPS = 20


@dataclass(frozen=True)
class Scenario:
    targets: int = 20
    duration: float = 600.0
    """Seconds; `math.inf` never ends."""
    interval: float = 1.0
    """Seconds between the measurements of a target. Each target has its own phase."""
    dimensions: int = 2
    origin: tuple[float, float] | None = None
    """With a latitude and longitude here, positions are geodetic."""
    sigma: float = 30.0
    outliers: float = 0.01
    """The share of measurements that are 10 to 50 sigma off."""
    dropouts: float = 0.02
    """The share that is missing: half of them singly, half in silences of 20."""
    late: float = 0.01
    """The share that comes 2 to 4 intervals late."""
    seed: int = 0
    start: float = 0.0
    sensor: str = DEFAULT_SENSOR

    def __post_init__(self) -> None:
        rules = {
            "targets must be from 1 to 1,000,000": 1 <= self.targets <= 1_000_000,
            "duration must be above 0": self.duration > 0,
            "interval must be above 0 and at most 3600": 0 < self.interval <= 3600,
            "dimensions must be 1, 2 or 3": self.dimensions in (1, 2, 3),
            "sigma must be 0 or more": 0 <= self.sigma < math.inf,
            "outliers, dropouts and late must be shares from 0 to 1": all(
                0 <= share <= 1 for share in (self.outliers, self.dropouts, self.late)
            ),
            "seed must be 0 or more": self.seed >= 0,
            "start must be a time": math.isfinite(self.start),
            "geodetic targets need 2 or 3 dimensions, and an origin between 80°S and 80°N": self.origin is None
            or (self.dimensions > 1 and abs(self.origin[0]) <= 80 and abs(self.origin[1]) <= 180),
        }
        if broken := [rule for rule, kept in rules.items() if not kept]:
            raise KalmandError(broken[0])


@dataclass(slots=True, kw_only=True)
class SimulatedChunk(Chunk):
    true_velocity: Floats
    maneuver: NDArray[np.bool_]
    outlier: NDArray[np.bool_]

    def columns(self) -> dict[str, Any]:
        """The chunk as a table that `open_recording` reads back."""
        batch, width = self.batch, self.true_velocity.shape[1]
        assert batch.z is not None and self.truth is not None
        places = (("lat", "lon", "alt") if batch.geodetic else ("x", "y", "z"))[:width]
        rates = (("v_east", "v_north", "v_up") if batch.geodetic else ("vx", "vy", "vz"))[:width]
        columns: dict[str, Any] = {"id": batch.id, "t": batch.t}
        if batch.sensor != DEFAULT_SENSOR:
            columns["sensor"] = [batch.sensor] * len(batch)
        columns |= dict(zip(places, batch.z.T, strict=False))
        columns |= {f"true_{name}": values for name, values in zip(places, self.truth.T, strict=False)}
        columns |= {f"true_{name}": values for name, values in zip(rates, self.true_velocity.T, strict=True)}
        return columns | {"true_maneuver": self.maneuver, "true_outlier": self.outlier}


class _Fleet:
    """Aircraft that fly straight legs, with a turn or a change of speed between two. They keep to one area."""

    def __init__(self, count: int, dimensions: int, random: np.random.Generator) -> None:
        self._random = random
        self._turns = dimensions > 1
        self._radius = min(4000 * math.sqrt(count + 10), 400e3)
        self.position = random.uniform(
            [-self._radius, -0.6 * self._radius, 2000], [self._radius, 0.6 * self._radius, 10000], (count, 3)
        )
        self._speed = random.uniform(80, 220, count)
        self._course = (
            random.uniform(0, 2 * np.pi, count) if self._turns else np.pi * (random.integers(2, size=count) - 0.5)
        )
        self._climb = np.zeros(count)
        self._controls = np.zeros((3, count))  # turn rate, acceleration along the path, vertical acceleration
        self._left = random.uniform(15, 70, count)

    @property
    def velocity(self) -> Floats:
        return np.column_stack([self._speed * np.sin(self._course), self._speed * np.cos(self._course), self._climb])

    @property
    def maneuvering(self) -> NDArray[np.bool_]:
        return np.asarray(self._controls.any(axis=0))

    def advance(self, seconds: float) -> None:
        steps = math.ceil(seconds / _LONGEST_STEP)
        dt = seconds / steps
        for _ in range(steps):
            if (due := np.flatnonzero(self._left <= 0)).size:
                self._begin_legs(due)
            before = self.velocity
            self._course += dt * self._controls[0]
            self._speed += dt * self._controls[1]
            self._climb += dt * self._controls[2]
            self.position += dt * (before + self.velocity) / 2
            self._left -= dt

    def _begin_legs(self, due: NDArray[np.intp]) -> None:
        def draw(low: float, high: float) -> Floats:
            return self._random.uniform(low, high, len(due))

        x, y, height = self.position[due].T
        speed = self._speed[due]
        outside = np.hypot(x, y / 0.6) > 0.8 * self._radius
        homeward = (np.arctan2(-x, -y) - self._course[due] + np.pi) % (2 * np.pi) - np.pi
        angle = np.where(outside, homeward + draw(-0.4, 0.4), draw(0.6, 2.6) * np.sign(draw(-1, 1)))
        turning = self._turns & (outside | (draw(0, 1) < 0.8))
        seconds = np.where(turning, np.maximum(np.abs(angle) * speed / draw(8, 20), 5), draw(10, 20))
        new_speed = np.where(speed > 150, draw(70, 110), draw(190, 240))
        new_climb = np.where(height < 4000, draw(0, 12), np.where(height > 9000, draw(-12, 0), draw(-10, 10)))
        changes = np.array([turning * angle, ~turning * (new_speed - speed), new_climb - self._climb[due]])
        ending = self.maneuvering[due]
        self._controls[:, due] = np.where(ending, 0, changes / seconds)
        self._left[due] = np.where(ending, draw(40, 110), seconds)


def _geodetic(local: Floats, origin: tuple[float, float]) -> Floats:
    """Metres east, north and up of the origin as latitude, longitude and altitude, to first order."""
    w = 1 - _ECCENTRICITY_SQUARED * math.sin(math.radians(origin[0])) ** 2
    lat = origin[0] + np.degrees(local[:, 1] * w**1.5 / (_EQUATOR_RADIUS * (1 - _ECCENTRICITY_SQUARED)))
    lon = origin[1] + np.degrees(local[:, 0] * w**0.5 / (_EQUATOR_RADIUS * math.cos(math.radians(origin[0]))))
    alt = local[:, 2] if local.shape[1] == 3 else np.full(len(local), np.nan)
    return np.column_stack([np.clip(lat, -90, 90), (lon + 180) % 360 - 180, alt])


def simulate(scenario: Scenario) -> Iterator[SimulatedChunk]:
    """One chunk an interval, in the order of arrival. The paths depend on the seed, not on the sensor's faults."""
    count, width = scenario.targets, scenario.dimensions
    motion, random = np.random.default_rng(scenario.seed).spawn(2)
    fleet = _Fleet(count, width, motion)
    names = np.array([f"T{number:0{len(str(count))}}" for number in range(1, count + 1)], object)
    phase = np.arange(count) * scenario.interval / count
    silent_until = np.zeros(count)
    held: dict[str, NDArray[Any]] = {}
    row = 0
    for step in itertools.count():
        now = step * scenario.interval
        if now < scenario.duration:
            chance = random.random((4, count))
            silent_until[chance[0] < scenario.dropouts / 2 / _SILENCE_STEPS] = step + _SILENCE_STEPS
            seen = (silent_until <= step) & (chance[1] >= scenario.dropouts / 2)
            outlier = chance[2] < scenario.outliers
            error = random.normal(size=(count, width))
            error[outlier] *= (random.uniform(10, 50, count) / np.linalg.norm(error, axis=1))[outlier, None]
            fresh = {
                "due": step + (chance[3] < scenario.late) * random.integers(2, 5, count),
                "id": names,
                "t": scenario.start + now + phase,
                "phase": phase,
                "truth": fleet.position[:, :width],
                "z": fleet.position[:, :width] + scenario.sigma * error,
                "velocity": fleet.velocity[:, :width],
                "maneuver": fleet.maneuvering,
                "outlier": outlier,
            }
            held = {key: np.concatenate([held.get(key, value[:0]), value[seen]]) for key, value in fresh.items()}
            fleet.advance(scenario.interval)
        elif not len(held["due"]):
            return
        ready = np.flatnonzero(held["due"] <= step)
        ready = ready[np.argsort(held["phase"][ready], kind="stable")]
        out = {key: value[ready] for key, value in held.items()}
        held = {key: np.delete(value, ready, axis=0) for key, value in held.items()}
        if scenario.origin is not None:
            out |= {key: _geodetic(out[key], scenario.origin) for key in ("z", "truth")}
        if len(ready):
            yield SimulatedChunk(
                Batch(out["id"].tolist(), out["t"], out["z"], scenario.origin is not None, scenario.sensor),
                np.arange(row, row := row + len(ready)),
                scenario.start + now + out["phase"],
                out["truth"],
                true_velocity=out["velocity"],
                maneuver=out["maneuver"],
                outlier=out["outlier"],
            )
