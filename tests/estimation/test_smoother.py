import numpy as np
import pytest

from kalmand import Batch, Engine, KalmandError
from tests.estimation.reference import CONSTANT_ACCELERATION, CONSTANT_VELOCITY, Reference, assert_close
from tests.support import wander


@pytest.mark.parametrize("lag", [1, 10, 30])
@pytest.mark.parametrize(
    ("model", "A"), [("constant-velocity", CONSTANT_VELOCITY), ("constant-acceleration", CONSTANT_ACCELERATION)]
)
def test_equals_rts_up_to_the_lag_and_is_flushed_at_the_end(model, A, lag):
    t, _, z = wander(lag, 70, sigma=8, irregular=True)
    z[33] += 1e4
    engine = Engine(filter="kalman", model=model, q=1.5, sigma=8, lag=lag)
    live = engine.process(Batch.of(id=["a"] * 70, t=t, z=z)).smoothed
    (ended,) = engine.drop("a")
    assert (live["t"].tolist(), ended.smoothed["t"].tolist()) == (t[:-lag].tolist(), t[-lag:].tolist())
    reference = Reference(t, z, 1.5, 64.0, A, skip=[33])
    x, P = zip(*(reference.smoothed(k, k + lag) for k in range(70)), strict=True)
    assert_close(np.vstack([live["state"], ended.smoothed["state"]]), x)
    assert_close(np.vstack([live["cov"], ended.smoothed["cov"]])[2:], P[2:])


def test_still_equals_rts_after_a_million_steps():
    rng, engine, n = np.random.default_rng(0), Engine(filter="kalman", q=0.5, sigma=10, lag=10, gate="off"), 100_000
    for first in range(0, 10 * n, n):
        t, z = first + np.arange(float(n)), rng.normal(0, 10, (n, 1))
        smoothed = engine.process(Batch.of(id=["a"] * n, t=t, z=z)).smoothed
    x, P = Reference(t[-400:], z[-400:], 0.5, 100.0).smoothed(389, 399)  # a filter forgets its start long before that
    assert_close(smoothed["state"][-1], x)
    assert_close(smoothed["cov"][-1], P)


def test_smoothing_through_a_maneuver_uses_the_high_q():
    t = np.arange(80.0)
    z = (3 * np.clip(t - 40, 0, None) ** 2 + np.random.default_rng(1).normal(0, 5, 80))[:, None]
    engine = Engine(filter="maneuver", q=0.1, sigma=5, lag=20, history=100, gate="off")
    smoothed = engine.process(Batch.of(id=["a"] * 80, t=t, z=z)).smoothed
    high = engine.history("a")["maneuver"]
    assert high.any() and not high.all()
    assert_close(smoothed["state"][35], Reference(t, z, np.where(high, 10, 0.1), 25.0).smoothed(35, 55)[0])


def test_the_fixed_point_smoother_equals_rts_long_after_its_time_left_the_history():
    t, _, z = wander(6, 90, q=0.01, sigma=20, irregular=True)
    engine, reference = Engine(filter="kalman", q=0.01, sigma=20, gate="off"), Reference(t, z, 0.01, 400.0)
    order = np.r_[:50, 53, 50:53, 54:90]
    for first, end in ((0, 25), (25, 31), (31, 90)):
        rows = order[first:end]
        engine.process(Batch.of(id=["a"] * len(rows), t=t[rows], z=z[rows]))
        refined = engine.refine("a", t[20] + 0.05)
        x, P = reference.smoothed(20, end - 1)
        assert refined["t"] == t[20]
        assert_close(refined["state"], x)
        assert_close(refined["cov"], P)
    with pytest.raises(KalmandError, match="outside the stored history"):
        engine.refine("a", t[5])
