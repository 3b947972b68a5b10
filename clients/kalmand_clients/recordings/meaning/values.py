"""A block's cells, by role, as text or as numbers in SI units and degrees."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.recordings.cells.numbers import is_text, parse_numbers
from kalmand_clients.recordings.cells.times import as_time_of_day
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.meaning.layout import Layout
from kalmand_clients.recordings.meaning.roles import ROLES, Column
from kalmand_clients.units import KNOT, UNITS
from kalmand_protocols import KalmandError
from kalmand_protocols.columns import Floats

_PAIR = r"^[(\[]?\s*(?P<lat>[^,;]+?)\s*[,;]\s*(?P<lon>[^,;]+?)\s*[)\]]?$"
_SPACED_PAIR = r"^([-+]?[0-9]+\.[0-9]+)\s+([-+]?[0-9]+\.[0-9]+)$"
_WKT_POINT = r"(?i)^(?:SRID=4326;)?POINT ?Z? ?\(\s*([^\s)]+)\s+([^\s)]+).*$"
_AIS_NO_SPEED = 102.3 * KNOT


def trimmed(cells: Any) -> Any:
    if not is_text(cells):
        return cells
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.equal(cells, ""), None, cells)


def is_empty(cells: Any) -> Any:
    return pc.is_null(cells, nan_is_null=True).to_numpy(zero_copy_only=False)


def cells_of(block: Block, column: Column, dimension: str = "text") -> Any:
    if not column.parts:
        return trimmed(block.cells[column.name])
    parts = [trimmed(block.cells[name]).cast(pa.string()) for name in column.parts]
    if dimension == "angle":
        return pc.binary_join_element_wise(*parts, " ")
    date = pc.binary_join_element_wise(*parts[:3], "-")
    if len(parts) == 3:
        return date
    clock = [pc.replace_substring_regex(part, r"^(\d(\.\d*)?)$", r"0\1") for part in parts[3:]]
    return pc.binary_join_element_wise(date, pc.binary_join_element_wise(*clock, *["00"] * (6 - len(parts)), ":"), " ")


def time_cells(block: Block, column: Column, date: Column | None) -> Any:
    """With a `date`, the column holds times of day."""
    cells = cells_of(block, column)
    if column.unit == "hhmmss" or date:
        cells = as_time_of_day(cells, packed=column.unit == "hhmmss")
    if date is None:
        return cells
    days = pc.replace_substring_regex(cells_of(block, date).cast(pa.string()), r"[T ]00:00(:00(\.0*)?)?Z?$", "")
    return pc.binary_join_element_wise(days, cells, " ")


def numbers_of(block: Block, column: Column, role: str, decimal: str) -> Floats:
    dimension = ROLES[role][0]
    cells = cells_of(block, column, dimension)
    if pa.types.is_temporal(cells.type):
        raise KalmandError(f"the column {column.name!r} holds times, so it cannot be {role}")
    values = parse_numbers(cells, decimal, dimension, UNITS[dimension].get(column.unit or "", 1.0))
    with np.errstate(invalid="ignore"):
        if column.unit == "ddmm":
            degrees, minutes = np.divmod(np.abs(values), 100)
            return np.where(minutes < 60, np.copysign(degrees + minutes / 60, values), np.nan)
        # AIS writes "not available" as 360° and 102.3 knots, and phones write it as -1.
        if role == "course":
            values[(values >= 360) | (values == -1)] = np.nan
        elif role == "speed":
            values[(np.abs(values - _AIS_NO_SPEED) < 1e-9) | (values < 0)] = np.nan
    return values


def numeric_roles(layout: Layout) -> list[str]:
    return [role for role in layout.columns if ROLES[role][0] not in ("text", "time")]


def numbers(block: Block, layout: Layout, roles: list[str]) -> dict[str, Floats]:
    """Those of `roles` that have a column; latitude and longitude whole, however they are spread over columns."""
    columns = layout.columns
    values = {role: numbers_of(block, columns[role], role, layout.decimal) for role in roles if role in columns}
    if "latlon" in columns:
        halves = pair(cells_of(block, columns["latlon"]))
        values |= {role: parse_numbers(half, ".", "angle") for role, half in halves.items()}
    for role, negative in (("lat", "S"), ("lon", "W")):
        if role in values and (column := columns.get(f"{role}_hemisphere")):
            flips = pc.starts_with(cells_of(block, column).cast(pa.string()), negative, ignore_case=True)
            flips = pc.fill_null(flips, False).to_numpy(zero_copy_only=False)
            values[role] = np.where(flips, -np.abs(values[role]), values[role])
    return values


def pair(cells: Any) -> dict[str, Any]:
    cells = pc.replace_substring_regex(cells.cast(pa.string()), _SPACED_PAIR, r"\1,\2")
    cells = pc.replace_substring_regex(cells, _WKT_POINT, r"\2,\1")
    return dict(zip(("lat", "lon"), pc.extract_regex(cells, _PAIR).flatten(), strict=True))


def unguarded(texts: Any) -> Any:
    """Without the apostrophe by which the writers guard against spreadsheet formulas."""
    return pc.replace_substring_regex(texts, r"^'('*[-=+@])", r"\1")


def identifiers(cells: Any) -> Any:
    """Ids as text, without what a spreadsheet or a data frame has added."""
    coded = pc.dictionary_encode(cells, null_encoding="encode")
    names = coded.dictionary
    if pa.types.is_floating(names.type):  # a column of integers with a gap, as pandas saves it
        texts = [None if v is None or v != v else f"{v:.0f}" if v % 1 == 0 else str(v) for v in names.to_pylist()]
        names = pa.array(texts, pa.string())
    names = pc.replace_substring_regex(pc.fill_null(names.cast(pa.string()), ""), r"[\x{200b}\x{feff}]", "")
    # NULs pad fixed-width exports.
    names = unguarded(pc.utf8_rtrim(pc.replace_substring_regex(names, r"\p{Zs}", " "), "\0 "))
    return pc.replace_substring_regex(names, r"^(\d+)\.0+$", r"\1").take(coded.indices)


def codes_of(cells: Any) -> Any:
    """A number for each distinct text."""
    return identifiers(cells).dictionary_encode().indices.to_numpy().astype(np.int64)
