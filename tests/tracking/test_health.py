"""The verdict on each sensor: it names the one that changed, lasts as long as the fault, and survives a restart."""

from itertools import product

import numpy as np
import pytest

from kalmand import Batch, Engine
from tests.tracking.scenes import assert_same_results, columns_of
from tests.tracking.test_state import copy_of

SIGMA, INTERVAL, TARGETS = 5.0, 2.0, 10
KINDS = pytest.mark.parametrize("scans", ["", "a", "b", "ab", "abc"], ids=lambda names: f"scanning {names or 'none'}")


class Site:
    """Three sensors take turns on ten targets. Those in `scans` send no ids. The fault is always b's."""

    def __init__(self, scans, names="abc", seed=0, **settings):
        self.rng, self.scans, self.names, self.round = np.random.default_rng(seed), scans, names, 0
        self.start, self.velocity = self.rng.uniform(0, 2e4, (TARGETS, 2)), self.rng.normal(0, 6, (TARGETS, 2))
        self.engine, self.results = Engine(sigma=SIGMA, **settings), []

    def run(self, rounds, noise=SIGMA, offset=0.0, clock=0.0, seen=TARGETS):
        first, self.round = self.round + 1, self.round + rounds
        for number, (turn, name) in product(range(first, first + rounds), enumerate(self.names)):
            t, is_faulty = INTERVAL * (number + 0.3 * turn), name == "b"
            z = self.rng.normal(self.start + t * self.velocity + offset * is_faulty, noise if is_faulty else SIGMA)
            rows = {"scan": True} if name in self.scans else {"id": [f"v{k}" for k in range(TARGETS)]}
            if not is_faulty or seen is not None:
                batch = Batch.of(sensor=name, t=t + clock * is_faulty, z=z[: seen if is_faulty else None], **rows)
                self.results.append(self.engine.process(batch))
            self.results += self.engine.advance(INTERVAL / len(self.names))
        return self

    def sensor(self, name):
        return next(each for each in self.engine.sensors() if each["name"] == name)

    def healths(self):
        return [each["health"] for each in self.engine.sensors()]

    def events(self, kind):
        rows = [each.event for each in self.results]
        return [
            row[1:]
            for each in rows
            for row in zip(each["kind"], each["sensor"], each["other"], strict=True)
            if row[0] == kind
        ]


@KINDS
@pytest.mark.parametrize(
    ("health", "fault"),
    [("silent", {"seen": None}), ("noisy", {"noise": 50}), ("misaligned", {"offset": 60.0}), ("clock", {"clock": 18})],
)
def test_the_sensor_that_changed_is_named_while_the_fault_lasts(scans, health, fault):
    site = Site(scans).run(60)
    assert site.healths() == ["healthy"] * 3
    for _ in range(3):
        assert site.run(30, **fault).healths() == ["healthy", health, "healthy"]
        site.engine = copy_of(site.engine)
    assert site.run(120).healths() == ["healthy"] * 3
    assert {sensor for sensor, _ in site.events("sensor_health")} == {"b"}
    assert ("b", health) in site.events("sensor_health") and site.events("sensor_health")[-1] == ("b", "healthy")


@pytest.mark.parametrize("scans", ["b", "abc"])
def test_a_scanner_that_sees_nothing_is_blind(scans):
    site = Site(scans).run(40).run(100, seen=0)
    assert site.healths() == ["healthy", "blind", "healthy"]
    assert site.run(5).healths() == ["healthy"] * 3


@KINDS
def test_the_figures_are_the_measured_ones(scans):
    site = Site(scans).run(40).run(100, noise=50)
    assert site.sensor("b")["measured_sigma"] == pytest.approx([50, 50], rel=0.2)
    assert site.sensor("c")["measured_sigma"] == pytest.approx([SIGMA, SIGMA], rel=0.2)
    assert sum(site.sensor("c")["rows"].values()) == 140 * TARGETS
    assert site.sensor("a")["silence"] == pytest.approx(INTERVAL)


@pytest.mark.parametrize("scans", ["", "ab"])
def test_two_that_have_always_disagreed_are_both_disputed_and_neither_is_blamed(scans):
    site = Site(scans, "ab").run(150, offset=40.0)
    assert site.healths() == ["healthy"] * 2 and all(each["disputed"] for each in site.engine.sensors())


@pytest.mark.parametrize(("names", "scans"), [("abc", ""), ("abc", "abc"), ("ab", "b"), ("b", "b")])
@pytest.mark.parametrize("step", [18.0, -18.0, 3600.0, -86_400.0])
def test_a_step_of_a_clock_is_taken_off_and_the_picture_kept(names, scans, step):
    site = Site(scans, names).run(40)
    before, site.results = site.engine.snapshot()["plane"]["id"], []
    site.run(10, clock=step)
    assert site.sensor("b")["offsets"]["clock"] == pytest.approx(-step, abs=0.3)
    now = site.run(30, clock=step).engine.predict(INTERVAL * 81)["plane"]
    assert now["id"] == before and not site.events("ended")
    truth = site.start + INTERVAL * 81 * site.velocity
    assert np.linalg.norm(now["state"][:, None, :2] - truth, axis=2).min(axis=1).max() < 3 * SIGMA


@KINDS
def test_a_pause_of_all_or_a_new_delay_is_no_step(scans):
    site = Site(scans).run(40)
    site.round += 30
    site.run(30).run(20, seen=None).run(20)
    assert site.healths() == ["healthy"] * 3
    assert max(abs(each["offsets"]["clock"]) for each in site.engine.sensors()) < 0.3


def test_it_can_be_turned_off():
    site = Site("", sensor_health={"enabled": False}).run(40).run(40, noise=50)
    assert site.healths() == ["healthy"] * 3 and not site.events("sensor_health")


def prompt_and_slow(engine, seconds):
    """A sensor at 25 Hz, and one whose fixes come a second late."""
    gathered = []
    for step in seconds:
        t = step + np.arange(25) / 25
        gathered.append(engine.process(Batch.of(id=["a"] * 25, t=t, z=np.c_[t, t], sensor="prompt")))
        gathered.append(engine.process(Batch.of(id="a", t=step - 0.02, z=[step - 0.02] * 2, sensor="slow")))
        engine.advance(1.0)
    return gathered


def test_the_history_grows_over_the_delays_that_are_seen():
    engine = Engine(sigma=1)
    statuses = [results.gate["status"][0] for results in prompt_and_slow(engine, range(20))[1::2]]
    assert "too_late" in statuses[:5] and set(statuses[6:]) == {"late"}
    copy = copy_of(engine)
    assert_same_results(*(columns_of(prompt_and_slow(each, range(20, 24))) for each in (copy, engine)))


def test_a_history_that_is_configured_stays():
    statuses = [each.gate["status"][0] for each in prompt_and_slow(Engine(sigma=1, history=15), range(20))[1::2]]
    assert set(statuses[2:]) == {"too_late"}
