"""`kalmand keygen`: a CurveZMQ key pair, in ZeroMQ's certificate format."""

import argparse
import os
from pathlib import Path

from zmq.auth.certs import create_certificates

from kalmand_protocols import KalmandError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        metavar="NAME",
        nargs="?",
        default="kalmand",
        help="writes NAME.key and NAME.key_secret; may include a folder",
    )


def run(args: argparse.Namespace) -> int:
    base = Path(args.name)
    for path in (Path(f"{base}.key"), Path(f"{base}.key_secret")):
        if os.path.lexists(path):
            raise KalmandError(f"{path} exists; remove it first, or choose another name")
    base.parent.mkdir(parents=True, exist_ok=True)
    mask = os.umask(0o077)  # the secret must never be readable by others, not even for a moment
    try:
        public, secret = create_certificates(base.parent, base.name)
    finally:
        os.umask(mask)
    os.chmod(public, 0o666 & ~mask)
    print(f"public key: {public}\nsecret key: {secret} (keep this one private)")
    return 0
