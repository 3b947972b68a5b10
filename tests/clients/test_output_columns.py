"""Whatever passes results on has the columns that the Engine gives, with the same meaning."""

import numpy as np
import pytest

from kalmand import Batch, Engine
from kalmand.analysis.running import column_names, run_batches
from kalmand.analysis.smoothing import smooth
from kalmand_clients.archive.tables import TABLE_OF, published_columns
from kalmand_clients.bridges.tracks import flat_tracks

EAST, NORTH = 3.0, 40.0


def fix():
    return Batch.of(id="a", t=0.0, lat=50.0, lon=-1.0, sigma=[EAST, NORTH])


def in_run(engine):
    (table,) = run_batches(engine, [(fix(), np.arange(1))], column_names([engine.plans["geo"]]))
    return table["sigma_lat"][0], table["sigma_lon"][0]


def in_smooth(engine):
    table = smooth(engine, fix()).columns()
    return table["sigma_lat"][0], table["sigma_lon"][0]


def in_json(engine):
    (track,) = flat_tracks("geo", engine.process(fix()).estimate)
    return track["sigma_lat"], track["sigma_lon"]


@pytest.mark.parametrize("sigmas", [in_run, in_smooth, in_json])
def test_sigma_lat_is_the_error_to_the_north(sigmas):
    assert sigmas(Engine(filter="kalman")) == pytest.approx((NORTH, EAST), rel=1e-3)


@pytest.mark.parametrize("kind", ["event", "alert"])
def test_the_archive_keeps_every_column_of_a_topic(kind):
    published = getattr(Engine(filter="kalman").process(fix()), kind)
    assert set(published_columns(TABLE_OF[kind])) == {*published, "name"}
