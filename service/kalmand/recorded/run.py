"""A recording through a new Engine: the work of `kalmand run` and of `kalmand.track`."""

from collections.abc import Callable, Iterator, Sequence

from kalmand.analysis.running import column_names, run_batches
from kalmand.recorded.alerts import AlertLog
from kalmand.recorded.settings import fitted_to
from kalmand.recorded.summary import Summary
from kalmand.tracking.engine import Engine
from kalmand.tracking.results import Columns, Results
from kalmand_clients.notices import Notify
from kalmand_clients.recordings import Recording
from kalmand_protocols import KalmandError


def run_recording(
    engine: Engine,
    recording: Recording,
    tell: Notify,
    watchers: Sequence[Callable[[Results], None]] = (),
    keep: Sequence[str] = (),
    alerts: AlertLog | None = None,
) -> Iterator[Columns]:
    """Pieces of the table, in the file's order. The summary is told after the last."""
    first = next((chunk.batch for chunk in recording if len(chunk) and not chunk.batch.is_attributes_alone), None)
    if first is not None and (config := fitted_to(engine.config, first, tell)) is not engine.config:
        engine = Engine(config)
    profiles: set[str] = set()
    scans = has_inputs = False
    for chunk in recording:
        profiles.update(engine.routes(chunk.batch).values() if chunk.batch.width else ())
        scans |= chunk.batch.id is None
        has_inputs |= chunk.batch.u is not None
    for name in sorted(name for name in profiles if engine.plans[name].inputs and not has_inputs):
        tell(f"the model of {name!r} takes inputs, which are 0 without columns u1, u2, …; --column u1=NAME names one")
    names = column_names(plan for name, plan in engine.plans.items() if name in profiles)
    summary = Summary(scans)
    if alerts and profiles and not profiles & engine.alert_rules.keys():
        raise KalmandError(
            f"--alerts needs a --config with approach_distance or zones under [profiles.{min(profiles)}.alerts]"
        )
    kept: dict[str, str] = {}
    for key in dict.fromkeys(keep):
        name = key
        while name in names or name in kept or (name != key and name in keep):
            name = f"input_{name}"
        kept[name] = key
    logging = alerts.add if alerts else lambda _: None
    batches = ((chunk.batch, chunk.rows) for chunk in recording)
    yield from run_batches(
        engine, batches, names, recording.in_file_order, [summary.add, logging, *watchers], kept, logging
    )
    for line in summary.lines():
        tell(line)
    if alerts:
        tell(alerts.finish())
