"""One wrong stamp costs at most three rows a track and ends none, while stamps that only arrive early are believed."""

import numpy as np
import pytest

from kalmand import Batch, Engine
from tests.support import run_table

FILTERS = pytest.mark.parametrize("settings", [{"filter": "kalman", "q": 0.01, "sigma": 1}, {}], ids=["kalman", "auto"])
ERRORS = [2.5, 4.5, 9.5, 30.5, 300.5, 599.0, 86_400.0, 1e12, -4.5, -300.5, -86_400.0]


def positions(z, geodetic):
    return {"lat": 50 + z[:, 1] / 111_229, "lon": z[:, 0] / 71_696} if geodetic else {"z": z}


def straight(t, speed, seed=0):
    return np.outer(t, [speed, 0.3 * speed]) + np.random.default_rng(seed).normal(size=(len(t), 2))


@FILTERS
@pytest.mark.parametrize("geodetic", [False, True])
@pytest.mark.parametrize("speed", [0.0, 0.5, 20.0])
@pytest.mark.parametrize("sensors", [1, 2, 5, 20])
def test_sensors_that_take_turns(settings, geodetic, speed, sensors):
    t = np.arange(120.0)
    columns = positions(straight(t, speed), geodetic) | {"sensor": [f"s{i % sensors}" for i in range(120)]}
    for place, error in [*((60, error) for error in ERRORS), (0, 300.5), (0, 86_400.0), (1, 300.5), (2, 86_400.0)]:
        batch = Batch.of(id=["a"] * 120, t=t + error * (t == place), **columns)
        results = Engine(**settings).process(batch)
        clean = Engine(**settings).process(batch.take(np.flatnonzero(t != place))).verdicts
        assert results.gate["status"][place + 3] in ("accepted", "started"), (place, error)
        assert results.gate["status"][place + 4 :] == clean.status_names[place + 3 :], (place, error)
        np.testing.assert_array_equal(results.verdicts.scalars[0, place + 3 :], t[place + 3 :])
        assert np.abs(results.verdicts.state[-1, :2] - clean.state[-1, :2]).max() < (2e-5 if geodetic else 1.5)


@FILTERS
@pytest.mark.parametrize("place", [120, 121, 123])
def test_sensors_that_report_at_the_same_instants(settings, place):
    t, sensors = np.repeat(np.arange(60.0), 4), list("abcd" * 60)
    is_wrong = np.arange(240) == place
    batch = Batch.of(id=["a"] * 240, t=t + 300 * is_wrong, z=straight(t, 20.0), sensor=sensors)
    spoiled, clean = (Engine(**settings).process(each) for each in (batch, batch.take(np.flatnonzero(~is_wrong))))
    assert spoiled.gate["status"][place + 3 :] == clean.gate["status"][place + 2 :]


@FILTERS
@pytest.mark.parametrize(("speed", "most_lost"), [(0.0, 1), (20.0, 0)])
def test_a_prompt_sensor_beside_a_slow_one_is_believed(settings, speed, most_lost):
    slow, prompt = np.arange(200.0), np.arange(20.5, 200, 30)
    order = np.argsort(np.r_[slow + 8, prompt])
    t, sensors = np.r_[slow, prompt][order], np.array(["slow"] * 200 + ["prompt"] * len(prompt))[order]
    engine = Engine(**settings, history=300)
    engine.process(Batch.of(id=["a"] * len(t), t=t, z=straight(t, speed), sensor=sensors.tolist()))
    assert len(t) - len(engine.history("a")["t"]) <= most_lost


@FILTERS
@pytest.mark.parametrize("speed", [0.0, 20.0])
def test_a_shuffled_stream_loses_nothing(settings, speed):
    t = np.argsort(np.arange(400) + np.random.default_rng(1).uniform(0, 12, 400)).astype(float)
    engine = Engine(**settings, history=500)
    engine.process(Batch.of(id=["a"] * 400, t=t, z=straight(t, speed)))
    assert len(engine.history("a")["t"]) == 400


class Harbour:
    """Twelve vessels, a radar that scans every 2 s in clutter, and transponders on half of them."""

    def __init__(self, speed, geodetic, transponders=6, seed=0):
        rng = np.random.default_rng(seed)
        self.start, self.velocity = rng.uniform(-3000, 3000, (12, 2)), rng.normal(0, speed, (12, 2))
        self.geodetic, self.named = geodetic, [f"ais{i}" for i in range(transponders)]

    def truth(self, t):
        return self.start + t * self.velocity

    def batches(self, times, stamps):
        for t, stamp in zip(times, stamps, strict=True):
            rng, n = np.random.default_rng(int(t)), len(self.named)
            if n and t % 10 == 0:
                z = self.truth(t)[:n] + rng.normal(0, 3, (n, 2))
                yield Batch.of(id=self.named, t=[t] * n, sensor="ais", sigma=3, **positions(z, self.geodetic))
            z = np.r_[self.truth(t) + rng.normal(0, 5, (12, 2)), rng.uniform(-4000, 4000, (5, 2))]
            yield Batch.of(t=stamp, sensor="radar", sigma=5, **positions(z, self.geodetic))

    def run(self, settings, times, stamps):
        engine = Engine(**settings)
        gathered = [engine.process(batch) for batch in self.batches(times, stamps)]
        return engine, gathered, next(iter(engine.snapshot().values()))


@FILTERS
@pytest.mark.parametrize("geodetic", [False, True])
@pytest.mark.parametrize(("speed", "transponders"), [(0.0, 6), (6.0, 6), (6.0, 0), (40.0, 0)])
def test_one_scan_with_a_wrong_stamp(settings, geodetic, speed, transponders):
    harbour, times = Harbour(speed, geodetic, transponders), np.arange(0.0, 100, 2)
    *_, clean = harbour.run(settings, times, times)
    assert len(clean["id"]) == 12
    for place, error in [*((60, error) for error in ERRORS), *([(0, 300.0), (2, 86_400.0)] if transponders else [])]:
        _, gathered, tracks = harbour.run(settings, times, times + error * (times == place))
        assert not {"ended", "restarted"} & {kind for results in gathered for kind in results.event["kind"]}, error
        assert len(tracks["id"]) == 12 and (place < 60 or tracks["id"] == clean["id"]), (place, error)
        assert (tracks["t"] == times[-1]).all(), (place, error)
        scans = [results.gate["status"][:12] for results in gathered if results.gate["sensor"] == "radar"]
        assert place < 60 or (np.array(scans[10:]) != "accepted").sum(axis=0).max() <= 3, error


@FILTERS
@pytest.mark.parametrize(("gap", "most_lost"), [(8, 0), (40, 0), (300, 1), (86_400, 1)])
def test_a_real_gap_costs_one_scan_at_most(settings, gap, most_lost):
    times = np.r_[np.arange(0.0, 60, 2), np.arange(60.0, 80, 2) + gap]
    _, gathered, _ = Harbour(6.0, False, transponders=0).run(settings, times, times)
    assert sum(set(results.gate["status"]) == {"rejected"} for results in gathered) <= most_lost


def test_a_recording_keeps_its_tracks_through_a_scan_dated_a_day_ahead(tmp_path):
    times = np.arange(0.0, 100, 2)
    scans = Harbour(6.0, False, transponders=0).batches(times, times + 86_400 * (times == 60))
    rows = [f"{scan.t[0]},{x},{y}\n" for scan in scans for x, y in scan.z[:12]]
    (tmp_path / "plots.csv").write_text("t,x,y\n" + "".join(rows))
    ids = run_table("run", tmp_path / "plots.csv", "--sigma", 5)["id"].reshape(len(times), 12)
    assert ids[-1].tolist() == ids[29].tolist()
