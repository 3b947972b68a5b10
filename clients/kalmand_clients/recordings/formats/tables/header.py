"""The line of a delimited file that names its columns: one that gives a time and a position, and fits the rows."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product

from kalmand_clients.notices import flag
from kalmand_clients.recordings.formats.tables import preamble
from kalmand_clients.recordings.formats.tables.headless import evident_names, example_header, is_title, usual_width
from kalmand_clients.recordings.formats.tables.stacked import spread_names, stacked_names
from kalmand_clients.recordings.meaning.groups import position_groups, unit_of
from kalmand_clients.recordings.meaning.layout import NoLayout
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.shapes.reshaping import layout_of
from kalmand_clients.units import UNITS

LONGEST_PREAMBLE = 100
_DELIMITERS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"\s*[-+.]?\d")
_DATE_AND_TIME = re.compile(r"\s*\d+[-/.]\d+[-/.]\d+\s+\d+:\d")


@dataclass
class Header:
    names: list[str]
    delimiter: str
    lines: int
    """How many lines come before the data."""
    text: str = ""
    prefix: str = ""
    """In a log of several kinds of record, how the lines of this kind begin."""
    labelled: bool = False
    """Further rows name the targets."""
    frame_rate: float | None = None
    title: str | None = None
    """Where title lines name the targets, the latest one's first cell."""
    notes: list[str] = field(default_factory=list)


def fields(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        return line.split() if delimiter == " " else line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return line.split(delimiter)


def _is_remark(line: str) -> bool:
    return line.lstrip(" \ufeff").startswith(("#", "%"))


def _candidates(lines: list[str], delimiters: tuple[str, ...]) -> Iterator[tuple[Header, bool]]:
    """Each line as a header, and whether the rows below have as many cells."""
    data = [number for number, line in enumerate(lines) if line.strip() and not _is_remark(line)]
    for number, mark in product(range(min(len(lines), LONGEST_PREAMBLE)), delimiters):
        names = [name.strip() for name in fields(lines[number].lstrip("#% \ufeff"), mark)]
        if len(names) < 2:
            continue
        header = Header(names, mark, number + 1, lines[number].strip())
        below = [row for row in data if row > number][:5]
        rows = [fields(lines[row], mark) for row in below]
        if mark == " " and rows and len(rows[0]) == len(names) + 1 and _DATE_AND_TIME.match(lines[below[0]]):
            names.insert(0, "date")  # one name stands over both, as in RTKLIB's solutions
        fits = 2 * sum(len(row) == len(names) for row in rows) > len(rows)
        if _is_remark(lines[number]) and rows:
            if names[0].isalpha() and mark != " " and f"\n{names[0]}{mark}" in "\n".join(["", *lines[number + 1 :]]):
                header.prefix, fits = names[0] + mark, True
            elif not (any(map(_NUMBER.match, rows[0])) or _are_units(rows[0])):
                continue  # the true header follows
            elif not fits and any(line.strip() for line in lines[number + 1 : below[0]]):
                continue
        yield header, fits


def find_header(lines: list[str], options: ReadOptions) -> Header:
    """The last of `lines` may be all the rest of a block."""
    delimiters = (options.delimiter,) if options.delimiter else _DELIMITERS
    head = [line for line in lines[:LONGEST_PREAMBLE] if line.strip() and not line.startswith("#")]
    if options.header:
        width = len(options.header)
        mark = min(delimiters, key=lambda mark: abs(usual_width([fields(line, mark) for line in head]) - width))
        return _headless(list(options.header), mark, head)
    for mark in delimiters:
        if mark != " " and (header := _stacked(lines, mark, options)):
            return header
    if len(lines) > LONGEST_PREAMBLE + 1:  # of the rest, only how its lines begin matters
        lines = [*lines[:-1], "# \n" + "\n".join(set(re.findall(r"^[A-Za-z]{1,20}\W", lines[-1], re.MULTILINE)))]
    failures: list[tuple[int, list[str], NoLayout]] = []
    misfits: list[Header] = []
    # Almost any line splits at spaces into something, so they are tried last.
    for spaces, hinted in product((False, True), repeat=2):
        for header, fits in _candidates(lines, tuple(mark for mark in delimiters if (mark == " ") == spaces)):
            try:
                layout_of(_distinct(header.names), options, hinted=hinted)
            except NoLayout as error:
                failures += [(len(header.names) * (not spaces) * fits, header.names, error)] * hinted
                continue
            if fits:
                return _completed(header, lines, options)
            misfits += [header] * (not hinted)
        # What is wrong with a header that fits its rows says more than a misfit's split at spaces.
        if misfits and hinted and not (spaces and any(width for width, _, _ in failures)):
            return _completed(misfits[0], lines, options)
    for mark in delimiters:
        if names := evident_names([fields(line, mark) for line in head]):
            header = _headless(names, mark, head)
            header.notes.append(f"there is no header, so the cells' forms gave {flag('header', ','.join(names))}")
            return header
    if not failures:
        raise NoLayout("no header with a time and a position; the file needs columns such as id,t,x,y")
    _, names, failure = max(failures, key=lambda failure: failure[0])
    if 2 * sum(bool(_NUMBER.match(name)) for name in names) > len(names):
        raise NoLayout(f"the file has no header; name its columns in order, as in {example_header(names)}")
    raise failure


def _headless(names: list[str], mark: str, head: list[str]) -> Header:
    """Title lines name the targets if the file begins with one, and its rows begin otherwise."""
    rows = [fields(line, mark) for line in head]
    titled = bool(rows) and is_title(rows[0], len(names)) and usual_width(rows) >= len(names) and "id" not in names
    notes = ["the short lines between the rows are titles, and the first cell of each is the id"] * titled
    return Header(names, mark, 0, title="" if titled else None, notes=notes)


def _cells(line: str, mark: str) -> list[str]:
    return [cell.strip() for cell in fields(line.lstrip("#% \ufeff"), mark)]


def _stacked(lines: list[str], mark: str, options: ReadOptions) -> Header | None:
    """A header of several rows. Its last comes before the first of numbers, or before units and an index's name."""
    rows = [(number, _cells(line, mark)) for number, line in enumerate(lines[:LONGEST_PREAMBLE], 1) if mark in line]
    rows = [(number, row) for number, row in rows if any(row)]
    for at, (number, row) in enumerate(rows[:-1]):
        below = rows[at + 1][1]
        if _NUMBER.match(row[0]) or not (_NUMBER.match(below[0]) or _are_units(below) or not any(below[1:])):
            continue
        above = [cells for _, cells in rows[:at] if not _are_units(cells)]
        may_spread = _NUMBER.match(below[0]) and not _are_units(row)
        if names := stacked_names([*above, row]) or (may_spread and spread_names(row, len(below))):
            header = Header(names, mark, number, lines[number - 1].strip(), labelled=True)
            if below[0] and not _NUMBER.match(below[0]) and not any(below[1:]):
                names[0], header.lines = below[0], rows[at + 1][0]
            elif not names[0] and not _has_time(names, options):  # a data frame's index
                names[0] = "frame" if below[0].isdigit() else "time"
            if _has_time(names, options):
                return _completed(header, lines, options)
    return None


def _has_time(names: list[str], options: ReadOptions) -> bool:
    with suppress(NoLayout):
        return bool(layout_of(names, replace(options, positions=()), labelled=True))
    return False


def _completed(header: Header, lines: list[str], options: ReadOptions) -> Header:
    """With names that differ, and with what the lines around them say: units, and a frame rate."""
    names, mark = header.names, header.delimiter
    above = [_cells(line, mark) for line in lines[: header.lines - 1] if line.strip(f" {mark}")]
    units = next((row for row in above[-1:] if len(row) == len(names) and _are_units(row)), [])
    later = range(header.lines, min(len(lines), LONGEST_PREAMBLE))
    following = next((row for row in later if lines[row].strip() not in ("", header.text)), None)
    if following is not None and _are_units(below := fields(lines[following].lstrip("#"), mark)):
        units, header.lines = below, following + 1
    units = [unit.strip(" ()[]") for unit in units] + [""] * len(names)
    if length := preamble.length_unit(above):
        bare = {name for group in position_groups(names) for name in group.axes.values() if "x" in group.axes}
        units = [u or length * (n in bare and not unit_of(n)) for n, u in zip(names, units, strict=False)]
    names = [f"{name} ({unit})" if unit.strip("-") else name for name, unit in zip(names, units, strict=False)]
    header.names = _distinct(names)
    header.frame_rate = preamble.frame_rate(above)
    return header


def _distinct(names: list[str]) -> list[str]:
    first = {name: at for at, name in reversed(list(enumerate(names)))}
    return [name if first[name] == at else f"{name} #{at + 1}" for at, name in enumerate(names)]


def _are_units(cells: list[str]) -> bool:
    words = [cell.strip(" ()[]").lower() for cell in cells]
    known = any(word == "-" or any(word in units for units in UNITS.values()) for word in words)
    return known and len(cells) > 1 and not any(map(_NUMBER.match, words))
