"""The columns that travel with a track: those that the user keeps, and those that the format itself gives."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.feeds.heights import REFERENCE
from kalmand_clients.recordings.cells.numbers import is_text
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.meaning.roles import is_called
from kalmand_clients.recordings.meaning.values import trimmed, unguarded
from kalmand_protocols import KalmandError

_NAMES = ("name", "callsign")
_PREFIX = "attribute "
# A leading zero or a sixteenth digit would be lost in a number, so such a column stays text.
_WHOLE = r"-?(0|[1-9]\d{0,14})"


class Attributes:
    """A kept column is stored as text. It is given as numbers or booleans if all its cells, in the whole file, are."""

    def __init__(
        self, first: Block, keep: Sequence[str], decimal: str, keep_names: bool, named: dict[str, str]
    ) -> None:
        """`named` has the columns that are attributes by their role."""
        own = {*first.attributes, *({REFERENCE} - first.cells.keys())}
        self._columns = named | {name: _column_named(name, first) for name in keep if name not in {*own, *named}}
        for name in _NAMES if keep_names else ():
            texts = [column for column, cells in first.cells.items() if is_called(column, name) and is_text(cells)]
            if texts and name not in own:
                self._columns.setdefault(name, texts[0])
        marks = decimal + "," * first.semicolons
        real = rf"{_WHOLE}([{marks}]\d*)?([eE][-+]?\d\d?)?"
        patterns = {"int64": _WHOLE, "float64": real, "bool": "(?i:true|false)"}
        self._types = {name: dict(patterns) if name in keep else {} for name in self._columns}
        self._given = {*keep, *self._columns}

    def stored(self, block: Block) -> dict[str, Any]:
        columns = dict(block.attributes)
        self._given.update(name for name, cells in columns.items() if cells.null_count < len(cells))
        for name, column in self._columns.items():
            cells = block.cells[column]
            try:
                texts = pc.if_else(pc.is_null(cells, nan_is_null=True), None, cells.cast(pa.string()))
            except pa.ArrowException:
                raise KalmandError(f"the column {column!r} cannot be kept: it is neither text nor numbers") from None
            columns[name] = texts = unguarded(trimmed(pc.utf8_rtrim(texts, "\0")))
            self._types[name] = {
                kind: pattern
                for kind, pattern in self._types[name].items()
                if pc.all(pc.match_substring_regex(texts, f"^{pattern}$"), min_count=0).as_py()
            }
        return {_PREFIX + name: cells for name, cells in columns.items()}

    def of(self, rows: Any) -> dict[str, list[Any]] | None:
        """From rows that have the stored columns."""
        names = [name.removeprefix(_PREFIX) for name in rows.schema.names if name.startswith(_PREFIX)]
        return {name: self._values(name, rows[_PREFIX + name]) for name in names if name in self._given} or None

    def _values(self, name: str, cells: Any) -> list[Any]:
        if kind := next(iter(self._types.get(name, ())), None):
            cells = pc.replace_substring(cells, ",", ".").cast(kind)
        values: list[Any] = cells.to_pylist()
        return values


def _column_named(name: str, block: Block) -> str:
    alike = [column for column in block.cells if is_called(column, name)]
    if name in block.cells or len(alike) == 1:
        return name if name in block.cells else alike[0]
    known = ", ".join([*block.attributes, *block.cells][:40])
    raise KalmandError(f"there is no column {name!r} to keep; there are {known}")
