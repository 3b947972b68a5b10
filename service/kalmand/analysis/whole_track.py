"""Whole tracks out of the tracker: every entry as it finally stood, after gating, rewinding and restarting.

A track is fed in time order through a ring that is long enough to be read out between batches.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.evaluation import (
    OBSERVATION,
    OBSERVATION_BYTES,
    Observations,
    floats,
    layer_of,
    observation_at,
    row_of,
)
from kalmand.estimation.interface import LINK, call_link, call_moments, drive, setup_at
from kalmand.estimation.numerics.linalg import copy, fill
from kalmand.estimation.parts import Floats
from kalmand.estimation.smoothers.chain import Estimates, Forward
from kalmand.jit.decorators import entry as entry_point
from kalmand.jit.decorators import inline, view
from kalmand.jit.memory import STACK, Address, Matrix, Vector, address_of, array_type, vector_at
from kalmand.tracking.kernel.layout import (
    CHART_BYTES,
    ENTRY_BYTES,
    Entry,
    Table,
    entry_at,
    table_at,
)
from kalmand.tracking.kernel.reporting import to_geodetic
from kalmand.tracking.kernel.ring.checkpoints import trial_copy
from kalmand.tracking.kernel.ring.filter_steps import observe_at_prediction, predict
from kalmand.tracking.kernel.ring.observations import observe
from kalmand.tracking.plan import Plan
from kalmand.tracking.profile import Profile
from kalmand.tracking.storage.rows import row_dtype
from kalmand_protocols import Batch, Status

_RING_BYTES, _SHORTEST_BATCH, _LONGEST_BATCH = 2**21, 8, 1024


@dataclass
class Stored:
    """The measurements that the tracker kept, of one track after another."""

    rows: NDArray[np.intp]
    """In the batch."""
    entries: NDArray[Any]
    charts: Floats
    has_altitude: NDArray[np.bool_]
    forward: Forward
    """Its predictions are filled in only when observations are not."""
    observations: Observations
    u: Floats

    @property
    def starts(self) -> NDArray[np.bool_]:
        return np.isnan(self.entries["nis"]) & self.entries["used"]  # type: ignore[no-any-return]

    def first(self, count: int) -> Stored:
        predicted, filtered = (
            Estimates(x[:count], P[:count]) for x, P in (self.forward.predicted, self.forward.filtered)
        )
        forward = Forward(predicted, filtered, self.forward.cross[:count])
        return Stored(
            self.rows[:count],
            self.entries[:count],
            self.charts[:count],
            self.has_altitude[:count],
            forward,
            self.observations[:count],
            self.u[:count],
        )


class TrackReader:
    def __init__(self, plan: Plan, observations: bool) -> None:
        """With `observations`, read the measurements as the filter saw them; else its predictions."""
        self._revisable, self._observing = plan.history, observations
        self._length = int(
            np.clip(
                _RING_BYTES // row_dtype(plan := replace(plan, is_read_whole=True))["entries"].base.itemsize,
                _SHORTEST_BATCH,
                _LONGEST_BATCH,
            )
        )
        settings = plan.settings.model_copy(update={"lag": 0, "history": self._length + self._revisable + 2})
        self.profile = Profile(replace(plan, settings=settings))
        self.setup = self.profile.table.kept("setup")
        if not observations:
            self.setup.set(link=LINK.address(plan.filter.link))

    def read(self, batch: Batch, tracks: list[NDArray[np.intp]], status: NDArray[np.uint8]) -> Stored:
        """Each of `tracks` is rows of the batch in time order. Their `status` is filled in."""
        most, n = sum(map(len, tracks)), self.profile.plan.filter.motion.size
        x, P = np.zeros((2, most, n)), np.zeros((3, most, n, n))
        stored = Stored(
            np.empty(most, np.intp),
            np.empty(most, self.profile.storage.dtype["entries"].base["entry"]),
            np.zeros((most, CHART_BYTES // 8)),
            np.empty(most, np.bool_),
            Forward(Estimates(x[0], P[0]), Estimates(x[1], P[1]), P[2]),
            np.zeros(most * self._observing, OBSERVATION),
            np.empty((most, self.profile.plan.inputs)),
        )
        count = 0
        for rows in tracks:
            count = self._read_track(batch, rows, status, stored, count)
        stored = stored.first(count)
        used = np.where(stored.entries["used"], Status.ACCEPTED, Status.REJECTED)
        status[stored.rows] = np.where(stored.starts, Status.STARTED, used)
        return stored

    def present(self, stored: Stored, places: NDArray[np.intp] | slice, estimates: Estimates) -> Estimates:
        """Estimates for some entries, as they are published."""
        k = min(len(self.profile.plan.names), estimates.state.shape[1])
        x, P = np.array(estimates.state[:, :k], order="C"), np.array(estimates.cov[:, :k, :k], order="C")
        if self.profile.plan.geodetic:
            _to_geodetic()(self.profile.table.address, floats(stored.charts[places]), stored.has_altitude[places], x, P)
        if period := self.profile.plan.settings.period:
            x[:, 0] %= period
        return Estimates(x, P)

    def _read_track(
        self, batch: Batch, rows: NDArray[np.intp], status: NDArray[np.uint8], stored: Stored, base: int
    ) -> int:
        profile, end, slot = self.profile, base, None
        for first in range(0, len(rows), self._length):
            part, results = rows[first : first + self._length], profile.new_results()
            profile.process(batch.take(part), results)
            assert results.verdicts is not None
            status[part] = results.verdicts.status
            kept = part[status[part] <= Status.REJECTED]
            if not len(kept):
                continue
            stored.rows[end : end + len(kept)] = kept
            begin, end, (slot,) = max(end - self._revisable, base), end + len(kept), profile.storage.slots.values()
            # Entries that come in time order take the places of the ring one after another.
            ring, span = profile.storage.rows()["entries"][slot], slice(begin, end)
            places = np.arange(begin - base, end - base) % len(ring)
            stored.entries[span] = ring["entry"][places]
            if profile.plan.inputs:
                stored.u[span] = ring["u"][places]
            if profile.plan.geodetic:
                stored.charts[span] = ring["chart"][places].view(np.float64).reshape(len(places), -1)
            arrays = (
                array[span] for array in (*stored.forward.filtered, *stored.forward.predicted, stored.forward.cross)
            )
            _moments()(profile.table.address, ring.ctypes.data, begin - base, *arrays)
            if self._observing:
                target = stored.observations[span].ctypes.data
                _observations()(profile.table.address, ring.ctypes.data, begin - base, end - begin, target)
        if slot is not None:
            stored.has_altitude[base:end] = profile.tracks()["has_altitude"][slot]
            profile.end(np.array([slot]), profile.new_results())
        return end


@inline
def _entry(table: Table, ring: Address, index: int) -> Entry:
    return entry_at(ring + index % table.places * table.entry_bytes)


@view
def _stored(table: Table, entry: Entry) -> Vector:
    """Its estimate or its trace."""
    return vector_at(address_of(entry) + ENTRY_BYTES, table.estimate_size)


@entry_point(None, int, int, int, Matrix, STACK, Matrix, STACK, STACK)
def _moments(
    address: Address, ring: Address, first: int, x: Matrix, P: Floats, x_next: Matrix, P_next: Floats, cross: Floats
) -> None:
    table = table_at(address)
    setup = setup_at(table.setup)
    for k in range(len(x)):
        entry, previous = _entry(table, ring, first + k), _entry(table, ring, first + k - 1)
        call_moments(table.moments, (setup, _stored(table, entry), row_of(x, k), layer_of(P, k)))
        if not setup.link or (entry.used and np.isnan(entry.nis)):
            copy(row_of(x, k), row_of(x_next, k))
            copy(layer_of(P, k), layer_of(P_next, k))
            fill(layer_of(cross, k), 0.0)
            continue
        boost = table.maneuver.boost if entry.boosted else 1.0
        step = _stored(table, previous), _stored(table, entry), previous.t, entry.t - previous.t, boost
        drive(setup, address_of(entry) + ENTRY_BYTES)
        call_link(setup.link, (setup, step, row_of(x_next, k), layer_of(P_next, k), layer_of(cross, k)))


@entry_point(None, int, int, int, int, int)
def _observations(address: Address, ring: Address, first: int, count: int, observations: Address) -> None:
    table = table_at(address)
    for k in range(count):
        entry, observation = (
            trial_copy(table, _entry(table, ring, first + k), 0),
            observation_at(observations + k * OBSERVATION_BYTES),
        )
        if (table.geodetic or table.period) and not (entry.used and np.isnan(entry.nis)) and not table.spacing:
            predict(table, _entry(table, ring, first + k - 1), entry)  # the chart has since rolled to the update
            observe_at_prediction(table, entry, observation)
        else:
            observe(table, entry, 0.0, observation)


@entry_point(None, int, Matrix, array_type("?", 1, read_only=True), Matrix, STACK)
def _to_geodetic(address: Address, charts: Matrix, has_altitude: NDArray[np.bool_], x: Matrix, P: Floats) -> None:
    for k in range(len(x)):
        to_geodetic(table_at(address), address_of(row_of(charts, k)), has_altitude[k], row_of(x, k), layer_of(P, k))
