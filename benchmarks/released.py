"""The first release, taken from git, as a peer."""

import compileall
import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

COMMIT = "b333e92"
ROOT = Path(__file__).resolve().parent.parent
_PACKAGES = ("service", "clients", "protocols")


@contextmanager
def environment_of(commit: str | None) -> Iterator[dict[str, str]]:
    """In which Python imports that commit, or the working tree, as installed, with an empty kernel cache."""
    with tempfile.TemporaryDirectory() as folder:
        tree = ["git", "archive", commit] if commit else ["tar", "c", "--exclude=__pycache__"]
        archive = subprocess.run([*tree, *_PACKAGES], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        compileall.compile_dir(folder, quiet=1)
        path = os.pathsep.join(f"{folder}/{name}" for name in _PACKAGES)
        yield {**os.environ, "PYTHONPATH": path, "NUMBA_CACHE_DIR": f"{folder}/cache"}
