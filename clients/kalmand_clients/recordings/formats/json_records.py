"""JSON and JSON Lines. Numbers stay text until their column's role is known, so an id keeps its spelling."""

import json
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import pyarrow as pa

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import BLOCK_ROWS, Block
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source

Record = tuple[int, dict[str, Any] | None]
"""A line number, and the flat record there; None if it is damaged."""

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_BETWEEN = re.compile(r"(?:[\s,]+|//[^\n]*|```[^\n]*)*")
_LIST_START = re.compile(r'\[|\{[^\[]*?"(?:features|data|records|rows|points|positions|results)"\s*:\s*\[(?=\s*\{)')
_NEXT_RECORD = re.compile(r"\}\s*,\s*(?=\{)")
_LONGEST_RECORD = 1 << 20
_MOST_KEYS = 500


def read_lines(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    def records() -> Iterator[Record]:
        for number, line in source.lines():
            if not line.startswith(("//", "#")):
                line = line.removesuffix(",")
                try:
                    yield number, _flatten(_DECODER.decode(line[:-2] + "}" if line.endswith(",}") else line))
                except (ValueError, RecursionError):
                    yield number, None

    return _blocks(records)


def read_document(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    return _blocks(lambda: _document_records(source))


def _blocks(records: Callable[[], Iterator[Record]]) -> Iterator[Block]:
    # A key may first show late in the file, as an altitude does after take-off.
    keys: dict[str, Any] = {}
    for _, record in records():
        if record and len(keys) < _MOST_KEYS:
            keys |= record
    stream = records()
    while part := list(islice(stream, BLOCK_ROWS)):
        rows = [record or {} for _, record in part]
        cells = {key: _texts([row.get(key) for row in rows]) for key in keys}
        damaged = {row: "not a JSON object" for row, (_, record) in enumerate(part) if record is None}
        yield Block(cells, [number for number, _ in part], damaged)


def _texts(values: list[Any]) -> Any:
    try:
        return pa.array(values, pa.string())
    except (pa.ArrowException, UnicodeError):
        return pa.array([None if v is None else str(v).encode(errors="replace") for v in values], pa.string())


def _flatten(value: Any, prefix: str = "") -> dict[str, Any] | None:
    if type(value) is not dict:
        return None
    if not prefix and {dict, list}.isdisjoint(map(type, value.values())):
        return value
    if value.get("type") == "Feature" and type(geometry := value.get("geometry") or {}) is dict:
        place = geometry.get("coordinates") if geometry.get("type") == "Point" else None
        flat = {"id": value["id"]} if "id" in value else {}
        flat |= _flatten(value.get("properties")) or {}
        return flat | dict(zip(("lon", "lat", "alt (m)"), place if type(place) is list else (), strict=False))
    flat = {}
    for key, member in value.items():
        if type(member) is dict:
            flat |= _flatten(member, f"{prefix}{key}.") or {}
        elif key == "z" and type(member) is list:  # a measurement message
            flat |= dict(zip("xyz", member, strict=False))
        elif type(member) is not list:
            flat[prefix + key] = member
    return flat


def _document_records(source: Source) -> Iterator[Record]:
    """The members of the document's list of objects, one at a time."""
    blocks = source.blocks()
    text = next(blocks, "")
    at = _skip(text, 0)
    start = _LIST_START.match(text, at)
    if start is None:
        yield from _whole_document(source, text + "".join(blocks), at)
        return
    at, line, counted, more = start.end(), 1, 0, True
    while True:
        if more and len(text) - at < _LONGEST_RECORD:
            block = next(blocks, "")
            line += text.count("\n", counted, at)
            text, at, counted, more = text[at:] + block, 0, 0, bool(block)
            continue
        at = _skip(text, at)
        if at == len(text) or text[at] == "]":
            return
        line += text.count("\n", counted, at)
        counted = at
        try:
            value, at = _DECODER.raw_decode(text, at)
            yield line, _flatten(value)
        except (ValueError, RecursionError):
            yield line, None
            if (following := _NEXT_RECORD.search(text, at)) is None:
                return
            at = following.end()


def _skip(text: str, at: int) -> int:
    between = _BETWEEN.match(text, at)
    return between.end() if between else at


def _whole_document(source: Source, text: str, at: int) -> Iterator[Record]:
    """Objects that hold columns or a list under any key, or are records themselves. These are read whole."""
    line, counted = 1, 0
    while at < len(text):
        line += text.count("\n", counted, at)
        counted = at
        try:
            value, at = _DECODER.raw_decode(text, at)
            for record in _members(value):
                yield line, _flatten(record)
        except json.JSONDecodeError as error:
            raise source.error(f"line {error.lineno}: not valid JSON ({error.msg})") from None
        except RecursionError:
            raise source.error(f"line {line}: the JSON is nested too deeply") from None
        at = _skip(text, at)


def _members(value: Any) -> list[Any]:
    if type(value) is not dict:
        return [value]
    lists = {key: member for key, member in value.items() if type(member) is list and member}
    if records := [member for member in lists.values() if type(member[0]) is dict]:
        shared = {key: member for key, member in value.items() if type(member) is str}
        return [shared | record if type(record) is dict else record for record in max(records, key=len)]
    if "columns" in lists and "data" in lists:  # pandas, orient="split"
        names = list(map(str, lists["columns"]))
        return [dict(zip(names, row, strict=False)) if type(row) is list else row for row in lists["data"]]
    if len(value) > 1 and all(type(member) is dict for member in value.values()):  # pandas' default
        return [{key: column.get(row) for key, column in value.items()} for row in next(iter(value.values()))]
    if len(lists) > 1 and len(set(map(len, lists.values()))) == 1:
        return [value | dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    return [value]
