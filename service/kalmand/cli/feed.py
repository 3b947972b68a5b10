"""`kalmand feed`: bridge a live feed of AIS, ADS-B, GPS, radar, JSON or MQTT to the daemon."""

import argparse
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from kalmand.cli.client_flags import add_connection_arguments, keys_from_arguments, until_signalled
from kalmand.cli.radar_flags import add_radar_arguments, radars_from_arguments
from kalmand.cli.recording_flags import add_column_arguments, column_options
from kalmand.cli.tls_flags import add_tls_arguments, tls_from_arguments

if TYPE_CHECKING:
    from kalmand_clients import Publisher


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    kinds = "AIVDM; BaseStation (port 30003); NMEA 0183 from a GPS or a marine radar; CAT048, CAT034 and CAT021"
    add(
        "kind",
        choices=("ais", "sbs", "nmea", "asterix", "json", "mqtt"),
        help=f"{kinds}; lines of JSON; or JSON from an MQTT broker",
    )
    add(
        "source",
        metavar="SOURCE",
        help="tcp://HOST:PORT to connect, udp://HOST:PORT to listen or join, gpsd://HOST, a pipe, a device, or -; "
        "for mqtt, mqtt[s]://[USER@]HOST[:PORT][/TOPIC], where a level of TOPIC may be {id}",
    )
    add("--sensor", metavar="NAME", help="the sensor's name (default: the kind, or ASTERIX's SAC-SIC)")
    add("--id", dest="id_column", metavar="ID", help="for nmea, the track's id (default: gps); for JSON, its column")
    add("--baud", type=int, metavar="N", help="a serial port's speed, such as 4800 (default: as it is set)")
    switch = argparse.BooleanOptionalAction
    add(
        "--velocity", action=switch, help="measure speed and course too (default: yes; in JSON, if the positions agree)"
    )
    add("--accuracy", action=switch, default=True, help="send a σ from HDOP, GST or the AIS accuracy flag")
    add("--timezone", metavar="ZONE", help="the zone of times that name none, as BaseStation's (default: UTC)")
    add("--receipt-time", action="store_true", help="time reports by this machine's clock, not by the feed's")
    add("--interface", metavar="ADDRESS", help="this machine's address on a multicast group's network")
    add("--client-id", metavar="NAME", help="for mqtt: the broker then keeps messages while this feed is stopped")
    add_radar_arguments(parser, config=True)
    add_column_arguments(parser.add_argument_group("reading JSON (found out from the rows by default)").add_argument)
    add_tls_arguments(parser)
    add_connection_arguments(parser, "to", timeout=False)


def run(args: argparse.Namespace) -> int:
    from kalmand_clients import Publisher
    from kalmand_clients.notices import notify

    with until_signalled() as stop:
        relay = {"asterix": _asterix, "json": _json, "mqtt": _json}.get(args.kind, _lines)(args, stop)
        keys = keys_from_arguments(args)
        with Publisher(args.to, args.sensor or args.kind, keys=keys, timeout=3.0, acknowledged=True) as publisher:
            summary = relay(publisher)
    notify(summary)
    return 0


def _lines(args: argparse.Namespace, stop: threading.Event) -> Callable[[Publisher], str]:
    from kalmand_clients.feeds.ais import AisDecoder
    from kalmand_clients.feeds.arpa import ArpaDecoder
    from kalmand_clients.feeds.backlog import patience_of
    from kalmand_clients.feeds.bridge import Bridge
    from kalmand_clients.feeds.earth import Radar
    from kalmand_clients.feeds.gps import GpsDecoder
    from kalmand_clients.feeds.sbs import SbsDecoder
    from kalmand_clients.feeds.sources import read_lines
    from kalmand_clients.notices import notify
    from kalmand_clients.recordings.options import time_zone

    zone, site = time_zone(args.timezone), radars_from_arguments(args).get("", Radar()).site
    gps = GpsDecoder(args.id_column or "gps", accuracy=args.accuracy)
    decoder = {
        "ais": AisDecoder(zone, accuracy=args.accuracy),
        "sbs": SbsDecoder(zone, None if args.receipt_time else notify),
        "nmea": ArpaDecoder(gps, site, args.sensor or "", accuracy=args.accuracy),
    }[args.kind]
    lines = read_lines(args.source, stop, notify, args.baud, args.interface)

    def relay(publisher: Publisher) -> str:
        bridge = Bridge(decoder, publisher, notify, velocity=args.velocity is not False, receipt_time=args.receipt_time)
        bridge.run(lines, stop, patience_of(args.source))
        return f"{bridge.lines:,} lines, {bridge.bad_lines:,} bad; {bridge.summary}"

    return relay


def _json(args: argparse.Namespace, stop: threading.Event) -> Callable[[Publisher], str]:
    from kalmand_clients.bridges.json_feed import JSON_LINES, JsonBridge
    from kalmand_clients.bridges.json_rows import JsonRows
    from kalmand_clients.feeds.backlog import patience_of
    from kalmand_clients.feeds.sources import read_lines
    from kalmand_clients.notices import notify

    options = column_options(args)
    if args.config:
        from kalmand.config import Config
        from kalmand.recorded.settings import options_for

        options = options_for(Config.load(args.config), options, args.accuracy)
    rows = JsonRows(options, receipt_time=args.receipt_time)
    if args.kind == "mqtt":
        from kalmand_clients.bridges.mqtt_broker import Broker
        from kalmand_clients.bridges.mqtt_feed import read_messages

        source = read_messages(Broker.of(args.source, tls_from_arguments(args)), args.client_id, stop, notify)
    else:
        source = read_lines(args.source, stop, notify, args.baud, args.interface, JSON_LINES)

    def relay(publisher: Publisher) -> str:
        bridge = JsonBridge(rows, publisher, notify)
        bridge.run(source, stop, patience_of(args.source))
        return bridge.summary

    return relay


def _asterix(args: argparse.Namespace, stop: threading.Event) -> Callable[[Publisher], str]:
    from kalmand_clients.feeds.asterix.blocks import category
    from kalmand_clients.feeds.asterix.decoder import AsterixDecoder
    from kalmand_clients.feeds.asterix.live import read_blocks, relay_datagrams
    from kalmand_clients.feeds.bridge import Relay
    from kalmand_clients.notices import notify

    datagrams = read_blocks(args.source, stop, notify, args.interface)
    category(48)  # the library takes a second or two to load, or is missing
    settings = {"velocity": args.velocity is not False, "accuracy": args.accuracy, "receipt_time": args.receipt_time}
    decoder = AsterixDecoder(radars_from_arguments(args), notify, sensor=args.sensor, **settings)

    def relay(publisher: Publisher) -> str:
        relay_datagrams(datagrams, decoder, sender := Relay(publisher, notify), stop)
        for cause, count in decoder.left_out.items():
            notify(f"{count:,} left out: {cause}")
        return f"{decoder.records:,} records, {decoder.damaged:,} bad; {sender.summary}"

    return relay
