"""`export parquet` against a real daemon, read back by DuckDB and pandas; and the archive's files by themselves."""

import json
import math
import resource
import shutil
import struct
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import tomli_w

from kalmand import Batch, Engine
from kalmand_clients import Control, Publisher, Result
from kalmand_clients.archive import layout
from kalmand_clients.archive.gathering import Gathering
from kalmand_clients.archive.reading import Archive
from kalmand_clients.archive.writing import Writer
from kalmand_protocols import KalmandError
from tests.programs import running
from tests.support import KALMAND, wait_until
from tests.tracking.alerts.test_approaches import HEAD_ON, RULE, SHARP, straight

NOON, HOUR, DAY = 1_452_600_000, 3600, 86_400  # 2016-01-12T12


def exporting(daemon, folder, *flags, **options):
    return running(
        KALMAND,
        "export",
        "parquet",
        folder,
        "--results",
        daemon.results,
        "--control",
        daemon.control,
        *flags,
        **options,
    )


def select(folder, table, columns, rest=""):
    return duckdb.sql(f"SELECT {columns} FROM '{folder}/{table}/*/*/*.parquet' {rest}").fetchall()


def count(folder, table="estimates"):
    return sum(part.rows for hour in folder.glob(f"{table}/*/*") for part in layout.parts_in(hour)[0])


def estimates(ids, t, **result):
    state = np.column_stack([np.broadcast_to(t, len(ids)), np.zeros((len(ids), 3))])
    columns = {"id": ids, "t": state[:, 0], "names": ["x", "y", "vx", "vy"], "state": state}
    return Result("estimate/plane/", columns | {"cov": np.ones((len(ids), 4, 4))}, **result)


def write(writer, *results, now=0.0):
    gathering = Gathering([])
    for result in results:
        gathering.take(result, 0.0)
    for waiting in gathering.hand_over():
        for rows in waiting.tables():
            writer.add(waiting.table, waiting.profile, rows, now)


@pytest.fixture
def writer(tmp_path):
    with closing(Writer(tmp_path, print)) as writer:
        yield writer


def test_what_was_published_is_kept_through_a_kill_and_a_restart(serve, tmp_path):
    settings = SHARP | {"alerts": RULE, "lag": 2}
    (tmp_path / "k.toml").write_text(tomli_w.dumps({"defaults": settings}))
    daemon, folder, engine = serve("--config", tmp_path / "k.toml"), tmp_path / "archive", Engine(**settings)
    batches = [Batch(batch.id, batch.t + NOON - 100, batch.z) for batch in straight(HEAD_ON, 300)]
    expected = np.concatenate([engine.process(batch).estimate["state"] for batch in batches])
    with Publisher(daemon.measurements, acknowledged=True) as publisher, Control(daemon.control) as control:
        publisher.send(id="ferry", t=NOON, lat=50.8, lon=-1.1, attributes={"name": "=É'", "length": 70})
        wait_until(lambda: control.status()["tracks"])
        with exporting(daemon, folder) as export:
            assert "archiving" in export.stderr.readline()
            publisher.send(id="ferry", t=NOON + 1, lat=50.8, lon=-1.1)
            for batch in batches:
                publisher.send_batch(batch)
            wait_until(
                lambda: count(folder) == 601 and count(folder, "alerts") == 2 and count(folder, "smoothed") == 596
            )
            with exporting(daemon, folder) as second:
                assert second.wait(60) == 1 and "another export" in second.stderr.read()
            export.kill()
        kept = select(folder, "estimates", "x, y, vx, vy", "WHERE profile = 'plane' ORDER BY t, id DESC")
        np.testing.assert_array_equal(kept, expected)
        assert sorted(path.name for path in folder.glob("estimates/profile=plane/*")) == [
            "hour=2016-01-12T11",
            "hour=2016-01-12T12",
        ]
        assert select(folder, "alerts", "id, other, active", "ORDER BY t") == [("a", "b", True), ("a", "b", False)]
        assert select(folder, "events", "id", "WHERE kind = 'started' ORDER BY id") == [("a",), ("b",)]
        assert select(folder, "attributes", "attributes::JSON->>'length'") == [("70",)]
        (ferry,) = pd.read_parquet(folder / "estimates").query("profile == 'geo'").itertuples()
        assert (ferry.name, ferry.time.isoformat(), math.isnan(ferry.alt)) == ("=É'", "2016-01-12T12:00:01+00:00", True)
        assert struct.unpack("<BIdd", ferry.geometry) == pytest.approx((1, 1, -1.1, 50.8))
        for profile, crs in (("geo", "absent"), ("plane", None)):
            notes = pq.read_metadata(next(folder.glob(f"estimates/profile={profile}/*/*"))).metadata
            assert json.loads(notes[b"geo"])["columns"]["geometry"].get("crs", "absent") == crs

        with exporting(daemon, folder) as export:
            assert "archiving" in export.stderr.readline()
            publisher.send(id="a", t=NOON + 200, z=[-500, 30])
            wait_until(lambda: count(folder) == 602)
            daemon.kill()
            daemon.start()
            times = iter(range(NOON + 210, NOON + 10_000))
            wait_until(lambda: publisher.send(id="a", t=next(times), z=[0, 0]) or count(folder, "gaps") == 2, 60)
            export.terminate()
            assert export.wait(30) == 0
    reasons = select(folder, "gaps", "reason, since", "ORDER BY t")
    assert reasons[0] == ("export stopped", None) and reasons[1][0] == "daemon restarted"


def test_a_disk_that_takes_no_more_is_a_clear_error_and_leaves_whole_files(serve, tmp_path):
    daemon, folder = serve("--filter", "kalman"), tmp_path / "archive"
    with exporting(daemon, folder) as export, Publisher(daemon.measurements) as publisher:
        assert "archiving" in export.stderr.readline()
        resource.prlimit(export.pid, resource.RLIMIT_FSIZE, (50_000, 50_000))
        publisher.send(id=np.arange(20_000), t=0, z=np.random.default_rng(0).normal(size=(20_000, 2)))
        assert export.wait(60) == 1
        assert export.stderr.read().startswith(f"kalmand: cannot write to the archive {folder}: File too large")
    assert {path.name for path in folder.rglob("*") if path.is_file()} == {"_lock", layout.MANIFEST}


def test_missed_messages_are_recorded(writer):
    write(writer, estimates(["a"], 5.0), estimates(["a"], 9.0, missed=3))
    assert select(writer.root, "gaps", "since, t, reason, topic, missed") == [
        (5, 9, "messages missed", "estimate/plane/", 3)
    ]


def test_small_files_are_joined_and_a_kill_meanwhile_doubles_no_row(writer, tmp_path):
    for t in range(40):
        write(writer, estimates(["b", "a"], float(t)))
        if t == 14:
            shutil.copytree(tmp_path / "estimates", tmp_path / "before")
        writer.join_some(0.0)
    (hour,) = tmp_path.glob("estimates/*/*")
    assert [part.rows for part in layout.parts_in(hour)[0]] == [32, 32, *[2] * 8]
    shutil.copytree(tmp_path / "before", tmp_path / "estimates", dirs_exist_ok=True)
    assert Archive(tmp_path).recent("plane", 39)["t"].tolist() == [*range(40)] * 2
    shutil.copytree(tmp_path, again := tmp_path / "again")
    with closing(Writer(again, print)) as restarted:
        assert restarted.join_some(0.0) and not restarted.join_some(0.0)
    assert [path.name for path in again.glob("estimates/*/*/*")] == ["000001-000040-80.parquet"]


@pytest.mark.parametrize("now", [NOON + 3 * DAY + 60, NOON + 900 * DAY], ids=["live", "replayed"])
def test_pruning_keeps_the_last_days_whatever_one_stamp_says(writer, now):
    write(writer, *(estimates(list("abcd"), NOON + day * DAY) for day in range(4)), estimates(["a"], NOON + 60 * DAY))
    write(writer, estimates(["a"], 1e15), estimates(["a"], -1e15))
    writer.prune(1.5, now)
    kept = select(writer.root, "estimates", "DISTINCT t", "ORDER BY t")
    assert kept == [(NOON + day * DAY,) for day in (2, 3, 60)] + [(1e15,)]


def test_a_past_and_an_earlier_picture(writer):
    def event(identity, t, kind):
        return Result("event/plane/", {"id": [identity], "t": np.array([t], float), "kind": [kind]})

    write(
        writer, event("T1", 0, "started"), *(estimates(["T1", "a"], t) for t in (0.0, 10.0)), event("T1", 10, "ended")
    )
    write(writer, event("T1", 2 * HOUR, "started"), *[estimates(["T1", "a"], 2.0 * HOUR)] * 2)
    archive = Archive(writer.root)
    assert archive.past("plane", "a", 3 * HOUR)[:, 1].tolist() == [0, 10, 2 * HOUR]
    assert [archive.past("plane", "T1", until)[:, 0].tolist() for until in (99, 3 * HOUR)] == [[0, 10], [2 * HOUR]]
    assert [archive.recent("plane", t)["id"].to_pylist() for t in (5, 20, HOUR)] == [["T1", "a"], ["a", "a"], []]
    assert archive.profiles()["plane"] == {"first": 0, "last": 2 * HOUR, "hours": [0, 2]}


def test_the_first_format_opens_and_a_later_one_is_refused(tmp_path):
    shutil.copytree(Path(__file__).with_name("stored") / "format-1", tmp_path, dirs_exist_ok=True)
    with closing(Writer(tmp_path, print)) as writer:
        write(writer, estimates(["a"], 3.0))
        assert writer.join_some(math.inf)
    assert Archive(tmp_path).past("plane", "a", 9).tolist() == [[1, 1, 0], [2, 2, 0], [3, 3, 0]]
    (tmp_path / layout.MANIFEST).write_text('{"format": 2}')
    for opening in (Archive, lambda root: Writer(root, print)):
        with pytest.raises(KalmandError, match="format 2, from a later release"):
            opening(tmp_path)
