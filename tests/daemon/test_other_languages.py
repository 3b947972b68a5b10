"""Messages as the encoders of other languages write them."""

import msgpack
import numpy as np
import pytest

from kalmand import Batch
from kalmand_protocols import NOT_GIVEN, encode
from tests.daemon.wire import Wire, numbers

KEYS = "v z lat lon alt sigma cov velocity speed course climb velocity_sigma scan seq sender sent site site_heading u"
NILS = dict.fromkeys(KEYS.split())


@pytest.mark.parametrize(
    "fields",
    [
        {"z": [1.0, 2.0]},
        {"lat": 50.0, "lon": 1.0},
        {"z": [1.0, 2.0], "velocity": [3.0, 4.0]},
        {"lat": 50.0, "lon": 1.0, "speed": 3.0, "course": 40.0},
    ],
    ids=lambda fields: " ".join(fields),
)
async def test_nil_is_absent(daemon, fields):
    async with Wire((await daemon()).config.daemon, "estimate/") as wire:
        results = []
        for name, extra in (("without", {}), ("nil", NILS), ("within", {"sigma": [None, None]})):
            await wire.send(extra | fields | {"id": name, "t": 0})
            estimate = (await wire.receive("estimate/"))[1]
            results.append((estimate["state"], estimate["cov"]))
        assert results[0] == results[1] == results[2]
        assert (await wire.ask({"op": "status", "v": None, "request": None}))["counts"]["started"] == 3


def test_a_nil_row_of_a_column_is_absent():
    columns = {"sigma": [None, None, [1, None]], "velocity": [None, [1, 2], None], "velocity_sigma": [None, 2, None]}
    batch = Batch.of(id=[1, 2, 3], t=0, z=np.zeros((3, 2)), cov=[None] * 3, **columns)
    assert batch.fault is None and batch.cov is None
    assert batch.sigma.tolist() == [[NOT_GIVEN] * 2, [NOT_GIVEN] * 2, [1, NOT_GIVEN]]
    np.testing.assert_array_equal(batch.velocity, [[np.nan] * 2, [1, 2], [np.nan] * 2])
    assert batch.velocity_sigma.tolist() == [NOT_GIVEN, 2, NOT_GIVEN]


async def test_timestamps_are_times(daemon):
    stamp = msgpack.Timestamp(1_700_000_000, 250_000_000)
    async with Wire((await daemon()).config.daemon, "estimate/") as wire:
        for message in ({"id": "a", "t": stamp, "z": [0]}, {"id": ["b"], "t": [stamp], "z": [0], "x": bytes(50_000)}):
            await wire.send(message)
            assert numbers((await wire.receive("estimate/"))[1]["t"]) == [1_700_000_000.25]
        assert (await wire.ask({"op": "predict", "id": "a", "t": stamp}))["ok"]


async def test_a_unix_time_in_float32_is_named_as_a_fault(daemon, caplog):
    def single(message):
        return msgpack.packb(message, use_single_float=True)

    async with Wire((await daemon()).config.daemon, "gate/") as wire:
        await wire.send(single({"id": "a", "t": 1.7e9 + 1, "z": [0.0]}))
        await wire.send(single({"id": ["a"], "t": [1.7e9 + 2], "z": [0.0]}))
        await wire.send(encode({"id": ["a"], "t": np.float32([1.7e9 + 3]), "z": [0.0]}))
        await wire.send(single({"id": "small", "t": 12.5, "z": [0.0]}))
        await wire.send({"id": "exact", "t": 1.7e9 - 1, "z": [0.0]}, "thrifty")
        await wire.send(single({"id": "exact", "t": 1.7e9, "z": [0.0]}), "thrifty")  # float32 holds this one
        assert await wire.verdicts(6) == ["invalid"] * 3 + ["started", "started", "accepted"]
    assert "Unix time in float32" in caplog.text
