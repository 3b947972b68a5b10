"""`kalmand tune`: fit noise levels and model parameters to a recording."""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from kalmand.cli.filter_flags import add_filter_arguments, config_from_arguments
from kalmand.cli.recording_flags import add_recording_arguments, open_from_arguments
from kalmand_protocols import KalmandError

if TYPE_CHECKING:
    from kalmand_protocols import Batch

_SECONDS_BETWEEN_LINES = 2.0


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="F", type=Path, help="write the configuration here (default: stdout)")
    add("--report", metavar="F", type=Path, help="write an HTML page on the fit")
    add("--method", choices=("likelihood", "whitening"), default="likelihood", help="default: likelihood")
    add("--unknown", metavar="NAMES", type=_names, action="extend", help="model parameters to fit (default: all)")
    add("--known", metavar="NAMES", type=_names, action="extend", default=[], help="hold q, sigma or parameters")
    add("--window", metavar="N", type=_count, help="fit the last N measurements again and again, as if online")
    add("--rows", metavar="N", type=_count, default=100_000, help="use the first N measurements (default: 100000)")
    add_filter_arguments(parser)
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> int:
    import tomli_w

    from kalmand.analysis.tuning import report, tune
    from kalmand.jit.progress import announcing_compilation
    from kalmand.recorded.settings import fitted_to
    from kalmand_clients.notices import printable
    from kalmand_clients.recordings.output.writers import replacing

    config = config_from_arguments(args)
    _refuse_overwriting(args)
    with ExitStack() as stack:
        # Opened first, so that a folder that cannot be written is not found after a long fit.
        out, page = (stack.enter_context(replacing(path)) if path else None for path in (args.out, args.report))
        batch = _read(args)
        config = fitted_to(config, batch)
        with announcing_compilation(), _showing_progress() as progress:
            choices = {name: getattr(args, name) for name in ("method", "unknown", "known", "window")}
            tuning = tune(batch, config, progress=progress, **choices)
            if page:
                page.write(report.page(tuning, Path(args.file).name).encode(errors="replace"))
            progress("testing against 0")
            lines = [printable(line) for line in report.summary(tuning)]
        tables = tomli_w.dumps(tuning.tables(args.out.parent if args.out else Path()))
        text = "".join(f"# {line}".rstrip() + "\n" for line in lines) + "\n" + tables
        if out:
            out.write(text.encode())
    sys.stdout.write("\n".join([*lines, ""]) if args.out else text)
    return 0


def _refuse_overwriting(args: argparse.Namespace) -> None:
    taken = {Path(args.file).resolve(): "the recording"}
    for flag, path in (("--out", args.out), ("--report", args.report)):
        if path and taken.setdefault(path.resolve(), flag) != flag:
            raise KalmandError(f"{flag} {path} is the same file as {taken[path.resolve()]}; choose another name")
    if args.report and args.config and args.report.resolve() == Path(args.config).resolve():
        raise KalmandError(f"--report {args.report} is the same file as --config; choose another name")


def _read(args: argparse.Namespace) -> Batch:
    from kalmand_clients.notices import notify
    from kalmand_clients.recordings.chunk import Chunk, join

    chunks: list[Chunk] = []
    with open_from_arguments(args) as recording:
        rows = 0
        for chunk in recording:
            if chunks and chunk.shape != chunks[0].shape:
                raise KalmandError(f"{recording.name} mixes measurements of several shapes; tune one kind at a time")
            chunks.append(chunk)
            if (rows := rows + len(chunk)) >= args.rows:
                break
        if recording.rows > args.rows:
            notify(f"using the first {args.rows:,} of {recording.rows:,} measurements; --rows changes that")
    if not chunks:
        raise KalmandError("too little data: there are no measurements")
    return join(chunks).batch.take(slice(args.rows))


@contextmanager
def _showing_progress() -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal, and otherwise a line now and then."""
    from rich.console import Console

    from kalmand_clients.notices import notify

    if sys.stderr.isatty():
        with Console(stderr=True).status("fitting") as status:
            yield status.update
        return
    due = 0.0

    def tell(text: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            notify(text)
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    yield tell
