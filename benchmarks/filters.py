"""What a measurement costs with each filter's default settings, as a multiple of its cost with `kalman`."""

import re
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import ROOT, TIME, Figure, report, timed
from benchmarks.nonlinear import RADAR, looks
from kalmand import Batch, Engine, KalmandError
from kalmand.estimation.filters import FILTERS

_ROWS, _FEW_ROWS, _ROUNDS = 10_000, 200, 5
_SLOW = ("particle", "grid")


def cost(name: str, batch: Batch, config: dict[str, Any]) -> float:
    """The median of interleaved runs, after one to compile."""

    def seconds(each: str) -> float:
        engine, rows = Engine(config, filter=each), batch.take(slice(_FEW_ROWS if each in _SLOW else _ROWS))
        engine.process(rows.take(slice(10)))
        rest = rows.take(slice(10, None))
        return timed(lambda: engine.process(rest), len(rest))

    return statistics.median([seconds(name) / seconds("kalman") for _ in range(_ROUNDS + 1)][1:])


def stated_costs() -> dict[str, float]:
    """From the table of docs/filters.md. It rounds them to whole numbers, so they have the noise of a time."""
    page = (ROOT / "docs" / "filters.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.+?) \| .* \| (\d+)(?:, \d+)? \|$", page, re.M)
    return {name: float(value) for names, value in rows for name in re.findall(r"`(.+?)`", names)}


def figures() -> Iterator[Figure]:
    stated, t = stated_costs(), np.arange(float(_ROWS))
    positions = 10 * t[:, np.newaxis] + np.random.default_rng(1).normal(size=(_ROWS, 3))
    for name in FILTERS:
        axes = 1 if name == "grid" else 3
        plain = cost(name, Batch.of(id=["a"] * _ROWS, t=t, z=positions[:, :axes]), {})
        try:
            radar = (
                f"{cost(name, Batch.of(id=['a'] * _ROWS, t=t, z=looks(_ROWS), sensor='radar'), RADAR):.3g} on a radar"
            )
        except KalmandError:
            radar = ""
        title = f"cost of {name} over kalman, {axes}-D positions"
        yield Figure(title, plain, noise=TIME, stated=stated.get(name), detail=radar)


if __name__ == "__main__":
    report(figures())
