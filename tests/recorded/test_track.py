"""`kalmand.track`."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import kalmand
from tests.support import run_table, wander

SETTINGS = {"filter": "kalman", "q": 1.0, "sigma": 2.0, "lag": 2}
FLAGS = [f"--{name}={value}" for name, value in SETTINGS.items()]


@pytest.fixture
def frame():
    """Grouped by target, so that the rows are not fed in their own order."""
    z = np.concatenate([wander(seed, 20)[2] for seed in (1, 2)])
    times = np.tile(pd.date_range("2024-03-15", periods=20, freq="s"), 2)
    columns = {"vehicle": np.repeat(["b", "a"], 20), "time": times, "x": z[:, 0], "y": z[:, 1]}
    return pd.DataFrame(columns, index=[f"row {n // 2}" for n in range(40)])


@pytest.mark.parametrize(
    ("convert", "kind"),
    [
        (lambda frame, path: frame, pd.DataFrame),
        (lambda frame, path: frame.astype({"vehicle": "category"}).set_index(["vehicle", "time"]), pd.DataFrame),
        (lambda frame, path: frame.set_index("time").rename_axis(None), pd.DataFrame),
        (lambda frame, path: frame.rename(columns={"time": "when"}).assign(note=[1, "a"] * 20), pd.DataFrame),
        (lambda frame, path: pl.from_pandas(frame), pl.DataFrame),
        (lambda frame, path: pl.from_pandas(frame).cast({"vehicle": pl.Categorical}), pl.DataFrame),
        (lambda frame, path: pa.table(frame.reset_index(drop=True)), pa.Table),
        (lambda frame, path: pa.RecordBatch.from_pandas(frame, preserve_index=False), pa.RecordBatch),
        (lambda frame, path: path, pa.Table),
    ],
)
def test_the_same_kind_of_table_with_the_columns_of_run(frame, tmp_path, convert, kind):
    frame.to_csv(path := tmp_path / "in.csv", index=False)
    expected, data = run_table("run", path, *FLAGS), convert(frame, path)
    table = kalmand.track(data, **SETTINGS)
    assert type(table) is kind
    assert list(table.schema.names if kind in (pa.Table, pa.RecordBatch) else table.columns) == list(expected)
    for name, values in expected.items():
        assert_array_equal(np.asarray(table[name]), values, name)
    assert kind is not pd.DataFrame or table.index.equals(data.index)


def test_an_empty_row_keeps_its_place_and_the_input_is_untouched(frame):
    frame.iloc[3] = None
    before, told = frame.copy(), []
    table = kalmand.track(frame, notify=told.append, **SETTINGS)
    assert (len(table), table["status"].iloc[3]) == (40, "invalid") and frame.equals(before)
    assert "row 4" in told[0] and told[-1].startswith("2 tracks; 97.5% of 40 rows used")


def test_a_series_and_named_columns():
    series = pd.Series([1.0, 2, 3], pd.to_timedelta([0, 1, 2], "s"), name="depth")
    assert kalmand.track(series, **SETTINGS)["t"].tolist() == [0, 1, 2]
    table = kalmand.track({"a": [0, 1000], "b": [1, 2]}, time="a", x="b", units={"time": "ms", "x": "km"}, **SETTINGS)
    assert (table["t"].to_pylist(), table["x"][0].as_py()) == ([0, 1], 1000)


def test_an_empty_scan_has_no_row():
    scans = pd.DataFrame({"t": [0, 1, 2], "x": [1, None, 1], "y": [2, None, 2]}, index=list("abc"))
    assert kalmand.track(scans, scans=True, **SETTINGS).index.tolist() == ["a", "c"]


@pytest.mark.parametrize(
    ("data", "settings", "advice"),
    [({"t": [1], "x": [1]}, {"sigam": 1}, "sigma"), (7, {}, "give a path"), ({"a": [1], "b": [2]}, {}, "time")],
)
def test_mistakes_are_named(data, settings, advice):
    with pytest.raises(kalmand.KalmandError, match=advice):
        kalmand.track(data, **settings)


def test_nothing_heavy_is_imported_unasked():
    probe = """
import sys, kalmand
assert not {"pyarrow", "numba"} & set(sys.modules)
sys.modules.update(polars=None, openpyxl=None, aerofiles=None, matplotlib=None)
class Refusal:
    def find_spec(self, name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Refusal())
print(kalmand.track({"t": [0, 1], "x": [1, 2]}, filter="kalman")["status"].to_pylist())
"""
    done = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True)
    assert done.stdout == "['started', 'accepted']\n", done.stderr
