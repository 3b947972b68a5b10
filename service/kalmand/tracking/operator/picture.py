"""Which time it is now, by the data's own stamps, and every track at that time."""

from typing import NamedTuple

import numpy as np

from kalmand.tracking import inspection
from kalmand.tracking.profile import Profile, Slots
from kalmand.tracking.results import Columns, Floats

_RECENT = 15
"""The latest measurements, which vouch for a time."""
_SPREADS, _LATENCY = 4.0, 30.0
"""A stamp is believed up to so many interquartile ranges past their median, or the seconds that sensors differ by."""


class Latest(NamedTuple):
    t: float
    """The newest stamp that can be believed."""
    silence: float
    """How far the Engine's clock has moved since it came."""

    @property
    def now(self) -> float:
        return self.t + self.silence


def believable(times: Floats, recent: Floats) -> Slots:
    """The places of the `times` that are not far ahead of the `recent` ones. If all are, that of the earliest.

    So one wrong stamp does not move the present, and a recording that is played again takes the present back with it.
    """
    low, median, high = np.quantile(recent, (0.25, 0.5, 0.75), method="lower")
    return np.flatnonzero(times <= max(median + max(_SPREADS * (high - low), _LATENCY), times.min()))


def latest(profile: Profile) -> Latest | None:
    """None for a profile without tracks."""
    slots = profile.storage.by_age()
    if not len(slots):
        return None
    rows, places = profile.storage.rows(), profile.plan.places
    entries, (head, count, heard) = (
        rows["entries"]["entry"],
        (rows["track"][key][slots] for key in ("head", "count", "heard")),
    )
    newest = slots, (head + count - 1) % places
    times, last = entries["t"][newest], np.argpartition(entries["serial"][newest], -min(_RECENT, len(slots)))[-_RECENT:]
    track, back = np.nonzero(np.arange(_RECENT) < count[last, np.newaxis])
    stored = entries[slots[last[track]], (newest[1][last[track]] - back) % places]
    believed = believable(times, stored["t"][np.argsort(stored["serial"])[-_RECENT:]])
    at = believed[times[believed].argmax()]
    return Latest(float(times[at]), float(profile.table["clock"] - heard[at]))


def present(profile: Profile) -> float:
    """NaN for a profile without tracks."""
    return found.now if (found := latest(profile)) else np.nan


def picture(profile: Profile, slots: Slots, t: float) -> Columns:
    """A track whose last measurement is later than `t` stays where that put it, and has a negative `age`."""
    age = t - profile.newest("entry", slots)["t"]
    return inspection.snapshot(profile, slots, t) | {"t": np.full(len(slots), t), "age": age}
