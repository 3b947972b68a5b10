"""The flags of the commands that join a cluster."""

import argparse
from typing import TYPE_CHECKING

from kalmand.cli.daemon_flags import daemon_config
from kalmand.cli.filter_flags import given_flags

if TYPE_CHECKING:
    from kalmand.config import Config


def add_broker_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("NATS (credentials and TLS are keys of [cluster] in --config)").add_argument
    add("--nats", metavar="URL", action="append", help="a server; may be repeated (default: nats://127.0.0.1:4222)")
    add("--cluster", dest="name", metavar="NAME", help="tells apart clusters that share servers (default: kalmand)")


def add_partitions_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--partitions", type=int, metavar="N", help="fixed when a cluster is created (default: 8)")


def cluster_config(args: argparse.Namespace) -> Config:
    flags = given_flags(args, ("name", "partitions", "relay"))
    if urls := getattr(args, "nats", None):
        flags["servers"] = [url.strip() for listed in urls for url in listed.split(",")]
    return daemon_config(args).changed(cluster=flags)
