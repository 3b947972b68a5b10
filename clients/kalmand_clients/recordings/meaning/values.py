"""A block's cells, by role, as text or as numbers in SI units and degrees."""

import unicodedata
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.recordings.cells.numbers import is_text, parse_numbers
from kalmand_clients.recordings.cells.times import TimeParser, as_time_of_day
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.meaning.layout import Layout
from kalmand_clients.recordings.meaning.roles import ROLES, Column, key_of
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.units import KNOT, PACKED, UNITS
from kalmand_protocols import KalmandError
from kalmand_protocols.columns import Floats

_PAIR = r"^(?:geo:)?[(\[]?\s*(?P<lat>[^,;]+?)\s*[,;]\s*(?P<lon>[^,;]+?)\s*[)\]]?$"
_SPACED_PAIR = r"^([-+]?[0-9]+\.[0-9]+)\s+([-+]?[0-9]+\.[0-9]+)$"
_WKT_POINT = r"(?i)^(?:SRID=\d+;)?POINT ?Z? ?\(\s*([^\s)]+)\s+([^\s)]+).*$"
_AIS_NO_SPEED = 102.3 * KNOT
_WEEK, _GPS_EPOCH = 604_800.0, 315_964_800.0 - 18
"""In Unix time, less the leap seconds by which GPS time has led UTC since 2017."""
TIME_PARTS = ("time_fraction", "gps_week", "age")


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
    clock = [pc.replace_substring_regex(part, r"^(\d(\.\d*)?)$", r"0\1") for part in parts]
    if key_of(column.parts[0]).startswith("h"):  # hours, with no date
        return pc.binary_join_element_wise(*clock, ":")
    date, clock = pc.binary_join_element_wise(*parts[:3], "-"), clock[3:]
    if not clock:
        return date
    return pc.binary_join_element_wise(date, pc.binary_join_element_wise(*clock, *["00"] * (6 - len(parts)), ":"), " ")


def time_cells(block: Block, column: Column, date: Column | None) -> Any:
    """With a `date`, the column holds times of day."""
    cells = cells_of(block, column)
    if column.unit == "hhmm":
        cells = pc.binary_join_element_wise(cells.cast(pa.string()), "00", "")
    if column.unit in PACKED["time"] or date:
        cells = as_time_of_day(cells, packed=column.unit in PACKED["time"])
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


def day_starts(block: Block, column: Column, options: ReadOptions) -> Floats:
    """In seconds, from dates or from numbers of days."""
    cells = cells_of(block, column)
    if not pa.types.is_temporal(cells.type):
        cells = pc.replace_substring_regex(cells.cast(pa.string()), r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3")
        if np.isfinite(days := parse_numbers(cells, ".", "ratio")).any():
            return 86_400 * days
    return TimeParser("day", column.name, None, ".", options).parse(cells)


def time_offsets(block: Block, layout: Layout, options: ReadOptions) -> Floats:
    """What the other parts of each row's time add to its `time` column."""
    offsets = np.zeros(len(block.lines))
    for role, part in numbers(block, layout, list(TIME_PARTS), whole=False).items():
        offsets += _GPS_EPOCH + _WEEK * part if role == "gps_week" else np.nan_to_num(-part if role == "age" else part)
    return offsets + day_starts(block, layout.columns["day"], options) if "day" in layout.columns else offsets


def numeric_roles(layout: Layout) -> list[str]:
    return [
        role for role in layout.columns if ROLES[role][0] not in ("text", "time") and role not in (*TIME_PARTS, "day")
    ]


def numbers(block: Block, layout: Layout, roles: list[str], *, whole: bool = True) -> dict[str, Floats]:
    """Those of `roles` that have a column; latitude and longitude whole, however they are spread over columns."""
    columns = layout.columns
    values = {role: numbers_of(block, columns[role], role, layout.decimal) for role in roles if role in columns}
    if "latlon" in columns and whole:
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
    if not pc.all(pc.string_is_ascii(names), min_count=0).as_py():  # an accent may be a character of its own
        names = pa.array([unicodedata.normalize("NFC", name) for name in names.to_pylist()], pa.string())
    return pc.replace_substring_regex(names, r"^(\d+)\.0+$", r"\1").take(coded.indices)


def codes_of(cells: Any) -> Any:
    """A number for each distinct text."""
    return identifiers(cells).dictionary_encode().indices.to_numpy().astype(np.int64)
