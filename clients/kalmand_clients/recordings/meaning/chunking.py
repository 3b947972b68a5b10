"""Interpreted rows as chunks: runs of measurements of one shape, or scans."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from kalmand_clients.recordings.chunk import Chunk
from kalmand_clients.recordings.meaning.interpret import ONLY_TRACK, Interpreter
from kalmand_clients.recordings.meaning.layout import Roles
from kalmand_clients.recordings.meaning.roles import GEODETIC, INPUTS, POLAR, SIZES
from kalmand_protocols import DEFAULT_SENSOR, NOT_GIVEN, Batch
from kalmand_protocols.columns import Floats


class Chunker:
    """Give `chunks` each record batch of the interpreter's in turn. The last scan waits for more rows, or `flush`."""

    def __init__(self, interpreter: Interpreter) -> None:
        self._layout, self._forms = interpreter.layout, interpreter.forms.roles
        self._attributes, self._are_scans = interpreter.attributes, interpreter.scans
        self._held: Any = None

    def chunks(self, rows: Any) -> Iterator[Chunk]:
        return self._scans(rows) if self._are_scans else self._runs(rows)

    def flush(self) -> Iterator[Chunk]:
        held, self._held = self._held, None
        if held is not None:
            yield self._chunk(held)

    def _runs(self, rows: Any) -> Iterator[Chunk]:
        """A batch holds measurements of one shape, so it ends where the shape changes."""
        shapes = np.array([0 if form == GEODETIC else len(form) for form in self._forms])
        edges = np.flatnonzero(np.diff(shapes[rows["form"].to_numpy()])) + 1
        for start, end in pairwise([0, *edges.tolist(), len(rows)]):
            yield self._chunk(rows.slice(start, end - start))

    def _scans(self, rows: Any) -> Iterator[Chunk]:
        """A scan is a run of one sensor's rows with one number, or else one time. A row with neither stays in it."""
        if self._held is not None:
            rows = pa.Table.from_batches([self._held, rows]).combine_chunks().to_batches()[0]
        marks = rows["scan" if "scan" in rows.schema.names else "clock"].to_numpy()
        timed = np.flatnonzero(np.isfinite(marks))
        changes = np.diff(marks[timed]) != 0
        if "sensor" in rows.schema.names:
            sensors = rows["sensor"].to_numpy(zero_copy_only=False)[timed]
            changes |= sensors[1:] != sensors[:-1]
        starts = [0, *timed[1:][changes].tolist()]
        self._held = rows.slice(starts[-1])
        for start, end in pairwise(starts):
            yield self._chunk(rows.slice(start, end - start))

    def _chunk(self, rows: Any) -> Chunk:
        layout, names = self._layout, rows.schema.names
        forms, t = rows["form"].to_numpy(), rows["t"].to_numpy().copy()
        timed = int(np.argmax(np.isfinite(t)))
        form, scan_time = self._forms[forms[timed]], float(t[timed])
        sensor: str | list[str] = layout.sensor or DEFAULT_SENSOR
        if "sensor" in names:
            sensors = [name or DEFAULT_SENSOR for name in _texts(rows["sensor"])]
            sensor = sensors[timed] if self._are_scans else sensors
        if self._are_scans and (vacant := rows["vacant"].to_numpy(zero_copy_only=False)).any():
            rows, forms, t = rows.filter(pa.array(~vacant)), forms[~vacant], t[~vacant]
        batch = Batch(None, t, _stack(rows, form), form == GEODETIC, sensor, _sigma(rows, form))
        for index in np.unique(forms).tolist() if layout.mixed and not self._are_scans else ():
            if (other := self._forms[index]) != form:  # of the same shape, as a range and an azimuth are beside x and y
                _overlay(batch, forms == index, _stack(rows, other), _sigma(rows, other))
        if layout.velocity and (form == layout.position or not layout.mixed):
            batch.velocity = _velocity(rows, layout.velocity, len(form))
            batch.velocity_sigma = rows["velocity_sigma"].to_numpy().copy() if "velocity_sigma" in names else None
        batch.site = _stack(rows, layout.site) if layout.site else None
        batch.site_heading = rows["site_heading"].to_numpy().copy() if "site_heading" in names else None
        batch.u = _stack(rows, inputs) if (inputs := tuple(role for role in INPUTS if role in names)) else None
        batch.attributes = self._attributes.of(rows)
        if self._are_scans:
            batch.scan_time = float(t[np.isfinite(t)].max()) if np.isfinite(t).any() else scan_time
            t[~np.isfinite(t)] = batch.scan_time
            batch.score = rows["score"].to_numpy().copy() if "score" in names else None
            batch.size = _stack(rows, sizes) if (sizes := tuple(role for role in SIZES if role in names)) else None
        else:
            batch.id = _texts(rows["id"]) if "id" in names else [ONLY_TRACK] * len(rows)
        truth = ("true_lat", "true_lon", "true_alt") if "true_lat" in layout.truth else layout.truth
        return Chunk(batch, rows["row"].to_numpy(), rows["clock"].to_numpy(), _stack(rows, truth) if truth else None)


def _stack(rows: Any, roles: Roles) -> Floats:
    names = rows.schema.names
    return np.column_stack([rows[role].to_numpy() if role in names else np.full(len(rows), np.nan) for role in roles])


def _sigma(rows: Any, form: Roles) -> Floats | None:
    names = rows.schema.names
    axes = ("east", "north", "up") if form == GEODETIC else form
    roles = tuple(role for axis in axes if (role := f"sigma_{axis}") in names)
    if len(roles) >= len(axes) - (form == GEODETIC):
        return _stack(rows, roles)
    return _stack(rows, ("sigma",)) if "sigma" in names and form[0] not in POLAR else None


def _overlay(batch: Batch, rows: Any, z: Floats, sigma: Floats | None) -> None:
    assert batch.z is not None
    batch.z[rows] = z[rows]
    if sigma is not None or batch.sigma is not None:
        ours, theirs = (np.broadcast_to(NOT_GIVEN if each is None else each, z.shape) for each in (batch.sigma, sigma))
        batch.sigma = np.where(rows[:, np.newaxis], theirs, ours)


def _velocity(rows: Any, roles: Roles, axes: int) -> Floats:
    velocity = _stack(rows, roles)
    if "v_down" in roles:
        velocity[:, 2] *= -1
    if "course" in roles:
        speed = velocity[:, 0].copy()
        course = np.radians(np.where(speed == 0, 0, velocity[:, 1]))  # at rest, there is often none
        velocity[:, 0], velocity[:, 1] = speed * np.sin(course), speed * np.cos(course)
    return np.pad(velocity, ((0, 0), (0, max(axes - len(roles), 0))), constant_values=np.nan)


def _texts(column: Any) -> list[str]:
    texts: list[str] = column.to_numpy(zero_copy_only=False).tolist()
    return texts
