"""The partitions as a gateway sees them, for `status` and for metrics."""

from collections.abc import Iterable, Iterator

from prometheus_client.core import Metric

from kalmand.cluster.gateway.journal import Journal
from kalmand.cluster.gateway.relay import Relay
from kalmand.serving.monitoring.metrics import Samples, counter, gauge
from kalmand_protocols import Message


def describe_partitions(journals: list[Journal], relays: list[Relay], settings: str) -> tuple[list[Message], list[str]]:
    """A row for each, and the alerts. `settings` is the digest of the gateway's own."""
    rows, alerts = [], []
    for number, (journal, relay) in enumerate(zip(journals, relays, strict=True)):
        worker = relay.worker if relay.has_worker else None
        rows.append({"worker": worker, "tracks": sum(relay.tracks.values()), "lag": journal.lag_seconds(relay.through)})
        if worker is None:
            alerts.append(f"partition {number} has no live worker")
        elif relay.settings not in ("", settings):
            alerts.append(f"partition {number} runs with other settings than this gateway's")
    return rows, alerts


def partition_metrics(journals: list[Journal], relays: list[Relay]) -> Iterator[Metric]:
    def numbered(values: Iterable[float]) -> Samples:
        return (((str(number),), value) for number, value in enumerate(values))

    label = ("partition",)
    owners = (((str(number), relay.worker), 1) for number, relay in enumerate(relays) if relay.has_worker)
    yield gauge("partition_owner", "1 for the worker that answers.", (*label, "worker"), owners)
    lags = numbered(journal.lag_seconds(relay.through) for journal, relay in zip(journals, relays, strict=True))
    yield gauge("partition_lag_seconds", "Age of the oldest input that has no results yet.", label, lags)
    yield gauge("queued_measurements", "Not yet acknowledged.", label, numbered(j.waiting_rows for j in journals))
    yield counter("journalled_measurements", "Acknowledged by NATS.", label, numbered(j.stored_rows for j in journals))
    yield counter("shed_measurements", "Refused while NATS was away.", label, numbered(j.shed_rows for j in journals))
