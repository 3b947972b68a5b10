"""Prometheus metrics, read from the daemon's own counts when they are scraped."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from kalmand.serving.memory import MemoryGuard
from kalmand.serving.monitoring.latency import Latencies
from kalmand.serving.transport.backlog import Backlog
from kalmand.serving.transport.ingest import Ingest
from kalmand.tracking.profile import Profile
from kalmand_protocols import STATUS_NAMES
from kalmand_protocols.vocabulary import ALERT_KINDS, FAULT_NAMES

Samples = Iterable[tuple[Sequence[str], float]]

BAD_MESSAGE_REASONS = (
    *("frames", "topic", "msgpack", "not_a_map", "version", "missing_key", "type", "shape", "packed_array", "profile"),
    "range",
    *("message_bytes", "batch_rows", "nesting", "elements"),
)


def counter(name: str, text: str, labels: Sequence[str], samples: Samples) -> Metric:
    return _filled(CounterMetricFamily(f"kalmand_{name}", text, labels=labels), samples)


def gauge(name: str, text: str, labels: Sequence[str], samples: Samples) -> Metric:
    return _filled(GaugeMetricFamily(f"kalmand_{name}", text, labels=labels), samples)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, samples: Samples) -> Metric:
    for labels, value in samples:
        family.add_metric(labels, float(value))
    return family


def input_metrics(ingest: Ingest, latencies: Latencies, faults: Mapping[str, int]) -> Iterator[Metric]:
    """`faults` counts bad rows by reason."""
    bad = {
        reason: ingest.bad_messages[reason] + faults.get(reason, 0)
        for reason in (*BAD_MESSAGE_REASONS, *FAULT_NAMES[1:])
    }
    yield counter("messages", "Messages received.", (), [((), ingest.messages)])
    text = "Messages that could not be read, and rows that were invalid or refused."
    yield counter("bad_messages", text, ("reason",), (((reason,), count) for reason, count in bad.items()))
    yield counter("lost_messages", "Gaps in senders' seq.", (), [((), ingest.lost_messages)])
    yield counter("repeated_messages", "Sent again, and not taken again.", (), [((), ingest.repeated_messages)])
    latency = HistogramMetricFamily(
        "kalmand_latency_seconds", "Time that messages spent in each stage.", labels=("stage",)
    )
    for stage, histogram in latencies.stages.items():
        latency.add_metric((stage,), histogram.buckets(), histogram.total)
    yield latency
    lag = latencies.loop_lag
    yield HistogramMetricFamily("kalmand_event_loop_lag_seconds", "How late timers ran.", lag.buckets(), lag.total)


def subscriber_metrics(backlog: Backlog) -> Iterator[Metric]:
    yield gauge("slow_subscribers", "Subscribers that are not keeping up.", (), [((), backlog.slow)])
    yield gauge("publish_queue_bytes", "Results that wait for slow subscribers.", (), [((), backlog.held)])
    yield counter("cut_subscribers", "Subscribers cut off for being slow.", (), [((), backlog.cuts)])


def memory_metrics(guard: MemoryGuard) -> Iterator[Metric]:
    yield gauge("memory_limit_bytes", "limits.memory, or its default here.", (), [((), guard.limit)])
    yield gauge("memory_used_bytes", "What counts against that limit.", (), [((), guard.used)])


def alert_metrics(
    profiles: Mapping[tuple[str, ...], Profile], labels: tuple[str, ...] = ("profile",)
) -> Iterator[Metric]:
    """`profiles` are keyed by their values of `labels`."""
    monitors = {key: each.monitor for key, each in profiles.items() if each.monitor}
    raised = (((*key, kind), each.raised[kind]) for key, each in monitors.items() for kind in ALERT_KINDS)
    yield counter("alerts", "Alerts raised.", (*labels, "kind"), raised)
    active = (((*key, kind), count) for key, each in monitors.items() for kind, count in each.active_counts().items())
    yield gauge("active_alerts", "Alerts raised and not yet cleared.", (*labels, "kind"), active)


def fault_counts(profiles: Iterable[Profile]) -> dict[str, int]:
    totals = sum((profile.table["fault_counts"] for profile in profiles), np.zeros(16, np.int64))
    return dict(zip(FAULT_NAMES, totals.tolist(), strict=False))


def status_counts(profiles: Iterable[Profile]) -> dict[str, int]:
    totals = sum((profile.table["status_counts"] for profile in profiles), np.zeros(len(STATUS_NAMES), np.int64))
    return dict(zip(STATUS_NAMES, totals.tolist(), strict=True))
