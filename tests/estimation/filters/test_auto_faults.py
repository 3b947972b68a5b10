"""`auto` with default settings, under the faults of real sensors. Errors are in metres."""

import numpy as np
import pytest
from scipy.stats import chi2

from kalmand import Batch, Engine
from kalmand.tracking.health import offsets_of
from tests.estimation.filters.paths import events
from tests.support import track

ORIGIN, METRES = np.array([0.0, 0.0]), np.array([110_574.3, 111_319.5])
SEEDS = pytest.mark.parametrize("seed", range(3))


def road(t, *legs, speed=0.0):
    """North and east at the times t. A leg is seconds, m/s² and degrees a second."""
    push, turn = (np.repeat([leg[k] for leg in legs], [round(10 * leg[0]) for leg in legs]) for k in (1, 2))
    path = np.cumsum(np.maximum(speed + np.cumsum(push) / 10, 0) * np.exp(1j * np.radians(np.cumsum(turn) / 10))) / 10
    return np.column_stack([np.interp(t, np.arange(len(path)) / 10, part) for part in (path.real, path.imag)])


def winding(t, speed=15.0):
    return road(t, *[(40, 0, 0), (12, 0, 5), (30, 0, 0), (15, 0, -3)] * (int(t[-1]) // 90 + 1), speed=speed)


class Run:
    def __init__(self, t, z, config=None, **columns):
        self.engine = Engine(config)
        lat, lon = (ORIGIN + z / METRES).T
        self.results = self.engine.process(Batch.of(id=["a"] * len(t), t=t, lat=lat, lon=lon, **columns))
        rows = self.results.verdicts
        self.position, self.velocity = (rows.state[:, :2] - ORIGIN) * METRES, rows.state[:, [4, 3]]
        self.cov, self.status = rows.cov[:, 1::-1, 1::-1], np.array(rows.status_names)

    def error(self, truth, rows=slice(20, None)):
        return np.sqrt(np.mean(np.sum((self.position - truth)[rows] ** 2, axis=1)))

    def distances(self, truth):
        error = (self.position - truth)[20:]
        return np.sum(error * np.linalg.solve(self.cov[20:], error[..., None])[..., 0], axis=1)

    def is_honest(self, truth):
        distances = self.distances(truth)
        return np.mean(distances < chi2.ppf(0.95, 2)) > 0.85 and distances.max() < 100 and np.median(distances) > 0.2


def noisy(truth, sigma, seed):
    return truth + sigma * np.random.default_rng(seed).normal(size=truth.shape)


@SEEDS
def test_rest_and_departure_are_announced(seed):
    t = np.arange(260.0)
    run = Run(t, noisy(road(t, (200, 0, 0), (10, 1.5, 0), (60, 0, 0.2)), 4, seed))
    assert np.mean(~run.velocity[60:200].any(axis=1)) > 0.9
    assert events(run.results, "stopped")[0][1] < 60 and 200 <= events(run.results, "moving")[-1][1] < 208


@SEEDS
def test_a_frozen_fix_is_no_stop(seed):
    t = np.arange(200.0)
    truth = winding(t)
    z = noisy(truth, 3, seed)
    z[100:110] = z[99]
    run = Run(t, z)
    assert set(run.status[100:110]) == {"duplicate"} and run.error(truth, slice(110, None)) < 5


@SEEDS
def test_ten_fixes_a_second_under_whole_seconds(seed):
    t = np.arange(1500) / 10
    run = Run(np.floor(t), noisy(winding(t), 1, seed))
    assert run.error(winding(t), slice(100, None)) < 1.5
    assert np.median(np.abs(np.hypot(*run.velocity[100:].T) - 15)) < 0.5


@SEEDS
@pytest.mark.parametrize("wild", [0.0, 90_000.0])
def test_a_wild_height_costs_only_itself(wild, seed):
    t = np.arange(200.0)
    truth, alt = winding(t), np.where(t % 20 == 19, wild, noisy(600 + t, 5, seed))
    run = Run(t, noisy(truth, 3, seed), alt=alt)
    assert set(run.status[19::20]) == {"accepted"}
    assert np.abs(run.results.verdicts.state[30:, 2] - 600 - t[30:]).max() < 15


def test_a_slow_feed_loses_no_fix():
    """A storm, every six hours, that recurves and speeds up."""
    steps = np.arange(30)
    legs = 21_600 * (4 + 0.4 * steps) * np.exp(1j * np.radians(-80 + 120 / (1 + np.exp(15 - steps))))
    path = np.cumsum(legs)
    run = Run(21_600.0 * steps, np.round(np.c_[path.real, path.imag] / 11_100) * 11_100, {"defaults": {"timeout": 1e6}})
    assert set(run.status[1:]) == {"accepted"}


@SEEDS
@pytest.mark.parametrize(("offset", "clock"), [((8, 0), 0), ((0, 0), 0.4), ((-20, 30), -0.3)])
def test_two_sensors_disagree_and_one_is_the_reference(offset, clock, seed):
    t = np.arange(0, 400, 0.5)
    second = np.arange(len(t)) % 2
    truth, seen = winding(t + 1), winding(t + 1 + clock * second) + np.outer(second, offset)
    config = {"sensors": {"a": {"profile": "geo", "reference": True}, "b": {"profile": "geo"}}}
    run = Run(t, noisy(seen, 2, seed), config, sensor=["a", "b"] * (len(t) // 2))
    assert run.error(truth, slice(300, None)) < 2.2 and np.mean(run.status == "accepted") > 0.98
    sensors = run.engine.profile("geo").sensors
    found = offsets_of(sensors.records[sensors.index("b")])
    assert (found["y"], found["x"]) == pytest.approx(offset, abs=3) and found["clock"] == pytest.approx(clock, abs=0.2)


@SEEDS
def test_fixes_stamped_on_receipt_in_bursts(seed):
    t = np.arange(400.0)
    stamps, truth = t // 5 * 5 + 4 + 0.002 * (t % 5), winding(t)
    run = Run(stamps, noisy(truth, 3, seed))
    assert run.error(truth, slice(54, None, 5)) < 7 and np.hypot(*run.velocity[50:].T).max() < 22


@SEEDS
@pytest.mark.parametrize("stale", [(0, 0), (3e6, -5e6), (900, 400)])
def test_a_recurring_stale_position_does_not_pull_the_track(stale, seed):
    t = np.arange(300.0)
    truth, is_stale = winding(t) + 2000, (t > 30) & (t % 40 < 8)
    run = Run(t, np.where(is_stale[:, None], stale, noisy(truth, 3, seed)))
    assert set(run.status[is_stale]) <= {"rejected", "duplicate"} and run.error(truth, ~is_stale & (t > 20)) < 5


@SEEDS
def test_a_second_target_under_the_same_id(seed):
    t = np.arange(300.0)
    truth, other = winding(t), (t > 50) & (t % 3 == 0)
    run = Run(t, noisy(np.where(other[:, None], np.outer(t, [-4, 9]) + 6000, truth), 3, seed))
    assert run.error(truth) < 5.5 and 50 < events(run.results, "id_conflict")[0][1] < 80


@SEEDS
@pytest.mark.parametrize("sigma", [0.005, 2000])
def test_noise_from_millimetres_to_kilometres(sigma, seed):
    t = np.arange(300) * (0.1 if sigma < 1 else 300)
    truth = np.outer(t, [0.6, 0.3])
    run = Run(t, noisy(truth, sigma, seed))
    assert run.error(truth, slice(40, None)) < 0.9 * 2**0.5 * sigma and np.mean(run.status[20:] == "accepted") > 0.97


@SEEDS
def test_stamps_in_whole_minutes(seed):
    t = np.cumsum(np.random.default_rng(seed).uniform(61, 200, 120))
    run = Run(t // 60 * 60, noisy(np.outer(t, [7, 0]), 5, seed))
    assert np.abs(run.velocity[20:, 0] - 7).max() < 1.2 and np.mean(run.status == "accepted") > 0.97


@SEEDS
@pytest.mark.parametrize(("wrong_by", "factor"), [(100, 1), (0, 1.94)], ids=["course", "knots as m/s"])
def test_reported_velocity_loses_its_weight_where_it_is_wrong(wrong_by, factor, seed):
    t = np.arange(400.0)
    truth = winding(t, 60)
    north, east = np.gradient(truth, axis=0).T
    course = (np.degrees(np.arctan2(east, north)) + wrong_by) % 360
    run = Run(t, noisy(truth, 8, seed), speed=factor * np.hypot(north, east), course=course)
    assert run.error(truth, slice(40, None)) < 12


def test_radars_without_elevation_do_not_trade_range_for_height():
    sites, t = {"a": [0.09, 0.0], "b": [0.08, 0.1]}, np.arange(900.0)
    radar = {"profile": "geo", "type": "radar", "measures": ["range", "azimuth"], "sigma": [10, 0.15]}
    engine = Engine({"sensors": {name: radar | {"site": [*site, 0]} for name, site in sites.items()}})
    truth, names = road(t, (900, 0, 0.3), speed=6), ["a", "b"] * 450
    north, east = (truth - METRES * [sites[name] for name in names]).T
    z = noisy(np.column_stack([np.hypot(north, east), np.degrees(np.arctan2(east, north))]), np.array([10, 0.15]), 0)
    rows = engine.process(Batch.of(id=["a"] * 900, t=t, z=z, sensor=names)).verdicts
    assert np.linalg.norm(rows.state[50:, :2] * METRES - truth[50:], axis=1).max() < 60


def test_a_heading_passes_through_north():
    t = np.arange(300.0)
    truth = 300 + 1.5 * t
    rows = track(t, noisy(truth, 2, 0) % 360, period=360).verdicts
    assert np.sqrt(np.mean(((rows.state[20:, 0] - truth[20:] + 180) % 360 - 180) ** 2)) < 1
    assert set(rows.status_names[1:]) == {"accepted"}


def test_a_forecast_lets_a_turn_fade():
    t = np.arange(100.0)
    run = Run(t, noisy(road(t, (70, 0, 0), (30, 0, 3), speed=20), 1, 0))
    ahead = run.engine.predict(1099)["geo"]["state"][0]
    assert np.linalg.norm(ahead[:2] * METRES - run.position[-1]) > 10_000  # the circle is 760 m across
    assert np.linalg.norm(ahead[3:5]) < 30
