import asyncio
import secrets

import pytest

from kalmand.cluster.broker import Broker
from kalmand.cluster.layout import provide_layout
from kalmand.cluster.local import Servers
from kalmand.config import Config
from kalmand.serving.monitoring.logs import Complaints


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    servers = Servers(tmp_path_factory.mktemp("nats"), 1)
    servers.start()
    yield servers
    servers.stop()


@pytest.fixture
def config(server):
    """For a new cluster of one small partition on the shared server."""
    sizes = {"partitions": 1, "lease": 1.0, "journal_bytes": 2**22, "results_bytes": 2**22}
    cluster = {"servers": server.urls, "name": secrets.token_hex(4), **sizes}
    return Config.of({"defaults": {"filter": "maneuver", "q": 1.0, "sigma": 10.0}, "cluster": cluster})


@pytest.fixture
async def broker(config):
    broker = Broker(config, Complaints(), "test", lambda: None)
    await asyncio.wait_for(broker.connect(), 60)
    yield broker
    await broker.close()


@pytest.fixture
async def layout(broker, config):
    return await provide_layout(broker, config.cluster)
