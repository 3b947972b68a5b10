"""The connection to NATS: credentials, TLS, and trying again while it is away."""

import asyncio
import ssl
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import nats.errors
from nats.aio.client import Client

from kalmand.config import Config, ConfigError
from kalmand.serving.monitoring.logs import Complaints, log
from kalmand_protocols import KalmandError

AWAY = (nats.errors.Error, TimeoutError, ConnectionError)
"""What a call raises when a server is down, a stream has no leader or a stream is full."""
ANSWER_SECONDS = 2.0

_OLDEST_SERVER = (2, 11)  # the first to read a batch of messages by sequence number
_RETRY_SECONDS = 0.1
_CREDENTIALS_MARKS = ("BEGIN NATS USER JWT", "BEGIN USER NKEY SEED")
_ENVELOPE_BYTES, _LARGEST_PART = 2048, 2**20


class Broker:
    def __init__(self, config: Config, complaints: Complaints, name: str, give_up: Callable[[], object]) -> None:
        """`give_up` is called if the server ends the connection for good. `raise_failure` then says why."""
        self.client = Client()
        self.js = self.client.jetstream(timeout=ANSWER_SECONDS)
        self.complaints = complaints
        self.retries = 0
        self._servers = config.cluster.servers
        self._options = {"name": name, **_security(config)}
        self._give_up = give_up
        self._refusal: asyncio.Future[Exception] | None = None
        self._failure: KalmandError | None = None
        self._is_closing = False

    @property
    def problem(self) -> str | None:
        return None if self.client.is_connected else "no connection to NATS"

    @property
    def part_bytes(self) -> int:
        """How much data fits in one message, with its envelope and headers."""
        return min(self.client.max_payload, _LARGEST_PART) - _ENVELOPE_BYTES

    async def connect(self) -> None:
        """Waits for a server for as long as it takes, but not for one that refuses us."""
        self._refusal = refusal = asyncio.get_running_loop().create_future()
        connecting = asyncio.create_task(
            self.client.connect(
                self._servers,
                error_cb=self._note_error,
                reconnected_cb=self._note_return,
                closed_cb=self._note_end,
                max_reconnect_attempts=-1,
                reconnect_time_wait=0.25,  # type: ignore[arg-type]
                ping_interval=2,
                max_outstanding_pings=3,
                flush_timeout=ANSWER_SECONDS,
                **self._options,
            )
        )
        try:
            await asyncio.wait((connecting, refusal), return_when=asyncio.FIRST_COMPLETED)
            if refusal.done():
                raise KalmandError(
                    f"cannot connect to NATS: {reason(refusal.result())}; check the credentials and TLS in [cluster]"
                )
            connecting.result()
        except (nats.errors.Error, ValueError) as error:
            raise KalmandError(f"cannot connect to NATS: {reason(error)}; check cluster.servers") from None
        finally:
            self._refusal = None
            await stop([connecting])
        version = self.client.connected_server_version
        if (version.major, version.minor) < _OLDEST_SERVER:
            raise KalmandError(f"NATS {version.major}.{version.minor} is too old; a cluster needs 2.11 or later")
        if self.part_bytes < _ENVELOPE_BYTES:
            raise KalmandError(f"the NATS server's max_payload must be at least {2 * _ENVELOPE_BYTES} bytes")

    async def close(self) -> None:
        self._is_closing = True
        if self.client.is_connected or self.client.is_reconnecting:
            with suppress(*AWAY, OSError):
                await asyncio.wait_for(self.client.close(), ANSWER_SECONDS)

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    async def persist[T](self, what: str, attempt: Callable[[], Awaitable[T]]) -> T:
        """Try until it works. An attempt that timed out may have worked too, so it must be safe to repeat."""
        while True:
            if self.client.is_connected:
                try:
                    return await attempt()
                except AWAY as error:
                    self.complain(what, error)
            await asyncio.sleep(_RETRY_SECONDS)

    def complain(self, what: str, error: BaseException) -> None:
        self.retries += 1
        self.complaints.add(f"NATS {what}", f"cannot {what} for now: {reason(error)}")

    async def _note_error(self, error: Exception) -> None:
        is_refusal = isinstance(error, ssl.SSLError) or (
            isinstance(error, nats.errors.Error)
            and any(word in str(error).lower() for word in ("authorization", "secure"))
        )
        if is_refusal and self._refusal and not self._refusal.done():
            self._refusal.set_result(error)
        elif not self._is_closing:
            self.complain("reach NATS", error)

    async def _note_return(self) -> None:
        log.info("connected to NATS again")

    async def _note_end(self) -> None:
        if not self._is_closing:
            self._failure = KalmandError(f"NATS closed the connection: {reason(self.client.last_error or EOFError())}")
            self._give_up()


def reason(error: BaseException) -> str:
    return (getattr(error, "description", None) or str(error)).removeprefix("nats: ") or type(error).__name__


async def stop(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """nats-py swallows a cancellation that lands in a flush, so one may not be enough."""
    running = {task for task in tasks if not task.done()}
    while running:
        for task in running:
            task.cancel()
        _, running = await asyncio.wait(running, timeout=ANSWER_SECONDS / 4)


def _security(config: Config) -> dict[str, Any]:
    settings = config.cluster

    def path(key: str) -> str | None:
        name = getattr(settings, key)
        if name is not None and not (config.folder / name).is_file():
            raise ConfigError(f"cluster.{key} = {name!r}: there is no such file")
        return None if name is None else str(config.folder / name)

    def secret(key: str) -> str | None:
        if (name := path(key)) is None:
            return None
        with open(name, encoding="utf-8", errors="replace") as file:
            return file.read().strip()

    if (settings.user is None) != (settings.password_file is None):
        raise ConfigError("cluster.user and cluster.password_file go together")
    if settings.tls_key and not settings.tls_cert:
        raise ConfigError("cluster.tls_key needs cluster.tls_cert")
    if settings.credentials and find_spec("nkeys") is None:
        raise ConfigError("cluster.credentials needs a package: pip install 'nats-py[nkeys]'")
    if settings.credentials and not all(mark in (secret("credentials") or "") for mark in _CREDENTIALS_MARKS):
        raise ConfigError(f"cluster.credentials = {settings.credentials!r}: not a NATS .creds file")
    options: dict[str, Any] = {
        "user": settings.user,
        "password": secret("password_file"),
        "token": secret("token_file"),
        "user_credentials": path("credentials"),
    }
    if settings.tls_ca or settings.tls_cert:
        try:
            options["tls"] = context = ssl.create_default_context(cafile=path("tls_ca"))
            if certificate := path("tls_cert"):
                context.load_cert_chain(certificate, path("tls_key"), password="")
        except ssl.SSLError as error:
            raise ConfigError(f"cluster.tls_ca, tls_cert and tls_key must be PEM files that fit: {error}") from None
    return options
