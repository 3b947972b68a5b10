"""Prometheus metrics, read from the daemon's own counts when they are scraped."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from kalmand.daemon.monitoring.latency import Latencies
from kalmand.daemon.persistence.store import Store
from kalmand.daemon.transport.ingest import Ingest
from kalmand.tracking.profile import Profile
from kalmand.tracking.results import filter_columns
from kalmand_protocols import EVENT_NAMES, STATUS_NAMES
from kalmand_protocols.vocabulary import FAULT_NAMES

Samples = Iterable[tuple[Sequence[str], float]]

BAD_MESSAGE_REASONS = (
    *("frames", "topic", "msgpack", "not_a_map", "version", "missing_key", "type", "shape", "packed_array", "profile"),
    *("message_bytes", "batch_rows", "nesting"),
)
# Senders make up the names of sensors that are not configured, so only the first few get a label of their own.
_UNCONFIGURED_LABELS = 16
_SAMPLED_TRACKS = 1000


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
    latency = HistogramMetricFamily(
        "kalmand_latency_seconds", "Time that messages spent in each stage.", labels=("stage",)
    )
    for stage, histogram in latencies.stages.items():
        latency.add_metric((stage,), histogram.buckets(), histogram.total)
    yield latency
    lag = latencies.loop_lag
    yield HistogramMetricFamily("kalmand_event_loop_lag_seconds", "How late timers ran.", lag.buckets(), lag.total)


def fault_counts(profiles: Iterable[Profile]) -> dict[str, int]:
    totals = sum((profile.table["fault_counts"] for profile in profiles), np.zeros(16, np.int64))
    return dict(zip(FAULT_NAMES, totals.tolist(), strict=False))


def status_counts(profiles: Iterable[Profile]) -> dict[str, int]:
    totals = sum((profile.table["status_counts"] for profile in profiles), np.zeros(len(STATUS_NAMES), np.int64))
    return dict(zip(STATUS_NAMES, totals.tolist(), strict=True))


def tracking_metrics(
    profiles: Mapping[tuple[str, ...], Profile], labels: tuple[str, ...] = ("profile",)
) -> Iterator[Metric]:
    """`profiles` are keyed by their values of `labels`."""

    def counted(field: str, names: Sequence[str]) -> Samples:
        return (
            ((*key, name), count)
            for key, each in profiles.items()
            for name, count in zip(names, each.table[field], strict=False)
        )

    yield counter(
        "measurements", "Measurements by verdict.", (*labels, "status"), counted("status_counts", STATUS_NAMES)
    )
    yield counter("events", "Events, maneuvers among them.", (*labels, "kind"), counted("event_counts", EVENT_NAMES))
    yield counter(
        "whiteness_tests", "Whiteness tests.", (*labels, "result"), counted("whiteness_counts", ("non_white", "white"))
    )
    yield gauge("tracks", "Live tracks.", labels, ((key, len(each)) for key, each in profiles.items()))
    states = (((*key, state), count) for key, each in profiles.items() for state, count in track_states(each).items())
    yield gauge("track_states", "Live tracks in each state.", (*labels, "state"), states)
    estimated = ((key, q) for key, each in profiles.items() if (q := _median_q(each)) is not None)
    yield gauge("process_noise", "Median of the tracks' estimated q.", labels, estimated)
    sensors = [((*key, name), record) for key, each in profiles.items() for name, record in _labelled_sensors(each)]
    failed: dict[tuple[str, ...], float] = {}
    for key, record in sensors:
        failed[key] = failed.get(key, 0) + bool(record["health"]["failed"])
    yield gauge("sensor_failed", "1 while a sensor's residuals are bad.", (*labels, "sensor"), failed.items())
    sigmas = (
        ((*key, str(component)), np.sqrt(pooled or given))
        for key, record in sensors
        if key[-1] != "(other)"
        for component, (pooled, given) in enumerate(
            zip(record["noise"]["variance"], record["variance"][: record["size"]], strict=False)
        )
    )
    yield gauge("sensor_sigma", "A sensor's noise, given or estimated.", (*labels, "sensor", "component"), sigmas)


def track_states(profile: Profile) -> dict[str, int]:
    tracks = profile.tracks()
    flags = {name: tracks[name] for name in ("maneuvering", "coasting", "tentative")}
    flags["non_white"] = tracks["whiteness_p"] < profile.plan.settings.whiteness.level
    return {name: int(np.count_nonzero(flag & tracks["live"])) for name, flag in flags.items()}


def _median_q(profile: Profile) -> float | None:
    if "q" not in profile.plan.filter.columns or not len(profile):
        return None
    step = max(len(profile.storage.ids) // _SAMPLED_TRACKS, 1)
    slots = step * np.flatnonzero(profile.tracks()["live"][::step])
    return float(np.median(filter_columns(profile.plan, profile.read(slots)[3])["q"])) if len(slots) else None


def _labelled_sensors(profile: Profile) -> Iterator[tuple[str, np.void]]:
    room = _UNCONFIGURED_LABELS
    for name, record in zip(profile.sensors.names, profile.sensors.records, strict=False):
        room -= name not in profile.plan.sensors
        yield name if room >= 0 or name in profile.plan.sensors else "(other)", record


def store_metrics(store: Store) -> Iterator[Metric]:
    yield gauge("state_failing", "1 while state cannot be written to disk.", (), [((), store.problem is not None)])
    yield counter("journal_bytes", "Bytes written to the journal.", (), [((), store.written_bytes)])
    yield counter("snapshots", "Snapshots written.", (), [((), store.snapshots)])
    yield gauge(
        "snapshot_pause_seconds", "How long the last snapshot held up the stream.", (), [((), store.snapshot_pause)]
    )
