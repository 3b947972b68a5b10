import numpy as np
import pytest

from kalmand import Batch, Engine
from tests.estimation.reference import Reference, assert_close
from tests.support import track

SETTINGS = {"filter": "maneuver", "q": 0.1, "sigma": 10.0}


def dash(seed, acceleration=6.0, n=140):
    """Straight, then accelerating from t = 50 to 65, then straight again."""
    t = np.arange(float(n))
    swerve = 0.5 * acceleration * (np.clip(t - 50, 0, None) ** 2 - np.clip(t - 65, 0, None) ** 2)
    truth = np.c_[100 * t, swerve]
    return t, truth, truth + np.random.default_rng(seed).normal(0, 10, truth.shape)


def events(results, kind):
    columns = results.event
    return [{key: columns[key][row] for key in columns} for row, name in enumerate(columns["kind"]) if name == kind]


@pytest.mark.parametrize(
    "rule", [{}, {"rewind": 9, "boost": 400}, {"threshold": 3.0, "run_length": 2, "rewind": 2, "boost": 400}]
)
def test_equals_a_filter_that_had_the_high_q_from_the_rewind_point(rule):
    t, _, z = dash(1)
    results = track(t, z, maneuver=rule, gate="off", **SETTINGS)
    (reprocessed,), (ended,) = events(results, "reprocessed"), events(results, "maneuver_end")
    assert 50 < reprocessed["t"] < 60 < ended["t"] < 100
    assert reprocessed["count"] == rule.get("rewind", 5) == reprocessed["t"] - reprocessed["since"] + 1
    q = np.where((t >= reprocessed["since"]) & (t <= ended["t"]), 0.1 * rule.get("boost", 100), 0.1)
    declared = int(reprocessed["t"])
    assert_close(results.estimate["state"][declared:], Reference(t, z, q, 100.0).x[declared:])
    assert_close(results.estimate["state"][:declared], Reference(t, z, 0.1, 100.0).x[:declared])
    assert results.estimate["maneuver"].tolist() == ((t >= declared) & (t < ended["t"])).tolist()


def test_the_literal_rule_declares_at_the_second_residual_beyond_three_sigma():
    t, _, z = dash(2)
    results = track(t, z, maneuver={"threshold": 3.0, "run_length": 2, "rewind": 2}, gate="off", **SETTINGS)
    large = Reference(t, z, 0.1, 100.0).whitened[:, 1] > 3
    first = np.flatnonzero(large[1:] & large[:-1])[0] + 1
    start = events(results, "maneuver_start")[0]
    assert (start["t"], start["since"]) == (first, first - 1)


def test_the_gate_does_not_eat_the_maneuver():
    t, truth, z = dash(3, acceleration=150.0)
    engine = Engine(**SETTINGS, maneuver={"boost": 100000})
    results = engine.process(Batch.of(id=["a"] * 60, t=t[:60], z=z[:60]))
    assert "rejected" in results.gate["status"]
    assert "restarted" not in results.event["kind"]
    assert engine.history("a")["used"].all(), "reprocessing admits what was rejected"
    assert np.abs(results.estimate["state"][-1, :2] - truth[59]).max() < 40


@pytest.mark.parametrize("size", [100.0, 1e4])
def test_one_wild_point_is_no_maneuver(size):
    rng, tracks = np.random.default_rng(4), 2000
    z = rng.normal(0, 10, (40, tracks, 2))

    def declared(wild):
        engine, names = Engine(**SETTINGS), set()
        for k in range(40):
            results = engine.process(Batch.of(id=list(range(tracks)), t=k, z=z[k] + (wild if k == 30 else 0)))
            names |= {event["id"] for event in events(results, "maneuver_start")} if k >= 30 else set()
        return len(names)

    assert declared([size, 0]) <= declared([0, 0]) + 0.002 * tracks


def test_reprocessing_lowers_the_peak_error():
    def peak(seed, rewind):
        t, truth, z = dash(seed)
        state = track(t, z, maneuver={"rewind": rewind}, **SETTINGS).estimate["state"]
        return np.linalg.norm(state[20:, :2] - truth[20:], axis=1).max()

    assert np.mean([peak(seed, 5) for seed in range(30)]) < 0.8 * np.mean([peak(seed, 0) for seed in range(30)])
