"""What many tests share: paths, made-up targets and ways to run the product."""

import csv
import io
import itertools
import os
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest

from kalmand import Batch, Engine
from kalmand.cli.main import main
from kalmand.cluster.local import is_free

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT.parent / "shared" / "data"
KALMAND = str(Path(sys.executable).with_name("kalmand"))
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the recordings in ../shared/data are absent")


def cv_matrices(dt, q, axes=1):
    """F and Q of the constant-velocity model, for states x y vx vy."""
    F, Q = np.array([[1, dt], [0, 1]]), q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return np.kron(F, np.eye(axes)), np.kron(Q, np.eye(axes))


def wander(seed, n, *, axes=2, q=1.0, sigma=1.0, irregular=False):
    """Times, true states and measurements of a target that follows the constant-velocity model."""
    rng = np.random.default_rng(seed)
    steps = rng.uniform(0.2, 2.5, (n, 1)) if irregular else np.ones((n, 1))
    a, b = rng.normal(size=(2, n, axes)) * np.sqrt(q * steps)
    velocity = rng.normal(0, 10, axes) + np.cumsum(a, axis=0)
    position = np.cumsum((velocity - a / 2 + b / np.sqrt(12)) * steps, axis=0)
    return np.cumsum(steps), np.hstack([position, velocity]), position + rng.normal(0, sigma, (n, axes))


def track(t, z, config=None, *, columns=None, **defaults):
    """The results of one track named "a" through a new Engine."""
    return Engine(config, **defaults).process(Batch.of(id=["a"] * len(t), t=t, z=z, **(columns or {})))


def run_command(*words):
    """Run `kalmand` in this process, expect success, and return what it printed."""
    raw = io.BytesIO()
    with redirect_stdout(io.TextIOWrapper(raw, encoding="utf-8", write_through=True)) as text:
        assert main([str(word) for word in words]) == 0
        text.flush()
        return raw.getvalue().decode()


def run_table(*words):
    """The CSV that a command prints, as a dict of arrays."""
    rows = list(csv.DictReader(io.StringIO(run_command(*words))))
    return {
        name: np.array([row[name] if name in ("id", "status") else float(row[name] or "nan") for row in rows])
        for name in rows[0]
    }


# Below the range that the system hands out by itself, and apart for each test process, so that none is taken meanwhile.
_FIRST_PORT = 10_000 + 1000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw9")[2:]) % 10)
_PORTS = itertools.cycle(range(_FIRST_PORT, _FIRST_PORT + 1000))


def free_ports(count):
    return list(itertools.islice(filter(is_free, _PORTS), count))


def wait_until(condition, timeout=30.0, what="the condition"):
    """Poll until `condition()` is truthy, and return that."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return value


class HttpPort:
    def __init__(self, address):
        self.http = address

    def get(self, path):
        """The status (0 when nothing listens) and the text."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://{self.http}{path}", timeout=10) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def metric(self, name, **labels):
        """The sum of the samples of that name that have those labels."""
        from prometheus_client.parser import text_string_to_metric_families

        samples = (
            sample for family in text_string_to_metric_families(self.get("/metrics")[1]) for sample in family.samples
        )
        return sum(
            sample.value for sample in samples if sample.name == name and labels.items() <= sample.labels.items()
        )


class DaemonProcess(HttpPort):
    """`kalmand serve` on free loopback ports. It can be stopped, killed and started again on the same ones."""

    def __init__(self, folder, *flags, command="serve"):
        ports = free_ports(4)
        self.measurements, self.results, self.control = (f"tcp://127.0.0.1:{port}" for port in ports[:3])
        super().__init__(f"127.0.0.1:{ports[3]}")
        self.log_path = Path(folder) / f"{command}-{ports[0]}.log"
        self.words = [KALMAND, command, *map(str, flags)]
        for name in ("measurements", "results", "control", "http"):
            self.words += [f"--{name}", getattr(self, name)]
        self.process = None

    def start(self, wait=True, environment=None):
        with self.log_path.open("a") as log:
            self.process = subprocess.Popen(self.words, stdout=log, stderr=log, env=environment)
        if wait:
            wait_until(lambda: self.process.poll() is not None or self.get("/readyz")[0] == 200, 240, "/readyz")
            assert self.process.poll() is None, self.log
        return self

    @property
    def log(self):
        return self.log_path.read_text()

    def stop(self):
        """SIGTERM; returns the exit code."""
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait(60)
