"""Loading a user's Python file, trying its functions, and compiling them."""

import inspect
import re
import traceback
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from kalmand.estimation.models.functions import FUNCTION
from kalmand.estimation.options import ConfigError
from kalmand.estimation.parts import Floats
from kalmand.jit.user_functions import Unsupported, compile_function

_ARGUMENTS = ("t", "dt", "p", "u")
_NOISE = re.compile(r"Failed in \w+ mode pipeline|Internal error|During:|Pass \w+")


class PythonFile:
    def __init__(self, path: Path, source: bytes) -> None:
        self.path, self._source = path, source
        self.names: dict[str, Any] = {"__name__": "kalmand_model", "__file__": str(path)}
        self._compiled: dict[tuple[str, tuple[str, ...]], Any] = {}
        try:
            exec(compile(source, str(path), "exec", dont_inherit=True), self.names)
        except SyntaxError as error:
            raise self._error(error.lineno, error.msg) from None
        except (Exception, SystemExit) as error:
            raise self._raised(error) from None

    def has(self, name: str) -> bool:
        return isinstance(self._plain(name), FunctionType)

    def arguments(self, name: str) -> list[str]:
        """What a function takes after the state."""
        function = self._plain(name)
        given = list(inspect.signature(function).parameters)
        if not given or not set(given[1:]) <= set(_ARGUMENTS):
            reason = f"{name}({', '.join(given)}) should take the state, then any of t, dt and p, or u"
            raise self._error(function.__code__.co_firstlineno, reason)
        return given[1:]

    def trial(
        self, name: str, x: Floats, parameters: Mapping[str, float], *shapes: tuple[int, ...], inputs: int = 0
    ) -> Floats:
        """Call a function once as plain Python. Its result must have one of the shapes, if any are given."""
        values = {"t": np.float64(0), "dt": np.float64(1), "p": SimpleNamespace(**parameters), "u": np.zeros(inputs)}
        function, arguments = self._plain(name), [values[argument] for argument in self.arguments(name)]
        if "u" in self.arguments(name) and not inputs:
            reason = (
                f"{name} should take the state, then any of t, dt and p; u is for the motion of a model with `inputs`"
            )
            raise self._error(function.__code__.co_firstlineno, reason)
        try:
            with np.errstate(all="ignore"):
                returned = function(x.copy(), *arguments)
        except (Exception, SystemExit) as error:
            raise self._raised(error, f"{name} fails at the initial state: ") from None
        line = function.__code__.co_firstlineno
        try:
            result = np.asarray(returned)
        except ValueError:
            result = np.asarray(None)
        if result.dtype.kind not in "fiu" or result.ndim > 2 or not result.size:
            raise self._error(line, f"{name} should return a number, or a tuple or array of them")
        if shapes and result.squeeze().shape not in [np.empty(shape).squeeze().shape for shape in shapes]:
            got, wanted = (" × ".join(map(str, shape or (1,))) for shape in (result.shape, shapes[0]))
            raise self._error(line, f"{name} returns {got} numbers, and should return {wanted}")
        return result.astype(np.float64)

    def address(self, name: str, parameters: tuple[str, ...]) -> int:
        """Of the function as a `FUNCTION`, or 0. Its parameters are these in order, then u's address and size."""
        if not self.has(name):
            return 0
        if (name, parameters) not in self._compiled:
            arguments = self.arguments(name)
            try:
                self._compiled[name, parameters] = compile_function(
                    self._source, self.names, name, arguments, parameters, FUNCTION.signature
                )
            except Exception as error:  # Numba raises built-in kinds as well as its own
                raise self._not_compiled(name, error) from None
        return int(self._compiled[name, parameters].address)

    def _plain(self, name: str) -> Any:
        return getattr(self.names.get(name), "py_func", self.names.get(name))

    def _not_compiled(self, name: str, error: Exception) -> ConfigError:
        text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        place = re.search(rf'File "[^"]*{re.escape(self.path.name)}", line (\d+)', text)
        reasons = [line.strip() for line in text.splitlines() if line.strip() and not _NOISE.match(line.strip())]
        reason = " ".join(reasons[: 2 if reasons and reasons[0].endswith(":") else 1])[:300] or type(error).__name__
        advice = "; a model may use numbers, tuples, arrays, math and most of NumPy" * isinstance(error, Unsupported)
        line = int(place[1]) if place else self._plain(name).__code__.co_firstlineno
        return self._error(line, f"{name} cannot be compiled: {reason}{advice}")

    def _raised(self, error: BaseException, prefix: str = "") -> ConfigError:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(self.path)
        ]
        return self._error(lines[-1] if lines else None, f"{prefix}{type(error).__name__}: {error}")

    def _error(self, line: int | None, reason: str) -> ConfigError:
        return ConfigError(f"{self.path}{f', line {line}' if line else ''}: {reason}")


def load(path: Path, key: str) -> PythonFile:
    """A file is run, and each of its functions compiled, once for as long as its text stays the same."""
    try:
        source = path.read_bytes()
    except (OSError, ValueError) as error:
        raise ConfigError(f"{key}: cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if source[:2] in (b"\xff\xfe", b"\xfe\xff"):
        source = source.decode("utf-16", "replace").encode()
    return _loaded(path, source)


_loaded = cache(PythonFile)
