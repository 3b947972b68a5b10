import math
import subprocess
import sys

from tests.programs import missing, need, running
from tests.support import ROOT

EXAMPLES = ROOT / "examples"


def c_flags():
    for msgpack in ("msgpack-c", "msgpack"):
        words = [need("pkg-config"), "--cflags", "--libs", "libzmq", msgpack]
        if (found := subprocess.run(words, capture_output=True, text=True)).returncode == 0:
            return found.stdout.split()
    return missing("libzmq3-dev and libmsgpack-dev are not installed")


def heard_by(daemon, *subscriber):
    with running(*subscriber, daemon.results) as process:
        assert process.stderr.readline() == "subscribed\n"
        subprocess.run([sys.executable, EXAMPLES / "sensor.py", daemon.measurements, "3"], check=True)
        lines = [process.stdout.readline().split() for _ in range(3)]
    for name, *fields in lines:
        values = {key: float(value) for key, value in (field.split("=") for field in fields)}
        assert name == "'circler'" and list(values) == ["t", "x", "y", "vx", "vy"]
        truth = 500 * math.cos(values["t"] / 20), 500 * math.sin(values["t"] / 20)
        assert math.dist((values["x"], values["y"]), truth) < 20


def test_python(serve):
    heard_by(serve("--filter", "kalman"), sys.executable, EXAMPLES / "subscriber.py")


def test_c(serve, tmp_path):
    subprocess.run(
        [need("cc"), "-Wall", "-Werror", EXAMPLES / "subscriber.c", "-o", tmp_path / "c", *c_flags()], check=True
    )
    heard_by(serve("--filter", "kalman"), tmp_path / "c")
