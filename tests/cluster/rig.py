"""A cluster of real processes on loopback, and a stream of targets to send through it while something breaks."""

import asyncio
import threading
import time
from collections import defaultdict
from contextlib import ExitStack

import nats
import numpy as np
import tomli_w

from kalmand import Engine
from kalmand.cluster.local import Servers, end
from kalmand_clients import Control, Publisher, Subscriber
from kalmand_clients.simulator import Scenario, simulate
from tests.support import KALMAND, DaemonProcess, wait_until

PATIENCE = 120


async def eventually(condition):
    """Poll a function, or a coroutine function, until it gives something true."""
    async with asyncio.timeout(2 * PATIENCE):
        while not (await value if asyncio.iscoroutine(value := condition()) else value):
            await asyncio.sleep(0.01)


class WorkerProcess(DaemonProcess):
    def __init__(self, folder, name, *flags):
        super().__init__(folder, command="worker")
        self.name = name
        self.words = [KALMAND, "worker", "--name", name, "--http", self.http, *map(str, flags)]


class Rig:
    """`tables` are those of the configuration file; `extra` goes into the servers' own."""

    def __init__(self, folder, servers=1, extra=None, program=None, **tables):
        self.folder, self.path = folder, folder / "kalmand.toml"
        self.servers = Servers(folder, servers, extra, program)
        small = {"journal_bytes": 2**25, "results_bytes": 2**25}
        self.tables = {**tables, "cluster": {"servers": self.servers.urls, **small, **tables.get("cluster", {})}}
        self.workers, self._started = [], []
        self.write()

    def write(self, **defaults):
        changed = {"defaults": self.tables.get("defaults", {}) | defaults}
        self.path.write_text(tomli_w.dumps(self.tables | changed))

    def __enter__(self):
        self.servers.start()
        Engine(self.tables).warm()  # so that with a cold cache the workers do not all compile
        return self

    def __exit__(self, *exception):
        for each in self._started:
            each.kill()
        for process in self.servers.processes.values():
            process.kill()
        end(self.servers.processes.values())

    def add_gateway(self, *flags):
        self._started.append(DaemonProcess(self.folder, "--config", self.path, *flags, command="gateway"))
        return self._started[-1].start(wait=False)

    def add_worker(self):
        self._started.append(WorkerProcess(self.folder, f"w{len(self._started)}", "--config", self.path))
        self.workers.append(self._started[-1].start(wait=False))
        return self.workers[-1]

    def settle(self, gateway):
        """Wait until the workers share the partitions evenly and the gateway knows it. Returns each one's owner."""

        def owners():
            for each in (gateway, *self.workers):
                assert each.process.poll() is None, each.log
            if gateway.get("/readyz")[0] == 200:
                status = control.status()
                names = [partition["worker"] for partition in status["partitions"]]
                shares = [names.count(worker.name) for worker in self.workers]
                is_even = sum(shares) == len(names) and max(shares) - min(shares) <= 1
                if is_even and not status["alerts"] and shares == [self._owned(each) for each in self.workers]:
                    return names
            time.sleep(0.1)
            return None

        with Control(gateway.control, timeout=PATIENCE) as control:
            return wait_until(owners, 2 * PATIENCE, "an even share of the partitions")

    def leader(self):
        """The number of the server that leads the first journal."""
        info = self.ask(lambda js: js.stream_info("kalmand_inputs_0"))
        assert info.config.num_replicas == len(self.servers.urls)
        return int(info.cluster.leader.removeprefix("nats-"))

    def stored_bytes(self):
        """On one replica, over all partitions."""
        streams = self.ask(lambda js: js.streams_info())
        return {kind: sum(s.state.bytes for s in streams if kind in s.config.name) for kind in ("inputs", "results")}

    def newest_snapshot_bytes(self):
        async def measure(js):
            names = [info.config.name for info in await js.streams_info() if info.config.name.startswith("OBJ_")]
            buckets = [await (await js.object_store(name.removeprefix("OBJ_"))).list() for name in names]
            return sum(max(each.size for each in objects) for objects in buckets)

        return self.ask(measure)

    def ask(self, question):
        async def run():
            client = await nats.connect(self.servers.urls)
            try:
                return await question(client.jetstream(timeout=PATIENCE))
            finally:
                await client.close()

        return asyncio.run(run())

    def _owned(self, worker):
        return worker.metric("kalmand_partition_owned") if worker.get("/readyz")[0] == 200 else None


class Rows:
    """What a subscriber received, by topic and track."""

    def __init__(self):
        self.verdicts = 0
        self._rows = defaultdict(list)

    def add(self, kind, columns):
        count = len(columns["id"])
        self.verdicts += count * (kind == "gate")
        keys = sorted(columns.keys() - {"id", "names", "modes", "sensor", "serial", "v", "seq", "epoch"})
        for row, identity in enumerate(columns["id"]):
            if kind != "event" or columns["kind"][row] != "coasting":  # which goes by the wall clock
                values = (np.asarray(columns[key][row]).tobytes() for key in keys)
                self._rows[kind, identity].append((float(columns["t"][row]), *values))

    def add_results(self, results):
        for kind in ("estimate", "smoothed", "gate", "whiteness", "event"):
            if results.has(kind):
                self.add(kind, getattr(results, kind))

    def receive(self, subscriber, verdicts):
        """Until there are that many, and then whatever was published with the last of them."""
        while self.verdicts < verdicts:
            result = subscriber.receive(PATIENCE)
            assert result is not None, f"only {self.verdicts} of {verdicts} verdicts came"
            self.take(result)
        with_the_last = time.time()
        while (result := subscriber.receive(PATIENCE)).kind != "stats" or result["time"] <= with_the_last:
            self.take(result)
        return self

    def take(self, result):
        assert not result.missed
        if result.kind != "stats":
            self.add(result.kind, result.message)

    def kinds(self):
        return {kind for kind, _ in self._rows}

    def differences(self, other):
        """The topics and tracks whose rows are not the same, bit for bit and in order."""
        return sorted(key for key in self._rows.keys() | other._rows.keys() if self._rows[key] != other._rows[key])


TOPICS = ["estimate/", "smoothed/", "gate/", "whiteness/", "event/", "stats/"]


class Traffic:
    """Sends a step of every target twenty times a second, for as long as the `with` block lasts."""

    def __init__(self, gateway, prefix, targets=24):
        self.batches, self.rows = [], Rows()
        self.longest_wait = 0.0
        """For a verdict, in seconds."""
        self._gateway, self._prefix, self._targets = gateway, prefix, targets
        self._sent_at = {}
        self._stop, self._cleanup = threading.Event(), ExitStack()

    def __enter__(self):
        self._subscriber = self._cleanup.enter_context(Subscriber(self._gateway.results, TOPICS, timeout=PATIENCE))
        self._sender = threading.Thread(target=self._send)
        self._sender.start()
        return self

    def __exit__(self, kind, *exception):
        with self._cleanup:
            self._stop.set()
            self._sender.join()
            if kind is None:
                self.rows.receive(self._subscriber, sum(map(len, self.batches)))

    def _send(self):
        scenario = Scenario(self._targets, np.inf, dimensions=2, sigma=10.0, outliers=0.02, seed=len(self._prefix))
        with Publisher(self._gateway.measurements, "default", timeout=PATIENCE) as publisher:
            for chunk in simulate(scenario):
                batch = chunk.batch
                batch.id = [self._prefix + identity for identity in batch.id]
                self._sent_at.update(dict.fromkeys(zip(batch.id, batch.t.tolist(), strict=True), time.monotonic()))
                self.batches.append(batch)
                publisher.send_batch(batch)
                if self._stop.wait(0.05):
                    return

    def flow(self, steps=5):
        """Return once everything sent so far, and that many more steps, has its verdicts."""
        wanted, deadline = len(self.batches) + steps, time.monotonic() + PATIENCE
        while len(self.batches) < wanted or any(
            key in self._sent_at for batch in self.batches[wanted - 1 : wanted] for key in _keys(batch.id, batch.t)
        ):
            assert time.monotonic() < deadline, "the verdicts stopped"
            if (result := self._subscriber.receive(0.1)) is not None:
                self.rows.take(result)
                for key in _keys(result["id"], result["t"]) if result.kind == "gate" else ():
                    assert key in self._sent_at, f"a second verdict for {key}"
                    self.longest_wait = max(self.longest_wait, time.monotonic() - self._sent_at.pop(key))


def _keys(ids, times):
    return zip(ids, times.tolist(), strict=True)
