"""`python -m benchmarks.released [--commit COMMIT] [NAME ...]`: the working tree's time over an earlier commit's.

This is for judging a change. Nothing here is in the manual, and no figure can fail.
"""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager

from benchmarks import start
from benchmarks.harness import ROOT, Figure, Trial, slowdown
from kalmand_clients import Publisher, Subscriber
from tests.support import DaemonProcess, wait_until

COMMIT = "71f3e73"
_PACKAGES = ("service", "clients", "protocols")
_STARTS = 3
_SERVE = "serve: the first verdict, with an empty cache"
_TRIALS = {
    "auto": {
        "auto, nothing given": "ours(Engine())",
        "auto, lag 10": "ours(Engine(lag=10))",
    },
    "association": {
        "a scan of 1,000 targets": "Crowd(1000).cost",
        "a scan of 10,000 targets": "Crowd(10_000).cost",
        "20,000 detections in a 50 m blob": "heap(20_000, 50.0)",
    },
}
"""By module: expressions that make a trial there."""
NAMES = (*_TRIALS, "start")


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


@contextmanager
def _in_a_process(module: str, expression: str, environment: dict[str, str] | None) -> Iterator[Trial]:
    """The trial that `expression` makes, which is done there whenever it is asked."""
    code = (
        f"import sys\nfrom benchmarks.{module} import *\n"
        f"trial = {expression}\nfor _ in sys.stdin: print(trial(), flush=True)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, env=environment, **pipes) as process:

        def trial() -> float:
            print(file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield trial


def _trials(module: str, commit: str) -> Iterator[Figure]:
    with environment_of(commit) as environment:
        for name, expression in _TRIALS[module].items():
            with (
                _in_a_process(module, expression, None) as ours,
                _in_a_process(module, expression, environment) as theirs,
            ):
                yield slowdown(name, ours, theirs)


def _first_verdict(commit: str | None) -> float:
    """Seconds from the start of `serve`, with an empty cache."""
    with environment_of(commit) as environment, tempfile.TemporaryDirectory() as folder:
        daemon, begun = DaemonProcess(folder), time.perf_counter()
        try:
            daemon.start(environment=environment)
            with Publisher(daemon.measurements) as publisher, Subscriber(daemon.results, "gate/") as gate:
                wait_until(lambda: publisher.send(id="a", t=time.time(), z=[0, 0]) or gate.receive(0.05))
                seconds = time.perf_counter() - begun
            daemon.stop()
        finally:
            daemon.kill()
        return seconds


def _starts(commit: str) -> Iterator[Figure]:
    first, later, served = [], [], []
    for _ in range(_STARTS):
        with environment_of(None) as ours, environment_of(commit) as theirs:
            first.append((start.seconds(ours), start.seconds(theirs)))
            later += [(start.seconds(ours), start.seconds(theirs)) for _ in range(_STARTS)]
        served.append((_first_verdict(None), _first_verdict(commit)))
    for name, pairs in ((start.FIRST, first), (start.LATER, later), (_SERVE, served)):
        own, other = map(statistics.median, zip(*pairs, strict=True))
        ratio = statistics.median(mine / earlier for mine, earlier in pairs)
        yield Figure(name, ratio, detail=f"{own:.3g} s against {other:.3g} s")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.released", description=__doc__)
    parser.add_argument("names", nargs="*", choices=NAMES, help="which to run (default: all)")
    parser.add_argument("--commit", default=COMMIT, help=f"the one to compare with (default: {COMMIT})")
    args = parser.parse_args()
    for name in args.names or NAMES:
        for figure in _starts(args.commit) if name == "start" else _trials(name, args.commit):
            print(f"{figure.name:<48} {figure.value:>6.3g} times that of {args.commit}: {figure.detail}", flush=True)


if __name__ == "__main__":
    main()
