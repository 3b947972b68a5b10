"""The flags that say where a radar is, for the commands that read ASTERIX or NMEA's TTM."""

import argparse
from typing import TYPE_CHECKING

from kalmand_clients.feeds.earth import Place, Radar

if TYPE_CHECKING:
    from kalmand.config import Config


def place(text: str) -> Place:
    try:
        found = Place(*map(float, text.split(",")))
        if abs(found.lat) <= 90 and abs(found.lon) <= 180 and abs(found.alt) < 1e5:
            return found
    except ValueError, TypeError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not LAT,LON or LAT,LON,ALT in degrees and metres")


def _named_place(text: str) -> tuple[str, Place]:
    name, _, where = text.rpartition("=")
    return name.strip(), place(where)


def add_radar_arguments(parser: argparse.ArgumentParser, *, config: bool = False) -> None:
    parser.add_argument(
        "--radar-site",
        type=_named_place,
        action="append",
        default=[],
        metavar="[SAC-SIC=]LAT,LON[,ALT]",
        help="where a radar is, if its data does not say; with no name, every such radar",
    )
    if config:
        parser.add_argument("--config", metavar="F", help='the daemon\'s, if it has ASTERIX sensors of type "radar"')


def radars_from_arguments(args: argparse.Namespace, config: Config | None = None) -> dict[str, Radar]:
    radars: dict[str, Radar] = {}
    if config is not None or getattr(args, "config", None):
        from kalmand.config import Config
        from kalmand.recorded.radars import radars_of

        radars = radars_of(Config.load(args.config) if config is None else config)
    for name, site in args.radar_site:
        radars[name] = radars.get(name, Radar())._replace(site=site)
    return radars
