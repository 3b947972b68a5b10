"""From received frames to batches. Single measurements that arrive together become one batch."""

import re
import time
from array import array
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kalmand.config import Limits
from kalmand.serving.journal.senders import Senders
from kalmand.serving.monitoring.logs import Complaints
from kalmand.serving.transport.sockets import Frames
from kalmand_protocols import NOT_GIVEN, BadMessage, Batch, Fault, Message
from kalmand_protocols.attributes import UNREADABLE, attributes_of_rows
from kalmand_protocols.batch import MEASUREMENT_KEYS, NUMERIC_KEYS
from kalmand_protocols.codec import check_nesting, decode_plain, unpack_array
from kalmand_protocols.columns import COARSE_TIME, FLOAT32_TIME, is_coarse_time
from kalmand_protocols.delivery import STAMP

Route = Callable[[str, bool, int], str]
Stream = tuple[str, bool, int]
"""A profile, whether positions are geodetic, and how many numbers they have."""

_PLAIN_KEYS = frozenset(("v", "id", "t", "z", "lat", "lon", "alt", "sigma", "seq", "sender", "sent", "pauses"))
_PLAIN_KEYS |= {"attributes"}
_KNOWN_KEYS = _PLAIN_KEYS | MEASUREMENT_KEYS
_COLUMNS = NUMERIC_KEYS | {"id"}
_MOST_JOINED_KEYS = 64
_MOST_REMEMBERED = 16384
_ROWS_A_BATCH = 4096
_GEODETIC = -1
_NAN = float("nan")
_FLOAT32_T = re.compile(rb"\xa1t(?:[\x90-\x9f]|\xdc..|\xdd....)?\xca", re.DOTALL)


@dataclass(slots=True)
class Delivery:
    """What one read brought."""

    received: list[Frames] = field(default_factory=list)
    """Without the repeats."""
    batches: list[Batch] = field(default_factory=list)
    """In the order received, each for one profile."""
    senders: Senders = field(default_factory=Senders)
    """Those that were heard."""
    origins: dict[int, tuple[int, int]] = field(default_factory=dict)
    """If `keeps_origins`: the sender and number of each batch that is to be acknowledged, by its index."""
    sent_times: list[float] = field(default_factory=list)


class Ingest:
    def __init__(self, route: Route, limits: Limits, complaints: Complaints) -> None:
        self.messages = self.lost_messages = self.repeated_messages = self.pausing_messages = 0
        self.bad_messages: Counter[str] = Counter()
        self.senders = Senders()
        self.keeps_origins = False
        self.takes_stamped = True
        """If not, messages that are to be acknowledged are left for their senders to repeat."""
        self._complaints = complaints
        self._precise: set[bytes] = set()
        self.configure(route, limits)

    def configure(self, route: Route, limits: Limits) -> None:
        self._route, self._limits = route, limits
        self._streams: dict[tuple[bytes, int], tuple[str, Stream]] = {}

    def decode(self, received: list[Frames]) -> Delivery:
        """Bad messages are counted and left out."""
        limits, delivery = self._limits, Delivery()
        batches, heard = delivery.batches, delivery.senders
        oldest = time.time() - limits.delay if limits.delay else -np.inf
        waiting: list[Message] = []
        sensors: list[str] = []
        current: Stream | None = None
        for frames in received:
            topic, payload, stamp = frames
            origin = None
            if stamp is not None and (origin := self._next_in_line(stamp, heard)) is None:
                continue
            delivery.received.append(frames)
            try:
                message = self._open(topic, payload, limits, heard)
                t, sent = message.get("t"), message.get("sent")
                is_fine = type(t) is float and (t < COARSE_TIME or topic in self._precise)
                fault = 0 if is_fine else self._time_fault(topic, payload, t)
                if type(sent) is float or type(sent) is int:
                    delivery.sent_times.append(sent)
                    fault = Fault.DELAY if sent < oldest else fault
                z, stream = message.get("z"), None
                if type(message.get("id")) in (str, int) and message.keys() <= _PLAIN_KEYS and not fault:
                    width = _GEODETIC if "lat" in message else len(z) if type(z) is list else 0
                    if width:
                        sensor, stream = self._streams.get((topic, width)) or self._learn_stream(topic, width)
                origin = origin if self.keeps_origins else None
                if current is not None and (origin or (stream is not current and stream != current)):
                    batches += self._joined(waiting, sensors, current)
                    waiting, sensors = [], []
                current = None if origin else stream
                if current is not None:
                    waiting.append(message)
                    sensors.append(sensor)
                    continue
                first = len(batches)
                batches += self._joined([message], [sensor], stream) if stream else self._read(message, topic, fault)
                if origin:
                    delivery.origins.update(dict.fromkeys(range(first, len(batches)), origin))
            except BadMessage as error:
                self.refuse(topic, error)
            except Exception:  # or its sender would repeat it, and those read with it, for ever
                self._complaints.add("internal", "an unexpected error; the daemon goes on", trace=True)
        if current is not None:
            batches += self._joined(waiting, sensors, current)
        self.messages += len(delivery.received)
        self.senders.update(heard.seq, heard.numbers)
        return delivery

    def _next_in_line(self, stamp: bytes, heard: Senders) -> tuple[int, int] | None:
        """The sender and number, unless this is a repeat, or one before it is missing and will be sent again."""
        sender, number, acknowledged = STAMP.unpack(stamp)
        last = max(heard.numbers.get(sender) or self.senders.numbers.get(sender, 0), acknowledged)
        is_next = number == last + 1 and self.takes_stamped
        heard.numbers[sender] = number if is_next else last
        self.repeated_messages += number <= last
        return (sender, number) if is_next else None

    def _open(self, topic: bytes, payload: bytes | None, limits: Limits, heard: Senders) -> Message:
        if payload is None:
            raise BadMessage("frames", "a message must be two frames: the sensor's name and a msgpack map")
        if len(payload) > limits.message_bytes:
            raise BadMessage(
                "message_bytes", f"{len(payload)} bytes are over {limits.message_bytes} (limits.message_bytes)"
            )
        message = decode_plain(payload, limits.batch_rows, limits.elements)
        if None in message.values():
            message = {key: value for key, value in message.items() if value is not None}
        seq = message.get("seq")
        if type(seq) is int and len(topic) <= 4 * limits.id_length:
            sender = message.get("sender")
            key = topic, sender if type(sender) is int else None
            last = heard.seq[key] if key in heard.seq else self.senders.seq.get(key)
            if last is not None and seq > last + 1:
                self.lost_messages += seq - last - 1
                self._complaints.add("gap", f"lost {seq - last - 1} messages from the sensor {_shown(topic)}")
            heard.seq[key] = seq
            self.pausing_messages += "pauses" in message
        return message

    def _time_fault(self, topic: bytes, payload: Any, t: Any) -> int:
        """Some encoders use float32 whenever it is exact, so a sensor that has sent one finer time is believed."""
        if type(t) is list and t:
            t = t[0]
        if type(t) is float:
            if topic in self._precise or not t > COARSE_TIME:
                return 0
            if t % 8 or not _FLOAT32_T.search(payload):
                if len(self._precise) >= _MOST_REMEMBERED:
                    self._precise.clear()
                self._precise.add(topic[:4096])
                return 0
        elif type(t) is not dict or not is_coarse_time(t):
            return 0
        self._complaints.add("float32", f"invalid rows from the sensor {_shown(topic)}: {FLOAT32_TIME}")
        return Fault.OUT_OF_RANGE

    def _sensor(self, topic: bytes) -> str:
        try:
            name = topic.decode()
        except UnicodeDecodeError:
            raise BadMessage("topic", "the sensor's name is not UTF-8") from None
        if len(name) > self._limits.id_length:
            raise BadMessage(
                "id_length", f"the sensor's name is over {self._limits.id_length} characters (limits.id_length)"
            )
        return name

    def _learn_stream(self, topic: bytes, width: int) -> tuple[str, Stream]:
        sensor, geodetic, size = self._sensor(topic), width == _GEODETIC, 3 if width == _GEODETIC else width
        if len(self._streams) >= _MOST_REMEMBERED:
            self._streams.clear()
        self._streams[topic, width] = sensor, (self._route(sensor, geodetic, size), geodetic, size)
        return self._streams[topic, width]

    def _read(self, message: Message, topic: bytes, fault: int = 0) -> list[Batch]:
        sensor, most = self._sensor(topic), self._limits.batch_rows
        check_nesting({key: message[key] for key in message.keys() - _KNOWN_KEYS}, self._limits.nesting)
        for key, column in message.items():
            if type(column) is dict and key in _COLUMNS and max(unpack_array(column).shape, default=0) > most:
                raise BadMessage("batch_rows", f"'{key}' has more than {most} rows (limits.batch_rows)")
        batch = Batch.from_message(message, sensor)
        if batch.id == []:
            return []
        self._route(sensor, batch.geodetic, batch.width)
        if fault:
            batch.fault = np.full(len(batch), fault, np.uint8)
        if batch.id is None or len(batch) <= _ROWS_A_BATCH:
            return [batch]
        return [batch.take(slice(first, first + _ROWS_A_BATCH)) for first in range(0, len(batch), _ROWS_A_BATCH)]

    def _joined(self, messages: list[Message], sensors: list[str], stream: Stream) -> list[Batch]:
        try:
            return [_join(messages, sensors, stream)]
        except KeyError, TypeError:  # something unusual: let each message speak for itself
            batches = []
            for message, sensor in zip(messages, sensors, strict=True):
                try:
                    batches += self._read(message, sensor.encode())
                except BadMessage as error:
                    self.refuse(sensor.encode(), error)
            return batches

    def refuse(self, topic: bytes, error: BadMessage) -> None:
        self.bad_messages[error.reason] += 1
        self._complaints.add(error.reason, f"bad message from the sensor {_shown(topic)}: {error}")


def _join(messages: list[Message], sensors: list[str], stream: Stream) -> Batch:
    _, geodetic, width = stream
    ids: list[str] = []
    times: list[Any] = []
    numbers: list[Any] = []
    has_sigma = has_attributes = False
    for message in messages:
        ids.append(str(message["id"]))
        times.append(message["t"])
        has_sigma |= "sigma" in message
        has_attributes |= "attributes" in message
        if geodetic:
            altitude = message.get("alt")
            numbers += message["lat"], message["lon"], _NAN if altitude is None else altitude
        else:
            numbers += message["z"]
    sigma = None
    if has_sigma:
        sigma = np.frombuffer(array("d", [message.get("sigma", NOT_GIVEN) for message in messages])).reshape(-1, 1)
    sensor = sensors[0] if sensors.count(sensors[0]) == len(sensors) else sensors
    z = np.ndarray((len(ids), width), np.float64, array("d", numbers))
    batch = Batch(ids, np.frombuffer(array("d", times)), z, geodetic, sensor, sigma)
    if has_attributes:
        batch.attributes = attributes_of_rows([message.get("attributes") for message in messages], _MOST_JOINED_KEYS)
        if UNREADABLE in batch.attributes:
            raise TypeError
    return batch


def _shown(topic: bytes) -> str:
    return repr(topic[:80].decode(errors="replace"))
