"""The Engine against its peers, with gate and whiteness on and ids looked up."""

from collections.abc import Iterator

from benchmarks import peers
from benchmarks.harness import Figure, report, speedup
from benchmarks.workload import engine_trial, settled_engine


def figures() -> Iterator[Figure]:
    plain = engine_trial(*settled_engine())
    yield speedup("maneuver against a bare FilterPy Kalman loop", plain, peers.filterpy_kalman())
    yield speedup("maneuver against simdkalman's bare predict and update", plain, peers.simdkalman())
    lagged = engine_trial(*settled_engine(lag=10), kinds=("estimate", "smoothed"))
    yield speedup("maneuver, lag 10, against FilterPy's fixed-lag smoother", lagged, peers.filterpy_fixed_lag(10))


if __name__ == "__main__":
    report(figures())
