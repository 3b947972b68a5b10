"""The one reader behind `run`, `replay`, `tune` and the rest."""

import os
import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Self

from kalmand_clients.recordings.capture import MAGIC, Capture
from kalmand_clients.recordings.chunk import Chunk, join
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.progress import progress_bar
from kalmand_clients.recordings.source import Source
from kalmand_clients.recordings.tabular import Table
from kalmand_protocols import KalmandError


class Recording:
    """A file that has been checked from end to end. Iterate over it, as often as needed, for its chunks."""

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.path = path
        self._progress = options.progress
        with ExitStack() as resources:
            source = Source(path, options, resources)
            with source.decoding(), progress_bar("Reading", source.size, options.progress) as advance:
                self._content = (
                    Capture(source, options, advance)
                    if source.head.startswith(MAGIC)
                    else Table(source, options, resources, advance)
                )
            self.close = weakref.finalize(self, resources.pop_all().close)
        self.name = source.name
        self.rows = self._content.rows
        self.bad_rows = self._content.bad_rows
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
        chunks = list(self)
        if len({chunk.shape for chunk in chunks}) != 1:
            problem = "mixes measurements of different shapes" if chunks else "is empty"
            raise KalmandError(f"{self.name}: the recording {problem}, so it cannot be read as one table")
        return join(chunks)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_recording(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Recording:
    """Open a file, or standard input as `-`. Raises `KalmandError` with the cause and the fix."""
    return Recording(os.fspath(path), options or ReadOptions())


def read_all(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Chunk:
    with open_recording(path, options) as recording:
        return recording.read_all()
