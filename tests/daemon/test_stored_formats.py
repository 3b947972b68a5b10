"""State folders that released versions wrote. They are never regenerated: each must open in every later release.

After a change of format, `python -m tests.daemon.test_stored_formats` adds a folder for the new one.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from kalmand import Batch, Config
from kalmand.serving.journal.inputs import batch_input
from kalmand.serving.journal.records import FORMAT_VERSION
from tests.daemon.test_recovery import recovered, write_state

STORED = Path(__file__).with_name("stored")
CONFIG = Config.of(
    {
        "defaults": {"lag": 2, "history": 5, "whiteness": {"window": 20}},
        "profiles": {"geo": {"filter": "maneuver"}, "space": {"filter": "ekf"}},
        "sensors": {"radar": {"profile": "space", "type": "radar"}},
        "daemon": {"journal_bytes": 1024},
    }
)


def inputs_at(t):
    a, b = np.random.default_rng(t).normal(size=2)
    yield batch_input(Batch.of(id="cart", t=t, z=[2 * t + a, b]))
    yield batch_input(Batch.of(id="Søren", t=t, lat=50 + (9 * t + a) / 1e5, lon=b / 1e5, sensor="ais"))
    yield batch_input(Batch.of(t=t, z=[[9000 + 50 * t + a, 30 + b / 100, 5]], sensor="radar"))
    yield {"op": "advance", "seconds": 1.0}


def summary(engine):
    tracks = {name: engine.history(name) for name in ("cart", "Søren", "T1")}
    found = {
        f"{name} {key}": history[key].tolist() for name, history in tracks.items() for key in ("t", "state", "cov")
    }
    return found | {"refined": engine.refine("Søren", 8)["state"].tolist(), "clock": engine.clock}


@pytest.mark.parametrize("folder", sorted(STORED.glob("format-*")), ids=lambda folder: folder.name)
def test_it_opens_whole_and_tracking_goes_on(folder, tmp_path):
    engine = recovered(shutil.copytree(folder, tmp_path / "state"), CONFIG)
    expected, found = json.loads((folder / "expected.json").read_text()), summary(engine)
    for key, value in expected.items():
        if key not in ("cart state", "cart cov"):
            np.testing.assert_allclose(found[key], value, rtol=1e-6, atol=1e-9, err_msg=key)
    # The `auto` of these releases had other models, so its track knows only what its stored measurements say.
    sigma = np.sqrt(np.diagonal(found["cart cov"], axis1=1, axis2=2))
    assert (np.abs(np.subtract(found["cart state"], expected["cart state"])) < 3 * sigma).all()
    assert engine.process(Batch.of(id="cart", t=28, z=[56, 0])).gate["status"] == ["accepted"]
    assert engine.process(Batch.of(t=28, z=[[10400, 30, 5]], sensor="radar")).gate["id"] == ["T1"]


@pytest.mark.parametrize("stop", ["terminated", "killed"])
def test_the_first_releases_auto_keeps_every_track_and_measurement(stop, tmp_path):
    """Its daemon wrote these with default settings, from `first_flights(0, 40)`; the killed one has only a journal."""
    engine = recovered(shutil.copytree(STORED / f"first-auto-{stop}", tmp_path / "state"), Config())
    for past, coming in zip(first_flights(25, 40), first_flights(40, 50), strict=True):
        for name in set(past.id):
            own, history = np.array(past.id) == name, engine.history(name)
            np.testing.assert_array_equal(history["t"][-15:], past.t[own])
            np.testing.assert_allclose(history["state"][-15:, 0], past.z[own, 0], atol=3e-4 if past.geodetic else 25)
        assert set(engine.process(coming).gate["status"]) == {"accepted"}
    assert len(engine) == 8


def first_flights(first, end):
    """Two tracks in each built-in profile."""
    for axes in (1, 2, 3, "geo"):
        t = np.repeat(np.arange(50.0), 2)
        z = (np.outer(t, [40, -25, 3]) + np.random.default_rng(0).normal(0, 5, (100, 3)))[2 * first : 2 * end]
        lat, lon, alt = (z / [1.1e5, 7e4, 1] + [50, 0, 900]).T
        position = {"lat": lat, "lon": lon, "alt": alt} if axes == "geo" else {"z": z[:, :axes]}
        yield Batch.of(id=[f"{axes}a", f"{axes}b"] * (end - first), t=t[2 * first : 2 * end], **position)


def test_the_current_format_has_a_folder():
    assert (STORED / f"format-{FORMAT_VERSION}").is_dir()


if __name__ == "__main__":
    target = STORED / f"format-{FORMAT_VERSION}"
    target.mkdir(parents=True)
    records = [record for t in range(28) for record in inputs_at(t)]
    records.insert(40, {"op": "refine", "id": "Søren", "t": 8.0, "profile": None})
    records += [batch_input(Batch.of(id="gone", t=0, z=[0])), {"op": "drop", "id": "gone", "profile": None}]
    written = write_state(target, CONFIG, records, snapshot_after=[100])
    (target / "expected.json").write_text(json.dumps(summary(written)))
    (target / "lock").unlink()
