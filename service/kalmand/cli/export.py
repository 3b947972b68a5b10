"""`kalmand export`: serve the daemon's tracks in the formats that consoles, chart plotters and TAK read."""

import argparse
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from kalmand.cli.client_flags import add_connection_arguments, keys_from_arguments, positive, until_signalled
from kalmand.cli.radar_flags import place
from kalmand.cli.tls_flags import add_tls_arguments, tls_from_arguments
from kalmand_protocols import KalmandError
from kalmand_protocols.vocabulary import RESULT_KINDS

if TYPE_CHECKING:
    from kalmand_clients.export.serving import Encoder

DESTINATIONS = {"asterix": "udp://127.0.0.1:8600", "nmea": "tcp://127.0.0.1:10110", "cot": "tcp://127.0.0.1:8087"}


def _source(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]{1,3})-([0-9]{1,3})", text)
    if not found or max(int(found[1]), int(found[2])) > 255:
        raise argparse.ArgumentTypeError(f"{text!r} is not two numbers up to 255, such as 25-100")
    return int(found[1]), int(found[2])


def _count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,4}", text) or not 0 < int(text) <= 1000:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 1 to 1000")
    return int(text)


def _hops(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,3}", text) or int(text) > 255:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 255")
    return int(text)


def _kinds(text: str) -> list[str]:
    known = (*RESULT_KINDS, "picture", "stats")
    if not set(kinds := [kind.strip(" /") for kind in text.split(",")]) <= set(known):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of {', '.join(known)}")
    return kinds


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "format",
        choices=[*DESTINATIONS, "mqtt", "parquet"],
        help="ASTERIX CAT062, NMEA TTM and TLL, Cursor-on-Target, JSON on an MQTT broker, or an archive",
    )
    usual = ", ".join(f"{address} for {name}" for name, address in DESTINATIONS.items())
    add(
        "destination",
        metavar="DESTINATION",
        nargs="?",
        help=f"tcp://HOST:PORT to listen, tls://HOST:PORT to connect, udp://HOST:PORT to send, or - (default: {usual})"
        "; for mqtt, mqtt[s]://[USER@]HOST[:PORT][/TOPIC]",
    )
    add("--profile", metavar="NAME", help="only this profile (default: every geodetic one)")
    add("--interval", type=positive, default=1.0, metavar="S", help="between a track's messages (default: 1)")
    add("--interface", metavar="ADDRESS", help="this machine's address on a multicast group's network")
    add("--ttl", type=_hops, metavar="N", help="of multicast datagrams (default: 1, which passes no router)")
    add("--connect", action="store_true", help="connect to a tcp:// destination, such as a TAK Server, and not listen")
    add("--tls-name", metavar="NAME", help="the name in a tls:// server's certificate, if that is not its host's")
    add("--duration", type=positive, metavar="S", help="stop after this long")
    add("--source", type=_source, default=(0, 1), metavar="SAC-SIC", help="for asterix (default: 0-1)")
    whence = parser.add_mutually_exclusive_group().add_argument
    whence("--origin", type=place, metavar="LAT,LON", help="for nmea: whence TTM's distances and bearings count")
    whence("--own", metavar="ID", help="for nmea: they count from this track, which is not sent")
    add("--no-ttm", action="store_true", help="for nmea: send only TLL, as a plotter away from the origin needs")
    add("--max-targets", type=_count, default=100, metavar="N", help="for nmea: the nearest are sent (default: 100)")
    add("--type", metavar="TYPE", help="for cot, such as a-n-S (default: air, sea or ground, by what is known)")
    add("--publish", type=_kinds, default="estimate,alert", metavar="KINDS", help="for mqtt (default: %(default)s)")
    add("--retain", action="store_true", help="for mqtt: the broker keeps each track's latest state for newcomers")
    add_tls_arguments(parser)
    add("--keep-days", type=positive, metavar="N", help="for parquet: delete older hours (default: keep all)")
    add_connection_arguments(parser, "results", "control")


def _encoder(args: argparse.Namespace) -> Encoder:
    from kalmand_clients.export import cat062, cot, nmea
    from kalmand_clients.notices import notify

    if args.format == "nmea":
        return nmea.Nmea(args.origin, args.own, args.max_targets, notify, ttm=not args.no_ttm)
    return cot.CursorOnTarget(args.type, args.interval) if args.format == "cot" else cat062.Cat062(args.source, notify)


def _archive(args: argparse.Namespace) -> int:
    from kalmand_clients import Control, Subscriber
    from kalmand_clients.archive.recording import QUEUE, Recorder, topics
    from kalmand_clients.notices import notify

    if args.destination in (None, "-") or "://" in args.destination:
        raise KalmandError("an archive is a folder on this machine: kalmand export parquet DIR")
    recorder, keys = Recorder(Path(args.destination), notify, args.keep_days), keys_from_arguments(args)
    with (
        Subscriber(args.results, topics(args.profile), keys=keys, timeout=args.timeout, queue=QUEUE) as results,
        Control(args.control, keys=keys, timeout=args.timeout) as control,
        until_signalled(args.duration) as stop,
    ):
        recorder.record(results, control, stop, args.profile)
    notify(f"archived {recorder.rows:,} rows")
    return 0


def _publish(args: argparse.Namespace) -> int:
    from kalmand_clients import Control, Subscriber
    from kalmand_clients.bridges.mqtt_broker import Broker
    from kalmand_clients.bridges.mqtt_export import Publications, export
    from kalmand_clients.notices import notify

    broker, keys = Broker.of(args.destination or "mqtt://", tls_from_arguments(args)), keys_from_arguments(args)
    publications = Publications(broker.topic, args.publish, retain=args.retain)
    with (
        Subscriber(
            args.results, publications.topics(args.profile), keys=keys, timeout=args.timeout, queue=1000
        ) as results,
        Control(args.control, keys=keys, timeout=args.timeout) as control,
        until_signalled(args.duration) as stop,
    ):
        notify(export(results, control, broker, publications, stop, notify, args.profile))
    return 0


def run(args: argparse.Namespace) -> int:
    if args.format in ("mqtt", "parquet"):
        return (_publish if args.format == "mqtt" else _archive)(args)
    from kalmand_clients import Control, Subscriber
    from kalmand_clients.export.outlets import open_outlet
    from kalmand_clients.export.serving import ANSWER_SECONDS, serve, topics
    from kalmand_clients.notices import notify

    if args.format == "asterix" and args.destination == "-" and sys.stdout.isatty():
        raise KalmandError("ASTERIX is binary; send it to a file or a pipe")
    encode, keys = _encoder(args), keys_from_arguments(args)
    with (
        Subscriber(args.results, topics(args.profile), keys=keys, timeout=args.timeout, queue=64) as results,
        Control(args.control, keys=keys, timeout=args.timeout) as control,
        until_signalled(args.duration) as stop,
        open_outlet(
            args.destination or DESTINATIONS[args.format],
            args.interface,
            notify,
            ttl=args.ttl,
            connects=args.connect,
            tls=tls_from_arguments(args),
            tls_name=args.tls_name,
        ) as outlet,
    ):
        profiles = control.status()["profiles"]
        with Control(args.control, keys=keys, timeout=ANSWER_SECONDS) as brief:
            serve(results, brief, profiles, outlet, encode, stop, notify, profile=args.profile, interval=args.interval)
    return 0
