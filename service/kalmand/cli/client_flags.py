"""Flags and habits shared by the commands that talk to a running daemon."""

import argparse
import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from kalmand_clients import Keys
from kalmand_protocols import CONTROL_ENDPOINT, MEASUREMENTS_ENDPOINT, RESULTS_ENDPOINT, KalmandError

_ENDPOINTS = {
    "to": ("measurements", MEASUREMENTS_ENDPOINT),
    "results": ("results", RESULTS_ENDPOINT),
    "control": ("control", CONTROL_ENDPOINT),
}


def add_connection_arguments(parser: argparse.ArgumentParser, *endpoints: str, timeout: bool = True) -> None:
    add = parser.add_argument_group("the daemon").add_argument
    for flag in endpoints:
        name, default = _ENDPOINTS[flag]
        add(f"--{flag}", default=default, metavar="EP", help=f"its {name} socket (default: {default})")
    add("--key", metavar="FILE", help="this client's .key_secret file, for CurveZMQ")
    add("--server-key", metavar="FILE", help="the daemon's .key file")
    if timeout:
        add("--timeout", type=positive, default=10.0, metavar="S", help="give up if it is away this long (default: 10)")


def keys_from_arguments(args: argparse.Namespace) -> Keys | None:
    if (args.key is None) != (args.server_key is None):
        raise KalmandError("--key and --server-key go together: the client's .key_secret and the daemon's .key")
    return None if args.key is None else Keys.load(args.key, args.server_key)


def positive(text: str) -> float:
    try:
        if 0 < (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")


def speed(text: str) -> float:
    return math.inf if text.lower() == "max" else positive(text.lower().removesuffix("x"))


@contextmanager
def until_signalled(duration: float | None = None) -> Iterator[threading.Event]:
    """An event that Ctrl-C, SIGTERM, a closed terminal or the end of `duration` sets. A second signal interrupts."""
    stop = threading.Event()

    def handle(number: int, frame: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        # From another thread: this one may have been interrupted while it held the event's lock.
        threading.Thread(target=stop.set).start()

    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)
    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handle) for number in numbers if in_main_thread}
    timer = threading.Timer(min(duration or math.inf, threading.TIMEOUT_MAX / 2), stop.set)
    timer.start()
    try:
        yield stop
    finally:
        timer.cancel()
        for number, handler in before.items():
            signal.signal(number, handler)
