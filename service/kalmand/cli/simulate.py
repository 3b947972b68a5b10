"""`kalmand simulate`: maneuvering targets, to the daemon or to a file with their truth."""

import argparse
import math
import time

from kalmand.cli.client_flags import add_connection_arguments, keys_from_arguments, positive, speed, until_signalled
from kalmand_clients.simulator import Scenario, simulate

_SETTINGS = {
    "targets": (int, "N", "how many"),
    "interval": (float, "S", "between the measurements of a target"),
    "dimensions": (int, "N", "1, 2 or 3"),
    "sigma": (float, "M", "the noise on each axis"),
    "outliers": (float, "SHARE", "measurements that are 10 to 50 sigma off"),
    "dropouts": (float, "SHARE", "measurements that are missing"),
    "late": (float, "SHARE", "measurements that come out of order"),
    "seed": (int, "N", "the same seed gives the same data"),
    "sensor": (str, "NAME", "the sensor's name"),
}


def _place(text: str) -> tuple[float, float]:
    try:
        lat, lon = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form LAT,LON") from None
    return lat, lon


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="FILE", help="write measurements and truth here (- is standard output), and send nothing")
    add("--duration", type=positive, metavar="S", help="simulated time (default: 600, or endless when sent at a pace)")
    add("--speed", type=speed, default=1.0, metavar="X|max", help="times real time, when sending (default: 1)")
    for name, (kind, metavar, text) in _SETTINGS.items():
        add(
            f"--{name}",
            type=kind,
            default=getattr(Scenario, name),
            metavar=metavar,
            help=f"{text} (default: %(default)s)",
        )
    add("--origin", type=_place, metavar="LAT,LON", help="give latitudes and longitudes around this place")
    add("--start", type=float, metavar="T", help="the first time (default: 0 in a file, now when sending)")
    add_connection_arguments(parser, "to")


def run(args: argparse.Namespace) -> int:
    from kalmand_clients import Publisher
    from kalmand_clients.notices import notify
    from kalmand_clients.recordings import open_writer
    from kalmand_clients.replay import replay

    scenario = Scenario(
        duration=args.duration or (Scenario.duration if args.out or math.isinf(args.speed) else math.inf),
        start=args.start if args.start is not None else 0.0 if args.out else float(round(time.time())),
        origin=args.origin,
        **{name: getattr(args, name) for name in _SETTINGS},
    )
    if args.out:
        with open_writer(args.out) as writer:
            for chunk in simulate(scenario):
                writer.write(chunk.columns())
        return 0
    with Publisher(args.to, keys=keys_from_arguments(args), timeout=args.timeout, queue=64) as publisher:
        publisher.connect()
        notify(f"sending {scenario.targets:,} targets to {args.to}")
        with until_signalled() as stop:
            sent = replay(simulate(scenario), publisher, args.speed, longest_pause=math.inf, stop=stop)
    notify(f"sent {sent:,} measurements")
    return 0
