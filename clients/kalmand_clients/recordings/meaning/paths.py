"""The motion that a reading of a file implies, in a few robust figures."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand_protocols.columns import Floats

Places = NDArray[np.complex128]
"""x + iy, or longitude + i latitude."""
Rows = NDArray[np.intp]

_METRES_A_DEGREE = 111_195.0
FASTEST = 450.0
"""Metres a second. Little that reports a latitude is faster."""


def median(values: Any) -> float:
    return float(np.median(values)) if len(values) else math.nan


def share(flags: Any) -> float:
    return float(np.mean(flags)) if len(flags) else 0.0


def places_of(across: Floats, up: Floats | None) -> Places:
    """NaN for a point that is absent, or too far away to do sums with."""
    up = np.zeros(len(across)) if up is None else up
    known = (np.abs(across) < 1e30) & (np.abs(up) < 1e30)
    return np.where(known, across, np.nan) + 1j * np.where(known, up, 0.0)


class Paths:
    """Rows put in order by track and time."""

    def __init__(self, tracks: Any, t: Floats, places: Places, geodetic: bool) -> None:
        usable = np.flatnonzero((np.abs(t) < 1e30) & np.isfinite(places))
        self.rows = usable[np.lexsort((t[usable], tracks[usable]))]
        self.tracks, self.t, self.places = tracks[self.rows], t[self.rows], places[self.rows]
        self.geodetic = geodetic
        self.starts = self.pairs(1)
        self.steps = self.t[self.starts + 1] - self.t[self.starts]
        self.hops = np.abs(self.chords(self.starts, 1))

    def pairs(self, apart: int) -> Rows:
        """The points that have another of their track this many points on."""
        return np.flatnonzero(self.tracks[apart:] == self.tracks[: max(len(self.tracks) - apart, 0)])

    def chords(self, starts: Rows, apart: int) -> Places:
        """East + i north, in metres if geodetic."""
        first = self.places[starts]
        chords = self.places[starts + apart] - first
        if not self.geodetic:
            return chords
        east = ((chords.real + 180) % 360 - 180) * np.cos(np.radians(first.imag + chords.imag / 2))
        return np.asarray(_METRES_A_DEGREE * (east + 1j * chords.imag))

    @property
    def repeats(self) -> float:
        """The share of rows that continue a track."""
        return len(self.starts) / max(len(self.rows), 1)

    @property
    def ties(self) -> float:
        """The share of moves that take no time."""
        return share(self.steps[self.hops > 0] == 0)

    @property
    def step(self) -> float:
        return median(self.steps[self.steps > 0])

    @property
    def hop(self) -> float:
        return median(self.hops[self.hops > 0])

    @cached_property
    def speeds(self) -> Floats:
        moves = (self.steps > 1e-12) & (self.hops > 0)
        return np.asarray(self.hops[moves] / self.steps[moves])

    @property
    def impossible(self) -> float:
        return share(self.speeds > FASTEST) if self.geodetic else 0.0

    @cached_property
    def straightness(self) -> float:
        """Near 1 for steady travel, a half for noise, and less where two targets take turns. NaN if unknown."""
        starts = self.pairs(2)
        way = np.abs(self.chords(starts, 1)) + np.abs(self.chords(starts + 1, 1))
        return median(np.abs(self.chords(starts, 2))[way > 0] / way[way > 0])

    def scatter(self, axes: int) -> float:
        """The σ of white noise that would put each point so far from the line between its neighbours."""
        starts = self.pairs(2)
        starts = starts[(self.t[starts + 1] > self.t[starts]) & (self.t[starts + 2] > self.t[starts + 1])]
        part = (self.t[starts + 1] - self.t[starts]) / (self.t[starts + 2] - self.t[starts])
        misses = np.abs(self.chords(starts, 1) - part * self.chords(starts, 2))
        return median(misses / np.sqrt(1 + part**2 + (1 - part) ** 2)) / (0.6745 if axes == 1 else 1.1774)
