"""Debian's MQTT broker on loopback, and a client of it."""

import getpass
import queue
import socket
import subprocess
from contextlib import contextmanager, suppress

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.programs import need
from tests.support import free_ports, wait_until


class Mosquitto:
    """It keeps its sessions through a restart. `more` are lines for a second listener, on `other_port`."""

    def __init__(self, folder, *more):
        self.port, self.other_port = free_ports(2)
        self.url, self._config = f"mqtt://127.0.0.1:{self.port}", folder / "mosquitto.conf"
        lines = ["per_listener_settings true", f"user {getpass.getuser()}", "max_queued_messages 0"]
        lines += ["persistence true", f"persistence_location {folder}/"]
        lines += [f"listener {self.port} 127.0.0.1", "allow_anonymous true"]
        self._config.write_text("\n".join([*lines, *[f"listener {self.other_port} 127.0.0.1"] * bool(more), *more, ""]))

    def __enter__(self):
        words = [need("mosquitto", "/usr/sbin/mosquitto"), "-c", self._config]
        self.process = subprocess.Popen(words, stderr=subprocess.DEVNULL)
        wait_until(lambda: self.process.poll() is not None or self._listens())
        assert self.process.poll() is None
        return self

    def __exit__(self, *exception):
        self.process.terminate()
        self.process.wait(20)

    def _listens(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False

    def publish(self, *messages, retain=False):
        """Pairs of a topic and a payload."""
        with self._client("publisher", True) as client:
            for sent in [client.publish(*message, 1, retain) for message in messages]:
                sent.wait_for_publish(20)

    @contextmanager
    def subscription(self, topic):
        """Gives a function that waits for the next message. The session lasts from one block to the next."""
        received, confirmed = queue.SimpleQueue(), queue.SimpleQueue()
        callbacks = {"on_message": lambda *each: received.put(each[2]), "on_subscribe": lambda *_: confirmed.put(1)}
        with self._client(f"reader of {topic}", False, **callbacks) as client:
            client.subscribe(topic, 1)
            confirmed.get(timeout=20)
            yield lambda: received.get(timeout=30)

    @contextmanager
    def _client(self, name, is_clean, **callbacks):
        client = Client(CallbackAPIVersion.VERSION2, name, clean_session=is_clean)
        for key, callback in callbacks.items():
            setattr(client, key, callback)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            wait_until(client.is_connected)
            yield client
        finally:
            client.disconnect()
            client.loop_stop()
