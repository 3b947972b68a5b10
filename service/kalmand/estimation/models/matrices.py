"""Matrices and state names as a configuration writes them."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from kalmand.estimation.interface import MOST_STATES
from kalmand.estimation.options import ConfigError
from kalmand.estimation.parts import Floats


def _as_lists(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_as_lists(item) for item in value] if isinstance(value, list | tuple) else value


Written = Annotated[Any, BeforeValidator(_as_lists)]
"""A number, a list or a list of rows. `Matrices` checks it."""

_TERM = re.compile(r"\s*(?P<sign>[-+]?)\s*(?:(?P<factor>[\d.]+(?:[eE][-+]?\d+)?)\s*\*\s*)?(?P<name>[^\W\d]\w*)\s*")
_LARGEST = 1e60
_TAKEN = ("id", "t", "status", "nis", "maneuver", "whiteness_p")


class Matrices:
    """Reads the keys of one table. An entry is a number, or a parameter as in "drag", "-drag" or "0.5*drag"."""

    def __init__(self, where: str, parameters: Mapping[str, float] | None = None) -> None:
        self.where, self.parameters = where, parameters or {}

    def matrix(self, key: str, value: Any, rows: int | None = None, columns: int | None = None) -> Floats:
        """A flat list is one row, or one column where only that fits."""
        array = self._numbers(key, value)
        if array.ndim < 2:
            is_column = rows == array.size and columns in (None, 1)
            array = array.reshape((-1, 1) if is_column else (1, -1))
        if rows not in (None, array.shape[0]) or columns not in (None, array.shape[1]):
            wanted = " and ".join(f"{count} {side}" for count, side in ((rows, "rows"), (columns, "columns")) if count)
            raise self.refuse(key, f"is {array.shape[0]} × {array.shape[1]}, and should have {wanted}")
        return array

    def vector(self, key: str, value: Any, size: int) -> Floats:
        """One number stands for all."""
        array = self._numbers(key, value)
        if array.shape not in ((), (size,)):
            raise self.refuse(key, f"should be one number, or a list of {size}")
        return np.full(size, array)

    def square(self, key: str, value: Any, size: int) -> Floats:
        """A number or a flat list is the diagonal."""
        if self._numbers(key, value).ndim < 2:
            return np.diag(self.vector(key, value, size))
        return self.matrix(key, value, size, size)

    def covariance(self, key: str, value: Any, size: int) -> Floats:
        array = self.square(key, value, size)
        scale = np.sqrt(np.where(np.diag(array) > 0, np.diag(array), 1.0))
        correlation = array / np.outer(scale, scale)
        if abs(correlation - correlation.T).max() > 1e-9:
            raise self.refuse(key, "is a covariance, so it should be symmetric")
        if np.diag(array).min() < 0 or np.linalg.eigvalsh(correlation)[0] < -1e-9:
            raise self.refuse(key, "is a covariance, so it should have no negative eigenvalue")
        return (array + array.T) / 2

    def names(self, key: str, names: Sequence[str]) -> tuple[str, ...]:
        if not 0 < len(names) <= MOST_STATES:
            raise self.refuse(key, f"has {len(names)} states, and should have 1 to {MOST_STATES}")
        for name in names:
            if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w{0,63}", name):
                raise self.refuse(key, f"has {name!r}; a name is a letter, then letters, digits or '_'")
            if name in _TAKEN or name.startswith(("sigma_", "smoothed_")) or names.count(name) > 1:
                raise self.refuse(key, f"has {name!r}, which is the name of another column of the results")
        return tuple(names)

    def refuse(self, key: str, reason: str) -> ConfigError:
        return ConfigError(f"{self.where}.{key} {reason}")

    def _numbers(self, key: str, value: Any) -> Floats:
        value = _as_lists(value)
        if not isinstance(value, list):
            return np.array(self._entry(key, value))
        if value and not any(isinstance(row, list) for row in value):
            return np.array([self._entry(key, entry) for entry in value])
        if not value or not all(isinstance(row, list) and row and len(row) == len(value[0]) for row in value):
            raise self.refuse(key, "should be a list of rows of equal length")
        return np.array([[self._entry(key, entry) for entry in row] for row in value])

    def _entry(self, key: str, entry: Any) -> float:
        if isinstance(entry, int | float) and not isinstance(entry, bool) and abs(entry) <= _LARGEST:
            return float(entry)
        term = _TERM.fullmatch(entry) if isinstance(entry, str) else None
        if term and term["name"] in self.parameters:
            try:
                return float(term["sign"] + (term["factor"] or "1")) * self.parameters[term["name"]]
            except ValueError:
                pass
        known = f", or a multiple of one of {', '.join(self.parameters)}" if self.parameters else ""
        raise self.refuse(key, f"has the entry {entry!r}, which should be a finite number{known}")
