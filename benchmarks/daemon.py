"""The daemon through loopback sockets, against FilterPy and against a relay."""

import os
import select
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

import msgpack
import numpy as np
import zmq

from benchmarks import peers
from benchmarks.harness import RATIO, TIME, Figure, report, speedup
from benchmarks.workload import SIGMA, TRACKS, Fleet, Q
from kalmand.serving.monitoring.latency import BOUNDS
from kalmand.serving.transport.sockets import SNDMORE, is_readable, send
from kalmand_clients import Control, Publisher
from kalmand_protocols import encode
from tests.support import DaemonProcess, wait_until

_LAST = b"the last one"
_IDS_WITHIN = 70_000  # bytes: a drain is at most 64 KiB


@dataclass
class Rig:
    """A server, a client's two sockets to it, and the targets that it tracks."""

    server: DaemonProcess
    sender: zmq.Socket[bytes]
    listener: zmq.Socket[bytes]
    fleet: Fleet

    def singles(self, sweeps: int) -> list[bytes]:
        batches = [batch for _ in range(sweeps) for batch in self.fleet.sweep()]
        rows = (row for batch in batches for row in zip(batch.id, batch.t.tolist(), batch.z.tolist(), strict=True))
        return [msgpack.packb({"id": name, "t": t, "z": z}) for name, t, z in rows]

    def batches(self, sweeps: int) -> list[bytes]:
        return [encode(batch.to_message()) for _ in range(sweeps) for batch in self.fleet.sweep()]

    def clear(self, payloads: list[bytes]) -> float:
        """Seconds to get through a backlog, queued while the server is paused so that the sender is no limit."""
        os.kill(self.server.process.pid, signal.SIGSTOP)
        for payload in (*payloads, msgpack.packb({"id": _LAST.decode(), "t": self.fleet.t, "z": [0.0, 0.0, 0.0]})):
            self.sender.send_multipart([b"bench", payload])
        begun = time.perf_counter()
        os.kill(self.server.process.pid, signal.SIGCONT)
        while True:
            topic, frame = self.listener.recv(), self.listener.recv(copy=False)
            if topic.startswith(b"estimate") and _LAST in bytes(frame.buffer[:_IDS_WITHIN]):
                return time.perf_counter() - begun

    def batch_cost(self) -> float:
        return self.clear(self.batches(50)) / (50 * TRACKS)

    def single_cost(self) -> float:
        return self.clear(self.singles(10)) / (10 * TRACKS)

    def round_trips(self, count: int = 3000, interval: float = 1e-3) -> np.ndarray:
        """Open loop: each is sent when it is due, however the ones before it fared. The client sleeps in between."""
        payloads, due = self.singles(1)[:count], (time.perf_counter() + interval * np.arange(1, count + 2)).tolist()
        descriptor, sent, answered = self.listener.get(zmq.FD), [], []
        while len(answered) < count:
            now = time.perf_counter()
            if len(sent) < count and now >= due[len(sent)]:
                send(self.sender, b"bench", SNDMORE)
                send(self.sender, payloads[len(sent)], 0)
                sent.append(now)
            elif is_readable(self.listener):
                _, payload = self.listener.recv(), self.listener.recv()
                now, message = time.perf_counter(), msgpack.unpackb(payload)
                answered += [now] * len(message if isinstance(message, list) else message["id"])
            else:
                select.select([descriptor], [], [], max(due[len(sent)] - now, 0))
        return np.subtract(answered, sent)


@contextmanager
def rig(*flags: object, topics: tuple[bytes, ...] = (b"estimate/", b"gate/"), relay: bool = False) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context, ExitStack() as stack:
        server = DaemonProcess(folder, "--filter", "maneuver", "--q", Q, "--sigma", SIGMA, *flags)
        stack.callback(server.kill)
        if relay:
            server.process = subprocess.Popen(
                [sys.executable, "-m", "benchmarks.relay", server.measurements, server.results, server.control]
            )
        else:
            server.start()
        sender, listener = (stack.enter_context(context.socket(kind)) for kind in (zmq.XPUB, zmq.SUB))
        for socket, endpoint in ((sender, server.measurements), (listener, server.results)):
            socket.linger, socket.sndhwm, socket.rcvhwm, socket.rcvtimeo = 0, 0, 0, 60_000
            socket.connect(endpoint)
        for topic in (*topics, b"sync/bench"):
            listener.subscribe(topic)
        sender.recv()
        listener.recv_multipart()
        ready = Rig(server, sender, listener, Fleet())
        ready.clear(ready.batches(110))
        yield ready


def throughput() -> Iterator[Figure]:
    with rig() as ours:
        yield speedup("daemon, batches, against a bare FilterPy Kalman loop", ours.batch_cost, peers.filterpy_kalman())
        with rig(relay=True) as relay:
            yield speedup("daemon, single measurements, against the relay", ours.single_cost, relay.single_cost)
        with tempfile.TemporaryDirectory() as state, rig("--state-dir", state) as journalled:
            yield speedup("throughput with the journal, against without", journalled.batch_cost, ours.batch_cost)


def acknowledgement() -> Iterator[Figure]:
    """From a Publisher's first send until the daemon, with a journal, has taken the last row."""

    def cost(acknowledged: bool, is_single: bool) -> float:
        if is_single:
            messages = [msgpack.unpackb(payload) for payload in ours.singles(3)]
        else:
            messages = [batch.to_message() for _ in range(50) for batch in ours.fleet.sweep()]
        rows = len(messages) if is_single else 50 * TRACKS
        with Control(ours.server.control, timeout=60) as control:
            due = control.status()["received"] + rows
            with Publisher(ours.server.measurements, "bench", acknowledged=acknowledged) as publisher:
                publisher.connect()
                begun = time.perf_counter()
                for message in messages:
                    publisher.send(**message)
            wait_until(lambda: control.status()["received"] == due, 60)
            return (time.perf_counter() - begun) / rows

    with tempfile.TemporaryDirectory() as state, rig("--state-dir", state) as ours:
        ours.listener.unsubscribe(b"estimate/")
        ours.listener.unsubscribe(b"gate/")
        for name, is_single in (("batches", False), ("single measurements", True)):
            trials = (partial(cost, acknowledged, is_single) for acknowledged in (True, False))
            yield speedup(f"acknowledged {name}, against plain", *trials)


def _total_buckets(server: DaemonProcess) -> np.ndarray:
    return np.array(
        [server.metric("kalmand_latency_seconds_bucket", stage="total", le=repr(bound)) for bound in BOUNDS]
    )


def latency() -> Iterator[Figure]:
    estimates = partial(rig, topics=(b"estimate/",))
    with estimates() as ours, estimates(relay=True) as relay:
        before = _total_buckets(ours.server)
        rounds = np.array([[np.percentile(each.round_trips(), (50, 99)) for each in (ours, relay)] for _ in range(7)])
        counts = _total_buckets(ours.server) - before
    for column, (name, noise) in enumerate((("p50", RATIO), ("p99", TIME))):
        own, other = np.median(rounds[:, :, column], axis=0) * 1e6
        ratio = statistics.median(rounds[:, 0, column] / rounds[:, 1, column])
        yield Figure(
            f"round trip at 1,000 a second, {name}, over the relay's",
            ratio,
            noise=noise,
            detail=f"{own:.0f} µs against {other:.0f} µs",
        )
    inside = float(np.interp(0.5, counts / counts[-1], BOUNDS))
    own, other = np.median(rounds[:, :, 0], axis=0)
    detail = f"histogram {inside * 1e6:.0f} µs + relay {other * 1e6:.0f} µs against {own * 1e6:.0f} µs"
    low, high = sorted((inside + other, own))
    yield Figure("p50 by the daemon's histogram and by a client, greater over less", high / low, detail=detail)


def figures() -> Iterator[Figure]:
    yield from throughput()
    yield from acknowledgement()
    yield from latency()


if __name__ == "__main__":
    report(figures())
