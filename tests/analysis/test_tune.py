import re
import tomllib

import numpy as np
import pytest
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.mlemodel import MLEModel

from kalmand import Batch, Engine
from kalmand.analysis.tuning import report, tune
from kalmand.cli.main import main
from kalmand.config import Config
from kalmand_clients import Publisher
from kalmand_protocols import KalmandError
from tests.estimation.filters.paths import noisy, straight_turn_straight
from tests.estimation.problems import runs_of
from tests.support import run_command, run_table, wait_until, wander


def simulate(F, G, H, r, n, seed, x=None, drive=0.0):
    rng, z = np.random.default_rng(seed), []
    x = np.zeros(len(F)) if x is None else x
    for _ in range(n):
        z.append(H @ x + np.sqrt(r) * rng.normal(size=len(H)))
        x = F @ x + G @ rng.normal(size=G.shape[1]) + drive
    return np.array(z)


def one_track(z, t=None, **columns):
    return Batch.of(id=["a"] * len(z), t=0.1 * np.arange(len(z)) if t is None else t, z=z, **columns)


def configured(**defaults):
    return Config.of({"defaults": defaults})


def assert_within_errors(tuning, **truth):
    for name, expected in truth.items():
        value, error = tuning.estimates[name]
        assert abs(value - expected) < 3 * error < abs(expected), name


# Maybeck's Example 10.3.
OSCILLATOR = {
    "name": "linear",
    "F": [[0, 1], ["-a0", "-a1"]],
    "G": [[0], [1]],
    "H": [[1, 0]],
    "initial_covariance": 100,
    "parameters": {"a0": 0.5, "a1": -0.5},
}


def oscillation(n, a1=-1.0, seed=0, drive=0.0):
    F, G = np.array([[0, 1], [-0.8, -a1]]), np.array([[0], [np.sqrt(10 / 3)]])
    return simulate(F, G, np.eye(1, 2), 0.1, n, seed, np.array([10.0, 10.0]), drive)


class Peer(MLEModel):
    def __init__(self, z):
        super().__init__(z, k_states=2, k_posdef=1)
        self["design"], self["selection"] = np.eye(1, 2), np.array([[0.0], [1.0]])
        self.initialize_known(np.zeros(2), 100 * np.eye(2))

    def update(self, params, **options):
        q, a0, a1, sigma = super().update(params, **options)
        self["transition"] = np.array([[0, 1], [-a0, -a1]])
        self["state_cov", 0, 0], self["obs_cov", 0, 0] = q, sigma**2


def test_likelihood_recovers_the_dynamics_and_agrees_with_statsmodels():
    z = oscillation(2000)
    tuning = tune(one_track(z), configured(model=OSCILLATOR, gate="off"))
    assert_within_errors(tuning, a0=0.8, a1=-1, q=10 / 3)
    peer = Peer(z).fit([3, 0.7, -0.9, 0.4], disp=False, cov_type="oim", method="bfgs", maxiter=200)
    np.testing.assert_allclose((tuning.fit.values - peer.params) / peer.bse, 0, atol=0.02)
    np.testing.assert_allclose(tuning.fit.errors, peer.bse, rtol=0.02)
    assert tuning.residuals.log_likelihood == pytest.approx(peer.llf, abs=1e-3)


def test_a_parameter_of_the_input_matrix():
    model = {**OSCILLATOR, "B": [[0], ["b"]], "u": [1], "parameters": {"a0": 0.8, "a1": -1.0, "b": 0.0}}
    tuning = tune(one_track(oscillation(1000, drive=np.array([0, 2.0]))), configured(model=model), unknown=["b"])
    assert list(tuning.estimates) == ["q", "b", "sigma"]
    assert_within_errors(tuning, b=2)


def test_a_window_follows_a_parameter_that_changes():
    z = np.vstack([oscillation(400), oscillation(450, a1=-0.4, seed=1)[50:]])
    config = configured(model=OSCILLATOR, q=10 / 3, sigma=0.1**0.5)
    windows = tune(one_track(z), config, known=["q", "sigma"], window=100).windows
    for t, fit in windows:
        if not 40 <= t < 50:
            assert abs(fit.values[1] - (-1 if t < 40 else -0.4)) < 3.5 * fit.errors[1] < 0.3
    assert len(windows) == 15


def test_whitening_on_mehras_five_states():
    F = np.diag([0.75, 0.91, 0.95, 0.55, 0.905])
    F[0, 1:], F[1, [0, 2, 4]] = [-1.74, -0.3, 0, -0.15], [0.09, -0.0015, -0.008]
    G, H = np.vstack([np.zeros((2, 3)), np.diag([24.6, 0.835, 1.83])]), np.array([[1.0, 0, 0, 0, 1], [0, 1, 0, 1, 0]])
    model = {"name": "linear", "F": F.tolist(), "G": G.tolist(), "H": H.tolist(), "Q": ["q1", "q2", "q3"]}
    model["parameters"] = {"q1": 0.25, "q2": 0.5, "q3": 0.75}
    config = configured(model=model, sigma=[0.4**0.5, 0.6**0.5])
    tunings = [tune(one_track(simulate(F, G, H, 1, 950, seed)), config, method="whitening") for seed in range(24)]
    variances = np.array([each.fit.values ** [1, 1, 1, 2, 2] for each in tunings])
    errors = np.array([each.fit.errors * [1, 1, 1, 2, 2] for each in tunings])  # of a variance of 1
    bias, mean_error = np.abs(variances.mean(axis=0) - 1), np.sqrt(np.mean(errors**2, axis=0) / len(errors))
    assert (bias < 3 * mean_error).all() and (bias < 0.1).all(), (bias, mean_error)
    assert np.mean([each.after.outside_fraction for each in tunings]) < 0.07
    assert np.median([each.after.p_value for each in tunings]) > 0.3
    assert np.mean([each.before.outside_fraction for each in tunings]) > 0.07


@pytest.mark.parametrize("method", ["likelihood", "whitening"])
def test_standard_errors_match_the_scatter(method):
    fits = [
        tune(one_track(z, t), method=method).fit
        for t, _, z in (wander(seed, 400, q=0.3, sigma=4) for seed in range(40))
    ]
    scores = np.array([(fit.values - [0.3, 4]) / fit.errors for fit in fits])
    assert (np.abs(scores.mean(axis=0)) < 0.5).all()
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.3)


@pytest.mark.parametrize("scale", [1, 1e-4, 1e4])
def test_any_scale_and_wild_points(scale):
    t, _, z = wander(2, 1500, q=0.3, sigma=4, irregular=True)
    z[[0, 400, 900]] += 1e5
    assert_within_errors(tune(one_track(z * scale, t)), q=0.3 * scale**2, sigma=4 * scale)


LEVEL = {"name": "linear", "F": [[1]], "H": [[1]]}


@pytest.mark.parametrize("unit", [1, 1e-7, 1e8])
def test_the_nile_gives_its_published_variances_in_any_unit(unit):
    """Durbin and Koopman's 1469.1 and 15099."""
    z = nile.load().data["volume"].to_numpy()[:, None]
    tuning = tune(one_track(z * unit, np.arange(100.0)), configured(model=LEVEL))
    np.testing.assert_allclose((tuning.fit.values / [unit**2, unit]) ** [1, 2], [1469.1, 15099], rtol=2e-4)
    assert len(tuning.sample.wild) == 100 and not tuning.sample.wild.any() and not tuning.cautions
    constant = -99 / 2 * (np.log(2 * np.pi * np.var(z, ddof=1)) + 1) - np.log(100) / 2
    free = tuning.residuals.log_likelihood + 99 * np.log(unit)
    assert tuning.against_zero["q"] == pytest.approx(2 * (free - constant), abs=0.01)
    assert tuning.against_zero["q"] > 30
    found = Engine(tuning.tables(tuning.config.folder)).process(one_track(z * unit, np.arange(100.0))).verdicts
    assert found.status_names.count("rejected") == 0


@pytest.mark.parametrize(
    "model",
    [
        "constant-velocity",
        "constant-acceleration",
        "singer",
        {"name": "linear", "A": [[0, 1], [0, 0]], "G": [0, 1], "H": [1, 0]},
    ],
)
def test_no_unit_changes_the_fit_and_no_clean_row_is_dropped(model):
    t, _, z = wander(7, 2000, axes=1, q=0.3, sigma=4)
    tunings = {unit: tune(one_track((z + 5e4) * unit, t), configured(model=model)) for unit in (1, 3e-6, 7e5)}
    for unit, tuning in tunings.items():
        np.testing.assert_allclose(tuning.fit.values / [unit**2, unit], tunings[1].fit.values, rtol=1e-3)
        assert len(tuning.sample.wild) == 2000 and not tuning.sample.wild.any() and tuning.sample.stretch[-1] == 1


def test_data_far_from_zero_give_the_same_fit():
    (t, _, z), model = wander(1, 400, axes=1, q=0.3, sigma=4), {"name": "linear", "A": np.eye(2, k=1).tolist()}
    far = tune(one_track(z + 1e9, t), configured(model={**model, "G": [0, 1], "H": [1, 0]}))
    np.testing.assert_allclose(far.fit.values, tune(one_track(z, t)).fit.values, rtol=1e-3)


def test_only_the_wild_rows_are_dropped_even_from_bad_guesses():
    z = simulate(np.eye(1), 30 * np.eye(1), np.eye(1), 100**2, 500, 8)
    z[[100, 101, 350]] += 3000
    tuning = tune(one_track(z), configured(model=LEVEL, q=1e-3, sigma=0.1))
    assert np.flatnonzero(tuning.sample.wild).tolist() == [100, 101, 350]
    assert_within_errors(tuning, sigma=100)


def test_a_true_zero_is_told_from_0_about_one_time_in_twenty():
    noise = np.random.default_rng(9).normal(size=(30, 100, 1))
    cautions = [" ".join(tune(one_track(z), configured(model=LEVEL)).cautions) for z in noise]
    assert sum("q cannot be told from 0" not in each for each in cautions) <= 3
    model = {**OSCILLATOR, "B": [[0], ["b"]], "u": [1], "parameters": {"a0": 0.8, "a1": -1.0, "b": 0.3}}
    for drive, is_doubted in ((0.0, True), (0.4, False)):
        tuning = tune(one_track(oscillation(500, drive=np.array([0, drive]))), configured(model=model), unknown=["b"])
        value, error = tuning.estimates["b"]
        assert any("b cannot be told from 0" in each for each in tuning.cautions) == is_doubted
        assert tuning.against_zero["b"] == pytest.approx((value / error) ** 2, rel=0.1)


def test_the_ambiguity_function_has_its_closed_form():
    n, model = 5000, {"name": "linear", "F": "a", "H": 1, "initial_covariance": 2, "parameters": {"a": 0.3}}
    z = simulate(0.6 * np.eye(1), np.eye(1), np.eye(1), 0, n, 10)
    tuning = tune(one_track(z), configured(model=model, sigma=1e-4), known=["sigma"])
    (q, _), (a, _) = tuning.estimates.values()
    by_a, by_q = tuning.ambiguity("a"), tuning.ambiguity("q")
    np.testing.assert_allclose(by_a.expected, -n * (by_a.values - a) ** 2 / (2 * (1 - a**2)), rtol=0.01, atol=1e-6)
    ratio = q / by_q.values
    np.testing.assert_allclose(by_q.expected, -n / 2 * (ratio - 1 - np.log(ratio)), rtol=0.01, atol=1e-6)


def test_a_stations_noise_is_fitted_from_satellites_that_start_without_a_velocity():
    runs = runs_of("orbit", 5)
    station = {**runs.settings["sensor"], "profile": "own", "sigma": [30, 0.1, 0.1]}
    config = Config.of({"profiles": {"own": {"model": "orbit", "q": 1e-4}}, "sensors": {"s": station}})
    tuning = tune(runs.batch, config, known=["q"])
    assert_within_errors(tuning, sigma_1=100, sigma_2=0.01, sigma_3=0.01)
    assert not tuning.sample.wild.any()


def test_each_sensor_is_fitted():
    t, truth, _ = wander(3, 2000, q=0.3)
    z = noisy(truth[:, :2], np.tile([1, 9], 1000)[:, None])
    tuning = tune(one_track(z, t, sensor=["fine", "coarse"] * 1000))
    assert_within_errors(tuning, **{"fine.sigma": 1, "coarse.sigma": 9})
    assert Config.of(tuning.tables(tuning.config.folder)).sensors["coarse"].sigma == pytest.approx(9, rel=0.1)


def test_what_the_data_cannot_say_is_said():
    with pytest.raises(KalmandError, match="too little data"):
        tune(one_track(np.arange(8.0)[:, None] ** 2))
    with pytest.raises(KalmandError, match="no noise to fit"):
        tune(one_track(np.full((100, 1), 5.0)))
    gain = {**OSCILLATOR, "G": [[0], ["g"]], "parameters": {"a0": 0.8, "a1": -1.0, "g": 1.0}}
    with pytest.raises(KalmandError, match="q and g cannot be told apart"):
        tune(one_track(oscillation(500)), configured(model=gain))
    idle = {**OSCILLATOR, "parameters": {"a0": 0.8, "a1": -1.0, "unused": 1.0}}
    with pytest.raises(KalmandError, match="do not depend on unused"):
        tune(one_track(oscillation(500)), configured(model=idle))
    t, truth, z = wander(0, 500, irregular=True)
    assert any("sigma cannot be told from 0" in caution for caution in tune(one_track(truth[:, :2], t)).cautions)
    with pytest.raises(KalmandError, match="even times"):
        tune(one_track(z, t), method="whitening")


@pytest.fixture
def recording(tmp_path):
    t, _, z = wander(5, 1000, q=0.3, sigma=4)
    path = tmp_path / "in.csv"
    path.write_text("id,t,x,y\n" + "".join(f"a,{a},{x},{y}\n" for a, (x, y) in zip(t, z, strict=True)))
    return path


def test_the_command_writes_a_profile_that_runs(recording, tmp_path):
    out, page = tmp_path / "tuned.toml", tmp_path / "fit.html"
    assert "standard error" in run_command("tune", recording, "--out", out, "--report", page)
    assert tomllib.loads(run_command("tune", recording)) == tomllib.loads(out.read_text())
    assert np.nanmean(run_table("run", recording, "--config", out)["nis"]) == pytest.approx(2, rel=0.03)
    assert page.read_text().count("<svg") == 6
    assert not re.search(r"src=|href=|url\(", page.read_text())


def test_the_report_marks_maneuvers_and_keeps_text_as_text():
    t, truth = straight_turn_straight()
    page = report.page(tune(Batch.of(id=["<script>"] * len(t), t=t, z=noisy(truth, 20))), "<b>.csv")
    assert "<script>" not in page and "<b>" not in page
    assert 40 < re.findall(r'class="marked" d="([^"]*)"', page)[-1].count("L") < 150


def test_the_recording_is_never_overwritten(recording, capsys):
    before = recording.read_bytes()
    assert main(["tune", str(recording), "--out", str(recording)]) != 0
    assert recording.read_bytes() == before and "same file" in capsys.readouterr().err


def test_the_daemon_serves_the_profile_and_names_a_failed_sensor(recording, tmp_path, serve):
    run_command("tune", recording, "--out", tmp_path / "tuned.toml")
    daemon = serve("--config", tmp_path / "tuned.toml")
    with Publisher(daemon.measurements, "broken") as publisher:
        publisher.send(id=["a"] * 100, t=np.arange(100.0), z=noisy(np.zeros((100, 2)), 100))
    wait_until(lambda: daemon.metric("kalmand_sensor_failed") == 1, what="the failure's metric")
