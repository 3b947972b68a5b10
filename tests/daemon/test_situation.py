"""Attributes, alerts, zones and sensors through a real daemon, and across its death."""

import json

import numpy as np
import pytest
import tomli_w

from kalmand import Config, Engine
from kalmand.config import Limits
from kalmand.serving.monitoring.logs import Complaints
from kalmand.serving.transport.ingest import Ingest
from kalmand_clients import AsyncControl, AsyncPublisher, AsyncSubscriber, Control, Publisher, Subscriber
from kalmand_protocols import encode
from tests.support import DaemonProcess, wait_until
from tests.tracking.alerts.encounters import rows_of
from tests.tracking.alerts.test_approaches import HEAD_ON, RULE, SHARP, straight
from tests.tracking.alerts.test_zones import box, collection


def take(subscriber, count):
    rows = []
    while len(rows) < count:
        rows += subscriber.receive(60).rows()
    return rows


def test_a_killed_daemon_goes_on_with_the_same_names_and_alerts(tmp_path):
    zones, path, batches = collection(("<b>mid</b>", box(-100, -5, 50, 5))), tmp_path / "k.toml", straight(HEAD_ON, 300)
    (tmp_path / "z.json").write_text(zones)
    path.write_text(tomli_w.dumps({"profiles": {"plane": SHARP | {"alerts": RULE | {"zones": "z.json"}}}}))
    engine, daemon = Engine(Config.load(path)), DaemonProcess(tmp_path, "--config", path, "--state-dir", tmp_path / "s")
    expected = rows_of([engine.process(batch) for batch in batches])
    assert [(row["kind"], row["active"]) for row in expected[:2]] == [("zone", True), ("approach", True)]
    try:
        daemon.start()
        with Subscriber(daemon.results, "alert/") as alerts, Subscriber(daemon.results, "attributes/plane/") as names:
            with Publisher(daemon.measurements, acknowledged=True) as publisher:
                publisher.send(id=["a", "later"], t=0, attributes={"name": ["=ADA", "BEA"], "bad": [[1], None]})
                for batch in batches[:160]:
                    publisher.send_batch(batch)
            assert take(names, 1) == [{"id": "a", "t": 0.0, "attributes": {"name": "=ADA"}}]
            assert take(alerts, 2) == expected[:2]
        assert (
            daemon.metric("kalmand_alerts_total", kind="approach")
            == daemon.metric("kalmand_active_alerts", kind="zone")
            == 1
        )
        assert daemon.metric("kalmand_bad_messages_total", reason="attributes") == 1
        wait_until(lambda: "without some attributes" in daemon.log)
        daemon.kill()
        daemon.start()
        with Control(daemon.control) as control, Subscriber(daemon.results, "alert/") as alerts:
            status = control.status()
            assert status["zones"] == {"plane": json.loads(zones)} and status["alerts"] == []
            assert [(row["profile"], row["other"]) for row in status["active_alerts"]] == [
                ("plane", "<b>mid</b>"),
                ("plane", "b"),
            ]
            assert status["active_alerts"][1]["t"] + status["active_alerts"][1]["time_to"] == pytest.approx(
                200, abs=0.1
            )
            offsets = dict.fromkeys(("x", "y", "z", "clock", "range", "azimuth"), 0)
            sensor = {"profile": "plane", "name": "default", "sigma": [0.5, 0.5], "measures": [], "failed": False}
            (told,) = status["sensors"]
            assert told == told | sensor | {"offsets": offsets, "health": "healthy"}
            with Publisher(daemon.measurements, acknowledged=True) as publisher:
                publisher.send(id="later", t=0, z=[9e3, 0])
                for batch in batches[160:]:
                    publisher.send_batch(batch)
                assert take(alerts, 2) == expected[2:]
                assert control.snapshot()["profiles"]["plane"]["attributes"] == [{}, {"name": "=ADA"}, {"name": "BEA"}]

                publisher.send(id="in", t=0, z=[0, 0])
                assert take(alerts, 1)[0]["active"]
            (tmp_path / "z.json").write_text(collection(("far", box(5e4, 0, 6e4, 1))))
            assert control.reload()["changed"] == ["profiles.plane.alerts.zones"]
            assert not take(alerts, 1)[0]["active"]
    finally:
        daemon.kill()


async def test_pages_of_a_snapshot_allow_for_attributes(daemon):
    settings, ids = (await daemon(limits={"reply_bytes": 8192})).config.daemon, [f"{n}" for n in range(60)]
    said = [{"note": name * 100, "more": "é" * 200} for name in ids]
    async with AsyncPublisher(settings.measurements, acknowledged=True) as publisher:
        await publisher.send(id=ids, t=0, z=np.zeros((60, 2)), attributes=said)
    async with AsyncControl(settings.control) as control:
        assert len(encode(await control.request("snapshot", limit=60))) < 8192
        assert (await control.snapshot())["profiles"]["plane"]["attributes"] == said


@pytest.mark.parametrize(
    ("said", "joined"),
    [([{"a": 1}, None, {"b": "x"}], True), ([{f"k{n}": n} for n in range(99)], False), ([{"a": 1}, 5], False)],
)
def test_single_measurements_are_joined_with_their_attributes(said, joined):
    engine = Engine(filter="kalman")
    frames = [(b"s", encode({"id": n, "t": 0.0, "z": [0, 0], "attributes": own}), None) for n, own in enumerate(said)]
    batches = Ingest(engine.route, Limits(), Complaints()).decode(frames).batches
    for batch in batches:
        engine.process(batch)
    assert (len(batches) == 1) == joined
    assert engine.snapshot()["plane"]["attributes"] == [own if isinstance(own, dict) else {} for own in said]


async def test_the_count_of_tracks_is_the_snapshots_in_clutter(daemon):
    settings, rng = (await daemon(defaults={"filter": "kalman", "sigma": 5.0})).config.daemon, np.random.default_rng(0)
    targets = rng.uniform(0, 20_000, (62, 2))
    async with AsyncPublisher(settings.measurements, acknowledged=True) as publisher:
        for t in range(12):
            await publisher.send(t=t, z=np.vstack([rng.normal(targets + 10 * t, 5), rng.uniform(0, 20_000, (60, 2))]))
    async with AsyncControl(settings.control) as control, AsyncSubscriber(settings.results, "stats/") as stats:
        status, count = await control.status(), len((await control.snapshot())["profiles"]["plane"]["id"])
        assert status["tracks"] == status["profiles"]["plane"]["tracks"] == (await stats.receive(30))["tracks"] == count
    assert 60 <= count <= 64
