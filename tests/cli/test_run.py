"""`kalmand run`, on made-up and real recordings."""

import subprocess
from collections import Counter

import numpy as np
import pytest

from kalmand import Engine
from kalmand.analysis.running import column_names, run_batches
from tests.estimation.reference import Reference, assert_close
from tests.support import DATA, KALMAND, needs_data, run_table, wander
from tests.tracking.scenes import assert_same_results, busy_scene, join_columns
from tests.tracking.test_geodetic import metres_between


def write_csv(path, ids, t, z):
    path.write_text(
        "id,t,x,y\n"
        + "".join(f"{i},{a!r},{x!r},{y!r}\n" for i, a, (x, y) in zip(ids, t.tolist(), z.tolist(), strict=True))
    )
    return path


def test_one_causal_row_for_each_measurement(tmp_path):
    t, _, z = wander(1, 50, sigma=3, irregular=True)
    z[20] += 1e4
    path = write_csv(tmp_path / "in.csv", ["007"] * 50, t, z)
    table = run_table("run", path, "--filter", "kalman", "--q", 2, "--sigma", 3, "--lag", 4)
    names, reference = ["x", "y", "vx", "vy"], Reference(t, z, 2.0, 9.0, skip=[20])
    assert list(table) == [
        *["id", "t", "status", *names, *(f"sigma_{name}" for name in names)],
        *["nis", "maneuver", "whiteness_p", *(f"smoothed_{name}" for name in names)],
    ]
    assert (table["id"][0], table["status"][20], table["t"].tolist()) == ("007", "rejected", t.tolist())
    assert_close(np.array([table[name] for name in names]).T, reference.x)
    assert_close(np.array([table[f"sigma_{name}"] for name in names]).T ** 2, np.einsum("nii->ni", reference.P))
    assert_close(
        np.array([table[f"smoothed_{name}"] for name in names]).T, [reference.smoothed(k, k + 4)[0] for k in range(50)]
    )


def test_a_file_sorted_by_target_gives_the_same_tracks_with_default_settings(tmp_path):
    t, ids = np.repeat(np.arange(1.0, 801), 5), np.tile(list("ecabd"), 800)
    z = np.stack([wander(seed, 800, sigma=20)[2] for seed in range(5)], axis=1).reshape(-1, 2)
    by_target = np.argsort(ids, kind="stable")
    first = run_table("run", write_csv(tmp_path / "time.csv", ids, t, z), "--lag", 3)
    second = run_table(
        "run", write_csv(tmp_path / "target.csv", ids[by_target], t[by_target], z[by_target]), "--lag", 3
    )
    assert second["status"].tolist() == first["status"][by_target].tolist()
    for name in ("t", "x", "vy", "smoothed_x"):
        assert_close(second[name], first[name][by_target], 1e-7)


def test_the_table_does_not_depend_on_the_chunks_though_tracks_expire():
    scene = busy_scene(2)
    scene = scene.take(np.flatnonzero((np.array(scene.id) != "t3") | (abs(scene.t - 45) > 38)))

    def table(size):
        engine = Engine(filter="maneuver", sigma=3, lag=6, timeout=30)
        chunks = (
            (scene.take(slice(at, at + size)), np.arange(at, at + size)[: len(scene) - at])
            for at in range(0, len(scene), size)
        )
        return join_columns(list(run_batches(engine, chunks, column_names([engine.plans["plane"]]))))

    whole = table(len(scene))
    assert_same_results(table(40), whole)
    assert (
        np.isfinite(whole["smoothed_x"]) == np.isin(whole["status"], ["started", "accepted", "late", "rejected"])
    ).all()


def test_a_recording_of_one_fix_a_day_is_tracked(tmp_path, capsys):
    t, _, z = wander(2, 30, sigma=5)
    table = run_table("run", write_csv(tmp_path / "in.csv", ["seal"] * 30, 86400 * t, z))
    assert table["status"].tolist() == ["started"] + ["accepted"] * 29
    assert "every 86400 s" in capsys.readouterr().err


def test_a_missing_file_gives_one_line():
    done = subprocess.run([KALMAND, "run", "absent.csv"], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (1, "", "kalmand: absent.csv: No such file or directory\n")


@needs_data
@pytest.mark.parametrize("flags", [[], ["--filter", "maneuver"]])
def test_solent(flags):
    table = run_table("run", DATA / "solent_ais.csv", *flags)
    counts = Counter(table["status"].tolist())
    assert counts.total() == 18_623
    assert 3 <= counts["duplicate"] < 50  # three rows come twice, and a few positions are frozen under way
    assert counts["started"] + counts["accepted"] + counts["late"] >= 0.97 * 18_623
    lats, lons = np.loadtxt(DATA / "solent_ais.csv", delimiter=",", skiprows=1, usecols=(2, 3)).T
    own = np.flatnonzero(table["id"] == "245188000")
    (wild,) = own[np.hypot(lats[own] - 50.8, lons[own] + 1.1) > 10]
    assert table["status"][wild] == "rejected"
    assert table["status"][own[own > wild]][0] == "accepted"
    assert metres_between(np.c_[table["lat"], table["lon"]], lats, lons)[own[own != wild]].max() < 500


@needs_data
@pytest.mark.parametrize(
    ("name", "duplicates"),
    [("opensky_uk.csv", 645), ("uav_gps.csv", 0), ("paths/vessel_1.csv", 0), ("paths/aerial_survey.csv", 0)],
)
def test_real_recordings_are_tracked_with_no_options(name, duplicates):
    status = run_table("run", DATA / name)["status"]
    assert (status == "duplicate").sum() == duplicates
    assert np.isin(status[status != "duplicate"], ["started", "accepted"]).mean() > 0.95
