"""`kalmand run`: the Engine on a recording, without sockets."""

import argparse
from contextlib import ExitStack
from pathlib import Path

from kalmand.cli.filter_flags import add_filter_arguments, config_from_arguments
from kalmand.cli.recording_flags import add_recording_arguments, open_from_arguments
from kalmand_protocols import KalmandError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        metavar="F",
        help="write .csv, .parquet, .jsonl, .geojson, or MOTChallenge's .txt (default: CSV on stdout)",
    )
    parser.add_argument(
        "--confirmed",
        action="store_true",
        help="of scans, write only the tracks that were confirmed, each from its first detection",
    )
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="F",
        nargs="?",
        const=Path("tracks.png"),
        help="also draw measurements, tracks and rejections in a .png, .svg or .pdf (default: tracks.png)",
    )
    parser.add_argument("--alerts", metavar="F", help="also write each alert that is raised or cleared, as --out does")
    add_filter_arguments(parser)
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from kalmand.jit.progress import announcing_compilation
    from kalmand.recorded.alerts import AlertLog
    from kalmand.recorded.confirmed import confirmed_tracks, mot_boxes
    from kalmand.recorded.run import run_recording
    from kalmand.tracking.engine import Engine
    from kalmand_clients.notices import notify
    from kalmand_clients.recordings import open_writer
    from kalmand_clients.recordings.output.writers import replacing

    engine, picture = Engine(config_from_arguments(args)), None
    if args.plot:
        from kalmand.analysis.run_picture import RunPicture

        picture = RunPicture(args.plot)
        if args.plot.resolve() == Path(args.file).resolve():
            raise KalmandError(f"{args.plot} is the input; give the picture another name")
    if args.alerts and args.alerts.lower().removesuffix(".gz").endswith(".geojson"):
        raise KalmandError("an alert has no position; write them as .csv, .parquet or .jsonl")
    if args.alerts and _target(args.alerts) in (_target(args.out), args.plot and _target(args.plot)):
        raise KalmandError(f"the alerts and another output would both go to {args.alerts}; give each its own name")
    with ExitStack() as stack:
        recording = stack.enter_context(open_from_arguments(args))
        file = stack.enter_context(replacing(args.plot)) if picture else None
        inputs = [args.file, args.config, *engine.config.zone_files()]
        alerts = AlertLog(stack.enter_context(open_writer(args.alerts, inputs=inputs)).write) if args.alerts else None
        watchers, keep = [picture.add] if picture else [], args.keep or ()
        with open_writer(args.out, inputs=inputs) as writer, announcing_compilation():
            pieces = run_recording(engine, recording, notify, watchers, keep, alerts)
            if (args.out or "").lower().removesuffix(".gz").endswith(".txt"):
                first_time = next((chunk.batch.scan_time for chunk in recording), None)
                pieces = mot_boxes(confirmed_tracks(pieces), args.frame_rate, from_zero=first_time == 0)
            elif args.confirmed:
                pieces = confirmed_tracks(pieces)
            for columns in pieces:
                writer.write(columns)
        if picture and file:
            picture.draw(file)
            notify(f"drew {args.plot}")
    return 0


def _target(name: str | Path | None) -> Path:
    return Path("/dev/stdout") if name in (None, "-", "/dev/stdout") else Path(name or "").resolve()
