"""From received frames to batches. Single measurements that arrive together become one batch."""

import time
from array import array
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from kalmand.config import Limits
from kalmand.daemon.monitoring.logs import Complaints
from kalmand.daemon.transport.sockets import Frames
from kalmand_protocols import NOT_GIVEN, BadMessage, Batch, Fault, Message
from kalmand_protocols.codec import check_nesting, decode_plain

Route = Callable[[str, bool, int], str]
Stream = tuple[str, bool, int]
"""A profile, whether positions are geodetic, and how many numbers they have."""

_PLAIN_KEYS = frozenset(("v", "id", "t", "z", "lat", "lon", "alt", "sigma", "seq", "sender", "sent"))
_KNOWN_KEYS = _PLAIN_KEYS | {"cov", "velocity", "speed", "course", "climb", "velocity_sigma", "scan", "geodetic"}
_KNOWN_KEYS |= {"site", "site_heading", "u"}
_MOST_REMEMBERED = 16384
_ROWS_A_BATCH = 4096
_GEODETIC = -1
_NAN = float("nan")


class Ingest:
    def __init__(self, route: Route, limits: Limits, complaints: Complaints) -> None:
        self.messages = self.lost_messages = 0
        self.bad_messages: Counter[str] = Counter()
        self.sent_times: list[float] = []
        """Of the messages of the last `decode` that had one."""
        self._complaints = complaints
        self._last_seq: dict[tuple[bytes, int | None], int] = {}
        self.configure(route, limits)

    def configure(self, route: Route, limits: Limits) -> None:
        self._route, self._limits = route, limits
        self._streams: dict[tuple[bytes, int], tuple[str, Stream]] = {}

    def decode(self, received: list[Frames]) -> list[Batch]:
        """Batches in the order received, each for one profile. Bad messages are counted and left out."""
        limits, batches = self._limits, list[Batch]()
        self.messages += len(received)
        self.sent_times = []
        oldest = time.time() - limits.delay if limits.delay else -np.inf
        waiting: list[Message] = []
        sensors: list[str] = []
        current: Stream | None = None
        for topic, payload in received:
            try:
                message = self._open(topic, payload, limits)
                sent = message.get("sent")
                is_late = False
                if type(sent) is float or type(sent) is int:
                    self.sent_times.append(sent)
                    is_late = sent < oldest
                z, stream = message.get("z"), None
                if type(message.get("id")) in (str, int) and message.keys() <= _PLAIN_KEYS and not is_late:
                    width = _GEODETIC if "lat" in message else len(z) if type(z) is list else 0
                    if width:
                        sensor, stream = self._streams.get((topic, width)) or self._learn_stream(topic, width)
                if stream is not current and stream != current and current is not None:
                    batches += self._joined(waiting, sensors, current)
                    waiting, sensors = [], []
                current = stream
                if stream is None:
                    batches += self._read(message, self._sensor(topic), is_late)
                else:
                    waiting.append(message)
                    sensors.append(sensor)
            except BadMessage as error:
                self.refuse(topic, error)
        return batches if current is None else batches + self._joined(waiting, sensors, current)

    def _open(self, topic: bytes, payload: bytes | None, limits: Limits) -> Message:
        if payload is None:
            raise BadMessage("frames", "a message must be two frames: the sensor's name and a msgpack map")
        if len(payload) > limits.message_bytes:
            raise BadMessage(
                "message_bytes", f"{len(payload)} bytes are over {limits.message_bytes} (limits.message_bytes)"
            )
        message = decode_plain(payload, limits.batch_rows)
        seq = message.get("seq")
        if type(seq) is int and len(topic) <= 4 * limits.id_length:
            sender = message.get("sender")
            key = topic, sender if type(sender) is int else None
            last = self._last_seq.get(key)
            if last is None and len(self._last_seq) >= _MOST_REMEMBERED:
                self._last_seq.clear()
            elif last is not None and seq > last + 1:
                self.lost_messages += seq - last - 1
                self._complaints.add("gap", f"lost {seq - last - 1} messages from the sensor {_shown(topic)}")
            self._last_seq[key] = seq
        return message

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

    def _read(self, message: Message, sensor: str, is_late: bool = False) -> list[Batch]:
        check_nesting({key: message[key] for key in message.keys() - _KNOWN_KEYS}, self._limits.nesting)
        batch = Batch.from_message(message, sensor)
        if batch.id == []:
            return []
        self._route(sensor, batch.geodetic, batch.width)
        if is_late:
            batch.fault = np.full(len(batch), Fault.DELAY, np.uint8)
        if batch.id is None or len(batch) <= _ROWS_A_BATCH:
            return [batch]
        return [batch.take(slice(first, first + _ROWS_A_BATCH)) for first in range(0, len(batch), _ROWS_A_BATCH)]

    def _joined(self, messages: list[Message], sensors: list[str], stream: Stream) -> list[Batch]:
        try:
            return [_join(messages, sensors, stream)]
        except (KeyError, TypeError):  # something unusual: let each message speak for itself
            batches = []
            for message, sensor in zip(messages, sensors, strict=True):
                try:
                    batches += self._read(message, sensor)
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
    has_sigma = False
    for message in messages:
        ids.append(str(message["id"]))
        times.append(message["t"])
        has_sigma |= "sigma" in message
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
    return Batch(ids, np.frombuffer(array("d", times)), z, geodetic, sensor, sigma)


def _shown(topic: bytes) -> str:
    return repr(topic[:80].decode(errors="replace"))
