"""The accuracy table of docs/choosing-a-filter.md: `python -m benchmarks.accuracy_table [FILTER ...]`.

It has the sampling, the noise and the baseline of ../shared/checks/accuracy.py, and runs in this process.
"""

import runpy
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kalmand import Batch, Engine
from kalmand.analysis.tuning import tune
from kalmand.config import Config
from kalmand.estimation.filters import FILTERS
from kalmand.estimation.parts import Floats

SHARED = Path(__file__).resolve().parents[2] / "shared"


@dataclass(frozen=True)
class Case:
    batch: Batch
    truth: Floats
    sigma: float
    best: float
    tuned_q: float


def cases(check: dict[str, Any]) -> Iterator[Case]:
    paths = [np.loadtxt(file, delimiter=",", skiprows=1) for file in sorted((SHARED / "data/paths").glob("*.csv"))]
    rng = np.random.default_rng(0)
    for dt, sigma in check["SENSORS"]:
        for path in paths:
            t, truth = path[::dt, 0], path[::dt, 1:]
            batch = Batch.of(id=["a"] * len(t), t=t, z=truth + rng.normal(0, sigma, truth.shape))
            q, _ = tune(batch, Config.of({"defaults": {"sigma": sigma}}), known=["sigma"]).estimates["q"]
            yield Case(batch, truth, sigma, check["best_fixed_filter"](batch.z, truth, dt, sigma), q)


def main(names: list[str]) -> None:
    check = runpy.run_path(str(SHARED / "checks/accuracy.py"))
    found = list(cases(check))
    by_cells: dict[str, list[str]] = {}
    for name in names or FILTERS:
        if "plane" not in Engine(filter=name).plans:
            by_cells.setdefault("does not run in the plane | |", []).append(f"`{name}`")
            continue
        cells = []
        for given in range(3):
            ratios = []
            for case in found:
                settings: dict[str, Any] = dict([("sigma", case.sigma), ("q", case.tuned_q)][:given])
                rows = Engine(filter=name, **settings).process(case.batch).verdicts
                assert rows is not None
                ratios.append(check["rmse"](rows.state[:, :2], case.truth) / case.best)
            cells.append(f"{np.mean(ratios):.2f} ({np.max(ratios):.2f})")
        by_cells.setdefault(" | ".join(cells), []).append(f"`{name}`")
    print("| filter | nothing given | sigma given | sigma given, q from `tune` |\n|---|---|---|---|")
    for row, equals in by_cells.items():
        print(f"| {', '.join(equals)} | {row} |")


if __name__ == "__main__":
    main(sys.argv[1:])
