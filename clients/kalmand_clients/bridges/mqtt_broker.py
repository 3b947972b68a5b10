"""An MQTT broker's address, and a connection to it that comes back by itself. paho speaks the protocol."""

import os
import secrets
import select
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

from kalmand_clients.bridges.tls import Tls, reason_of
from kalmand_clients.feeds.sources import FIRST_RETRY, split_address
from kalmand_clients.notices import Notify
from kalmand_protocols import KalmandError

try:
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion
except ModuleNotFoundError:
    raise KalmandError('MQTT needs an extra: pip install "kalmand[mqtt]"') from None

USER_VARIABLE, PASSWORD_VARIABLE = "KALMAND_MQTT_USERNAME", "KALMAND_MQTT_PASSWORD"
EXPORT_PREFIX = "kalmand"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_KEEPALIVE, _LONGEST_RETRY = 30, 4.0


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    topic: str = ""
    user: str | None = None
    context: ssl.SSLContext | None = field(default=None, repr=False)

    @classmethod
    def of(cls, url: str, tls: Tls) -> Broker:
        """All that follows the host is the topic, `#` and `?` too."""
        scheme, _, rest = url.rpartition("://") if "://" not in url else url.partition("://")
        authority, _, topic = rest.partition("/")
        user, _, place = authority.rpartition("@")
        if ":" in user:
            raise KalmandError(f"others can read a password in a command; give it in {PASSWORD_VARIABLE}")
        port = _PORTS.get(scheme or "mqtt")
        is_valid, address = split_address(place if ":" in place.rpartition("]")[2] else f"{place}:{port}")
        if not (is_valid and port):
            raise KalmandError("a broker's address is mqtt://HOST[:PORT][/TOPIC], or mqtts://… for TLS")
        if tls and scheme != "mqtts":
            raise KalmandError("the --tls flags need an address that begins with mqtts://")
        context = tls.context() if scheme == "mqtts" else None
        return cls(*address, topic, unquote(user) or os.environ.get(USER_VARIABLE) or None, context)

    def __str__(self) -> str:
        return f"{'mqtts' if self.context else 'mqtt'}://{self.host}:{self.port}"


class Connection:
    """It works only within `attend`, in the caller's thread. A refusal of the first attempt raises; others are told."""

    def __init__(
        self,
        broker: Broker,
        tell: Notify,
        client_id: str | None = None,
        *,
        keeps_session: bool = False,
        on_connect: Callable[[], object] = lambda: None,
    ) -> None:
        self.client_id = client_id or f"kalmand{secrets.token_hex(8)}"
        self.client = Client(CallbackAPIVersion.VERSION2, self.client_id, clean_session=not keeps_session)
        self.is_connected = self._was_accepted = self._is_open = False
        self._broker, self._tell, self._on_connect = broker, tell, on_connect
        self._pause, self._retry_at, self._refusal, self._last_reason = FIRST_RETRY, 0.0, "", ""
        if broker.user:
            self.client.username_pw_set(broker.user, os.environ.get(PASSWORD_VARIABLE))
        if broker.context:
            self.client.tls_set_context(broker.context)
        self.client.max_inflight_messages_set(0)
        self.client.on_connect = self._answered
        self.client.connect_async(broker.host, broker.port, _KEEPALIVE)

    def attend(self, timeout: float) -> None:
        """Reads and writes what it can, waiting at most so long for it."""
        if not self._is_open:
            if (wait := self._retry_at - time.monotonic()) > 0:
                time.sleep(min(wait, timeout))
                return
            try:
                self.client.reconnect()
            except OSError as error:
                self._lose(reason_of(error), is_refusal=isinstance(error, ssl.SSLCertVerificationError))
                return
            self._is_open = True
        if (socket := self.client.socket()) is not None:
            is_buffered = isinstance(socket, ssl.SSLSocket) and socket.pending()
            select.select([socket], [socket] * self.client.want_write(), [], 0 if is_buffered else timeout)
        self._check(self.client.loop_read() or self.client.loop_write() or self.client.loop_misc())

    def read(self) -> None:
        """One more packet, if it has come. In a burst, this is much cheaper than `attend`."""
        if self._is_open:
            self._check(self.client.loop_read())

    def _check(self, fault: int) -> None:
        if fault:
            advice = "; it may want mqtts://, or a client certificate in --tls-cert" * (not self._was_accepted)
            self._lose(self._refusal or f"the connection was closed{advice}", is_refusal=bool(self._refusal))

    def close(self) -> None:
        with suppress(OSError):
            self.client.disconnect()

    def _answered(self, client: Client, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = f"the broker refuses the connection ({str(reason).lower()})"
            self._refusal += f"; it may want USER@HOST, with a password in {PASSWORD_VARIABLE}"
            return
        self.is_connected = self._was_accepted = True
        self._pause, self._last_reason = FIRST_RETRY, ""
        self._tell(f"{self._broker}: connected")
        self._on_connect()

    def _lose(self, reason: str, *, is_refusal: bool) -> None:
        if is_refusal and not self._was_accepted:
            raise KalmandError(f"{self._broker}: {reason}")
        if reason != self._last_reason:
            self._tell(f"{self._broker}: {reason}; trying again")
        self.is_connected, self._is_open, self._refusal, self._last_reason = False, False, "", reason
        self._retry_at, self._pause = time.monotonic() + self._pause, min(2 * self._pause, _LONGEST_RETRY)
