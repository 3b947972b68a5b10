"""JSON values that come one by one, as measurements. The reader of recordings finds their columns. No I/O."""

import json
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from kalmand_clients.notices import Notify, flag
from kalmand_clients.recordings.chunk import Chunk
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.formats.json.lists import Lists
from kalmand_clients.recordings.formats.json.reading import block_of, decode_line
from kalmand_clients.recordings.formats.json.records import Flat, Found, is_other_message, records_in
from kalmand_clients.recordings.meaning.chunking import Chunker
from kalmand_clients.recordings.meaning.interpret import Interpreter
from kalmand_clients.recordings.meaning.layout import LONE_VALUES, NoLayout, NoTime
from kalmand_clients.recordings.meaning.roles import check_roles, is_called, key_of
from kalmand_clients.recordings.options import ReadOptions, time_zone
from kalmand_clients.recordings.shapes.reshaping import Reshaper, layout_of
from kalmand_protocols import Batch, KalmandError

_ARRIVAL, _SENDER, _ATTRIBUTES = "arrival", "sender id", "attributes."
_MOST_KEYS, _MOST_FORMS, _MOST_NOTES, _SAMPLE_ROWS = 500, 64, 200, 1000


class Arrived(NamedTuple):
    text: str
    number: int
    """What problems and rows are reported under."""
    t: float
    id: str | None = None
    """Given by the way that it came, as by a topic. It overrules a column."""
    sender: str | None = None
    """The id if no column has one."""
    is_old: bool = False
    """It was stored on its way, so its arrival does not date it."""


class Rows(NamedTuple):
    batch: Batch
    records: Any
    """For each row, its record's place among those of this call."""


@dataclass
class Reading:
    """What one call has made of its texts."""

    rows: list[Rows] = field(default_factory=list)
    problems: list[tuple[int, str]] = field(default_factory=list)
    """Each bad record's place, and what is wrong with it."""
    numbers: list[int] = field(default_factory=list)
    """For each record, the number of its text."""
    others: int = 0
    """Messages that are whole, and no fixes."""


class _Form(NamedTuple):
    """The columns that records must share to be read as one table."""

    id: str | None
    time: str
    position: tuple[str, ...]


class _Table:
    """Records of one form. Their columns are judged on the first, and again as those grow tenfold, up to 1,000."""

    def __init__(self, form: _Form, options: ReadOptions, tell: Notify) -> None:
        self._id, columns = form.id, {**options.columns, **({"id": _SENDER} if form.id == _SENDER else {})}
        if form.time == _ARRIVAL:
            columns["time"] = _ARRIVAL
            units = {**options.units, "time": "s"}
            options = replace(options, units=units, time_format=None, frame_rate=None)
        self._options, self._tell = replace(options, columns=columns), tell
        self._keys: Flat = {}
        self._sample: deque[Flat] = deque(maxlen=_SAMPLE_ROWS)
        self._seen = self._judged_at = 0
        self._judged: tuple[Reshaper, Interpreter, Chunker] | None = None

    def read(self, records: list[tuple[int, Flat]], reading: Reading) -> None:
        known = len(self._keys)
        for _, record in records:
            if len(self._keys) < _MOST_KEYS and not record.keys() <= self._keys.keys():
                self._keys |= dict.fromkeys(record)
        is_due = len(self._keys) > known or not self._judged or self._judged[1].bad_rows == self._judged[1].rows
        if is_due or self._judged_at < _SAMPLE_ROWS:
            self._sample.extend(record for _, record in records[:_SAMPLE_ROWS])
        self._seen += len(records)
        if is_due or (self._judged_at < _SAMPLE_ROWS and self._seen >= min(10 * self._judged_at, _SAMPLE_ROWS)):
            self.flush(reading)
            self._judged = None
            self._judged, self._judged_at = self._judge(), self._seen
        assert self._judged
        reshape, interpreter, chunker = self._judged
        reshape.rows = self._seen - len(records)
        if not len((block := reshape(self._block(records))).lines):
            return
        first, rows = interpreter.rows, interpreter.interpret(block)
        reading.problems += [(int(block.lines[row]), why) for row, why in interpreter.reasons.items()]
        if len(good := rows.filter(pa.array(~rows["bad"].to_numpy(zero_copy_only=False)))):
            places = np.asarray(block.lines)
            # A scan may have begun in an earlier call.
            reading.rows += [_rows(chunk, places[(chunk.rows - first).clip(0)]) for chunk in chunker.chunks(good)]

    def flush(self, reading: Reading) -> None:
        if self._judged:
            reading.rows += [_rows(chunk, np.zeros(len(chunk), int)) for chunk in self._judged[2].flush()]

    def _block(self, records: Iterable[tuple[int, Flat]]) -> Block:
        return block_of(list(self._keys), list(records))

    def _judge(self) -> tuple[Reshaper, Interpreter, Chunker]:
        sample = self._block(enumerate(self._sample))
        keep = [name for name in self._options.keep if any(is_called(key, name) for key in self._keys)]
        keep += [key for key in self._keys if key.startswith(_ATTRIBUTES)]
        options, notes = replace(self._options, keep=keep), list[str]()
        reshape, interpreter = _interpreted(sample, options, notes.append)
        if self._id and "id" not in interpreter.layout.columns:
            # A file shows whether its ids ever repeat. Here they may be a fleet's first reports.
            notes = [f"{self._id} has not repeated yet; if the rows are of one target, say --id none"]
            options = replace(options, columns={**options.columns, "id": self._id})
            reshape, interpreter = _interpreted(sample, options, notes.append)
        for note in notes:
            self._tell(note)
        self._tell(interpreter.describe())
        return reshape, interpreter, Chunker(interpreter)


def _interpreted(sample: Block, options: ReadOptions, tell: Notify) -> tuple[Reshaper, Interpreter]:
    reshape = Reshaper(sample, options, tell)
    if not len((sample := reshape(sample)).lines):
        raise KalmandError("there is no position")
    return reshape, Interpreter(sample, reshape.options, lambda _: None, tell)


def _rows(chunk: Chunk, records: Any) -> Rows:
    if attributes := chunk.batch.attributes:
        chunk.batch.attributes = {key.removeprefix(_ATTRIBUTES): column for key, column in attributes.items()}
    return Rows(chunk.batch, records)


class JsonRows:
    """`options.notify` hears once of each choice. Senders may differ in their keys, and in how they write a time."""

    def __init__(self, options: ReadOptions, *, receipt_time: bool = False) -> None:
        check_roles(options)
        time_zone(options.timezone)
        is_untimed = receipt_time or options.columns.get("time", "").lower() == "none"
        self._options = replace(options, columns={**options.columns, "time": _ARRIVAL}) if is_untimed else options
        self._tables: dict[tuple[_Form, int], _Table] = {}
        self._told: set[str] = set()
        self._form_of = lru_cache(4096)(self._find_form)
        self._lists_of = lru_cache(256)(self._choose_lists)

    def read(self, texts: Iterable[Arrived]) -> Reading:
        reading, groups = Reading(), dict[tuple[_Form, int], list[tuple[int, Flat]]]()
        for arrived in texts:
            try:
                records = self._records(arrived)
            except (ValueError, RecursionError, KalmandError) as error:
                reading.problems.append((len(reading.numbers), _fault(error)))
                reading.numbers.append(arrived.number)
                continue
            reading.others += not records
            for record in records:
                place = len(reading.numbers)
                reading.numbers.append(arrived.number)
                form = self._form_of(tuple(record), arrived.id is not None, arrived.sender is not None)
                if isinstance(form, str) or (form.time == _ARRIVAL and arrived.is_old):
                    reading.problems.append((place, form if isinstance(form, str) else "it is stored, and has no time"))
                    continue
                if form.time == _ARRIVAL:
                    record[_ARRIVAL] = repr(arrived.t)
                if form.id == _SENDER:
                    record[_SENDER] = arrived.sender if arrived.id is None else arrived.id
                groups.setdefault((form, _spelling(record.get(form.time))), []).append((place, record))
        for key, group in groups.items():
            try:
                with np.errstate(over="ignore"):
                    self._table(key, reading).read(group, reading)
            except KalmandError as error:
                reading.problems += [(place, str(error)) for place, _ in group]
        return reading

    def flush(self, reading: Reading) -> None:
        """Adds the scans that were waiting for more detections."""
        for table in self._tables.values():
            table.flush(reading)

    def _tell(self, note: str) -> None:
        if note not in self._told and len(self._told) < _MOST_NOTES:
            self._told.add(note)
            self._options.notify(note)

    def _table(self, key: tuple[_Form, int], reading: Reading) -> _Table:
        latest = self._tables.pop(key) if key in self._tables else _Table(key[0], self._options, self._tell)
        self._tables[key] = latest
        if len(self._tables) > _MOST_FORMS:
            self._tables.pop(next(iter(self._tables))).flush(reading)
        return latest

    def _records(self, arrived: Arrived) -> list[Flat]:
        if is_other_message(value := decode_line(arrived.text.strip(" \t\r\n\ufeff\x1e\0") or " ")):
            return []
        if type(value) is dict and value.get("_type") == "location":
            return [_owntracks_fix(value, arrived.sender)]
        found = records_in(value, header=tuple(self._options.header or ()))
        if not found and value != []:
            raise KalmandError("not a JSON object")
        if len({each.path for each in found}) < 2 and not self._options.records:
            return [each.inherited | each.own for each in found]
        shapes = dict.fromkeys((each.path, tuple(each.own), tuple(each.inherited)) for each in found)
        return list(filter(None, map(self._lists_of(tuple(shapes)).row, found)))

    def _choose_lists(self, shapes: tuple[tuple[str, tuple[str, ...], tuple[str, ...]], ...]) -> Lists:
        lists = Lists(self._options)
        for path, own, inherited in shapes * 2:  # a lone record would be taken for a remark on a whole file
            lists.count(Found(path, dict.fromkeys(own), dict.fromkeys(inherited)))
        lists.choose(self._tell)
        return lists

    def _find_form(self, keys: tuple[str, ...], has_id: bool, has_sender: bool) -> _Form | str:
        """Or else what is wrong."""
        options = self._options
        names = [*keys, _ARRIVAL] if options.columns.get("time") == _ARRIVAL else keys
        try:
            try:
                layout = layout_of(names, options)
            except NoTime:
                layout = layout_of([*keys, _ARRIVAL], replace(options, columns={**options.columns, "time": _ARRIVAL}))
        except NoLayout as error:
            return str(error)
        columns = {role: column.name for role, column in layout.columns.items()}
        # A stream's status messages, and a broker's thermometers, have a lone number too.
        is_guess = layout.position == ("x",) and "x" not in options.columns and (has_sender or self._tables)
        if is_guess and key_of(columns["x"]) not in ("x", *LONE_VALUES):
            return f"no position columns; if {columns['x']!r} is a value to track, say {flag('x', columns['x'])}"
        id = columns.get("id") if columns.get("id") in keys else None
        if "id" not in options.columns and not options.scans and (has_id or (has_sender and id is None)):
            id = _SENDER
        return _Form(id, columns["time"], tuple(columns.get(role, "") for role in layout.position if role != "alt"))


def _spelling(time: Any) -> int:
    """Tells apart dates, and numbers of seconds, milliseconds, microseconds and nanoseconds."""
    whole = time.partition(".")[0] if type(time) is str else ""
    return max(len(whole) // 3, 3) if whole.isdigit() else 0


def _owntracks_fix(message: Flat, topic: str | None) -> Flat:
    """Its `t` is a trigger. Its `tid` is two letters that phones may share, so a user and a device make a better id."""
    fix = {key: message.get(key) for key in ("tst", "lat", "lon", "alt", "acc", "vac", "vel", "cog")}
    topic = str(topic or message.get("topic") or "")
    fix["id"] = "/".join(topic.split("/")[-2:]) or message.get("tid") or "track"
    return {key: value for key, value in message.items() if key != "t" and type(value) is str} | fix


def _fault(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"not valid JSON ({error.msg}, at character {error.pos + 1})"
    return "the JSON is nested too deeply" if isinstance(error, RecursionError) else str(error)
