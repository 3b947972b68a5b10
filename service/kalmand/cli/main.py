"""The `kalmand` command. Each subcommand is a module with `add_arguments(parser)` and `run(args)`."""

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from kalmand_protocols.errors import KalmandError

COMMANDS = {
    "demo": "run a daemon, a simulator or recording, the console and a live table",
    "serve": "run the daemon",
    "run": "filter a recording, without sockets",
    "replay": "send a recording to the daemon",
    "watch": "show the daemon's tracks as a live table or as JSON lines",
    "console": "serve the web console",
    "simulate": "make maneuvering targets, with their truth",
    "feed": "bridge a live feed of AIS, ADS-B, GPS, radar, JSON or MQTT to the daemon",
    "export": "serve the tracks as ASTERIX, NMEA, Cursor-on-Target or MQTT, or keep them as Parquet",
    "record": "save what the daemon receives",
    "tune": "fit noise levels and model parameters to a recording",
    "compare": "score several filters on one recording",
    "smooth": "smooth a whole recording",
    "orbit": "determine an orbit from range, azimuth and elevation",
    "check-config": "check a configuration file",
    "compile": "compile and cache the kernels that a configuration needs",
    "keygen": "make a CurveZMQ key pair",
    "gateway": "join ZeroMQ clients to a cluster",
    "worker": "track partitions of a cluster",
    "cluster": "start a local cluster to try",
}


def build_parser(command: str | None) -> argparse.ArgumentParser:
    """The parser, with the arguments of `command` alone, so that a client never waits for Numba to load."""
    parser = argparse.ArgumentParser(prog="kalmand", description="Noisy measurements in, trusted tracks out.")
    parser.add_argument("--version", action="store_true", help="print the version and exit")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        if name == command:
            module = import_module(f"kalmand.cli.{name.replace('-', '_')}")
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a user's names must not crash an ASCII terminal
    if argv is None and words[:1] == ["run"]:
        _hurry()
    try:
        parser = build_parser(words[0] if words else None)
        args = parser.parse_args(words)
        if args.version:
            print("kalmand", import_module("importlib.metadata").version("kalmand"))
            return 0
        if args.command is None:
            parser.print_help()
            return 2
        return int(args.run(args))
    except BrokenPipeError:
        # The reader has gone, as after `| head`; keep the interpreter's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KalmandError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except KeyboardInterrupt:
        return 130


def _hurry() -> None:
    """For a process of its own that may be over in a second: spend none of it on pandas or on the imports' garbage."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    refusal = _WithoutPandas()
    sys.meta_path.insert(0, refusal)
    import_module("pyarrow").array([])  # it looks for pandas once, and imports it if it is installed
    sys.meta_path.remove(refusal)


class _WithoutPandas:
    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def _fail(message: str) -> int:
    print(f"kalmand: {message}", file=sys.stderr)
    return 1
