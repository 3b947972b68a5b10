"""A request's body as measurements: the protocol's own messages, or any JSON that `feed json` reads."""

import codecs
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import orjson

from kalmand_clients.bridges.json_rows import Arrived, JsonRows, Reading, Rows
from kalmand_clients.recordings.options import ReadOptions
from kalmand_protocols import DEFAULT_SENSOR, BadMessage, Batch, KalmandError, Message
from kalmand_protocols.batch import MEASUREMENT_KEYS, SCAN_KEYS
from kalmand_protocols.vocabulary import FAULT_NAMES, Fault

_KEYS = MEASUREMENT_KEYS | {"sensor"}
_LAST_SECOND = 1e11
"""A larger time counts milliseconds or less, which the protocol does not."""


def values_of(body: bytes) -> list[Any]:
    """The members of a list, the values of JSON Lines, or the one value."""
    body = body.removeprefix(codecs.BOM_UTF8)
    if not body.strip():
        raise KalmandError("the body is empty; send a measurement as a JSON object, or a list of them")
    try:
        value = orjson.loads(body)
        return value if type(value) is list else [value]
    except orjson.JSONDecodeError as error:
        fault = error.lineno, error.colno, error.msg
    values = []
    for number, line in enumerate(body.splitlines(), 1):
        try:
            values += [orjson.loads(line)] if line.strip() else []
        except orjson.JSONDecodeError as error:
            line_number, column, cause = (number, error.colno, error.msg) if values else fault
            raise KalmandError(f"the body is not valid JSON: {cause}, at line {line_number}, column {column}") from None
    return values


def _shape(value: Any) -> tuple[object, ...] | None:
    """None unless it is a message of the protocol. Single measurements of one shape can be joined."""
    if type(value) is not dict or not value.keys() <= _KEYS or type(value.get("sensor", "")) is not str:
        return None
    if "id" in value and not SCAN_KEYS.isdisjoint(value):  # beside an id these are a record's attributes
        return None
    t, z = value.get("t"), value.get("z")
    first: Any = t[0] if type(t) is list and t else t
    if type(first) not in (int, float) or first > _LAST_SECOND or type(value.get("lat", z)) is str:
        return None
    if type(value.get("id")) in (str, int) and first is t:
        return tuple(value), value.get("sensor"), *(len(each) for each in value.values() if type(each) is list)
    is_scan = value.get("scan") is True or (first is t and "id" not in value and _is_table(value))
    return (id(value),) if type(value.get("id")) is list or is_scan else None


def _is_table(value: Message) -> bool:
    z = value.get("z")
    return type(value.get("lat")) is list or (type(z) is list and all(type(row) is list for row in z))


def read_body(values: list[Any], options: ReadOptions, now: float, *, is_described: bool) -> Reading:
    """A record's number is its value's place. If the columns are described, no value is taken as a message."""
    shapes = [None if is_described else _shape(value) for value in values]
    try:
        loose = [Arrived(orjson.dumps(values[at]).decode(), at, now) for at, shape in enumerate(shapes) if not shape]
    except orjson.JSONEncodeError:
        raise KalmandError("the JSON is nested too deeply") from None
    reading = Reading()
    if loose:
        rows = JsonRows(options)
        rows.flush(reading := rows.read(loose))
    for _, run in groupby((at for at, shape in enumerate(shapes) if shape), shapes.__getitem__):
        _add_messages(list(run), values, options.sensor, reading)
    return reading


def _add_messages(places: list[int], values: list[Message], sensor: str | None, reading: Reading) -> None:
    first, lead = len(reading.numbers), values[places[0]]
    message = lead
    if len(places) > 1:
        message = {key: lead[key] if key == "geodetic" else [values[at][key] for at in places] for key in lead}
    try:
        batch = Batch.from_message(message, sensor or lead.get("sensor") or DEFAULT_SENSOR)
    except BadMessage as error:
        reading.problems += [(first + at, str(error)) for at in range(len(places))]
        reading.numbers += places
        return
    reading.numbers += places if len(places) > 1 else places * len(batch)
    faults = np.zeros(len(batch), int) if batch.fault is None else batch.fault
    faults = np.where(np.isfinite(batch.t), faults, Fault.NOT_FINITE)
    for row in np.flatnonzero(faults).tolist():
        reading.problems.append((first + row, f"a value is unusable ({FAULT_NAMES[faults[row]].replace('_', ' ')})"))
    if len(good := np.flatnonzero(faults == 0)) or batch.id is None:
        reading.rows.append(Rows(replace(batch.take(good), fault=None), first + good))
