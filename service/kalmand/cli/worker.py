"""`kalmand worker`: tracks a share of a cluster's partitions, with the settings that the gateways give."""

import argparse
import sys

from kalmand.cli.cluster_flags import add_broker_arguments, cluster_config
from kalmand.cli.daemon_flags import add_process_arguments, run_to_the_end

# Not the file's daemon.http, which a gateway on the same machine has.
_HTTP = "127.0.0.1:7706"


def _label(text: str) -> str:
    if not (0 < len(text) <= 64 and text.isprintable()):
        raise argparse.ArgumentTypeError("a name is 1 to 64 printable characters")
    return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="F", help="for [cluster] and logging; model files are looked for beside it")
    parser.add_argument("--name", dest="label", type=_label, help="in metrics and status (default: HOST-PID)")
    add_process_arguments(parser, _HTTP)
    add_broker_arguments(parser)
    parser.set_defaults(http=_HTTP)


def run(args: argparse.Namespace) -> int:
    from kalmand.cluster.worker.worker import Worker

    # While a thread restores a snapshot or compiles, the event loop waits this long after each of its system calls.
    sys.setswitchinterval(0.0005)
    config = cluster_config(args)
    return run_to_the_end(config, Worker(config, args.label).run())
