"""Approach alerts, against what really became of seeded targets and against plain geometry."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from pyproj import Geod
from scipy.stats import norm

from kalmand import Batch, Config, Engine
from kalmand.config import ConfigError
from kalmand.tracking.alerts.grid import MOST_NEIGHBOURS
from kalmand.tracking.alerts.layout import MOST_APPROACHES
from kalmand.tracking.state import export_state, restore_state
from kalmand_protocols import decode, encode
from tests.tracking.alerts.encounters import Encounters, alerts_of, rows_of

RULE = {"approach_distance": 100.0, "approach_time": 60.0}
SHARP = {"filter": "kalman", "q": 1e-6, "sigma": 0.5}


def straight(targets, seconds, noise=0.0, seed=0):
    """`targets` are an id's position at 0, and its velocity."""
    start, velocity = np.array(list(targets.values()), float).transpose(1, 0, 2)
    rng = np.random.default_rng(seed)
    return [
        Batch(list(targets), np.full(len(start), float(t)), start + t * velocity + rng.normal(0, noise, start.shape))
        for t in range(seconds)
    ]


HEAD_ON = {"b": ([-1000, 0], [5, 0]), "a": ([1000, 30], [-5, 0])}


@pytest.mark.parametrize("settings", [{"filter": "kalman", "q": 0.01, "sigma": 10.0}, {}], ids=["kalman", "auto"])
def test_alerts_of_nine_in_ten_come_true_nine_times_in_ten(settings):
    scene = Encounters.seeded(7, 800, q=0.01, sigma=10.0, miss=200.0)
    rows = alerts_of(scene.batches(), alerts=RULE | {"probability": 0.85}, **settings)
    raised = [row for row in rows if row["active"] and row["probability"] <= 0.95]
    came_true = [scene.closest(int(row["id"][:-1]), row["t"], 60) < 100 for row in raised]
    most = 0.95 if settings else 0.97  # `auto` is not told that the targets never swerve
    assert len(raised) > 200 and 0.85 <= np.mean(came_true) <= most
    assert max(Counter(row["id"] for row in rows if row["active"]).values()) == 1


def test_one_alert_with_the_closest_point_and_one_clearing():
    raised, cleared = alerts_of(straight(HEAD_ON, 300), alerts=RULE, **SHARP)
    for row, is_active in ((raised, True), (cleared, False)):
        assert (row["id"], row["kind"], row["other"], row["active"]) == ("a", "approach", "b", is_active)
    assert 130 <= raised["t"] <= 135 and raised["probability"] == 1  # they are 100 m apart at 190.5
    assert (raised["t"] + raised["time_to"], raised["distance"]) == pytest.approx((200, 30), abs=0.1)
    assert 210 <= cleared["t"] <= 222


def test_the_probability_is_that_of_the_miss_across_the_line():
    engine = Engine(filter="kalman", q=0.0, alerts=RULE | {"probability": 0.2})
    known = {"t": 0, "sigma": 20.0, "velocity_sigma": 1e-3}
    results = engine.process(Batch.of(id=["a", "b"], z=[[0, 0], [300, 85]], velocity=[[5, 0], [-5, 0]], **known))
    assert results.alert["probability"] == pytest.approx([norm.cdf(15 / np.hypot(20, 20))], abs=0.03)


@pytest.mark.parametrize("settings", [{}, {"filter": "kalman", "q": 0.1, "sigma": 5.0}])
def test_what_lies_or_sails_side_by_side_raises_none(settings):
    moored = {f"m{n}": ([12 * (n % 10), 30 * (n // 10)], [0, 0]) for n in range(30)}
    convoy = {f"c{n}": ([5000, 40 * n], [6, 0]) for n in range(3)}
    assert alerts_of(straight(moored | convoy, 900, noise=5.0), alerts=RULE, **settings) == []


def test_two_that_come_alongside_and_stay_are_cleared_once():
    batches = [Batch.of(id=["tug", "ship"], t=t, z=[[min(3 * t - 600, -20), 0], [0, 0]]) for t in range(600)]
    assert [row["active"] for row in alerts_of(batches, alerts=RULE, sigma=1.0)] == [True, False]


@pytest.mark.parametrize(("height", "count"), [(50, 2), (300, 0)])
def test_height_keeps_aircraft_apart(height, count):
    targets = {"a": ([-9000, 0, 3000], [100, 0, 0]), "b": ([0, 9000, 3000 + height], [0, -100, 0])}
    assert len(alerts_of(straight(targets, 120), alerts=RULE, **SHARP)) == count


@pytest.mark.parametrize(("lat", "lon"), [(50.8, -1.1), (-17.0, 180.0), (89.99, 40.0)])
def test_on_the_ellipsoid(lat, lon):
    def fix(name, bearing, t, offset=0.0):
        east, north, _ = Geod(ellps="WGS84").fwd(lon, lat, bearing, 8.0 * (t - 100) + offset)
        return Batch.of(id=name, t=t, lat=north, lon=east)

    batches = [each for t in range(130) for each in (fix("a", 80, t), fix("b", 170, t + 0.5, 40.0))]
    raised, _ = alerts_of(batches, alerts=RULE, **SHARP)
    assert (raised["t"] + raised["time_to"], raised["distance"]) == pytest.approx((97.5, 40 / np.sqrt(2)), abs=0.3)


def test_the_index_finds_every_pair_whatever_the_speeds():
    rng = np.random.default_rng(3)
    z, v = rng.uniform(-8000, 8000, (1500, 2)), rng.normal(size=(1500, 2)) * 10 ** rng.uniform(-1, 2, (1500, 1))
    ids = [f"{n:04}" for n in range(1500)]
    batch = Batch.of(id=ids, t=0, z=z, velocity=v, sigma=1e-4, velocity_sigma=1e-6)
    rows = alerts_of([batch], filter="kalman", q=0.0, alerts=RULE | {"approach_distance": 30.0})
    apart, closing = z[:, None] - z, v[:, None] - v
    rate = (closing**2).sum(2)
    when = np.clip(-(apart * closing).sum(2) / np.maximum(rate, 1e-9), 0, 60)
    meets = (np.linalg.norm(apart + when[..., None] * closing, axis=2) < 30) & (when > 0) & (rate > 0.25)
    expected = {(ids[a], ids[b]) for a, b in zip(*np.nonzero(np.triu(meets)), strict=True)}
    assert len(expected) > 200 and {(row["id"], row["other"]) for row in rows} == expected


def test_a_heap_is_bounded_and_every_alert_is_cleared_when_its_track_ends():
    angles, engine = np.linspace(0, 6.28, 300), Engine(alerts=RULE, **SHARP)
    ring = {f"{n}": (300 * (way := np.array([np.cos(a), np.sin(a)])), -8 * way) for n, a in enumerate(angles)}
    raised = rows_of([engine.process(batch) for batch in straight(ring, 15)])
    assert max(Counter(row[key] for row in raised for key in ("id", "other")).values()) == MOST_APPROACHES
    assert len(engine.active_alerts()["plane"]["id"]) == len(raised)
    cleared = rows_of(engine.drop("7") + engine.advance(601))
    assert sorted((r["id"], r["other"], not r["active"]) for r in cleared) == sorted(
        (r["id"], r["other"], r["active"]) for r in raised
    )


def test_a_moored_heap_hides_no_vessel_and_a_search_of_it_is_bounded_alike_after_a_restore():
    rng, count = np.random.default_rng(0), 3 * MOST_NEIGHBOURS
    moored = {f"m{n}": (rng.uniform(-100, 100, 2), [0, 0]) for n in range(count)}
    passing = {"a": ([-300, 205], [5, 0]), "b": ([300, 215], [-5, 0]), "c": ([0, -300], [0, 5])}
    batches = straight(dict([*passing.items()][:1]) | moored | passing, 10)
    unbroken, engine = (Engine(alerts=RULE, **SHARP) for _ in range(2))
    expected = rows_of([unbroken.process(batch) for batch in batches])
    assert ("a", "b") in {(row["id"], row["other"]) for row in expected}
    assert sum(row["id"] == "c" for row in expected) == MOST_APPROACHES
    gathered = []
    for batch in batches:
        gathered.append(engine.process(batch))
        engine.reconfigure(engine.config)  # which makes another index
    assert rows_of(gathered) == expected


def test_an_alert_counts_down_goes_stale_and_is_cleared_without_a_measurement():
    engine = Engine(alerts=RULE, **SHARP)
    rows_of([engine.process(batch) for batch in straight(HEAD_ON, 171)])
    seen, cleared = [], []
    for _ in range(40):
        cleared += rows_of(engine.advance(1.0))
        active = engine.active_alerts()["plane"]
        seen += zip(active["time_to"].round(1), active["stale"], strict=True)
    assert seen[:30] == [(29 - n, n > 12) for n in range(30)]  # they were last reviewed at 168 s, and last 15 s
    assert len(seen) in (32, 33) and [(row["id"], row["active"]) for row in cleared] == [("a", False)]


def test_silence_in_a_replay_is_reckoned_in_the_time_of_the_data():
    engine = Engine(alerts=RULE, **SHARP)
    rows_of([engine.process(batch) for batch in straight(HEAD_ON, 171)])
    engine.process(Batch.of(id=["far"] * 60, t=np.arange(171, 231), z=[[9e3, 0]] * 60))
    assert engine.active_alerts()["plane"]["stale"].tolist() == [True]
    assert [row["active"] for row in rows_of(engine.advance(0.1))] == [False]


def test_a_wrong_stamp_or_a_short_silence_makes_no_flicker():
    batches = straight(HEAD_ON, 300)
    batches[153].t[0] += 1e6
    batches[160:180] = [batch.take(slice(1)) for batch in batches[160:180]]
    assert [row["active"] for row in alerts_of(batches, alerts=RULE, **SHARP)] == [True, False]


def test_neither_batching_nor_a_restore_changes_a_bit():
    rng = np.random.default_rng(5)
    crowd = {f"{n}": (rng.uniform(-900, 900, 2), rng.normal(0, 5, 2)) for n in range(40)}
    square = '{"type": "Polygon", "coordinates": [[[0, 0], [400, 0], [400, 400], [0, 400]]]}'
    batches, settings = straight(crowd, 120, noise=3.0), {"alerts": RULE | {"zones": square}}
    whole = Batch([*crowd] * 120, *(np.concatenate([getattr(batch, key) for batch in batches]) for key in "tz"))
    unbroken, engine, gathered = Engine(**settings), Engine(**settings), []
    expected = [
        unbroken.process(whole.take(slice(2000))),
        *unbroken.drop("0"),
        unbroken.process(whole.take(slice(2000, None))),
    ]
    edges = sorted({0, 2000, len(whole), *rng.integers(0, len(whole), 200).tolist()})
    for number, (first, end) in enumerate(pairwise(edges)):
        gathered += [*(engine.drop("0") if first == 2000 else ()), engine.process(whole.take(slice(first, end)))]
        if number % 20 == 0:
            records, engine = [decode(encode(record)) for record in export_state(engine)], Engine(**settings)
            restore_state(engine, records)
        elif number % 20 == 10:
            assert engine.reconfigure(engine.config) == []
    assert len(Counter((row["kind"], row["active"]) for row in rows_of(expected))) == 4
    np.testing.assert_equal(rows_of(gathered), rows_of(expected))
    np.testing.assert_equal(engine.active_alerts(), unbroken.active_alerts())


def test_new_settings_without_the_rule_clear_its_alerts():
    engine = Engine(alerts=RULE, **SHARP)
    (raised,) = rows_of([engine.process(batch) for batch in straight(HEAD_ON, 150)])
    (cleared,) = rows_of(engine.reconfigure(Config.of({"defaults": SHARP})))
    assert (cleared["id"], cleared["other"], cleared["active"]) == (raised["id"], raised["other"], False)


def test_a_value_that_wraps_round_is_refused_by_name():
    with pytest.raises(ConfigError, match=r"profiles\.heading\.alerts"):
        Engine({"profiles": {"heading": {"frame": "line", "period": 360, "alerts": RULE}}})
