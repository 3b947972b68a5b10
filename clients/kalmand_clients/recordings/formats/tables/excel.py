"""Excel workbooks, read a row at a time by openpyxl. A sheet then goes the way of a CSV file."""

import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from itertools import islice
from typing import IO, Any

from openpyxl import load_workbook

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.formats.tables.delimited import read_text
from kalmand_clients.recordings.meaning.layout import NoLayout
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.packing import too_large
from kalmand_clients.recordings.source import Source
from kalmand_protocols import KalmandError

_MOST_ROWS, _MOST_COLUMNS, _ROWS_A_BLOCK, _LONGEST_CELL = 1 << 20, 512, 8192, 256
_LONGEST_ROW = 1 << 22
# openpyxl holds all but the sheets in memory: the shared texts at a few times their size, the rest at a hundred.
_MOST_TEXTS, _MOST_OTHER = 64_000_000, 4_000_000
_MOST_ELEMENTS = 2_500_000


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    file = source.binary(random_access=True)
    try:
        _check_sizes(source, file, lifted=options.max_unpacked is not None)
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it does not keep
            book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
        yield from _first_table(source, book.worksheets, options)
    except KalmandError, MemoryError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise source.error(f"the workbook is damaged ({type(error).__name__}); save it again, or as CSV") from None


def _check_sizes(source: Source, file: IO[bytes], lifted: bool) -> None:
    archive = zipfile.ZipFile(file)
    parts = [part for part in archive.infolist() if not part.filename.startswith(("xl/media/", "xl/calcChain"))]
    if sum(part.file_size for part in parts) > source.most_bytes:
        raise too_large(source.name, source.most_bytes)
    for part in () if lifted else parts:
        if part.filename.startswith("xl/worksheets/"):
            with archive.open(part) as stream:
                run = 0
                while data := stream.read(1 << 16):
                    if (run := 0 if b"row>" in data or b"<row " in data else run + len(data)) > _LONGEST_ROW:
                        raise too_large(f"{source.name}: a row", _LONGEST_ROW)
        elif part.filename.endswith(("styles.xml", "workbook.xml", ".rels", "Types].xml", "sharedStrings.xml")):
            most = _MOST_TEXTS if "sharedStrings" in part.filename else _MOST_OTHER
            if part.file_size > most:
                raise too_large(f"{source.name}: {part.filename}", most)
            if (text := archive.read(part)).count(b"<") - text.count(b"</") > _MOST_ELEMENTS:
                raise source.error(f"{part.filename} has too many entries to hold; --max-unpacked MB lifts the limit")


def _first_table(source: Source, sheets: list[Any], options: ReadOptions) -> Iterator[Block]:
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None and options.sheet not in titles:
        raise source.error(f"there is no sheet {options.sheet!r}; the sheets are {', '.join(map(repr, titles))}")
    failures = []
    for sheet in (sheet for sheet in sheets if options.sheet in (None, sheet.title)):
        blocks = read_text(_as_text(sheet), options, delimiter="\t", place="row")
        try:
            first = list(islice(blocks, 1))
        except NoLayout as error:
            failures.append(f"sheet {sheet.title!r}: {error}")
            continue
        if len(sheets) > 1 and options.sheet is None:
            source.tell(f"reading the sheet {sheet.title!r}, of {len(sheets)}; --sheet names another")
        yield from first
        yield from blocks
        return
    raise source.error("; ".join(failures[:3]) or "the workbook has no sheet")


def _as_text(sheet: Any) -> Iterator[str]:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows, width = islice(sheet.iter_rows(values_only=True), _MOST_ROWS), 0
    while True:
        with warnings.catch_warnings(action="ignore"):
            part = [list(map(_cell, row[:_MOST_COLUMNS])) for row in islice(rows, _ROWS_A_BLOCK)]
        if not part:
            return
        width = width or max(map(len, part))
        yield "".join("\t".join(row + [""] * (width - len(row)) * any(row)) + "\n" for row in part)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        text = " ".join(value[:_LONGEST_CELL].split())
        return '"' + text.replace('"', '""') + '"' if '"' in text else text
    return "" if value is None else str(value.total_seconds() if isinstance(value, timedelta) else value)
