"""The HTTP port of a daemon whose Engine is at work."""

import asyncio
import threading
from contextlib import contextmanager

from kalmand import Engine
from kalmand.serving.monitoring import http
from kalmand_clients import Publisher
from tests.support import HttpPort, wait_until


@contextmanager
def held_in_a_scan(daemon, monkeypatch):
    """Use it in a thread: the daemon's loop stands still inside."""
    process, entered, released = Engine.process, threading.Event(), threading.Event()

    def held(engine, batch):
        entered.set()
        released.wait(120)
        return process(engine, batch)

    monkeypatch.setattr(Engine, "process", held)
    with Publisher(daemon.config.daemon.measurements) as publisher:
        publisher.send(t=0, z=[[0, 0], [50, 50]])
        try:
            assert entered.wait(60)
            yield
        finally:
            released.set()


async def test_a_long_scan_leaves_the_last_figures_to_be_served(daemon, monkeypatch):
    monkeypatch.setattr(http, "_PATIENCE_SECONDS", 0.05)
    running, readers = await daemon(), set()
    port, sensors = HttpPort(running.config.daemon.http), running.recent_sensors
    monkeypatch.setattr(running, "recent_sensors", lambda: readers.add(threading.current_thread()) or sensors())

    def watch():
        with held_in_a_scan(running, monkeypatch):
            assert (port.get("/healthz"), port.get("/readyz")) == ((200, "ok\n"), (200, "ready\n"))
            assert (port.metric("kalmand_ready"), port.metric("kalmand_messages_total")) == (1, 0)
            assert 0 < port.metric("kalmand_metrics_age_seconds") < port.metric("kalmand_metrics_age_seconds")
        wait_until(lambda: port.metric("kalmand_measurements_total") == 2)

    await asyncio.to_thread(watch)
    assert readers == {threading.current_thread()}


async def test_a_stuck_daemon_is_unhealthy_until_it_goes_on(daemon, monkeypatch):
    monkeypatch.setattr(http, "_BEAT_SECONDS", 0.02)
    monkeypatch.setattr(http, "_STUCK_SECONDS", 0.3)
    running = await daemon()
    port = HttpPort(running.config.daemon.http)

    def watch():
        with held_in_a_scan(running, monkeypatch):
            wait_until(lambda: port.get("/healthz")[0] == 503)
            status, text = port.get("/readyz")
            assert status == 503 and text.startswith("stuck for")
        wait_until(lambda: port.get("/healthz")[0] == port.get("/readyz")[0] == 200)

    await asyncio.to_thread(watch)
