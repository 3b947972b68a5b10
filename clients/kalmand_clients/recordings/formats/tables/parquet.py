"""Parquet and GeoParquet, a few rows at a time."""

import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import BLOCK_ROWS, Block
from kalmand_clients.recordings.formats.tables.arrow import arrow_blocks
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source


def _native_geometry(file: Any) -> dict[bytes, bytes]:
    """A column of Parquet's own geometry types, described as GeoParquet would. It is in degrees unless it says."""
    for column in file.schema:
        if (kind := json.loads(column.logical_type.to_json())).get("Type") in ("Geometry", "Geography"):
            crs = kind.get("crs") or "OGC:CRS84"
            if isinstance(crs, str) and crs.startswith("projjson:"):
                crs = (file.metadata.metadata or {}).get(crs.partition(":")[2].encode(), b"").decode(errors="replace")
            crs = crs.replace("srid:", "EPSG:") if isinstance(crs, str) else crs
            return {
                b"geo": json.dumps({"primary_column": column.path, "columns": {column.path: {"crs": crs}}}).encode()
            }
    return {}


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    try:
        file = pq.ParquetFile(source.binary(random_access=True), pre_buffer=False, buffer_size=1 << 20)
        schema = file.schema_arrow.with_metadata(_native_geometry(file) | (file.metadata.metadata or {}))
        yield from arrow_blocks(schema, file.iter_batches(BLOCK_ROWS, use_threads=False))
    except (pa.ArrowException, OSError) as error:
        raise source.error(f"the Parquet data is damaged or cut short ({str(error).strip()})") from None
