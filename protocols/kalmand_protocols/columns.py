"""Whatever a sender calls a column, as an array. A bad cell spoils its own row and no other."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand_protocols.codec import unpack_array
from kalmand_protocols.errors import BadMessage

Floats = NDArray[np.float64]
_SEQUENCES = (list, tuple, np.ndarray)
_WIDEST_ROW = 64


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


def numbers(key: str, values: Any) -> tuple[Floats, list[int]]:
    """`values` as floats with nil as NaN, and the rows that had another shape than most, or held no number."""
    if isinstance(values, dict):
        values = unpack_array(values)
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
        with np.errstate(invalid="ignore"):  # widening a signalling NaN
            return values.astype(np.float64, copy=False), []
    shape = _shape(values)
    if any(side > _WIDEST_ROW for side in shape[1:]) and len(values) == 1:
        raise BadMessage("shape", f"a row of '{key}' has more than {_WIDEST_ROW} numbers")
    if (array := _regular(values)) is not None:
        return array, []
    if not shape:
        raise BadMessage("type", f"'{key}' must be a number, not {type(values).__name__}")
    usual = Counter(map(_shape, values)).most_common(1)[0][0]
    if any(side > _WIDEST_ROW for side in usual) or len(usual) > 2:
        raise BadMessage("shape", f"the rows of '{key}' have the shape {list(usual)}")
    array = np.full((len(values), *usual), np.nan)
    spoiled = []
    for index, value in enumerate(values):
        row = _regular(value)
        if row is None or row.shape != usual:
            spoiled.append(index)
        else:
            array[index] = row
    return array, spoiled


def _regular(values: Any) -> Floats | None:
    """`values` as floats if they form a regular array of numbers and nils."""
    try:
        array = np.array(values, dtype=object)  # objects first: NumPy would parse text, and pad it to the longest
        if all(kind is type(None) or issubclass(kind, int | float | np.number) for kind in set(map(type, array.flat))):
            return array.astype(np.float64)
    except (ValueError, TypeError, OverflowError, RuntimeError):
        pass
    return None


def _shape(value: Any) -> tuple[int, ...]:
    """The shape that a value's first elements suggest."""
    shape: list[int] = []
    while isinstance(value, _SEQUENCES) and len(shape) < 4:
        shape.append(len(value))
        value = value[0] if len(value) else None
    return tuple(shape)
