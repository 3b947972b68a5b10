"""A daemon that serves before the kernels for scans, `refine` and reloads are compiled."""

import asyncio
import subprocess
import sys
import threading

import numpy as np
import pytest

from kalmand import Batch, Engine
from kalmand.daemon import daemon as daemon_module
from kalmand.daemon import slicing
from kalmand.jit.cache import folders
from kalmand_clients import Control, Publisher, Subscriber
from tests.support import wait_until

INPUTS = [
    {"id": "a", "t": 0, "z": [0, 0]},
    {"t": 1, "z": [[500, 500], [900, 0]]},
    {"id": "a", "t": 2, "z": [2, 0]},
    {"t": 3, "z": [[501, 500], [901, 0]]},
    {"id": "a", "t": 4, "z": [4, 0]},
]

WITH_THE_FIRST_KERNELS_ALONE = """
from kalmand import Batch, Engine
from kalmand.jit import pieces
from kalmand.serving.control.situation import describe_situation
from kalmand.serving.monitoring.tracking_metrics import tracking_metrics
from kalmand.serving.warming import warm_up_for_ids

warm_up_for_ids(engine := Engine(lag=2))
pieces.compiled = lambda function, *_: print("needed", function.__name__)
for t in (*range(30), 20.5):
    engine.process(Batch.of(id=[f"n{n}" for n in range(500)], t=t, z=[[t, 9 * n] for n in range(500)]))
    engine.process(Batch.of(id="g", t=t, lat=50.0, lon=t / 1e4))
engine.snapshot(), engine.predict(40), engine.picture(), engine.history("n0"), describe_situation(engine)
list(tracking_metrics({(name,): profile for name, profile in engine.profiles.items()}))
engine.annotate("n0", {"name": "first"}), engine.merge("n1", "n0"), engine.drop("n2")
engine.advance(5), engine.advance(1e6), engine.flush()
print("done")
"""


@pytest.fixture
def compiled(monkeypatch):
    """The later kernels take until this is set."""
    done = threading.Event()
    monkeypatch.setattr(daemon_module, "deferrable_kernels", lambda engine: ["a kernel"])
    monkeypatch.setattr(daemon_module, "compile_aside", lambda kernels: done.wait(240))
    yield done
    done.set()


def taken(running):
    return sum(running.status_counts().values())


def send_all(running):
    with Publisher(running.config.daemon.measurements) as publisher:
        for number, message in enumerate(INPUTS, 1):
            publisher.send(**message)
            wait_until(lambda: running.ingest.messages == number)  # noqa: B023


def test_the_first_kernels_are_all_that_ids_and_queries_need():
    done = subprocess.run([sys.executable, "-c", WITH_THE_FIRST_KERNELS_ALONE], capture_output=True, text=True)
    assert (done.stdout, done.returncode) == ("done\n", 0), done.stderr


def test_a_start_is_ready_before_it_compiles_for_refine(serve, tmp_path, monkeypatch):
    Engine(filter="kalman").warm()
    (cache := tmp_path / "cache" / "kernels").mkdir(parents=True)
    for file in folders()[0].glob("*.code"):
        if not file.name.startswith(("refine-", "read_pin-")):
            (cache / file.name).symlink_to(file)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache.parent))
    daemon = serve("--filter", "kalman")
    with Publisher(daemon.measurements) as publisher, Control(daemon.control, timeout=240) as control:
        publisher.send(id=["a"] * 3, t=[0, 1, 2], z=[0, 1, 2])
        wait_until(lambda: daemon.metric("kalmand_measurements_total") == 3)
        assert control.refine("a", 1.0)["ok"]
    assert daemon.log.index("ready:") < daemon.log.index("compiled 2 of 2") < daemon.log.index("all kernels are")
    assert len(list(cache.glob("refine-*.code"))) == 1


async def test_a_scan_waits_for_its_kernels_and_all_keeps_its_order(daemon, compiled):
    running = await daemon()
    engine, expected = Engine(running.config), []
    for message in INPUTS:
        expected += engine.process(Batch.of(**message)).gate["id"]

    def client():
        settings, ids = running.config.daemon, []
        with Subscriber(settings.results, "gate/") as gate, Control(settings.control) as control:
            wait_until(lambda: running.publisher.wants("gate/plane/"))
            send_all(running)
            assert control.status()["received"] == 1
            compiled.set()
            while len(ids) < len(expected):
                ids += gate.receive(240)["id"]
        return ids

    assert await asyncio.to_thread(client) == expected
    np.testing.assert_array_equal(running.engine.history("a")["state"], engine.history("a")["state"])


async def test_what_is_held_is_bounded_and_taken_in_the_end(daemon, compiled, monkeypatch):
    monkeypatch.setattr(slicing, "_MOST_HELD_ROWS", 6)
    running = await daemon()
    await asyncio.to_thread(send_all, running)
    assert running.inlets.is_paused and taken(running) == 1
    compiled.set()
    await asyncio.to_thread(wait_until, lambda: not running.inlets.is_paused, 240)
    assert taken(running) == 7


async def test_a_stop_loses_nothing_that_is_held(daemon, compiled):
    running = await daemon()
    await asyncio.to_thread(send_all, running)
    assert taken(running) == 1
    running.stopping.set()
    await running.task
    assert taken(running) == 7
