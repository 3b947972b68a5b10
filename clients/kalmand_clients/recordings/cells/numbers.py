"""Cells as numbers, at full precision, however a spreadsheet spelled them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.units import UNITS
from kalmand_protocols import KalmandError
from kalmand_protocols.columns import Floats

PLAIN = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
MISSING = frozenset(("", "nan", "na", "n/a", "null", "none", "nil", "-", "\\n", "ground"))
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\d\s.,]+)")
_SEXAGESIMAL = re.compile(
    r"([nsew+-]?)\s*(\d+(?:\.\d+)?)"
    r"(?:[°: ]\s*(?:(\d+(?:\.\d+)?)(?:['′: ]\s*(?:(\d+(?:\.\d+)?)[\"'′]*)?)?)?)?\s*([nsew]?)"
)


def is_text(cells: Any) -> bool:
    return bool(pa.types.is_string(cells.type))


def as_floats(cells: Any) -> Floats:
    """A writable copy of a column that Arrow can cast; null is NaN."""
    return np.array(pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def decimal_mark(columns: Iterable[Any], semicolons: bool) -> str:
    """The decimal mark that the cells prove. `1,234` alone proves neither."""
    votes = {".": 0, ",": 0}
    unclear = None
    for cells in filter(is_text, columns):
        for cell in cells[:: max(1, len(cells) // 2000)].to_pylist():
            if cell and (last := re.fullmatch(r"[-+−(]?[\d.,\s']*\d([.,])\d+(?:[eE][-+]?\d+)?[-)]?", cell)):
                other = "," if last[1] == "." else "."
                if not _GROUPED[other].fullmatch(cell):
                    votes[last[1]] += 1
                elif last[1] == ",":
                    unclear = cell
    if votes["."] or votes[","] or unclear is None:
        return "," if votes[","] > votes["."] else "."
    if semicolons:
        return ","
    raise KalmandError(f"in {unclear!r} the comma may mark decimals or thousands; say --decimal , or else --decimal .")


def parse_numbers(cells: Any, decimal: str, dimension: str, scale: float = 1.0) -> Floats:
    """Trimmed cells times `scale`; NaN where there is no number."""
    if not is_text(cells):
        return as_floats(cells) * scale
    plain = cells
    if decimal == ",":
        # Points are left to the slow path, where they may turn out to mark thousands.
        plain = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
    try:
        return as_floats(plain) * scale
    except pa.ArrowInvalid:
        easy = pc.fill_null(pc.match_substring_regex(plain, PLAIN), False)
    values = as_floats(pc.if_else(easy, plain, None)) * scale
    odd = pc.indices_nonzero(pc.and_kleene(pc.invert(easy), pc.not_equal(cells, "")))
    values[odd.to_numpy()] = [_parse_odd(cell, decimal, dimension, scale) for cell in cells.take(odd).to_pylist()]
    return values


def _parse_odd(cell: str, decimal: str, dimension: str, scale: float) -> float:
    text = unicodedata.normalize("NFKC", cell.replace("º", "°")).casefold().replace("−", "-")
    if (unit := _WITH_UNIT.fullmatch(text)) and unit[2] in UNITS[dimension]:
        text, scale = unit[1], UNITS[dimension][unit[2]]
    if negative := re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", text):
        text = "-" + (negative[1] or negative[2])
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d{decimal}+-]", "", text)
    text = text.replace(decimal, ".")
    if re.match(PLAIN, text):
        return float(text) * scale
    if dimension == "angle" and (angle := _SEXAGESIMAL.fullmatch(text)):
        degrees, minutes, seconds = (float(part or 0) for part in angle.groups()[1:4])
        if minutes < 60 and seconds < 60:
            return (degrees + minutes / 60 + seconds / 3600) * (-1 if {angle[1], angle[5]} & {"s", "w", "-"} else 1)
    return math.nan
