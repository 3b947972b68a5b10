"""How many rows each bridge carries, as an installed command between a daemon and a sender or a reader.

The sender, the daemon and the broker share the machine with it, so the rate is for the bridge's own processor time.
"""

import asyncio
import json
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import aiohttp
import numpy as np
import psutil

from benchmarks.harness import SEEDED, TIME, Figure, report
from kalmand_clients import Control, Publisher
from tests.clients.bridges.mosquitto import Mosquitto
from tests.programs import running
from tests.support import KALMAND, DaemonProcess, wait_until

TRACKS, SWEEPS_A_ROUND, ROUNDS, START, TOKEN = 1000, 10, 15, 1_718_020_800, "0123456789abcdef"
ROWS = TRACKS * SWEEPS_A_ROUND
IDS = [f"van{number}" for number in range(TRACKS)]


class _Fleet:
    def __init__(self, daemon: DaemonProcess, stack: ExitStack) -> None:
        self.outputs = "--results", daemon.results, "--control", daemon.control
        self.input = "--to", daemon.measurements
        self._control = stack.enter_context(Control(daemon.control))
        self._publisher = stack.enter_context(Publisher(daemon.measurements))
        self._sweeps, self._random = 0, np.random.default_rng(0)

    def _sweep(self) -> tuple[int, np.ndarray]:
        self._sweeps += 1
        return START + self._sweeps, self._random.normal(50 + 1e-4 * self._sweeps, 1e-5, (2, TRACKS)).round(7)

    def lines(self) -> list[str]:
        t, places = self._sweep()
        fixes = ({"lat": lat, "lon": lon, "accuracy": 3} for lat, lon in places.T.tolist())
        return [json.dumps({"device": id, "time": t, "gps": fix}) for id, fix in zip(IDS, fixes, strict=True)]

    def write_round(self, pipe) -> None:
        print(*(line for _ in range(SWEEPS_A_ROUND) for line in self.lines()), sep="\n", file=pipe, flush=True)
        wait_until(lambda: sum(self._control.status()["counts"].values()) == self._sweeps * TRACKS, 120)

    def send_round(self) -> None:
        for _ in range(SWEEPS_A_ROUND):
            t, (lat, lon) = self._sweep()
            self._publisher.send(id=IDS, t=t, lat=lat, lon=lon)


def _measured(name: str, bridge: subprocess.Popen, carry_round: Callable[[], object]) -> Iterator[Figure]:
    process, marks = psutil.Process(bridge.pid), []
    for _ in range(ROUNDS):
        carry_round()
        marks.append((sum(process.cpu_times()[:2]), time.monotonic(), process.memory_info().rss / 1e6))
    (cpu, wall, _), rows = np.subtract(marks[-1], marks[0]), ROWS * (ROUNDS - 1)
    detail = f"{rows / wall:,.0f} by the clock"
    yield Figure(
        f"{name}: rows in a second of one core", rows / cpu, "", more_is_better=True, noise=TIME, detail=detail
    )
    early, late = marks[ROUNDS // 3 - 1][2], marks[-1][2]
    title = f"{name}: memory after three times the rows"
    yield Figure(title, late / early, noise=SEEDED, stated=1.1, detail=f"{late:.0f} MB")


@contextmanager
def _mqtt_client(broker: Mosquitto, program: str, *words: str) -> Iterator[subprocess.Popen]:
    with running(program, "-h", "127.0.0.1", "-p", broker.port, "-q", 1, *words, stdin=subprocess.PIPE) as client:
        yield client


def _feeds(fleet: _Fleet, broker: Mosquitto) -> Iterator[Figure]:
    with running(KALMAND, "feed", "json", "-", *fleet.input, stdin=subprocess.PIPE) as feed:
        yield from _measured("feed json", feed, partial(fleet.write_round, feed.stdin))
    with (
        running(KALMAND, "feed", "mqtt", f"{broker.url}/fleet", *fleet.input) as feed,
        _mqtt_client(broker, "mosquitto_pub", "-t", "fleet", "-l") as sender,
    ):
        next(line for line in feed.stderr if "subscribed" in line)
        yield from _measured("feed mqtt", feed, partial(fleet.write_round, sender.stdin))


def _exports(fleet: _Fleet, broker: Mosquitto) -> Iterator[Figure]:
    for name, topic in (("export mqtt", "each/{id}"), ("export mqtt, in lists", "lists/{profile}")):
        with _mqtt_client(broker, "mosquitto_sub", "-t", topic.partition("{")[0] + "#") as reader:

            def read(rows: int) -> None:
                while rows > 0:
                    rows -= reader.stdout.readline().count('"profile"')

            words = "export", "mqtt", f"{broker.url}/{topic}", "--publish", "estimate", *fleet.outputs
            with running(KALMAND, *words) as export:
                read(TRACKS)  # its snapshot
                yield from _measured(name, export, lambda: (fleet.send_round(), read(ROWS)))


def _http(fleet: _Fleet) -> Iterator[Figure]:
    words = "console", "--http", "127.0.0.1:0", "--allow-control", *fleet.input, *fleet.outputs
    with (
        running(KALMAND, *words, env=os.environ | {"KALMAND_CONSOLE_TOKEN": TOKEN}) as console,
        asyncio.Runner() as loop,
    ):
        url = re.search(r"http://[^/]*", console.stdout.readline())[0]

        async def connect() -> aiohttp.ClientSession:
            return aiohttp.ClientSession(url, headers={"Authorization": f"Bearer {TOKEN}"}, raise_for_status=True)

        async def post() -> None:
            for _ in range(SWEEPS_A_ROUND):
                answer = await (await session.post("/api/measurements", data="\n".join(fleet.lines()))).json()
                assert len(answer["verdicts"]) == TRACKS and "pending" not in answer["counts"]

        async def get() -> None:
            for _ in range(SWEEPS_A_ROUND):
                assert len((await (await session.get("/api/tracks?predicted=false")).json())["tracks"]) == TRACKS

        async def open_stream() -> aiohttp.ClientWebSocketResponse:
            return await session.ws_connect("/api/stream")

        async def read() -> None:
            fleet.send_round()
            for _ in range(ROWS):
                assert '"estimate/geo/"' in await stream.receive_str()

        session = loop.run(connect())
        yield from _measured("POST /api/measurements", console, lambda: loop.run(post()))
        yield from _measured("GET /api/tracks", console, lambda: loop.run(get()))
        stream = loop.run(open_stream())
        yield from _measured("/api/stream", console, lambda: loop.run(read()))
        loop.run(session.close())


def figures() -> Iterator[Figure]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        daemon = DaemonProcess(folder, "--filter", "kalman")
        stack.callback(daemon.kill)
        fleet, broker = _Fleet(daemon.start(), stack), stack.enter_context(Mosquitto(folder))
        yield from _feeds(fleet, broker)
        yield from _exports(fleet, broker)
        yield from _http(fleet)


if __name__ == "__main__":
    report(figures())
