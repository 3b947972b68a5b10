"""`kalmand smooth`: every state of a recording, estimated from all of its track's measurements."""

import argparse
from contextlib import ExitStack
from pathlib import Path

from kalmand.cli.filter_flags import add_filter_arguments, config_from_arguments
from kalmand.cli.recording_flags import add_recording_arguments, open_from_arguments
from kalmand.cli.tables import instant
from kalmand_protocols import KalmandError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--method", choices=("rts", "bryson-frazier", "two-filter", "least-squares"), default="rts")
    add("--at", type=instant, metavar="TIME", help="only the fixed-point estimate at the measurement nearest this time")
    add("--each", action="store_true", help="with --at: a row for each later measurement, to show the refinement")
    add("--out", metavar="F", help="write .csv, .parquet, .jsonl or .geojson (default: CSV on stdout)")
    add("--plot", type=Path, metavar="F", help="also draw a .png, .svg or .pdf")
    add_filter_arguments(parser, omit=("lag",))
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from kalmand.analysis.plotting import picture_format, plot_smoothed
    from kalmand.analysis.smoothing import plan_for, smooth, smooth_at
    from kalmand.jit.progress import announcing_compilation
    from kalmand.recorded.settings import fitted_to
    from kalmand.tracking.engine import Engine
    from kalmand_clients.notices import notify
    from kalmand_clients.recordings import open_writer
    from kalmand_clients.recordings.output.writers import replacing

    if args.at is not None and (args.plot or args.method != "rts"):
        raise KalmandError("--at is a method of its own, so it takes neither --method nor --plot")
    if args.each and args.at is None:
        raise KalmandError("--each needs --at")
    kind, config = picture_format(args.plot) if args.plot else "", config_from_arguments(args)
    if args.method != "rts" and "filter" not in config.defaults.model_fields_set:
        config = config.changed(defaults={"filter": "maneuver"})  # the default filter has no single Q and R
    with ExitStack() as stack:
        chunk = stack.enter_context(open_from_arguments(args)).read_all()
        engine = Engine(fitted_to(config, chunk.batch))
        writer = stack.enter_context(open_writer(args.out, inputs=[args.file, args.config]))
        picture = stack.enter_context(replacing(args.plot)) if args.plot else None
        stack.enter_context(announcing_compilation())
        rows = chunk.batch.take(chunk.rows.argsort())
        if args.at is not None:
            writer.write(smooth_at(engine, rows, args.at, args.each))
            return 0
        smoothed = smooth(engine, rows, args.method)
        if picture:
            plan = plan_for(engine, rows)
            direct = all(
                plan.sensors.get(name, plan.default_sensor).model.measure is None for name in engine.routes(rows)
            )
            plot_smoothed(smoothed, rows, direct, picture, kind)
        writer.write(smoothed.columns())
    if not smoothed.converged:
        notify("the least-squares loop did not converge; the table holds its last pass")
    return 0 if smoothed.converged else 1
