"""`/metrics`, `/healthz` and `/readyz`."""

import os
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from kalmand.config import ConfigError
from kalmand_protocols import KalmandError


class _Metrics(Collector):
    def __init__(self, collect: Callable[[], Iterable[Metric]]) -> None:
        self._collect = collect

    def collect(self) -> Iterable[Metric]:
        return self._collect()


def parse_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not (port.isascii() and port.isdecimal() and len(port) < 6) or int(port) > 65535:
        raise ConfigError(f"daemon.http = {address!r}: should be HOST:PORT, such as 127.0.0.1:7704")
    return host.strip("[]"), int(port)


@asynccontextmanager
async def serving_http(
    address: str, collect: Callable[[], Iterable[Metric]], why_not_ready: Callable[[], str | None]
) -> AsyncIterator[None]:
    registry = CollectorRegistry()
    registry.register(_Metrics(collect))
    ProcessCollector(namespace="kalmand", registry=registry)

    async def metrics(_request: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(registry), headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        )

    async def health(_request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(_request: web.Request) -> web.Response:
        reason = why_not_ready()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    application = web.Application()
    application.add_routes([web.get("/metrics", metrics), web.get("/healthz", health), web.get("/readyz", ready)])
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *parse_address(address)).start()
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise KalmandError(f"cannot serve HTTP on {address}: {reason}") from None
        yield
    finally:
        await runner.cleanup()
