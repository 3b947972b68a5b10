"""Parquet, a few rows at a time."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import BLOCK_ROWS, Block
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    first = 1
    try:
        file = pq.ParquetFile(source.binary(random_access=True), pre_buffer=False, buffer_size=1 << 20)
        for batch in file.iter_batches(BLOCK_ROWS, use_threads=False):
            cells: dict[str, Any] = {}
            for name, column in zip(batch.schema.names, batch.columns, strict=True):
                _add(cells, name, column)
            yield Block(cells, range(first, first + len(batch)), place="row")
            first += len(batch)
    except (pa.ArrowException, OSError) as error:
        raise source.error(f"the Parquet data is damaged or cut short ({str(error).strip()})") from None


def _add(cells: dict[str, Any], name: str, column: Any) -> None:
    kind = column.type
    if pa.types.is_dictionary(kind):
        _add(cells, name, column.dictionary_decode())
    elif pa.types.is_struct(kind):
        for member, values in zip(kind, column.flatten(), strict=True):
            _add(cells, f"{name}.{member.name}", values)
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_temporal(kind):
        cells[name] = column
    elif not pa.types.is_nested(kind):
        try:
            cells[name] = pc.cast(column, pa.string())
        except pa.ArrowException:  # raw bytes, such as a UUID or a geometry
            cells[name] = pa.array([None if v is None else str(v) for v in column.to_pylist()], pa.string())
