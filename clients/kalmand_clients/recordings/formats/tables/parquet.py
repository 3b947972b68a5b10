"""Parquet and GeoParquet, a few rows at a time."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import BLOCK_ROWS, Block
from kalmand_clients.recordings.formats.tables.arrow import arrow_blocks
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    try:
        file = pq.ParquetFile(source.binary(random_access=True), pre_buffer=False, buffer_size=1 << 20)
        schema = file.schema_arrow.with_metadata(file.metadata.metadata or {})
        yield from arrow_blocks(schema, file.iter_batches(BLOCK_ROWS, use_threads=False))
    except (pa.ArrowException, OSError) as error:
        raise source.error(f"the Parquet data is damaged or cut short ({str(error).strip()})") from None
