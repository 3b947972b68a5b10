"""`kalmand compare`: several filters on one recording, as a table."""

import argparse
import math

from kalmand.cli.filter_flags import add_filter_arguments, config_from_arguments
from kalmand.cli.recording_flags import add_recording_arguments, open_from_arguments
from kalmand.cli.tables import print_table
from kalmand_protocols import KalmandError

_USUAL = "auto,maneuver,kalman,alpha-beta,robustified"
_COLUMNS = {
    "prediction_median": ("prediction", ".4g"),
    "prediction_p95": ("its 95%", ".4g"),
    "truth_rms": ("truth RMS", ".4g"),
    "mean_nis": ("NIS", ".2f"),
    "white_share": ("white", ".0%"),
    "rejected_share": ("rejected", ".2%"),
    "restarts": ("restarts", "d"),
    "microseconds": ("µs/row", ".1f"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--filters", metavar="A,B,...", default=_USUAL, help=f"names, or 'all' (default: {_USUAL})")
    parser.add_argument("--out", metavar="F", help="write .csv, .parquet or .jsonl, or CSV to stdout for '-'")
    add_filter_arguments(parser, omit=("filter", "lag"))
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from kalmand.analysis.comparing import as_columns, score, with_filter
    from kalmand.estimation.filters import FILTERS
    from kalmand.estimation.options import ConfigError, unknown_name
    from kalmand.jit.progress import announcing_compilation
    from kalmand.recorded.settings import fitted_to
    from kalmand_clients.notices import notify
    from kalmand_clients.recordings import open_writer
    from kalmand_protocols import BadMessage

    names = list(FILTERS if args.filters == "all" else dict.fromkeys(args.filters.replace(",", " ").split() or [""]))
    for name in set(names) - set(FILTERS):
        raise unknown_name("--filters", name, FILTERS)
    config, scores = config_from_arguments(args), []
    with open_from_arguments(args) as recording:
        chunk = recording.read_all()
    config = fitted_to(config, chunk.batch)
    with announcing_compilation():
        for name in names:
            try:
                scores.append(score(with_filter(config, name), chunk.batch, chunk.truth))
            except (ConfigError, BadMessage) as error:
                notify(f"{name} is left out: {error}")
    if not scores:
        raise KalmandError("none of these filters can run on this recording")
    scores.sort(key=lambda each: math.inf if math.isnan(each.prediction_median) else each.prediction_median)
    if args.out:
        with open_writer(args.out, inputs=[args.file, args.config]) as writer:
            writer.write(as_columns(scores))
    if args.out != "-":
        shown = {key: column for key, column in _COLUMNS.items() if key != "truth_rms" or chunk.truth is not None}
        print_table(
            ["filter", *(title for title, _ in shown.values())],
            [[each.filter, *(_cell(getattr(each, key), form) for key, (_, form) in shown.items())] for each in scores],
        )
    return 0


def _cell(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)
