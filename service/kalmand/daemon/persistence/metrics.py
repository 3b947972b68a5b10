"""The metrics of a state folder."""

from collections.abc import Iterator

from prometheus_client.core import Metric

from kalmand.daemon.persistence.store import Store
from kalmand.serving.monitoring.metrics import counter, gauge


def store_metrics(store: Store) -> Iterator[Metric]:
    yield gauge("state_failing", "1 while state cannot be written to disk.", (), [((), store.problem is not None)])
    yield counter("journal_bytes", "Bytes written to the journal.", (), [((), store.written_bytes)])
    yield counter("snapshots", "Snapshots written.", (), [((), store.snapshots)])
    yield gauge(
        "snapshot_pause_seconds", "How long the last snapshot held up the stream.", (), [((), store.snapshot_pause)]
    )
