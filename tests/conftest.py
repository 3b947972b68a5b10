import pytest
from hypothesis import settings

from tests.support import DaemonProcess

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_make_parametrize_id(val, argname):
    """Bytes may hold a time or a library's version, which must not reach an id: workers compare what they collected."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture
def serve(tmp_path):
    """`serve(*flags)` starts a daemon through the installed command, and waits until it is ready."""
    started = []

    def start(*flags, wait=True):
        started.append(DaemonProcess(tmp_path, *flags))
        return started[-1].start(wait)

    yield start
    for daemon in started:
        daemon.kill()


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """One for a whole module, with the filter that starts soonest."""
    process = DaemonProcess(tmp_path_factory.mktemp("daemon"), "--filter", "kalman")
    try:
        yield process.start()
    finally:
        process.kill()
