"""Two radars that take turns, one of them with an offset, and no target that reports its own position."""

from functools import partial

import numpy as np
import pytest

from kalmand import Batch, Engine
from kalmand.tracking.association.alignment.causes import simplest
from kalmand_clients import Control, Publisher
from tests.support import wait_until
from tests.tracking.scenes import columns_of

SITES, SIGMA = {"a": [0.0, 0.0], "b": [2e4, 5e3]}, [30.0, 0.1]
CONFIG = {
    "sensors": {name: {"profile": "plane", "type": "radar", "site": at, "sigma": SIGMA} for name, at in SITES.items()}
}


def scans(offset, seed):
    rng = np.random.default_rng(seed)
    start, velocity = rng.uniform(-2e4, 2e4, (8, 2)) + np.array([1e4, 4e4]), rng.normal(0, 70, (8, 2))
    for number in range(150):
        name, t = "ab"[number % 2], 2.0 * number
        away = start + t * velocity - SITES[name]
        z = np.c_[np.hypot(*away.T), np.degrees(np.arctan2(*away.T))] + np.multiply(offset, name == "b")
        yield Batch.of(t=t, sensor=name, z=rng.normal(z, SIGMA), scan=True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("offset", [(0, 0), (0, 0.6), (0, 1.1), (0, -2.4), (400, 0), (-900, 1.5)], ids=str)
def test_the_offset_is_found_and_laid_on_the_right_radar(offset, seed):
    """The middling ones are the hard ones: too far off for a track's filter, and too near to be other targets."""
    engine = Engine(CONFIG)
    gathered = [engine.process(scan) for scan in scans(offset, seed)]
    found = engine.profile("plane").sensors.records["alignment"][:2]
    np.testing.assert_allclose(found[:, 3], [0, offset[0]], atol=100)
    assert abs(found[0, 4]) < 0.2 and found[1, 4] - found[0, 4] == pytest.approx(offset[1], abs=0.08)
    assert len(engine) == 8 and np.mean(columns_of(gathered[-40:])["gate"]["status"] == "accepted") > 0.97
    assert ("sensor_misaligned" in columns_of(gathered)["event"]["kind"]) == any(offset)


def test_the_daemon_exports_the_offsets(serve, tmp_path):
    tables = (
        f'[sensors.{name}]\nprofile = "plane"\ntype = "radar"\nsite = {at}\nsigma = {SIGMA}\n'
        for name, at in SITES.items()
    )
    (config := tmp_path / "radars.toml").write_text("".join(tables))
    daemon, sent = serve("--config", str(config)), list(scans((-900, 1.5), 0))
    with Publisher(daemon.measurements) as publisher, Control(daemon.control, timeout=120) as control:
        for scan in sent:
            publisher.send_batch(scan)
        wait_until(lambda: control.status()["received"] == sum(map(len, sent)), 120)
    offset = partial(daemon.metric, "kalmand_sensor_offset", sensor="b")
    assert offset(component="range") == pytest.approx(-900, abs=100)
    assert offset(component="azimuth") == pytest.approx(1.5, abs=0.2)


@pytest.mark.parametrize(("seen", "x"), [(3.0, 0.0), (300.0, 299.67)])
def test_a_second_cause_is_taken_only_where_one_cannot_explain_it(seen, x):
    """Only the sum of x and azimuth is known. With both free, x takes 150² / (150² + 5²) of it."""
    large, sum_of = np.array([[150.0, 0, 0, 0, 5.0]]), np.array([1.0, 0, 0, 0, 1.0])
    prior = np.diag(large[0] ** 2)
    gain = prior @ sum_of / (sum_of @ prior @ sum_of + 1e-4)
    found = simplest(seen * gain[None], prior - np.outer(gain, sum_of @ prior), 1e-3 * large, large)
    np.testing.assert_allclose(found[0, [0, 4]], [x, seen - x], atol=0.02)
