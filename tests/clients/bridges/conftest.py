import pytest

from tests.support import DaemonProcess


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    process = DaemonProcess(tmp_path_factory.mktemp("daemon"), "--filter", "kalman")
    try:
        yield process.start()
    finally:
        process.kill()
