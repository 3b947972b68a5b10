"""Random worlds for fitting and testing `auto`: a mover, a clock, a sensor and a fault, each drawn on its own.

Lengths are in units of the sensor's noise and times in intervals, until `draw` gives the world a scale.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from benchmarks.craft import KINDS, Floats, at, path
from kalmand import Batch

Random = np.random.Generator
METRES_A_DEGREE = np.array([111_319.49, 110_574.28])
"""East and north, at the equator."""
_TICKS = 8
"""Of a mover's path, in one interval."""


@dataclass
class World:
    name: str
    t: Floats
    truth: Floats
    z: Floats
    sigma: Floats
    is_stated: bool
    is_geodetic: bool
    velocity: Floats | None = None
    """As reported."""

    def batch(self, identity: str = "a") -> Batch:
        columns = {"sigma": self.sigma} if self.is_stated else {}
        if self.is_geodetic:
            columns["lon"], columns["lat"] = (self.z / METRES_A_DEGREE).T
        else:
            columns["z"] = self.z
        if self.velocity is not None:
            columns["velocity"] = self.velocity
        return Batch.of(id=[identity] * len(self.t), t=self.t, sensor=identity, **columns)

    def position(self, state: Floats) -> Floats:
        return state[:, 1::-1] * METRES_A_DEGREE if self.is_geodetic else state[:, : self.z.shape[1]]


def log_uniform(rng: Random, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def correlated(rng: Random, count: int, memory: float, axes: int) -> Floats:
    """First-order Gauss–Markov noise of unit variance."""
    kept = np.exp(-1.0 / memory)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=(count, axes)), 0, rng.normal(size=(1, axes)))[0]


def held(rng: Random, count: int, length: float, values: Floats) -> Floats:
    """Each of the values in turn, for about `length` ticks."""
    return values[np.searchsorted(np.cumsum(rng.gamma(2, length / 2, count)), np.arange(count))]


def _steered(speed: Floats, turn: Floats, rng: Random) -> Floats:
    course = rng.uniform(0, 2 * np.pi) + np.cumsum(turn)
    return speed[:, None] * np.column_stack([np.cos(course), np.sin(course)])


# A mover gives a velocity of about 1 at each of n ticks. Its motion changes in about `pace` ticks.


def legs_and_turns(rng: Random, n: int, pace: float) -> Floats:
    turn = held(rng, n, pace, rng.normal(size=n) * (rng.random(n) < rng.uniform(0.1, 0.6)))
    return _steered(np.exp(0.1 * correlated(rng, n, 8 * pace, 1)[:, 0]), turn / pace, rng)


def stop_and_go(rng: Random, n: int, pace: float) -> Floats:
    wanted, eased = held(rng, n, 3 * pace, rng.uniform(0.3, 2, n) * (rng.random(n) < 0.5)), np.exp(-3 / pace)
    speed = lfilter([1 - eased], [1, -eased], wanted)
    return _steered(speed, 0.5 * speed * correlated(rng, n, pace, 1)[:, 0] / pace, rng)


def meander(rng: Random, n: int, pace: float) -> Floats:
    return correlated(rng, n, pace, rng.integers(1, 3)) + rng.normal() * (rng.random() < 0.3)


def orbit(rng: Random, n: int, pace: float) -> Floats:
    return _steered(np.ones(n), np.exp(0.2 * correlated(rng, n, 15 * pace, 1)[:, 0]) / pace, rng)


def waypoints(rng: Random, n: int, pace: float) -> Floats:
    """Straight lines with corners, and perhaps rests."""
    return held(rng, n, pace, rng.normal(size=(n, 2)) * (rng.random((n, 1)) < rng.uniform(0.2, 1.2)))


def oscillation(rng: Random, n: int, pace: float) -> Floats:
    axes = rng.integers(1, 3)
    phase = np.arange(n)[:, None] / pace * rng.uniform(0.7, 1.4, axes) + rng.uniform(0, 7, axes)
    return np.cos(phase) + 0.05 * correlated(rng, n, pace, axes)


def random_walk(rng: Random, n: int, pace: float) -> Floats:
    return rng.normal(0, np.sqrt(pace), (n, rng.integers(1, 3)))


def levels(rng: Random, n: int, pace: float) -> Floats:
    """One number that steps now and then."""
    return rng.normal(0, 10 * _TICKS, (n, 1)) * (rng.random((n, 1)) < 0.2 / (pace + 10 * _TICKS))


MOVERS = (legs_and_turns, stop_and_go, meander, orbit, waypoints, oscillation, random_walk) * 2 + (levels,)


def clock(rng: Random, rows: int) -> Floats:
    steps = (
        np.ones(rows),
        np.ones(rows),
        rng.geometric(rng.uniform(0.5, 0.95), rows),
        rng.gamma(rng.uniform(1, 4), 1, rows) + 0.03,
        1 + rng.uniform(5, 50, rows) * (rng.random(rows) < 0.01),
        held(rng, rows, 50, np.exp(rng.normal(0, 0.9, rows))),
    )[rng.integers(6)]
    return np.cumsum(steps / np.median(steps))


def sensor(rng: Random, rows: int, axes: int) -> tuple[str, Floats, Floats | None]:
    """Its kind, its errors, and the sigma that it states, if any."""
    white, kind = rng.normal(size=(rows, axes)), rng.integers(10)
    level = np.exp(rng.uniform(0.4, 1) * correlated(rng, rows, log_uniform(rng, 1, 80), 1))
    if kind == 0:
        freedom = rng.uniform(2.5, 7)
        return "heavy", white * np.sqrt(freedom / rng.chisquare(freedom, (rows, 1))), None
    if kind == 1:
        axis = np.linalg.qr(rng.normal(size=(axes, axes)))[0]
        return "elliptical", white * [1.3, log_uniform(rng, 0.1, 0.7)][:axes] @ axis, None
    if kind == 2:
        return "changing", white * np.exp(0.7 * correlated(rng, rows, log_uniform(rng, 15, 100), 1)), None
    if kind == 3:
        return "stating", white * level, level[:, 0]
    if kind == 4:
        share = 1 - log_uniform(rng, 0.02, 0.7)
        lasting = correlated(rng, rows, log_uniform(rng, 2, 100), axes)
        stated = np.ones(rows) if rng.random() < 0.7 else None
        return "lasting", np.sqrt(share) * lasting + np.sqrt(1 - share) * white, stated
    if kind == 6:  # as from a receiver that averages, among reflections
        averaged = lfilter([0.6, 0.4], [1], correlated(rng, rows, log_uniform(rng, 1.5, 8), axes), 0)
        return "reflected", (averaged + 0.1 * white) * np.exp(0.7 * correlated(rng, rows, 20, 1)), None
    if kind == 7:  # as from ranging out of sight of an anchor, in bursts
        burst = np.exp(rng.uniform(0.5, 1.1) * correlated(rng, rows, log_uniform(rng, 2, 20), 1))
        kept = np.exp(-1 / log_uniform(rng, 2, 12))
        return "bursting", lfilter([0.5], [1, -kept], white * burst, 0) + 0.1 * rng.normal(size=white.shape), None
    return "white", white, np.ones(rows) if kind == 5 else None


def draw(rng: Random, rows: int = 250) -> World:
    mover, t = MOVERS[rng.integers(len(MOVERS))], clock(rng, rows)
    pace, stride, ticks = log_uniform(rng, 2.5, 120), log_uniform(rng, 0.08, 40), int(_TICKS * t[-1]) + 2
    track = np.cumsum(mover(rng, ticks, _TICKS * pace), axis=0) * stride / _TICKS
    truth = np.column_stack([np.interp(_TICKS * t, np.arange(ticks), axis) for axis in track.T])
    kind, error, stated = sensor(rng, rows, truth.shape[1])
    z, fault = truth + error, ("sound", "sound", "wild", "rounded")[rng.integers(4)]
    if fault == "wild":
        is_wild = np.convolve(rng.random(rows) < log_uniform(rng, 0.005, 0.06), np.ones(rng.choice([1, 1, 1, 2, 3])))
        z[1:] += (is_wild[1:rows, None] > 0) * rng.normal(size=z[1:].shape) * 10 ** rng.uniform(0.9, 2.5, (rows - 1, 1))
    elif fault == "rounded":
        z = np.round(z / (step := rng.uniform(0.5, 3))) * step
    is_geodetic = truth.shape[1] == 2 and rng.random() < 0.45
    if is_geodetic:  # no faster, and with no harder a push, than craft are
        interval = log_uniform(rng, 0.1, 500)
        unit = min(log_uniform(rng, 0.3, min(250, 6 * pace * interval)) * interval, 1500) / stride
    else:
        interval, unit = log_uniform(rng, 1e-3, 1e3), log_uniform(rng, 1e-5, 1e4)
    sigma, is_stated = unit * (np.ones(rows) if stated is None else stated), stated is not None
    name = f"{mover.__name__} {kind} {fault}"
    return World(
        name, interval * t, unit * truth, unit * z, sigma, is_stated or (is_geodetic and unit < 3), is_geodetic
    )


# Seconds between fixes and metres of noise: of a radar's plots, and of a receiver on board.
_PLOTS = {
    "airliner": ((1, 5), (15, 150)),
    "light aircraft": ((1, 4), (10, 120)),
    "ship": ((1, 5), (10, 100)),
    "freighter": ((1, 4), (20, 120)),
    "car": ((1, 5), (2, 10)),
    "drone": ((0.2, 1), (1, 5)),
}
# Also the noise of its stamps and of its velocity.
_RECEIVERS = {
    "airliner": (8, 8, 0.1, 0.4),
    "light aircraft": (8, 8, 0.1, 0.4),
    "ship": (6, 1.5, 0.5, 0.08),
    "freighter": (10, 1.5, 0.5, 0.05),
    "car": (1, 1.0, 0.02, 0.1),
    "drone": (1, 0.1, 0.01, 0.06),
}


def plotted_craft(rng: Random, kind: str, rows: int = 500) -> World:
    interval, noise = (log_uniform(rng, *span) for span in _PLOTS[kind])
    if rng.random() < 0.25:  # a logger that saves power
        interval, rows = interval * rng.uniform(3, 12), rows // 4
    t = interval * np.arange(rows)
    truth, is_geodetic = at(t, path(rng, KINDS[kind], t[-1])[0]), noise < 10
    z = rng.normal(truth, noise)
    return World(kind, t, truth, z, np.full(rows, noise), rng.random() < 0.5, is_geodetic)


def reporting_craft(rng: Random, kind: str, rows: int = 200) -> World:
    """With a receiver whose error mostly lasts, whose stamps jitter, and whose velocity is a little old or new."""
    interval, noise, jitter, velocity_noise = _RECEIVERS[kind]
    t = 2.0 + interval * np.arange(rows)
    position, velocity = path(rng, KINDS[kind], t[-1] + 2)
    error = rng.uniform(0.1, 0.6) * rng.normal(size=(rows, 2)) + correlated(rng, rows, log_uniform(rng, 10, 100), 2)
    z = at(rng.normal(t, jitter), position) + noise * error
    age = rng.uniform(-0.7, 1.0) * min(interval / 3, 1) + rng.uniform(0, 0.1 * interval, rows)
    reported = rng.normal(at(t - age, velocity), velocity_noise) if rng.random() < 0.7 else None
    sigma = np.full(rows, 1.1 * noise)
    return World(f"{kind} reports", t, at(t, position), z, sigma, rng.random() < 0.3, True, reported)
