"""A recording through a new Engine: the work of `kalmand run` and of `kalmand.track`."""

from collections.abc import Callable, Iterator, Sequence

from kalmand.analysis.running import column_names, run_batches
from kalmand.recorded.alerts import AlertLog
from kalmand.recorded.settings import fitted_to
from kalmand.recorded.summary import Summary
from kalmand.tracking.engine import Engine
from kalmand.tracking.plan import Plan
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
    scans = sizes = has_inputs = has_noise = False
    sensors: dict[str, str] = {}
    for chunk in recording:
        sensors |= (routes := engine.routes(chunk.batch) if chunk.batch.width else {})
        profiles.update(routes.values())
        scans |= chunk.batch.id is None
        sizes |= chunk.batch.size is not None
        has_noise |= chunk.batch.sigma is not None or chunk.batch.cov is not None
        has_inputs |= chunk.batch.u is not None
    for name in sorted(name for name in profiles if engine.plans[name].inputs and not has_inputs):
        tell(f"the model of {name!r} takes inputs, which are 0 without columns u1, u2, …; --column u1=NAME names one")
    if not has_noise and any(_misses_lasting_error(engine.plans[name], sensor) for sensor, name in sensors.items()):
        tell(
            "with no sigma, the noise is judged from the scatter of the fixes, so the uncertainty leaves out error "
            "that lasts, such as a drift; --sigma states the whole error"
        )
    names = column_names((plan for name, plan in engine.plans.items() if name in profiles), scans=scans, sizes=sizes)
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


def _misses_lasting_error(plan: Plan, sensor: str) -> bool:
    """On the globe a prior for a receiver's lasting error makes sense. In unknown units none does."""
    return plan.filter.estimates_noise and not plan.geodetic and not plan.sensor(sensor).noise_given
