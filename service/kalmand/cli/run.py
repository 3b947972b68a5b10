"""`kalmand run`: the Engine on a recording, without sockets."""

import argparse

from kalmand.cli.filter_flags import add_filter_arguments, config_from_arguments
from kalmand.cli.recording_flags import add_recording_arguments, open_from_arguments
from kalmand.cli.slow_recordings import with_fitting_timeout


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="F", help="write .csv, .parquet, .jsonl or .geojson (default: CSV on stdout)")
    add_filter_arguments(parser)
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from kalmand.analysis.running import column_names, run_batches
    from kalmand.jit.progress import announcing_compilation
    from kalmand.tracking.engine import Engine
    from kalmand_clients.recordings import open_writer

    engine = Engine(config_from_arguments(args))
    with (
        open_from_arguments(args) as recording,
        open_writer(args.out, inputs=[args.file, args.config]) as writer,
        announcing_compilation(),
    ):
        profiles: set[str] = set()
        for number, chunk in enumerate(recording):
            if number == 0 and (config := with_fitting_timeout(engine.config, chunk.batch)) is not engine.config:
                engine = Engine(config)
            profiles.update(engine.routes(chunk.batch).values())
        names = column_names(plan for name, plan in engine.plans.items() if name in profiles)
        for columns in run_batches(
            engine, ((chunk.batch, chunk.rows) for chunk in recording), names, recording.in_file_order
        ):
            writer.write(columns)
    return 0
