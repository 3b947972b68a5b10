"""What alerts add to the daemon's work: 10,000 vessels at 1 Hz in a sea of 100 km, with 100 zones of 200 corners."""

import json
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import tomli_w

from benchmarks.harness import TIME, Figure, report
from kalmand import Batch, Engine
from kalmand_clients import Control, Publisher, Subscriber
from tests.support import DaemonProcess

TRACKS, BATCH_ROWS, SIDE = 10_000, 1000, 100_000.0
ALERTS = {"approach_distance": 100.0, "approach_time": 300.0, "zones": "zones.geojson"}
_METRES_A_DEGREE = np.array([111_250.0, 71_700.0])


def _degrees(metres: np.ndarray) -> np.ndarray:
    return [50.0, -10.0] + metres / _METRES_A_DEGREE


def _zones(random: np.random.Generator) -> str:
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    outline = np.column_stack([np.cos(angles), np.sin(angles)]) * (1000 + 200 * np.sin(7 * angles))[:, None]
    rings = [_degrees(centre + outline)[:, ::-1].tolist() for centre in random.uniform(0, SIDE, (100, 2))]
    features = [{"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}} for ring in rings]
    return json.dumps({"type": "FeatureCollection", "features": features})


def _sweeps(random: np.random.Generator) -> Iterator[list[Batch]]:
    ids, course = [f"{235_000_000 + number}" for number in range(TRACKS)], random.uniform(0, 2 * np.pi, TRACKS)
    position = random.uniform(0, SIDE, (TRACKS, 2))
    velocity = random.uniform(0, 10, (TRACKS, 1)) * np.column_stack([np.cos(course), np.sin(course)])
    for t in range(10**6):
        velocity += random.normal(0, 0.03, velocity.shape)
        position += velocity
        z = np.column_stack([_degrees(position + random.normal(0, 5, position.shape)), np.full(TRACKS, np.nan)])
        whole = Batch(ids, np.full(TRACKS, float(t)), z, geodetic=True)
        yield [whole.take(rows) for rows in np.split(random.permutation(TRACKS), TRACKS // BATCH_ROWS)]


class _Rig:
    def __init__(self, stack: ExitStack, folder: Path, name: str, profile: dict[str, object]) -> None:
        (folder / name).write_text(tomli_w.dumps({"profiles": {"geo": profile}}))
        self.server = DaemonProcess(folder, "--config", folder / name)
        stack.callback(self.server.kill)
        self._process = psutil.Process(self.server.start().process.pid)
        self._results = stack.enter_context(Subscriber(self.server.results, ["estimate/", "alert/"]))
        self._publisher = stack.enter_context(Publisher(self.server.measurements))

    def cost(self, sweeps: list[list[Batch]]) -> float:
        """The daemon's CPU seconds a sweep."""
        before = sum(self._process.cpu_times()[:2])
        for sweep in sweeps:
            waiting = sum(map(len, sweep))
            for batch in sweep:
                self._publisher.send_batch(batch)
            while waiting:
                result = self._results.receive(60)
                waiting -= len(result["id"]) if result.kind == "estimate" else 0
        return (sum(self._process.cpu_times()[:2]) - before) / len(sweeps)


def _heap_seconds(tracks: int, rounds: int = 30) -> float:
    """An Engine's time for a round in which every track is reviewed, with all of them moored within 200 m."""
    random = np.random.default_rng(0)
    engine = Engine(alerts={"approach_distance": 100.0, "interval": 1.0})
    ids, berths, costs = [f"{number}" for number in range(tracks)], random.uniform(0, 200, (tracks, 2)), []
    for t in range(rounds):
        batch, begun = Batch(ids, np.full(tracks, float(t)), random.normal(berths, 3)), time.thread_time()
        engine.process(batch)
        costs.append(time.thread_time() - begun)
    return statistics.median(costs[rounds // 3 :])


def figures(rounds: int = 7) -> Iterator[Figure]:
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        (folder / "zones.geojson").write_text(_zones(random))
        rigs = _Rig(stack, folder, "with.toml", {"alerts": ALERTS}), _Rig(stack, folder, "without.toml", {})
        source, costs = _sweeps(random), []
        for count in (60, *[20] * rounds):  # the first settles the filters
            sweeps = [next(source) for _ in range(count)]
            costs.append([rig.cost(sweeps) for rig in rigs])
        with Control(rigs[0].server.control) as control:
            active = control.status()["active_alert_count"]
    own, other = (statistics.median(column) * 1e3 for column in zip(*costs[1:], strict=True))
    added = statistics.median(100 * (mine / theirs - 1) for mine, theirs in costs[1:])
    detail = f"{own:.0f} ms a second against {other:.0f}; {active:,} alerts active"
    yield Figure("alerts on 10,000 tracks, added to the daemon's CPU", added, "%", noise=TIME, detail=detail)
    few, many = _heap_seconds(TRACKS // 10), _heap_seconds(TRACKS)
    detail = f"{1e3 * many:.0f} ms a round against {1e3 * few:.1f}"
    yield Figure("alerts on a heap of 10,000 moored tracks, over 1,000", many / few, detail=detail)


if __name__ == "__main__":
    report(figures())
