"""The metrics of sensors, from the list that `status` gives."""

from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping

from prometheus_client.core import Metric

from kalmand.serving.monitoring.metrics import Samples, counter, gauge
from kalmand_protocols import Message
from kalmand_protocols.vocabulary import HEALTHS

Labelled = list[tuple[tuple[str, ...], Message]]
"""Each sensor with its labels, of which its name is the last."""

# Senders make up the names of sensors that are not configured, so only the first few get a label of their own.
_UNCONFIGURED_LABELS = 16
_OTHERS = "(other)"
_LABELS = ("profile", "sensor")


def labelled(sensors: Iterable[Message], configured: Container[str], *further: str) -> Labelled:
    """`further` are the values of any labels between the profile and the sensor."""
    strangers, found = Counter[str](), Labelled()
    for sensor in sensors:
        profile, name = sensor["profile"], sensor["name"]
        strangers[profile] += name not in configured
        is_named = name in configured or strangers[profile] <= _UNCONFIGURED_LABELS
        found.append(((profile, *further, name if is_named else _OTHERS), sensor))
    return found


def reading_metrics(sensors: Labelled, labels: tuple[str, ...] = _LABELS) -> Iterator[Metric]:
    """How one Engine takes each sensor's readings. In a cluster the workers have these, for each partition."""
    yield counter("sensor_measurements", "A sensor's measurements by verdict.", (*labels, "status"), _rows(sensors))
    failed = Counter[tuple[str, ...]]()
    for key, sensor in sensors:
        failed[key] += sensor["failed"]
    yield gauge("sensor_failed", "1 while a sensor's residuals are bad.", labels, failed.items())
    parts = (*labels, "component")
    yield gauge("sensor_sigma", "A sensor's noise, given or estimated.", parts, _figures(sensors, "sigma"))
    yield gauge("sensor_offset", "What is taken off a sensor's readings.", parts, _figures(sensors, "offsets"))


def health_metrics(sensors: Labelled) -> Iterator[Metric]:
    """The verdict on each sensor, and its evidence. In a cluster the gateways have these, from all partitions."""
    states = Counter({(*key, health): 0 for key, _ in sensors for health in HEALTHS})
    states.update((*key, sensor["health"]) for key, sensor in sensors)
    yield gauge("sensor_health", "1 for the health that a sensor has.", (*_LABELS, "health"), states.items())
    yield gauge("sensor_silence_seconds", "Since a sensor was last heard.", _LABELS, _figures(sensors, "silence"))
    yield gauge("sensor_mean_nis", "Of a sensor's recent measurements.", _LABELS, _figures(sensors, "mean_nis"))
    noises = _figures(sensors, "measured_sigma")
    yield gauge("sensor_measured_sigma", "The noise that a sensor shows.", (*_LABELS, "component"), noises)


def _rows(sensors: Labelled) -> Samples:
    totals = Counter[tuple[str, ...]]()
    for key, sensor in sensors:
        totals.update({(*key, status): count for status, count in sensor["rows"].items()})
    return totals.items()


def _figures(sensors: Labelled, name: str) -> Samples:
    """A figure that is a list or a map gets a label for its parts. One that is not known yet has no sample."""
    for key, sensor in sensors:
        figure = None if key[-1] == _OTHERS else sensor[name]
        if isinstance(figure, Mapping | list):
            parts = figure.items() if isinstance(figure, Mapping) else enumerate(figure)
            yield from (((*key, str(part)), value) for part, value in parts if value is not None)
        elif figure is not None:
            yield key, figure
