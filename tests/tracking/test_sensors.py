"""Radar, velocity reports, and several sensors on one track."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from pyproj import Transformer

from kalmand import Batch, Engine
from tests.estimation.reference import Reference, assert_close
from tests.support import cv_matrices, wander
from tests.tracking.test_geodetic import geodesic, metres_between


def radar_engine(frame, filter="ekf", q=2.0, **radar):
    config = {"profiles": {"air": {"frame": frame}}, "sensors": {"radar": {"profile": "air", "type": "radar", **radar}}}
    return Engine(config, filter=filter, q=q, gate="off")


def polar(p, v):
    distance = np.linalg.norm(p, axis=1)
    azimuth, elevation = np.degrees(np.arctan2(p[:, 0], p[:, 1])) % 360, np.degrees(np.arcsin(p[:, 2] / distance))
    return np.c_[distance, azimuth, elevation, (p * v).sum(axis=1) / distance]


@pytest.mark.parametrize("components", [3, 4])
def test_ekf_on_a_radar_equals_stone_soups(components):
    from stonesoup.models.measurement import nonlinear
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.predictor.kalman import ExtendedKalmanPredictor
    from stonesoup.types.angle import Bearing, Elevation
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import ExtendedKalmanUpdater

    t, site, sigma = np.arange(80.0), np.array([100.0, -50.0, 10.0]), np.array([10, 0.1, 0.2, 0.5])
    velocity = np.tile([60.0, 5.0, 2.0], (80, 1))
    z = (
        polar([-2000, 4000, 1500] + velocity * t[:, None] - site, velocity)
        + np.random.default_rng(1).normal(size=(80, 4)) * sigma
    )
    assert z[0, 1] > 300 and z[-1, 1] < 60, "the azimuth wraps"
    measures = ["range", "azimuth", "elevation", "range_rate"][:components]
    engine = radar_engine("space", site=site.tolist(), sigma=sigma[:components].tolist(), measures=measures)
    ours = engine.process(Batch.of(id=["a"] * 80, t=t, z=z[:, :components], sensor="radar")).estimate

    noise = np.diag(np.square([np.radians(0.2), np.radians(0.1), 10, 0.5][:components]))
    kind = (
        nonlinear.CartesianToElevationBearingRange
        if components == 3
        else nonlinear.CartesianToElevationBearingRangeRate
    )

    class Exact(kind):
        def jacobian(self, state, **kwargs):
            """Central differences: Stone Soup's own one-sided ones are good to 1e-4 only."""

            def at(step):
                return self.function(GaussianState(state.state_vector + step[:, None], state.covar))

            return np.hstack([(at(step) - at(-step)).astype(float) / 0.02 for step in 0.01 * np.eye(6)])

    model = Exact(ndim_state=6, mapping=(0, 2, 4), noise_covar=noise, translation_offset=site[:, None])
    predictor = ExtendedKalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(2.0)] * 3))
    order, epoch = [0, 3, 1, 4, 2, 5], datetime(2020, 1, 1)
    state = GaussianState(ours["state"][0, order], ours["cov"][0][np.ix_(order, order)], epoch)
    for k in range(1, 80):
        when = epoch + timedelta(seconds=t[k])
        vector = [Elevation(np.radians(z[k, 2])), Bearing(np.radians(90 - z[k, 1])), z[k, 0], z[k, 3]][:components]
        hypothesis = SingleHypothesis(
            predictor.predict(state, timestamp=when), Detection(vector, when, measurement_model=model)
        )
        state = ExtendedKalmanUpdater(model).update(hypothesis)
        assert_close(ours["state"][k, order], np.ravel(state.state_vector).astype(float), 1e-6)
        assert_close(ours["cov"][k][np.ix_(order, order)], np.asarray(state.covar, float), 1e-6)


def test_a_radars_first_fix_has_the_covariance_of_its_noise():
    z = np.array([5000, 30, 20]) + np.random.default_rng(2).normal(size=(20000, 3)) * [10, 0.3, 0.5]
    engine = radar_engine("space", sigma=[10, 0.3, 0.5])
    estimate = engine.process(Batch.of(id=list(range(20000)), t=0, z=z, sensor="radar")).estimate
    np.testing.assert_allclose(polar(estimate["state"][:, :3], 0)[:, :3], z)
    np.testing.assert_allclose(
        estimate["cov"][:, :3, :3].mean(axis=0), np.cov(estimate["state"][:, :3].T), rtol=0.05, atol=15
    )


def test_a_radar_feeds_a_geodetic_profile_far_beyond_flat_earth_range():
    t, site = 4.0 * np.arange(200), [69.0, 179.0, 300.0]
    lats, lons, _ = geodesic(70.5, 174, 100, 240 * t)
    local = Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 "
        "+step +proj=topocentric +ellps=WGS84 +lat_0=69 +lon_0=179 +h_0=300"
    )
    p = np.column_stack(local.transform(lons, lats, np.full(200, 11000.0)))
    z = polar(p, np.gradient(p, t, axis=0, edge_order=2))
    engine = radar_engine(
        "geo", q=1e-4, site=site, sigma=[5, 0.005, 0.005, 0.1], measures=["range", "azimuth", "elevation", "range_rate"]
    )
    results = engine.process(Batch.of(id=["a"] * 200, t=t, z=z, sensor="radar"))
    assert z[0, 0] > 250e3
    assert metres_between(results.gate["z"], lats, lons).max() < 0.1
    assert metres_between(results.estimate["state"], lats, lons)[20:].max() < 1
    np.testing.assert_allclose(results.estimate["state"][20:, 2], 11000, atol=1)


def test_velocity_reports_equal_filterpy():
    t, x, z = wander(3, 40, sigma=5, irregular=True)
    velocity = x[:, 2:] + np.random.default_rng(4).normal(0, 0.3, (40, 2))
    engine, reference = Engine(filter="kalman", q=1, sigma=5, velocity_sigma=0.3, gate="off"), KalmanFilter(4, 4)
    reference.x, reference.P = np.r_[z[0], velocity[0]], np.diag([25, 25, 0.09, 0.09])
    engine.process(Batch.of(id="a", t=t[0], z=z[0], velocity=velocity[0]))
    for k in range(1, 40):
        report = {"speed": np.hypot(*velocity[k]), "course": np.degrees(np.arctan2(*velocity[k]))}
        columns = {"z": z[k], **report} if k % 3 else {"velocity": velocity[k]}
        estimate = engine.process(Batch.of(id="a", t=t[k], **columns)).estimate
        F, Q = cv_matrices(t[k] - t[k - 1], 1, 2)
        reference.predict(F=F, Q=Q)
        reference.update(
            np.r_[z[k], velocity[k]], R=np.diag([25, 25, 0.09, 0.09]), H=np.diag([k % 3 > 0] * 2 + [1.0, 1.0])
        )
        assert_close(estimate["state"][0], reference.x)
        assert_close(estimate["cov"][0], reference.P)


def test_speed_and_course_on_the_ellipsoid():
    t = 30.0 * np.arange(100)
    lats, lons, course = geodesic(85, 0, 45, 200 * t)
    batch = Batch.of(id=["a"] * 100, t=t, lat=lats, lon=lons, speed=200, course=np.degrees(course), velocity_sigma=0.01)
    results = Engine(filter="kalman", q=1e-6, sigma=100).process(batch)
    assert np.nanmax(results.gate["nis"]) < 0.01
    np.testing.assert_allclose(
        results.estimate["state"][:, 3:5], 200 * np.c_[np.sin(course), np.cos(course)], atol=0.01
    )


def test_sensors_of_different_rate_noise_and_delay_feed_one_track():
    t, x, _ = wander(5, 60)
    rng, rows = np.random.default_rng(6), np.sort(np.r_[:60, 0:60:4])
    is_slow = np.r_[False, rows[1:] == rows[:-1]]  # at the same instant as the fast one
    sigma = np.where(is_slow, 0.5, 6.0)
    z = x[rows, :2] + rng.normal(size=(75, 2)) * sigma[:, None]
    arrival = np.argsort(t[rows] + 5.5 * is_slow, kind="stable")
    sensors = {"fast": {"profile": "plane", "sigma": 6}, "slow": {"profile": "plane", "sigma": 0.5}}
    batch = Batch.of(id=["a"] * 75, t=t[rows], z=z, sensor=np.where(is_slow, "slow", "fast").tolist()).take(arrival)
    results = Engine({"sensors": sensors}, filter="kalman", q=1, gate="off").process(batch)
    reference = Reference(t[rows], z, 1.0, sigma[:, None, None] ** 2 * np.eye(2))
    assert results.gate["status"].count("late") == 15
    assert_close(results.estimate["state"][-1], reference.x[-1])
    assert_close(results.estimate["cov"][-1], reference.P[-1])
