"""A table of measurements. It is parsed once, into a temporary file that is then read in bounded memory."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings import order
from kalmand_clients.recordings.chunk import Chunk
from kalmand_clients.recordings.formats.block import BLOCK_ROWS, Block
from kalmand_clients.recordings.meaning.interpret import ONLY_TRACK, Interpreter, without_blank_rows
from kalmand_clients.recordings.meaning.layout import Roles
from kalmand_clients.recordings.meaning.roles import GEODETIC, INPUTS, POLAR, check_roles
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.shapes.reshaping import Reshaper
from kalmand_protocols import DEFAULT_SENSOR, NOT_GIVEN, Batch, KalmandError
from kalmand_protocols.columns import Floats

_ADVICE = "--column names another column, and --time-format reads any time"


class Table:
    """`read` gives the blocks, and is told where to complain. Blank rows are no rows, unless `keep_blank`."""

    def __init__(
        self,
        name: str,
        read: Callable[[Complaints], Iterator[Block]],
        options: ReadOptions,
        resources: ExitStack,
        *,
        keep_blank: bool = False,
    ) -> None:
        check_roles(options)
        self._name, self._options = name, options
        self._spool = resources.enter_context(tempfile.SpooledTemporaryFile(1 << 22))  # noqa: SIM115
        self._extents: list[tuple[int, int]] = []
        self._states_noise = False
        try:
            with np.errstate(over="ignore"):  # a cell such as 1e308 becomes infinite, and is reported as that
                interpreter = self._parse(read, keep_blank)
        except KalmandError as error:
            raise error if str(error).startswith(f"{name}: ") else KalmandError(f"{name}: {error}") from None
        self.rows, self.bad_rows, self._layout = interpreter.rows, interpreter.bad_rows, interpreter.layout
        self._forms, options = interpreter.forms.roles, self._options
        self._attributes = interpreter.attributes
        forward, back = order.count_steps(self._batches())
        self._newest_first = back > forward
        self._sort = options.order == "time" or (options.scans and options.order == "auto" and 4 * back > forward)
        remark = ""
        if options.order == "auto":
            if found := order.arrangement(self._batches, self._schema.names, forward, back):
                self._sort, remark = True, f"; {found}, so fed in time order"
            elif 3 * back > forward and not self._sort:
                remark = "; many rows are out of time order, which --order time would sort"
        self.in_file_order = not self._sort
        bad = f" ({self.bad_rows:,} bad)" if self.bad_rows else ""
        self._tell(f"{self.rows:,} row{'s' * (self.rows != 1)}{bad}; {interpreter.describe()}{remark}")

    def _tell(self, message: str) -> None:
        self._options.notify(f"{self._name}: {message}")

    def _parse(self, read: Callable[[Complaints], Iterator[Block]], keep_blank: bool) -> Interpreter:
        reshape, interpreter, complaints = None, None, Complaints(self._options.notify)
        for block in read(complaints):
            for note in block.notes:
                self._tell(note)
            if not len((block := block if keep_blank else without_blank_rows(block)).lines):
                continue
            if reshape is None:
                reshape = Reshaper(block, self._options, self._tell, keep_blank)
                self._options, self.targets_a_row = reshape.options, reshape.targets_a_row
            if not len((block := reshape(block)).lines):
                continue
            if interpreter is None:
                interpreter = Interpreter(
                    block, self._options, lambda problem: complaints.add(f"{self._name}: {problem}"), self._tell
                )
            batch = interpreter.interpret(block)
            self._schema = batch.schema
            self._states_noise |= any((batch[name].to_numpy() != NOT_GIVEN).any() for name in _sigmas(batch.schema))
            for first in range(0, len(batch), BLOCK_ROWS):
                part = batch.slice(first, BLOCK_ROWS).serialize()
                self._extents.append((self._spool.tell(), self._spool.write(part)))
        complaints.summarise(self._name)
        if interpreter is None:
            raise KalmandError("the file has no rows with a position")
        if interpreter.bad_rows == interpreter.rows:
            raise KalmandError(f"no row can be used with {interpreter.describe()}; {_ADVICE}")
        return interpreter

    def _batches(self) -> Iterator[Any]:
        # A format has a place for the noise even where the file never states it.
        unused = [] if self._states_noise else _sigmas(self._schema)
        kept = [name for name in self._schema.names if name not in unused]
        for start, size in self._extents:
            self._spool.seek(start)
            yield pa.ipc.read_record_batch(pa.py_buffer(self._spool.read(size)), self._schema).select(kept)

    def chunks(self) -> Iterator[Chunk]:
        batches = self._batches()
        if self._sort:
            table = order.in_time_order(pa.Table.from_batches(batches), self._newest_first)
            batches = iter(table.combine_chunks().to_batches(BLOCK_ROWS))
        return self._scans(batches) if self._options.scans else self._runs(batches)

    def _runs(self, batches: Iterator[Any]) -> Iterator[Chunk]:
        """A batch holds measurements of one shape, so it ends where the shape changes."""
        shapes = np.array([0 if form == GEODETIC else len(form) for form in self._forms])
        for batch in batches:
            edges = np.flatnonzero(np.diff(shapes[batch["form"].to_numpy()])) + 1
            for start, end in pairwise([0, *edges.tolist(), len(batch)]):
                yield self._chunk(batch.slice(start, end - start))

    def _scans(self, batches: Iterator[Any]) -> Iterator[Chunk]:
        """A scan is a run of rows with one time and one sensor. A row without a time stays in the scan it is in."""
        held = None
        for batch in batches:
            held = batch if held is None else pa.Table.from_batches([held, batch]).combine_chunks().to_batches()[0]
            t = held["t"].to_numpy()
            timed = np.flatnonzero(np.isfinite(t))
            changes = np.diff(t[timed]) != 0
            if "sensor" in held.schema.names:
                sensors = held["sensor"].to_numpy(zero_copy_only=False)[timed]
                changes |= sensors[1:] != sensors[:-1]
            start = 0
            for end in timed[1:][changes].tolist():
                yield self._chunk(held.slice(start, end - start))
                start = end
            held = held.slice(start)
        if held is not None:
            yield self._chunk(held)

    def _chunk(self, rows: Any) -> Chunk:
        layout, names = self._layout, rows.schema.names
        forms, t = rows["form"].to_numpy(), rows["t"].to_numpy().copy()
        timed = int(np.argmax(np.isfinite(t)))
        form, scan_time = self._forms[forms[timed]], float(t[timed])
        sensor: str | list[str] = layout.sensor or DEFAULT_SENSOR
        if "sensor" in names:
            sensors = [name or DEFAULT_SENSOR for name in _texts(rows["sensor"])]
            sensor = sensors[timed] if self._options.scans else sensors
        if self._options.scans and (vacant := rows["vacant"].to_numpy(zero_copy_only=False)).any():
            rows, forms, t = rows.filter(pa.array(~vacant)), forms[~vacant], t[~vacant]
        batch = Batch(None, t, _stack(rows, form), form == GEODETIC, sensor, _sigma(rows, form))
        for index in np.unique(forms).tolist() if layout.mixed and not self._options.scans else ():
            if (other := self._forms[index]) != form:  # of the same shape, as a range and an azimuth are beside x and y
                _overlay(batch, forms == index, _stack(rows, other), _sigma(rows, other))
        if layout.velocity and (form == layout.position or not layout.mixed):
            batch.velocity = _velocity(rows, layout.velocity, len(form))
            batch.velocity_sigma = rows["velocity_sigma"].to_numpy().copy() if "velocity_sigma" in names else None
        batch.site = _stack(rows, layout.site) if layout.site else None
        batch.site_heading = rows["site_heading"].to_numpy().copy() if "site_heading" in names else None
        batch.u = _stack(rows, inputs) if (inputs := tuple(role for role in INPUTS if role in names)) else None
        batch.attributes = self._attributes.of(rows)
        if self._options.scans:
            t[:] = batch.scan_time = scan_time
        else:
            batch.id = _texts(rows["id"]) if "id" in names else [ONLY_TRACK] * len(rows)
        truth = ("true_lat", "true_lon", "true_alt") if "true_lat" in layout.truth else layout.truth
        return Chunk(batch, rows["row"].to_numpy(), rows["clock"].to_numpy(), _stack(rows, truth) if truth else None)


def _sigmas(schema: Any) -> list[str]:
    return [name for name in schema.names if name.startswith("sigma_")]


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
