"""A table of measurements. It is parsed once, into a temporary file that is then read in bounded memory."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyarrow as pa

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings import order
from kalmand_clients.recordings.chunk import Chunk
from kalmand_clients.recordings.formats import detect_format, read_blocks
from kalmand_clients.recordings.formats.block import BLOCK_ROWS
from kalmand_clients.recordings.interpret import Interpreter, without_blank_rows
from kalmand_clients.recordings.layout import check_roles
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source
from kalmand_protocols import DEFAULT_SENSOR, Batch, KalmandError
from kalmand_protocols.columns import Floats

ONLY_TRACK = "track"
"""The id in a file that has no id column."""


class Table:
    def __init__(
        self, source: Source, options: ReadOptions, resources: ExitStack, advance: Callable[[int], None]
    ) -> None:
        check_roles(options)
        self._options = options
        self._spool = resources.enter_context(tempfile.SpooledTemporaryFile(1 << 22))  # noqa: SIM115
        self._extents: list[tuple[int, int]] = []
        try:
            interpreter = self._parse(source, advance)
        except KalmandError as error:
            raise error if str(error).startswith(f"{source.name}: ") else source.error(str(error)) from None
        self.rows, self.bad_rows, self._layout = interpreter.rows, interpreter.bad_rows, interpreter.layout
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
        source.tell(f"{self.rows:,} rows{bad}; {interpreter.describe()}{remark}")

    def _parse(self, source: Source, advance: Callable[[int], None]) -> Interpreter:
        options, interpreter = self._options, None
        complaints = Complaints(options.notify)
        for block in read_blocks(source, options.format or detect_format(source), options, complaints):
            if len((block := without_blank_rows(block)).lines):
                interpreter = interpreter or Interpreter(
                    block, options, lambda problem: complaints.add(f"{source.name}: {problem}")
                )
                batch = interpreter.interpret(block)
                self._schema = batch.schema
                for first in range(0, len(batch), BLOCK_ROWS):
                    part = batch.slice(first, BLOCK_ROWS).serialize()
                    self._extents.append((self._spool.tell(), self._spool.write(part)))
            advance(source.position)
        complaints.summarise(source.name)
        if interpreter is None:
            raise source.error("the file has no rows with a position")
        if interpreter.bad_rows == interpreter.rows:
            raise source.error(f"no row can be used with {interpreter.describe()}")
        return interpreter

    def _batches(self) -> Iterator[Any]:
        for start, size in self._extents:
            self._spool.seek(start)
            yield pa.ipc.read_record_batch(pa.py_buffer(self._spool.read(size)), self._schema)

    def chunks(self) -> Iterator[Chunk]:
        batches = self._batches()
        if self._sort:
            table = order.in_time_order(pa.Table.from_batches(batches), self._newest_first)
            batches = iter(table.combine_chunks().to_batches(BLOCK_ROWS))
        return self._scans(batches) if self._options.scans else map(self._chunk, batches)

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

        def stack(roles: tuple[str, ...]) -> Floats | None:
            columns = [rows[role].to_numpy() if role in names else np.full(len(rows), np.nan) for role in roles]
            return np.column_stack(columns) if columns else None

        t = rows["t"].to_numpy().copy()
        batch = Batch(None, t, stack(layout.position), layout.geodetic, self._options.sensor or DEFAULT_SENSOR)
        batch.sigma, batch.velocity = stack(layout.sigma), stack(layout.velocity)
        if "course" in layout.velocity and batch.velocity is not None:
            speed, course = batch.velocity[:, 0].copy(), np.radians(batch.velocity[:, 1])
            batch.velocity[:, 0], batch.velocity[:, 1] = speed * np.sin(course), speed * np.cos(course)
        if batch.velocity is not None and (lacking := len(layout.position) - len(layout.velocity)) > 0:
            batch.velocity = np.pad(batch.velocity, ((0, 0), (0, lacking)), constant_values=np.nan)
        if "sensor" in names:
            batch.sensor = [name or DEFAULT_SENSOR for name in _texts(rows["sensor"])]
        if self._options.scans:
            timed = int(np.argmax(np.isfinite(t)))
            t[:] = batch.scan_time = float(t[timed])
            batch.sensor = batch.sensor if isinstance(batch.sensor, str) else batch.sensor[timed]
        else:
            batch.id = _texts(rows["id"]) if "id" in names else [ONLY_TRACK] * len(rows)
        truth = ("true_lat", "true_lon", "true_alt") if "true_lat" in layout.truth else layout.truth
        return Chunk(batch, rows["row"].to_numpy(), rows["clock"].to_numpy(), stack(truth))


def _texts(column: Any) -> list[str]:
    texts: list[str] = column.to_numpy(zero_copy_only=False).tolist()
    return texts
