"""`kalmand serve`: the daemon."""

import argparse
from functools import partial

from kalmand.cli.daemon_flags import add_process_arguments, add_socket_arguments, daemon_config, run_to_the_end
from kalmand.cli.filter_flags import add_filter_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_filter_arguments(parser)
    add_socket_arguments(parser)
    add_process_arguments(parser)
    parser.add_argument("--state-dir", metavar="DIR", help="keep a journal and snapshots here, and go on from them")
    parser.add_argument(
        "--fsync-interval", metavar="S", type=float, help="seconds of input that a power cut may lose (default: 1)"
    )


def run(args: argparse.Namespace) -> int:
    from kalmand.daemon.daemon import Daemon

    config = daemon_config(args)
    return run_to_the_end(config, Daemon(config, partial(daemon_config, args) if args.config else None).run())
