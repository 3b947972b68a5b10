"""The values of a JSON file, a piece at a time where its form allows, as blocks."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from kalmand_clients.notices import Complaints, flag
from kalmand_clients.recordings.formats.block import BLOCK_ROWS, Block
from kalmand_clients.recordings.formats.json.lists import Lists
from kalmand_clients.recordings.formats.json.records import Flat, Found, is_other_message, records_in
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source
from kalmand_protocols import KalmandError

Value = tuple[int, str, Any]
"""A line number, the path of the list that the value is in, and the value; None if it is damaged."""

DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
PREFIXED = re.compile(r'([^{\[]{1,300}?)\s(\{\s*".*\})')
"""An object after a logger's stamp or an MQTT topic."""
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:.,]+(?:Z|[+-][\d:]+)?|^\d{10}(?:\.\d+)?")
_BETWEEN = re.compile(r"(?:[\s,]+|//[^\n]*|```[^\n]*)*")
_LIST_START = re.compile(
    r'\[|\{[^\[]*?"(features|data|records|rows|points|positions|results|locations)"\s*:\s*\[(?=\s*\{)'
)
_NEXT_RECORD = re.compile(r"\}\s*,\s*(?=\{)")
_PLACE_KEY = re.compile(r'"(x|pos|position|point|coordinates|lat\w*)"\s*:', re.IGNORECASE)
_CRS = re.compile(r'"crs"\s*:\s*\{[^\[\]]{0,200}?"name"\s*:\s*"([^"]*:[^"]*)"')
_LONGEST_RECORD = 1 << 20


def read_lines(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    others: set[int] = set()

    def values() -> Iterator[Value]:
        for number, line in source.lines():
            try:
                if line.startswith(("//", "#")):
                    continue
                if is_other_message(value := decode_line(line)):
                    others.add(number)
                else:
                    yield number, "", value
            except ValueError, RecursionError:
                yield number, "", None

    yield from _blocks(source, values, options)
    if others:
        source.tell(f"{len(others):,} messages that are not fixes are left out")


def decode_line(line: str) -> Any:
    """What stands before an object becomes its last members: `log_time`, and a `topic` that may tell its sender."""
    line = line.removesuffix(",")
    if line[0] in "{[" or not (prefixed := PREFIXED.fullmatch(line)):
        return DECODER.decode(line[:-2] + "}" if line.endswith(",}") else line)
    value, stamp = DECODER.decode(prefixed[2]), _STAMP.search(prefixed[1])
    if stamp:
        value.setdefault("log_time", stamp[0])
    if topic := next((word for word in prefixed[1].split() if "/" in word), None):
        value.setdefault("topic", topic)
    return value


def read_document(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    untold: dict[str, None] = {}
    yield from _blocks(source, lambda: _document_values(source, options, untold), options)
    for message in untold:
        source.tell(message)


def _blocks(source: Source, values: Callable[[], Iterator[Value]], options: ReadOptions) -> Iterator[Block]:
    lists, header = Lists(options), tuple(options.header or ())

    def records() -> Iterator[tuple[int, Found | None]]:
        for number, path, value in values():
            with _explaining(source):
                found = records_in(value, path, header=header)
            yield from ((number, each) for each in found) if found else [(number, None)]

    for _, found in records():
        if found:
            lists.count(found)
    keys = lists.choose(source.tell)
    stated = _CRS.search(source.head_text())
    crs = stated[1] if stated and not re.search(r"(CRS84|:4326|:4979)$", stated[1]) else None
    rows = ((number, found and lists.row(found), found) for number, found in records())
    kept = ((number, row) for number, row, found in rows if row is not None or found is None)
    while part := list(islice(kept, BLOCK_ROWS)):
        block = block_of(keys, part)
        if crs:  # GeoJSON once allowed a projection
            plane = {"lon": "x", "lat": "y", "alt (m)": "z"}
            block.cells, block.crs = {plane.get(key, key): cells for key, cells in block.cells.items()}, crs
        yield block


def block_of(keys: list[str], records: list[tuple[int, Flat | None]]) -> Block:
    rows = [record or {} for _, record in records]
    cells = {key: _texts([row.get(key) for row in rows]) for key in keys}
    damaged = {row: "not a JSON object" for row, (_, record) in enumerate(records) if record is None}
    return Block(cells, [number for number, _ in records], damaged)


def _texts(values: list[Any]) -> Any:
    try:
        return pa.array(values, pa.string())
    except pa.ArrowException, UnicodeError:
        return pa.array([None if v is None else str(v).encode(errors="replace") for v in values], pa.string())


def _document_values(source: Source, options: ReadOptions, untold: dict[str, None]) -> Iterator[Value]:
    """A list under a usual key goes member by member if the document is too long to hold, or damaged."""
    blocks = source.blocks()
    text = next(blocks, "")
    start = _LIST_START.match(text, _skip(text, 0))
    if start and start[1] and not options.records and len(text) < _LONGEST_RECORD and start[1] != "features":
        with suppress(KalmandError):
            yield from list(_whole_document(source, text))
            return
    if start is None or (start[1] and options.records not in (None, start[1])):
        blocks.close()
        yield from _whole_document(source, source.whole_text())
        return
    at, line, counted, more, path = start.end(), 1, 0, True, start[1] or ""
    while True:
        if more and len(text) - at < _LONGEST_RECORD:
            block = next(blocks, "")
            line += text.count("\n", counted, at)
            text, at, counted, more = text[at:] + block, 0, 0, bool(block)
            continue
        at = _skip(text, at)
        if not path and text[at : at + 1] == "]" and text[(after := _skip(text, at + 1)) :].startswith("["):
            at = _skip(text, after + 1)  # a logger has appended another list
        if at == len(text) or text[at] == "]":
            break
        line += text.count("\n", counted, at)
        counted = at
        try:
            value, at = DECODER.raw_decode(text, at)
            yield line, path, value
        except ValueError, RecursionError:
            yield line, path, None
            if (following := _NEXT_RECORD.search(text, at)) is None:
                return
            at = following.end()
    if path and not options.records and any(map(_PLACE_KEY.search, chain([text[at:]], blocks))):
        key = re.search(r'"([^"]+)"\s*:\s*\[\s*\{', text[at:])
        advice = f"; {flag('records', key[1])} reads the next list" if key else ""
        untold[f"only the list {path} is read, and more positions follow it{advice}"] = None


def load_document(source: Source) -> Any:
    """A whole file, with its numbers as text."""
    with _explaining(source):
        text = source.whole_text()
        return DECODER.raw_decode(text, _skip(text, 0))[0]


@contextmanager
def _explaining(source: Source) -> Iterator[None]:
    try:
        yield
    except json.JSONDecodeError as error:
        raise source.error(f"line {error.lineno}: not valid JSON ({error.msg})") from None
    except RecursionError:
        raise source.error("the JSON is nested too deeply") from None


def _skip(text: str, at: int) -> int:
    between = _BETWEEN.match(text, at)
    return between.end() if between else at


def _whole_document(source: Source, text: str) -> Iterator[Value]:
    line, counted, at = 1, 0, _skip(text, 0)
    while at < len(text):
        line += text.count("\n", counted, at)
        counted = at
        with _explaining(source):
            value, at = DECODER.raw_decode(text, at)
        yield line, "", _keyed_rows(value) or value
        at = _skip(text, at)


def _keyed_rows(value: Any) -> list[Flat]:
    """Of an object of flat objects: pandas' columns, each keyed by row; or rows, each under its id or its time."""
    if type(value) is not dict or len(value) < 2:
        return []
    if not all(type(member) is dict and dict not in map(type, member.values()) for member in value.values()):
        return []
    members = list(value.values())
    if all(key[:1].isdigit() for key in members[0]):
        return [{key: column.get(row) for key, column in value.items()} for row in members[0]]
    if any(member.keys() != members[0].keys() or list in map(type, member.values()) for member in members):
        return []
    return [member | {"key_time" if _STAMP.match(key) else "key_id": key} for key, member in value.items()]
