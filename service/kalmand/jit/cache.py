"""Machine code on disk, named after all that it was made from.

Numba's own cache goes by the time of one file, dies on a damaged entry, ignores a folder that it cannot write to, and
loads all of its compiler before it reads anything. This one takes its place.
"""

import hashlib
import os
import pickle
import re
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from kalmand.jit.linking import prepare_to_load

_IMPORT = re.compile(
    r"^from (kalmand\.(?:jit|estimation|tracking)[\w.]*|kalmand_protocols\.vocabulary) import (.*)", re.MULTILINE
)
_CHECKSUM_BYTES = 32


def folders() -> list[Path]:
    """Where to look, in order. The first that can be written takes what is compiled."""
    own = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(__file__).with_name("__pycache__")) / "kernels"
    if os.environ.get("NUMBA_CACHE_DIR") and _can_write(own):
        return [own]
    return [own, Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "kalmand" / "kernels"]


def writable_folder() -> Path | None:
    return next(filter(_can_write, folders()), None)


def _can_write(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


class CodeFile(NullCache):  # type: ignore[misc]
    """One function's machine code, in the form that Numba's dispatchers ask for it."""

    def __init__(self, name: str, made_from: str) -> None:
        self.key = hashlib.sha256(f"{_platform()} {name} {made_from}".encode()).hexdigest()[:20]
        self.name = f"{name}-{self.key}.code"

    def read(self) -> bytes | None:
        """None if it is absent or damaged."""
        for folder in folders():
            with suppress(OSError):
                stored = (folder / self.name).read_bytes()
                if hashlib.sha256(stored[_CHECKSUM_BYTES:]).digest() == stored[:_CHECKSUM_BYTES]:
                    return stored[_CHECKSUM_BYTES:]
        return None

    def load_overload(self, _signature: Any, context: Any) -> Any:
        if (stored := self.read()) is None:
            return None
        prepare_to_load(context)
        return CompileResult._rebuild(context, *pickle.loads(stored))

    def save_overload(self, _signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals or (folder := writable_folder()) is None:
            return
        payload = serialize.dumps(compiled._replace(type_annotation="")._reduce())
        with (
            suppress(OSError),
            tempfile.TemporaryDirectory(dir=folder) as aside,
        ):
            Path(aside, self.name).write_bytes(hashlib.sha256(payload).digest() + payload)
            Path(aside, self.name).replace(folder / self.name)


@cache
def _platform() -> str:
    processor = cpu_target.target_context.codegen().magic_tuple()
    return f"{sys.implementation.cache_tag} {numba.__version__} {processor} {numba.config.BOUNDSCHECK}"


@cache
def _source(module: str) -> str:
    path = getattr(sys.modules.get(module), "__file__", None)
    return Path(path).read_text(encoding="utf-8") if path else ""


@cache
def _imports(module: str) -> list[str]:
    named = [
        f"{package}.{name.strip()}" if name else package
        for package, names in _IMPORT.findall(_source(module))
        for name in ("", *names.split(","))
    ]
    return [name for name in named if name in sys.modules]


@cache
def sources_of(module: str) -> str:
    """The text of a module and of all the kernels' modules that it imports, so that a change in a callee counts."""
    seen, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            waiting += _imports(name)
    return "".join(_source(name) for name in sorted(seen))
