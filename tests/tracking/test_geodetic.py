import numpy as np
import pytest
from pyproj import Geod

from kalmand import Batch, Engine
from tests.estimation.reference import Reference

GEOD = Geod(ellps="WGS84")


def geodesic(lat, lon, azimuth, distances):
    """Latitudes, longitudes and courses along it."""
    lons, lats, back = GEOD.fwd(*np.broadcast_arrays(float(lon), float(lat), float(azimuth), distances))
    return lats, lons, np.radians(back + 180)


def metres_between(state, lats, lons):
    return GEOD.inv(state[:, 1], state[:, 0], lons, lats)[2]


@pytest.mark.parametrize(
    "route",
    [(50, -1, 60), (10, 179.5, 90), (-40, -179.7, 265), (89.5, 20, 0), (89.7, 0, 2), (-89.9, 100, 170), (90, 0, 180)],
    ids=["channel", "antimeridian", "westwards", "over the pole", "past the pole", "south pole", "from the pole"],
)
def test_a_geodesic_is_a_straight_line_anywhere(route):
    t = 10.0 * np.arange(4000)  # 10,000 km
    lats, lons, course = geodesic(*route, 250 * t)
    engine = Engine(filter="kalman", q=1e-9, sigma=5, lag=5)
    results = engine.process(Batch.of(id=["a"] * len(t), t=t, lat=lats, lon=lons))
    state = results.estimate["state"]
    assert results.names == ("lat", "lon", "alt", "v_east", "v_north", "v_up")
    assert set(results.gate["status"][1:]) == {"accepted"}
    assert metres_between(state, lats, lons).max() < 0.05
    assert metres_between(results.smoothed["state"], lats[:-5], lons[:-5]).max() < 0.05
    np.testing.assert_allclose(state[5:, 3:5], 250 * np.c_[np.sin(course), np.cos(course)][5:], atol=0.01)
    assert (np.abs(state[:, 1]) <= 180).all()
    ahead = engine.predict(t[-1] + 60)["geo"]["state"]
    assert metres_between(ahead, *geodesic(*route, [250 * (t[-1] + 60)])[:2])[0] < 0.1


def test_over_a_short_way_it_equals_the_flat_filter_in_metres_east_north_and_up():
    rng, t = np.random.default_rng(1), np.arange(50.0)
    z = np.c_[3 * t, -2 * t, 0.5 * t] + rng.normal(0, 2, (50, 3))
    lons, lats, _ = GEOD.fwd(
        np.full(50, 30.0), np.full(50, 45.0), np.degrees(np.arctan2(z[:, 0], z[:, 1])), np.hypot(z[:, 0], z[:, 1])
    )
    R = np.array([[9, 2, 0.5], [2, 4, 0], [0.5, 0, 16]])
    estimate = (
        Engine(filter="kalman", q=0.2)
        .process(Batch.of(id=["a"] * 50, t=t, lat=lats, lon=lons, alt=z[:, 2], cov=R))
        .estimate
    )
    reference = Reference(t, z, 0.2, R)
    np.testing.assert_allclose(estimate["state"][:, 2:], reference.x[:, 2:], atol=1e-3)
    np.testing.assert_allclose(estimate["cov"], reference.P, atol=1e-3)


def test_the_covariance_keeps_to_east_and_north_as_the_meridians_turn():
    t = np.arange(2000.0)
    lats, lons, _ = geodesic(88, 0, 60, 300 * t)
    batch = Batch.of(id=["a"] * 2000, t=t, lat=lats, lon=lons, sigma=[100.0, 1.0])
    cov = Engine(filter="kalman", q=100).process(batch).estimate["cov"][-1]
    assert abs(lons[-1]) > 90
    assert cov[0, 0] > 1000 and cov[1, 1] < 1


def test_altitude_is_optional_in_each_measurement():
    t = np.arange(60.0)
    lats, lons, _ = geodesic(0, 0, 45, 100 * t)
    alt = np.where((t >= 20) & (t % 3 == 0), 9000 + 5 * t, np.nan)
    results = Engine(filter="kalman", q=0.1, sigma=5).process(Batch.of(id=["a"] * 60, t=t, lat=lats, lon=lons, alt=alt))
    state, cov = results.estimate["state"], results.estimate["cov"]
    assert set(results.gate["status"][1:]) == {"accepted"}
    assert (state[:20, 2] == 0).all() and (cov[:20, 2, 2] == 1e8).all()
    np.testing.assert_allclose(state[-1, [2, 5]], [9295, 5], atol=0.05)
    assert np.hypot(*state[-1, 3:5]) == pytest.approx(100 * (1 + 9295 / 6.371e6), abs=0.01), "speed at that height"
    assert results.gate["threshold"][21] > results.gate["threshold"][22]


def test_the_antipode_is_rejected():
    batch = Batch.of(id=["a"] * 4, t=[0, 1, 2, 3], lat=[0, 0, 0, 0], lon=[10, 10, -170, 10])
    assert Engine(filter="kalman").process(batch).gate["status"] == ["started", "accepted", "rejected", "accepted"]
