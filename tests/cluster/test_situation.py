"""One picture from AIS and radar, with names and alerts, through a real cluster and the death of its worker."""

import numpy as np
import pytest

from kalmand import Batch, Config, Engine
from kalmand.cluster.gateway.gateway import Gateway
from kalmand.cluster.partitioning import partition_of
from kalmand.config import ConfigError
from kalmand_clients import Control, Publisher, Subscriber
from kalmand_clients.control import Refused
from tests.cluster.rig import PATIENCE, Rig
from tests.support import wait_until
from tests.tracking.alerts.encounters import rows_of
from tests.tracking.alerts.test_approaches import RULE
from tests.tracking.alerts.test_zones import box, collection

ZONES = collection(("fairway", box(-300, -100, 300, 0)))
SHIPS, BUOYS = ["235000001", "235000002"], [f"buoy{n}" for n in range(8)]
TABLES = {
    "defaults": {"filter": "kalman", "q": 0.01, "sigma": 3.0},
    "profiles": {
        "coast": {"frame": "plane", "one_partition": True, "alerts": RULE | {"zones": ZONES}},
        "plane": {"alerts": {"zones": ZONES}},
    },
    "sensors": {"ais": {"profile": "coast"}, "radar": {"profile": "coast"}},
}


def scene():
    """Two ships meet, and the radar sees them before their AIS is heard. Buoys are in a profile that is spread."""
    rng = np.random.default_rng(0)
    yield Batch.of(sensor="ais", id=SHIPS[0], t=0, attributes={"name": "ADA"})
    yield Batch.of(id=[*BUOYS, SHIPS[1]], t=0, attributes={"name": [*BUOYS, "BEA"]})
    for t in range(200):
        ships = np.array([[5.0 * (t - 140), -30.0], [5.0 * (140 - t), 30.0]])
        yield Batch.of(sensor="radar", t=t, z=ships + rng.normal(0, 3, (2, 2)), attributes={"echo": [7, 9]})
        if t >= 20 and t % 2 == 0:
            yield Batch.of(sensor="ais", id=SHIPS, t=t, z=ships + rng.normal(0, 3, (2, 2)))
        if t % 20 == 0:
            yield Batch.of(id=BUOYS, t=t, z=[[50.0 * n - 200, -50.0] for n in range(8)], attributes={"t": t})


def by_track(rows):
    return sorted(rows, key=lambda row: row["id"])


def test_a_fused_picture_with_names_and_alerts_outlives_its_worker(tmp_path):
    batches, engine = list(scene()), Engine(TABLES)
    gathered = [engine.process(batch) for batch in batches]
    expected = {kind: rows_of(gathered, kind) for kind in ("alert", "attributes")}
    meeting = [(row["id"], row["other"], row["active"]) for row in expected["alert"] if row["kind"] == "approach"]
    assert meeting == [(*SHIPS, True), (*SHIPS, False)]
    home, half, found = partition_of("coast", 3), 2 * len(batches) // 3, {"alert": [], "attributes": []}
    assert {partition_of(name, 3) for name in SHIPS} != {home} and len({partition_of(name, 3) for name in BUOYS}) == 3

    with Rig(tmp_path, **TABLES, cluster={"partitions": 3, "lease": 1.0, "snapshot_interval": 0.5}) as rig:
        gateway, _, _ = rig.add_gateway(), rig.add_worker(), rig.add_worker()
        owner = next(worker for worker in rig.workers if worker.name == rig.settle(gateway)[home])
        with (
            Control(gateway.control, timeout=PATIENCE) as control,
            Subscriber(gateway.results, ["alert/", "attributes/"], timeout=PATIENCE) as subscriber,
            Publisher(gateway.measurements, acknowledged=True, timeout=PATIENCE) as publisher,
        ):
            for batch in batches[:half]:
                publisher.send_batch(batch)
            wait_until(lambda: control.status()["active_alert_count"] == len(BUOYS) + 2, PATIENCE)
            assert owner.metric("kalmand_active_alerts", kind="approach") == 1
            control.acknowledge(SHIPS[1], "approach", SHIPS[0])
            saved = owner.metric("kalmand_snapshots_total")
            wait_until(lambda: owner.metric("kalmand_snapshots_total") > saved + 3, PATIENCE)
            owner.kill()
            listed = wait_until(
                lambda: [a for a in control.status()["active_alerts"] if a["kind"] == "approach"], PATIENCE
            )
            assert listed[0]["acknowledged"]
            for batch in batches[half:]:
                publisher.send_batch(batch)
            while any(len(found[kind]) < len(expected[kind]) for kind in found):
                result = subscriber.receive(PATIENCE)
                found[result.kind] += result.rows()
            for kind in found:
                assert by_track(found[kind]) == by_track(expected[kind])

            received = sum(profile.serial for profile in engine.profiles.values())
            wait_until(lambda: control.status()["received"] == received, PATIENCE)
            status, tracks = control.status(), control.snapshot()["profiles"]
            assert tracks["coast"]["id"] == SHIPS == control.predict(200, SHIPS)["profiles"]["coast"]["id"]
            assert tracks["coast"]["attributes"] == [{"name": "ADA", "echo": 7}, {"name": "BEA", "echo": 9}]
            assert [each["name"] for each in tracks["plane"]["attributes"]] == tracks["plane"]["id"]
            np.testing.assert_array_equal(tracks["coast"]["state"], engine.snapshot()["coast"]["state"])
            assert {*control.history(SHIPS[0])["sensor"]} == {"ais", "radar"}
            assert sorted(sensor["name"] for sensor in status["sensors"]) == ["ais", "default", "radar"]
            with Subscriber(gateway.results, ["stats/"], timeout=PATIENCE) as stats:
                wait_until(lambda: len(stats.receive(PATIENCE)["sensors"]) == 3, PATIENCE)
            assert gateway.metric("kalmand_sensor_health", sensor="default") == 1  # though three partitions hear it
            assert sorted(status["zones"]) == ["coast", "plane"]

            rig.write(one_partition=True)
            with pytest.raises(Refused, match="'plane' has tracks made with one_partition = false"):
                control.reload()
            assert "both scans and ids" not in gateway.log
            publisher.send(t=300, z=[[1.0, 2.0], [3.0, 4.0]])
            wait_until(lambda: "plane gets both scans and ids" in gateway.log)

        for process in (gateway, *rig.workers):
            process.kill()
        alone = rig.add_gateway()
        assert alone.process.wait(PATIENCE) != 0 and "one_partition changes for" in alone.log


def test_approach_alerts_on_a_spread_profile_are_refused_by_name():
    with pytest.raises(ConfigError, match=r"geo\.alerts\.approach_distance.*set profiles\.geo\.one_partition = true"):
        Gateway(Config.of({"profiles": {"geo": {"alerts": RULE}}}))
