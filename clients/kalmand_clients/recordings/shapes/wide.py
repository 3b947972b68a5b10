"""A table with several targets across each row, as one with a row for each target."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.recordings.cells.numbers import MISSING, is_text
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.meaning.groups import Group, position_groups, shortened, unit_of
from kalmand_clients.recordings.meaning.layout import NoLayout
from kalmand_clients.recordings.meaning.roles import ROLES, is_elsewhere, key_of
from kalmand_clients.recordings.meaning.values import identifiers, is_empty, trimmed
from kalmand_clients.recordings.options import ReadOptions

_CORNERS = ({"1", "2"}, {"0", "1"}, {"min", "max"})
"""`x1, y1, x2, y2` are more often the corners of one box than two targets."""


def _chosen(names: Sequence[str], options: ReadOptions, labelled: bool) -> list[Group]:
    groups = position_groups(names)
    if options.positions and list(options.positions) != ["all"]:
        for name in (name for name in options.positions if not any(_is_called(group, [name]) for group in groups)):
            known = ", ".join(repr(group.label) for group in groups[:30]) or "none"
            raise NoLayout(f"there is no target {name!r} across the rows; there are {known}")
        groups = [group for group in groups if _is_called(group, options.positions)]
    geodetic = 2 * sum(group.geodetic for group in groups) >= len(groups)
    if options.positions:
        return [group for group in groups if group.geodetic == geodetic]
    if {"x", "lat", "latlon", "range"} & set(options.columns) or not all(group.label for group in groups):
        return []
    if labelled:
        return [group for group in groups if group.geodetic == geodetic]
    groups = [group for group in groups if not is_elsewhere(group.label)]
    labels = {group.label.lower() for group in groups}
    if len(groups) < 2 or labels in _CORNERS or len({(group.geodetic, group.unit) for group in groups}) > 1:
        return []
    # Several latitudes are mostly one target's, from several receivers; and so are two positions beside an id.
    stems = {re.sub(r"[\W_]*\d+|[\W_][a-z]$", "", label) for label in labels}
    are_numbered = len(stems) == 1 and stems != {""}
    return groups if are_numbered or (not geodetic and (len(groups) > 2 or not _id_column(names))) else []


def _is_called(group: Group, names: Sequence[str]) -> bool:
    return any(f".{name}." in f".{group.label or 1}." for name in names)


def _id_column(names: Sequence[str]) -> str | None:
    by_key = {key_of(name): name for name in names}
    return next((by_key[key] for key in (*ROLES["id"][1].split(), "track") if key in by_key), None)


class Wide:
    """`labelled` says that rows of the header name the targets. Without `targets`, the table stays as it is."""

    def __init__(self, names: Sequence[str], options: ReadOptions, labelled: bool) -> None:
        self.targets = targets = _chosen(names, options, labelled)
        self.names, self.columns = list(names), dict[str, str]()
        """After the change: all the columns, and those whose roles are settled."""
        if not targets:
            return
        if len({group.unit for group in targets}) > 1:
            raise NoLayout(f"the targets' positions have different units; read one, as with {targets[0].flags}")
        self._sources: dict[str, list[str | None]] = {}
        for axis in dict.fromkeys(axis for group in targets for axis in group.axes):
            if axis == "z" and not all(axis in group.axes for group in targets):
                continue  # they share one plane, then
            lead = next(group.axes[axis] for group in targets if axis in group.axes)
            self.columns[axis] = axis + unit_of(lead)
            self._sources[self.columns[axis]] = [group.axes.get(axis) for group in targets]
        for name in targets[0].further:
            if name not in names and all(name in group.further for group in targets):
                self._sources[name] = [group.further[name] for group in targets]
        taken = {name for group in position_groups(names) for name in group.axes.values()}
        taken |= {name for sources in self._sources.values() for name in sources if name}
        self._shared = [name for name in names if name not in taken and name not in self._sources]
        self._owner = options.columns.get("id") or _id_column(self._shared)
        self.columns["id"] = "target"
        self._shared = [name for name in self._shared if name != "target"]
        self.names = ["target", *self._shared, *self._sources]
        seen: Counter[str] = Counter()
        self.labels = []
        for label in shortened([group.label or "1" for group in targets]):
            seen[label] += 1
            self.labels.append(label if seen[label] == 1 else f"{label} #{seen[label]}")

    def narrowed(self, block: Block, keep_blank: bool) -> Block:
        """A target that a row does not place gives no row, unless `keep_blank`."""
        if not self.targets:
            return block
        count, width = len(block.lines), len(self.targets)
        rows, targets = np.divmod(np.arange(count * width), width)
        own = {name: _joined(block, sources).take(targets * count + rows) for name, sources in self._sources.items()}
        ids = pa.array(self.labels).take(targets)
        if self._owner in block.cells:
            owners = identifiers(trimmed(block.cells[self._owner])).take(rows)
            ids = pc.if_else(pc.equal(owners, ""), ids, pc.binary_join_element_wise(owners, ids, "/"))
        cells = {"target": ids} | {name: block.cells[name].take(rows) for name in self._shared} | own
        damaged = {row * width + at: why for row, why in block.damaged.items() for at in range(width)}
        block = replace(block, cells=cells, lines=np.asarray(block.lines)[rows], damaged=damaged)
        first, second = list(own.values())[:2]
        absent = _is_absent(first) & _is_absent(second)
        absent[list(damaged)] = False
        return block if keep_blank else block.take(np.flatnonzero(~absent))


def _joined(block: Block, names: list[str | None]) -> Any:
    columns = [block.cells[name] if name else pa.nulls(len(block.lines)) for name in names]
    kind = pa.string() if any(map(is_text, columns)) else pa.float64()
    return pa.concat_arrays([column.cast(kind, safe=False) for column in columns])


def _is_absent(cells: Any) -> Any:
    if not is_text(cells):
        return is_empty(cells)
    texts = pc.utf8_lower(pc.utf8_trim_whitespace(pc.fill_null(cells, "")))
    return pc.is_in(texts, pa.array(list(MISSING))).to_numpy(zero_copy_only=False)
