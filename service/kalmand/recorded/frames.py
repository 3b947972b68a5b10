"""pandas, Polars and Arrow tables, to Arrow and back. A library is imported only if the caller already has."""

import sys
from typing import Any

import pyarrow as pa

from kalmand_protocols import KalmandError


def _is(data: Any, library: str, *classes: str) -> bool:
    return sys.modules.get(library) is not None and isinstance(
        data, tuple(getattr(sys.modules[library], name) for name in classes)
    )


def to_arrow(data: Any) -> Any:
    if _is(data, "pandas", "DataFrame", "Series"):
        return _from_pandas(data if data.ndim == 2 else data.to_frame(data.name or "value"))
    if _is(data, "polars", "DataFrame", "LazyFrame"):
        return data.lazy().collect().to_arrow()
    try:
        return pa.table(data)
    except (TypeError, ValueError, pa.ArrowException) as error:
        kind = type(data).__name__
        raise KalmandError(f"give a path, or a pandas, Polars or Arrow table; this {kind} is none ({error})") from None


def _from_pandas(frame: Any) -> Any:
    """The levels of the index count as columns, if they have names or hold times."""
    columns = [(str(name), values) for name, values in frame.items()]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is not None or values.dtype.kind in "mM":
            columns.append(("time" if name is None else str(name), values))
    fields, arrays = [], []
    for name, values in columns:
        if values.dtype.name == "geometry":
            shapes = pa.table(sys.modules["geopandas"].GeoDataFrame(geometry=values).to_arrow(index=False))
            fields.append(shapes.field(0).with_name(name))
            arrays.append(shapes.column(0))
            continue
        try:
            arrays.append(pa.array(values, from_pandas=True))
        except pa.ArrowException, OverflowError:  # objects of several types
            arrays.append(
                pa.array([None if gap else str(value) for value, gap in zip(values, values.isna(), strict=True)])
            )
        fields.append(pa.field(name, arrays[-1].type))
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


def like(data: Any, table: Any, rows: Any) -> Any:
    """`table` as the same kind of thing as `data`, of whose rows it has those at these positions."""
    if _is(data, "pandas", "DataFrame", "Series"):
        return table.to_pandas().set_axis(data.index if len(rows) == len(data) else data.index[rows])
    if _is(data, "polars", "DataFrame", "LazyFrame"):
        frame = sys.modules["polars"].from_arrow(table)
        return frame.lazy() if _is(data, "polars", "LazyFrame") else frame
    if isinstance(data, pa.RecordBatch):
        return pa.record_batch([column.combine_chunks() for column in table.columns], schema=table.schema)
    return table
