"""The flags for TLS to a TAK Server or an MQTT broker."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kalmand_clients.bridges.tls import Tls


def add_tls_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("TLS (files are PEM; KALMAND_TLS_PASSWORD unlocks the key)").add_argument
    add("--tls-ca", metavar="FILE", help="the authority that vouches for the server (default: the system's)")
    add("--tls-cert", metavar="FILE", help="this client's certificate")
    add("--tls-key", metavar="FILE", help="its key, if that is in a file of its own")


def tls_from_arguments(args: argparse.Namespace) -> Tls:
    from kalmand_clients.bridges.tls import Tls

    return Tls(args.tls_ca, args.tls_cert, args.tls_key)
