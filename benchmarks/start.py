"""The time to the first result of `kalmand run` on two rows."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.harness import TIME, Figure, timed

FIRST, LATER = "run: the first result, with an empty cache", "run: the first result of a later start"


def seconds(environment: dict[str, str]) -> float:
    words, rows = [sys.executable, "-m", "kalmand", "run", "-"], b"t,x,y\n0,0,0\n1,1,1\n"
    return timed(lambda: subprocess.run(words, input=rows, env=environment, check=True, capture_output=True), 1)


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        first, *later = (seconds({**os.environ, "NUMBA_CACHE_DIR": folder}) for _ in range(6))
    yield Figure(FIRST, first, "s", noise=TIME)
    yield Figure(LATER, statistics.median(later), "s", noise=TIME)
