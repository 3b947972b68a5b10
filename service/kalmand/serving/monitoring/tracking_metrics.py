"""The metrics of tracks and sensors."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from prometheus_client.core import Metric

from kalmand.serving.control.situation import offsets_of
from kalmand.serving.monitoring.metrics import Samples, counter, gauge
from kalmand.tracking.kernel_tables import variances_of
from kalmand.tracking.profile import Profile
from kalmand.tracking.results import filter_columns
from kalmand_protocols import EVENT_NAMES, STATUS_NAMES

# Senders make up the names of sensors that are not configured, so only the first few get a label of their own.
_UNCONFIGURED_LABELS = 16
_SAMPLED_TRACKS = 1000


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
    mistuned = ((key, each.table["mistuned_counts"][0]) for key, each in profiles.items())
    yield counter("mistuned_tests", "Whiteness tests that found a fault big enough to act on.", labels, mistuned)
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
        ((*key, str(component)), np.sqrt(variance))
        for key, record in sensors
        if key[-1] != "(other)"
        for component, variance in enumerate(variances_of(record)[: record["size"]])
    )
    yield gauge("sensor_sigma", "A sensor's noise, given or estimated.", (*labels, "sensor", "component"), sigmas)
    offsets = (
        ((*key, component), offset)
        for key, record in sensors
        if key[-1] != "(other)"
        for component, offset in offsets_of(record).items()
    )
    yield gauge("sensor_offset", "What is taken off a sensor's readings.", (*labels, "sensor", "component"), offsets)


def track_states(profile: Profile) -> dict[str, int]:
    tracks = profile.tracks()
    flags = {name: tracks[name] for name in ("maneuvering", "coasting", "tentative", "mistuned")}
    flags["non_white"] = tracks["whiteness_p"] < profile.plan.settings.whiteness.level
    counts = {name: int(np.count_nonzero(flag & tracks["live"])) for name, flag in flags.items()}
    counts["tentative"] += sum(len(scanner.seeds) for scanner in profile.scanners.values())
    return counts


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
