"""The one reader behind `run`, `replay`, `tune` and the rest."""

import os
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Self

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.capture import MAGIC, Capture
from kalmand_clients.recordings.chunk import Chunk, join
from kalmand_clients.recordings.formats import detect_format, read_blocks
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.progress import progress_bar
from kalmand_clients.recordings.source import Source
from kalmand_clients.recordings.tabular import Table
from kalmand_protocols import KalmandError

if TYPE_CHECKING:
    from kalmand_clients.recordings.surveillance import Surveillance


class Recording:
    """A file, or an Arrow table, that has been checked from end to end. Iterate over it, as often as needed."""

    def __init__(self, path: Any, options: ReadOptions) -> None:
        self.path = path if isinstance(path, str) else None
        self._progress = options.progress
        with ExitStack() as resources:
            if isinstance(path, str):
                source = Source(path, options, resources)
                self.name = source.name
                with source.decoding(), progress_bar("Reading", source.size, options.progress) as advance:
                    self._content = _read_file(source, options, resources, advance)
            else:
                from kalmand_clients.recordings.formats.tables.arrow import table_blocks

                self.name = "the table"
                self._content = Table(self.name, lambda _: table_blocks(path), options, resources, keep_blank=True)
            self.close = weakref.finalize(self, resources.pop_all().close)
        self.rows = self._content.rows
        self.bad_rows = self._content.bad_rows
        self.targets_a_row: int = getattr(self._content, "targets_a_row", 1)
        """How many of `rows` each row of a table in memory gives: more than one if it has several targets."""
        self.in_file_order = self._content.in_file_order
        """False when the chunks come sorted by time, so that their `rows` do not simply count up."""

    def __iter__(self) -> Iterator[Chunk]:
        done = 0
        with progress_bar("Rows", self.rows, self._progress) as advance:
            for chunk in self._content.chunks():
                yield chunk
                done += len(chunk)
                advance(done)

    def read_all(self) -> Chunk:
        """Every row as one chunk, in the order of iteration. Scans keep their own times in `batch.t`."""
        chunks = [chunk for chunk in self if chunk.batch.width]  # a capture may have attributes alone
        if len({chunk.shape for chunk in chunks}) != 1:
            problem = "mixes measurements of different shapes" if chunks else "is empty"
            raise KalmandError(f"{self.name}: the recording {problem}, so it cannot be read as one table")
        return join(chunks)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _read_file(
    source: Source, options: ReadOptions, resources: ExitStack, advance: Callable[[int], None]
) -> Capture | Surveillance | Table:
    def read(complaints: Complaints) -> Iterator[Block]:
        for block in read_blocks(source, name, options, complaints):
            yield block
            advance(source.position)

    if source.head.startswith(MAGIC):
        return Capture(source, options, advance)
    if (name := options.format or detect_format(source)) == "asterix":
        from kalmand_clients.recordings.surveillance import Surveillance

        return Surveillance(source, options, resources, advance)
    return Table(source.name, read, options, resources)


def open_recording(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Recording:
    """Open a file, or standard input as `-`. Raises `KalmandError` with the cause and the fix."""
    return Recording(os.fspath(path), options or ReadOptions())


def read_all(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Chunk:
    with open_recording(path, options) as recording:
        return recording.read_all()
