import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from kalmand_protocols import BadMessage, Batch, Fault, decode, encode, unpack_array

arrays = npst.arrays(
    st.sampled_from(["<f8", "<f4", ">f8", "<i8", "<i4", "|u1", "|b1"]), npst.array_shapes(min_side=0, max_dims=3)
)
scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=3)
    | st.binary(max_size=9)
)
keys = st.sampled_from(
    [
        "id",
        "t",
        "z",
        "lat",
        "lon",
        "alt",
        "sigma",
        "cov",
        "velocity",
        "speed",
        "course",
        "scan",
        "velocity_sigma",
        "dtype",
        "shape",
        "data",
    ]
)
anything = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(keys, inner, max_size=3), max_leaves=12
)


@given(arrays, st.lists(st.text()))
def test_arrays_and_text_survive_the_wire(array, ids):
    back = decode(encode({"id": ids, "state": array, "nested": {"transposed": array.T}}))
    assert back["id"] == ids
    assert back["state"].dtype == array.dtype
    np.testing.assert_array_equal(back["state"], array, strict=True)
    np.testing.assert_array_equal(back["nested"]["transposed"], array.T, strict=True)


@given(st.dictionaries(keys, anything, max_size=6))
def test_any_map_gives_a_consistent_batch_or_a_bad_message(message):
    try:
        batch = Batch.from_message({"id": ["a", "b"], "t": [1, 2], "z": [[1], [2]]} | message)
    except BadMessage as error:
        assert error.reason in ("shape", "type", "missing_key", "packed_array")
    else:
        columns = (batch.id, batch.z, batch.sigma, batch.cov, batch.velocity, batch.velocity_sigma, batch.fault)
        assert {len(column) for column in columns if column is not None} == {len(batch.t)}


@given(st.binary(max_size=40))
def test_any_bytes_give_a_map_or_a_bad_message(payload):
    try:
        assert isinstance(decode(payload), dict)
    except BadMessage as error:
        assert error.reason in ("msgpack", "not_a_map", "nesting", "version", "packed_array")


def test_a_packed_array_is_plain_row_major_bytes():
    packed = msgpack.unpackb(encode({"z": np.array([[1.0, 2.0], [3.0, 4.0]])}))["z"]
    assert packed == {"dtype": "<f8", "shape": [2, 2], "data": np.array([1.0, 2, 3, 4], "<f8").tobytes()}


@pytest.mark.parametrize(
    "change",
    [
        {"shape": [2**30, 2**30]},
        {"shape": [-1]},
        {"shape": [3]},
        {"shape": [0, 2**30, 2**30, 2**30], "data": b""},
        {"dtype": "O"},
        {"data": "text"},
    ],
)
def test_a_declared_shape_is_never_trusted(change):
    with pytest.raises(BadMessage):
        unpack_array({"dtype": "<f8", "shape": [2], "data": bytes(16)} | change)


def test_a_bad_cell_spoils_only_its_row():
    batch = Batch.of(id=[7, "b", 1.5, "d"], t=[1, 2, 3, "4"], z=[[1, 2], [3], [5, 6], [7, 8]])
    assert batch.id == ["7", "b", "", "d"]
    assert batch.fault.tolist() == [Fault.NONE, Fault.SHAPE, Fault.NONE, Fault.SHAPE]
    assert batch.z[0].tolist() == [1, 2]


def test_speed_and_course_become_east_and_north():
    batch = Batch.of(id="a", t=0, lat=1, lon=2, speed=2, course=30)
    np.testing.assert_allclose(batch.velocity, [[1, np.sqrt(3)]])
