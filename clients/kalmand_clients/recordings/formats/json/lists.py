"""Which of a document's lists hold its measurements, and how they make one table."""

from dataclasses import dataclass, field

from kalmand_clients.notices import Notify, flag
from kalmand_clients.recordings.formats.json.records import UNREAD, Flat, Found, place_keys
from kalmand_clients.recordings.formats.tables.headless import example_header
from kalmand_clients.recordings.meaning.groups import position_groups, shortened
from kalmand_clients.recordings.meaning.layout import Layout, NoLayout
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.shapes.reshaping import layout_of
from kalmand_protocols import KalmandError

_MOST_KEYS, _MOST_LISTS, _MOST_TOLD = 500, 20_000, 5
_TOP = "top"
"""How `--records` names the records that lie in no list with a key."""


@dataclass
class _List:
    count: int = 0
    placed: int = 0
    keys: Flat = field(default_factory=dict)
    """Of the records that have a position, if any has."""
    other_keys: Flat = field(default_factory=dict)
    """Of the other records, and of the objects around."""
    renamed: dict[str, str] = field(default_factory=dict)
    id: str | None = None

    @property
    def names(self) -> list[str]:
        return list(self.keys | self.other_keys)


def _own_id(layout: Layout, records: _List) -> bool:
    return "id" in layout.columns and layout.columns["id"].name in records.keys


class Lists:
    """`count` every record of the document, then `choose`, and then take each record's `row`."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._lists: dict[str, _List] = {}
        self._id = "id"
        self._has_others = False

    def count(self, found: Found) -> None:
        if (known := self._lists.get(found.path)) is None:
            if len(self._lists) >= _MOST_LISTS:
                raise KalmandError(f"the JSON has more than {_MOST_LISTS:,} differently named lists")
            known = self._lists[found.path] = _List()
        known.count += 1
        is_placed = bool(place_keys(tuple(found.own)))
        if is_placed and not known.placed:
            known.keys, known.other_keys = {}, known.keys | known.other_keys
        known.placed += is_placed
        # A key may first show late in the file, as an altitude does after take-off.
        if len(known.keys) + len(known.other_keys) < _MOST_KEYS:
            (known.keys if is_placed or not known.placed else known.other_keys).update(found.own)
            known.other_keys |= found.inherited

    def _layout(self, names: list[str]) -> Layout | None:
        try:
            return layout_of(names, self._options)
        except NoLayout:
            return None

    def choose(self, tell: Notify) -> list[str]:
        """The table's columns. Tells of the positions that are left out."""
        every = {path or _TOP: each for path, each in sorted(self._lists.items(), key=lambda item: -item[1].count)}
        if (wanted := self._options.records) not in (None, *every):
            raise KalmandError(f"there is no list {wanted!r}; there are {', '.join(map(repr, list(every)[:20]))}")
        paths = [wanted] if wanted else self._measurements(every)
        left = [path for path, each in every.items() if each.placed and path not in paths and not wanted]
        for path in left[:_MOST_TOLD]:
            fix = f"; {flag('records', path)} reads them" if self._layout(every[path].names) else ", having no time"
            tell(f"{every[path].placed:,} positions in {path} are left out{fix}")
        if len(left) > _MOST_TOLD:
            tell(f"the positions of {len(left) - _MOST_TOLD:,} more lists are left out")
        self._has_others = len(every) > 1
        self._lists = {path: each for path, each in self._lists.items() if (path or _TOP) in paths}
        chosen = {path: every[path] for path in paths}
        if len(chosen) > 1:
            self._align(chosen)
            listed = ", ".join(paths[:_MOST_TOLD]) + ", …" * (len(paths) > _MOST_TOLD)
            tell(f"the positions of {listed} are read together; {flag('records', paths[0])} reads only those")
        names = [each.renamed.get(name, name) for each in chosen.values() for name in each.names]
        for name in [name for name in names if name.endswith(UNREAD)][:_MOST_TOLD]:
            tell(f"{name.removesuffix(UNREAD)} is a long list of numbers, and is not read; give each position a list")
        names = [name for name in names if not name.endswith(UNREAD)]
        if names[:1] == ["#1"]:
            example = example_header([str(value) for value in next(iter(chosen.values())).keys.values()])
            raise NoLayout(f"the rows are lists without names; name their members in order, as in {example}")
        return list(dict.fromkeys([*names, *(self._id for each in chosen.values() if each.id)]))

    def _measurements(self, every: dict[str, _List]) -> list[str]:
        placed = {path: each for path, each in every.items() if each.placed}
        layouts = {path: layout for path, each in placed.items() if (layout := self._layout(each.names))}
        if not layouts:
            return [path for path, each in every.items() if self._layout(each.names)][:1] or list(placed or every)[:1]
        # What only shares the time of something around it, such as a route's waypoints, yields to what has its own.
        timed = [path for path in layouts if self._layout(list(every[path].keys))]
        if timed and not all(
            path.startswith(f"{outer}.") or outer == _TOP for outer in timed for path in layouts.keys() - timed
        ):
            layouts = {path: layouts[path] for path in timed}
        # A record's own position and those of a list within it belong together only if the list names its targets.
        outer = [path for path in timed if every[path].count > 1]
        for path in list(layouts):
            is_within = any(other != path and (other == _TOP or path.startswith(f"{other}.")) for other in outer)
            if is_within and not _own_id(layouts[path], every[path]):
                del layouts[path]
        if len(layouts) > 1 and _TOP in layouts and every[_TOP].count == 1:
            del layouts[_TOP]  # one place for the whole document, such as the receiver's or a map's centre
        first = next(iter(layouts.values()))
        kind = first.geodetic, "latlon" in first.columns
        return [path for path, layout in layouts.items() if (layout.geodetic, "latlon" in layout.columns) == kind]

    def _align(self, chosen: dict[str, _List]) -> None:
        """Gives each role one name. Lists that are alike are different targets, and so get ids from their keys."""
        layouts = {path: layout_of(each.names, self._options) for path, each in chosen.items()}
        names: dict[str, tuple[str, str | None]] = {}
        for path, layout in layouts.items():
            for role, column in layout.columns.items():
                name, unit = names.setdefault(role, (column.name, column.unit))
                if role == "z" and not all("z" in each.columns for each in layouts.values()):
                    chosen[path].renamed[column.name] = "third axis"  # they share one plane, then
                elif unit == column.unit:
                    chosen[path].renamed[column.name] = name
        self._id = names.get("id", ("id",))[0]
        named = {path for path, layout in layouts.items() if _own_id(layout, chosen[path])}
        are_alike = len({frozenset(each.keys) for each in chosen.values()}) < len(chosen)
        if (named or are_alike) and self._options.columns.get("id") is None:
            for (path, each), label in zip(chosen.items(), shortened(list(chosen)), strict=True):
                if path not in named:
                    groups = position_groups(list(each.keys))
                    is_outer = path == _TOP or any(other.startswith(f"{path}.") for other in chosen)
                    each.id = groups[0].label if groups and groups[0].label and is_outer else label

    def row(self, found: Found) -> Flat | None:
        """None for a record that is not read."""
        known = self._lists.get(found.path)
        if known is None or (self._has_others and known.placed and not place_keys(tuple(found.own))):
            return None
        row = found.inherited | found.own if found.inherited else found.own
        if known.renamed:
            row = {known.renamed.get(key, key): value for key, value in row.items()}
        return row | {self._id: known.id} if known.id else row
