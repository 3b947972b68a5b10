"""CSV and its kin. Arrow splits the tidy blocks; one with ragged rows or odd quoting goes row by row."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.layout import NoLayout, choose_layout
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source
from kalmand_clients.units import UNITS

_DELIMITERS = (",", ";", "\t", "|", " ")
_LONGEST_PREAMBLE = 100
_LONGEST_QUOTE = 50
"""Lines that a quoted cell may span. Past that, the quote is taken for a stray one."""


@dataclass
class _Header:
    names: list[str]
    delimiter: str
    lines: int
    """How many lines come before the data."""
    text: str = ""


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    blocks = source.blocks()
    lines = next(blocks, "").split("\n", _LONGEST_PREAMBLE + 1)
    header = _find_header(lines[:_LONGEST_PREAMBLE], options)
    number = header.lines + 1
    for text in _whole_records(chain(["\n".join(lines[header.lines :])], blocks)):
        count = text.count("\n")
        yield _split_tidy(text, count, number, header) or _split_untidy(text, number, header)
        number += count


def _whole_records(blocks: Iterator[str]) -> Iterator[str]:
    """Blocks that end with a line end, and not inside a quoted cell."""
    held = ""
    for block in blocks:
        text, held = held + block, ""
        if text.count('"') % 2:
            tail = text.rsplit("\n", _LONGEST_QUOTE)[1:]
            if odd := [row for row, line in enumerate(tail) if line.count('"') % 2]:
                held = "\n".join(tail[odd[-1] :])
                text = text[: -len(held)]
        if text:
            yield text if text.endswith("\n") else text + "\n"
    if held:
        yield held if held.endswith("\n") else held + "\n"


def _fields(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        return line.split() if delimiter == " " else line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return line.split(delimiter)


def _find_header(lines: list[str], options: ReadOptions) -> _Header:
    """The first line that names a time and a position, whatever stands above it."""
    delimiters = (options.delimiter,) if options.delimiter else _DELIMITERS
    if options.header:
        first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
        delimiter = min(delimiters, key=lambda mark: abs(len(_fields(first, mark)) - len(options.header or ())))
        return _Header(list(options.header), delimiter, 0)
    failures: list[tuple[int, list[str], NoLayout]] = []
    for delimiter, number in sorted(
        ((mark, row) for mark in delimiters for row in range(len(lines))), key=lambda pair: (pair[0] == " ", pair[1])
    ):
        names = [name.strip() for name in _fields(lines[number].lstrip("#% \ufeff"), delimiter)]
        if len(names) < 2:
            continue
        following = next((line for line in lines[number + 1 :] if line.strip()), None)
        below = names if following is None else _fields(following, delimiter)
        try:
            choose_layout(names, options)
        except NoLayout as error:
            failures.append((len(names) * (delimiter != " ") * (len(below) == len(names)), names, error))
            continue
        if lines[number].startswith("#") and following and following.startswith("#") and len(below) != len(names):
            continue
        header = _Header(_distinct(names), delimiter, number + 1, lines[number].strip())
        if following is not None and _are_units(below):
            units = [unit.strip(" ()[]") for unit in below] + [""] * len(names)
            header.names = [f"{n} ({u})" if u.strip("-") else n for n, u in zip(header.names, units, strict=False)]
            header.lines = lines.index(following, number + 1) + 1
        return header
    if not failures:
        raise NoLayout("no header with a time and a position; the file needs columns such as id,t,x,y")
    _, names, failure = max(failures, key=lambda failure: failure[0])
    if 2 * sum(bool(re.match(r"[-+]?\d", name)) for name in names) > len(names):
        raise NoLayout("the file has no header; name its columns in order, as in --header id,t,x,y")
    raise failure


def _distinct(names: list[str]) -> list[str]:
    return [f"{name} #{at + 1}" if name in names[:at] else name for at, name in enumerate(names)]


def _are_units(cells: list[str]) -> bool:
    words = [cell.strip(" ()[]").lower() for cell in cells]
    known = any(word == "-" or any(word in units for units in UNITS.values()) for word in words)
    return known and not any(re.match(r"[-+.]?\d", word) for word in words)


def _split_tidy(text: str, count: int, number: int, header: _Header) -> Block | None:
    mark = header.delimiter
    if mark == " " or f'{mark} "' in text or "\n#" in text or text[0] == "#" or (header.text and header.text in text):
        return None
    keys = [str(at) for at in range(len(header.names))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data := text.encode()),
            arrow_csv.ReadOptions(column_names=keys, use_threads=False, block_size=len(data) + 1),
            arrow_csv.ParseOptions(delimiter=mark, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != count:
        return None
    cells = {name: column.combine_chunks() for name, column in zip(header.names, table.columns, strict=True)}
    return Block(cells, np.arange(number, number + count), semicolons=mark == ";")


def _split_untidy(text: str, number: int, header: _Header) -> Block:
    width, lines = len(header.names), text.split("\n")[:-1]
    rows: list[list[str]] = []
    numbers: list[int] = []
    damaged = {}
    at = 0
    while at < len(lines):
        fields, spanned = _record(lines, at, header)
        bare = lines[at].strip(" \t\ufeff")
        comment = bare.startswith(("# ", "```")) or (bare.startswith("#") and len(fields) != width)
        if not comment and bare != header.text:
            if any(extra.strip() for extra in fields[width:]):
                damaged[len(rows)] = f"{len(fields)} fields where the header has {width}"
            rows.append(fields if len(fields) == width else (fields + [""] * width)[:width])
            numbers.append(number + at)
        at += spanned
    cells = {name: pa.array([row[at] for row in rows], pa.string()) for at, name in enumerate(header.names)}
    return Block(cells, numbers, damaged, semicolons=header.delimiter == ";")


def _record(lines: list[str], at: int, header: _Header) -> tuple[list[str], int]:
    """The fields of the record that starts at a line, and how many lines it spans."""
    if lines[at].count('"') % 2:
        reader = csv.reader(
            (line + "\n" for line in lines[at : at + _LONGEST_QUOTE]),
            delimiter=header.delimiter,
            skipinitialspace=True,
            strict=True,
        )
        try:
            if len(fields := next(reader)) == len(header.names):
                return fields, reader.line_num
        except csv.Error:
            pass
        return lines[at].split(header.delimiter), 1
    return _fields(lines[at], header.delimiter), 1
