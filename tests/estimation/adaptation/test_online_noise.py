import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from kalmand import Batch, Engine
from tests.estimation.filters.paths import events, interleaved, noisy, rms, smoothed_track, straight_turn_straight
from tests.support import track, wander

T, TRUTH, Z = wander(1, 3000, q=1, sigma=5, irregular=True)
METHODS = ["scoring", "explicit", "matching"]


def found(q, variance, z=Z, **options):
    estimate = track(T, z, filter="adaptive", q=q, sigma=5 * variance**0.5, options=options).estimate
    assert np.linalg.eigvalsh(estimate["cov"]).min() > 0 and estimate["q"].min() > 0
    return np.median(estimate["q"][1500:]), np.median(estimate["sigma"][1500:], axis=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("guess", [100.0, 0.01])
def test_q_or_r_converges_from_100_times_off(method, guess):
    assert found(guess, 1, method=method, estimate="q")[0] == pytest.approx(1, rel=0.25)
    np.testing.assert_allclose(found(1.0, guess, method=method, estimate="r")[1], 5, rtol=0.08)


@pytest.mark.parametrize("q", [100.0, 0.01])
@pytest.mark.parametrize("variance", [100.0, 0.01])
def test_both_converge_together(q, variance):
    q, sigma = found(q, variance)
    assert q == pytest.approx(1, rel=0.25)
    np.testing.assert_allclose(sigma, 5, rtol=0.08)


def test_wild_points_do_not_count():
    q, sigma = found(1.0, 1, Z + 3000 * (np.arange(len(T)) % 20 == 19)[:, None])
    assert q == pytest.approx(1, rel=0.25)
    np.testing.assert_allclose(sigma, 5, rtol=0.08)


def test_estimates_are_bounded():
    estimate = track(T, 0 * Z, filter="adaptive", q=1.0, sigma=1.0, options={"bound": 100.0}).estimate
    assert (estimate["q"].min(), np.nanmin(estimate["sigma"])) == pytest.approx((0.01, 0.1))


def test_it_smooths_with_the_q_that_it_found():
    ours = smoothed_track(T, Z, filter="adaptive", q=100.0, lag=10)[1]
    best = smoothed_track(T, Z, filter="kalman", q=1.0, sigma=5, lag=10)[1]
    assert rms(ours, TRUTH[:, :2], 500) < 1.05 * rms(best, TRUTH[:, :2], 500)


def crowd(tracks=12, n=60):
    return np.arange(float(n)), np.array([wander(seed, n, sigma=40)[2] for seed in range(tracks)])


@pytest.mark.parametrize("name", ["auto", "adaptive"])
def test_a_new_track_starts_with_its_sensors_noise(name):
    engine = Engine(filter=name)
    engine.process(interleaved(*crowd(n=300)))
    estimate = engine.process(Batch.of(id="new", t=300.0, z=[0.0, 0.0])).estimate
    assert estimate["cov"][0, 0, 0] ** 0.5 == pytest.approx(40, rel=0.1)


def test_the_pool_depends_neither_on_batches_nor_on_order_at_one_time():
    t, z = crowd()
    whole = interleaved(t, z)
    expected, engine = Engine().process(whole).verdicts.state, Engine()
    pieces = [engine.process(whole.take(slice(first, first + 7))).verdicts.state for first in range(0, len(whole), 7)]
    np.testing.assert_array_equal(np.concatenate(pieces), expected)
    newcomer, starts = Batch.of(id="new", t=59.0, z=[0.0, 0.0]), []
    for order in (z, z[::-1]):
        engine = Engine()
        engine.process(interleaved(t, order))
        starts.append(engine.process(newcomer).verdicts.cov)
    np.testing.assert_allclose(*starts, rtol=1e-12)


def two_sensors(drift, sigmas=(2.0, 2.0), drifting=1, offset=0.5):
    t = (np.arange(400.0)[:, None] + [0, offset]).ravel()
    z = noisy(np.outer(t, [5.0, 1.0]), np.tile(sigmas, 400)[:, None])
    z[drifting::2, 0] += drift(t[drifting::2])
    return Batch.of(id=["a"] * len(t), t=t, z=z, sensor=["left", "right"] * 400)


def test_each_sensor_gets_its_own_noise():
    engine = Engine()
    engine.process(two_sensors(np.zeros_like, sigmas=(1.0, 10.0)))
    np.testing.assert_allclose(
        engine.profile("plane").sensors.records["noise"]["variance"][:2, 0] ** 0.5, [1, 10], rtol=0.15
    )


@pytest.mark.parametrize("settings", [{"filter": "kalman", "q": 1e-4, "sigma": 2}, {"sigma": 2}, {}], ids=str)
@pytest.mark.parametrize("drifting", [0, 1])
@pytest.mark.parametrize("offset", [0.0, 0.5])
@pytest.mark.parametrize("rate", [0.5, 2.0])
def test_the_sensor_that_drifts_is_named(settings, drifting, offset, rate):
    batch = two_sensors(lambda t: rate * np.maximum(t - 200, 0), drifting=drifting, offset=offset)
    found = events(Engine(**settings).process(batch), "sensor")
    assert [(kind, sensor) for kind, _, sensor in found] == [("sensor_failed", ["left", "right"][drifting])]
    assert 205 < found[0][1] < 260


def test_failure_waits_for_the_time_to_declare_and_ends():
    batch, settings = (
        two_sensors(lambda t: 100.0 * ((t > 100) & (t < 200))),
        {"filter": "kalman", "q": 1e-4, "sigma": 2},
    )
    (prompt, back), (patient, _), never = (
        events(Engine(sensor_health={"declare_after": wait}, **settings).process(batch), "sensor")
        for wait in (0.0, 30.0, 200.0)
    )
    assert patient[1] - prompt[1] == 30 and not never
    assert (back[0], back[2]) == ("sensor_recovered", "right")


def test_a_few_wild_points_are_no_failure():
    batch = two_sensors(lambda t: 1e6 * (np.floor(t) % 10 == 9))
    assert not events(Engine(filter="kalman", q=1e-4, sigma=2).process(batch), "sensor")


@pytest.mark.parametrize("sigma", [None, 2.0])
@pytest.mark.parametrize("offset", [0.0, 0.5])
def test_neither_a_turn_nor_a_standing_offset_is_a_drift(sigma, offset):
    t, truth = straight_turn_straight(3000)
    times = (t[:, None] + [0, offset]).ravel()
    z = noisy(CubicSpline(t, truth)(times), 2) + np.tile([[0, 0], [3, 0]], (len(t), 1))
    batch = Batch.of(id=["a"] * len(z), t=times, z=z, sensor=["left", "right"] * len(t))
    assert not events(Engine(sigma=sigma).process(batch), "sensor")
