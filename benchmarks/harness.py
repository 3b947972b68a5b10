"""Ratios to a peer, from interleaved runs. Each benchmark module has `figures()`, which yields `Figure`s."""

import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

Trial = Callable[[], float]
"""Does some work, and returns its cost: usually seconds for each unit of it."""


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str = "times"
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )

    def __str__(self) -> str:
        target = (
            f"≥ {self.at_least:g}"
            if self.at_least is not None
            else ""
            if self.at_most is None
            else f"≤ {self.at_most:g}"
        )
        verdict = ("met" if self.met else "MISSED") if target else ""
        return f"{self.name:<58} {self.value:>9.3g} {self.unit:<6} {target:<7} {verdict:<6} {self.detail}"


def timed(work: Callable[[], object], units: int) -> float:
    """Seconds for each unit."""
    begun = time.perf_counter()
    work()
    return (time.perf_counter() - begun) / units


def speedup(name: str, ours: Trial, peer: Trial, at_least: float | None = None, rounds: int = 7) -> Figure:
    """The median of the peer's cost over ours, after one round to warm both."""
    costs = [(ours(), peer()) for _ in range(rounds + 1)][1:]
    own, other = (statistics.median(column) * 1e6 for column in zip(*costs, strict=True))
    ratio = statistics.median(theirs / mine for mine, theirs in costs)
    return Figure(name, ratio, at_least=at_least, detail=f"{own:.3g} µs against {other:.3g} µs")


def report(figures: Iterable[Figure]) -> bool:
    """Print each as it comes. True if every target was met."""
    met = True
    for figure in figures:
        print(figure, flush=True)
        met &= figure.met
    return met
