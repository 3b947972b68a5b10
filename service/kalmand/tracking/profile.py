"""The tracks of one profile: the Python face of the tracker."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.config import ConfigError
from kalmand.jit.memory import Block
from kalmand.jit.pieces import together
from kalmand.tracking.alerts.monitor import AlertMonitor
from kalmand.tracking.alerts.rules import Rules
from kalmand.tracking.attributes import Attributes, Said, said_by_row
from kalmand.tracking.kernel import queries, reporting, sightings, tracker
from kalmand.tracking.kernel.layout import ALIGNED
from kalmand.tracking.kernel_tables import Sensors, bind_table
from kalmand.tracking.plan import Plan
from kalmand.tracking.results import Floats, Results, Verdicts, new_verdicts
from kalmand.tracking.scanners import Alignment, Scanner
from kalmand.tracking.storage.rows import Storage, row_dtype
from kalmand_protocols import BadMessage, Batch, EventKind, Fault, Status

Slots = NDArray[np.int64]

_ABSENT = {dimensions: np.empty((0,) * dimensions) for dimensions in (1, 2, 3)}
COUNTERS = ("status_counts", "fault_counts", "event_counts", "whiteness_counts", "mistuned_counts")
LEARNED = ("noise", "health", "offsets", "alignment", "scans", "stamps", "clock", "conduct")
"""The parts of a sensor's record that are not settings."""
_FLOAT = np.dtype(np.float64)


def bind_kernels(plan: Plan) -> tuple[Sensors, Block, dict[str, Floats]]:
    """Asks for a profile's kernels, and gives the tables that hold their addresses."""
    sensors, (table, outboxes) = Sensors(plan), bind_table(plan, row_dtype(plan))
    tracker.track_batch()
    queries.end_tracks()  # it shares most of its kernels with the tracker
    return sensors, table, outboxes


class Profile:
    def __init__(self, plan: Plan, rules: Rules | None = None) -> None:
        self.plan = plan
        self.storage = Storage(row_dtype(plan))
        self.sensors, self.table, self._outbox_rows = together(lambda: bind_kernels(plan))
        self._track_batch: Callable[..., int] = tracker.track_batch()
        self.pins = np.zeros((0, self.table["pin_size"]))
        """The fixed-point smoothers."""
        self.table.set(tracks=self.storage.address, sensors=self.sensors.records)
        self.serial = 0
        self.named_tracks = 0
        """How many ids association has handed out."""
        self.has_sizes = False
        """Whether results have the column `size`."""
        self.scanners: dict[int, Scanner] = {}
        """By sensor."""
        self.scan_settings: dict[int, Block] = {}
        self.scanner_addresses = np.zeros(len(self.sensors.records), np.int64)
        self.alignment = Alignment()
        self.attributes = Attributes(plan.limits, plan.settings.timeout)
        self.aliases: dict[str, str] = {}
        """The ids that an operator has merged, each with the track that now takes its reports."""
        self.monitor = AlertMonitor(rules, self.storage) if rules else None
        self._outbox_counts = [(name, self.table.array[name]["count"]) for name in self._outbox_rows]
        self._one_sensor: dict[str, Slots] = {}
        self._all_direct = all(sensor.model.measure is None for sensor in (plan.default_sensor, *plan.sensors.values()))

    def __len__(self) -> int:
        return len(self.storage.slots)

    def new_results(self) -> Results:
        return Results(self.plan, self.sensors.names)

    def tracks(self) -> NDArray[Any]:
        """The `Track` records by slot: a view, good until the next track starts."""
        return self.storage.rows()["track"]

    def process(self, batch: Batch, results: Results) -> None:
        ids = batch.id
        assert ids is not None
        if self.aliases:
            ids = [self.aliases.get(each, each) if type(each) is str else each for each in ids]
        said = said_by_row(batch) if batch.attributes else None
        rows = self.new_verdicts(
            batch, ids, batch.z if batch.z is not None and self._all_direct else self.locate(batch)[0]
        )
        if batch.fault is not None:
            rows.codes[tracker.FAULT] = batch.fault
        columns, sensors = _columns(batch, len(ids), self.plan), self._sensor_indices(batch)
        if self.sensors.are_full:
            rows.codes[tracker.FAULT][np.broadcast_to(sensors < 0, len(ids))] = Fault.SENSORS
        slots = self.storage.find(ids)
        has_new = len(ids) and slots[slots.argmin()] < 0
        claimed = self._claim(ids, slots, rows.codes[tracker.FAULT]) if has_new else []
        self._track((sensors, batch.geodetic, *columns), rows, slots, False, results)
        if claimed:
            for slot in np.compress(~self.tracks()["live"][claimed], claimed).tolist():
                self.storage.release(slot)
        if said or (claimed and self.attributes.are_awaited):
            self._label(said, rows, rows.status == Status.STARTED, results)
        if self.monitor:
            self.monitor.review(rows, _velocities(batch, len(slots)), slots, results)

    def _label(self, said: Iterator[Said] | None, rows: Verdicts, is_new: NDArray[np.bool_], results: Results) -> None:
        is_valid, clock = rows.status < Status.INVALID, float(self.table["clock"])
        self.table["fault_counts"][Fault.ATTRIBUTES] += self.attributes.tell_rows(
            rows.id, rows.t, said, is_new, is_valid, self.storage.slots, clock, results.changes
        )

    def new_name(self) -> str:
        """For a track that association makes."""
        self.named_tracks = next(n for n in count(self.named_tracks + 1) if f"T{n}" not in self.storage.slots)
        return f"T{self.named_tracks}"

    def zero_counters(self) -> None:
        for name in COUNTERS:
            self.table[name][:] = 0
        if self.monitor:
            self.monitor.raised.clear()

    def new_verdicts(self, batch: Batch, ids: list[str], z: Floats) -> Verdicts:
        return new_verdicts(self.plan, ids, batch.t, batch.sensor, z, self.serial)

    def measurements(self, batch: Batch) -> tuple[Any, ...]:
        """As the kernels take them: see `tracker.MEASUREMENT_TYPES`."""
        return self._sensor_indices(batch), batch.geodetic, *_columns(batch, len(batch), self.plan)

    def track(
        self, batch: Batch, measurements: tuple[Any, ...], rows: Verdicts, slots: Slots, results: Results
    ) -> None:
        """For rows whose slots association has chosen. A track that one of them starts is tentative."""
        said = said_by_row(batch) if batch.attributes else None
        self._track(measurements, rows, slots, True, results)
        if said or self.attributes.are_awaited:
            is_new = slots >= 0
            is_new[is_new] = self.tracks()["tentative"][slots[is_new]]
            self._label(said, rows, is_new, results)
        if self.monitor:
            self.monitor.review(rows, _velocities(batch, len(slots)), slots, results)

    def recall(self, batch: Batch, slots: Slots) -> None:
        """Start tentative tracks from measurements that have had their verdicts already."""
        assert batch.id is not None and batch.z is not None
        serial, counts = self.serial, {name: self.table[name].tolist() for name in COUNTERS}
        conduct = self.sensors.records["conduct"][: len(self.sensors.names)].copy()
        self.serial = -len(slots)  # so that none is taken for a measurement that has a row
        self.table.set(serial=self.serial)
        rows = self.new_verdicts(batch, batch.id, batch.z)
        rows.codes[tracker.IS_SURE] = True
        self._track(self.measurements(batch), rows, slots, True, self.new_results())
        self.storage.rows()["entries"]["entry"]["final"][slots] = True
        self.serial, self.sensors.records["conduct"][: len(conduct)] = serial, conduct
        self.table.set(serial=serial, **counts)

    def _track(
        self, measurements: tuple[Any, ...], rows: Verdicts, slots: Slots, tentative: bool, results: Results
    ) -> None:
        results.verdicts, done = rows, 0
        outputs = rows.codes, rows.scalars, rows.residual, rows.state, rows.cov, rows.extra
        while done < len(slots):
            done = self._track_batch(self.table.address, done, slots, tentative, *measurements, *outputs)
            self._empty_outboxes(rows.id, results)
        self.serial += len(slots)

    def locate(self, batch: Batch) -> tuple[Floats, Floats]:
        """The position that each measurement gives alone, and its covariance; NaN for a bad one."""
        n, axes = len(batch), self.plan.axes
        positions, covariances = np.full((n, axes), np.nan), np.full((n, axes, axes), np.nan)
        locate_rows: Callable[..., None] = sightings.locate_rows()
        locate_rows(self.table.address, *self.measurements(batch), positions, covariances)
        return positions, covariances

    def read(
        self, slots: Slots, indices: Slots | None = None, t: float = -np.inf
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Time, state, covariance and the filter's columns of the newest entries, or those given, predicted to `t`."""
        n, k = len(slots), len(self.plan.names)
        found = np.empty(n), np.empty((n, k)), np.empty((n, k, k)), np.empty((n, self.plan.extra_width))
        indices = np.full(n, queries.NEWEST) if indices is None else indices
        queries.read_estimates()(self.table.address, slots, indices, t, *found)
        return found

    def sizes(self, slots: Slots) -> Floats:
        """NaN where no extent is known, or the slot is −1."""
        sizes = np.zeros((len(slots), self.plan.axes))
        sizes[slots >= 0] = self.tracks()["size"][slots[slots >= 0], : self.plan.axes]
        return np.where(sizes > 0, sizes, np.nan)

    def newest(self, part: str, slots: Slots) -> NDArray[Any]:
        """One part of each track's newest entry."""
        rows = self.storage.rows()
        head, count, jumped = (rows["track"][key][slots] for key in ("head", "count", "jumped"))
        return rows["entries"][part][slots, (head + count - 1 + jumped) % self.plan.places]  # type: ignore[no-any-return]

    def resume(self, serial: int, named_tracks: int, sensors: list[str]) -> None:
        """Go on counting from where another run or configuration left off."""
        self.serial, self.named_tracks = serial, named_tracks
        self.table.set(serial=serial, sensor_count=len(sensors))
        if any(self.sensors.index(name) < 0 for name in sensors):
            raise ConfigError(f"the profile {self.plan.name!r} has {len(sensors)} sensors, more than limits.sensors")

    def forget_fixed_offsets(self) -> None:
        """Of the sensors that the configuration now takes as they are."""
        for index, name in enumerate(self.sensors.names):
            if not self.plan.sensor(name).settings.aligns:
                self.sensors.records["alignment"][index] = self.sensors.records["offsets"][index] = 0
                fixed = (self.alignment.sensors == index).repeat(len(ALIGNED))
                self.alignment.withheld[self.alignment.sensors == index] = 0.0
                self.alignment.covariance[fixed] = self.alignment.covariance[:, fixed] = 0.0

    def age(self, clock: float, results: Results) -> None:
        """Let the tracks that have been silent coast, or end."""
        self.table.set(clock=clock)
        self.attributes.age(clock)
        for scanner in self.scanners.values():
            if len(scanner.seeds) and clock - scanner.learned["heard"][0] > self.plan.settings.timeout:
                scanner.seeds, scanner.looks = scanner.seeds[:0].copy(), scanner.looks[:0].copy()
        fates = np.empty(len(self.storage.ids), np.uint8)
        queries.judge_silence()(self.table.address, fates)
        if fates.any():
            self.coast(self.storage.oldest_first(np.flatnonzero(fates == queries.COASTS)), results)
            self.end(np.flatnonzero(fates == queries.EXPIRES), results)

    def coast(self, slots: Slots, results: Results) -> None:
        self.tracks()["coasting"][slots] = True
        self.mention(slots, EventKind.COASTING, results)

    def end(self, slots: Slots, results: Results) -> None:
        slots, done = self.storage.oldest_first(slots), 0
        ids = self.storage.names(slots)
        while done < len(slots):
            done = queries.end_tracks()(self.table.address, slots, done)
            self._empty_outboxes(ids, results)
        if self.monitor:
            self.monitor.forget(slots, results)
        for slot, identity in zip(slots.tolist(), ids, strict=True):
            self.attributes.tracks.pop(identity, None)
            self.storage.release(slot)
        if self.aliases:
            self.aliases = {alias: name for alias, name in self.aliases.items() if name in self.storage.slots}

    def mention(
        self, slots: Slots, kind: EventKind, results: Results, sensor: int = -1, others: Slots | None = None
    ) -> None:
        if len(slots):
            rows = np.empty((len(slots), reporting.EVENT_WIDTH))
            rows[:, reporting.ROW], rows[:, reporting.TIME] = np.arange(len(slots)), self.newest("entry", slots)["t"]
            rows[:, reporting.KIND :] = kind, np.nan, 0, sensor, -1
            if others is not None:
                rows[:, reporting.OTHER] = len(slots) + np.arange(len(slots))
            self.table["event_counts"][kind] += len(slots)
            results.add("events", self.storage.names(slots if others is None else np.append(slots, others)), rows)
            if kind == EventKind.MERGED and others is not None:
                ids, heirs, times = self.storage.names(slots), self.storage.names(others), rows[:, reporting.TIME]
                for identity, heir, t in zip(ids, heirs, times.tolist(), strict=True):
                    self.attributes.merge(identity, heir, t, results.changes)

    def _claim(self, ids: list[str], slots: Slots, faults: NDArray[np.uint8]) -> list[int]:
        """Give new ids slots, and return those. The tracker decides which of them become tracks."""
        known, longest, claimed = self.storage.slots, self.plan.limits.id_length, []
        for row in np.flatnonzero(slots < 0).tolist():
            identity = ids[row]
            if identity in known:
                slots[row] = known[identity]
            elif type(identity) is not str or not 0 < len(identity) <= longest:
                faults[row] = faults[row] or (
                    Fault.ID_LENGTH if isinstance(identity, str) and identity else Fault.BAD_ID
                )
            else:
                claimed.append(self.storage.claim(identity))
                slots[row] = claimed[-1]
        self.table.set(tracks=self.storage.address)
        return claimed

    def _sensor_indices(self, batch: Batch) -> Slots:
        name = batch.sensor
        if not isinstance(name, str):
            if len(name) != len(batch):
                raise BadMessage("shape", f"'sensor' has {len(name)} rows, not {len(batch)}")
            return np.fromiter(map(self.sensors.index, name), np.int64, len(name))
        if name not in self._one_sensor:
            index = self.sensors.index(name)
            if index < 0:
                return np.array([index])
            self._one_sensor[name] = np.array([index])
        return self._one_sensor[name]

    def _empty_outboxes(self, ids: list[str], results: Results) -> None:
        for name, filled in self._outbox_counts:
            if filled[0]:
                results.add(name, ids, self._outbox_rows[name][: filled[0]].copy())
                filled[0] = 0


def _columns(
    batch: Batch, rows: int, plan: Plan
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats, Floats, Floats]:
    """The numbers of a batch as the kernels take them. They trust these shapes."""
    return (
        _column("t", batch.t, rows, 1),
        _ABSENT[2] if batch.z is None else _column("z", batch.z, rows, 2),
        _ABSENT[2] if batch.sigma is None else _column("sigma", batch.sigma, rows, 2),
        _ABSENT[3] if batch.cov is None else _column("cov", batch.cov, rows, 3),
        _velocities(batch, rows),
        _ABSENT[1] if batch.velocity_sigma is None else _column("velocity_sigma", batch.velocity_sigma, rows, 1),
        _ABSENT[2] if batch.site is None else _column("site", batch.site, rows, 2),
        _ABSENT[1] if batch.site_heading is None else _column("site_heading", batch.site_heading, rows, 1),
        _ABSENT[2] if batch.u is None or not plan.inputs else _inputs(batch.u, rows, plan),
    )


def _inputs(values: Floats, rows: int, plan: Plan) -> Floats:
    u = _column("u", values, rows, 2)
    if u.shape[1] != plan.inputs:
        raise BadMessage("shape", f"'u' has {u.shape[1]} number(s), and the model of {plan.name!r} takes {plan.inputs}")
    return u


def _velocities(batch: Batch, rows: int) -> Floats:
    return _ABSENT[2] if batch.velocity is None else _column("velocity", batch.velocity, rows, 2)


def _column(name: str, values: Floats, rows: int, dimensions: int) -> Floats:
    column = np.ascontiguousarray(values, _FLOAT)
    if (
        column.ndim != dimensions
        or (name == "site" and column.shape[1] not in (2, 3))
        or len(column) != rows
        or (dimensions == 3 and column.shape[1] != column.shape[2])
    ):
        raise BadMessage("shape", f"'{name}' has the shape {list(column.shape)}, which does not fit {rows} row(s)")
    return column
