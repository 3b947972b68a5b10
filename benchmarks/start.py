"""The time to the first result of `kalmand run` on two rows, over that of the first release."""

import statistics
import subprocess
import sys
from collections.abc import Iterator

from benchmarks.harness import Figure, timed
from benchmarks.released import COMMIT, environment_of

_ROUNDS = 3


def seconds(environment: dict[str, str]) -> float:
    words, rows = [sys.executable, "-m", "kalmand", "run", "-"], b"t,x,y\n0,0,0\n1,1,1\n"
    return timed(lambda: subprocess.run(words, input=rows, env=environment, check=True, capture_output=True), 1)


def figures() -> Iterator[Figure]:
    first, later = [], []
    for _ in range(_ROUNDS):
        with environment_of(None) as ours, environment_of(COMMIT) as released:
            first.append((seconds(ours), seconds(released)))
            later += [(seconds(ours), seconds(released)) for _ in range(_ROUNDS)]
    for name, pairs, most in (("first start, empty cache", first, 0.5), ("a later start", later, 0.7)):
        own, other = map(statistics.median, zip(*pairs, strict=True))
        yield Figure(
            f"{name}, over the first release's",
            statistics.median(ours / theirs for ours, theirs in pairs),
            at_most=most,
            detail=f"{own:.3g} s against {other:.3g} s",
        )
