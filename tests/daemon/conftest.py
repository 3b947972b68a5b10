import asyncio

import pytest

from kalmand import Config
from kalmand.daemon.daemon import Daemon
from tests.support import free_ports


@pytest.fixture
async def daemon():
    """`await daemon(**tables)` runs a daemon in the test's own event loop, on real loopback sockets."""
    running = []

    async def start(**tables):
        *ports, http = free_ports(4)
        sockets = {
            name: f"tcp://127.0.0.1:{port}"
            for name, port in zip(("measurements", "results", "control"), ports, strict=True)
        }
        started = Daemon(
            Config.of({"defaults": {"filter": "kalman"}} | tables).changed(
                daemon=sockets | {"http": f"127.0.0.1:{http}"}
            )
        )
        started.task = asyncio.create_task(started.run(handle_signals=False))
        running.append((started, started.task))
        async with asyncio.timeout(240):
            while not started.is_started:
                if (await asyncio.wait([running[-1][1]], timeout=0.01))[0]:
                    running.pop()[1].result()
        return started

    yield start
    for started, task in running:
        started.stopping.set()
        await task
