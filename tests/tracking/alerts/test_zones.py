"""Zone alerts, and the GeoJSON that defines them."""

import json

import numpy as np
import pytest
from matplotlib.path import Path
from pyproj import Geod

from kalmand import Batch, Config, Engine
from kalmand.config import ConfigError
from tests.tracking.alerts.encounters import alerts_of, rows_of
from tests.tracking.alerts.test_approaches import SHARP, straight


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def collection(*zones):
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": rings}}
        for name, *rings in zones
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False)


RANGE = collection(("range", box(0, -500, 1000, 500)))


def test_raised_before_the_entry_and_cleared_after_the_exit():
    raised, cleared = alerts_of(straight({"a": ([-1000, 0], [10, 0])}, 260), alerts={"zones": RANGE}, **SHARP)
    assert (raised["id"], raised["kind"], raised["other"], raised["active"]) == ("a", "zone", "range", True)
    assert 40 <= raised["t"] <= 44 and raised["t"] + raised["time_to"] == pytest.approx(100, abs=0.01)
    assert raised["distance"] == pytest.approx(10 * raised["time_to"], abs=0.1)
    assert not cleared["active"] and 200 < cleared["t"] <= 210


def test_who_is_inside_agrees_with_matplotlib_for_stars_holes_and_overlaps():
    rng, zones = np.random.default_rng(1), []
    for number in range(20):
        angles, centre = np.sort(rng.uniform(0, 2 * np.pi, 41))[:: (-1) ** number], rng.uniform(0, 3000, 2)
        star = centre + rng.uniform(200, 600, (41, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
        zones.append((f"z{number % 13}", star.tolist(), box(*(centre - 60), *(centre + 60))))
    z = rng.uniform(0, 3000, (3000, 2))
    batch = Batch.of(id=list(range(3000)), t=0, z=z, sigma=1e-6)
    expected = {
        (str(row), name)
        for name, outline, hole in zones
        for row in np.flatnonzero(Path(outline).contains_points(z) & ~Path(hole).contains_points(z))
    }
    rows = alerts_of([batch], alerts={"zones": collection(*zones)}, **SHARP)
    assert len(rows) == len(expected) > 1000 and {(row["id"], row["other"]) for row in rows} == expected


@pytest.mark.parametrize("settings", [{}, {"filter": "kalman", "q": 0.1, "sigma": 5.0}])
def test_a_boat_moored_on_the_edge_does_not_flicker(settings):
    boats = {"on": ([0, 0], [0, 0]), "off": ([-40, 0], [0, 0])}
    rows = alerts_of(straight(boats, 2000, noise=5.0), alerts={"zones": RANGE}, **settings)
    assert [(row["id"], row["active"]) for row in rows] == [("on", True)]


def test_a_zone_beyond_the_antimeridian_is_seen_coming():
    fixes = [Geod(ellps="WGS84").fwd(180.0, 60.0, 90.0, 10.0 * (t - 100)) for t in range(90)]
    batches = [Batch.of(id="a", t=t, lat=lat, lon=lon) for t, (lon, lat, _) in enumerate(fixes)]
    (raised,) = alerts_of(batches, alerts={"zones": collection(("east", box(-180, 59, -179, 61)))}, **SHARP)
    assert raised["t"] < 45 and raised["t"] + raised["time_to"] == pytest.approx(100, abs=0.1)


def test_new_zones_keep_the_alerts_of_those_that_stay():
    one, two = ("one", box(-9, -9, 9, 9)), ("two", box(-20, -20, 20, 20))
    engine = Engine(alerts={"zones": collection(one, two)}, **SHARP)
    assert sorted(engine.process(Batch.of(id="a", t=0, z=[0, 0])).alert["other"]) == ["one", "two"]
    cleared = engine.reconfigure(engine.config.changed(defaults={"alerts": {"zones": collection(two)}}))
    assert [(row["other"], row["active"]) for row in rows_of(cleared)] == [("one", False)]
    assert not engine.process(Batch.of(id="a", t=50, z=[0, 0])).has("alert")
    assert engine.active_alerts()["plane"]["other"] == ["two"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_found_beside_the_configuration(tmp_path, encoding):
    (tmp_path / "z.geojson").write_text(collection(("Île", box(0, 0, 1, 1))), encoding)
    engine = Engine(Config.of({"profiles": {"geo": {"alerts": {"zones": "z.geojson"}}}}, tmp_path))
    assert engine.process(Batch.of(id="a", t=0, lat=0.5, lon=0.5, sigma=5)).alert["other"] == ["Île"]


@pytest.mark.parametrize(
    ("zones", "cause"),
    [
        ("absent.geojson", "cannot read"),
        ("{", "not valid JSON"),
        ('{"a": 1}', "not GeoJSON"),
        (collection(), "no Polygon"),
        ('{"type": "LineString", "coordinates": [[0, 0], [1, 1]]}', "LineString, which has no inside"),
        (collection(("z", [[0, 0], [1, 1], [0, 0]])), "three different"),
        (collection(("z", [[0, 0], [1, float("nan")], [2, 0]])), "three different"),
        (collection(("z", box(4e5, 5e6, 5e5, 6e6))), "not in degrees"),
        (collection(("z", box(179, 0, -179, 1))), "antimeridian"),
    ],
)
def test_bad_zones_are_refused_with_the_cause(zones, cause):
    with pytest.raises(ConfigError, match=rf"profiles\.geo\.alerts\.zones.*{cause}"):
        Engine({"profiles": {"geo": {"alerts": {"zones": zones}}}})
