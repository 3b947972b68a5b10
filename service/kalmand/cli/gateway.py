"""`kalmand gateway`: the daemon's sockets in front of a cluster."""

import argparse
from functools import partial

from kalmand.cli.cluster_flags import add_broker_arguments, add_partitions_argument, cluster_config
from kalmand.cli.daemon_flags import add_process_arguments, add_socket_arguments, run_to_the_end
from kalmand.cli.filter_flags import add_filter_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_filter_arguments(parser)
    add_socket_arguments(parser)
    add_process_arguments(parser)
    add_broker_arguments(parser)
    add_partitions_argument(parser)


def run(args: argparse.Namespace) -> int:
    from kalmand.cluster.gateway import Gateway

    config = cluster_config(args)
    return run_to_the_end(config, Gateway(config, partial(cluster_config, args) if args.config else None).run())
