"""The rows of a profile's tracks, and which id has which."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.interface import CHANNELS
from kalmand.estimation.numerics.geodesy import Chart
from kalmand.jit.memory import CACHE_LINE, dtype_of
from kalmand.tracking.kernel.layout import Entry, Track
from kalmand.tracking.plan import Plan
from kalmand.tracking.storage.id_cache import IdCache
from kalmand.tracking.storage.pages import map_pages

_WORTH_CACHING = 32


def _packed(parts: dict[str, Any], whole: int = CACHE_LINE) -> np.dtype[Any]:
    """Parts end to end. An array of records starts on a cache line, and the size is a multiple of `whole`."""
    offsets, end = [], 0
    for part in map(np.dtype, parts.values()):
        step = CACHE_LINE if part.base.names and part.shape else 8
        offsets.append(math.ceil(end / step) * step)
        end = offsets[-1] + part.itemsize
    size = math.ceil(end / whole) * whole
    return np.dtype({"names": list(parts), "formats": list(parts.values()), "offsets": offsets, "itemsize": size})


def row_dtype(plan: Plan) -> np.dtype[Any]:
    """The layout that `layout` describes, with every part named."""
    correlated = plan.widest_sensor
    rates = 2 * plan.axes if plan.filter.motion.size >= 2 * plan.axes else 0
    components = max(correlated, rates)
    working, layout = plan.filter.working, plan.filter.layout
    kept = layout if plan.keeps_traces or not working else {}
    entry = {
        "entry": dtype_of(Entry),
        "estimate": np.dtype([(name, "f8", shape) for name, shape in kept.items()]),
        "z": ("f8", (components,)),
        "variance": ("f8", (components,)),
        "covariances": ("f8", (correlated * (correlated - 1) // 2,)),
        **({"site": ("f8", (3,))} if plan.has_sites else {}),
        **(dict.fromkeys(("u", "sent_u"), ("f8", (plan.inputs,))) if plan.inputs else {}),
        **({"chart": dtype_of(Chart)} if plan.geodetic else {}),
    }
    return _packed(
        {
            "track": dtype_of(Track),
            "residuals": ("f4", (plan.settings.whiteness.window, min(correlated, CHANNELS))),
            "entries": (_packed(entry, 8 if working else CACHE_LINE), (plan.places,)),
            **({"estimates": (working.dtype, (1 + plan.checkpoints,))} if working else {}),
        }
    )


class Storage:
    """Rows live in an anonymous mapping: it grows without a copy, and unused slots take no memory."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self.slots: dict[str, int] = {}
        self.ids: list[str] = []
        """By slot; empty for a free one."""
        self._free: list[int] = []
        self._cache = IdCache()
        self._by_age: NDArray[np.int64] | None = None
        self._memory = map_pages(dtype.itemsize)
        self.address = self._address()

    def with_rows(self, dtype: np.dtype[Any]) -> Storage:
        """Empty rows of another layout, with the same ids in the same slots."""
        other = Storage(dtype)
        other.slots, other.ids, other._free = dict(self.slots), list(self.ids), list(self._free)
        other._memory = map_pages(max(len(self.ids), 1) * dtype.itemsize)
        other.address = other._address()
        return other

    def rows(self) -> NDArray[Any]:
        """A view, good until the next `claim`."""
        return np.frombuffer(self._memory, self.dtype, len(self.ids))

    def find(self, ids: list[str]) -> NDArray[np.int64]:
        """Each id's slot, or −1."""
        if len(ids) < _WORTH_CACHING:
            return np.array([self.slots.get(identity, -1) for identity in ids], np.int64)
        slots, keys = self._cache.find(ids)
        if keys is not None:
            missed = np.flatnonzero(slots < 0)
            slots[missed] = [self.slots.get(ids[row], -1) for row in missed.tolist()]
            self._cache.learn(keys[missed], slots[missed])
        return slots

    def names(self, slots: NDArray[np.int64]) -> list[str]:
        return [self.ids[slot] for slot in slots.tolist()]

    def claim(self, identity: str) -> int:
        if self._free:
            slot = self._free.pop()
            self.ids[slot] = identity
        else:
            slot = len(self.ids)
            self.ids.append(identity)
            if len(self.ids) * self.dtype.itemsize > len(self._memory):
                self._grow()
        self.slots[identity], self._by_age = slot, None
        return slot

    def release(self, slot: int) -> None:
        del self.slots[self.ids[slot]]
        self.ids[slot], self._by_age = "", None
        self._cache.forget(slot)
        self._free.append(slot)

    def swap_ids(self, first: str, second: str) -> None:
        self.slots[first], self.slots[second], self._by_age = self.slots[second], self.slots[first], None
        for identity in (first, second):
            self.ids[self.slots[identity]] = identity
            self._cache.forget(self.slots[identity])

    def by_age(self) -> NDArray[np.int64]:
        """All the slots in use, oldest track first. Not to be asked between a `claim` and the birth of its track."""
        if self._by_age is None:
            self._by_age = self.oldest_first(np.fromiter(self.slots.values(), np.int64, len(self.slots)))
            self._by_age.flags.writeable = False
        return self._by_age

    def oldest_first(self, slots: NDArray[np.int64]) -> NDArray[np.int64]:
        """An order that does not depend on which slots the tracks got."""
        return slots[np.argsort(self.rows()["track"]["born"][slots], kind="stable")]

    def _grow(self) -> None:
        size = 2 * len(self._memory)
        try:
            self._memory.resize(size)
        except BufferError, SystemError:  # a view is held, or the system cannot remap
            larger = map_pages(size)
            larger.write(self._memory)
            self._memory = larger
        self.address = self._address()

    def _address(self) -> int:
        return int(np.frombuffer(self._memory, np.uint8, 1).ctypes.data)
