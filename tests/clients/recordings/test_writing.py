import csv
import gzip
import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from kalmand_clients.recordings import open_writer, read_all
from kalmand_protocols import KalmandError

COLUMNS = {
    "id": ["=1+1", 'a,"b"', "-5"],
    "t": np.array([0.1 + 0.2, 1452603731.218, 1452603732.0]),
    "lat": np.array([50.5, -1 / 3, np.nan]),
    "lon": np.array([1e-300, 2.0, 3.0]),
    "maneuver": np.array([True, False, True]),
}


def write(path, *tables, **options):
    with open_writer(path, **options) as writer:
        for table in tables:
            writer.write(table)
    return path


def test_csv_on_standard_output(capsys):
    write(None, COLUMNS, {"id": ["@x\x1b[2J"], "t": np.array([4.0])})
    assert list(csv.reader(capsys.readouterr().out.splitlines())) == [
        ["id", "t", "lat", "lon", "maneuver"],
        ["'=1+1", "0.30000000000000004", "50.5", "1e-300", "1"],
        ['a,"b"', "1452603731.218", "-0.3333333333333333", "2", "0"],
        ["-5", "1452603732", "", "3", "1"],
        ["'@x\ufffd[2J", "4", "", "", ""],
    ]


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.CSV.gz", "a.parquet", "a.jsonl", "a.json", "a.geojson"])
def test_round_trip(tmp_path, name):
    empty = {key: values[:0] for key, values in COLUMNS.items()}
    batch = read_all(write(tmp_path / name, empty, COLUMNS, COLUMNS)).batch
    assert batch.id == COLUMNS["id"] * 2
    assert_array_equal(batch.t, np.tile(COLUMNS["t"], 2))
    assert_array_equal(batch.z[:, 0], np.tile(COLUMNS["lat"], 2))


def test_other_programs_read_them(tmp_path):
    last = {"id": "-5", "t": 1452603732, "lat": None, "lon": 3, "maneuver": True}
    assert pq.read_table(write(tmp_path / "a.parquet", COLUMNS)).to_pylist()[2] == last
    assert json.loads(gzip.decompress(write(tmp_path / "a.jsonl.gz", COLUMNS).read_bytes()).splitlines()[2]) == last
    features = json.loads(write(tmp_path / "a.geojson", COLUMNS | {"alt": [np.nan, 9.0, 1.0]}).read_text())["features"]
    assert [f["geometry"] and f["geometry"]["coordinates"] for f in features] == [[1e-300, 50.5], [2, -1 / 3, 9], None]


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_a_failure_leaves_the_old_file(tmp_path, name):
    (path := tmp_path / name).write_text("good")
    with pytest.raises(KeyboardInterrupt), open_writer(path) as writer:
        writer.write(COLUMNS)
        raise KeyboardInterrupt
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "good")]


def test_refusals(tmp_path):
    (source := tmp_path / "in.csv").write_text("good")
    (link := tmp_path / "link.csv").symlink_to(source)
    for path, reason in [
        (link, "is the input"),
        ("a.xlsx", ".parquet"),
        ("no/a.csv", "cannot"),
        ("a.geojson", "latitude"),
    ]:
        with pytest.raises(KalmandError, match=reason):
            write(tmp_path / path, {"x": [1.0]}, inputs=[source])
    assert source.read_text() == "good" and len(list(tmp_path.iterdir())) == 2
