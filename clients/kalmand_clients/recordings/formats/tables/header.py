"""The line of a delimited file that names its columns: one that gives a time and a position, and fits the rows."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

from kalmand_clients.recordings.meaning.layout import NoLayout, choose_layout
from kalmand_clients.recordings.options import ReadOptions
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
    if options.header:
        first = next((line for line in lines[:LONGEST_PREAMBLE] if line.strip() and not line.startswith("#")), "")
        delimiter = min(delimiters, key=lambda mark: abs(len(fields(first, mark)) - len(options.header or ())))
        return Header(list(options.header), delimiter, 0)
    if len(lines) > LONGEST_PREAMBLE + 1:  # of the rest, only how its lines begin matters
        lines = [*lines[:-1], "# \n" + "\n".join(set(re.findall(r"^[A-Za-z]{1,20}\W", lines[-1], re.MULTILINE)))]
    failures: list[tuple[int, list[str], NoLayout]] = []
    misfits: list[Header] = []
    # Almost any line splits at spaces into something, so they are tried last.
    for spaces, hinted in product((False, True), repeat=2):
        for header, fits in _candidates(lines, tuple(mark for mark in delimiters if (mark == " ") == spaces)):
            try:
                choose_layout(header.names, options, hinted=hinted)
            except NoLayout as error:
                failures += [(len(header.names) * (not spaces) * fits, header.names, error)] * hinted
                continue
            if fits:
                return _completed(header, lines)
            misfits += [header] * (not hinted)
        if misfits and hinted:
            return _completed(misfits[0], lines)
    if not failures:
        raise NoLayout("no header with a time and a position; the file needs columns such as id,t,x,y")
    _, names, failure = max(failures, key=lambda failure: failure[0])
    if 2 * sum(bool(_NUMBER.match(name)) for name in names) > len(names):
        raise NoLayout("the file has no header; name its columns in order, as in --header id,t,x,y")
    raise failure


def _completed(header: Header, lines: list[str]) -> Header:
    """With names that differ, and the units of a row below them."""
    names = header.names
    header.names = [f"{name} #{at + 1}" if name in names[:at] else name for at, name in enumerate(names)]
    following = next(
        (row for row in range(header.lines, min(len(lines), LONGEST_PREAMBLE)) if lines[row].strip()), None
    )
    if following is not None and _are_units(below := fields(lines[following].lstrip("#"), header.delimiter)):
        units = [unit.strip(" ()[]") for unit in below] + [""] * len(names)
        header.names = [f"{n} ({u})" if u.strip("-") else n for n, u in zip(header.names, units, strict=False)]
        header.lines = following + 1
    return header


def _are_units(cells: list[str]) -> bool:
    words = [cell.strip(" ()[]").lower() for cell in cells]
    known = any(word == "-" or any(word in units for units in UNITS.values()) for word in words)
    return known and len(cells) > 1 and not any(map(_NUMBER.match, words))
