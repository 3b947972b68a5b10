import csv
import io

import numpy as np
import pytest

from kalmand import Batch, Config
from kalmand.analysis.comparing import score, with_filter
from tests.estimation.common import SPRING, batch_of, engine_for, rms
from tests.support import run_command, track, wander


def test_scores_equal_a_direct_count():
    t, x, z = wander(1, 800)
    z[100] += 50
    found = score(Config.of({"defaults": {"filter": "kalman"}}), Batch.of(id=["a"] * 800, t=t, z=z), x[:, :2])
    state = track(t, z, filter="kalman").verdicts.state
    misses = np.linalg.norm(state[4:-1, :2] + state[4:-1, 2:] - z[5:], axis=1)
    assert [found.prediction_median, found.prediction_p95] == pytest.approx(np.percentile(misses, [50, 95]))
    assert found.truth_rms == pytest.approx(rms(np.linalg.norm(state[5:, :2] - x[5:, :2], axis=1)))
    assert found.mean_nis == pytest.approx(1, abs=0.1) and found.white_share > 0.8
    assert (found.rejected_share, found.restarts) == (1 / 800, 0)


def test_a_model_without_a_position_is_scored_in_what_it_measures():
    engine, t, z = engine_for(SPRING), np.arange(60.0), np.random.default_rng(2).normal(size=60)
    misses = []
    for k in range(60):
        misses += [abs(z[k] - engine.predict(t[k])["own"]["state"][0] @ SPRING["H"])] if k >= 5 else []
        engine.process(batch_of(t[k : k + 1], z[k : k + 1]))
    assert score(engine.config, batch_of(t, z)).prediction_median == pytest.approx(np.median(misses))


def test_options_stay_with_their_own_filter():
    config = Config.of({"profiles": {"own": {"frame": "line", "filter": "fading", "options": {"factor": 1.5}}}})
    assert with_filter(config, "fading").profile("own").options == {"factor": 1.5}
    assert (with_filter(config, "ukf").profile("own").filter, with_filter(config, "ukf").profile("own").options) == (
        "ukf",
        {},
    )


def test_the_command_ranks_filters_and_leaves_out_what_cannot_run(tmp_path, capsys):
    t, x, z = wander(3, 400, q=0.001)
    np.savetxt(tmp_path / "a.csv", np.c_[t, z, x[:, :2]], delimiter=",", header="t,x,y,true_x,true_y", comments="")
    words = ["compare", tmp_path / "a.csv", "--q", 0.001, "--filters", "finite-memory,kalman,grid"]
    rows = list(csv.DictReader(io.StringIO(run_command(*words, "--out", "-"))))
    assert [row["filter"] for row in rows] == ["kalman", "finite-memory"]
    assert float(rows[0]["truth_rms"]) < float(rows[1]["truth_rms"])
    assert "grid is left out" in capsys.readouterr().err
    assert "truth RMS" in run_command(*words)
