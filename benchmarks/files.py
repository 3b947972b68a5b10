"""`kalmand run` on a file in time order, and on one ten times as large: its time and its peak memory."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Figure, report

_KALMAND = [sys.executable, "-m", "kalmand"]
_TARGETS = 200


def _run(path: Path) -> tuple[float, float]:
    """Seconds of processor time, and peak megabytes."""
    words = [*_KALMAND, "run", str(path), "--filter", "maneuver", "--sigma", "30", "--lag", "5"]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(words)} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        paths = {seconds: Path(folder, f"{seconds}.csv") for seconds in (2, 1000, 10_000)}
        for seconds, path in paths.items():
            flags = ["--targets", str(_TARGETS), "--duration", str(seconds), "--out", str(path)]
            subprocess.run([*_KALMAND, "simulate", *flags], check=True)
        _run(paths[2])  # fills the kernel cache
        (start, _), (small, small_peak), (large, large_peak) = map(_run, paths.values())
    detail = f"{large:.1f} s against {small:.1f} s, each with {start:.1f} s to start"
    yield Figure("run: time for 2 million rows over 200,000", large / small, detail=detail)
    detail = f"{large_peak:.0f} MB against {small_peak:.0f} MB"
    yield Figure("run: peak memory for 2 million rows over 200,000", large_peak / small_peak, detail=detail)


if __name__ == "__main__":
    report(figures())
