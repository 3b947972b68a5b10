"""The changes of shape that a table needs before its columns have their roles, settled on its first rows."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from kalmand_clients.notices import Notify, flag
from kalmand_clients.recordings.cells.numbers import is_text, parse_numbers
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.meaning.layout import Layout, NoLayout, NoTime, choose_layout
from kalmand_clients.recordings.meaning.roles import is_frame, is_frame_rate
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.shapes.projection import Projection
from kalmand_clients.recordings.shapes.wide import Wide
from kalmand_protocols import KalmandError

_FRAME = "row number"


def _with_columns(options: ReadOptions, columns: dict[str, str], without: Sequence[str] = ()) -> ReadOptions:
    kept = {role: name for role, name in options.columns.items() if role not in without}
    return replace(options, columns=columns | kept)


def _planned(names: Sequence[str], options: ReadOptions, labelled: bool) -> tuple[Wide, ReadOptions]:
    wide = Wide(names, options, labelled)
    if wide.targets:
        options = _with_columns(options, wide.columns, ["id"])
    if options.frame_rate:
        try:
            choose_layout(wide.names, options)
        except NoTime:
            options = _with_columns(options, {"time": _FRAME})
            wide.names.append(_FRAME)
    return wide, options


def layout_of(names: Sequence[str], options: ReadOptions, *, hinted: bool = True, labelled: bool = False) -> Layout:
    """That which a table with these names would have in the end. Raises `NoLayout`."""
    wide, options = _planned(names, options, labelled)
    return choose_layout(wide.names, options, hinted=hinted)


def _stated_rate(first: Block, options: ReadOptions) -> float | None:
    """Above the table or in a column. It is of use only where the time counts frames."""
    cells = [first.cells[name].cast(pa.string()).unique() for name in first.cells if is_frame_rate(name)]
    rates = [first.frame_rate, *(parse_numbers(each, ".", "ratio")[0] for each in cells if len(each) == 1)]
    if not (rate := next((rate for rate in rates if rate and 0 < rate < 1e12), None)) or "time" in options.units:
        return None
    with suppress(NoLayout):
        time = layout_of(list(first.cells), options, labelled=first.labelled).columns["time"]
        return float(rate) if is_frame(time.name) else None
    return None


def _stated_crs(first: Block) -> str | None:
    """By the format, or before a point's well-known text."""
    texts = (cells.drop_null()[:1].to_pylist() for cells in first.cells.values() if is_text(cells))
    codes = (re.match(r"(?i)\s*SRID=(\d+);", text) for found in texts for text in found)
    return first.crs or next((f"EPSG:{code[1]}" for code in codes if code and code[1] != "4326"), None)


class Reshaper:
    """Call it on each block. Its `options` are the user's, and what the file and the changes have settled."""

    def __init__(self, first: Block, options: ReadOptions, tell: Notify, keep_blank: bool = False) -> None:
        options = replace(options, scans=options.scans or first.scans)
        options = replace(options, frame_rate=options.frame_rate or _stated_rate(first, options))
        self._wide, self.options = _planned(list(first.cells), options, first.labelled)
        self.targets_a_row = max(len(self._wide.targets), 1)
        self._keep_blank, self.rows = keep_blank, 0
        self._projection: Projection | None = None
        if self._wide.targets:
            labels = self._wide.labels
            listed = ", ".join(labels[:8]) + ", …" * (len(labels) > 8)
            choice = f"; {flag('positions', labels[0])} reads only that one" * (len(labels) > 1)
            tell(f"each row has the positions of {len(labels)} target{'s' * (len(labels) > 1)}: {listed}{choice}")
        elif options.positions:
            raise NoLayout("--positions needs columns such as a_x, a_y, b_x, b_y, and there are none")
        if (crs := options.crs or _stated_crs(first)) and crs.lower() != "none":
            self._project(crs, self(first), tell)
            self.rows = 0

    def _project(self, crs: str, first: Block, tell: Notify) -> None:
        try:
            projection = Projection(crs, choose_layout(list(first.cells), self.options), first, self.options.decimal)
        except KalmandError as error:
            if self.options.crs or isinstance(error, NoLayout):
                raise
            tell(f"warning: x and y are tracked as metres on a plane, which a map's may not be: {error}")
            return
        self._projection = projection
        self.options = _with_columns(self.options, projection.columns, ["x", "y", "z", "lat", "lon", "latlon"])
        units = {"alt" if role == "z" else role: unit for role, unit in self.options.units.items()}
        self.options = replace(self.options, units={role: units[role] for role in units.keys() - {"lat", "lon"}})
        tell(f"{', '.join(projection.sources)} are converted from {projection.name}; --crs none leaves them")

    def __call__(self, block: Block) -> Block:
        if self.options.columns.get("time") == _FRAME:
            frames = pa.array(np.arange(self.rows, self.rows + len(block.lines)))
            block, self.rows = replace(block, cells=block.cells | {_FRAME: frames}), self.rows + len(frames)
        block = self._wide.narrowed(block, self._keep_blank)
        return self._projection.placed(block) if self._projection else block
