"""The wheel, installed away from the checkout."""

import subprocess
import sys
import sysconfig
from pathlib import Path

from kalmand_clients import Control
from tests.programs import running
from tests.support import ROOT, wait_until


def test_the_demo_runs_from_a_wheel_and_clients_never_load_numba(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)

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

    with running(own.with_name("kalmand"), "demo", "--free-ports", "--filter", "maneuver") as demo:
        assert demo.stdout.readline().startswith("Console: http://127.0.0.1:")
        _, sockets = demo.stdout.readline(), demo.stdout.readline()
        with Control(sockets.split()[-1]) as control:
            wait_until(lambda: control.status()["tracks"] == 30)
        demo.terminate()
        assert demo.wait(30) == 0
        assert "compiling" in demo.stderr.read()
