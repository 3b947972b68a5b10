"""Outages, full streams, damaged snapshots, credentials and the commands."""

import asyncio
import shutil
import subprocess
import sys
from contextlib import asynccontextmanager

import numpy as np
import psutil
import pytest

from kalmand import Batch, Engine
from kalmand.cli.main import main
from kalmand.cluster.broker import Broker
from kalmand.cluster.gateway.gateway import Gateway
from kalmand.cluster.local import Servers, free_ports
from kalmand.cluster.stream_reader import last_message
from kalmand.cluster.worker.worker import Worker
from kalmand.serving.monitoring.logs import Complaints
from kalmand_clients import AsyncControl, AsyncSubscriber, Control, Publisher, Subscriber
from kalmand_protocols import KalmandError
from tests.cluster.rig import PATIENCE, eventually
from tests.support import DaemonProcess


@asynccontextmanager
async def running(kind, config):
    *ports, http = free_ports(4)
    sockets = dict(zip(("measurements", "results", "control"), (f"tcp://127.0.0.1:{n}" for n in ports), strict=True))
    process = kind(config.changed(daemon={**sockets, "http": f"127.0.0.1:{http}"}))
    task = asyncio.create_task(process.run(handle_signals=False))
    try:
        await eventually(lambda: task.done() or not process.why_not_ready())
        yield process
    finally:
        process.stopping.set()
        await task


def steps(times, tracks=2000):
    ids, rng = [f"track {number}" for number in range(tracks)], np.random.default_rng(times[0])
    return [Batch.of(id=ids, t=float(t), z=rng.normal(t, 10, (tracks, 2))) for t in times]


async def send(gateway, batches):
    def run():
        with Publisher(gateway.config.daemon.measurements, timeout=PATIENCE) as publisher:
            for batch in batches:
                publisher.send_batch(batch)

    await asyncio.to_thread(run)


def verdicts(gateway):
    return sum(gateway.status_counts().values())


async def assert_state(gateway, config, batches):
    engine = Engine(config)
    for batch in batches:
        engine.process(batch)
    async with AsyncControl(gateway.config.daemon.control, timeout=PATIENCE) as control:
        found = (await control.snapshot())["profiles"]["plane"]
    np.testing.assert_array_equal(found["state"], engine.snapshot()["plane"]["state"])


async def test_twice_the_journals_size_passes_and_a_lost_snapshot_is_survived(broker, config, layout, caplog):
    config, batches = config.changed(cluster={"queue_bytes": 2**18, "topics": ["gate"]}), steps(range(130))
    config = config.changed(cluster={"results_bytes": 2**25, "shed_after": 600.0})
    async with running(Gateway, config) as gateway:
        sending = asyncio.create_task(send(gateway, batches))
        await eventually(lambda: "takes nothing" in (gateway.why_not_ready() or ""))  # no worker, so it fills
        assert gateway.journals[0].stored_rows + gateway.journals[0].waiting_rows < 200_000  # the rest is held back
        async with running(Worker, config):
            await sending
            await eventually(lambda: verdicts(gateway) == 260_000)
        assert (await broker.js.stream_info(layout.inputs(0).name)).state.first_seq > 1
        _, newest = (await last_message(broker, layout.results(0)))[1]["snapshots"]
        await (await broker.js.object_store(layout.snapshots(0))).delete(f"{newest['name']}.state")
        async with running(Worker, config):
            await send(gateway, more := steps([130]))
            await eventually(lambda: verdicts(gateway) >= 262_000)
            await assert_state(gateway, config, batches + more)
        assert verdicts(gateway) == 262_000
    assert "damaged or missing" in caplog.text


async def test_while_the_broker_is_away_the_queue_is_kept_and_the_rest_is_shed(config, tmp_path):
    servers, batches = Servers(tmp_path, 1), steps(range(12), tracks=100)
    config = config.changed(cluster={"servers": servers.urls, "queue_bytes": 10_000, "shed_after": 0.0})
    servers.start()
    try:
        async with (
            running(Gateway, config) as gateway,
            running(Worker, config) as worker,
            AsyncSubscriber(gateway.config.daemon.results, "gate/", timeout=PATIENCE) as subscriber,
        ):
            await send(gateway, batches[:1])
            await eventually(lambda: verdicts(gateway) == 100)
            servers.processes[0].kill()
            await eventually(lambda: gateway.why_not_ready() == worker.why_not_ready() == "no connection to NATS")
            journal = gateway.journals[0]
            for count, batch in enumerate(batches[1:-1], 1):
                await send(gateway, [batch])
                await eventually(lambda rows=100 * count: journal.waiting_rows + journal.shed_rows == rows)
            kept, shed = journal.waiting_rows // 100, journal.shed_rows
            assert kept and shed
            samples = [sample for family in gateway.collect_metrics() for sample in family.samples]
            assert [each.value for each in samples if each.name == "kalmand_shed_measurements_total"] == [shed]

            servers.processes[0].wait()
            servers.start()
            await eventually(lambda: not (gateway.why_not_ready() or worker.why_not_ready() or journal.waiting_rows))
            await send(gateway, batches[-1:])
            statuses = []
            while len(statuses) < 1200:
                statuses += (await subscriber.receive(PATIENCE))["status"]
            assert (len(statuses), statuses.count("refused")) == (1200, shed)
            await assert_state(gateway, config, batches[: 1 + kept] + batches[-1:])
    finally:
        servers.stop()


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
async def test_tls_and_a_password(config, tmp_path):
    cert, key, password = (str(tmp_path / name) for name in ("cert.pem", "key.pem", "password"))
    making = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*making.split(), *names, "-keyout", key, "-out", cert], check=True, capture_output=True)
    tls = {"cert_file": cert, "key_file": key, "ca_file": cert, "verify": True, "timeout": 30}
    servers = Servers(tmp_path, 1, {"tls": tls, "authorization": {"user": "ann", "password": "right", "timeout": 30}})
    good = {"user": "ann", "password_file": password, "tls_ca": cert, "tls_cert": cert, "tls_key": key}

    async def connect(text, *without):
        (tmp_path / "password").write_text(text + "\n")
        settings = {"servers": servers.urls} | {name: value for name, value in good.items() if name not in without}
        broker = Broker(config.changed(cluster=settings), Complaints(), "test", lambda: None)
        try:
            await asyncio.wait_for(broker.connect(), PATIENCE)
            return await broker.js.account_info()
        finally:
            await broker.close()

    servers.start()
    try:
        assert (await connect("right")).streams == 0
        with pytest.raises(KalmandError, match="Authorization"):
            await connect("wrong")
        with pytest.raises(KalmandError, match="CERTIFICATE_VERIFY_FAILED"):
            await connect("right", "tls_ca")
    finally:
        servers.stop()


def test_one_command_starts_a_cluster_and_takes_it_down(tmp_path):
    flags = ("--servers", 1, "--workers", 1, "--partitions", 2, "--filter", "maneuver", "--state-dir", tmp_path / "é d")
    cluster = DaemonProcess(tmp_path, *flags, command="cluster")
    try:
        children = psutil.Process(cluster.start().process.pid).children()
        with Subscriber(cluster.results, "gate/") as subscriber, Publisher(cluster.measurements) as publisher:
            publisher.send(id="a", t=0.0, z=[1.0, 2.0])
            assert subscriber.receive(2 * PATIENCE)["status"] == ["started"]
        with Control(cluster.control, timeout=PATIENCE) as control:
            assert control.snapshot()["profiles"]["plane"]["id"] == ["a"]
        assert cluster.stop() == 0
    finally:
        cluster.kill()
    assert len(children) == 2 and not any(child.is_running() for child in children)
    assert "Traceback" not in cluster.log


@pytest.mark.parametrize(
    ("table", "text"),
    [
        ("[cluster]\npartitions = 0", "cluster.partitions = 0"),
        ('[cluster]\nuser = "ann"', "go together"),
        ('[cluster]\ntls_ca = "absent.pem"', "no such file"),
        ('[cluster]\ntls_ca = "kalmand.toml"', "PEM"),
        ('[daemon]\nstate_dir = "state"', "keeps its state in NATS"),
    ],
)
def test_bad_settings_give_one_line(tmp_path, capsys, table, text):
    (tmp_path / "kalmand.toml").write_text(table)
    assert main(["gateway", "--filter", "kalman", "--config", str(tmp_path / "kalmand.toml")]) == 1
    assert text in capsys.readouterr().err


def test_without_the_extra_the_commands_say_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "nats", None)
    for name in [name for name in sys.modules if name.startswith("kalmand.cluster")]:
        monkeypatch.delitem(sys.modules, name)
    for command in ("gateway", "worker", "cluster"):
        assert main([command]) == 1
        assert "pip install 'kalmand[cluster]'" in capsys.readouterr().err


def test_without_a_server_the_command_says_where_its_makers_publish_it(monkeypatch, capsys, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    assert main(["cluster"]) == 1
    assert "https://github.com/nats-io/nats-server/releases" in capsys.readouterr().err
