"""A recording through a new Engine: the work of `kalmand run` and of `kalmand.track`."""

from collections.abc import Callable, Iterator, Sequence

from kalmand.analysis.running import column_names, run_batches
from kalmand.recorded.settings import fitted_to
from kalmand.recorded.summary import Summary
from kalmand.tracking.engine import Engine
from kalmand.tracking.results import Columns, Results
from kalmand_clients.notices import Notify
from kalmand_clients.recordings import Recording


def run_recording(
    engine: Engine, recording: Recording, tell: Notify, watchers: Sequence[Callable[[Results], None]] = ()
) -> Iterator[Columns]:
    """Pieces of the table, in the file's order. The summary is told after the last."""
    first = next((chunk.batch for chunk in recording if len(chunk)), None)
    if first is not None and (config := fitted_to(engine.config, first, tell)) is not engine.config:
        engine = Engine(config)
    profiles: set[str] = set()
    scans = False
    for chunk in recording:
        profiles.update(engine.routes(chunk.batch).values() if chunk.batch.width else ())
        scans |= chunk.batch.id is None
    names = column_names(plan for name, plan in engine.plans.items() if name in profiles)
    summary = Summary(scans)
    batches = ((chunk.batch, chunk.rows) for chunk in recording)
    yield from run_batches(engine, batches, names, recording.in_file_order, [summary.add, *watchers])
    for line in summary.lines():
        tell(line)
