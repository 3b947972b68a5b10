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
from kalmand_clients.recordings.formats.block import BLOCK_ROWS, Block
from kalmand_clients.recordings.meaning.chunking import Chunker
from kalmand_clients.recordings.meaning.interpret import Interpreter, without_blank_rows
from kalmand_clients.recordings.meaning.roles import check_roles
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.shapes.reshaping import Reshaper
from kalmand_protocols import NOT_GIVEN, KalmandError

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
        self.rows, self.bad_rows, options = interpreter.rows, interpreter.bad_rows, self._options
        self._interpreter = interpreter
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
        chunker = Chunker(self._interpreter)
        for batch in batches:
            yield from chunker.chunks(batch)
        yield from chunker.flush()


def _sigmas(schema: Any) -> list[str]:
    return [name for name in schema.names if name.startswith("sigma_")]
