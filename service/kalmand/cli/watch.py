"""`kalmand watch`: the daemon's tracks as a live table, or its results as JSON lines."""

import argparse
import asyncio
import sys
import threading
from itertools import islice

from kalmand.cli.client_flags import add_connection_arguments, keys_from_arguments, positive, until_signalled
from kalmand_clients import Keys, Subscriber
from kalmand_clients.notices import notify
from kalmand_protocols import KalmandError
from kalmand_protocols.vocabulary import RESULT_KINDS

_REFRESH = 0.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    form = parser.add_mutually_exclusive_group().add_argument
    form("--json", action="store_true", help="a JSON line for each row (the default in a pipe)")
    form("--table", action="store_true", help="a table (the default on a terminal); in a pipe, printed at the end")
    kinds = (*RESULT_KINDS, "stats")
    add("--topic", action="append", metavar="KIND", help=f"for JSON, any of {', '.join(kinds)} (default: estimate)")
    add("--profile", metavar="NAME", help="only this profile")
    add("--id", action="append", default=[], help="only this track; may be repeated")
    add("--count", type=positive, metavar="N", help="stop after this many JSON lines")
    add("--duration", type=positive, metavar="S", help="stop after this long")
    add_connection_arguments(parser, "results", "control")


def run(args: argparse.Namespace) -> int:
    keys = keys_from_arguments(args)
    if args.table and (args.topic or args.count):
        raise KalmandError("--topic and --count are for JSON lines, not for --table")
    topics = [_topic(topic, args.profile) for topic in args.topic or ["estimate"]]
    with Subscriber(args.results, topics, keys=keys, timeout=args.timeout) as subscriber:
        if not args.table and (args.json or args.topic or args.count or not sys.stdout.isatty()):
            with until_signalled(args.duration) as stop:
                notify(f"watching {' '.join(topics)} at {args.results}")
                _print_lines(subscriber, args, stop)
            return 0
    with until_signalled(args.duration) as stop:
        asyncio.run(show_table(args.results, args.control, keys, stop, args.profile, args.id))
    return 0


def _topic(topic: str, profile: str | None) -> str:
    kind, _, rest = topic.partition("/")
    if kind not in (*RESULT_KINDS, "stats"):
        raise KalmandError(f"{topic!r} is not a topic; the topics are {', '.join(RESULT_KINDS)} and stats")
    name = rest.removesuffix("/") or profile
    return f"{kind}/{name}/" if name and kind != "stats" else f"{kind}/"


def _print_lines(subscriber: Subscriber, args: argparse.Namespace, stop: threading.Event) -> None:
    from kalmand_clients.watch import json_lines

    left = int(args.count) if args.count else sys.maxsize
    while left > 0 and not stop.is_set():
        if (result := subscriber.receive(_REFRESH)) is None:
            continue
        if result.restarted:
            notify("the daemon restarted")
        if result.missed:
            notify(f"missed {result.missed:,} messages of {result.topic}")
        if lines := list(islice(json_lines(result, args.id), min(left, sys.maxsize))):
            print("\n".join(lines), flush=True)
            left -= len(lines)


async def show_table(
    results: str,
    control: str,
    keys: Keys | None,
    stop: threading.Event,
    profile: str | None = None,
    ids: list[str] | None = None,
    margin: int = 0,
) -> None:
    """Until `stop`. `margin` is how many lines above the table should stay in view."""
    from rich.console import Console
    from rich.live import Live

    from kalmand_clients.picture import Follower, Picture
    from kalmand_clients.watch import render

    picture, terminal = Picture(), Console()
    async with Follower(picture, results, control, keys) as follower:
        with Live(console=terminal, auto_refresh=False) as live:
            while not stop.is_set() and follower.running:
                await asyncio.sleep(_REFRESH)
                if terminal.is_terminal:
                    live.update(render(picture, terminal.height - margin, profile, ids or ()), refresh=True)
            if not terminal.is_terminal:
                live.update(render(picture, 1000, profile, ids or ()))
