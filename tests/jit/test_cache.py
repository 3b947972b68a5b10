"""Each start is a process of its own, on pieces small enough to compile at once."""

import os
import subprocess
import sys
from importlib.metadata import requires

import pytest
from packaging.requirements import Requirement

from kalmand.jit import TESTED_NUMBA, cache

PIECES = """
from kalmand.estimation.diagnostics import sensor_health
from kalmand.estimation.interface import PROPAGATE
from kalmand.estimation.models.motion import kinematic
from kalmand.jit.pieces import together
from kalmand.jit.progress import announcing_compilation

with announcing_compilation(print):
    asked = lambda: [PROPAGATE.address(kinematic.propagate), %s]
    assert all(together(asked))
"""
ONE, TWO = PIECES % "1", PIECES % "sensor_health.WATCH.address(sensor_health.watch)"
MODEL = """
import pathlib
from kalmand.estimation.models.python_file import load
from kalmand.jit.progress import announcing_compilation
import numpy as np
from kalmand.estimation.models.functions import call_function
import numba

with announcing_compilation(print):
    address = load(pathlib.Path("model.py"), "file").address("rate", ())
values, no_inputs = np.zeros(1), np.zeros(2)
call = numba.njit(lambda at, p, x, out: call_function(at, (p, x, 0.0, 0.0, out)))
call(address, no_inputs.ctypes.data, np.ones(1), values)
print(values[0])
"""


@pytest.fixture
def start(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "home")}
    return lambda program: (
        subprocess.run(
            [sys.executable, "-c", program], env=environment, cwd=tmp_path, check=True, capture_output=True, text=True
        ).stdout
    )


def test_pieces_are_compiled_side_by_side_and_a_damaged_one_again(start, tmp_path):
    said = start(TWO)
    assert "compiling" in said and ("compiled 2 of 2" in said or len(os.sched_getaffinity(0)) == 1)
    (file,) = tmp_path.glob("kernels/propagate-*.code")
    for damaged in (b"", file.read_bytes()[:-1] + b"?"):
        file.write_bytes(damaged)
        assert "compiling" in start(ONE)
    assert start(TWO) == ""


def test_a_read_only_cache_is_read_and_what_it_lacks_goes_elsewhere(tmp_path, monkeypatch):
    filled, home = tmp_path / "filled", tmp_path / "home"
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(filled))
    monkeypatch.setenv("XDG_CACHE_HOME", str(home))
    file = cache.CodeFile("piece", "text")
    (cache.writable_folder() / file.name).write_bytes(cache.hashlib.sha256(b"code").digest() + b"code")
    monkeypatch.setattr(os, "access", lambda path, mode: filled not in path.parents)  # root may write anywhere
    assert file.read() == b"code"
    assert cache.writable_folder() == home / "kalmand" / "kernels"


def test_a_python_model_is_cached_by_its_content_and_by_what_it_reads(start, tmp_path):
    (tmp_path / "gain.txt").write_text("2")
    (tmp_path / "model.py").write_text("GAIN = float(open('gain.txt').read())\ndef rate(x): return GAIN * x[0]")
    assert "compiling" in start(MODEL)
    os.utime(tmp_path / "model.py", (0, 0))
    assert start(MODEL) == "2.0\n"
    (tmp_path / "gain.txt").write_text("3")
    assert start(MODEL).endswith("\n3.0\n")


def test_what_is_gathered_inside_a_gathering_is_whole(start):
    nested = "together(lambda: [all(together(asked)) or exit('a piece was missing')])"
    assert "compiling" in start(ONE.replace("all(together(asked))", nested))


def test_an_untested_numba_is_named_and_cannot_be_installed_by_accident():
    program = (
        "import numba, sys; numba.__version__ = '0.99.0'; import kalmand.cli.main as m; sys.exit(m.main(['compile']))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.startswith("kalmand: Numba 0.99.0 is installed")
    (required,) = (each.specifier for each in map(Requirement, requires("kalmand")) if each.name == "numba")
    major, minor = map(int, TESTED_NUMBA.split("."))
    assert f"{major}.{minor}.9" in required and f"{major}.{minor + 1}.0" not in required
