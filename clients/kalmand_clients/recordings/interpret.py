"""Blocks of cells as rows of measurements: one Arrow column a role, in SI units."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.recordings.cells.numbers import MISSING, decimal_mark, is_text, parse_numbers
from kalmand_clients.recordings.cells.times import TimeParser, holds_time_of_day
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.layout import ROLES, choose_layout
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.units import KNOT, UNITS
from kalmand_protocols import NOT_GIVEN, KalmandError
from kalmand_protocols.columns import Floats

_PAIR = r"^[(\[]?\s*(?P<lat>[^,;]+?)\s*[,;]\s*(?P<lon>[^,;]+?)\s*[)\]]?$"
_SPACED_PAIR = r"^([-+]?[0-9]+\.[0-9]+)\s+([-+]?[0-9]+\.[0-9]+)$"
_LIMITS = {"lat": 90.0, "lon": 360.0}
_AIS_NO_SPEED = 102.3 * KNOT


def _trimmed(cells: Any) -> Any:
    if not is_text(cells):
        return cells
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.equal(cells, ""), None, cells)


def without_blank_rows(block: Block) -> Block:
    empty = np.ones(len(block.lines), bool)
    for cells in block.cells.values():
        empty &= _trimmed(cells).is_null().to_numpy(zero_copy_only=False)
        if not empty.any():
            return block
    empty[list(block.damaged)] = False
    kept = np.flatnonzero(~empty)
    damaged = {int(np.searchsorted(kept, row)): reason for row, reason in block.damaged.items()}
    taken = {name: cells.take(kept) for name, cells in block.cells.items()}
    return Block(taken, np.asarray(block.lines)[kept], damaged, block.place, block.semicolons)


class Interpreter:
    """Takes its layout and conventions from a file's first block."""

    def __init__(self, first: Block, options: ReadOptions, complain: Callable[[str], None]) -> None:
        self.layout = choose_layout(list(first.cells), options)
        if "latlon" in self.layout.columns and self._pair(first)["lat"].null_count == len(first.lines):
            self.layout = choose_layout(list(first.cells), options, paired=False)
        columns = self.layout.columns
        if self.layout.polar and options.sensor is None and "sensor" not in columns:
            raise KalmandError("range and azimuth need their radar: name a configured sensor with --sensor")
        if "date" in columns and not holds_time_of_day(self._cells(first, "time")):
            del columns["date"]
        self._numeric = [role for role in columns if ROLES[role][0] not in ("text", "time")]
        measured = [self._cells(first, role) for role in ("time", *self._numeric)]
        self._decimal = options.decimal or decimal_mark(measured, first.semicolons)
        self._times: dict[str, TimeParser] = {
            role: TimeParser(role, columns[role].unit, self._decimal, options)
            for role in ("time", "position_time")
            if role in columns
        }
        self._complain = complain
        self._scans = options.scans
        self.rows = self.bad_rows = 0

    def _cells(self, block: Block, role: str) -> Any:
        return _trimmed(block.cells[self.layout.columns[role].name])

    def _pair(self, block: Block) -> dict[str, Any]:
        cells = pc.replace_substring_regex(self._cells(block, "latlon").cast(pa.string()), _SPACED_PAIR, r"\1,\2")
        return dict(zip(("lat", "lon"), pc.extract_regex(cells, _PAIR).flatten(), strict=True))

    def interpret(self, block: Block) -> Any:
        """A record batch with `row`, `t`, `clock`, `bad` and a column for each other role."""
        columns = self.layout.columns
        cells = {role: self._cells(block, role) for role in columns}
        if "date" in cells:
            cells["time"] = pc.binary_join_element_wise(cells["date"].cast(pa.string()), cells["time"], " ")
        values = {role: parser.parse(cells[role]) for role, parser in self._times.items()}
        for role in self._numeric:
            dimension, unit = ROLES[role][0], columns[role].unit
            if pa.types.is_temporal(cells[role].type):
                raise KalmandError(f"the column {columns[role].name!r} holds times, so it cannot be {role}")
            values[role] = parse_numbers(cells[role], self._decimal, dimension, UNITS[dimension][unit] if unit else 1)
        if "latlon" in cells:
            values |= {role: parse_numbers(half, ".", "angle") for role, half in self._pair(block).items()}
        texts: dict[str, Any] = {role: _identifiers(cells[role]) for role in ("id", "sensor") if role in cells}

        clock = values["time"]
        own = values.get("position_time", clock)
        values["time"] = np.where(np.isfinite(own), own, clock)
        bad = self._check(block, cells, values, texts)
        values[self.layout.position[0]][bad] = np.nan
        for role in self.layout.sigma:
            values[role][cells[role].is_null().to_numpy(zero_copy_only=False)] = NOT_GIVEN
        if "course" in values:  # AIS writes "not available" as 360° and 102.3 knots
            values["course"][values["course"] >= 360] = np.nan
            values["speed"][np.abs(values["speed"] - _AIS_NO_SPEED) < 1e-9] = np.nan
        t = values.pop("time")
        values.pop("position_time", None)
        rows = np.arange(self.rows, self.rows + len(t))
        self.rows += len(t)
        self.bad_rows += int(bad.sum())
        clock = np.where(np.isfinite(clock), clock, t)
        return pa.record_batch({"row": rows, "t": t, "clock": clock, "bad": bad, **texts, **values})

    def _check(self, block: Block, cells: dict[str, Any], values: dict[str, Floats], texts: dict[str, Any]) -> Any:
        """Reports what is wrong, and returns which rows cannot be used."""
        reasons = dict(block.damaged)
        if "id" in texts:
            for row in pc.indices_nonzero(pc.equal(texts["id"], "")).to_pylist():
                reasons.setdefault(row, f"{self.layout.columns['id'].name} is empty")
        remarks = {}
        for role, column in values.items():
            wrong = np.flatnonzero(~np.isfinite(column) | (np.abs(column) > _LIMITS.get(role, np.inf)))
            column[wrong] = np.nan
            needed = role == "time" or (role in self.layout.position and role != "alt")
            origin = role if role in cells else "latlon"
            name = self.layout.columns[origin].name
            if not needed:
                needed = role in self.layout.sigma  # it may be left empty, but one that is given must be a number
                absent = pc.is_null(cells[origin], nan_is_null=not needed)
                wrong = wrong[~absent.to_numpy(zero_copy_only=False)[wrong]]
            for row, cell in zip(wrong.tolist(), cells[origin].take(wrong).to_pylist(), strict=True):
                if needed:
                    problem = "is empty" if cell is None else f"{str(cell)[:40]!r} is not a valid {_noun(role)}"
                    reasons.setdefault(row, f"{name} {problem}")
                elif str(cell).lower() not in MISSING:
                    remarks[row] = f"{name} {str(cell)[:40]!r} is not a {_noun(role)}; the row is used without it"
        for row, reason in sorted((remarks | reasons).items()):
            self._complain(f"{block.place} {block.lines[row]}: {reason}")
        bad = np.zeros(len(block.lines), bool)
        bad[list(reasons)] = True
        return bad

    def describe(self) -> str:
        """What was chosen, for the user to check."""
        parts = [] if "id" in self.layout.columns else ["scans without ids" if self._scans else "one track"]
        for role, column in sorted(self.layout.columns.items(), key=lambda item: list(ROLES).index(item[0])):
            remarks = list(self._times[role].remarks) if role in self._times else []
            if column.assumed and column.unit:
                remarks.append(f"{column.unit} assumed; --unit {role}=UNIT overrides")
            elif column.unit and column.unit not in column.name.lower():
                remarks.append(column.unit)
            parts.append(f"{role}={column.name}" + (f" [{', '.join(remarks)}]" if remarks else ""))
        return ", ".join(parts + ["decimal commas"] * (self._decimal == ","))


def _noun(role: str) -> str:
    return {"time": "time", "position_time": "time", "lat": "latitude", "lon": "longitude"}.get(role, "number")


def _identifiers(cells: Any) -> Any:
    if pa.types.is_floating(cells.type):  # a column of integers with a gap, as pandas saves it
        texts = [None if v is None or v != v else f"{v:.0f}" if v % 1 == 0 else str(v) for v in cells.to_pylist()]
        cells = pa.array(texts, pa.string())
    # NULs pad fixed-width exports, and the apostrophe is the writers' guard against spreadsheet formulas.
    cells = pc.utf8_rtrim(pc.fill_null(cells.cast(pa.string()), ""), "\0 ")
    return pc.replace_substring_regex(cells, r"^'('*[-=+@])", r"\1")
