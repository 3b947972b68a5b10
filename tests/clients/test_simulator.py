import numpy as np
import pyproj
import pytest
from scipy import stats

from kalmand.cli.main import main
from kalmand_clients.recordings import read_all
from kalmand_clients.recordings.chunk import join
from kalmand_clients.simulator import Scenario, simulate
from kalmand_protocols import KalmandError

FAULTLESS = {"outliers": 0, "dropouts": 0, "late": 0}


def test_faults_come_at_the_stated_rates():
    chunks = list(simulate(Scenario(targets=200, duration=300, sigma=5, outliers=0.02, dropouts=0.1, late=0.05)))
    whole, outlier = join(chunks), np.concatenate([chunk.outlier for chunk in chunks])
    error = (whole.batch.z - whole.truth) / 5
    assert len(whole) / 60_000 == pytest.approx(0.9, abs=0.015)
    assert outlier.mean() == pytest.approx(0.02, rel=0.1)
    assert (whole.clock > whole.batch.t).mean() == pytest.approx(0.05, rel=0.1)
    assert np.linalg.norm(error[outlier], axis=1).min() >= 10
    assert stats.kstest(error[~outlier].ravel(), "norm").pvalue > 0.01


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_truth_is_consistent(dimensions):
    chunks = list(simulate(Scenario(targets=5, duration=400, interval=0.5, dimensions=dimensions, **FAULTLESS)))
    position, velocity, maneuver = (
        np.array([getattr(c, k) for c in chunks]) for k in ("truth", "true_velocity", "maneuver")
    )
    np.testing.assert_allclose(np.diff(position, axis=0), (velocity[1:] + velocity[:-1]) / 4, atol=1e-6)
    assert ((np.abs(np.diff(velocity, axis=0)).max(axis=2) > 0) == maneuver[1:]).all()
    assert 0.05 < maneuver.mean() < 0.4


def test_geodetic_speed_agrees_with_pyproj():
    first, second = simulate(Scenario(duration=2, origin=(50, 179.9), **FAULTLESS))
    metres = pyproj.Geod(ellps="WGS84").inv(*first.truth.T[1::-1], *second.truth.T[1::-1])[2]
    np.testing.assert_allclose(metres, np.linalg.norm(first.true_velocity, axis=1), rtol=0.01)


def test_the_command_writes_what_the_library_gives(tmp_path):
    assert (
        main(["simulate", "--out", str(tmp_path / "a.csv"), "--duration", "30", "--seed", "3", "--dimensions", "3"])
        == 0
    )
    read, made = read_all(tmp_path / "a.csv"), join(list(simulate(Scenario(duration=30, seed=3, dimensions=3))))
    assert read.batch.id == made.batch.id
    assert (read.batch.z == made.batch.z).all() and (read.truth == made.truth).all()
    with pytest.raises(KalmandError, match="shares"):
        Scenario(late=2)
