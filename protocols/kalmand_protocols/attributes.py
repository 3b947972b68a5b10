"""A message's `attributes` as columns. The Engine judges the values, so that a bad one costs no position."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kalmand_protocols.codec import unpack_array

Attributes = dict[str, list[Any]]
UNREADABLE = ""
"""The key under which a row notes that something in its attributes had no usable form."""
_VALUES = frozenset((str, int, float, bool, type(None)))
# A value that stands for all rows is journalled for each, and the keys with each piece of a batch.
_MOST_CELLS, _MOST_REPEATED, _MOST_IN_KEYS = 2**22, 2**25, 2**17


def read_attributes(given: Any, rows: int, is_single: bool) -> Attributes:
    """From a map of values, a map of columns, in which one value stands for all rows, or a list of maps."""
    columns = None
    if isinstance(given, list | tuple) and len(given) == rows:
        columns = attributes_of_rows(given, _MOST_CELLS // max(rows, 1))
    elif isinstance(given, Mapping) and len(given) * rows <= _MOST_CELLS:
        repeated = rows * sum(len(value) for value in given.values() if isinstance(value, str))
        columns = _columns(given, rows, is_single) if repeated <= _MOST_REPEATED else None
    return {UNREADABLE: [True] * rows} if columns is None or sum(map(len, columns)) > _MOST_IN_KEYS else columns


def _columns(given: Mapping[Any, Any], rows: int, is_single: bool) -> Attributes:
    columns: Attributes = {}
    for key, value in given.items():
        if isinstance(value, dict) and isinstance(value.get("data"), bytes | memoryview):
            value = unpack_array(value)
        if isinstance(value, np.ndarray):
            value = value.tolist() if value.ndim < 2 and value.size <= rows else [()] * rows
        is_column = isinstance(value, list | tuple) and len(value) == rows and not is_single
        column = list(value) if is_column else [value] * rows
        if type(key) is str and _VALUES.issuperset(map(type, column)):
            columns[key] = column
        else:
            for row, cell in enumerate(column):
                _put(columns, key, row, cell, rows)
    return columns


def attributes_of_rows(maps: Sequence[Any], most_keys: int) -> Attributes:
    """From a map, or None, for each row. A row whose keys would make more than `most_keys` columns is unreadable."""
    columns: Attributes = {}
    for row, given in enumerate(maps):
        if isinstance(given, Mapping) and len(columns) + len(given.keys() - columns.keys()) <= most_keys:
            for key, value in given.items():
                _put(columns, key, row, value, len(maps))
        elif given is not None:
            _put(columns, UNREADABLE, row, True, len(maps))
    return columns


def _put(columns: Attributes, key: Any, row: int, value: Any, rows: int) -> None:
    if isinstance(value, np.generic):
        value = value.item()
    key = str(key) if isinstance(key, str) else key
    if type(key) is not str or type(value) not in _VALUES:
        key, value = UNREADABLE, True
    if key not in columns:
        columns[key] = [None] * rows
    columns[key][row] = value
