"""The partitions' views of a sensor as one, and that as metrics."""

import math

import pytest

from kalmand.cluster.gateway.sensors import join_sensors
from kalmand.serving.monitoring.sensor_metrics import health_metrics, labelled, reading_metrics


def view(health, rows=10, **figures):
    named = {"profile": "air", "name": "radar", "measures": [], "health": health, "failed": health == "failed"}
    usual = {"sigma": [5.0], "measured_sigma": [math.nan], "offsets": {"x": 0.0}, "silence": 1.0, "mean_nis": None}
    return named | usual | {"rows": {"accepted": rows}} | figures


@pytest.mark.parametrize(
    ("views", "health"),
    [
        ([view("silent"), view("healthy")], "healthy"),
        ([view("silent"), view("silent")], "silent"),
        ([view("healthy", 900), view("noisy", 20), view("clock", 30)], "clock"),
    ],
)
def test_the_verdict(views, health):
    assert [sensor["health"] for sensor in join_sensors(views)] == [health]


def test_figures_are_weighted_by_rows_where_they_are_known():
    (sensor,) = join_sensors(
        [
            view("healthy", 30, mean_nis=2.0, offsets={"x": 4.0}, silence=0.5),
            view("healthy", 10, mean_nis=6.0, measured_sigma=[7.0]),
            view("silent", 60, mean_nis=99.0, silence=500.0),
        ]
    )
    figures = {"mean_nis": 3, "offsets": {"x": 3}, "measured_sigma": [7], "silence": 0.5, "rows": {"accepted": 100}}
    assert sensor == sensor | figures


def test_a_worker_of_an_earlier_release_tells_only_of_failure():
    old = {key: view("failed")[key] for key in ("profile", "name", "measures", "failed", "sigma", "offsets")}
    assert join_sensors([old, view("healthy")])[0]["health"] == "failed"


def test_strangers_share_a_label_and_unknown_figures_have_no_sample():
    strangers = [view("silent", name=f"phone {number}") for number in range(20)]
    sensors = labelled([*strangers, view("noisy", measured_sigma=[50.0], mean_nis=9.0)], {"radar"})
    samples = {
        (sample.name.removeprefix("kalmand_sensor_"), *list(sample.labels.values())[1:]): sample.value
        for family in (*health_metrics(sensors), *reading_metrics(sensors))
        for sample in family.samples
    }
    assert samples == samples | {
        ("health", "radar", "noisy"): 1,
        ("health", "radar", "healthy"): 0,
        ("health", "(other)", "silent"): 4,
        ("measurements_total", "(other)", "accepted"): 40,
        ("measured_sigma", "radar", "0"): 50,
        ("mean_nis", "radar"): 9,
        ("silence_seconds", "phone 0"): 1,
    }
    assert ("mean_nis", "phone 0") not in samples and ("silence_seconds", "(other)") not in samples
