"""`run --alerts`, and attributes as columns of the output."""

import csv

import numpy as np
import pyarrow.parquet as pq
import pytest
import tomli_w

from kalmand import Batch, Engine
from kalmand.cli.main import main
from kalmand.recorded.run import run_recording
from kalmand_clients.recordings.chunk import Chunk
from tests.support import run_command
from tests.tracking.alerts.test_approaches import HEAD_ON, RULE, SHARP, straight
from tests.tracking.alerts.test_zones import box, collection


@pytest.fixture
def words(tmp_path):
    rows = [f"{name},{b.t[0]},{x},{y}" for b in straight(HEAD_ON, 260) for name, (x, y) in zip(b.id, b.z, strict=True)]
    (tmp_path / "in.csv").write_text("\n".join(["id,t,x,y", *rows]))
    (tmp_path / "z.json").write_text(collection(("=berth", box(250, -5, 900, 5))))
    (tmp_path / "k.toml").write_text(tomli_w.dumps({"defaults": SHARP | {"alerts": RULE | {"zones": "z.json"}}}))
    return "run", str(tmp_path / "in.csv"), "--config", str(tmp_path / "k.toml")


def test_each_alert_is_written_raised_and_cleared(words, tmp_path, capsys):
    run_command(*words, "--alerts", tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as file:
        rows = [(row["id"], row["kind"], row["other"], row["active"]) for row in csv.DictReader(file)]
    approach, zone = ("a", "approach", "b"), ("b", "zone", "'=berth")
    assert rows == [(*approach, "1"), (*zone, "1"), (*approach, "0"), (*zone, "0")]
    assert "alerts raised: 1 approach, 1 zone" in capsys.readouterr().err


def test_without_alerts_the_table_still_has_its_columns(words, tmp_path):
    (tmp_path / "k.toml").write_text(tomli_w.dumps({"defaults": SHARP | {"alerts": {"approach_distance": 5}}}))
    run_command(*words, "--alerts", tmp_path / "a.parquet")
    table = pq.read_table(tmp_path / "a.parquet")
    assert len(table) == 0 and table.column_names[:5] == ["id", "t", "kind", "other", "active"]


def test_mistakes_are_named_and_write_nothing(words, tmp_path, capsys):
    out, zones = str(tmp_path / "a.csv"), (tmp_path / "z.json").read_text()
    for flags, cause in (
        ([*words[:2], "--filter", "kalman", "--alerts", out], "[profiles.plane.alerts]"),
        ([*words, "--alerts", out, "--out", out], "its own name"),
        ([*words, "--alerts", "-"], "its own name"),
        ([*words, "--alerts", str(tmp_path / "z.json")], "is the input"),
    ):
        assert main(flags) != 0 and cause in capsys.readouterr().err
    assert not (tmp_path / "a.csv").exists() and (tmp_path / "z.json").read_text() == zones


def test_kept_attributes_become_columns_of_text():
    class Chunks(list):
        in_file_order = True

    static = Batch.of(id="a", t=0, attributes={"name": "007"})
    fixes = Batch.of(id=["a", "b"], t=1, z=[[0, 0], [1, 1]], attributes={"status": [5, None], "lit": [True, False]})
    chunks = Chunks([Chunk(static, np.array([0]), static.t), Chunk(fixes, np.array([1, 2]), fixes.t)])
    (table,) = run_recording(Engine(filter="kalman"), chunks, print, keep=["name", "status", "lit"])
    assert [table[name] for name in ("status", "name", "input_status", "lit")] == [
        ["started"] * 2,
        ["007", None],
        ["5", None],
        ["true", "false"],
    ]
