"""The metrics of tracks."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from prometheus_client.core import Metric

from kalmand.serving.monitoring.metrics import Samples, counter, gauge
from kalmand.tracking.profile import Profile
from kalmand.tracking.results import filter_columns
from kalmand_protocols import EVENT_NAMES, STATUS_NAMES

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
