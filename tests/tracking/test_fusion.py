"""Two misaligned radars and AIS become one picture: the scene of `kalmand demo --scene coast`."""

import tomllib
from itertools import takewhile

import numpy as np
import pytest
from pyproj import Geod

from kalmand import Engine
from kalmand_clients.coast import CONFIG, OFFSETS, coast
from tests.tracking.scenes import assert_same_results, columns_of
from tests.tracking.test_state import copy_of

SHIPS = 12


def chunks(seconds, seed=0):
    return list(takewhile(lambda chunk: chunk.clock[0] < seconds, coast(SHIPS, seed)))


def nearest(engine, chunk):
    """The id of each ship's track, and how far off that is."""
    found = engine.predict(chunk.clock[0])["geo"]
    lat, lon, true_lat, true_lon = np.broadcast_arrays(*found["state"][:, :2].T, *chunk.truth.T[..., None])
    metres = Geod(ellps="WGS84").inv(lon, lat, true_lon, true_lat)[2]
    return [found["id"][track] for track in metres.argmin(axis=1)], metres.min(axis=1)


@pytest.mark.parametrize("seed", range(3))
def test_each_ship_has_one_track_under_its_own_name(seed):
    engine, scene = Engine(tomllib.loads(CONFIG)), chunks(600, seed)
    events = columns_of([engine.process(chunk.batch) for chunk in scene[:-200]])["event"]
    ids, metres = nearest(engine, scene[-201])
    assert len(engine) == SHIPS and metres.max() < 60
    assert ids[: SHIPS // 2] == [f"ship {number + 1}" for number in range(SHIPS // 2)]
    assert set(events["other"][events["kind"] == "merged"]) >= set(ids[: SHIPS // 2])
    assert "sensor_misaligned" in events["kind"]

    found = {(sensor["name"], part): value for sensor in engine.sensors() for part, value in sensor["offsets"].items()}
    for name, (metres, degrees) in OFFSETS.items():
        assert found[name, "range"] == pytest.approx(metres, abs=25)  # its x and y take up some of it
        assert found[name, "azimuth"] == pytest.approx(degrees, abs=0.15)

    for chunk in scene[-200:]:  # AIS falls silent
        if chunk.batch.id is None:
            engine.process(chunk.batch)
            last = chunk
    assert nearest(engine, last)[0] == ids and len(engine) == SHIPS


@pytest.mark.parametrize("cut", [7, 40, 130])
def test_a_restored_engine_goes_on_bit_for_bit(cut):
    engine, scene = Engine(tomllib.loads(CONFIG)), chunks(200)
    for chunk in scene[:cut]:
        engine.process(chunk.batch)
    copy = copy_of(engine)
    assert_same_results(*(columns_of([each.process(chunk.batch) for chunk in scene[cut:]]) for each in (copy, engine)))
