"""CSV and its kin. Arrow splits the tidy blocks; one with ragged rows or odd quoting goes row by row."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.formats.tables.header import LONGEST_PREAMBLE, Header, fields, find_header
from kalmand_clients.recordings.formats.tables.headless import is_title
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source

_LONGEST_QUOTE = 50
"""Lines that a quoted cell may span. Past that, the quote is taken for a stray one."""
_NEXT_TABLE = re.compile(r"\n[,;\t ]*\n([A-Za-z][\w ]*)[,;\t]*\n(?=(?:.*\n){1,4}?[,;\t]*[A-Za-z].*[,;\t][A-Za-z])")


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    return read_text(source.blocks(), options)


def read_text(
    blocks: Iterator[str], options: ReadOptions, *, delimiter: str | None = None, skip: int = 0, place: str = "line"
) -> Iterator[Block]:
    lines = next(blocks, "").split("\n", LONGEST_PREAMBLE + 1)
    header = find_header(lines, replace(options, delimiter=delimiter or options.delimiter))
    number = header.lines + skip + 1
    for text in _whole_records(chain(["\n".join(lines[number - 1 :])], blocks)):
        # Such programs write further tables below the first, each after an empty line and a title.
        if end := header.labelled and _NEXT_TABLE.search(text):
            text = text[: end.start() + 1]
            header.notes.append(f"the table {end[1]!r} below the first is not read; save it as a file of its own")
        count = text.count("\n")
        block = _split_tidy(text, count, number, header) or _split_untidy(text, number, header)
        notes, header.notes = header.notes, []
        yield replace(block, place=place, labelled=header.labelled, frame_rate=header.frame_rate, notes=notes)
        if end:
            return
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


def _split_tidy(text: str, count: int, number: int, header: Header) -> Block | None:
    mark = header.delimiter
    if (
        header.prefix
        or header.title is not None
        or mark == " "
        or f'{mark} "' in text
        or "\n#" in text
        or text[0] == "#"
        or (header.text and header.text in text)
    ):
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


def _split_untidy(text: str, number: int, header: Header) -> Block:
    width, lines = len(header.names), text.split("\n")[:-1]
    rows: list[list[str]] = []
    numbers: list[int] = []
    titles: list[str | None] = []
    damaged = {}
    at = 0
    while at < len(lines):
        if not lines[at].startswith(header.prefix):
            at += 1
            continue
        row, spanned = _record(lines, at, header)
        bare = lines[at].strip(" \t\ufeff")
        comment = bare.startswith(("# ", "```")) or (bare.startswith("#") and len(row) != width)
        if header.title is not None and row and is_title(row, width):
            header.title = row[0].strip()
        elif not comment and bare != header.text:
            titles.append(header.title if any(row) else None)
            if any(extra.strip() for extra in row[width:]):
                damaged[len(rows)] = f"{len(row)} fields where the header has {width}"
            rows.append(row if len(row) == width else (row + [""] * width)[:width])
            numbers.append(number + at)
        at += spanned
    cells = {name: pa.array([each[at] for each in rows], pa.string()) for at, name in enumerate(header.names)}
    if header.title is not None:
        cells["id"] = pa.array(titles, pa.string())
    return Block(cells, numbers, damaged, semicolons=header.delimiter == ";")


def _record(lines: list[str], at: int, header: Header) -> tuple[list[str], int]:
    """The fields of the record that starts at a line, and how many lines it spans."""
    if lines[at].count('"') % 2:
        reader = csv.reader(
            (line + "\n" for line in lines[at : at + _LONGEST_QUOTE]),
            delimiter=header.delimiter,
            skipinitialspace=True,
            strict=True,
        )
        try:
            if len(row := next(reader)) == len(header.names):
                return row, reader.line_num
        except csv.Error:
            pass
        return lines[at].split(header.delimiter), 1
    return fields(lines[at], header.delimiter), 1
