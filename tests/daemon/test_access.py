import stat

import msgpack
import pytest
import zmq

from kalmand import Config, ConfigError
from kalmand.cli.main import main
from kalmand.serving.transport.access import load_keys
from kalmand_clients import Control, Keys, Publisher, Refused, Subscriber
from tests.support import run_command, wait_until

FAILED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


@pytest.fixture
def keys(tmp_path):
    for name in ("daemon", "writers/sensor", "readers/desk", "stranger"):
        run_command("keygen", tmp_path / name)
    return lambda name: Keys.load(tmp_path / f"{name}.key_secret", tmp_path / "daemon.key")


def test_keygen_keeps_the_secret_private_and_overwrites_nothing(keys, tmp_path, capsys):
    before = (tmp_path / "daemon.key_secret").read_bytes()
    assert stat.S_IMODE((tmp_path / "daemon.key_secret").stat().st_mode) == 0o600
    assert main(["keygen", str(tmp_path / "daemon")]) == 1
    assert "exists" in capsys.readouterr().err
    assert (tmp_path / "daemon.key_secret").read_bytes() == before


def is_turned_away(kind, endpoint, keys):
    """Tries to send or read, and reports whether the handshake failed with nothing received."""
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger = 0
        if keys:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = (
                keys.public,
                keys.secret,
                keys.server,
            )
        with socket.get_monitor_socket(FAILED | zmq.EVENT_DISCONNECTED) as monitor:
            socket.connect(endpoint)
            if kind == zmq.SUB:
                socket.subscribe(b"")
            else:
                socket.send_multipart([b"", msgpack.packb({"op": "drop", "id": "a", "t": 1, "z": [0]})])
            failed = monitor.poll(20_000)
            socket.disable_monitor()
            return failed and not socket.poll(0)


def test_only_allowed_keys_get_in_and_a_read_only_one_cannot_change_anything(serve, keys, tmp_path):
    config = tmp_path / "kalmand.toml"
    config.write_text(
        '[daemon]\nkey = "daemon.key_secret"\nclients = ["writers"]\nread_only_clients = ["readers/desk.key"]'
    )
    daemon, writer, reader = (
        serve("--config", config, "--filter", "kalman"),
        keys("writers/sensor"),
        keys("readers/desk"),
    )
    with (
        Subscriber(daemon.results, ["gate/"], keys=reader) as gate,
        Publisher(daemon.measurements, keys=writer) as publisher,
    ):
        publisher.send(id="a", t=0, z=[0])
        assert gate.receive(30)["status"] == ["started"]
    for intruder in (None, keys("stranger")):
        assert is_turned_away(zmq.XPUB, daemon.measurements, intruder)
        assert is_turned_away(zmq.SUB, daemon.results, intruder)
        assert is_turned_away(zmq.DEALER, daemon.control, intruder)
    assert is_turned_away(zmq.XPUB, daemon.measurements, reader)
    with Control(daemon.control, keys=reader) as looking, Control(daemon.control, keys=writer) as acting:
        assert (looking.status()["received"], looking.status()["tracks"]) == (1, 1)
        for attempt in (
            lambda: looking.drop("a"),
            looking.reload,
            lambda: looking.refine("a", 0),
            lambda: looking.merge("a", "b"),
            lambda: looking.annotate("a", {"name": "A"}),
            lambda: looking.acknowledge("a", "zone", "z"),
        ):
            with pytest.raises(Refused, match="read-only"):
                attempt()
        assert acting.drop("a")["dropped"] == 1
        config.write_text('[daemon]\nkey = "daemon.key_secret"\nclients = ["writers"]')
        acting.reload()
        with pytest.raises(Refused, match="no longer allowed"):
            looking.status()
    wait_until(lambda: daemon.metric("kalmand_refused_keys_total") >= 4)


@pytest.mark.parametrize(
    "endpoint", ["tcp://*:1", "tcp://0.0.0.0:1", "tcp://[::]:1", "tcp://eth0:1", "tcp://192.0.2.1:1"]
)
def test_beyond_loopback_needs_keys_or_insecure(endpoint, keys, tmp_path):
    """Only the check runs: nothing is bound."""
    with pytest.raises(ConfigError, match="--insecure"):
        load_keys(Config.of({"daemon": {"control": endpoint}}))
    assert load_keys(Config.of({"daemon": {"control": endpoint, "insecure": True}})) is None
    with_keys = {"control": endpoint, "key": "daemon.key_secret", "clients": ["writers"]}
    assert load_keys(Config.of({"daemon": with_keys}, tmp_path)).writers == {keys("writers/sensor").public}
