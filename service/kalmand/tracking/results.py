"""What the Engine gives back: the columns of each topic, built only when they are asked for."""

import math
from dataclasses import dataclass
from itertools import chain, compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.diagnostics import whiteness
from kalmand.tracking.assessments import whiteness_columns
from kalmand.tracking.attributes import Change
from kalmand.tracking.kernel import reporting, tracker
from kalmand.tracking.plan import Plan
from kalmand_protocols import EVENT_NAMES, STATUS_NAMES, Status

Columns = dict[str, Any]
Floats = NDArray[np.float64]

_STATUS_TEXT = np.array(STATUS_NAMES, object)


@dataclass(slots=True)
class Verdicts:
    """One row for each measurement, in the order given, with its track's state right after it, or NaN."""

    id: list[str]
    t: Floats
    sensor: str | list[str]
    z: Floats
    first_serial: int
    """The serial of the first row; the others follow. A smoothed row names its measurement by serial."""
    codes: NDArray[np.uint8]
    scalars: Floats
    residual: Floats
    state: Floats
    cov: Floats
    extra: Floats
    size: Floats | None = None
    """Each row's track's extent, in a profile that has been sent any."""
    of_confirmed: NDArray[np.bool_] | None = None
    """For a scan: the rows whose id is that of a confirmed track."""

    @property
    def status(self) -> NDArray[np.uint8]:
        """Values of `kalmand_protocols.Status`."""
        return self.codes[tracker.STATUS]  # type: ignore[no-any-return]

    @property
    def status_names(self) -> list[str]:
        return _STATUS_TEXT.take(self.status).tolist()  # type: ignore[no-any-return]

    @property
    def confirmed(self) -> NDArray[np.bool_]:
        """The row went to a track that is published."""
        is_valid = self.status < Status.INVALID.value
        if self.of_confirmed is None:
            return is_valid
        return (is_valid & self.of_confirmed) | self.codes[tracker.PUBLISH].view(np.bool_)  # type: ignore[no-any-return]

    @property
    def maneuver(self) -> NDArray[np.bool_]:
        return self.codes[tracker.MANEUVER].view(np.bool_)  # type: ignore[no-any-return]

    @property
    def nis(self) -> Floats:
        return self.scalars[tracker.NIS]  # type: ignore[no-any-return]

    @property
    def existence(self) -> Floats:
        return self.scalars[tracker.EXISTENCE]  # type: ignore[no-any-return]

    @property
    def whiteness_p(self) -> Floats:
        """The track's latest published p-value."""
        return self.scalars[tracker.WHITENESS_P]  # type: ignore[no-any-return]


class Results:
    """For one profile. `estimate`, `gate` and the others of `RESULT_KINDS` have the columns of those topics."""

    __slots__ = ("alerts", "changes", "others", "outboxes", "plan", "sensor_names", "verdicts")

    def __init__(self, plan: Plan, sensor_names: list[str]) -> None:
        self.plan = plan
        self.sensor_names = sensor_names
        self.verdicts: Verdicts | None = None
        self.outboxes: dict[str, list[tuple[list[str], Floats]]] = {}
        self.changes: list[Change] = []
        self.alerts: list[Columns] = []
        self.others: tuple[Results, ...] = ()
        """Attributes that come alone and name no profile go to each that has their id. These are the other ones'."""

    @property
    def profile(self) -> str:
        return self.plan.name

    @property
    def names(self) -> tuple[str, ...]:
        return self.plan.names

    def add(self, outbox: str, ids: list[str], rows: Floats) -> None:
        """Each row names its track by a place in `ids`."""
        self.outboxes.setdefault(outbox, []).append((ids, rows))

    def has(self, kind: str) -> bool:
        """Whether a topic may have rows; quicker than building its columns."""
        if kind in ("estimate", "gate"):
            return self.verdicts is not None
        if kind in _OUTBOX_OF:
            return _OUTBOX_OF[kind] in self.outboxes
        return bool(self.alerts if kind == "alert" else self.changes)

    @property
    def gate(self) -> Columns:
        rows = self.verdicts or self._no_verdicts()
        return {
            "id": rows.id,
            "t": rows.t,
            "status": rows.status_names,
            "nis": rows.nis,
            "threshold": rows.scalars[tracker.THRESHOLD],
            "residual": rows.residual,
            "z": rows.z,
            "sensor": rows.sensor,
            "confirmed": rows.confirmed,
        }

    @property
    def estimate(self) -> Columns:
        rows = self.verdicts or self._no_verdicts()
        plan, shown = self.plan, rows.codes[tracker.PUBLISH].tobytes()
        columns: Columns = {
            "id": rows.id,
            "t": rows.scalars[tracker.ESTIMATE_TIME],
            "state": rows.state,
            "cov": rows.cov,
            "maneuver": rows.maneuver,
            "existence": rows.existence,
        }
        if rows.size is not None:
            columns["size"] = rows.size
        if plan.extra_width:
            columns.update(filter_columns(plan, rows.extra))
        if 0 in shown:
            kept, ids = np.frombuffer(shown, np.bool_), list(compress(rows.id, shown))
            columns = {name: ids if isinstance(column, list) else column[kept] for name, column in columns.items()}
        return {**columns, "names": plan.names, **plan.filter.labels}

    @property
    def smoothed(self) -> Columns:
        k, first = len(self.names), reporting.SMOOTHED_STATE
        columns, rows = self._outbox("smoothed", first + k + k * k)
        columns.update(names=self.names, state=rows[:, first : first + k], cov=rows[:, first + k :].reshape(-1, k, k))
        return {**columns, "serial": rows[:, reporting.SERIAL].astype(np.int64)}

    @property
    def whiteness(self) -> Columns:
        width = reporting.ASSESSMENT + whiteness.AUTOCORRELATION + self.plan.settings.whiteness.lags
        columns, rows = self._outbox("assessments", width)
        return columns | whiteness_columns(self.plan, rows[:, reporting.ASSESSMENT :])

    @property
    def event(self) -> Columns:
        columns, rows = self._outbox("events", reporting.EVENT_WIDTH)
        kinds, sensors = (rows[:, column].astype(np.int64).tolist() for column in (reporting.KIND, reporting.SENSOR))
        return {
            **columns,
            "kind": [EVENT_NAMES[kind] for kind in kinds],
            "since": rows[:, reporting.SINCE],
            "count": rows[:, reporting.COUNT].astype(np.int64),
            "sensor": [self.sensor_names[sensor] if sensor >= 0 else "" for sensor in sensors],
            "other": [
                ids[other] if other >= 0 else ""
                for ids, part in self.outboxes.get("events", [])
                for other in part[:, reporting.OTHER].astype(np.int64).tolist()
            ],
        }

    @property
    def attributes(self) -> Columns:
        return {
            "id": [identity for identity, _, _ in self.changes],
            "t": np.array([t for _, t, _ in self.changes], np.float64),
            "attributes": [dict(values) for _, _, values in self.changes],
        }

    @property
    def alert(self) -> Columns:
        parts = self.alerts or [alert_columns([], np.empty((0, 5)))]
        return {
            name: list(chain(*(part[name] for part in parts)))
            if isinstance(column, list)
            else np.concatenate([part[name] for part in parts])
            for name, column in parts[0].items()
        }

    def _outbox(self, name: str, width: int) -> tuple[Columns, Floats]:
        parts, names = self.outboxes.get(name, []), list[str]()
        for ids, part in parts:
            places = part[:, reporting.ROW].astype(np.intp)
            is_one_each = len(places) == len(ids) and (places == np.arange(len(ids))).all()
            names += ids if is_one_each else [ids[place] for place in places.tolist()]
        rows = parts[0][1] if len(parts) == 1 else np.concatenate([np.empty((0, width)), *(part for _, part in parts)])
        return {"id": names, "t": rows[:, reporting.TIME]}, rows

    def _no_verdicts(self) -> Verdicts:
        return new_verdicts(self.plan, [], np.empty(0), "", np.empty((0, self.plan.axes)), 0)


_OUTBOX_OF = {"smoothed": "smoothed", "whiteness": "assessments", "event": "events"}


def alert_columns(named: list[tuple[str, str, str]], numbers: Floats) -> Columns:
    """From each row's id, kind and other; and its t, active, time_to, distance and probability."""
    t, active, time_to, distance, probability = numbers.T
    ids, kinds, others = ([row[place] for row in named] for place in range(3))
    columns = {"id": ids, "t": t, "kind": kinds, "other": others, "active": active > 0}
    return columns | {"time_to": time_to, "distance": distance, "probability": probability}


def new_verdicts(plan: Plan, ids: list[str], t: Floats, sensor: str | list[str], z: Floats, serial: int) -> Verdicts:
    n, k = len(ids), len(plan.names)
    codes, scalars = np.zeros((tracker.CODES, n), np.uint8), np.empty((tracker.SCALARS, n))
    residual, extra = np.empty((n, plan.widest_sensor)), np.empty((n, plan.extra_width))
    return Verdicts(ids, t, sensor, z, serial, codes, scalars, residual, np.empty((n, k)), np.empty((n, k, k)), extra)


def filter_columns(plan: Plan, extra: Floats) -> Columns:
    """The columns that a filter publishes of its own, cut out of what its `describe` wrote."""
    columns, first = {}, 0
    for name, shape in plan.filter.columns.items():
        width = math.prod(shape)
        columns[name] = extra[:, first : first + width].reshape(len(extra), *shape)
        first += width
    return columns


def joined_verdicts(parts: list[Verdicts], sensor: str | list[str]) -> Verdicts:
    """Of consecutive runs of one batch."""

    def joined(name: str, axis: int = 0) -> NDArray[Any]:
        return np.concatenate([getattr(part, name) for part in parts], axis)

    ids, arrays = [each for part in parts for each in part.id], map(joined, ("residual", "state", "cov", "extra"))
    whole = Verdicts(
        ids, joined("t"), sensor, joined("z"), parts[0].first_serial, joined("codes", 1), joined("scalars", 1), *arrays
    )
    for name in ("size", "of_confirmed"):
        if all(getattr(part, name) is not None for part in parts):
            setattr(whole, name, joined(name))
    return whole
