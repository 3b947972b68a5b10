import numpy as np
import pytest
from scipy.special import chdtri
from scipy.stats import chi2
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf

from kalmand import Batch, Engine
from kalmand.estimation.diagnostics.gate import chi_square_limits
from tests.support import track, wander


def many_tracks(count, steps, axes, true_q=1.0, **settings):
    paths = np.stack([wander(seed, steps, axes=axes, q=true_q, sigma=5)[2] for seed in range(count)], axis=1)
    batch = Batch.of(id=list(range(count)) * steps, t=np.repeat(np.arange(steps), count), z=paths.reshape(-1, axes))
    return Engine(filter="kalman", q=1, sigma=5, **settings).process(batch)


@pytest.mark.parametrize("lags", [5, 10])
@pytest.mark.parametrize("axes", [1, 3])
def test_whiteness_equals_statsmodels_on_the_same_window(axes, lags):
    t, _, z = wander(7, 260, axes=axes, q=3, sigma=5)
    results = track(t, z, filter="kalman", q=1, sigma=5, gate="off", whiteness={"lags": lags})
    report = results.whiteness
    assert report["samples"].tolist() == [29, 39, 49, 59, 69, 79, 89, 99, *[100] * 16]
    for row, n in enumerate(report["samples"]):
        window = results.gate["residual"][t <= report["t"][row]][-n:].astype(np.float32).astype(float)
        tests = [acorr_ljungbox(series, lags=[lags]).iloc[0] for series in window.T]
        rho = np.array([acf(series, nlags=lags, fft=False)[1:] for series in window.T])
        if axes == 1:
            assert report["p_value"][row] == pytest.approx(tests[0].lb_pvalue, rel=1e-9)
        else:  # the sum, corrected a little for the window's length
            statistic = chi2.isf(report["p_value"][row], axes * lags)
            assert statistic == pytest.approx(sum(test.lb_stat for test in tests), rel=lags / n)
        np.testing.assert_allclose(report["autocorrelation"][row], rho.mean(axis=0), atol=1e-12)
        assert report["outside_fraction"][row] == pytest.approx(np.mean(abs(rho) > 1.96 / np.sqrt(n)))
        assert report["mean_nis"][row] == pytest.approx((window**2).sum(axis=1).mean())


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_false_alarm_rate_is_the_stated_level(axes):
    assert np.mean(~many_tracks(1000, 400, axes).whiteness["white"]) == pytest.approx(0.05, abs=0.008)


def test_a_filter_that_is_too_stiff_is_not_white():
    report = many_tracks(100, 200, 2, true_q=30.0, gate="off").whiteness
    assert np.mean(~report["white"][report["samples"] == 100]) > 0.99


@pytest.mark.parametrize("probability", [0.95, 0.99, 0.999])
@pytest.mark.parametrize("axes", [1, 3])
def test_the_gate_rejects_the_configured_share(axes, probability):
    gate = many_tracks(500, 400, axes, gate=probability).gate
    assert np.mean(np.array(gate["status"]) == "rejected") == pytest.approx(1 - probability, rel=0.15)
    assert np.nanmax(gate["threshold"]) == pytest.approx(chi2.ppf(probability, axes))


def test_the_default_filter_keeps_good_measurements_while_it_is_still_finding_the_noise():
    statuses = [status for seed in range(200) for status in track(*wander(seed, 15)[::2]).gate["status"]]
    assert statuses.count("rejected") < 0.005 * len(statuses)


def test_a_rejected_measurement_gives_the_prediction():
    t, _, z = wander(8, 30)
    engine = Engine(filter="kalman", q=1, sigma=1)
    engine.process(Batch.of(id=["a"] * 30, t=t, z=z))
    predicted = engine.predict(33.0)["plane"]
    results = engine.process(Batch.of(id="a", t=33.0, z=[1e5, 0]))
    assert results.gate["status"] == ["rejected"]
    assert results.gate["nis"][0] > results.gate["threshold"][0]
    for column in ("t", "state", "cov"):
        np.testing.assert_array_equal(results.estimate[column], predicted[column])
    np.testing.assert_allclose(predicted["gate"][0], 3 * np.sqrt(np.diag(predicted["cov"][0])[:2] + 1))


@pytest.mark.parametrize("probability", [1e-3, 0.5, 0.99, 0.9999, 1 - 1e-12])
def test_the_gate_has_scipys_limits(probability):
    np.testing.assert_allclose(chi_square_limits(probability)[1:], chdtri(np.arange(1, 9), 1 - probability), rtol=1e-11)
