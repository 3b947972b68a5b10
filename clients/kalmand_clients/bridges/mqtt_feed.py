"""The messages of an MQTT subscription, as they come."""

import threading
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

from kalmand_clients.bridges.json_feed import JSON_LINES, Published
from kalmand_clients.bridges.mqtt_broker import EXPORT_PREFIX, Broker, Connection
from kalmand_clients.notices import Notify
from kalmand_protocols import KalmandError

_ID = "{id}"
_IDLE, _MOST_AT_ONCE, _FAREWELL = 0.5, 500, 1.0


class Subscription:
    """A topic filter in which `{id}` stands for a level that is part of the id."""

    def __init__(self, pattern: str) -> None:
        levels = (pattern or "#").split("/")
        for at, level in enumerate(levels):
            if (level not in ("+", "#", _ID) and set(level) & set("+#{")) or (level == "#" and at + 1 < len(levels)):
                raise KalmandError(
                    f"in a topic, + and {_ID} stand for one whole level, and # for the last; not {level!r}"
                )
        self.filter = "/".join(levels).replace(_ID, "+")
        levels = levels[2:] if levels[0] == "$share" else levels  # $share/GROUP/ is no part of a message's topic
        self._ids = [at for at, level in enumerate(levels) if level == _ID]
        self._takes_everything = levels[:1] in (["#"], ["+"])

    def message(self, topic: str, payload: bytes, is_retained: bool) -> Published | None:
        """None for a deletion, and for our own export, which would go round for ever."""
        is_ours = topic.startswith(f"{EXPORT_PREFIX}/") or (
            payload.lstrip(b"[").startswith(b'{"profile":') and b'"sigma_' in payload
        )
        if not payload or (is_ours and self._takes_everything):
            return None
        message = Published(payload[: JSON_LINES.longest].decode(errors="replace"))
        message.sender, message.is_old = topic, is_retained
        if self._ids:
            message.id = "/".join(level for at, level in enumerate(topic.split("/")) if at in self._ids)
        return message


def read_messages(broker: Broker, client_id: str | None, stop: threading.Event, tell: Notify) -> Iterator[list[str]]:
    """An empty list when the broker has been quiet for a moment."""
    return _messages(broker, Subscription(broker.topic), client_id, stop, tell)


def _messages(
    broker: Broker, subscription: Subscription, client_id: str | None, stop: threading.Event, tell: Notify
) -> Iterator[list[str]]:
    waiting: list[str] = []

    def take(client: Any, userdata: Any, message: Any) -> None:
        if published := subscription.message(message.topic, message.payload, message.retain):
            waiting.append(published)

    def confirm(client: Any, userdata: Any, number: int, reasons: list[Any], properties: Any) -> None:
        if reasons[0].is_failure:
            raise KalmandError(f"{broker} does not let this user subscribe to {subscription.filter!r}")
        tell(f"{broker}: subscribed to {subscription.filter}")

    # The broker keeps the session's messages while the connection is down.
    connection: Connection = Connection(
        broker,
        tell,
        client_id,
        keeps_session=True,
        on_connect=lambda: connection.client.subscribe(subscription.filter, 1),
    )
    connection.client.on_message, connection.client.on_subscribe = take, confirm
    heard = time.monotonic()
    with closing(connection):
        while not stop.is_set():
            connection.attend(_IDLE)
            count = 0
            while count < (count := len(waiting)) < _MOST_AT_ONCE:
                connection.read()
            if waiting or time.monotonic() - heard >= _IDLE:
                yield waiting.copy()
                waiting.clear()
                heard = time.monotonic()
    yield waiting
    if connection.is_connected and not client_id:
        _end_session(broker, connection.client_id)


def _end_session(broker: Broker, client_id: str) -> None:
    """Nobody will use this id again, so the broker must not go on storing messages for it."""
    deadline = time.monotonic() + _FAREWELL
    with closing(Connection(broker, lambda _: None, client_id)) as connection, suppress(KalmandError):
        while not connection.is_connected and time.monotonic() < deadline:
            connection.attend(_IDLE)
