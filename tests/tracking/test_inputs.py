"""Measurements that bring the model's input: a gyro with a drift drives an attitude, which a star tracker measures."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

from kalmand import Batch, ConfigError
from kalmand.analysis.smoothing import smooth
from kalmand.cli.main import main
from kalmand.tracking.state.records import export_state, restore_state
from kalmand_protocols import BadMessage
from tests.estimation.common import MODELS, batch_of, engine_for, rms
from tests.support import run_table
from tests.tracking.scenes import assert_same_results, columns_of

WALK, WANDER, SIGMA, DRIFT, ROWS = 1e-4, 1e-8, 0.1, 0.05, 120
NUMBERS = {"states": ["angle", "drift"], "Q": [WALK, WANDER], "initial_covariance": [1, 0.01]}
LINEAR = {"name": "linear", "A": [[0, -1], [0, 0]], "B": [1, 0], "H": [1, 0], **NUMBERS}
PYTHON = {"name": "python", "file": str(MODELS / "attitude.py"), "inputs": 1, **NUMBERS}
F, B = np.array([[1.0, -1], [0, 1]]), np.array([[1.0], [0]])
Q = np.array([[WALK + WANDER / 3, -WANDER / 2], [-WANDER / 2, WANDER]])


def slew(seed):
    """Times, true angles, star sightings, and the gyro's mean rate over the second before each."""
    rng = np.random.default_rng(seed)
    rate = np.append(0, rng.normal(0, 2, ROWS - 1))
    angle = np.cumsum(rate)
    z, u = angle + rng.normal(0, SIGMA, ROWS), rate + DRIFT + rng.normal(0, WALK**0.5, ROWS)
    return np.arange(float(ROWS)), angle, z, u


def reference(z, u):
    """FilterPy's states, and those of the backward pass over its predictions."""
    peer, predicted, filtered = KalmanFilter(2, 1, 1), [], []
    peer.x, peer.P, peer.H, peer.R = np.zeros(2), np.diag([1, 0.01]), np.array([[1.0, 0]]), SIGMA**2
    for k in range(len(z)):
        if k:
            peer.predict(u[k : k + 1], B, F, Q)
        predicted.append((peer.x.copy(), peer.P.copy()))
        peer.update(z[k])
        filtered.append((peer.x.copy(), peer.P.copy()))
    smoothed = [filtered[-1][0]]
    for (x, P), (x_next, P_next) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        smoothed.insert(0, x + P @ F.T @ np.linalg.solve(P_next, smoothed[0] - x_next))
    return np.array([x for x, _ in filtered]), np.array(smoothed)


def attitude(model=LINEAR, filter="kalman", options=None, **settings):
    return engine_for(model, filter, options, sigma=SIGMA, **settings)


@pytest.mark.parametrize(("model", "filter"), [(LINEAR, "kalman"), (PYTHON, "ekf"), (PYTHON, "ukf")])
def test_each_track_follows_its_own_gyro_as_filterpy_does(model, filter):
    runs = [slew(1), slew(2)]
    t, _, z, u = (np.column_stack(columns).ravel() for columns in zip(*runs, strict=True))
    found = attitude(model, filter).process(Batch.of(id=["a", "b"] * ROWS, t=t, z=z, u=u, sensor="s")).verdicts
    for first, (_, angle, z, u) in enumerate(runs):
        state = found.state[first::2]
        assert_allclose(state, reference(z, u)[0], atol=1e-6)
        assert rms(state[20:, 0] - angle[20:]) < SIGMA / 2
        assert state[-1, 1] == pytest.approx(DRIFT, abs=0.004)


@pytest.mark.parametrize("filter", ["auto", "imm", "information", "fading", "particle"])
def test_other_filters_and_their_smoothers_are_driven_too(filter):
    t, angle, z, u = slew(3)
    smoothed = smooth(attitude(filter=filter), batch_of(t, z, u=u))
    assert rms(smoothed.state[:, 0] - angle) < rms(smoothed.filtered[:, 0] - angle) < SIGMA


def test_a_gyros_scale_is_found():
    t, _, z, u = slew(3)
    engine = attitude({**LINEAR, "B": ["scale", 0], "parameters": {"scale": 1.0}}, options={"unknown": {"scale": 0.1}})
    found = engine.process(batch_of(t, z, u=u / 1.05)).estimate
    assert found["parameter_scale"][-1] == pytest.approx(1.05, abs=0.01)


def test_the_smoothers_know_the_inputs():
    t, _, z, u = slew(4)
    batch, expected = batch_of(t, z, u=u), reference(z, u)[1]
    for method in ("rts", "two-filter", "least-squares"):
        assert_allclose(smooth(attitude(), batch, method).state, expected, atol=1e-7)
    lagged = attitude(lag=5).process(batch).smoothed
    assert_allclose(lagged["state"][-1], expected[-6], atol=1e-9)


def test_an_input_holds_until_the_next_and_in_a_prediction():
    engine = engine_for({"name": "linear", "A": 0, "B": [[1, 10]], "Q": 0, "H": 1, "initial_covariance": 0})
    found = engine.process(batch_of([0, 1, 2, 4], [0] * 4, u=[[np.nan] * 2, [1, np.nan], [np.nan, 1], [2, np.nan]]))
    assert_allclose(found.verdicts.state[:, 0], [0, 1, 12, 36])
    assert_allclose(engine.process(batch_of([5], [0])).verdicts.state, 48)
    assert_allclose(engine.predict(7)["own"]["state"], 72)


def test_batches_recovery_and_late_rows_change_nothing():
    t, _, z, u = slew(5)
    u[[30, 43]], order = np.nan, np.r_[:42, 43, 44, 42, 45:ROWS]
    batch, engine, parts = batch_of(t, z, u=u).take(order), attitude(lag=3), []
    for first in range(0, ROWS, 11):
        parts.append(engine.process(batch.take(slice(first, first + 11))))
        records, engine = list(export_state(engine)), attitude(lag=3)
        restore_state(engine, records)
    whole = attitude(lag=3).process(batch)
    assert_same_results(columns_of(parts), columns_of([whole]))
    assert whole.verdicts.status_names[44] == "late"
    assert (whole.verdicts.state[44:] == attitude().process(batch_of(t, z, u=u)).verdicts.state[44:]).all()
    with pytest.raises(ConfigError, match="inputs = 1"):
        restore_state(attitude({**LINEAR, "B": None}, lag=3), records)


def test_wrong_inputs_are_explained():
    engine = attitude()
    with pytest.raises(BadMessage, match=r"'u' has 2 number\(s\), and the model of 'own' takes 1"):
        engine.process(batch_of([0], [0], u=[[1, 2]]))
    assert not len(engine)
    assert engine.process(batch_of([0, 1], [0, 0], u=[0, np.inf])).verdicts.status_names == ["started", "invalid"]
    with pytest.raises(ConfigError, match="a model with `inputs`"):
        attitude({**PYTHON, "inputs": 0})
    with pytest.raises(ConfigError, match="at most 8 inputs"):
        attitude({**LINEAR, "B": np.ones((2, 9)).tolist()})


def test_a_files_columns_drive_the_model(tmp_path, capsys):
    t, _, z, u = slew(6)
    file, config = tmp_path / "slew.csv", tmp_path / "slew.toml"
    keys = "\n".join(f"{key} = {value!r}" for key, value in LINEAR.items())
    config.write_text(f"[profiles.own]\nfilter = 'kalman'\ngate = 'off'\nsigma = {SIGMA}\n[profiles.own.model]\n{keys}")
    for header, flags in (("t,star,u1", ()), ("t,x,gyro", ("--column", "u1=gyro"))):
        np.savetxt(file, np.column_stack([t, z, u]), delimiter=",", header=header, comments="")
        assert_allclose(run_table("run", file, "--config", config, *flags)["angle"], reference(z, u)[0][:, 0])
    assert "takes inputs" not in capsys.readouterr().err
    run_table("run", file, "--config", config)
    assert "takes inputs" in capsys.readouterr().err
    assert main(["run", str(file), "--config", str(config), "--column", "u1=gyro", "--column", "u2=gyro"])
    assert "'u' has 2 number(s)" in capsys.readouterr().err
