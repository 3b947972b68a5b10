"""Whatever a sender calls a column, as an array. A bad cell spoils its own row and no other."""

import math
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand_protocols.codec import unpack_array
from kalmand_protocols.errors import BadMessage

Floats = NDArray[np.float64]
_SEQUENCES, _NUMBERS = (list, tuple, np.ndarray), (int, float, np.number)
WIDEST_ROW = 64
_MOST_FILLED, _NARROW = 2**21, 16
_PLAIN = frozenset((int, float, bool, type(None)))
COARSE_TIME = 1e8
"""From here on float32 has steps of 8 s, and of 128 s for today's Unix time."""
FLOAT32_TIME = "'t' is a Unix time in float32, which has steps of minutes; send it as float64"


def id_column(values: Any) -> list[str]:
    """Ids as text. One that is neither text nor an integer becomes empty, which the Engine calls invalid."""
    if isinstance(values, dict):
        values = unpack_array(values)
    if isinstance(values, np.ndarray):
        values = np.atleast_1d(values).tolist()
    ids = values if type(values) is list else list(values)
    try:
        "".join(ids)  # the quickest proof that all are text
    except TypeError:
        return [id_text(value) for value in ids]
    return ids


def id_text(value: object) -> str:
    if isinstance(value, str):
        return value
    return str(value) if isinstance(value, int | np.integer) and not isinstance(value, bool) else ""


def is_coarse_time(t: Any) -> bool:
    """Whether these are Unix times that have been through float32."""
    if isinstance(t, dict) and t.get("dtype") in ("<f4", ">f4"):
        t = unpack_array(t)
    is_single = isinstance(t, np.ndarray | np.floating) and t.dtype.kind == "f" and t.dtype.itemsize == 4
    return is_single and bool(t.size) and bool(np.mean(np.abs(t) > COARSE_TIME) > 0.5)


def numbers(key: str, values: Any, absent: float = np.nan) -> tuple[Floats, list[int]]:
    """`values` as floats with nil as `absent`, and the rows that had another shape than most, or held no number."""
    if isinstance(values, dict):
        values = unpack_array(values)
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
        with np.errstate(invalid="ignore"):  # widening a signalling NaN
            return values.astype(np.float64, copy=False), []
    shape = _shape(values)
    if any(side > WIDEST_ROW for side in shape[1:]) and len(values) == 1:
        raise BadMessage("shape", f"a row of '{key}' has more than {WIDEST_ROW} numbers")
    if (array := _regular(values, absent)) is not None:
        return array, []
    if not shape:
        raise BadMessage("type", f"'{key}' must be a number, not {type(values).__name__}")
    usual = Counter(_shape(value) for value in values if value is not None).most_common(1)[0][0]
    is_huge = len(values) * math.prod(usual) > _MOST_FILLED and math.prod(usual) > _NARROW
    if any(side > WIDEST_ROW for side in usual) or len(usual) > 2 or is_huge:
        raise BadMessage("shape", f"the rows of '{key}' have the shape {list(usual)}")
    array = np.full((len(values), *usual), np.nan)
    good, spoiled, missing = list[int](), list[int](), list[int]()
    for index, value in enumerate(values):
        (missing if value is None else good if _fits(value, usual) else spoiled).append(index)
    array[missing] = absent
    if good:
        if (rows := _regular([values[index] for index in good], absent)) is None:
            raise BadMessage("type", f"'{key}' has a number that is too large")
        array[good] = rows
    return array, spoiled


def _fits(value: Any, shape: tuple[int, ...]) -> bool:
    if not shape:
        return type(value) in _PLAIN or isinstance(value, _NUMBERS)
    if not isinstance(value, _SEQUENCES) or len(value) != shape[0]:
        return False
    return (len(shape) == 1 and _PLAIN.issuperset(map(type, value))) or all(_fits(each, shape[1:]) for each in value)


def _regular(values: Any, absent: float) -> Floats | None:
    """`values` as floats if they form a regular array of numbers and nils."""
    try:
        array = np.array(values, dtype=object)  # objects first: NumPy would parse text, and pad it to the longest
        kinds = set(map(type, array.flat))
        if all(kind is type(None) or issubclass(kind, _NUMBERS) for kind in kinds):
            if type(None) in kinds:
                array[array == None] = absent  # noqa: E711
            return array.astype(np.float64)
    except ValueError, TypeError, OverflowError, RuntimeError:
        pass
    return None


def _shape(value: Any) -> tuple[int, ...]:
    """The shape that a value's first elements suggest."""
    shape: list[int] = []
    while isinstance(value, _SEQUENCES) and len(shape) < 4:
        shape.append(len(value))
        value = value[0] if len(value) else None
    return tuple(shape)
