"""`kalmand replay`: send a recording to the daemon."""

import argparse

from kalmand.cli.client_flags import add_connection_arguments, keys_from_arguments, positive, speed
from kalmand.cli.recording_flags import add_recording_arguments, open_from_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--speed", type=speed, default=1.0, metavar="X|max", help="times real time (default: 1)")
    add("--max-pause", type=positive, default=10.0, metavar="S", help="cut longer pauses to this (default: 10)")
    add_connection_arguments(parser, "to")
    add_recording_arguments(parser, config=True)


def run(args: argparse.Namespace) -> int:
    from kalmand_clients import Publisher
    from kalmand_clients.notices import notify
    from kalmand_clients.replay import replay

    keys = keys_from_arguments(args)
    with (
        open_from_arguments(args, progress=True) as recording,
        Publisher(args.to, keys=keys, timeout=args.timeout, queue=64, acknowledged=True) as publisher,
    ):
        sent = replay(recording, publisher, args.speed, longest_pause=args.max_pause)
    notify(f"sent {sent:,} measurements to {args.to}")
    return 0
