"""Inputs that are slow, deadly or too many for the memory, and senders whose gateway dies."""

import asyncio
import sys
import threading
import time

import numpy as np
import pytest

from kalmand import Batch, Engine
from kalmand.cluster.gateway.gateway import Gateway
from kalmand.cluster.local import Servers
from kalmand.cluster.worker.ledger import Ledger
from kalmand.cluster.worker.worker import Worker
from kalmand.serving import memory
from kalmand_clients import AsyncControl, AsyncPublisher, Control, Publisher, Subscriber
from kalmand_clients.sending import acknowledged
from tests.cluster.rig import PATIENCE, Rig, WorkerProcess, eventually
from tests.cluster.test_fencing import holds
from tests.cluster.test_operation import assert_state, running, send, steps, verdicts
from tests.daemon.test_delivery import SETTINGS, streaming, unbroken_run
from tests.support import wait_until

WORKER_THAT_DIES = """
import os, sys
from kalmand import Engine
from kalmand.cli.main import main
process = Engine.process
Engine.process = lambda engine, batch: os._exit(9) if "deadly" in batch.id else process(engine, batch)
main(sys.argv[1:])
"""


@pytest.mark.parametrize("is_scan", [False, pytest.param(True, marks=pytest.mark.soak)], ids=["batch", "scan"])
async def test_a_worker_keeps_its_lease_through_an_input_that_takes_longer(broker, config, monkeypatch, is_scan):
    process, expired = Engine.process, []
    monkeypatch.setattr(Engine, "process", lambda engine, batch: time.sleep(len(batch) / 400) or process(engine, batch))
    (batch,) = steps([0], tracks=1200)  # three leases long
    async with running(Gateway, config) as gateway, running(Worker, config) as worker:
        await eventually(lambda: gateway.relays[0].has_worker)
        await send(gateway, [Batch.of(t=0, z=batch.z) if is_scan else batch])
        while True:
            expired.append(0 not in (await worker._leases.read_members()).taken)
            if verdicts(gateway) == 1200:
                break
            await asyncio.sleep(0.02)
    assert len(expired) > 10 and not any(expired)


async def test_a_worker_keeps_a_partitions_last_figures_through_a_long_scan(broker, config, monkeypatch):
    process, entered, released = Engine.process, threading.Event(), threading.Event()

    def held(engine, batch):
        entered.set()
        released.wait(PATIENCE)
        return process(engine, batch)

    def counted():
        (family,) = (each for each in worker.collect_metrics() if each.name == "kalmand_measurements")
        return sum(sample.value for sample in family.samples)

    (batch,) = steps([0], tracks=100)
    async with running(Gateway, config) as gateway, running(Worker, config) as worker:
        await eventually(lambda: gateway.relays[0].has_worker)
        await send(gateway, [batch.take(slice(3))])
        await eventually(lambda: counted() == 3)
        monkeypatch.setattr(Engine, "process", held)
        try:
            await send(gateway, [Batch.of(t=1, z=batch.z)])
            await eventually(entered.is_set)
            assert counted() == 3
        finally:
            released.set()
        await eventually(lambda: counted() == 103)


async def test_only_an_input_that_an_owner_was_lost_on_is_set_aside(broker, layout):
    async def successor():
        await (ledger := Ledger(broker, layout.results(0), "any")).take_over(holds)
        return ledger

    await (await successor()).commit(b"answered", 5)
    assert not (await successor()).rulings.careful_until
    careful = await successor()
    assert careful.rulings.careful_until > 5 and not careful.rulings.set_aside
    careful.rulings.trying = [6, 1]
    await careful.commit(b"", 5)
    await (await successor()).commit(b"answered", 7)
    assert (await successor()).rulings.set_aside == [[6, 1]]


@pytest.mark.soak
def test_an_input_that_keeps_killing_its_worker_is_set_aside_with_verdicts(tmp_path):
    with Rig(tmp_path, defaults=SETTINGS, cluster={"partitions": 1, "lease": 1.0}) as rig:
        gateway, worker = rig.add_gateway(), WorkerProcess(tmp_path, "frail", "--config", rig.path)
        worker.words[:1] = sys.executable, "-c", WORKER_THAT_DIES
        rig._started.append(worker.start(wait=False))
        rig.workers.append(worker)
        rig.settle(gateway)
        with Subscriber(gateway.results, "gate/") as gate, Publisher(gateway.measurements, acknowledged=True) as sender:
            sender.send(id="a", t=0, z=[0])
            assert gate.receive(PATIENCE)["status"] == ["started"]
            sender.send(id=["deadly", "beside it"], t=1, z=[0, 0])
            sender.send(id="b", t=1, z=[0, 0])
            for _ in range(3):
                assert worker.process.wait(PATIENCE) == 9
                worker.start(wait=False)
            found = [gate.receive(PATIENCE) for _ in range(2)]
            assert [(each["id"], each["status"]) for each in found] == [
                (["deadly", "beside it"], ["refused"] * 2),
                (["b"], ["started"]),
            ]
            assert worker.metric("kalmand_set_aside_measurements_total") == 2 and "set aside 2" in worker.log
            worker.kill()
            worker.start(wait=False)  # its replay must pass over that input too
            sender.send(id="a", t=2, z=[0])
            assert gate.receive(PATIENCE)["status"] == ["accepted"]


async def test_a_later_owner_with_more_memory_refuses_what_the_first_refused(config, monkeypatch):
    monkeypatch.setattr(memory, "resident_bytes", lambda: 200 * 10**6)
    config = config.changed(cluster={"snapshot_interval": 3600.0})
    async with running(Gateway, config) as gateway:
        async with running(Worker, config.changed(limits={"memory": "210 MB"})) as worker:
            monkeypatch.setattr(worker, "_hand_over", lambda: asyncio.sleep(0))  # no snapshot, as when it is killed
            await send(gateway, steps([0, 1], tracks=6000))
            await eventually(lambda: verdicts(gateway) == 12_000)
        kept = gateway.status_counts()["started"]
        assert 500 < kept < 5000 and gateway.status_counts()["refused"] == 2 * (6000 - kept)
        async with running(Worker, config):
            taken = [batch.take(slice(kept)) for batch in steps([0, 1], tracks=6000)]
            await send(gateway, more := steps([2], tracks=6000))
            await eventually(lambda: verdicts(gateway) == 18_000)
            await assert_state(gateway, config, taken + more)


@pytest.mark.parametrize("kills", [2, pytest.param(20, marks=pytest.mark.soak)])
def test_an_acknowledged_sender_has_each_row_taken_once_when_its_gateway_is_killed(tmp_path, kills):
    with Rig(tmp_path, defaults=SETTINGS, cluster={"partitions": 3}) as rig:
        gateway = rig.add_gateway()
        rig.add_worker()
        rig.settle(gateway)
        with streaming(gateway, [1, 1, 40, 1, 300], acknowledged=True, queue=64) as sent:
            for _ in range(kills):
                wait_until(lambda: gateway.metric("kalmand_messages_total") > 200, PATIENCE)
                gateway.kill()
                gateway.start()
        with Control(gateway.control, timeout=PATIENCE) as control:
            wait_until(lambda: control.status()["received"] >= sum(sent), PATIENCE)
            found, wanted = control.snapshot()["profiles"]["plane"], unbroken_run(sent).snapshot()["plane"]
            assert control.status()["received"] == sum(sent)
    rows = [found["id"].index(identity) for identity in wanted["id"]]
    np.testing.assert_array_equal(found["state"][rows], wanted["state"])


async def test_acknowledged_messages_outlast_an_outage_that_sheds_the_others(config, tmp_path, monkeypatch):
    monkeypatch.setattr(acknowledged, "_REPEAT_SECONDS", 0.5)
    servers, batches = Servers(tmp_path, 1), steps(range(12), tracks=100)
    config = config.changed(cluster={"servers": servers.urls, "queue_bytes": 10_000, "shed_after": 0.0})
    servers.start()
    try:
        async with running(Gateway, config) as gateway, running(Worker, config):
            async with AsyncPublisher(gateway.config.daemon.measurements, acknowledged=True) as publisher:
                servers.processes[0].kill()
                for batch in batches[:6]:
                    await publisher.send_batch(batch)
                await eventually(lambda: not gateway.ingest.takes_stamped)
                for batch in batches[6:]:
                    await publisher.send_batch(batch)
                await eventually(lambda: gateway.ingest.repeated_messages)
                servers.start()
            await eventually(lambda: verdicts(gateway) == 1200)
            assert not gateway.status_counts()["refused"]
            await assert_state(gateway, config, batches)
    finally:
        servers.stop()


async def test_an_account_that_requires_stream_sizes(config, tmp_path):
    account = {"jetstream": {"max_bytes_required": True}, "users": [{"user": "kalmand", "password": "test"}]}
    servers = Servers(tmp_path, 1, {"accounts": {"TRACKING": account}, "no_auth_user": "kalmand"})
    config = config.changed(cluster={"servers": servers.urls, "partitions": 2, "snapshot_interval": 0.1})
    servers.start()
    try:
        async with running(Gateway, config) as gateway, running(Worker, config) as worker:
            await send(gateway, steps([0], tracks=10))
            await eventually(lambda: verdicts(gateway) == 10 and worker._shared.snapshots >= 4)
            async with AsyncControl(gateway.config.daemon.control) as control:
                assert (await control.status())["alerts"] == []
    finally:
        servers.stop()
