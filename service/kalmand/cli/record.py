"""`kalmand record`: save what the daemon receives, for `replay` and `run`."""

import argparse
import gzip
import sys
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import IO, Any

from kalmand.cli.client_flags import add_connection_arguments, keys_from_arguments, positive, until_signalled
from kalmand_protocols import KalmandError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="such as day.capture, or day.capture.gz to compress; - is standard output")
    add("--duration", type=positive, metavar="S", help="stop after this long (default: at Ctrl-C or SIGTERM)")
    add("--force", action="store_true", help="write over a file that exists")
    add_connection_arguments(parser, "results")


def _check_name(name: str, force: bool) -> None:
    from kalmand_clients.recordings.output.encoders import ENCODERS

    if Path(name.lower().removesuffix(".gz")).suffix in ENCODERS:
        raise KalmandError(f"a capture holds the messages as they came, not a table; name it {Path(name).stem}.capture")
    if name == "-" and sys.stdout.isatty():
        raise KalmandError("a capture is binary; name a file, or redirect standard output")
    if name != "-" and Path(name).is_file() and not force:
        raise KalmandError(f"{name} exists; give another name, or --force")


def _create(name: str) -> AbstractContextManager[IO[bytes] | Any]:
    if name == "-":
        return nullcontext(sys.stdout.buffer)
    return gzip.open(name, "wb", 3) if name.lower().endswith(".gz") else open(name, "wb")


def run(args: argparse.Namespace) -> int:
    from kalmand_clients import Subscriber
    from kalmand_clients.notices import notify
    from kalmand_clients.recordings.capture import CaptureWriter

    _check_name(args.file, args.force)
    messages = 0
    with (
        Subscriber(args.results, "input/", keys=keys_from_arguments(args), timeout=args.timeout) as subscriber,
        _create(args.file) as file,
        until_signalled(args.duration) as stop,
    ):
        capture = CaptureWriter(file)
        notify(f"recording to {args.file}")
        last_call = None  # after the stop, what has come already is still saved
        while last_call is None or time.monotonic() < last_call:
            if last_call is None and stop.is_set():
                last_call = time.monotonic() + 2
            if (result := subscriber.receive(0.1)) is None:
                if last_call is None:
                    continue
                break
            if result.restarted:
                notify("the daemon restarted; recording goes on")
            capture.write(time.time(), result["sensor"], result["message"])
            messages += len(result["sensor"])
    notify(f"recorded {messages:,} messages")
    if subscriber.missed:
        raise KalmandError(
            f"the capture has gaps: {subscriber.missed:,} batches of messages did not reach the recorder"
        )
    return 0
