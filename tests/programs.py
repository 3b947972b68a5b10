"""Programs that some tests run: outside ones that may be absent, and kalmand's own clients."""

import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest


def missing(reason):
    """Skip the test, or fail it where every program is meant to be installed."""
    (pytest.fail if os.environ.get("KALMAND_NO_SKIP") == "1" else pytest.skip)(reason)


def need(*names):
    """The path of the first of these programs that is installed."""
    return next(filter(None, map(shutil.which, names)), None) or missing(f"{names[0]} is not installed")


@contextmanager
def running(*words, **options):
    """A process with its output in pipes, which ends with the block."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
    with subprocess.Popen(list(map(str, words)), **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(20)
            finally:
                process.kill()
