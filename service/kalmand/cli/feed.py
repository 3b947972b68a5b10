"""`kalmand feed`: bridge a live AIS, ADS-B or GPS feed to the daemon."""

import argparse

from kalmand.cli.client_flags import add_connection_arguments, keys_from_arguments, until_signalled


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("kind", choices=("ais", "sbs", "nmea"), help="AIVDM, BaseStation (port 30003), or GPS in NMEA 0183")
    add(
        "source",
        metavar="SOURCE",
        help="tcp://HOST:PORT to connect, udp://HOST:PORT to listen, gpsd://HOST, a pipe, a device, or -",
    )
    add("--sensor", metavar="NAME", help="the sensor's name (default: the kind)")
    add("--id", default="gps", help="the track's id, for nmea (default: gps)")
    add("--baud", type=int, metavar="N", help="a serial port's speed, such as 4800 (default: as it is set)")
    switch = argparse.BooleanOptionalAction
    add("--velocity", action=switch, default=True, help="send speed and course as measurements too")
    add("--accuracy", action=switch, default=True, help="send a σ from HDOP, GST or the AIS accuracy flag")
    add("--timezone", metavar="ZONE", help="the zone of times that name none, as BaseStation's (default: UTC)")
    add("--receipt-time", action="store_true", help="time reports by this machine's clock, not by the feed's")
    add_connection_arguments(parser, "to", timeout=False)


def run(args: argparse.Namespace) -> int:
    from kalmand_clients import Publisher
    from kalmand_clients.feeds.ais import AisDecoder
    from kalmand_clients.feeds.bridge import Bridge
    from kalmand_clients.feeds.gps import GpsDecoder
    from kalmand_clients.feeds.sbs import SbsDecoder
    from kalmand_clients.feeds.sources import read_lines
    from kalmand_clients.notices import notify
    from kalmand_clients.recordings.options import time_zone

    zone = time_zone(args.timezone)
    decoder = {
        "ais": AisDecoder(zone, accuracy=args.accuracy),
        "sbs": SbsDecoder(zone, None if args.receipt_time else notify),
        "nmea": GpsDecoder(args.id, accuracy=args.accuracy),
    }[args.kind]
    with until_signalled() as stop:
        lines = read_lines(args.source, stop, notify, args.baud)
        with Publisher(
            args.to, args.sensor or args.kind, keys=keys_from_arguments(args), timeout=3.0, acknowledged=True
        ) as publisher:
            bridge = Bridge(decoder, publisher, notify, velocity=args.velocity, receipt_time=args.receipt_time)
            bridge.run(lines, stop)
    notify(f"{bridge.lines:,} lines, {bridge.bad_lines:,} bad; sent {bridge.reports:,} reports")
    return 0
