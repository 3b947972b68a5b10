"""What a format's reader yields."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

BLOCK_ROWS = 16384


@dataclass
class Block:
    cells: dict[str, Any]
    """Arrow arrays by column name. Every block of a file has the same names."""
    lines: Sequence[int] | NDArray[np.int64]
    """Where each row is, for messages."""
    damaged: dict[int, str] = field(default_factory=dict)
    """Rows that the format itself shows to be bad, with the reason."""
    place: str = "line"
    semicolons: bool = False
    scans: bool = False
    """The format says that the rows are detections without ids."""
    fixed: bool = False
    """The format, and not the user, has named the columns."""
    attributes: dict[str, Any] = field(default_factory=dict)
    """Arrow arrays of what the format says of each row's target. Every block of a file has the same names."""
    labelled: bool = False
    """Rows of the header name the targets whose positions stand side by side."""
    frame_rate: float | None = None
    crs: str | None = None
    """The reference system of x and y, if the file states one."""
    alt_reference: str | None = None
    """The kind of height that the format has."""
    notes: Sequence[str] = ()
    """What the user should hear of how the block was read."""

    def take(self, rows: NDArray[np.intp]) -> Block:
        """Some rows, in rising order."""
        if len(rows) == len(self.lines):
            return self
        kept = np.flatnonzero(np.isin(rows, list(self.damaged))).tolist()
        return replace(
            self,
            cells={name: cells.take(rows) for name, cells in self.cells.items()},
            attributes={name: cells.take(rows) for name, cells in self.attributes.items()},
            lines=np.asarray(self.lines)[rows],
            damaged={at: self.damaged[int(rows[at])] for at in kept},
        )


def blocks_of(
    names: Sequence[str],
    rows: Iterable[tuple[int, Sequence[Any]]],
    place: str = "line",
    attributes: Mapping[str, str] | None = None,
    alt_reference: str | None = None,
) -> Iterator[Block]:
    """From numbered rows of text or numbers, in which None is an empty cell.

    `attributes` has the names and Arrow types of further cells, which end each row.
    """
    rows = iter(rows)
    while part := list(islice(rows, BLOCK_ROWS)):
        columns = list(zip(*(row for _, row in part), strict=True))
        cells = dict(zip(names, map(_column, columns[: len(names)]), strict=True))
        further = zip((attributes or {}).items(), columns[len(names) :], strict=True)
        said = {name: _column(values).cast(kind) for (name, kind), values in further}
        lines = [number for number, _ in part]
        yield Block(cells, lines, place=place, fixed=True, attributes=said, alt_reference=alt_reference)


def _column(values: Sequence[Any]) -> Any:
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {float}:
        return pa.array(values, pa.float64(), from_pandas=True)
    return pa.array([None if value is None else str(value).encode(errors="replace") for value in values], pa.string())
