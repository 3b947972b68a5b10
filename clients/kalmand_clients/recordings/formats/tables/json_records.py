"""JSON and JSON Lines. Numbers stay text until their column's role is known, so an id keeps its spelling."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
_LINE_TIMES = ("coordTimes", "times", "timestamps")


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
        blocks.close()
        yield from _whole_document(source, source.whole_text(), at)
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
            yield from ((line, _flatten(record)) for record in _points(value))
        except (ValueError, RecursionError):
            yield line, None
            if (following := _NEXT_RECORD.search(text, at)) is None:
                return
            at = following.end()


def _points(record: Any) -> list[Any]:
    """A record is one point, unless it is a whole track: a GeoJSON line with times, or a flight with its positions."""
    if type(record) is not dict or {dict, list}.isdisjoint(map(type, record.values())):
        return [record]
    geometry, properties = record.get("geometry"), record.get("properties")
    if type(geometry) is dict and type(properties) is dict and geometry.get("type") == "LineString":
        flat = {key: member for key, member in properties.items() if key != "time"} | _as_dict(
            properties.get("coordinateProperties")
        )
        times = next((flat[key] for key in _LINE_TIMES if type(flat.get(key)) is list), None)
        if times and type(places := geometry.get("coordinates")) is list:
            own = {key: member for key, member in flat.items() if key in ("id", "name")}
            return [
                record | {"properties": own | {"time": time}, "geometry": {"type": "Point", "coordinates": place}}
                for time, place in zip(times, places, strict=False)
            ]
    if not _has_place(record) and (inner := _longest_list(record)) and _has_place(inner[0]):
        return inner
    return [record]


def _as_dict(value: Any) -> dict[str, Any]:
    return value if type(value) is dict else {}


def _has_place(record: dict[str, Any]) -> bool:
    return any(key.lower() in ("x", "geometry") or key.lower().startswith("lat") for key in record)


def _longest_list(value: dict[str, Any]) -> list[Any]:
    """Of objects, at any depth. Each gets the plain members of the objects around it."""
    found = [_longest_list(member) for member in value.values() if type(member) is dict]
    found += [member for member in value.values() if type(member) is list and member and type(member[0]) is dict]
    shared = {key: member for key, member in value.items() if type(member) is str}
    return [shared | record if type(record) is dict else record for record in max(found, key=len, default=[])]


def load_document(source: Source) -> Any:
    """A whole file, with its numbers as text."""
    with _explaining(source):
        text = source.whole_text()
        return _DECODER.raw_decode(text, _skip(text, 0))[0]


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


def _whole_document(source: Source, text: str, at: int) -> Iterator[Record]:
    """Objects that hold columns or a list under any key, or are records themselves. These are read whole."""
    line, counted = 1, 0
    while at < len(text):
        line += text.count("\n", counted, at)
        counted = at
        with _explaining(source):
            value, at = _DECODER.raw_decode(text, at)
            yield from ((line, _flatten(point)) for record in _members(value) for point in _points(record))
        at = _skip(text, at)


def _members(value: Any) -> list[Any]:
    if type(value) is not dict:
        return [value]
    lists = {key: member for key, member in value.items() if type(member) is list and member}
    if records := _longest_list(value):
        return records
    if "columns" in lists and "data" in lists:  # pandas, orient="split"
        names = list(map(str, lists["columns"]))
        return [dict(zip(names, row, strict=False)) if type(row) is list else row for row in lists["data"]]
    if len(value) > 1 and all(type(member) is dict for member in value.values()):  # pandas' default
        return [{key: column.get(row) for key, column in value.items()} for row in next(iter(value.values()))]
    if len(lists) > 1 and len(set(map(len, lists.values()))) == 1:
        return [value | dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    return [value]
