"""`mistuned` is raised for faults that matter, and following `advice` clears it."""

import io
import re
from collections import Counter

import numpy as np
import pytest
from rich.console import Console
from scipy.signal import lfilter

from kalmand import Batch, Engine
from kalmand.estimation.diagnostics.advice import general_advice
from kalmand_clients.picture import Picture
from kalmand_clients.subscriber import Result
from kalmand_clients.watch import render
from tests.support import cv_matrices, run_table

Q, SIGMA, STEP, ROWS, TARGETS = 0.02, 3.0, 2.0, 300, 10


def scene(lasting=0.0):
    """`lasting` is the correlation of each fix's error with the next one's."""
    random = np.random.default_rng(7)
    pushes = random.multivariate_normal([0, 0], cv_matrices(STEP, Q)[1], (ROWS, TARGETS, 2))
    velocity = np.cumsum(pushes[..., 1], axis=0)
    path = np.cumsum(STEP * (velocity - pushes[..., 1]) + pushes[..., 0], axis=0)
    noise = lfilter([np.sqrt(1 - lasting**2)], [1, -lasting], random.normal(0, SIGMA, path.shape), axis=0)
    return Batch.of(
        id=list(range(TARGETS)) * ROWS, t=STEP * np.arange(ROWS).repeat(TARGETS), z=(path + noise).reshape(-1, 2)
    )


def alarm(batch, **settings):
    """The share of tests that raise it, and the commonest advice."""
    tests = Engine(**{"filter": "kalman"} | settings).process(batch).whiteness
    assert list(map(bool, tests["advice"])) == tests["mistuned"].tolist()
    return tests["mistuned"].mean(), Counter(filter(None, tests["advice"])).most_common(1)


def followed(settings, advice):
    changes = re.findall(r"(q|sigma) is too \w+: (multiply|divide) it by ([\d.]+)", advice)
    assert changes, advice
    return settings | {key: settings[key] * float(by) ** (1 if verb == "multiply" else -1) for key, verb, by in changes}


@pytest.mark.parametrize("q", [Q / 3, Q, 3 * Q])
def test_a_small_fault_raises_nothing(q):
    assert alarm(scene(), q=q, sigma=SIGMA)[0] < 0.02


@pytest.mark.parametrize(
    ("q", "sigma", "gate", "fault"),
    [
        (Q / 100, SIGMA, "off", "q is too small"),
        (Q * 300, SIGMA, 0.997, "q is too large"),
        (Q, SIGMA / 5, "off", "sigma is too small"),
        (Q, SIGMA * 5, 0.997, "sigma is too large"),
        (Q * 100, SIGMA * 10, 0.997, "q is too large.*sigma is too large"),
    ],
)
def test_following_the_advice_clears_the_alarm(q, sigma, gate, fault):
    settings = {"q": q, "sigma": sigma, "gate": gate}
    share, [(advice, _)] = alarm(scene(), **settings)
    assert share > 0.7 and re.match(fault, advice)
    assert alarm(scene(), **followed(settings, advice))[0] < 0.05


@pytest.mark.parametrize(
    ("settings", "fault"), [({"q": Q, "sigma": SIGMA / 4}, "sigma"), ({"q": Q / 100, "sigma": SIGMA}, "q")]
)
def test_behind_a_gate_the_advice_is_a_bound_and_takes_two_steps(settings, fault):
    _, [(advice, _)] = alarm(scene(), **settings)
    assert advice.startswith(f"{fault} is too small") and advice.endswith("or more")
    settings = followed(settings, advice)
    _, [(advice, _)] = alarm(scene(), **settings)
    assert alarm(scene(), **followed(settings, advice))[0] < 0.05


def test_error_that_lasts_is_named_and_cleared():
    batch = scene(lasting=0.8)
    share, [(advice, _)] = alarm(batch, q=Q / 2, sigma=SIGMA)
    assert share > 0.7 and advice.startswith("error that lasts")
    options = {"measurement_tau": -STEP / np.log(0.8)}
    assert alarm(batch, filter="general-kalman", options=options, q=Q / 2, sigma=SIGMA)[0] < 0.05
    assert alarm(batch, filter="auto", sigma=SIGMA)[0] < 0.1


def test_any_model_is_told_the_direction():
    assert general_advice(3.0, 0.6) == "q is too small: raise it"
    assert general_advice(9.0, 0.0) == "q and sigma are too small: multiply q by 9, and sigma by 3"


def test_run_and_the_snapshot_go_by_it(tmp_path, capsys):
    batch, path = scene(), tmp_path / "in.csv"
    np.savetxt(path, np.c_[list(map(int, batch.id)), batch.t, batch.z], delimiter=",", header="id,t,x,y", comments="")
    for q, is_mistuned in ((Q * 300, True), (Q, False)):
        run_table("run", path, "--filter", "kalman", "--q", q, "--sigma", SIGMA)
        assert bool(re.search("mistuned in .* q is too large", capsys.readouterr().err)) == is_mistuned
        (engine := Engine(filter="kalman", q=q, sigma=SIGMA)).process(batch)
        assert engine.snapshot()["plane"]["mistuned"].mean() == pytest.approx(float(is_mistuned), abs=0.15)


def test_watch_marks_the_track_and_shows_the_advice():
    results, picture = Engine(filter="kalman", q=Q, sigma=5 * SIGMA).process(scene()), Picture()
    for kind in ("estimate", "whiteness"):
        picture.apply(Result(f"{kind}/plane/", getattr(results, kind)))
    (terminal := Console(width=120, record=True, file=io.StringIO())).print(render(picture, 40))
    shown = terminal.export_text()
    assert shown.count("mistuned") == TARGETS and re.search(r"\n *0: sigma is too large", shown)
