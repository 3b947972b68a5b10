"""Blocks of cells as rows of measurements: one Arrow column a role, in SI units."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.feeds.heights import REFERENCE, SEPARATION
from kalmand_clients.feeds.report import DOMAIN
from kalmand_clients.notices import Notify
from kalmand_clients.recordings.attributes import Attributes
from kalmand_clients.recordings.cells.numbers import MISSING
from kalmand_clients.recordings.cells.times import TimeParser
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.judging.judge import UNNAMED, judge_layout
from kalmand_clients.recordings.meaning.accuracy import STATEMENTS, stated_sigmas
from kalmand_clients.recordings.meaning.detections import detection_columns, judge_detections
from kalmand_clients.recordings.meaning.forms import Forms
from kalmand_clients.recordings.meaning.heights import Heights, reference_of
from kalmand_clients.recordings.meaning.roles import CARTESIAN, POLAR, ROLES, SIZES, key_of
from kalmand_clients.recordings.meaning.values import (
    cells_of,
    identifiers,
    is_empty,
    numbers,
    numeric_roles,
    time_cells,
    time_offsets,
    trimmed,
)
from kalmand_clients.recordings.options import ReadOptions
from kalmand_protocols import NOT_GIVEN
from kalmand_protocols.columns import Floats

ONLY_TRACK = "track"
"""The id in a file that has none."""
_LIMITS = {"lat": 90.0, "lon": 360.0, "site_lat": 90.0, "site_lon": 360.0, "score": 1.0}
_MEASURED = ("lat", "lon", *CARTESIAN, *POLAR)
_OTHER_UNITS = {"m": "ft", "ft": "m", "mm": "m", "deg": "rad", "m/s": "kt", "kt": "m/s", "km/h": "m/s", "ft/min": "m/s"}
_ROUNDED = r"^\d[.,]\d+E\+\d\d$"


def without_blank_rows(block: Block) -> Block:
    empty = np.ones(len(block.lines), bool)
    for cells in block.cells.values():
        empty &= trimmed(cells).is_null().to_numpy(zero_copy_only=False)
        if not empty.any():
            return block
    empty[list(block.damaged)] = False
    return block.take(np.flatnonzero(~empty))


class Interpreter:
    """Takes its layout and conventions from a file's first block. `complain` is for rows, `tell` for the file."""

    def __init__(self, first: Block, options: ReadOptions, complain: Notify, tell: Notify) -> None:
        self.layout, sample = judge_layout(first, options, tell)
        judge_detections(sample, self.layout, options, tell)
        self.forms = Forms(self.layout, options, tell)
        columns = self.layout.columns
        named = {"class": columns["class"].name} if "class" in columns else {}
        self.attributes = Attributes(first, options.keep, self.layout.decimal, options.keep_names, named)
        self._times: dict[str, TimeParser] = {
            role: TimeParser(role, columns[role].name, columns[role].unit, self.layout.decimal, options)
            for role in ("time", "position_time")
            if role in columns
        }
        for role, parser in self._times.items():
            parser.settle(self._cells(sample, role))
        kinds = [reference_of(columns[role].name) if role in columns else "" for role in ("alt", "other_alt")]
        self._stated_reference = options.alt_reference if options.alt_reference != "auto" else None
        if stated := self._stated_reference or ("alt" not in options.columns and first.alt_reference):
            kinds[0] = stated
        self._heights = Heights(*kinds) if "alt" in columns else None
        self._unwanted = set() if options.alt_reference else {REFERENCE, SEPARATION, DOMAIN} - set(options.keep)
        self._complain, self._tell = complain, tell
        self._told_of_rounding = False
        self._fixed, self._options = first.fixed, options
        self.scans = options.scans
        self.rows = self.bad_rows = 0
        self.reasons: dict[int, str] = {}
        """Why each bad row of the latest block is bad."""

    def _cells(self, block: Block, role: str) -> Any:
        columns = self.layout.columns
        if role == "time":
            return time_cells(block, columns[role], columns.get("date"))
        return cells_of(block, columns[role], ROLES[role][0])

    def interpret(self, block: Block) -> Any:
        """A record batch with `row`, `t`, `clock`, `bad`, `form`, `vacant` and a column for each other role."""
        layout, count = self.layout, len(block.lines)
        cells = {role: self._cells(block, role) for role in layout.columns}
        values = {role: parser.parse(cells[role]) for role, parser in self._times.items()}
        values |= numbers(block, layout, numeric_roles(layout))
        texts: dict[str, Any] = {role: identifiers(cells[role]) for role in ("id", "sensor") if role in cells}
        if "id" in texts and layout.columns["id"].reason == UNNAMED:
            texts["id"] = pc.if_else(pc.equal(texts["id"], ""), ONLY_TRACK, texts["id"])
        forms, bad = np.zeros(count, np.int8), np.zeros(count, bool)
        if layout.mixed:
            forms, bad = self.forms.assign(texts["sensor"], values)
        clock = values["time"]
        values["time"] = clock + time_offsets(block, layout, self._options)
        clock = clock if "age" in layout.columns else values["time"]
        own = values.get("position_time", values["time"])
        values["time"] = np.where(np.isfinite(own), own, values["time"])
        vacant = np.full(count, self.scans) & np.isfinite(values["time"])  # a scan that found nothing
        for role in (*_MEASURED, "latlon") if self.scans else ():
            vacant &= is_empty(cells[role]) if role in cells else True
        vacant[list(block.damaged)] = False

        reasons = dict(block.damaged) | self._check_ids(texts)
        self._check_numbers(block, cells, values, np.where(bad | vacant, -1, forms), reasons)
        bad[list(reasons)] = True
        bad &= ~vacant
        self.reasons = {row: reasons.get(row, "its sensor is not configured") for row in np.flatnonzero(bad).tolist()}
        for form in self.forms.roles:
            values[form[0]][bad] = np.nan
        for role in values:
            if role.startswith("sigma"):
                values[role][is_empty(cells[role])] = NOT_GIVEN
        if "velocity_sigma" in values:
            values["velocity_sigma"][~(values["velocity_sigma"] > 0)] = NOT_GIVEN
        values |= detection_columns(values)
        values |= stated_sigmas(layout, values, cells, of_boxes=self._options.accuracy)
        block = self._settle_heights(block, texts.get("id"), values)
        t = values.pop("time")
        values.pop("position_time", None)
        rows = np.arange(self.rows, self.rows + count)
        self.rows += count
        self.bad_rows += int(bad.sum())
        clock = np.where(np.isfinite(clock), clock, t)
        marks = {"row": rows, "t": t, "clock": clock, "bad": bad, "form": forms, "vacant": vacant}
        return pa.record_batch({**marks, **texts, **values, **self.attributes.stored(block)})

    def _settle_heights(self, block: Block, ids: Any, values: dict[str, Floats]) -> Block:
        """Leaves one height in `values`. The block's attributes say what it is measured from, if that is wanted."""
        said = block.attributes
        if self._heights:
            values["alt"], kinds = self._heights.merged(ids, values["alt"], values.pop("other_alt", None))
            said = said | {REFERENCE: kinds} if self._stated_reference else {REFERENCE: kinds} | said
        return replace(block, attributes={name: cells for name, cells in said.items() if name not in self._unwanted})

    def _check_ids(self, texts: dict[str, Any]) -> dict[int, str]:
        if "id" not in texts:
            return {}
        name, distinct = self.layout.columns["id"].name, pc.unique(texts["id"])
        if not self._told_of_rounding and len(rounded := distinct.filter(pc.match_substring_regex(distinct, _ROUNDED))):
            self._told_of_rounding = True
            self._tell(
                f"warning: a spreadsheet has rounded the id {rounded[0].as_py()}, so targets may be merged or split; "
                f"export {name} as text"
            )
        nobody = {"": f"{name} is empty"}
        if key_of(name) == "mmsi":
            nobody |= dict.fromkeys(("0", "0" * 9), f"{name} is 0, as in every transponder that was never set up")
        return {
            row: why
            for text, why in nobody.items()
            for row in pc.indices_nonzero(pc.equal(texts["id"], text)).to_pylist()
        }

    def _check_numbers(
        self, block: Block, cells: dict[str, Any], values: dict[str, Floats], forms: Any, reasons: dict[int, str]
    ) -> None:
        """Adds the rows that cannot be used to `reasons`, and reports all that is wrong."""
        remarks = {}
        for role, column in values.items():
            is_wrong = ~np.isfinite(column) | (np.abs(column) > _LIMITS.get(role, np.inf))
            wrong = np.flatnonzero(is_wrong | (column < 0) if role in ("score", *SIZES) else is_wrong)
            column[wrong] = np.nan
            if not len(wrong) or role in STATEMENTS:
                continue
            origin = role if role in cells else "latlon"
            name = self.layout.columns[origin].name
            needed = role == "time" or role in _MEASURED
            if role in _MEASURED:
                wrong = wrong[np.isin(forms[wrong], [at for at, form in enumerate(self.forms.roles) if role in form])]
            elif not needed:
                needed = role.startswith("sigma")  # it may be left empty, but one that is given must be a number
                absent = pc.is_null(cells[origin], nan_is_null=not needed)
                wrong = wrong[~absent.to_numpy(zero_copy_only=False)[wrong]]
            for row, cell in zip(wrong.tolist(), cells[origin].take(wrong).to_pylist(), strict=True):
                if needed:
                    problem = "is empty" if cell is None else f"{str(cell)[:40]!r} is not a valid {_noun(role)}"
                    reasons.setdefault(row, f"{name} {problem}")
                elif str(cell).lower() not in MISSING and not (role in ("speed", "course") and _is_number(cell)):
                    remarks[row] = f"{name} {str(cell)[:40]!r} is not a {_noun(role)}; the row is used without it"
        if "lat" in values:
            for row in np.flatnonzero((values["lat"] == 0) & (values["lon"] == 0)).tolist():
                reasons.setdefault(row, "the position is exactly 0, 0, which a receiver writes when it has no fix")
        for row, reason in sorted((remarks | reasons).items()):
            self._complain(f"{block.place} {block.lines[row]}: {reason}")

    def describe(self) -> str:
        """What was chosen, for the user to check."""
        parts = [] if "id" in self.layout.columns else ["scans without ids" if self.scans else "one track"]
        for role, column in sorted(self.layout.columns.items(), key=lambda item: list(ROLES).index(item[0])):
            if self._fixed and not column.reason and role not in ("id", "time"):
                continue
            remarks = list(self._times[role].remarks) if role in self._times else []
            if column.assumed and column.unit:
                remarks.append(f"{column.unit} assumed; --unit {role}={_OTHER_UNITS.get(column.unit, 'deg')} overrides")
            elif column.unit and (column.reason or column.unit not in column.name.lower()):
                remarks.append(column.unit)
            remarks += [column.reason] * bool(column.reason)
            parts.append(f"{role}={column.name}" + (f" [{', '.join(remarks)}]" if remarks else ""))
        parts += [f"sensor {self.layout.sensor!r}"] * bool(self.layout.sensor)
        return ", ".join(parts + ["decimal commas"] * (self.layout.decimal == ","))


def _noun(role: str) -> str:
    nouns = {"time": "time", "position_time": "time", "lat": "latitude", "lon": "longitude"}
    return (nouns | {"score": "score from 0 to 1"} | dict.fromkeys(SIZES, "size of 0 or more")).get(role, "number")


def _is_number(cell: Any) -> bool:
    """Such as the 360 that stands for an unknown course."""
    return str(cell).lstrip("-").replace(",", ".").replace(".", "", 1).isdigit()
