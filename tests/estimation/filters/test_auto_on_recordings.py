import runpy

import numpy as np
import pytest
from scipy.ndimage import median_filter
from scipy.stats import chi2

from kalmand import Engine
from tests.estimation.filters.paths import interleaved, rms, smoothed_track
from tests.support import DATA, needs_data, run_table

pytestmark = needs_data


@pytest.fixture(scope="module")
def cases():
    """The accuracy check's own sampling and baseline, with other noise."""
    check, rng = runpy.run_path(DATA.parent / "checks" / "accuracy.py"), np.random.default_rng(7)
    files = sorted((DATA / "paths").glob("*.csv"))
    paths = np.array([np.loadtxt(file, delimiter=",", skiprows=1) for file in files])
    found = []
    for dt, sigma in check["SENSORS"]:
        truth = paths[:, ::dt, 1:]
        z = truth + rng.normal(0, sigma, truth.shape)
        best = [check["best_fixed_filter"](*pair, dt, sigma) for pair in zip(z, truth, strict=True)]
        found.append((paths[0, ::dt, 0], truth, z, sigma, np.array(best)))
    return found, [not file.name.startswith("vessel") for file in files]


@pytest.mark.parametrize(("given", "mean", "worst"), [(True, 0.95, 1.15), (False, 1.0, 1.25)])
def test_it_beats_hindsight_and_its_ellipse_is_honest(cases, given, mean, worst):
    ratios, inside = [], []
    for t, truth, z, sigma, best in cases[0]:
        rows = Engine(sigma=sigma if given else None).process(interleaved(t, z)).verdicts
        error = (rows.state[:, :2].reshape(len(t), -1, 2) - truth.swapaxes(0, 1))[20:]
        cov = rows.cov[:, :2, :2].reshape(len(t), -1, 2, 2)[20:]
        ratios += list(np.sqrt((error**2).sum(axis=2).mean(axis=0)) / best)
        distance = np.sum(error * np.linalg.solve(cov, error[..., None])[..., 0], axis=2)
        inside.append(np.mean(distance < chi2.ppf(0.95, 2)))
    assert np.mean(ratios) <= mean and max(ratios) <= worst
    assert min(inside) >= 0.90 and max(inside) <= 0.98


def test_lag_10_on_the_flights(cases):
    ratios = []
    for t, truth, z, _, _ in cases[0]:
        for path, measured in zip(truth[cases[1]], z[cases[1]], strict=True):
            filtered, smoothed, _ = smoothed_track(t, measured, lag=10)
            ratios.append(rms(smoothed, path, 20) / rms(filtered, path, 20))
    assert np.mean(ratios) <= 0.65


@pytest.mark.parametrize("name", ["solent_ais.csv", "opensky_uk.csv", "uav_gps.csv"])
def test_real_feeds_are_used(name):
    status = run_table("run", DATA / name)["status"]
    assert np.isin(status[status != "duplicate"], ["started", "accepted", "late"]).mean() > 0.97


@pytest.mark.parametrize("name", ["adsb_noisy_landing.json.gz", "adsb_bad_clock.json.gz"])
def test_faulty_flights(name):
    table = run_table("run", DATA / name)
    fresh = table["status"] != "duplicate"
    assert np.hypot(table["v_east"], table["v_north"]).max() < 400
    assert np.abs(table["alt"][fresh] - median_filter(table["alt"][fresh], 15, mode="nearest")).max() < 400
    assert np.mean(table["status"][fresh] == "accepted") > 0.95  # 4% of the landing's altitudes are spikes
