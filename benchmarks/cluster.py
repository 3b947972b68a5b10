"""CPU time per measurement in a cluster's gateway, servers and workers beside one daemon, and failover times."""

import signal
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.harness import SEEDED, TIME, Figure, report
from kalmand_clients import Publisher, Subscriber
from kalmand_protocols import Batch
from tests.cluster.rig import PATIENCE, Rig, Traffic
from tests.support import DaemonProcess, wait_until

TRACKS, BATCH, STEPS, WARM_STEPS = 10_000, 1_000, 100, 20
SETTINGS = {"filter": "maneuver", "q": 1.0, "sigma": 10.0}
TOPICS = ["estimate", "gate"]


def _batches(steps: range) -> list[Batch]:
    """Times are irregular, so that no two tracks have the same covariance, which would compress too well."""
    rng, ids = np.random.default_rng(steps.start), [f"track{number}" for number in range(TRACKS)]
    return [
        Batch(ids[first : first + BATCH], t := step + rng.uniform(0, 0.5, BATCH), rng.normal(50 * t, 10, (3, BATCH)).T)
        for step in steps
        for first in range(0, TRACKS, BATCH)
    ]


def _stream(server: Any, batches: list[Batch]) -> None:
    """As fast as it is taken, until the last verdict is back."""

    def send() -> None:
        with Publisher(server.measurements, timeout=PATIENCE) as publisher:
            for batch in batches:
                publisher.send_batch(batch)

    with Subscriber(server.results, [f"{kind}/" for kind in TOPICS]) as subscriber, ThreadPoolExecutor() as pool:
        sending, left = pool.submit(send), len(batches) * BATCH
        while left:
            result = subscriber.receive(PATIENCE)
            if result is None or result.missed:
                raise RuntimeError("results were lost, so the figures would be wrong")
            left -= len(result["id"]) if result.kind == "gate" else 0
        sending.result()


def _round_trip(server: Any) -> float:
    """The median milliseconds from a single measurement to its verdict, with nothing else going on."""
    seconds = []
    with Subscriber(server.results, "gate/") as subscriber, Publisher(server.measurements) as publisher:
        for t in range(200):
            begun = time.perf_counter()
            publisher.send(id="alone", t=float(t), z=[0.0])
            subscriber.receive(PATIENCE)
            seconds.append(time.perf_counter() - begun)
    return float(np.median(seconds)) * 1e3


def _cpu(processes: list[Any]) -> float:
    return float(sum(sum(psutil.Process(each.pid).cpu_times()[:4]) for each in processes))  # with snapshot writers


def _costs(server: Any, groups: dict[str, list[Any]]) -> dict[str, float]:
    """Microseconds of each group's CPU time for a measurement."""
    _stream(server, _batches(range(WARM_STEPS)))
    batches = _batches(range(WARM_STEPS, WARM_STEPS + STEPS))
    before = {name: _cpu(group) for name, group in groups.items()}
    _stream(server, batches)
    return {name: (_cpu(group) - before[name]) / (STEPS * TRACKS) * 1e6 for name, group in groups.items()}


def _cpu_figures(folder: Path) -> Iterator[Figure]:
    sizes = {"journal_bytes": 2**28, "results_bytes": 2**27, "snapshot_interval": 3600.0}  # measured apart
    with Rig(folder, 3, defaults=SETTINGS, cluster={"topics": TOPICS, **sizes}) as rig:
        daemon = DaemonProcess(folder, "--config", rig.path).start()
        try:
            alone = _costs(daemon, {"daemon": [daemon.process]})["daemon"]
            trip_alone = _round_trip(daemon)
        finally:
            daemon.kill()
        yield Figure("cluster: CPU a measurement, one daemon", alone, "µs", noise=TIME)
        gateway, workers = rig.add_gateway(), [rig.add_worker().process for _ in range(2)]
        rig.settle(gateway)
        groups = {"gateway": [gateway.process], "3 servers": list(rig.servers.processes.values()), "workers": workers}
        for name, cost in _costs(gateway, groups).items():
            yield Figure(
                f"cluster: CPU a measurement, {name}",
                cost,
                "µs",
                noise=TIME,
                detail=f"{cost / alone:.2f} times the daemon",
            )
        for kind, size in rig.stored_bytes().items():
            yield Figure(f"cluster: {kind} stored a measurement", size / ((WARM_STEPS + STEPS) * TRACKS), "bytes")
        trip = _round_trip(gateway)
        yield Figure(
            "cluster: round trip of one measurement",
            trip,
            "ms",
            noise=TIME,
            detail=f"the daemon's is {trip_alone:.2g} ms",
        )
        yield from _snapshot_figures(rig, groups["3 servers"])


def _snapshot_figures(rig: Rig, servers: list[Any]) -> Iterator[Figure]:
    """A worker that is stopped writes a snapshot of each partition."""
    shares = {
        worker: worker.log.count("handed over") + worker.metric("kalmand_partition_owned") for worker in rig.workers
    }
    in_servers, in_workers = -_cpu(servers), -_cpu([worker.process for worker in shares])
    for worker in shares:
        worker.process.terminate()

    def all_written() -> bool:
        nonlocal in_workers
        for worker in [worker for worker, share in shares.items() if worker.log.count("handed over") >= share]:
            in_workers += _cpu([worker.process])
            del shares[worker]
        return not shares

    wait_until(all_written, PATIENCE)
    in_servers += _cpu(servers)
    yield Figure("cluster: CPU a track's snapshot, workers", in_workers / TRACKS * 1e6, "µs", noise=TIME)
    yield Figure("cluster: CPU a track's snapshot, 3 servers", in_servers / TRACKS * 1e6, "µs", noise=TIME)
    yield Figure("cluster: snapshot stored a track", rig.newest_snapshot_bytes() / TRACKS, "bytes", noise=SEEDED)


def _failover_figures(folder: Path) -> Iterator[Figure]:
    with Rig(folder, 3, defaults=SETTINGS) as rig:
        gateway = rig.add_gateway()
        for _ in range(3):
            rig.add_worker()
        for name, number in (
            ("worker killed", signal.SIGKILL),
            ("worker paused", signal.SIGSTOP),
            ("server killed", 0),
        ):
            rig.settle(gateway)
            victim = rig.workers.pop().process if number else rig.servers.processes[rig.leader()]
            with Traffic(gateway, name, targets=200) as traffic:
                traffic.flow(40)
                victim.send_signal(number or signal.SIGKILL)
                traffic.flow()
            yield Figure(f"cluster: longest wait for a verdict, {name}", traffic.longest_wait, "s", noise=TIME)


def figures() -> Iterator[Figure]:
    for measure in (_cpu_figures, _failover_figures):
        with tempfile.TemporaryDirectory() as folder:
            yield from measure(Path(folder))


if __name__ == "__main__":
    report(figures())
