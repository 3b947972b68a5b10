"""`/metrics`, `/healthz` and `/readyz`, served by a thread of their own so that a long scan keeps none from answering.

That thread never reads an Engine. It asks the main loop for the figures, and serves the last ones if it has to wait.
"""

import asyncio
import os
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from kalmand.config import ConfigError
from kalmand_protocols import KalmandError

_BEAT_SECONDS, _PATIENCE_SECONDS, _STUCK_SECONDS = 1.0, 2.0, 60.0


class _Figures(Collector):
    """The main loop's metrics, as it last collected them."""

    def __init__(self, collect: Callable[[], Iterable[Metric]]) -> None:
        self._collect, self._main = collect, asyncio.get_running_loop()
        self._last: tuple[float, list[Metric]] = time.monotonic(), []
        self._asked: asyncio.Future[None] | None = None

    async def refresh(self) -> None:
        """In the HTTP thread. Scrapes that come while the main loop is away share one collection."""
        if self._asked is None or self._asked.done():
            self._asked = asyncio.wrap_future(outcome := Future[None]())
            self._main.call_soon_threadsafe(self._answer, outcome)
        asked = self._asked
        await asyncio.wait([asked], timeout=_PATIENCE_SECONDS)
        if asked.done():
            asked.result()

    def take(self) -> None:
        """In the main loop."""
        figures = list(self._collect())
        self._last = time.monotonic(), figures

    def _answer(self, outcome: Future[None]) -> None:
        try:
            self.take()
        except Exception as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    def collect(self) -> Iterator[Metric]:
        taken_at, figures = self._last
        yield from figures
        age = time.monotonic() - taken_at
        yield GaugeMetricFamily("kalmand_metrics_age_seconds", "Since these figures were collected.", age)


class _Heartbeat:
    """Shows another thread whether the main loop still turns."""

    def __init__(self) -> None:
        self._beat()

    def _beat(self) -> None:
        self._beaten_at = time.monotonic()
        self._next = asyncio.get_running_loop().call_later(_BEAT_SECONDS, self._beat)

    def stop(self) -> None:
        self._next.cancel()

    def why_stuck(self) -> str | None:
        silence = time.monotonic() - self._beaten_at
        return f"stuck for {silence:.0f} s" if silence > _STUCK_SECONDS else None


def parse_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not (port.isascii() and port.isdecimal() and len(port) < 6) or int(port) > 65535:
        raise ConfigError(f"daemon.http = {address!r}: should be HOST:PORT, such as 127.0.0.1:7704")
    return host.strip("[]"), int(port)


@asynccontextmanager
async def serving_http(
    address: str, collect: Callable[[], Iterable[Metric]], why_not_ready: Callable[[], str | None]
) -> AsyncIterator[Callable[[], None]]:
    """`collect` is called in the caller's loop. `why_not_ready` is called in another thread, so it reads no Engine.

    Gives a function that collects the figures now, for a first scrape that finds the loop busy.
    """
    figures, heartbeat, registry = _Figures(collect), _Heartbeat(), CollectorRegistry()
    registry.register(figures)
    ProcessCollector(namespace="kalmand", registry=registry)

    async def metrics(_request: web.Request) -> web.Response:
        await figures.refresh()
        return web.Response(
            body=generate_latest(registry), headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        )

    async def health(_request: web.Request) -> web.Response:
        reason = heartbeat.why_stuck()
        return web.Response(text=f"{reason or 'ok'}\n", status=503 if reason else 200)

    async def ready(_request: web.Request) -> web.Response:
        reason = heartbeat.why_stuck() or why_not_ready()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    application = web.Application()
    application.add_routes([web.get("/metrics", metrics), web.get("/healthz", health), web.get("/readyz", ready)])
    bound, stopping, ended = Future[None](), Future[None](), Future[None]()
    bound.set_running_or_notify_cancel()  # so that a waiter who is cancelled does not cancel these
    ended.set_running_or_notify_cancel()

    def run() -> None:
        try:
            asyncio.run(_serve(application, address, bound, stopping))
        except Exception as error:
            if bound.done():
                raise
            bound.set_exception(error)
        finally:
            ended.set_result(None)

    threading.Thread(target=run, name="http", daemon=True).start()
    try:
        await asyncio.wrap_future(bound)
        yield figures.take
    finally:
        heartbeat.stop()
        stopping.set_result(None)
        await asyncio.wrap_future(ended)


async def _serve(application: web.Application, address: str, bound: Future[None], stopping: Future[None]) -> None:
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *parse_address(address)).start()
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise KalmandError(f"cannot serve HTTP on {address}: {reason}") from None
        bound.set_result(None)
        await asyncio.wrap_future(stopping)
    finally:
        await runner.cleanup()
