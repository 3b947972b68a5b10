"""Arrow data as blocks: from a Parquet file, or from a table in memory."""

from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.recordings.formats.block import BLOCK_ROWS, Block
from kalmand_clients.recordings.formats.json.records import axis_names
from kalmand_clients.recordings.formats.tables.geometry import coordinates, crs_text, geometry_of, is_geographic


def table_blocks(table: Any) -> Iterator[Block]:
    parts = (table.slice(first, BLOCK_ROWS).combine_chunks() for first in range(0, len(table), BLOCK_ROWS))
    return arrow_blocks(table.schema, (batch for part in parts for batch in part.to_batches()))


def arrow_blocks(schema: Any, batches: Iterable[Any]) -> Iterator[Block]:
    geometry, crs = geometry_of(schema)
    in_degrees, widths = is_geographic(crs), dict[str, int]()
    first = 1
    for batch in batches:
        cells: dict[str, Any] = {}
        for name, column in zip(batch.schema.names, batch.columns, strict=True):
            if name != geometry:
                _add(cells, name, column, widths)
        if geometry is not None:
            cells = coordinates(batch[geometry], in_degrees, cells)
        yield Block(cells, range(first, first + len(batch)), place="row", crs=None if in_degrees else crs_text(crs))
        first += len(batch)


def _add(cells: dict[str, Any], name: str, column: Any, widths: dict[str, int]) -> None:
    """`widths` keeps the lengths that lists have in the first rows, so that every block gets the same columns."""
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        _add(cells, name, column.storage, widths)
    elif pa.types.is_dictionary(kind):
        _add(cells, name, _texts(column.dictionary).take(column.indices), widths)
    elif pa.types.is_struct(kind):
        for member, values in zip(kind, column.flatten(), strict=True):
            _add(cells, f"{name}.{member.name}", values, widths)
    elif pa.types.is_floating(getattr(kind, "value_type", pa.null())):
        width = widths.setdefault(name, pc.max(pc.list_value_length(column)).as_py() or 0)
        if width in (2, 3):
            numbers = pc.list_slice(column.cast(pa.list_(pa.float64())), 0, width, return_fixed_size_list=True)
            cells |= {axis: pc.list_element(numbers, at) for at, axis in enumerate(axis_names("", name, width)[:width])}
    elif not pa.types.is_nested(kind):
        cells.setdefault(name, _texts(column))


def _texts(column: Any) -> Any:
    """Numbers and times stay as they are."""
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_temporal(kind):
        return column
    try:
        return pc.cast(column, pa.string())
    except pa.ArrowException:  # raw bytes, such as a UUID
        texts = [v.hex() if isinstance(v, bytes) else None if v is None else str(v) for v in column.to_pylist()]
        return pa.array(texts, pa.string())
