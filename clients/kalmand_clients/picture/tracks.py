"""The newest estimate of each track of one profile, as rows of one array."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand_protocols import Message
from kalmand_protocols.columns import Floats

FLAGS = ("maneuver", "coasting", "mistuned")
FIELDS = ("key", "t", "x", "y", "z", "vx", "vy", "vz", "pxx", "pxy", "pyy", "nis", *FLAGS, "existence", "acquiring")
"""x, y and z are longitude, latitude and altitude in a geodetic profile. NaN is absent or not yet known."""
COLUMN = {name: at for at, name in enumerate(FIELDS)}
_FAR_BACK = 5.0
_MOTION = (("x", "lon"), ("y", "lat"), ("z", "alt"), ("vx", "v_east"), ("vy", "v_north"), ("vz", "v_up"))
_UNKNOWN_ALTITUDE, _UNKNOWN_SPEED = 5000.0**2, 10.0**2


def keys_of(ids: Sequence[str]) -> Floats:
    """A number for each id, the same throughout this process, that a float holds exactly."""
    return (np.fromiter(map(hash, ids), np.int64, len(ids)) & (2**52 - 1)).astype(np.float64)


def motion_of(columns: Message) -> Floats:
    """The states as x, y, z, vx, vy, vz. A model with other names is shown by its first state."""
    names, state = columns["names"], columns["state"]
    motion = np.full((len(state), len(_MOTION)), np.nan)
    motion[:, 0] = state[:, 0]
    for at, spellings in enumerate(_MOTION):
        for name in spellings:
            if name in names:
                motion[:, at] = state[:, names.index(name)]
    if "alt" in names:
        up = names.index("alt")
        motion[columns["cov"][:, up, up] > _UNKNOWN_ALTITUDE, 2::3] = np.nan
    return motion


def is_acquiring(columns: Message, rates: Sequence[str] = ("vx", "vy", "v_east", "v_north")) -> NDArray[np.bool_]:
    """Whether a velocity is still the guess that a track starts with: its error is large, and larger than itself."""
    places = [at for at, name in enumerate(columns["names"]) if name in rates]
    variance = columns["cov"][:, places, places].sum(axis=1)
    return variance > np.maximum(_UNKNOWN_SPEED * len(places), np.square(columns["state"][:, places]).sum(axis=1))  # type: ignore[no-any-return]


def frame_of(names: Sequence[str]) -> str:
    """How a profile with these states is drawn."""
    return "geo" if "lat" in names else "plane" if "x" in names and "y" in names else "line"


def position_covariance(columns: Message) -> Floats:
    """Rows of the variance in x, the covariance, and the variance in y. On a line all three are the variance."""
    names, frame = list(columns["names"]), frame_of(columns["names"])
    x, y = (names.index("x"), names.index("y")) if frame == "plane" else (0, int(frame == "geo"))
    return columns["cov"][:, [x, x, y], [x, y, y]]  # type: ignore[no-any-return]


class Tracks:
    def __init__(self) -> None:
        self.names: list[str] = []
        self.slots: dict[str, int] = {}
        self.ids: list[str] = []
        self.rows = np.empty((0, len(FIELDS)))
        """A free row has NaN for its key."""
        self.changed = np.empty(0, np.int64)
        """The `version` at which each row last changed."""
        self.version = 0
        self.gone_back: set[str] = set()
        """The tracks whose time has lately gone back, as when a recording is played again."""
        self._reached = np.empty(0)
        """The latest time that two estimates in a row have vouched for, as one may have a wrong stamp."""
        self._free: list[int] = []

    def __len__(self) -> int:
        return len(self.slots)

    @property
    def frame(self) -> str:
        return frame_of(self.names)

    @property
    def are_fading(self) -> bool:
        """Whether a track made from scans is coasting. Its existence falls with each miss, which no result tells."""
        return bool(((self.rows[:, COLUMN["coasting"]] == 1) & (self.rows[:, COLUMN["existence"]] < 1)).any())

    def update(self, columns: Message) -> Floats:
        """Take in estimates, and return their rows."""
        ids = columns["id"]
        self.names = columns["names"]
        slots = np.array([self.slots[name] if name in self.slots else self._add(name) for name in ids], np.intp)
        rows = self.rows[slots]
        self._note_times(slots, rows[:, 1], columns["t"])
        rows[:, 0], rows[:, 1], rows[:, 2:8] = keys_of(ids), columns["t"], motion_of(columns)
        rows[:, COLUMN["acquiring"]] = is_new = is_acquiring(columns)
        rows[is_new, 5:7] = rows[is_acquiring(columns, ("vz", "v_up")), 7] = np.nan
        rows[:, 8:11] = position_covariance(columns)
        rows[:, COLUMN["coasting"]] = 0
        for field in (*FLAGS, "existence"):
            if field in columns:
                rows[:, COLUMN[field]] = columns[field]
        self.rows[slots] = rows
        self._touch(slots)
        return rows

    def time_of(self, name: str) -> float:
        """NaN for a track that is not there."""
        return float(self.rows[self.slots[name], COLUMN["t"]]) if name in self.slots else np.nan

    def set(self, field: str, ids: Sequence[str], values: Any) -> None:
        """Set a field of those tracks that exist."""
        slots = np.array([self.slots.get(name, -1) for name in ids], np.intp)
        known = slots >= 0
        self.rows[slots[known], COLUMN[field]] = np.broadcast_to(values, slots.shape)[known]
        self._touch(slots[known])

    def remove(self, name: str) -> None:
        if (slot := self.slots.pop(name, None)) is not None:
            self.rows[slot] = self._reached[slot] = np.nan
            self._free.append(slot)

    def _note_times(self, slots: NDArray[np.intp], before: Floats, t: Floats) -> None:
        order = np.argsort(slots, kind="stable")
        slots, before, t = slots[order], before[order], t[order]
        before[1:] = np.where(slots[1:] == slots[:-1], t[:-1], before[1:])
        has_gone_back = t < self._reached[slots] - _FAR_BACK
        self.gone_back.update(self.ids[slot] for slot in np.unique(slots[has_gone_back]).tolist())
        self._reached[slots[has_gone_back]] = np.nan
        np.fmax.at(self._reached, slots, np.minimum(before, t))

    def _add(self, name: str) -> int:
        if not self._free:
            size, more = len(self.rows), max(len(self.rows), 64)
            self.rows = np.concatenate([self.rows, np.full((more, len(FIELDS)), np.nan)])
            self.changed = np.concatenate([self.changed, np.zeros(more, np.int64)])
            self._reached = np.concatenate([self._reached, np.full(more, np.nan)])
            self.ids += [""] * more
            self._free = list(reversed(range(size, size + more)))
        slot = self.slots[name] = self._free.pop()
        self.ids[slot] = name
        return slot

    def _touch(self, slots: NDArray[np.intp]) -> None:
        self.version += 1
        self.changed[slots] = self.version
