import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kalmand import KalmandError
from kalmand.analysis import densities
from kalmand.analysis.smoothing import smooth, smooth_at
from kalmand.estimation.filters import FILTERS
from tests.estimation.common import batch_of, cubic, engine_for, rms
from tests.estimation.problems import growth_step, runs_of

DENSITIES = ["grid", "particle"]


def exact_smoother(x, prior, moves, likelihoods):
    """Of a Markov chain on the points x. moves[k][i, j] leads from x[i] to x[j]."""
    forward, later, found = [prior * likelihoods[0]], np.ones(len(x)), []
    for move, likelihood in zip(moves, likelihoods[1:], strict=True):
        forward.append(forward[-1] / forward[-1].sum() @ move * likelihood)
    for k in range(len(forward) - 1, -1, -1):
        mean = np.average(x, weights=forward[k] * later)
        found.append((mean, np.average((x - mean) ** 2, weights=forward[k] * later)))
        later = moves[k - 1] @ (likelihoods[k] * later)
        later /= later.max()
    return np.transpose(found[::-1])


def bell(x, mean, variance):
    values = np.exp(-0.5 * (x - mean) ** 2 / variance)
    return values / values.sum(axis=-1, keepdims=True)


@pytest.mark.parametrize("model", ["python", "falling-body", "orbit"])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.soak] * (name in DENSITIES)) for name in FILTERS]
)
def test_each_smoother_is_no_worse_than_its_filter_and_honest_or_is_refused(name, model):
    runs, options = runs_of(model, 6 if name in DENSITIES else 20), {"rectify": 1} if name == "linearized" else {}
    try:
        found = smooth(runs.engine(name, options), runs.batch)
    except KalmandError:
        assert name in ("alpha-beta", "alpha-beta-gamma", "finite-memory") or (name == "grid" and model != "python")
        return
    filtered, smoothed = (np.mean(runs.errors(x) ** 2, axis=(0, 1)) for x in (found.filtered, found.state))
    # The ε gain can leave an estimate worse than its prediction, and smoothing carries that back. The docs say so.
    assert (smoothed < filtered * (1.25 if (name, model) == ("schmidt-epsilon", "falling-body") else 1)).all()
    assert 0.3 < runs.nees(found.state, found.cov).mean() < 2


@pytest.mark.parametrize("name", DENSITIES)
def test_on_a_nearly_gaussian_problem_a_density_is_smoothed_as_the_ukf_does_it(name):
    batch = runs_of("python", 2).batch.take(slice(30))
    ours, ukf = (smooth(runs_of("python", 2).engine(each), batch) for each in (name, "ukf"))
    sigma, own = (np.sqrt(np.diagonal(each.cov, axis1=1, axis2=2)) for each in (ukf, ours))
    assert rms((ours.state - ukf.state) / sigma) < 0.4 < rms((ours.filtered - ukf.state) / sigma)
    assert 0.8 < np.mean(own / sigma) < 1.25


@pytest.mark.parametrize(("name", "tolerance"), [("grid", 0.02), ("particle", 0.3)])
def test_a_density_of_two_modes_is_smoothed_as_by_the_exact_smoother(name, tolerance):
    runs, x = runs_of("growth", 4), np.linspace(-40, 40, 601)
    moves = [bell(x, growth_step(x, t)[:, None], 10) for t in runs.t[:-1]]
    each = [exact_smoother(x, bell(x, 0.1, 5), moves, np.exp(-0.5 * (z - x**2 / 20) ** 2)) for z in runs.z]
    (mean, variance), found = np.hstack(each), smooth(runs.engine(name), runs.batch)
    assert rms((found.state[:, 0] - mean) / np.sqrt(variance)) < tolerance
    assert np.median(abs(found.cov[:, 0, 0] / variance - 1)) < tolerance
    assert rms(runs.errors(found.state)) < 0.5 * rms(runs.errors(found.filtered))
    assert 0.7 < runs.nees(found.state, found.cov).mean() < 1.4


def test_the_grid_smooths_a_flow_that_bends_within_a_step():
    t, z, x = np.arange(6.0), np.array([0.9, 0.2, -0.7, -0.8, 0.5, 0.9]), np.linspace(-5, 5, 501)
    short = bell(x, (x - (x + 2 * x**3) / 400)[:, None].clip(-5, 5), 4 / 400)
    moves, likelihoods = [np.linalg.matrix_power(short, 100)] * 5, np.exp(-2 * (z[:, None] - np.sin(x)) ** 2)
    mean, variance = exact_smoother(x, bell(x, 1, 0.5), moves, likelihoods)
    found = smooth(engine_for(cubic(2, 0, 4, 1, 0.5), "grid", {"substeps": 32}, sigma=0.5), batch_of(t / 4, z))
    assert_allclose(found.state[:, 0], mean, atol=0.01)
    assert_allclose(found.cov[:, 0, 0], variance, rtol=0.03)


@pytest.mark.parametrize("name", DENSITIES)
def test_the_live_smoother_and_the_fixed_point_one_use_the_densities_too(name):
    runs = runs_of("growth", 4)
    batch, live = runs.batch.take(slice(10)), runs.engine(name, lag=12)
    live.process(batch)
    whole, lagged, each = smooth(live, batch), live.flush()[0].smoothed, smooth_at(live, batch, 3, each=True)
    assert_array_equal(lagged["state"], whole.state)
    assert_array_equal(lagged["cov"], whole.cov)
    assert each["through"].tolist() == list(range(3, 10))
    assert [each["s"][0], each["s"][-1]] == [whole.filtered[3, 0], whole.state[3, 0]]
    assert smooth_at(live, batch, 3)["s"].tolist() == [whole.state[3, 0]]


def test_a_track_too_long_to_hold_is_smoothed_in_parts_and_never_across_a_gap(monkeypatch):
    runs = runs_of("growth", 4)
    t = np.arange(200.0) + 1e4 * (np.arange(200) >= 150)
    batch, engine = batch_of(t, runs.z.reshape(-1, 1)), runs.engine("grid")
    whole = smooth(engine, batch)
    assert whole.state[149] == whole.filtered[149] and whole.state[148] != whole.filtered[148]
    monkeypatch.setattr(densities, "MOST_BYTES", 1)
    monkeypatch.setattr("kalmand.analysis.whole_track._RING_BYTES", 1)
    assert_allclose(smooth(engine, batch).state, whole.state, atol=0.01)
    assert_allclose(smooth_at(engine, batch, 80.4)["s"], whole.state[80], atol=0.01)


@pytest.mark.parametrize("name", DENSITIES)
def test_without_process_noise_every_state_is_the_last_one_carried_back(name):
    t, model = np.arange(10) / 5, cubic(0, 0, 0, 0.5, 0.3)
    t[4] = t[3]
    found = smooth(engine_for(model, name, sigma=0.1), batch_of(t, np.sin(0.8 * np.exp(-t)) + np.arange(10) * 1e-6))
    assert_allclose(found.state[:, 0], found.state[-1] * np.exp(t[-1] - t), rtol=0.02)
    assert_allclose(found.cov[:, 0, 0], found.cov[-1, 0] * np.exp(2 * (t[-1] - t)), rtol=0.3)
