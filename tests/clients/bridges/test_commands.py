"""The installed `feed json`, `feed mqtt` and `export mqtt`, between a daemon and a real broker."""

import json
import os
import socket
import subprocess
from contextlib import contextmanager

import pytest

from kalmand.cli.main import main
from kalmand_clients import Control, Publisher, Subscriber
from kalmand_clients.bridges import mqtt_export
from kalmand_clients.bridges.mqtt_broker import Broker
from kalmand_clients.bridges.mqtt_feed import Subscription
from kalmand_clients.bridges.tls import Tls
from tests.certificates import Certificates
from tests.clients.bridges.mosquitto import Mosquitto
from tests.clients.sentences import NOON
from tests.programs import need, running
from tests.support import KALMAND, free_ports


def fix(t=0, **more):
    return json.dumps({"t": NOON + t, "lat": 50, "lon": -1, **more})


def await_line(process, text):
    assert any(text in line for line in process.stderr), f"it ended without saying {text!r}"


@contextmanager
def estimates(daemon):
    """Gives a function that waits for the id and the time of the next."""
    with Subscriber(daemon.results) as results:
        rows = (row for result in iter(lambda: results.receive(30), None) for row in result.rows())
        yield lambda: ((row := next(rows))["id"], row["t"] - NOON)


def feeding(daemon, *words, **options):
    return running(KALMAND, "feed", *words, "--to", daemon.measurements, **options)


def test_a_pipe_is_read_as_it_comes(daemon):
    with estimates(daemon) as estimate, feeding(daemon, "json", "-", "--id", "who", stdin=subprocess.PIPE) as feed:
        print("\x1b[2J", fix(who="Zoë", padding="x" * 100_000), sep="\n", file=feed.stdin, flush=True)
        assert estimate() == ("Zoë", 0)
        told = feed.communicate(fix(1, who="Zoë"), 30)[1]
        assert estimate() == ("Zoë", 1)
    assert "message 1: not valid JSON" in told and "3 messages, 1 bad; sent 2" in told and "\x1b" not in told


def test_json_over_udp_and_tcp(daemon):
    (port,) = free_ports(1)
    with estimates(daemon) as estimate, socket.create_server(("127.0.0.1", 0)) as server:
        with feeding(daemon, "json", f"udp://:{port}") as feed, socket.socket(type=socket.SOCK_DGRAM) as sender:
            await_line(feed, "listening")
            sender.sendto(json.dumps(json.loads(fix(id="udp")), indent=1).encode(), ("127.0.0.1", port))
            sender.sendto(f"{fix(1, id='udp')}\n{fix(2, id='udp')}".encode(), ("127.0.0.1", port))
            assert [estimate() for _ in range(3)] == [("udp", 0), ("udp", 1), ("udp", 2)]
        server.settimeout(30)
        with feeding(daemon, "json", f"tcp://:{server.getsockname()[1]}"), server.accept()[0] as connection:
            connection.sendall(f"{fix(id='tcp')}\r\n".encode())
            assert estimate() == ("tcp", 0)


def test_a_phone_is_tracked_and_published_through_a_restart_of_the_broker(daemon, tmp_path):
    def phone(t):
        return "owntracks/ann/phone", json.dumps({"_type": "location", "tst": NOON + t, "lat": 50, "lon": -1, "t": "p"})

    def state(receive, t):
        states = (json.loads(message.payload) for message in iter(receive, None))
        return next(each for each in states if each["t"] == NOON + t)

    broker, topic = Mosquitto(tmp_path), "kalmand/estimate/geo/ann%2Fphone"
    outputs = "--results", daemon.results, "--control", daemon.control
    with (
        estimates(daemon) as estimate,
        feeding(daemon, "mqtt", broker.url) as feed,
        running(KALMAND, "export", "mqtt", broker.url, "--retain", *outputs) as export,
        Control(daemon.control) as control,
    ):
        await_line(export, "trying again")
        with broker, broker.subscription(topic) as receive:
            await_line(feed, "subscribed")
            broker.publish(phone(0))
            assert estimate() == ("ann/phone", 0) and state(receive, 0)["lat"] == pytest.approx(50)
        await_line(export, "closed")
        with Publisher(daemon.measurements) as publisher:
            publisher.send(id="ann/phone", t=NOON + 1, lat=50, lon=-1, attributes={"name": "Ann"})
        assert estimate() == ("ann/phone", 1)
        with broker:
            broker.publish(phone(2))  # whether or not the feed is back yet
            with broker.subscription(topic) as receive:
                assert state(receive, 1)["id"] == "ann/phone" and state(receive, 2)["attributes"] == {"name": "Ann"}
                control.drop("ann/phone")
                assert b"" in (message.payload for message in iter(receive, None))
            feed.terminate()
            assert "2 messages, 0 bad; sent 2" in feed.communicate(timeout=30)[1]  # and none of the export's


def test_tls_a_password_and_an_id_in_the_topic(daemon, tmp_path, monkeypatch, capsys):
    files, passwords = Certificates(tmp_path, "127.0.0.1"), tmp_path / "passwords"
    subprocess.run([need("mosquitto_passwd"), "-b", "-c", passwords, "ann", "made up"], check=True)
    listener = f"cafile {files.ca}", f"certfile {files.server}", f"keyfile {files.server}", "require_certificate true"
    with Mosquitto(tmp_path, *listener, f"password_file {passwords}") as broker, estimates(daemon) as estimate:
        url = f"mqtts://ann@127.0.0.1:{broker.other_port}/fleet/{{id}}/#"
        monkeypatch.setenv("KALMAND_MQTT_PASSWORD", "another")
        for flags, cause in ((files.client_flags[2:], "--tls-ca"), (files.client_flags, "KALMAND_MQTT_PASSWORD")):
            assert main(["feed", "mqtt", url, *map(str, flags), "--to", daemon.measurements]) == 1
            assert cause in capsys.readouterr().err
        with feeding(
            daemon, "mqtt", url, *files.client_flags, env=os.environ | {"KALMAND_MQTT_PASSWORD": "made up"}
        ) as feed:
            await_line(feed, "subscribed to fleet/+/#")
            broker.publish(("fleet/van 7/gps", fix(id="a message's number")))
            assert estimate() == ("van 7", 0)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["feed", "mqtt", "mqtt://ann:secret@127.0.0.1"], "KALMAND_MQTT_PASSWORD"),
        (["feed", "mqtt", "http://127.0.0.1"], "mqtt://HOST"),
        (["feed", "mqtt", "mqtt://127.0.0.1/a/#/b"], "the last"),
        (["feed", "mqtt", "mqtt://127.0.0.1", "--tls-ca", "ca.pem"], "mqtts://"),
        (["feed", "json", "-", "--unit", "alt=furlong"], "not a unit"),
        (["export", "mqtt", "mqtt://127.0.0.1/#"], "wildcards"),
    ],
)
def test_a_mistake_is_named_before_anything_is_connected(words, cause, capsys):
    assert main(words) == 1
    assert cause in (told := capsys.readouterr().err) and "secret" not in told


def test_addresses_and_topics():
    assert Broker.of("mqtt://a%40b@[::1]/x/#", Tls()) == Broker("::1", 1883, "x/#", "a@b")
    assert Subscription("$share/all/{id}/+/{id}").message("a/b/c", b"{}", False).id == "a/c"


def test_an_id_is_one_level_of_a_topic_whatever_it_holds():
    publications = mqtt_export.Publications("yard", ["event"])
    result = mqtt_export.Result("event/geo/", {"id": ["a/+#%\0{id}\uffffé"], "kind": ["started"]})
    assert [topic for topic, *_ in publications.of(result)] == ["yard/event/geo/a%2F%2B%23%25%00{id}%EF%BF%BFé"]


def test_what_waits_for_a_broker_is_bounded(monkeypatch):
    monkeypatch.setattr(mqtt_export, "MOST_BYTES", 10_000)
    outbox = mqtt_export.Outbox(Broker("127.0.0.1", 1), (told := []).append)  # it is never attended, so never connects
    outbox.add(("a", bytes(800), False) for _ in range(25))
    assert (outbox.unsent, outbox.dropped) == (10, 15) and "dropped" in told[0]
