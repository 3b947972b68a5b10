"""`kalmand demo`: a daemon, the console, a simulator or a recording, and a live table, from one command."""

import argparse
import asyncio
import math
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection, HTTPException
from itertools import islice

from kalmand.cli.client_flags import (
    add_connection_arguments,
    keys_from_arguments,
    positive,
    speed,
    until_signalled,
)
from kalmand.cli.console import address
from kalmand.cli.filter_flags import add_filter_arguments, config_from_arguments, given_flags
from kalmand.cli.recording_flags import add_recording_arguments, open_from_arguments
from kalmand.cli.watch import show_table
from kalmand_clients import Keys, Publisher
from kalmand_clients.coast import CONFIG as COAST_CONFIG
from kalmand_clients.coast import coast
from kalmand_clients.notices import notify
from kalmand_clients.recordings import Chunk
from kalmand_clients.replay import replay
from kalmand_clients.simulator import Scenario, simulate
from kalmand_protocols import (
    CONSOLE_ADDRESS,
    CONTROL_ENDPOINT,
    MEASUREMENTS_ENDPOINT,
    METRICS_ADDRESS,
    RESULTS_ENDPOINT,
    KalmandError,
)

_SOCKETS = ("measurements", "results", "control")
_HEAD_START = 90
"""Simulated seconds that are sent at once, so that the first picture has trails and maneuvers."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--speed", type=speed, metavar="X|max", help="times real time (default: 2, or 20 for a FILE)")
    add("--scene", choices=["sky", "coast"], default="sky", help="aircraft, or two misaligned radars and AIS")
    add("--targets", type=int, default=30, metavar="N", help="how many to simulate (default: %(default)s)")
    add("--seed", type=int, default=0, metavar="N")
    add("--duration", type=positive, metavar="S", help="stop this long after the start (default: at Ctrl-C)")
    add("--http", type=address, metavar="HOST:PORT", help=f"the console (default: {CONSOLE_ADDRESS}, or a free port)")
    for name in _SOCKETS:
        add(f"--{name}", metavar="EP", help=f"the daemon's {name} socket (default: the usual port, or a free one)")
    add(
        "--metrics",
        type=address,
        metavar="HOST:PORT",
        help=f"the daemon's HTTP (default: {METRICS_ADDRESS}, or a free port)",
    )
    add("--free-ports", action="store_true", help="leave the usual ports alone, even if they are not in use")
    add_filter_arguments(parser)
    add_connection_arguments(parser, timeout=False)
    add_recording_arguments(parser, optional=True)


def run(args: argparse.Namespace) -> int:
    if config_from_arguments(args).daemon.state_dir:
        raise KalmandError(f"{args.config} sets daemon.state_dir, and a demo must not write its tracks there")
    if args.scene == "coast" and (args.file or args.config):
        raise KalmandError("--scene coast brings its own measurements and configuration")
    keys = keys_from_arguments(args)
    scenario = Scenario(args.targets, math.inf, seed=args.seed, start=round(time.time()) - _HEAD_START)
    with ExitStack() as stack:
        chunks: Iterable[Chunk] = simulate(scenario)
        if args.file:
            chunks = stack.enter_context(open_from_arguments(args, progress=False))
        elif args.scene == "coast":
            chunks, args.config = coast(args.targets, args.seed, scenario.start), stack.enter_context(_coast_config())
        stop = stack.enter_context(until_signalled())
        *ports, metrics_port, console_port = _bound([0] * 5) if args.free_ports else _ports()
        measurements, results, control = (
            getattr(args, name) or f"tcp://127.0.0.1:{port}" for name, port in zip(_SOCKETS, ports, strict=True)
        )
        metrics = "{}:{}".format(*args.metrics or ("127.0.0.1", metrics_port))
        host, console_port = args.http or ("127.0.0.1", console_port)
        outputs = ["--results", results, "--control", control]
        inputs = ["--measurements", measurements, "--http", metrics]
        daemon = stack.enter_context(_child("serve", *inputs, *outputs, *_daemon_flags(args)))
        curve = ["--key", args.key, "--server-key", args.server_key] if keys else []
        console = stack.enter_context(_child("console", "--http", f"{host}:{console_port}", *outputs, *curve))
        while not _is_ready(metrics):
            _check(daemon, console)
            if stop.wait(0.1):
                return 0
        assert console.stdout is not None
        console_line = console.stdout.readline().strip()
        _check(daemon, console)
        print(f"{console_line}\nMetrics: http://{metrics}/metrics")
        print(f"Daemon:  measurements {measurements}, results {results}, control {control}")
        print("Ctrl-C stops the demo.\n", flush=True)

        pool = stack.enter_context(ThreadPoolExecutor())
        stack.callback(stop.set)
        tasks = [
            pool.submit(_supervise, daemon, console, stop, args.duration),
            pool.submit(_send, chunks, measurements, keys, args, stop),
        ]
        asyncio.run(show_table(results, control, keys, stop, margin=6))
        for task in tasks:
            task.result()
    return 0


@contextmanager
def _coast_config() -> Iterator[str]:
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        print(COAST_CONFIG, file=file, flush=True)
        yield file.name


def _daemon_flags(args: argparse.Namespace) -> list[str]:
    flags = given_flags(args) | ({"config": args.config} if args.config else {})
    if not flags.keys() & {"config", "filter"}:
        flags = {"lag": 5} | flags  # so that the console has a smoothed path to show
    if not args.file and not args.config:
        flags = {"sigma": Scenario.sigma} | flags
    return [f"--{name}={value}" for name, value in flags.items()] + ["--log-level=warning"]


def _ports() -> list[int]:
    """The usual ports, so that other commands find the demo's daemon; free ones if any of those is taken."""
    usual = (MEASUREMENTS_ENDPOINT, RESULTS_ENDPOINT, CONTROL_ENDPOINT, METRICS_ADDRESS, CONSOLE_ADDRESS)
    try:
        return _bound([int(place.rpartition(":")[2]) for place in usual])
    except OSError:
        return _bound([0] * len(usual))


def _bound(ports: list[int]) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", port))).getsockname()[1] for port in ports]


@contextmanager
def _child(command: str, *words: str) -> Iterator[subprocess.Popen[str]]:
    output = subprocess.PIPE if command == "console" else subprocess.DEVNULL
    line = [sys.executable, "-P", "-m", "kalmand", command, *words]
    with subprocess.Popen(line, stdin=subprocess.DEVNULL, stdout=output, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()


def _is_ready(metrics: str) -> bool:
    connection = HTTPConnection(*address(metrics), timeout=2)
    try:
        connection.request("GET", "/readyz")
        return connection.getresponse().status == 200
    except OSError, HTTPException:
        return False
    finally:
        connection.close()


def _check(daemon: subprocess.Popen[str], console: subprocess.Popen[str]) -> None:
    for name, process in (("daemon", daemon), ("console", console)):
        if process.poll() is not None:
            raise KalmandError(f"the demo's {name} stopped, with status {process.returncode}")


def _supervise(
    daemon: subprocess.Popen[str], console: subprocess.Popen[str], stop: threading.Event, duration: float | None
) -> None:
    end = time.monotonic() + (duration or math.inf)
    try:
        while not stop.wait(0.1) and time.monotonic() < end:
            # Ctrl-C reaches the children too, and may reach them first.
            if (daemon.poll() is not None or console.poll() is not None) and not stop.wait(0.5):
                _check(daemon, console)
    finally:
        stop.set()


def _send(chunks: Iterable[Chunk], to: str, keys: Keys | None, args: argparse.Namespace, stop: threading.Event) -> None:
    publisher, rest = Publisher(to, keys=keys, timeout=3, queue=16), iter(chunks)
    try:
        if args.file:
            sent = replay(rest, publisher, args.speed or 20, longest_pause=2, stop=stop)
            if not stop.is_set():
                notify(f"all {sent:,} measurements are sent; the console stays up")
        else:
            replay(islice(rest, _HEAD_START), publisher, 100, stop=stop)
            replay(rest, publisher, args.speed or 2, stop=stop)
        stop.wait()
    except KalmandError:
        if not stop.is_set():
            raise
    finally:
        stop.set()
        publisher.close(wait=False)
