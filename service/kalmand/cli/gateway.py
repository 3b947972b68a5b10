"""`kalmand gateway`: the daemon's sockets in front of a cluster."""

import argparse
import re
from functools import partial

from kalmand.cli.cluster_flags import add_broker_arguments, add_partitions_argument, cluster_config
from kalmand.cli.daemon_flags import add_process_arguments, add_socket_arguments, run_to_the_end
from kalmand.cli.filter_flags import add_filter_arguments


def _partitions(text: str) -> list[int]:
    spans = [re.fullmatch(r"([0-9]{1,4})(?:-([0-9]{1,4}))?", word.strip()) for word in text.split(",")]
    runs = [range(int(span[1]), int(span[2] or span[1]) + 1) if span else range(0) for span in spans]
    if text != "none" and not all(runs):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a list such as 0-3,7 nor 'none'")
    return [number for run in runs for number in run]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_filter_arguments(parser)
    add_socket_arguments(parser)
    add_process_arguments(parser)
    add_broker_arguments(parser)
    add_partitions_argument(parser)
    parser.add_argument(
        "--relay", type=_partitions, metavar="0-3,7|none", help="publish only these partitions' results (default: all)"
    )


def run(args: argparse.Namespace) -> int:
    from kalmand.cluster.gateway.gateway import Gateway

    config = cluster_config(args)
    return run_to_the_end(config, Gateway(config, partial(cluster_config, args) if args.config else None).run())
