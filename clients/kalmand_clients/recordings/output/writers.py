"""Tables to a file or to standard output. A file appears whole or not at all."""

import gzip
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import IO, Any, Self, cast

import numpy as np
import pyarrow as pa

from kalmand_clients.recordings.formats.block import BLOCK_ROWS
from kalmand_clients.recordings.output.encoders import ENCODERS, Csv, Encoder
from kalmand_protocols import KalmandError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once the block has ended well."""
    if path.exists() and not path.is_file():  # a device or a pipe; a directory fails here, by its name
        with path.open("wb") as file:
            yield file
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        file = draft.open("xb")
    except OSError as error:
        raise KalmandError(f"cannot write {path}: {error.strerror}") from None
    try:
        with file:
            yield file
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


class Writer:
    """Use it in a `with` block: after an exception, a file that was there before is left as it was."""

    def __init__(self, encoder: Encoder, resources: ExitStack) -> None:
        self._encoder: Encoder | None = encoder
        self._resources = resources
        self._names: list[str] | None = None

    def write(self, columns: Mapping[str, Any]) -> None:
        """Add rows. A column is a 1-D array or a list; NaN and None are missing values.

        The first call sets the table's columns, and a later one may leave some out.
        """
        assert self._encoder is not None, "the writer is closed"
        arrays = {name: _arrow(values) for name, values in columns.items()}
        self._names = self._names or list(arrays)
        if extra := [name for name in arrays if name not in self._names]:
            raise KalmandError(f"the columns {', '.join(extra)} came after the table's first rows were written")
        rows = len(next(iter(arrays.values())))
        whole = {name: arrays[name] if name in arrays else pa.nulls(rows, pa.float64()) for name in self._names}
        for first in range(0, max(rows, 1), BLOCK_ROWS):
            self._encoder.write({name: array.slice(first, BLOCK_ROWS) for name, array in whole.items()})

    def close(self) -> None:
        encoder, self._encoder = self._encoder, None
        with self._resources:
            if encoder is not None:
                encoder.finish()
                encoder.file.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if error is None:
            self.close()
            return
        with suppress(Exception):  # Parquet's writer must let go of the file before that is removed
            if self._encoder is not None and self._encoder.file is not getattr(sys.stdout, "buffer", None):
                self._encoder.finish()
        self._resources.__exit__(kind, error, trace)


def _arrow(values: Any) -> Any:
    if isinstance(values, pa.Array):
        return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        return pa.array(values, mask=np.isnan(values))
    if isinstance(values, np.ndarray) and values.dtype.kind in "UT":
        values = values.tolist()
    array = pa.array(values, from_pandas=True)
    return array.cast(pa.string()) if pa.types.is_null(array.type) else array


def open_writer(path: PathLike | None = None, *, inputs: Iterable[PathLike | None] = ()) -> Writer:
    """A writer for the format that the extension names, or for CSV on standard output.

    It refuses to write over any of `inputs`.
    """
    if path is None or os.fspath(path) in ("-", "/dev/stdout"):
        sys.stdout.flush()
        return Writer(Csv(sys.stdout.buffer), ExitStack())
    path = Path(path)
    name = path.name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix or ".csv"
    if suffix not in ENCODERS:
        raise KalmandError(f"cannot tell a format from the name {path}; end it with one of {', '.join(ENCODERS)}")
    for other in filter(None, inputs):
        with suppress(OSError, ValueError):
            if os.path.samestat(path.stat(), os.fstat(sys.stdin.fileno()) if other == "-" else os.stat(other)):
                raise KalmandError(f"{path} is the input; give the output another name")
    resources = ExitStack()
    file = resources.enter_context(replacing(path))
    if name.endswith(".gz"):
        file = cast(IO[bytes], resources.enter_context(gzip.GzipFile("", "wb", 3, file, mtime=0)))
    return Writer(ENCODERS[suffix](file), resources)
