"""What is stored must mean the same to later releases, so these messages are written out by hand."""

import struct
from pathlib import Path

import msgpack
import numpy as np
import pytest

from kalmand import Batch
from kalmand.cluster.formats import unsqueeze
from kalmand.cluster.partitioning import partition_of, split
from kalmand.cluster.stream_reader import Stored
from kalmand.cluster.worker.partition_engine import PartitionEngine, Place
from kalmand.serving.monitoring.logs import Complaints
from kalmand_protocols import KalmandError, decode

SETTINGS = {
    "op": "configure",
    "config": {"defaults": {"filter": "kalman", "timeout": 8.0}},
    "topics": ["gate", "event"],
}
MEASUREMENT = {
    "op": "batch",
    "id": ["a"],
    "t": {"dtype": "<f8", "shape": [1], "data": struct.pack("<d", 1.0)},
    "z": {"dtype": "<f8", "shape": [1, 2], "data": struct.pack("<2d", 3.0, 4.0)},
    "geodetic": False,
    "sensor": "s",
}


def record(*inputs):
    return msgpack.packb({"inputs": [msgpack.packb(each) for each in inputs]})


def feed(core, time, sender, number, data, part=0, more=False, format=1):
    """The (topic, first column of interest) of each result."""
    message = {"format": format, "sender": sender, "number": number, "part": part, "more": more, "data": data}
    for each in core.inputs_of(Stored(core.place.position + 1, time, msgpack.packb(message))):
        core.apply(each)
    results = [decode(columns) for _, _, columns in unsqueeze(core.take_report())["results"]]
    return [word for columns in results for word in columns.get("status") or columns["kind"]]


@pytest.fixture
def core():
    core = PartitionEngine(None, Place(), Path(), Complaints())
    core.go_live()
    feed(core, 100.0, "g", 1, record(SETTINGS))
    return core


def test_parts_from_two_gateways_interleave(core):
    data = record(MEASUREMENT)
    assert feed(core, 100.1, "g", 2, data[:20], more=True) == []
    assert feed(core, 100.2, "h", 1, record(MEASUREMENT | {"id": ["b"]})) == ["started", "started"]
    assert feed(core, 100.3, "g", 2, data[:20], more=True) == []
    assert feed(core, 100.4, "g", 3, data[20:], part=1) == ["started", "started"]
    assert core.engine.snapshot()["plane"]["id"] == ["b", "a"]


def test_time_is_the_streams_and_stands_still_without_gateways(core):
    feed(core, 100.5, "g", 2, record(MEASUREMENT))
    for number, (time, clock) in enumerate([(101.0, 1), (101.9, 1), (5000.0, 6), (4000.0, 6), (4001.0, 7)], 3):
        assert "ended" not in feed(core, time, "gh"[number % 2], number, record())
        assert core.engine.clock == clock
    assert feed(core, 4003.0, "g", 9, record()) == ["ended"]


def test_a_later_format_is_refused_and_not_skipped(core):
    with pytest.raises(KalmandError, match="format 2, from a later release"):
        feed(core, 101.0, "g", 2, record(), format=2)
    assert core.place.position == 1


def test_the_hash_is_crc32_and_a_split_keeps_each_tracks_order():
    assert partition_of("123456789", 1000) == 0xCBF43926 % 1000  # the check value of CRC-32
    ids = [f"é{number % 37}" for number in range(500)]
    pieces = split(Batch.of(id=ids, t=np.arange(500), z=np.zeros((500, 2))), 7)
    for partition, piece in pieces:
        rows = [row for row, identity in enumerate(ids) if partition_of(identity, 7) == partition]
        assert (piece.t.tolist(), piece.id) == (rows, [ids[row] for row in rows])
    assert sum(len(piece) for _, piece in pieces) == 500
