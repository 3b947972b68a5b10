"""Figures, judged by what the manual says of them. Each benchmark module has `figures()`, which yields `Figure`s."""

import re
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
Trial = Callable[[], float]
"""Does some work, and returns its cost: usually seconds for each unit of it."""

SEEDED, RATIO, TIME = 1.1, 1.35, 2.0
"""The noise of each kind of figure, as a factor. docs/performance.md gives the reasons."""


def stated_figures() -> dict[str, float]:
    """The rows of the manual's tables whose first cell names a figure, and whose second is its value."""
    page = (ROOT / "docs" / "performance.md").read_text(encoding="utf-8")
    return {name: float(value.replace(",", "")) for name, value in re.findall(r"^\| (.+?) \| (\d[\d,.]*)", page, re.M)}


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str = "times"
    more_is_better: bool = False
    noise: float = RATIO
    stated: float | None = None
    """For a figure that the manual has elsewhere than in a row of docs/performance.md."""
    detail: str = ""

    def is_worse_than(self, stated: float) -> bool:
        return not (self.value * self.noise >= stated if self.more_is_better else self.value <= stated * self.noise)


def timed(work: Callable[[], object], units: int) -> float:
    """Seconds for each unit."""
    begun = time.perf_counter()
    work()
    return (time.perf_counter() - begun) / units


def speedup(name: str, ours: Trial, peer: Trial, rounds: int = 7) -> Figure:
    """The median of the peer's cost over ours, after one round to warm both."""
    costs = [(ours(), peer()) for _ in range(rounds + 1)][1:]
    own, other = (statistics.median(column) * 1e6 for column in zip(*costs, strict=True))
    ratio = statistics.median(theirs / mine for mine, theirs in costs)
    return Figure(name, ratio, more_is_better=True, detail=f"{own:.3g} µs against {other:.3g} µs")


def slowdown(name: str, ours: Trial, other: Trial, rounds: int = 7) -> Figure:
    figure = speedup(name, ours, other, rounds)
    return Figure(name, 1 / figure.value, detail=figure.detail)


def report(figures: Iterable[Figure]) -> bool:
    """Print each as it comes, beside the manual's. True if none is worse than that by more than its noise."""
    manual, holds = stated_figures(), True
    for figure in figures:
        stated = manual.get(figure.name, figure.stated)
        is_worse = stated is not None and figure.is_worse_than(stated)
        verdict = "not in the manual" if stated is None else f"{'WORSE than' if is_worse else 'manual:'} {stated:g}"
        print(f"{figure.name:<66} {figure.value:>9.3g} {figure.unit:<6} {verdict:<17} {figure.detail}", flush=True)
        holds &= not is_worse
    return holds
