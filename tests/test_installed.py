"""The wheel, installed away from the checkout."""

import subprocess
import sys
import sysconfig
from pathlib import Path

from kalmand_clients import Control, Publisher
from tests.programs import running
from tests.support import ROOT, DaemonProcess, wait_until

FEATURES = """
[defaults]
lag = 1
q = 1e-4
alerts = { approach_distance = 100, zones = '{"type": "Polygon", "coordinates": [[[0, -200], [200, 0], [0, 200]]]}' }
"""


def test_a_wheel_starts_with_an_empty_cache_and_every_feature_and_clients_never_load_numba(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def python(*words, interpreter=sys.executable):
        return subprocess.run(
            [interpreter, *map(str, words)], check=True, cwd=tmp_path, capture_output=True, text=True
        ).stdout

    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    python("-m", "venv", "--without-pip", "venv")
    own = tmp_path / "venv" / "bin" / "python"
    python("-m", "pip", "--python", own, "install", "--no-deps", "--no-index", *tmp_path.glob("*.whl"))
    # The dependencies are borrowed, so that no network is needed. The checkout is not on this path.
    packages = Path(python("-c", "import sysconfig; print(sysconfig.get_path('purelib'))", interpreter=own).strip())
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    probe = "import sys, kalmand, kalmand_clients.recordings; print(kalmand.__file__, 'numba' in sys.modules)"
    assert python("-c", probe, interpreter=own).split() == [str(packages / "kalmand" / "__init__.py"), "False"]

    (tmp_path / "kalmand.toml").write_text(FEATURES)
    flags = "--config", tmp_path / "kalmand.toml", "--filter", "maneuver"
    daemon = DaemonProcess(tmp_path, *flags, "--state-dir", tmp_path / "state")
    daemon.words[0] = own.with_name("kalmand")
    try:
        with Control(daemon.start().control) as control:
            with Publisher(daemon.measurements, acknowledged=True) as publisher:
                for t in range(10):
                    publisher.send(t=t, z=[[10 * t - 400, 2], [400 - 10 * t, 42]])
            wait_until(lambda: control.status()["received"] == 20, 240, "the scans, which wait for their kernels")
            assert {alert["kind"] for alert in control.status()["active_alerts"]} == {"approach", "zone"}
    finally:
        daemon.kill()
    assert "compiling" in daemon.log

    ports = "--control", daemon.control, "--metrics", daemon.http
    with running(own.with_name("kalmand"), "demo", "--free-ports", *ports, *flags) as demo:
        assert demo.stdout.readline().startswith("Console: http://127.0.0.1:")
        assert demo.stdout.readline() == f"Metrics: http://{daemon.http}/metrics\n"
        with Control(daemon.control) as control:
            wait_until(lambda: control.status()["tracks"] == 30)
        demo.terminate()
        assert demo.wait(30) == 0
        assert "compiling" not in demo.stderr.read()
