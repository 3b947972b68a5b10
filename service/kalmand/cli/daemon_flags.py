"""The flags of commands that bind the daemon's sockets, and running such a command to its end."""

import argparse
import asyncio
import os
import sys
import threading
from collections.abc import Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kalmand.cli.filter_flags import config_from_arguments, given_flags
from kalmand_protocols import CONTROL_ENDPOINT, MEASUREMENTS_ENDPOINT, METRICS_ADDRESS, RESULTS_ENDPOINT

if TYPE_CHECKING:
    from kalmand.config import Config

_PATHS = ("state_dir", "key", "clients", "read_only_clients")
_KEYS = (
    "measurements",
    "connect",
    "results",
    "control",
    "http",
    "log_format",
    "log_level",
    "insecure",
    "fsync_interval",
    *_PATHS,
)


def add_process_arguments(parser: argparse.ArgumentParser, http: str = METRICS_ADDRESS) -> None:
    parser.add_argument("--http", metavar="HOST:PORT", help=f"/metrics, /healthz and /readyz (default: {http})")
    parser.add_argument("--log-format", choices=("text", "json"))
    parser.add_argument("--log-level", choices=("debug", "info", "warning", "error"))


def add_socket_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sockets").add_argument
    for name, default in (
        ("measurements", MEASUREMENTS_ENDPOINT),
        ("results", RESULTS_ENDPOINT),
        ("control", CONTROL_ENDPOINT),
    ):
        add(f"--{name}", metavar="EP", help=f"where the {name} socket binds (default: {default})")
    add("--connect", metavar="EP", action="append", help="also connect to a sensor that binds; may be repeated")
    add("--key", metavar="FILE", help="the daemon's .key_secret file, for CurveZMQ")
    add("--clients", metavar="PATH", action="append", help="an allowed client's .key file, or a folder of them")
    add("--read-only-clients", metavar="PATH", action="append", help="likewise, for clients that may only read")
    add("--insecure", action="store_true", default=None, help="allow binding beyond loopback without keys")


def daemon_config(args: argparse.Namespace) -> Config:
    """The file with the flags laid over it. A path in a flag is relative to the working folder, not to the file."""
    flags = given_flags(args, _KEYS)
    for key in flags.keys() & _PATHS:
        value = flags[key]
        flags[key] = (
            [str(Path(path).absolute()) for path in value] if isinstance(value, list) else str(Path(value).absolute())
        )
    return config_from_arguments(args).changed(daemon=flags)


def run_to_the_end(config: Config, work: Coroutine[Any, Any, None]) -> int:
    from kalmand.serving import warming
    from kalmand.serving.monitoring import logs

    logs.configure(config.daemon.log_format, config.daemon.log_level)
    asyncio.run(work)
    if any(thread.name == warming.THREAD_NAME for thread in threading.enumerate()):
        sys.stderr.flush()
        os._exit(0)  # stopped while compiling: LLVM would crash if the interpreter were taken down around it
    return 0
