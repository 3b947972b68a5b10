"""Simulated aircraft, ships, cars and drones, and the sensors that report them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

Floats = NDArray[np.float64]
TICK = 0.25


@dataclass(frozen=True)
class Kind:
    speed: tuple[float, float]
    straight: float
    """The mean length of a leg, s."""
    turn_rate: tuple[float, float]
    """Degrees a second."""
    push: tuple[float, float]
    """m/s²."""
    stops: float
    """The share of its changes of speed that end at rest."""
    easing: float
    """s, over which a maneuver sets in."""
    weave: float
    """Degrees by which the course wanders."""
    surge: float
    """The share by which the speed may swing."""
    yaw: float = 0.0
    """Quick swings, as in waves, as a share of that."""


KINDS = {
    "airliner": Kind((120, 250), 250, (0.5, 2.5), (0.15, 0.8), 0.0, 4.0, 0.2, 0.01),
    "light aircraft": Kind((45, 110), 90, (1.5, 5), (0.2, 1.2), 0.0, 3.0, 1.0, 0.07),
    "ship": Kind((3, 11), 200, (0.2, 1.5), (0.02, 0.12), 0.2, 8.0, 1.5, 0.04, 0.7),
    "freighter": Kind((2, 8), 1500, (0.05, 0.3), (0.003, 0.02), 0.3, 20.0, 2.0, 0.04, 0.3),
    "car": Kind((8, 28), 35, (3, 14), (0.6, 2.2), 0.4, 0.8, 0.7, 0.02),
    "drone": Kind((4, 15), 20, (10, 40), (1, 3), 0.25, 0.6, 0.5, 0.01),
}


def path(rng: np.random.Generator, kind: Kind, seconds: float) -> tuple[Floats, Floats]:
    """Position and velocity at each tick."""
    n, speeds, turns, speed = int(seconds / TICK) + 40, [], [], rng.uniform(*kind.speed)
    straight = kind.straight * np.exp(rng.normal(0, 0.5))
    while len(speeds) < n:
        ticks = int(rng.exponential(straight) / TICK) + 1
        speeds, turns = speeds + [speed] * ticks, turns + [0.0] * ticks
        goal = speed
        if not speed or rng.random() < 0.45:
            goal = np.clip(speed * np.exp(rng.normal(0, 0.25)), *kind.speed) * (not speed or rng.random() > kind.stops)
        rate = (
            rng.choice([-1, 1]) * rng.uniform(*kind.turn_rate) * (speed > 0 and (goal == speed or rng.random() < 0.4))
        )
        angle = min(rng.exponential(70) + 5, 360)
        ticks = int((angle / abs(rate) if rate else abs(goal - speed) / rng.uniform(*kind.push)) / TICK) + 1
        goal = speed + np.clip(goal - speed, -kind.push[1] * ticks * TICK, kind.push[1] * ticks * TICK)
        speeds, turns, speed = speeds + np.linspace(speed, goal, ticks).tolist(), turns + [rate] * ticks, goal
    slow, quick = (gaussian_filter1d(rng.normal(size=(2, n)), width * kind.easing / TICK) for width in (2.5, 0.4))
    weave = kind.weave * np.exp(rng.normal(0, 0.5)) * (slow / slow.std() + kind.yaw * quick / quick.std())
    pace, turning = gaussian_filter1d([speeds[:n], turns[:n]], kind.easing / TICK)
    course = np.radians(rng.uniform(0, 360) + np.cumsum(turning) * TICK + weave[0])
    # Some surge to and fro along their way, as in gusts or a following sea.
    surge = np.gradient(gaussian_filter1d(rng.normal(size=n), rng.uniform(3, 8) / TICK))
    surge *= kind.surge * rng.exponential() * (rng.random() < 0.6) / surge.std()
    velocity = (pace * (1 + 0.01 * weave[1] + surge) * np.array([np.sin(course), np.cos(course)])).T
    return (np.cumsum(velocity, axis=0) - velocity / 2) * TICK, velocity


def at(t: Floats, values: Floats) -> Floats:
    return np.column_stack([np.interp(t, np.arange(len(values)) * TICK, column) for column in values.T])
